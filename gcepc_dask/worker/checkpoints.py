"""What a long task saves at its marks, so that another attempt can go on from there.

A task has one of two things to save:

- The rows that it has written. It ends the tile there, and goes on in another below it. The next
  attempt takes those tiles as its own, so nothing is written twice.
- Arrays that are finished only when the last step is, such as a dense sum. It writes a copy.

A small note then names the tiles. Tiles never change and each note is complete in itself, so
attempts may run side by side, and it does no harm if a slow one replaces a later note.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import itertools
import json
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from gcepc_storage.errors import StoreError
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.tile import Tile

from ..kernels.rules import STRIP_BYTES
from ..kernels.state import State
from ..planning import rates
from ..planning.marks import Marks

T = TypeVar("T")

# An attempt skips marks, so that a copy takes at most this part of the time since its last one.
_ALLOWANCE = 0.06
# As parts of the job's time so far: the least between two copies, and a copy that does not matter.
_COPIES_APART, _SMALL_COPY = 0.11, 0.005


@dataclasses.dataclass(frozen=True)
class Saving:
    """What an attempt is told of its round's checkpoints."""

    folder: TileFolder
    """For this round alone."""
    marks: Marks
    resumes: bool
    """Whether to look for what earlier attempts saved."""
    job_seconds: float
    """How long the job had run when the attempt was sent."""


class _Notes:
    """One attempt's access to its round's folder, and its account of the time that copies take."""

    def __init__(self, saving: Saving) -> None:
        self.folder, self._resumes = saving.folder, saving.resumes
        self._job_began = self._copied_at = time.monotonic() - saving.job_seconds
        self._byte_seconds = rates.WRITE_BYTE if self.folder.location.local else rates.REMOTE_BYTE

    def affords(self, nbytes: int) -> bool:
        """Whether to copy so many bytes now."""
        now = time.monotonic()
        pause = nbytes * self._byte_seconds / _ALLOWANCE
        return now - self._copied_at >= max(pause, _COPIES_APART * (now - self._job_began))

    def affords_once(self, nbytes: int) -> bool:
        """Whether so many bytes are little beside the job so far."""
        return nbytes * self._byte_seconds <= _SMALL_COPY * (time.monotonic() - self._job_began)

    @contextlib.contextmanager
    def copying(self, nbytes: int) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._copied_at = time.monotonic()
        self._byte_seconds = (self._copied_at - began) / max(1, nbytes)

    def read(self, name: str) -> dict[str, Any]:
        """Nothing if there is no such note, or if it was cut short."""
        with contextlib.suppress(StoreError):
            return dict((self.folder.location / name).read_json()) if self._resumes else {}
        return {}

    def write(self, name: str, tiles: Sequence[Tile], **facts: Any) -> None:
        note = {"tiles": [tile.to_json() for tile in tiles], **facts}
        try:
            self.folder.check()
            (self.folder.location / name).write(json.dumps(note).encode())
            self.folder.check()
        except StoreError:
            # As with a tile, a writer that has outlived its job leaves nothing behind.
            self.folder.discard(name)
            raise


class Checkpoint:
    """For the part of a task that goes through one panel. This one neither saves nor resumes."""

    def steps(self, steps: Iterable[T], state: State, work: Sequence[float] = ()) -> Iterator[T]:
        """Those of the `steps` that are left to do, once `state` has been restored.

        Each changes `state`. They take equal times, unless their `work` is given.
        """
        return iter(steps)

    def written(self) -> list[Tile]:
        """The tiles of the first rows, which an earlier attempt wrote."""
        return []

    def skip_to(self, done: float) -> None:
        """Forget the marks within this fraction of the work, which is done."""

    def is_due(self, done: float, nbytes: int = 0) -> bool:
        """Whether to save so many bytes, now that the fraction `done` of the work is."""
        return False

    def note(self, written: Sequence[Tile]) -> None:
        """Leave the tiles of the first rows to other attempts."""

    def folder_for(self, nbytes: int) -> TileFolder | None:
        """Where to write what the rows have kept after this panel, if that is worth its cost."""
        return None


NO_CHECKPOINT = Checkpoint()


class _Marked(Checkpoint):
    """`marks` are fractions of the panel's work."""

    def __init__(self, notes: _Notes, name: str, marks: list[float]) -> None:
        self._notes, self._name, self._marks = notes, name, marks

    def steps(self, steps: Iterable[T], state: State, work: Sequence[float] = ()) -> Iterator[T]:
        listed = list(steps)
        if not (listed and self._marks):
            yield from listed
            return
        reached = list(itertools.accumulate(work or [1] * len(listed)))
        # A note is of use only to an attempt that would take the very same steps.
        digest = hashlib.sha256(repr((listed, [x.shape for x in state.arrays()])).encode())
        for array in state.identity:
            digest.update(array.tobytes())
        name = f"{self._name}-{digest.hexdigest()[:32]}.json"
        first = self._restore(name, state)
        self.skip_to(reached[first - 1] / reached[-1] if first else 0)
        for count in range(first + 1, len(listed) + 1):
            yield listed[count - 1]
            nbytes = sum(array.nbytes for array in state.in_use())
            if self.is_due(reached[count - 1] / reached[-1], nbytes) and count < len(listed):
                self._save(name, state, count)

    def written(self) -> list[Tile]:
        return _tiles_of(self._notes.read(f"{self._name}.json"))

    def skip_to(self, done: float) -> None:
        self._marks = [mark for mark in self._marks if mark > done]

    def is_due(self, done: float, nbytes: int = 0) -> bool:
        is_at_a_mark = any(mark <= done for mark in self._marks)
        self.skip_to(done)
        return is_at_a_mark and (not nbytes or self._notes.affords(nbytes))

    def note(self, written: Sequence[Tile]) -> None:
        self._notes.write(f"{self._name}.json", written)

    def folder_for(self, nbytes: int) -> TileFolder | None:
        return self._notes.folder if self._notes.affords_once(nbytes) else None

    def _save(self, name: str, state: State, steps_done: int) -> None:
        tiles = []
        with self._notes.copying(sum(array.nbytes for array in state.in_use())):
            for table in map(_as_table, state.in_use()):
                height = max(1, STRIP_BYTES // (table.shape[1] * table.itemsize))
                strips = (table[top : top + height] for top in range(0, len(table), height))
                cols = range(table.shape[1])
                tiles.append(self._notes.folder.write(0, cols, strips, table.dtype, False))
        self._notes.write(name, tiles, steps_done=steps_done)

    def _restore(self, name: str, state: State) -> int:
        """Returns how many steps are done."""
        if not (note := self._notes.read(name)):
            return 0
        location = self._notes.folder.location
        for tile, table in zip(_tiles_of(note), map(_as_table, state.arrays()), strict=True):
            stored = StoredMatrix(location, tile.stored_shape, table.dtype, False, [tile])
            stored.read_reusing(tile.rows, tile.cols, table[: len(tile.rows)])
        return int(note["steps_done"])


def checkpoints(saving: Saving | None, panels: int) -> list[Checkpoint]:
    """One for each panel of an attempt. Those with a mark save, and so do those just before."""
    found = [NO_CHECKPOINT] * panels
    if saving is None:
        return found
    notes, (places, spacing) = _Notes(saving), saving.marks
    within: dict[int, list[float]] = {}
    for panel, rest in (divmod(place * panels, 1) for place in places):
        if panel:
            within.setdefault(int(panel) - 1, [])
        # If panels are shorter than the way from mark to mark, their ends are marks enough.
        if rest and spacing * panels < 1:
            within.setdefault(int(panel), []).append(rest)
    for number, marks in within.items():
        found[number] = _Marked(notes, f"panel-{number}", marks)
    return found


def _as_table(array: np.ndarray) -> np.ndarray:
    return array if array.ndim == 2 else array[:, None]


def _tiles_of(note: dict[str, Any]) -> list[Tile]:
    return [Tile.from_json(tile) for tile in note.get("tiles", ())]
