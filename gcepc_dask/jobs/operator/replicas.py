"""Where an operator's shares live, and how they get back there after a worker has died."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

from ...cluster.driver import Driver
from ...cluster.link import Kept
from ...worker.operator_tasks import keep_share
from ...worker.shares import Share
from ...worker.slabs import Arithmetic

# After these a slot is built only when a product needs it, and that then raises the cause.
_MOST_SETBACKS = 2


class ShareSet:
    """The shares of one group of panels over one band, slot by slot.

    A slot's holders are listed in order of preference. Its home is the first that has finished
    building and is not late.
    """

    def __init__(self, band: range, panels: list[range], shares: list[list[Share]]) -> None:
        self.band, self.panels, self.shares = band, panels, shares
        self.holders: list[dict[str, list[Kept]]] = [{} for _ in shares]
        self.homes: dict[int, str] = {}
        self.setbacks = [0] * len(shares)
        """For each slot, the builds that have failed or died since it last had a home."""


def _ready(futures: list[Kept]) -> bool:
    return all(future.status == "finished" for future in futures)


def _broken(futures: list[Kept]) -> bool:
    return any(future.status in ("error", "cancelled") for future in futures)


class ReplicaManager:
    """Keeps each set's shares on distinct workers, as far as there are workers."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._share_sets: dict[ShareSet, Arithmetic] = {}
        self._load: collections.Counter[str] = collections.Counter()
        self._vouched: set[Kept] = set()
        self.doubted = False
        """Whether a product took shares that nobody has vouched for."""

    def add(self, share_sets: Sequence[ShareSet], arithmetic: Arithmetic) -> None:
        for share_set in share_sets:
            self._share_sets[share_set] = arithmetic
            for slot in range(len(share_set.shares)):
                self._build(share_set, slot, self._roomiest(share_set), aside=False)

    def await_shares(self) -> None:
        """Until all are built, or the rest have taken far longer than the first ones did."""
        driver, record = self._driver, self._driver.record
        total = sum(self._unbuilt())
        record.begin_stage("encode", total)
        progressed = record.now()

        def enough() -> bool:
            nonlocal progressed
            left = self._unbuilt()
            if total - sum(left) > record.steps_done:
                record.steps_done, progressed = total - sum(left), record.now()
            spent, idle = progressed - record.stage_began, record.now() - progressed
            if max(left, default=0) <= driver.stragglers:
                return not any(left) or idle > min(1.0, spent)
            return bool(record.steps_done) and idle > driver.machine.patience + 3 * spent

        driver.run_until(enough, every=0.02)

    def _unbuilt(self) -> list[int]:
        """For each set, the number of slots that are still being built."""
        self.tend()
        return [
            sum(
                bool(holders) and not any(map(_ready, holders.values()))
                for holders in share_set.holders
            )
            for share_set in self._share_sets
        ]

    def inputs(self, share_set: ShareSet, slot: int, worker: str) -> list[Any]:
        """The slot's shares on `worker`, which builds them first if it does not have them."""
        if worker not in share_set.holders[slot] or _broken(share_set.holders[slot][worker]):
            self._drop(share_set, slot, worker)
            self._build(share_set, slot, worker, aside=False)
        shares = share_set.holders[slot][worker]
        self.doubted |= not self._vouched.issuperset(shares)
        return shares

    def vouch(self, check_source: Callable[[], None]) -> None:
        """Check the source again, if shares were built from it since the last check."""
        built = {
            share
            for share_set in self._share_sets
            for holders in share_set.holders
            for shares in filter(_ready, holders.values())
            for share in shares
        }
        if self.doubted or built - self._vouched:
            check_source()
        self._vouched, self.doubted = built, False

    def tend(self) -> None:
        """Forget what is lost, start rebuilding it, and drop copies that are no longer needed."""
        late = self._driver.machine.late
        for share_set in self._share_sets:
            taken: set[str] = set()
            for slot, holders in enumerate(share_set.holders):
                if not self._sweep(share_set, slot):
                    continue
                crowded = next(iter(holders), None) in taken
                if (crowded or not holders) and (worker := self._roomiest(share_set, crowded)):
                    self._build(share_set, slot, worker, aside=True)
                    self._driver.log("rebuild", worker=worker, slot=slot)
                    holders = share_set.holders[slot] = {worker: holders[worker], **holders}
                taken.update(list(holders)[:1])
                usable = [w for w, futures in holders.items() if w not in late and _ready(futures)]
                share_set.homes.pop(slot, None)
                if usable:
                    share_set.homes[slot] = usable[0]
                    share_set.setbacks[slot] = 0
                    for worker in list(holders)[list(holders).index(usable[0]) + 1 :]:
                        self._drop(share_set, slot, worker)

    def _sweep(self, share_set: ShareSet, slot: int) -> bool:
        """Drop the slot's dead and failed holders. Returns whether it is still worth tending."""
        for worker, futures in list(share_set.holders[slot].items()):
            if worker not in self._driver.membership.workers or _broken(futures):
                self._drop(share_set, slot, worker)
                share_set.setbacks[slot] += 1
        if share_set.holders[slot] or share_set.setbacks[slot] <= _MOST_SETBACKS:
            return True
        share_set.homes.pop(slot, None)
        return False

    def close(self) -> None:
        for share_set in self._share_sets:
            for slot, holders in enumerate(share_set.holders):
                for worker in list(holders):
                    self._drop(share_set, slot, worker)

    def _roomiest(self, share_set: ShareSet, only_new: bool = False) -> str | None:
        """The worker to take a slot: one with none of this set's, and few of others'."""
        machine = self._driver.machine
        here = collections.Counter(worker for holders in share_set.holders for worker in holders)
        workers = [
            w for w in machine.workers() if not (only_new and (here[w] or w in machine.late))
        ]
        return min(workers, key=lambda w: (w in machine.late, here[w], self._load[w]), default=None)

    def _build(self, share_set: ShareSet, slot: int, worker: str | None, aside: bool) -> None:
        if not worker:
            return
        builds = (
            functools.partial(keep_share, s, self._share_sets[share_set])
            for s in share_set.shares[slot]
        )
        share_set.holders[slot][worker] = [self._driver.link.keep(worker, b, aside) for b in builds]
        self._load[worker] += 1

    def _drop(self, share_set: ShareSet, slot: int, worker: str) -> None:
        if futures := share_set.holders[slot].pop(worker, None):
            self._load[worker] -= 1
            self._vouched.difference_update(futures)
            for future in futures:
                future.release()
