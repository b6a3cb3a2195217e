"""The whole job in this process, with the order of arrival in the test's hands."""

import random
from pathlib import Path

from gcepc_dask.arguments import demands_of, factors_of
from gcepc_dask.planning.budget import budget_for
from gcepc_dask.planning.workload import Resources
from gcepc_dask.report import report_of
from gcepc_dask.runtime.driver import Driver
from gcepc_dask.runtime.job import multiply
from gcepc_dask.runtime.link import Event
from gcepc_dask.runtime.record import Record
from gcepc_dask.runtime.session import Session
from gcepc_dask.runtime.worker import Failure
from gcepc_storage.claim import Claim
from gcepc_storage.location import Location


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
        self.members = {f"w{i}": {"nthreads": 1} for i in range(workers)}

    def _check_client(self):
        pass

    def _submit(self, actions):
        self._link.pending += [action.subject for action in actions]


def inline_product(
    folder, a, b=None, *, matmul=False, scheme=None, rtol=None, tiles=None, memory=2**31, seed=0
):
    """The product as a matrix, and its report."""
    demands = demands_of(scheme, None, rtol, False, tiles)
    resources = Resources(scheme.workers if scheme else 3, 1, memory)
    driver, budget = InlineDriver(resources.workers, seed), budget_for(resources)
    driver.stragglers = demands.stragglers_on(resources.workers)
    driver.set_lanes(budget.lanes)
    factors = factors_of(a, b, matmul, None)
    with Claim(Location(Path(folder) / "c.zarr"), overwrite=True) as claim:
        matrix, plan = multiply(Session(driver, resources, budget), factors, demands, claim, False)
    return matrix, report_of(driver.record, plan)
