"""Where an operator's shares live, and how they get back there after a worker has died."""

from __future__ import annotations

import collections
import functools
from collections.abc import Sequence
from typing import Any

import dask
from distributed import Future, span

from . import tasks
from .driver import Driver, bare_node
from .shares import Share
from .tasks import Arithmetic

# After these a slot is built only when a product needs it, and that then raises the cause.
_MOST_SETBACKS = 2


class Site:
    """The shares of one group of panels over one band, slot by slot.

    A slot's holders are listed in order of preference. Its home is the first that has finished
    building and is not late.
    """

    def __init__(self, band: range, panels: list[range], shares: list[list[Share]]) -> None:
        self.band, self.panels, self.shares = band, panels, shares
        self.holders: list[dict[str, list[Future]]] = [{} for _ in shares]
        self.homes: dict[int, str] = {}
        self.setbacks = [0] * len(shares)
        """For each slot, the builds that have failed or died since it last had a home."""


def _ready(futures: list[Future]) -> bool:
    return all(future.status == "finished" for future in futures)


def _broken(futures: list[Future]) -> bool:
    return any(future.status in ("error", "cancelled") for future in futures)


class Housing:
    """Keeps the sites' shares on distinct workers, as far as there are workers."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._sites: dict[Site, Arithmetic] = {}
        self._load: collections.Counter[str] = collections.Counter()

    def add(self, sites: Sequence[Site], how: Arithmetic) -> None:
        for site in sites:
            self._sites[site] = how
            for slot in range(len(site.shares)):
                self._build(site, slot, self._roomiest(site) or "", aside=False)

    def unbuilt(self) -> list[int]:
        """For each site, the number of slots that are still being built."""
        self.tend()
        return [
            sum(
                bool(holders) and not any(map(_ready, holders.values())) for holders in site.holders
            )
            for site in self._sites
        ]

    def inputs(self, site: Site, slot: int, worker: str) -> list[Any]:
        """The slot's shares on `worker`, which builds them first if it does not have them."""
        if worker not in site.holders[slot] or _broken(site.holders[slot][worker]):
            self._drop(site, slot, worker)
            self._build(site, slot, worker, aside=False)
        return site.holders[slot][worker]

    def tend(self) -> None:
        """Forget what is lost, start rebuilding it, and drop copies that are no longer needed."""
        late = self._driver.machine.late
        for site in self._sites:
            taken: set[str] = set()
            for slot, holders in enumerate(site.holders):
                if not self._sweep(site, slot):
                    continue
                crowded = next(iter(holders), None) in taken
                if (crowded or not holders) and (worker := self._roomiest(site, crowded) or ""):
                    self._build(site, slot, worker, aside=True)
                    self._driver.log("rebuild", worker=worker, slot=slot)
                    holders = site.holders[slot] = {worker: holders[worker], **holders}
                taken.update(list(holders)[:1])
                usable = [w for w, futures in holders.items() if w not in late and _ready(futures)]
                site.homes.pop(slot, None)
                if usable:
                    site.homes[slot] = usable[0]
                    site.setbacks[slot] = 0
                    for worker in list(holders)[list(holders).index(usable[0]) + 1 :]:
                        self._drop(site, slot, worker)

    def _sweep(self, site: Site, slot: int) -> bool:
        """Drop the slot's dead and failed holders. Returns whether it is still worth tending."""
        for worker, futures in list(site.holders[slot].items()):
            if worker not in self._driver.members or _broken(futures):
                self._drop(site, slot, worker)
                site.setbacks[slot] += 1
        if site.holders[slot] or site.setbacks[slot] <= _MOST_SETBACKS:
            return True
        site.homes.pop(slot, None)
        return False

    def close(self) -> None:
        for site in self._sites:
            for slot, holders in enumerate(site.holders):
                for worker in list(holders):
                    self._drop(site, slot, worker)

    def _roomiest(self, site: Site, only_new: bool = False) -> str | None:
        """The worker to take a slot: one with none of this site's, and few of others'."""
        machine = self._driver.machine
        here = collections.Counter(worker for holders in site.holders for worker in holders)
        workers = [
            w for w in machine.workers() if not (only_new and (here[w] or w in machine.late))
        ]
        return min(workers, key=lambda w: (w in machine.late, here[w], self._load[w]), default=None)

    def _build(self, site: Site, slot: int, worker: str, aside: bool) -> None:
        if not worker:
            return
        builds = (
            functools.partial(tasks.keep_share, s, self._sites[site], aside)
            for s in site.shares[slot]
        )
        with dask.annotate(workers=[worker], allow_other_workers=False), span("encode"):
            nodes = [bare_node("encode", build) for build in builds]
            site.holders[slot][worker] = self._driver.client.compute(nodes, optimize_graph=False)
        self._load[worker] += 1

    def _drop(self, site: Site, slot: int, worker: str) -> None:
        if futures := site.holders[slot].pop(worker, None):
            self._load[worker] -= 1
            for future in futures:
                future.release()
