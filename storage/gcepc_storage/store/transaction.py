"""One run's hold on an output store, from its first tile to the moment that it is complete.

    zarr.json               the manifest; replaced once, at the end
    tiles/<run>-…           tiles, under names that are never used twice
    work/lock               held while a run lives (local paths only)
    work/<run>/lease        exists while the run may write
    work/<run>/job.json     what the run computes, for a later run to compare
    work/<run>/done/…       one record for each tile that the run accepted
    work/<run>/scratch/…    staged operands and responses

The lock turns a second job away. Remote stores have no locks, so there the newer run removes
the older one's lease, and the older one fails. Either way a manifest lists only tiles of one
recipe, and a run removes only its own tiles and those of runs that it found and ended.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import locket

from ..errors import InputError, OutputExistsError, StoreError
from ..location import Location
from .chunks import group_metadata
from .folder import TileFolder
from .manifest import TILES, open_store, read_manifest, write_manifest
from .stored_matrix import StoredMatrix
from .tile import Tile


@dataclasses.dataclass
class Progress:
    """What an interrupted run left: its note on the job, and the tiles that it accepted."""

    note: Any
    tiles: list[Tile]


def check_apart(location: Location, inputs: Sequence[Location]) -> None:
    for source in inputs:
        if location.contains(source) or source.contains(location):
            raise InputError(
                f"The output {location} is, holds or lies inside the input {source}. "
                "Choose another output."
            )


def check_output(location: Location, overwrite: bool, inputs: Sequence[Location] = ()) -> None:
    """Refuse an output that may not be written. Changes nothing."""
    check_apart(location, inputs)
    if not location.exists():
        return
    try:
        manifest = None if location.is_file() else read_manifest(location)
    except StoreError:
        # A store of ours whose manifest is beyond reading can still be replaced.
        if overwrite and TILES in location.children():
            return
        raise
    if manifest is None:
        # A run that was killed in its first moments leaves at most a draft of the manifest.
        if location.is_file() or any(not n.startswith("zarr.json.") for n in location.children()):
            raise OutputExistsError(
                f"{location} exists and is not a gcepc matrix store, so it is never replaced. "
                "Choose another output, or remove it yourself."
            )
    elif manifest.get("complete") and not overwrite:
        raise OutputExistsError(
            f"{location} already holds a matrix. Choose another output, or replace it with "
            "overwrite=True (--overwrite)."
        )


class Transaction:
    """A context manager that holds `location` for one run.

    Leaving it without `finish` keeps the tiles that were recorded, for the next run, and
    removes all else that the run wrote.
    """

    def __init__(
        self, location: Location, overwrite: bool = False, inputs: Sequence[Location] = ()
    ) -> None:
        check_output(location, overwrite, inputs)
        self.location, self._overwrite = location, overwrite
        self._run = uuid.uuid4().hex[:12]
        self._work = location / "work"
        self._home = self._work / self._run
        lease = self._home / "lease"
        self.folder = TileFolder(location / TILES, f"{self._run}-", lease, location)
        self.scratch = TileFolder(self._home / "scratch", "", lease, location)
        self._stack = contextlib.ExitStack()
        self._earlier: list[str] = []
        self._recorded: set[str] = set()
        self._generation = 0
        self._finished = False

    def __enter__(self) -> Transaction:
        with self._stack as stack:
            self._existed = self.location.exists()
            if not (self.location / "zarr.json").exists():
                write_manifest(self.location, None)
            if self.location.local:
                stack.enter_context(self._locked())
            check_output(self.location, self._overwrite)
            stack.callback(self._leave)
            self._earlier = [name for name in self._work.children() if name != "lock"]
            self._found = self.folder.location.children()
            for run in self._earlier:
                (self._work / run / "lease").remove()
                (self._work / run / "scratch").remove()
            (self._home / "lease").write(b"")
            (self.folder.location / "zarr.json").publish_json(group_metadata({}))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.close()

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        path = self._work / "lock"
        with path.naming_errors("write"):
            os.makedirs(self._work.url, exist_ok=True)
            lock = locket.lock_file(path.url, timeout=0)
            try:
                lock.acquire()
            except locket.LockError:
                raise StoreError(
                    f"Another job is writing to {self.location}. Wait for it, or choose "
                    "another output."
                ) from None
        try:
            yield
        finally:
            path.remove()
            lock.release()
            self._work.remove_if_empty()
            if not self._existed:
                self.location.remove_if_empty()

    def resume(self, recipe: str) -> Progress | None:
        """What earlier runs finished of `recipe`, the digest of all that decides the result."""
        jobs, tiles = [], {}
        for run in self._earlier:
            home = self._work / run
            records = [name for name in (home / "done").children() if "." not in name]
            # Nothing is synced to disk, so a crash of the machine may have cut any file short.
            job = None
            with contextlib.suppress(StoreError):
                job = (home / "job.json").read_json()
            if not (records and job):
                continue
            if job["recipe"] == recipe:
                jobs.append(job)
                for name in records:
                    with contextlib.suppress(StoreError):
                        tiles[name] = Tile.from_json((home / "done" / name).read_json())
            elif not self._overwrite:
                raise OutputExistsError(
                    f"{self.location} holds an unfinished product of other inputs or settings: "
                    "they have changed since it was started. Choose another output, or start "
                    "afresh with overwrite=True (--overwrite)."
                )
        if not jobs:
            return None
        self._generation = max(job["generation"] for job in jobs) + 1
        latest = max(jobs, key=lambda job: job["generation"])
        return Progress(latest["note"], list(tiles.values()))

    def begin(self, recipe: str, note: Any, adopted: Iterable[Tile] = ()) -> None:
        """Start recording tiles for `recipe`. Of earlier runs, only `adopted` is kept."""
        job = {"recipe": recipe, "generation": self._generation, "note": note}
        (self._home / "job.json").publish_json(job)
        for tile in adopted:
            self.record(tile)
        self._forget_earlier()

    def record(self, tile: Tile) -> None:
        """Accept one attempt at a tile, so that a later run need not compute it again."""
        self._recorded.add(tile.name)
        (self._home / "done" / tile.name).publish_json(tile.to_json())

    def finish(self, matrix: StoredMatrix) -> StoredMatrix:
        """Make `matrix`, whose tiles are in this run's folder, the content of the store."""
        self.folder.check()
        write_manifest(self.location, matrix)
        self._finished = True
        self._recorded = {tile.name for tile in matrix.tiles}
        self._forget_earlier()
        matrix.location = self.location
        return matrix

    def _forget_earlier(self) -> None:
        for run in self._earlier:
            (self._work / run).remove()
        self._earlier = []

    def _leave(self) -> None:
        lease = self._home / "lease"
        replaced = not lease.exists() and not self._finished
        lease.remove()
        self.scratch.location.remove()
        if replaced and not self.location.local:
            # The run that ended this one may have adopted its tiles, and clears up after both.
            return
        if self._finished or not self._recorded:
            self._home.remove()
        complete, published = self._published()
        keep = {"zarr.json", *self._recorded, *published}
        stale = set() if self._earlier else set(self._found)
        for name in self.folder.location.children():
            if name not in keep and (name.startswith(self.folder.prefix) or name in stale):
                (self.folder.location / name).remove()
        if not (complete or self._recorded or self._earlier):
            self.folder.location.remove()
            (self.location / "zarr.json").remove()

    def _published(self) -> tuple[bool, list[str]]:
        """Whether the store holds a matrix, and its tiles' names.

        This asks the manifest, because an interrupt may come right after it was written.
        """
        try:
            manifest = read_manifest(self.location)
            if not (manifest and manifest.get("complete")):
                return False, []
            return True, [tile.name for tile in open_store(self.location, manifest).tiles]
        except StoreError:
            return True, self.folder.location.children()
