"""Long tasks that are lost after a checkpoint, and attempts that go on from it."""

import dataclasses
import signal
import sys

import dask
import numpy as np
import pytest
import scipy.sparse as sp

import gcepc_dask as gcepc
from clusters import eventually
from faults import planted
from gcepc_dask.cluster.link import Event
from gcepc_dask.planning import marks, planner
from gcepc_dask.worker import checkpoints
from gcepc_storage.store.transaction import Transaction
from inline import Shuffled, inline_product
from methods import forcing
from support import dense, random_matrix

COPIES = gcepc.Scheme(groups=2)
SPARSE = random_matrix((150, 96), 0.08), random_matrix((150, 96), 0.08, seed=1)
DENSE = tuple(random_matrix((150, 96), 1.0, sparse=False, seed=seed) for seed in (0, 1))
MASK, KEYS = random_matrix((96, 96), 0.3, seed=2), np.arange(96) % 2
SELECTIONS = {"none": {}, "threshold": {"threshold": 0.3}, "top_k": {"top_k": 3}}
JOBS = {
    "panels": ("panels", SPARSE, {}),
    "panels of dense": ("panels", DENSE, {}),
    "panels of both": ("panels", (DENSE[0], SPARSE[1]), {}),
    "slabs": ("slabs", (sp.csc_array(SPARSE[0]), DENSE[1]), {}),
    "rows": ("rows", (sp.csc_array(SPARSE[0]), DENSE[1]), {}),
    "join": ("join", SPARSE, {}),
    "scan": ("scan", SPARSE, {}),
    "search": ("search", SPARSE, {}),
    "sieve": ("sieve", DENSE, {}),
    "listed": ("listed", SPARSE, {"mask": MASK}),
    "grouped": ("grouped", SPARSE, {"within": KEYS}),
}
SMALL = {
    "STRIP_BYTES": 1000,
    "STRIP_PAIRS": 150,
    "_ROWS_PER_CALL": 10,
    "_MOST_SWEPT": 16,
    "_QUICK_PART_SECONDS": 0,
}


class Died(BaseException):
    pass


@pytest.fixture
def resumed(monkeypatch):
    """Makes small tasks seem long, and lose their first worker after their second note.

    Returns the list of the notes that later attempts found.
    """
    found, written = [], []
    read, write, events = checkpoints._Notes.read, checkpoints._Notes.write, Shuffled.events
    budget_for = planner.budget_for

    def reading(self, name):
        note = read(self, name)
        found.extend([note] if note else [])
        return note

    def writing(self, *arguments, **facts):
        write(self, *arguments, **facts)
        written.append(self.folder.location.url)
        if written.count(written[-1]) == 2:
            raise Died

    def surviving(self, timeout):
        state = self.rng.getstate()
        try:
            yield from events(self, timeout)
        except Died:
            self.rng.setstate(state)
            yield Event("lost", self.rng.choice(list(self.pending)))

    def small_slabs(*arguments, **options):
        return dataclasses.replace(budget_for(*arguments, **options), slab=5000)

    for module in [m for name, m in sys.modules.items() if name.startswith("gcepc_dask.")]:
        for name in SMALL.keys() & vars(module).keys():
            monkeypatch.setattr(module, name, SMALL[name])
    monkeypatch.setattr(planner, "budget_for", small_slabs)
    monkeypatch.setattr(marks, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "_ALLOWANCE", 1e6)
    monkeypatch.setattr(checkpoints, "_COPIES_APART", 0)
    monkeypatch.setattr(checkpoints, "_SMALL_COPY", 1e6)
    monkeypatch.setattr(checkpoints._Notes, "read", reading)
    monkeypatch.setattr(checkpoints._Notes, "write", writing)
    monkeypatch.setattr(Shuffled, "events", surviving)
    return found


def is_partial(note):
    return "steps_done" in note or note["tiles"][-1]["rows"][1] < 96


def expected(a, b, threshold=None, top_k=None, mask=None, within=None):
    values = dense(a).T @ dense(b)
    kept = values != 0
    if mask is not None:
        kept &= dense(mask) != 0
    if within is not None:
        kept &= within[:, None] == within
    if threshold is not None:
        kept &= values >= threshold
    if top_k:
        kept &= np.argsort(np.argsort(np.where(kept, -values, np.inf), axis=1), axis=1) < top_k
    return np.where(kept, values, 0)


@pytest.mark.parametrize(
    ("job", "selection"),
    [
        (job, selection)
        for job in JOBS
        for selection in SELECTIONS
        if selection != "none" or job not in ("scan", "search", "sieve")
    ],
)
def test_every_method_and_selection_goes_on_from_a_checkpoint(tmp_path, resumed, job, selection):
    method, (a, b), options = JOBS[job]
    options = options | SELECTIONS[selection]
    left = gcepc.convert(a.T, tmp_path / "a.zarr").T if isinstance(a, sp.csc_array) else a
    # One tile; one on the diagonal; and several, which a task for top_k goes through in turn.
    cases = [(b, (1, 1)), (None, (2, 2)), (b, (1, 3))][: 3 if selection == "top_k" else 2]
    for number, (right, tiles) in enumerate(cases):
        if right is None and job in ("slabs", "join", "panels of both"):
            continue
        resumed.clear()
        with forcing(method):
            product, report = inline_product(
                tmp_path / str(number), left, right, scheme=COPIES, tiles=tiles, **options
            )
        assert report.plan.method == method
        truth = expected(a, a if right is None else b, **options)
        np.testing.assert_allclose(product.to_numpy(), truth, atol=1e-11)
        assert number or any(map(is_partial, resumed))
        assert not list((tmp_path / str(number)).rglob("checkpoints-*"))


@pytest.mark.parametrize(
    ("dtype", "rtol"), [("float32", 1e-5), ("int64", None), ("complex128", None)]
)
def test_sums_of_every_kind_are_saved(tmp_path, monkeypatch, resumed, dtype, rtol):
    monkeypatch.setattr(planner.grids, "band_counts", lambda height, lanes: np.array([1]))
    a = random_matrix((400, 12), 1.0, dtype, sparse=False)
    product, report = inline_product(tmp_path, a, scheme=COPIES, tiles=(1, 1), rtol=rtol)
    assert any("steps_done" in note for note in resumed)
    truth = a.T.astype(np.result_type(a, np.int64)) @ a
    assert (
        abs(product.to_numpy() - truth).max()
        <= (report.bound + 1e-7 * bool(rtol)) * abs(a.conj().T @ a).max()
    )


def test_a_sieve_that_has_kept_nothing_yet_is_saved(tmp_path, resumed):
    with forcing("sieve"):
        product, _ = inline_product(tmp_path, *DENSE, scheme=COPIES, tiles=(1, 1), threshold=1e3)
    assert any("steps_done" in note for note in resumed) and not product.to_numpy().any()


@pytest.mark.parametrize("options", [{}, {"top_k": 3}])
def test_a_job_that_recorded_only_some_of_a_tasks_tiles_resumes(
    tmp_path, monkeypatch, resumed, options
):
    monkeypatch.setattr(checkpoints._Notes, "write", lambda *arguments, **facts: None)
    a, record = random_matrix((30, 400), 0.02), Transaction.record
    for count in 1, 2, 3:
        out, calls = tmp_path / f"{count}.zarr", iter(range(count))

        def failing(self, tile, calls=calls):
            if next(calls, None) is None:
                raise KeyboardInterrupt
            record(self, tile)

        job = {"out": out, "scheme": COPIES, **options}
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Transaction, "record", failing)
            gcepc.crossprod(a, tiles=(1, 1) if count < 3 else (2, 2), **job)
        product = gcepc.crossprod(a, tiles=(4, 4) if count % 2 else (2, 2), **job)
        np.testing.assert_allclose(product.to_numpy(), expected(a, a, **options), atol=1e-11)


def test_a_frozen_workers_rows_are_kept_and_it_wakes_to_no_effect(client, tmp_path, monkeypatch):
    monkeypatch.setattr(marks, "_LEAST_SECONDS", 0)
    a, b = random_matrix((40, 20_000), 0.05), random_matrix((40, 30), 0.2, seed=1)
    out = tmp_path / "c.zarr"
    with (
        dask.config.set({"gcepc.patience": "1h"}),
        planted(client, tmp_path, "noting", signal.SIGSTOP, after=1) as struck,
        forcing("scan"),
    ):
        product = gcepc.crossprod(a, b, top_k=2, tiles=(1, 1), out=out, client=client)
        assert struck() and product.report.tiles == 1
        before = sorted(out.rglob("*"))
    eventually(
        lambda: not any(client.run(lambda dask_worker: len(dask_worker.state.tasks)).values())
    )
    assert sorted(out.rglob("*")) == before
    np.testing.assert_allclose(product.to_numpy(), expected(a, b, top_k=2), atol=1e-11)
