"""The whole job in this process, with the order of arrival in the test's hands."""

import random
from pathlib import Path

from gcepc_dask.api import _factors
from gcepc_dask.cluster.driver import Driver
from gcepc_dask.cluster.link import Event, Link
from gcepc_dask.cluster.record import Record
from gcepc_dask.jobs.options import Options
from gcepc_dask.jobs.product.job import multiply
from gcepc_dask.jobs.session import Session
from gcepc_dask.planning.budget import budget_for
from gcepc_dask.planning.workload import Resources
from gcepc_dask.report import Report
from gcepc_storage.places.location import Location
from gcepc_storage.store.transaction import Transaction


class Shuffled(Link):
    """In place of the link to Dask: runs one pending task at a time, chosen at random."""

    def __init__(self, seed):
        super().__init__()
        self.rng, self.pending = random.Random(seed), {}

    def submit(self, stage, tasks):
        self.pending |= tasks

    def release(self, attempt):
        self.pending.pop(attempt, None)

    def events(self, timeout):
        if self.pending:
            attempt = self.rng.choice(list(self.pending))
            value = attempt.round and self.pending[attempt].compute(scheduler="sync")
            yield Event.returned(attempt, value)

    compute = keep = cut_short = close = None


class InlineDriver(Driver):
    def __init__(self, workers, seed):
        super().__init__(Shuffled(seed), Record())
        self.membership.workers = {f"w{i}": {"nthreads": 1} for i in range(workers)}


def inline_product(
    folder,
    a,
    b=None,
    *,
    matmul=False,
    scheme=None,
    rtol=None,
    tiles=None,
    memory=2**31,
    seed=0,
    **query,
):
    """The product as a matrix, and its report."""
    options = Options(scheme=scheme, rtol=rtol, tiles=tiles, **query)
    requirements = options.requirements
    resources = Resources(scheme.workers if scheme else 3, 1, memory)
    driver, budget = InlineDriver(resources.workers, seed), budget_for(resources)
    driver.stragglers = requirements.stragglers_on(resources.workers)
    driver.set_lanes(budget.lanes)
    factors = _factors(a, b, matmul, options)
    with Transaction(Location(Path(folder) / "c.zarr"), overwrite=True) as transaction:
        matrix, plan = multiply(
            Session(driver, resources, budget), factors, requirements, transaction, False
        )
    return matrix, Report.of(driver.record, plan, factors.distinct, matrix)
