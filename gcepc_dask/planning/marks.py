"""Where in a product's long tasks to save checkpoints, so that a late stall loses little.

A stall early in a job costs mostly the worker that is gone. A late one costs mostly the work that
goes with it. So the *marks* lie in the job's second half, and each lane meets ten in all.
"""

from __future__ import annotations

import heapq
import math
from typing import NamedTuple

from .layout import Layout

# These are parts of the job's time.
_FIRST, _SPACING = 0.5, 0.05
_SHORT_TASK, _NEAR_AN_END = 0.125, 0.02
# In a shorter job, a stall costs too little to matter.
_LEAST_SECONDS = 1.0


class Marks(NamedTuple):
    """In fractions of one task's work."""

    places: tuple[float, ...] = ()
    spacing: float = 1.0


class Timetable:
    """When each of so many `rounds` should run, if each goes to the lane that is free first.

    Times are in units of one task. A dense sum on the diagonal of a symmetric answer takes half.
    """

    def __init__(self, layout: Layout, rounds: int, lanes: int) -> None:
        self._halves = layout.setting.mirrored and bool(layout.memory.dense)
        self._free_at = [0.0] * lanes
        halved = self._halves * len(layout.occupied(0)) / max(1, layout.group_count)
        longest = 0.5 if halved == 1 else 1.0
        self._length = max(longest, rounds * (1 - halved / 2) / lanes)
        self._is_long = self._length * layout.task_seconds >= _LEAST_SECONDS

    def next_marks(self, i: int, j: int) -> Marks:
        """Enter the next round, which is for tile (i, j)."""
        length = 0.5 if self._halves and i == j else 1.0
        begins = heapq.heapreplace(self._free_at, self._free_at[0] + length) / self._length
        share = length / self._length
        if not self._is_long or share <= _SHORT_TASK:
            return Marks()
        first = max(round(_FIRST / _SPACING), math.ceil((begins + _NEAR_AN_END) / _SPACING))
        last = math.floor((begins + share - _NEAR_AN_END) / _SPACING)
        places = ((step * _SPACING - begins) / share for step in range(first, last + 1))
        return Marks(tuple(places), _SPACING / share)
