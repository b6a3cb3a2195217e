"""Jobs on one output that no lock keeps apart, each of which may stall at any step."""

import contextlib
import errno
import fcntl
import itertools
import os
import random
import threading

import locket
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from gcepc_storage.convert import convert
from gcepc_storage.errors import StoreError
from gcepc_storage.opening import open_matrix
from gcepc_storage.places import disk
from gcepc_storage.places.location import Location
from gcepc_storage.store import leases
from gcepc_storage.store.manifest import read_manifest
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.transaction import Transaction

STEPS = [
    *((Location, name) for name in ("start_write", "start_read", "children", "start_listing")),
    *((Location, name) for name in ("remove", "remove_file", "remove_files", "remove_if_empty")),
    (leases, "held"),
    (disk, "create"),
    (os, "replace"),
    (MemoryFileSystem, "cp_file"),
    (MemoryFileSystem, "find"),
]


class Interrupted(Exception):
    pass


def job(contest, value, height=3, stop_at=None):
    """Write three tiles of `value`, resuming what it can, and publish the first `height`."""
    predecessors = set(contest.entered)
    with Transaction(contest.out, overwrite=True) as run:
        contest.entered.add(run.folder.prefix.rstrip("-"))
        contest.ousted |= predecessors
        earlier, tiles = run.resume(str(value)), {}
        for tile in earlier.tiles if earlier else ():
            with contextlib.suppress(StoreError):
                StoredMatrix(run.folder.location, (3, 1), "f8", False, [tile]).to_numpy()
                tiles[tile.rows.start] = tile
        run.begin(str(value), None, tiles.values())
        for row in range(3):
            if row == stop_at:
                raise Interrupted
            if row not in tiles:
                tiles[row] = run.folder.write(row, range(1), [np.full((1, 1), value)], "f8", False)
                run.record(tiles[row])
        wanted = [tiles[row] for row in range(height)]
        return run.finish(StoredMatrix(run.folder.location, (height, 1), "f8", False, wanted))


class Rival(threading.Thread):
    """A job that runs only for as many steps as it is given."""

    def __init__(self, *arguments):
        super().__init__(daemon=True)
        self.arguments, self.outcome, self.steps = arguments, None, 0
        self.go, self.paused = threading.Semaphore(0), threading.Semaphore(0)
        self.start()

    def run(self):
        self.go.acquire()
        try:
            self.outcome = job(*self.arguments)
        except BaseException as error:
            self.outcome = error
        self.paused.release()

    def step(self):
        self.steps -= 1
        if self.steps < 0:
            self.paused.release()
            self.go.acquire()

    def advance(self, steps=10**6):
        if self.outcome is None:
            self.steps = steps
            self.go.release()
            self.paused.acquire()
        if isinstance(self.outcome, BaseException):
            assert isinstance(self.outcome, StoreError | Interrupted), self.outcome
        return self.outcome


class Contest:
    """After every turn, the store must hold a whole matrix, from no job that was ousted."""

    def __init__(self, out):
        self.out, self.rivals, self.run = out, [], None
        self.entered, self.ousted = set(), set()

    def join(self, *arguments):
        self.rivals.append(Rival(self, *arguments))
        return self.rivals[-1]

    def turn(self, rival, steps=10**6):
        outcome = rival.advance(steps)
        run = (read_manifest(self.out) or {}).get("run")
        assert run == self.run or run in self.entered - self.ousted
        self.run = run
        if run:
            values = open_matrix(self.out.url).to_numpy()
            assert values.min() == values.max() > 0
        return outcome

    def end(self):
        """Whatever is left, one more job finishes and clears it all up."""
        for rival in self.rivals:
            self.turn(rival)
        matrix = self.turn(self.join(1))
        assert sorted(self.out.files()) == [
            *sorted(f"tiles/{tile.name}/c.0.0" for tile in matrix.tiles),
            "zarr.json",
        ]
        self.out.remove()


def no_locks(*arguments):
    raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))


@pytest.fixture
def out(request, tmp_path, monkeypatch):
    def stalling(function):
        def stalled(*arguments, **options):
            if isinstance(thread := threading.current_thread(), Rival):
                thread.step()
            return function(*arguments, **options)

        return stalled

    for owner, name in STEPS:
        monkeypatch.setattr(owner, name, stalling(getattr(owner, name)))
    monkeypatch.setattr(os, "fsync", lambda file: None)
    if request.param == "no locks":
        monkeypatch.setattr(fcntl, "flock", no_locks)
    else:
        monkeypatch.setattr(locket, "lock_file", lambda *_, **__: contextlib.nullcontext())
    return Location(f"memory:/{tmp_path}" if request.param == "object store" else tmp_path) / "c"


@pytest.mark.parametrize(
    ("out", "value", "steps"),
    [("locks local to a host", 1, 22), ("no locks", 2, 10**6), ("object store", 2, 10**6)],
    indirect=["out"],
)
def test_a_job_that_stalls_at_any_step_cannot_harm_its_successor(out, value, steps):
    for stall in itertools.count():
        contest = Contest(out)
        older = contest.join(1, 2)
        if contest.turn(older, stall):
            break
        is_successor = bool(contest.entered)
        newer = contest.join(value)
        contest.turn(newer, steps)
        contest.turn(older)
        outcome = contest.turn(newer)
        if is_successor:
            assert np.array_equal(outcome.to_numpy(), np.full((3, 1), value))
        contest.end()
    contest.end()


@pytest.mark.parametrize("out", ["no locks", "object store"], indirect=True)
def test_any_interleaving_of_several_jobs(out):
    for seed in range(30):
        contest, rng = Contest(out), random.Random(seed)
        for _ in range(4):
            rival = contest.join(
                rng.choice([1, 1, 2]), rng.choice([2, 3]), rng.choice([2, None, None])
            )
            contest.turn(rival, rng.randrange(60))
            for _ in range(rng.randrange(3)):
                contest.turn(rng.choice(contest.rivals), rng.randrange(20))
        rng.shuffle(contest.rivals)
        contest.end()


def test_a_lease_that_is_lost_on_s3_just_before_the_copy(s3, monkeypatch):
    out, held = Location(*s3), leases.held
    with Transaction(out) as older:
        matrix = StoredMatrix(older.folder.location, (5, 5), "f8", True, [])

        def held_and_then_lost(lease):
            monkeypatch.setattr(leases, "held", held)
            assert held(lease)
            return convert(np.eye(2), s3.url, storage_options=s3.storage_options)

        monkeypatch.setattr(leases, "held", held_and_then_lost)
        with pytest.raises(StoreError, match="replaced by another job"):
            older.finish(matrix)
    assert np.array_equal(
        open_matrix(s3.url, storage_options=s3.storage_options).to_numpy(), np.eye(2)
    )
