"""The ways of running a product beyond memory, each forced on small operands with little room."""

import signal

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import gcepc_dask as gcepc
from clusters import eventually
from faults import planted
from gcepc_dask.methods.join import Join
from gcepc_dask.planning.workload import Requirements, Resources, Workload
from inline import inline_product
from methods import choose, divided, forcing
from reference import assert_answer
from support import assert_contract, described, random_matrix

COPIES = gcepc.Scheme(groups=2)


@given(st.data(), st.sampled_from(["panels", "rows", "slabs", "join"]), st.sampled_from("ddlD"))
def test_any_method_orientation_and_skew(tmp_path_factory, data, method, dtype):
    height, seed = data.draw(st.sampled_from([1, 50, 400])), data.draw(st.integers(0, 99))
    a, b = (
        random_matrix(
            (height, data.draw(st.sampled_from([1, 30, 200]))), 0.02, dtype, seed=seed + i
        )
        for i in (0, 1)
    )
    if data.draw(st.booleans()):
        # A full row and a full column, which no cut can share out.
        a = a.tolil()
        a[height // 2], a[:, 0] = 1, 2
        a = a.tocsr()
    b = b.toarray() if method == "slabs" or (method != "join" and seed % 2) else b
    folder = tmp_path_factory.mktemp("method")
    left = gcepc.convert(a.T, folder / "a.zarr").T if method != "join" or seed % 3 else a
    right = gcepc.convert(b.T, folder / "b.zarr").T if data.draw(st.booleans()) else b
    tiles = data.draw(st.sampled_from([None, (5, 1), (3, 2)]))
    with forcing(method, data.draw(st.sampled_from([None, 3000]))):
        product, report = inline_product(folder, left, right, scheme=COPIES, tiles=tiles, seed=seed)
    assert report.plan.method == method
    assert_contract(product.to_numpy(), a, b, report.bound)


@pytest.mark.parametrize("method", ["panels", "join"])
@pytest.mark.parametrize("top_k", [None, 2])
def test_long_sums_meet_a_tight_rtol_within_one_task(tmp_path, method, top_k):
    rows = np.arange(60_000)
    a = sp.csr_array((np.full(len(rows), 0.1), (rows, rows % 2 * 900)), shape=(len(rows), 1000))
    with forcing(method):
        product, report = inline_product(tmp_path, a, scheme=COPIES, rtol=1e-12, top_k=top_k)
    assert report.plan.method == method
    assert report.bound <= 1e-12 and (report.plan.bands == 1 or not top_k)
    np.testing.assert_allclose(product.to_scipy().data, [30_000 * 0.1**2] * 2, rtol=report.bound)


@pytest.mark.parametrize(
    ("point", "method", "options"),
    [
        ("joining", "join", {}),
        ("transposing", "join", {}),
        ("searching", "search", {"top_k": 3}),
        ("measuring moments", "rows", {"metric": "correlation", "threshold": 0.1}),
    ],
)
def test_a_worker_that_freezes_in_a_stage_of_these(client, tmp_path, point, method, options):
    a = random_matrix((300, 60))
    stored = gcepc.convert(a.T, tmp_path / "a.zarr")
    with (
        dask.config.set({"gcepc.patience": "1h"}),
        forcing(method),
        planted(client, tmp_path, point, signal.SIGSTOP) as struck,
    ):
        product = gcepc.crossprod(
            stored.T, a, client=client, scheme=COPIES, tiles=(4, 1), **options
        )
        assert len(struck()) == 1
    assert product.report.plan.method == method
    assert_answer(product.to_numpy(), a, a, product.report.bound, **options)


@given(st.data(), st.sampled_from("ddflD"), st.integers(0, 999))
def test_pieces_race_their_round(tmp_path_factory, data, dtype, seed):
    height = data.draw(st.sampled_from([1, 3, 200]))
    a, b = (random_matrix((height, 20), 0.2, dtype, seed=seed + i) for i in (0, 1))
    a, b = (x.toarray() if data.draw(st.booleans()) else x for x in (a, b))
    b = a if seed % 2 else b
    metric = data.draw(st.sampled_from(["dot", "cosine", "jaccard", "correlation"]))
    options = {} if dtype == "D" or height == 1 else {"metric": metric}
    folder, tiles = tmp_path_factory.mktemp("pieces"), data.draw(st.sampled_from([None, (2, 2)]))
    left = gcepc.convert(a.T, folder / "a.zarr").T if seed % 3 == 0 else a
    with divided(), forcing("panels"):
        product, report = inline_product(
            folder, left, None if b is a else b, tiles=tiles, seed=seed, **options
        )
    assert report.plan.method == "panels"
    if options:
        assert_answer(product.to_numpy(), a, b, report.bound, **options)
    else:
        assert_contract(product.to_numpy(), a, b, report.bound)


@pytest.mark.parametrize("options", [{}, {"metric": "covariance"}, {"top_k": 3}])
def test_idle_workers_share_the_task_of_a_frozen_one(client, tmp_path, options):
    a, out = random_matrix((300, 60)), tmp_path / "c.zarr"
    with (
        dask.config.set({"gcepc.patience": "1h"}),
        divided(),
        forcing("panels"),
        planted(client, tmp_path, "finishing", signal.SIGSTOP) as struck,
    ):
        product = gcepc.crossprod(a, out=out, client=client, tiles=(1, 1), **options)
        assert len(struck()) == 1
    assert_answer(product.to_numpy(), a, a, product.report.bound, **options)
    # A selection writes no partial sums, so its task is copied whole.
    assert len(product.report.decodes) == (1 if "top_k" in options else 2)
    eventually(lambda: len(list((out / "tiles").iterdir())) == 1)


@pytest.mark.parametrize("options", [{}, {"top_k": 2}])
@pytest.mark.parametrize("seed", range(3))
def test_the_buckets_of_a_join_go_once_they_are_read(tmp_path, monkeypatch, options, seed):
    a, b = random_matrix((300, 200), 0.02), random_matrix((300, 50), 0.05, seed=1)
    original, gone = Join.spent, []
    monkeypatch.setattr(Join, "spent", lambda *x: gone.append(original(*x)) or gone[-1])
    with forcing("join"):
        product, report = inline_product(tmp_path, a, b, tiles=(33, 2), seed=seed, **options)
    assert_answer(product.to_numpy(), a, b, report.bound, **options)
    assert report.plan.method == "join"
    assert any(gone[:-1]) and sum(map(len, gone)) == 4 * 2


@pytest.mark.parametrize("size", [3 * 10**6, 10**8])
def test_hypersparse_operands_beyond_memory_are_read_a_bounded_number_of_times(size):
    a, b = (described(name, (size, size), 5) for name in "ab")
    choice = choose(Workload(a, b), Resources(2, 1, 420 * 10**6), Requirements())
    assert sum(read.nbytes for read in choice.clock.cost.reads) < 6 * (a.entries + b.entries) * 12
