"""The sieve gives the answer of double precision, on both of its paths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gcepc_dask as gcepc
from gcepc_dask.kernels.geometry import Geometry
from gcepc_dask.kernels.sieve import patch, sieving
from gcepc_dask.kernels.sieve.codes import Coded, Frame, Vectors
from gcepc_storage.store.transaction import Transaction
from inline import inline_product
from methods import forcing
from reference import assert_answer, metric_of, selected

GEOMETRIC = ["dot", "cosine", "covariance", "correlation", "euclidean"]


def vectors(kind, length, count, seed, dtype="f8"):
    """As columns, with a few strong directions, as embeddings have."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(length, count)) * 0.85 ** np.arange(length)[:, None]
    x = np.linalg.qr(np.random.default_rng(0).normal(size=(length, length))).Q @ x
    if kind == "ties":
        x = np.rint(3 * x)
    elif kind == "copies":
        # Closer than the codes can tell.
        x = x[:, rng.integers(min(5, count), size=count)] + 1e-6 * x * (rng.random(count) < 0.5)
    elif kind == "far":
        x += 1e6
    elif kind == "norms":
        x *= 10.0 ** rng.choice([-20, -4, 0, 4], count) * (rng.random(count) < 0.9)
    return x.astype(dtype)


def sifted(folder, a, b, mirrored=None, **options):
    with forcing("sieve", mirrored=mirrored):
        product, report = inline_product(folder, a, b, **options)
    assert report.plan.method == "sieve"
    return product, report


@settings(max_examples=80)
@given(st.data(), st.sampled_from(GEOMETRIC), st.booleans())
def test_any_metric_selection_data_and_tiling(tmp_path_factory, data, metric, gram):
    kind = data.draw(st.sampled_from(["plain", "ties", "copies", "far", "norms"]))
    dtype = data.draw(st.sampled_from(["f2", "i1", "i8"] if kind == "ties" else ["f4", "f8"]))
    length, seed = data.draw(st.sampled_from([2, 7, 33])), data.draw(st.integers(0, 99))
    a = vectors(kind, length, data.draw(st.sampled_from([1, 50, 420])), seed, dtype)
    b = a if gram else vectors(kind, length, data.draw(st.sampled_from([3, 400])), seed + 1, dtype)
    values = metric_of(a, b, metric)[0].astype(float)
    cut = np.quantile(np.append(values[values > 0], 1), 0.02 if metric == "euclidean" else 0.98)
    top_k = data.draw(st.sampled_from([None, 1, 4, 60]))
    selection = {
        "top_k": top_k,
        "threshold": data.draw(st.sampled_from([None, cut] if top_k else [cut])),
        "diagonal": data.draw(st.booleans()),
    }
    tiles = data.draw(st.sampled_from([None, (1, 1), (3, 3), (2, 3)]))
    folder = tmp_path_factory.mktemp("sieve")
    options = {"metric": metric, "dtype": "i8" if metric == "dot" and "i" in dtype else "f8"}
    mirrored = data.draw(st.booleans()) if gram else None
    product, report = sifted(folder, a, b, mirrored, tiles=tiles, seed=seed, **options, **selection)
    assert_answer(product, a, b, report.bound, metric, **selection)


@pytest.mark.parametrize("instructions", {patch.Portable(), patch.best_instructions()})
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
@pytest.mark.parametrize("selection", [{"top_k": 2}, {"threshold": 0.8}])
def test_both_paths_prune_by_stages_and_lose_nothing(
    tmp_path, monkeypatch, instructions, metric, selection
):
    drops, sweep = [], sieving.sweep_patches

    def counting(*arguments):
        drops.append(arguments[-1])
        return sweep(*arguments)

    monkeypatch.setattr(patch, "best_instructions", lambda: instructions)
    monkeypatch.setattr(sieving, "sweep_patches", counting)
    monkeypatch.setattr(sieving, "_SWEPT_BYTES", 4096)
    # So every stage soon has its test, whether that pays or not.
    monkeypatch.setattr(sieving, "_PATCHES_PER_TRIAL", 1)
    monkeypatch.setattr(sieving, "_FEW_DROPPED", -1)
    monkeypatch.setattr(sieving, "_MANY_DROPPED", -1)
    a = vectors("plain", 48, 1200, 0, "f4")
    selection = (
        {"threshold": 0.95} if metric == "cosine" and "threshold" in selection else selection
    )
    product, report = sifted(tmp_path, a, None, True, tiles=(2, 2), metric=metric, **selection)
    assert_answer(product, a, a, report.bound, metric, **selection)
    assert sum(drops)[:-2].any()


@pytest.mark.parametrize("kind", ["plain", "ties", "far"])
@pytest.mark.parametrize("length", [1, 40, 300])
def test_codes_give_each_cosine_within_the_margin(kind, length):
    x = np.ascontiguousarray(vectors(kind, length, 12 * length, 0).T)
    held = Vectors(x, Geometry.plain(len(x)))
    frame = Frame.suiting([held], is_distance=False, with_cells=False)
    codes = Coded(held, frame).codes.view(np.int16)[: min(len(x), 300)] / 32_000
    assert frame.axes is not None
    assert abs(codes @ codes.T - metric_of(*[x[:300].T] * 2, "cosine")[0]).max() <= frame.margin


def test_a_threshold_that_keeps_more_than_the_list_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(sieving, "LISTED_ENTRIES", 500)
    a = vectors("copies", 8, 200, 0)
    product, report = sifted(tmp_path, a, None, tiles=(1, 1), metric="euclidean", threshold=0.1)
    assert product.nnz > 7000
    assert_answer(product, a, a, report.bound, "euclidean", threshold=0.1)


@pytest.mark.parametrize("metric", ["cosine", "correlation", "euclidean"])
def test_vectors_that_are_not_finite_have_no_neighbours(tmp_path, metric):
    a = vectors("plain", 40, 500, 0)
    a[3, 0], a[5, 17] = np.nan, np.inf
    with pytest.warns(UserWarning, match="2 of the 500 vectors"):
        product, report = sifted(tmp_path, a, None, metric=metric, top_k=3)
    with np.errstate(invalid="ignore"):
        assert_answer(product, a, a, report.bound, metric, top_k=3)


def test_by_magnitude_the_sign_is_kept(tmp_path):
    a = vectors("plain", 40, 600, 0)
    product, _ = sifted(tmp_path, a, None, metric="cosine", top_k=4, absolute=True, tiles=(1, 1))
    truth = metric_of(a, a, "cosine")[0].astype(float)
    np.testing.assert_allclose(product.to_numpy(), selected(abs(truth), 4) * np.sign(truth))
    assert product.to_scipy().min() < 0


def test_an_interrupted_job_computes_only_the_pairs_of_its_missing_rows(tmp_path, monkeypatch):
    a, record, done = vectors("plain", 8, 90, 0), Transaction.record, []
    options = {"metric": "euclidean", "top_k": 3, "tiles": (3, 3), "out": tmp_path / "c"}

    def failing(self, tile):
        if len(done) == 2:
            raise gcepc.StoreError("The disk is full.")
        done.append(record(self, tile))

    with forcing("sieve", mirrored=True):
        with monkeypatch.context() as briefly, pytest.raises(gcepc.StoreError, match="full"):
            briefly.setattr(Transaction, "record", failing)
            gcepc.crossprod(a, **options)
        product = gcepc.crossprod(a, **options)
    used = [x for x in product.report.timeline if (x["stage"], x["outcome"]) == ("product", "used")]
    assert (product.report.tiles_resumed, len(used)) == (2, 3)
    assert_answer(product.to_scipy(), a, a, 1e-10, "euclidean", top_k=3)


def test_the_planner_takes_each_pair_once_in_modest_memory(tmp_path):
    np.lib.format.open_memmap(tmp_path / "x.npy", "w+", "f4", (200_000, 64))[:] = 1
    x = gcepc.open_matrix(tmp_path / "x.npy")
    plan = gcepc.plan(x.T, metric="cosine", top_k=10, workers=2, threads=1, memory="16GB")
    assert plan.method == "sieve" and plan.redundancy < 0.6 and plan.memory < 700e6
