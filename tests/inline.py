"""The whole job in this process, with the order of arrival in the test's hands."""

import random
from pathlib import Path

from gcepc_dask.cluster.driver import Driver
from gcepc_dask.cluster.link import Event
from gcepc_dask.cluster.record import Record
from gcepc_dask.jobs.factors import factors_of
from gcepc_dask.jobs.options import Options
from gcepc_dask.jobs.product.job import multiply
from gcepc_dask.jobs.session import Session
from gcepc_dask.planning.budget import budget_for
from gcepc_dask.planning.workload import Resources
from gcepc_dask.report import Report
from gcepc_dask.worker.context import Failure
from gcepc_storage.location import Location
from gcepc_storage.store.transaction import Transaction


class Shuffled:
    """In place of the link to Dask: runs one pending task at a time, chosen at random."""

    def __init__(self, seed):
        self.rng, self.pending = random.Random(seed), []

    def release(self, attempt):
        if attempt in self.pending:
            self.pending.remove(attempt)

    def events(self, timeout):
        if self.pending:
            attempt = self.rng.choice(self.pending)
            value = attempt.round and attempt.round.task(attempt).compute(scheduler="sync")
            failed = isinstance(value, Failure)
            yield (
                Event("failed", attempt, value.error)
                if failed
                else Event("answered", attempt, value)
            )

    def log(self, message):
        pass


class InlineDriver(Driver):
    def __init__(self, workers, seed):
        super().__init__(None, Record())
        self._link = Shuffled(seed)
        self.membership.workers = {f"w{i}": {"nthreads": 1} for i in range(workers)}

    def _check_client(self):
        pass

    def _submit(self, actions):
        self._link.pending += [action.subject for action in actions]


def inline_product(
    folder, a, b=None, *, matmul=False, scheme=None, rtol=None, tiles=None, memory=2**31, seed=0
):
    """The product as a matrix, and its report."""
    requirements = Options(scheme=scheme, rtol=rtol, tiles=tiles).requirements
    resources = Resources(scheme.workers if scheme else 3, 1, memory)
    driver, budget = InlineDriver(resources.workers, seed), budget_for(resources)
    driver.stragglers = requirements.stragglers_on(resources.workers)
    driver.set_lanes(budget.lanes)
    factors = factors_of(a, b, matmul, None)
    with Transaction(Location(Path(folder) / "c.zarr"), overwrite=True) as transaction:
        matrix, plan = multiply(
            Session(driver, resources, budget), factors, requirements, transaction, False
        )
    return matrix, Report.of(driver.record, plan)
