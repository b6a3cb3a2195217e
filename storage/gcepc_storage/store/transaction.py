"""One run's hold on an output store, from its first tile to the moment that it is complete.

    zarr.json                     the manifest; written once, at the end, and never removed
    tiles/<run>-…                 tiles and labels, under names that are never used twice
    work/lock                     held while a run lives, where the file system has locks
    work/gcepc-<run>/lease        exists while the run may write
    work/gcepc-<run>/job.json     what the run computes, for a later run to compare
    work/gcepc-<run>/done/…       one record for each tile that the run accepted
    work/gcepc-<run>/scratch/…    staged operands and responses

The lock turns a second job away, but it may be absent or local to a host, and a run may stall
at any step. So safety rests on these rules alone:

1. A run writes its lease, then revokes all others, and only then reads the manifest and the
   journals. Of two runs, at least one ends the other.
2. Only a run that holds its lease can publish; see `leases`.
3. A run removes another's tile only if it listed the tile and voided the others' journals, and
   still held its lease after both. So the tile is no successor's, and none can adopt it.
4. A tile in the run's own journal may have been adopted, and stays unless no run came after.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import locket

from ..errors import OutputExistsError, StoreError
from ..places.access import inherit_access
from ..places.location import Location
from . import leases
from .folder import TileFolder
from .journal import DONE, JOB, Journal
from .listing import Listing
from .manifest import TILES, WORK, foreign_attributes, node_names, read_manifest, root_document
from .outputs import OURS, check_output, replaceable
from .packing import Packing
from .sinks import Uploads
from .stored_labels import write_labels
from .stored_matrix import StoredMatrix
from .tile import Tile


@dataclasses.dataclass
class Progress:
    """What an interrupted run left: its note on the job, and the tiles that it accepted."""

    note: Any
    tiles: list[Tile]
    had_samples: bool
    """Whether the operands' samples could be compared. Early releases recorded none."""


class Transaction:
    """A context manager that holds `location` for one run.

    Leaving it without `finish` keeps the tiles that were recorded, for the next run, and
    removes all else that the run wrote.
    """

    def __init__(
        self,
        location: Location,
        overwrite: bool = False,
        inputs: Sequence[Location] = (),
        packing: Packing = Packing.QUICK,
    ) -> None:
        self._existed = check_output(location, overwrite, inputs)
        self.location, self._overwrite = location, overwrite
        self._run = uuid.uuid4().hex[:12]
        self._work, self._name = location / WORK, f"gcepc-{self._run}"
        home = self._work / self._name
        self._lease, self._journal = home / "lease", Journal(home)
        self.folder = TileFolder(
            location / TILES, f"{self._run}-", self._lease, location, in_parts=True, packing=packing
        )
        staging = Packing.NONE if packing is Packing.NONE else Packing.QUICK
        self.scratch = TileFolder(home / "scratch", "", self._lease, location, packing=staging)
        self.uploads = Uploads()
        """Of tiles that may still be on their way when `finish` drafts the manifest."""
        self._stack = contextlib.ExitStack()
        self._first_look: Listing | None = None
        # The runs that this one ended, and what they and the old matrix have among the tiles.
        self._earlier: list[str] = []
        self._found: set[str] = set()
        self._old: dict[str, Any] = {}
        self._generation = 0
        # The nodes of the new matrix, from the moment that it may have been published.
        self._offered: set[str] | None = None
        self._finished = False

    def __enter__(self) -> Transaction:
        with self._stack as stack:
            if self.location.local:
                if not self._existed:
                    stack.callback(self.location.remove_if_empty)
                stack.enter_context(self._locked())
            self._lease.write(b"")
            stack.callback(self._leave)
            self._first_look = Listing(self.location)
            # A new remote store has nothing to resume, so work can start before the answer comes.
            if self._existed or self.location.local:
                self._take_over()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.close()

    def _take_over(self) -> None:
        """End all other runs and see what they left, unless that has been done."""
        if not (listing := self._first_look):
            return
        self._earlier = self._others(listing)
        if self._earlier:
            # If this run has been ended already, those are its successors.
            self.folder.check()
            for run in self._earlier:
                leases.revoke(self._work / run / "lease")
            listing = Listing(self.location)
            listing.remove(f"{WORK}/{run}/scratch" for run in self._earlier)
        if "zarr.json" in listing.children():
            self._old = replaceable(self.location, self._overwrite) or {}
            if not self._old:
                # Another tool has written here since the first check.
                check_output(self.location, self._overwrite)
        found = filter(OURS[TILES].fullmatch, listing.children(TILES))
        self._found = {name for name in found if not name.startswith(self.folder.prefix)}
        self._first_look = None

    def _others(self, listing: Listing) -> list[str]:
        runs = filter(OURS[WORK].fullmatch, listing.children(WORK))
        return [run for run in runs if run != self._name]

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        path = self._work / "lock"
        with contextlib.ExitStack() as stack:
            try:
                os.makedirs(self._work.url, exist_ok=True)
                stack.enter_context(locket.lock_file(path.url, timeout=0))
            except locket.LockError:
                raise StoreError(
                    f"Another job is writing to {self.location}. Wait for it, or choose "
                    "another output."
                ) from None
            except OSError:
                # There are no locks here. If the cause is another, writing the lease will say so.
                pass
            try:
                yield
            finally:
                with contextlib.suppress(StoreError):
                    path.remove_file()
                stack.close()
                self._work.remove_if_empty()

    def resume(self, recipe: str, samples: Sequence[str] = ()) -> Progress | None:
        """What earlier runs finished of `recipe`, the digest of all that decides the result.

        `samples` are digests of the operands' files, which must be the same too.
        """
        jobs = []
        tiles: dict[str, Tile] = {}
        for run in self._earlier:
            journal = Journal(self._work / run)
            records = [name for name in (self._work / run / DONE).children() if "." not in name]
            if not (records and (job := journal.read_job())):
                continue
            if job["recipe"] != recipe:
                other = "of other inputs or settings: they have changed since it was started"
            elif job.get("samples", list(samples)) != list(samples):
                other = (
                    "that may be of other inputs: an operand's files have been touched since it "
                    "was started, or their file system cannot tell"
                )
            else:
                jobs.append(job)
                tiles |= {tile.name: tile for tile in journal.read_tiles(records)}
                continue
            if not self._overwrite:
                raise OutputExistsError(
                    f"{self.location} holds an unfinished product {other}. Choose another "
                    "output, or start afresh with overwrite=True (--overwrite)."
                )
        if not jobs:
            return None
        self._generation = max(job["generation"] for job in jobs) + 1
        latest = max(jobs, key=lambda job: job["generation"])
        return Progress(latest["note"], list(tiles.values()), "samples" in latest)

    def begin(
        self, recipe: str, note: Any, adopted: Iterable[Tile] = (), samples: Sequence[str] = ()
    ) -> None:
        """Start recording tiles for `recipe`. Of earlier runs, only `adopted` is kept."""
        self._take_over()
        job = {"recipe": recipe, "samples": samples, "generation": self._generation, "note": note}
        self._journal.write_job(job)
        if self._earlier:
            # A journal that began after its run had ended could name tiles that are being removed.
            self.folder.check()
        for tile in adopted:
            self.record(tile)
        self._journal.uploads.wait()
        self._forget_earlier()
        try:
            in_use = node_names(self.location, self._old) if self._old else set()
        except StoreError:
            return
        if stale := self._found - in_use - self._journal.names - {"zarr.json"}:
            self.folder.check()
            self._remove(Listing(self.location), stale)
            self._found -= stale

    def record(self, tile: Tile) -> None:
        """Accept one attempt at a tile, so that a later run need not compute it again."""
        self._journal.record(tile)

    def disown_tiles(self) -> None:
        """Keep later runs from resuming what this one has recorded."""
        self._journal.void()

    def finish(self, matrix: StoredMatrix) -> StoredMatrix:
        """Make `matrix`, whose tiles are in this run's folder, the content of the store."""
        self._take_over()
        labels = write_labels(matrix.labels, self.folder)
        names = {tile.name for tile in matrix.tiles} | {group.name for group in labels if group}
        replacing = bool(self._old.get("complete"))
        if replacing and self.location.local:
            self._sync(names)
            self._keep_access(names)
        attributes = foreign_attributes(self.location) if replacing else {}
        content = root_document(matrix, labels, self._run, attributes)
        if self._earlier:
            self.folder.check()
            self._forget_earlier()
        self._offered = names
        target = self.location / "zarr.json"
        leases.publish(self._lease, target, content, replacing, self.uploads.wait)
        self._finished = True
        matrix.location = self.location
        return matrix

    def _sync(self, names: set[str]) -> None:
        """Put the new tiles on the disk, or a power cut could take both the matrices."""
        tiles = self.folder.location
        try:
            if written := names.intersection(tiles.children()):
                for name in written:
                    (tiles / name).sync()
                tiles.sync(inside=False)
                self.location.sync(inside=False)
        except StoreError:
            self.folder.check()
            raise

    def _keep_access(self, names: set[str]) -> None:
        """The store's folder stays, and the new files get the permissions of the old manifest."""
        manifest = self.location / "zarr.json"
        for name in names:
            inherit_access(manifest, self.folder.location / name)

    def _forget_earlier(self) -> None:
        for run in self._earlier:
            Journal(self._work / run).void()
            (self._work / run).remove()
        self._earlier = []

    def _remove(self, listing: Listing, nodes: Iterable[str], *others: str) -> None:
        listing.remove([*others, *(f"{TILES}/{name}" for name in nodes)])

    def _leave(self) -> None:
        self.uploads.settle()
        self._journal.uploads.settle()
        offered, recorded, home = self._offered, self._journal.names, f"{WORK}/{self._name}"
        published: bool | None = self._finished
        if offered is None:
            self._lease.remove_file()
        elif not published:
            # An interrupt, or the loss of an answer, may have come just after it was published.
            leases.revoke(self._lease)
            published = self._is_published()
        listing = Listing(self.location)
        if self._finished and not (self.location.local or recorded):
            # After a conversion this is usually all that is left, which spares a round trip.
            listing.remove_meanwhile(f"{home}/{leases.DRAFT}")
        present = listing.children(TILES)
        unused = {name for name in present if name.startswith(self.folder.prefix)}
        if published:
            unused |= self._found
            if self._old.get("complete"):
                self.location.sync(inside=False)
        unused -= (offered or set()) if published is not False else set()
        resumable = recorded and not published and JOB in listing.children(home)
        self._remove(listing, unused - recorded, f"{home}/scratch" if resumable else home)
        if published and (spare := unused.intersection(recorded, present)):
            listing = Listing(self.location)
            if not self._others(listing) and self._is_published():
                self._remove(listing, spare)
        if self.location.local:
            self.folder.location.remove_if_empty()

    def _is_published(self) -> bool | None:
        """Whether the store holds this run's matrix; None if that cannot be told."""
        try:
            return (read_manifest(self.location) or {}).get("run") == self._run
        except StoreError:
            return None
