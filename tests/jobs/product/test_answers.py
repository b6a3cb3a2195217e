"""Every metric and selection gives NumPy's answer, whatever the scheme, tiles, method or memory."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import gcepc_dask as gcepc
from gcepc_dask import Scheme
from gcepc_dask.collectors.top_k import TopK
from gcepc_dask.metrics import METRICS
from gcepc_storage.store.chunks import ArrayWriter
from inline import inline_product
from methods import forcing
from reference import assert_answer, metric_of
from strategies import schemes
from support import assert_contract, dense, random_matrix

# Ranks take a stage of their own, and are in test_gaps.py.
NAMES = [name for name in METRICS if name not in ("spearman", "tanimoto")]


@st.composite
def operands(draw, rows, metric, sparse):
    dtype, width = np.dtype(draw(st.sampled_from("ddfl?"))), draw(st.sampled_from([1, 3, 9, 40]))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    shape = rows, width
    # Small whole numbers make ties.
    array = rng.integers(-1, 3, shape) * 1.0 if draw(st.booleans()) else rng.normal(size=shape) * 9
    array *= rng.random(shape) < draw(st.sampled_from([0.05, 0.3, 0.9]))
    for column, kind in enumerate(rng.integers(12, size=width)):
        if kind == 0:
            array[:, column] = rng.choice([0, 0.1, 7])
        elif kind == 1 and metric != "dot":
            array[:, column] += 1e9
        elif kind == 2:
            array[:, column] = array[:, 0]
        elif kind == 3 and dtype == "d" and metric != "dot":
            array[:, column] *= 2.0 ** rng.choice([-500, -60, 400])
    array = array.astype(dtype)
    return sp.csr_array(array) if sparse else array


@st.composite
def selections(draw, values):
    finite = values[np.isfinite(values)].astype(float)
    thresholds = [0, *np.quantile(finite, [0.2, 0.8, 0.97]).tolist()] if finite.size else [0]
    return {
        "top_k": draw(st.sampled_from([None, None, 1, 3, 50])),
        "threshold": draw(st.none() | st.sampled_from(thresholds)),
        "diagonal": draw(st.sampled_from([True, True, False])),
    }


# For each method: whether A and B may be sparse, and whether it takes a metric that fills zeros.
SUITS = {
    "panels": ([(1, 1), (1, 1), (1, 0), (0, 1), (0, 0)], True),
    "rows": ([(1, 1), (1, 0)], True),
    "slabs": ([(1, 0)], True),
    "join": ([(1, 1)], False),
    "search": ([(1, 1)], False),
}


@settings(max_examples=200)
@given(st.data(), st.sampled_from(["panels", "panels", *SUITS]), st.booleans())
def test_any_method_metric_selection_scheme_and_tiling(tmp_path_factory, data, method, matmul):
    rows, seed = data.draw(st.sampled_from([2, 7, 60])), data.draw(st.integers(0, 99))
    kinds, fills = data.draw(st.sampled_from(SUITS[method][0])), SUITS[method][1]
    metric = data.draw(st.sampled_from([x for x in NAMES if fills or not METRICS[x].fills_zeros]))
    scheme = data.draw(st.none() | schemes(12)) if method == "panels" else Scheme(groups=2)
    matmul |= method in ("rows", "slabs")
    a = data.draw(operands(rows, metric, kinds[0]))
    same = kinds[0] == kinds[1] and data.draw(st.booleans())
    b = a if same else data.draw(operands(rows, metric, kinds[1]))
    selection = data.draw(selections(metric_of(a, b, metric)[0]))
    if method == "search" and (selection["threshold"] or 0) <= 0:
        selection["top_k"] = selection["top_k"] or 2
    k_a, k_b = (scheme.k_a, scheme.k_b) if scheme else (1, 1)
    grids = [(k_a, 3 * k_b), (2 * k_a, (3 if method == "join" else 2) * k_b)]
    tiles = data.draw(st.none() | st.sampled_from(grids))
    left = (a.T.tocsr() if sp.issparse(a) else a.T) if matmul else a
    with forcing(method, data.draw(st.sampled_from([None, 6000]))):
        product, report = inline_product(
            *(tmp_path_factory.mktemp("answer"), left, b),
            matmul=matmul,
            scheme=scheme,
            tiles=tiles,
            seed=seed,
            metric=metric,
            **selection,
        )
    assert report.plan.method == method
    selects = selection != {"top_k": None, "threshold": None, "diagonal": True}
    both = sp.issparse(a) and sp.issparse(b)
    assert product.sparse == (selects or (both and not METRICS[metric].fills_zeros))
    assert metric == "dot" or (product.dtype == float and report.bound <= 1e-10)
    assert_answer(product, a, b, report.bound, metric, **selection)
    assert not product.sparse or metric == "euclidean" or product.to_scipy().data.all()
    assert gcepc.verify(left, b, product, matmul=matmul, metric=metric, **selection)


def texts(count, seed):
    """Columns like short texts: few frequent features, many rare ones, and near copies."""
    rng = np.random.default_rng(seed)
    weights = 1 / np.arange(3, 2003)
    words = rng.choice(2000, (count, 14), p=weights / weights.sum())
    words[1::3, :11] = words[:-1:3, :11][: len(words[1::3])]
    columns = np.repeat(np.arange(count), 14)
    return sp.csr_array((np.log(words.ravel() + 2.0), (words.ravel(), columns)), (2000, count))


@pytest.mark.parametrize(
    ("metric", "selection"),
    [
        ("cosine", {"top_k": 3}),
        ("cosine", {"threshold": 0.6, "diagonal": False}),
        ("jaccard", {"top_k": 2, "diagonal": False}),
        ("jaccard", {"top_k": 5, "threshold": 0.4}),
        ("dice", {"top_k": 3, "diagonal": False}),
        ("dice", {"threshold": 0.6}),
        ("dot", {"top_k": 4}),
    ],
)
@pytest.mark.parametrize("signed", [False, True])
def test_pruning_loses_nothing(tmp_path, metric, selection, signed):
    b = texts(6000, 0)
    b.data *= np.random.default_rng(0).choice([-1, 1, 1], b.nnz) if signed else 1
    a = b[:, :40]
    with forcing("search"):
        product, report = inline_product(tmp_path, a, b, metric=metric, tiles=(1, 2), **selection)
    assert report.plan.method == "search"
    used = np.flatnonzero(a.count_nonzero(axis=1))
    # The rest of b's features matter only to its norms and counts, which a few rows can carry.
    rest = b[np.setdiff1d(np.arange(2000), used)]
    extra = np.sqrt(rest.power(2).sum(axis=0))[None]
    if METRICS[metric].counts_positions:
        extra = np.arange(14)[:, None] < rest.count_nonzero(axis=0)
    short = sp.vstack([a[used], sp.csr_array((len(extra), 40))]), sp.vstack([b[used], extra * 1.0])
    assert_answer(product.to_numpy(), *short, report.bound, metric, **selection)


@pytest.mark.parametrize("metric", NAMES[1:])
@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_nan_and_infinity_stay_in_their_rows_and_columns(tmp_path, metric, kind):
    a = random_matrix((30, 6), 1, sparse=False)
    a[3, 1], a[4, 2], a[:, 5] = np.nan, np.inf, 0
    found = inline_product(tmp_path, kind(a), metric=metric)[0].to_numpy()
    with np.errstate(invalid="ignore"):
        truth = metric_of(a, a, metric)[0]
    if metric == "cosine":
        truth[5], truth[:, 5] = 0, 0
    np.testing.assert_allclose(found, truth.astype(float), atol=1e-12)
    warning = pytest.warns(UserWarning, match="2 of the 6 vectors of a hold NaN.*number 1")
    with contextlib.nullcontext() if METRICS[metric].counts_positions else warning:
        best = inline_product(tmp_path, kind(a), metric=metric, top_k=6)[0].to_numpy()
    np.testing.assert_allclose(best, np.nan_to_num(truth.astype(float)), atol=1e-12)


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
@pytest.mark.parametrize("selection", [{"top_k": 2}, {"threshold": 0.9}], ids=str)
def test_what_is_not_kept_is_never_written(tmp_path, monkeypatch, kind, selection):
    a = gcepc.convert(kind(abs(random_matrix((40, 1500), 0.5, sparse=False))), tmp_path / "a.zarr")
    written, close = [], ArrayWriter.close

    def counted(writer):
        closed = close(writer)
        files = (path for path in (tmp_path / "c.zarr").rglob("*") if path.is_file())
        written.append(sum(path.stat().st_size for path in files))
        return closed

    monkeypatch.setattr(ArrayWriter, "close", counted)
    product = inline_product(tmp_path, a, metric="cosine", **selection)[0]
    assert product.nnz >= 1500 and max(written) < 1500**2 * 8 / 20


def test_integers_beyond_float64_are_ranked_exactly(tmp_path):
    a, b = sp.csr_array([[2**30]]), sp.csr_array([[2**30, 2**30 + 1, 2**30 - 1, 2**30 + 1]])
    b = sp.vstack([b, sp.csr_array([[1, 0, 0, 1]])])
    a = sp.vstack([a, sp.csr_array([[1]])])
    best = 2**60 + 2**30
    found = inline_product(tmp_path, a, b, threshold=best + 1)[0].to_numpy()
    assert found.tolist() == [[0, 0, 0, best + 1]]
    assert inline_product(tmp_path, a, b, top_k=2)[0].to_numpy().tolist() == [
        [0, best, 0, best + 1]
    ]
    with pytest.raises(gcepc.AccuracyError, match="int64 ends"):
        inline_product(tmp_path, a * 16, b, top_k=1)


def test_selections_at_the_ends_of_the_dtypes(tmp_path):
    half = inline_product(tmp_path, np.ones((3, 2), "f2"), top_k=1)[0]
    assert half.dtype == "f4" and half.to_numpy().tolist() == [[3, 0], [3, 0]]
    assert not inline_product(tmp_path, sp.csr_array([[1e-30] * 2]), top_k=1, dtype="f4")[0].nnz
    for a in np.ones((3, 2)), np.ones((3, 2), int):
        counts = [inline_product(tmp_path, a, threshold=x * 10**400)[0].nnz for x in (1, -1)]
        assert counts == [0, 4]


def test_merging_selections_takes_no_memory_for_the_width():
    collector, shape = TopK(np.dtype(float), k=2), (3, 10**8)
    earlier = sp.csr_array(([3.0, 2, 1], ([0, 0, 2], [0, 2, 2])), shape=shape)
    later = sp.csr_array(([2.5, 7], ([0, 1], [10**8 - 2, 10**8 - 1])), shape=shape)
    collector.merge(earlier, later)
    Path("/proc/self/clear_refs").write_text("5")
    merged = collector.merge(earlier, later).sorted_indices()
    status = Path("/proc/self/status").read_text()
    peak, now = (int(status.partition(name)[2].split()[0]) for name in ("VmHWM:", "VmRSS:"))
    assert peak - now < 100_000
    assert merged.indices.tolist() == [0, 10**8 - 2, 10**8 - 1, 2]
    assert merged.data.tolist() == [3, 2.5, 7, 1] and merged.indptr.tolist() == [0, 2, 3, 4]


def test_complex_operands_can_drop_the_diagonal(tmp_path):
    a = random_matrix((20, 7), 0.5, "D")
    truth = dense(a.T @ a) * (1 - np.eye(7))
    found = inline_product(tmp_path, a, diagonal=False, tiles=(2, 2))[0]
    np.testing.assert_allclose(found.to_numpy(), truth, atol=1e-13)


@pytest.mark.parametrize("scheme", [None, Scheme(k_a=2)])
@pytest.mark.parametrize(
    ("value", "dtype", "remedy"),
    [
        (np.float16(200), None, 'dtype="float64"'),
        (np.float32(1e30), None, 'dtype="float64"'),
        (np.float64(1e200), None, "Scale the operands"),
        (np.int8(100), "int16", 'dtype="int64"'),
    ],
)
def test_entries_beyond_the_dtype_are_refused(tmp_path, scheme, value, dtype, remedy):
    a = np.full((4, 2), value)
    with pytest.raises(gcepc.AccuracyError, match=f"beyond the range.*{remedy}"):
        inline_product(tmp_path, a, dtype=dtype, scheme=scheme)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", ["f2", "f4", "c8"])
def test_the_reported_bound_includes_the_rounding_of_the_dtype(tmp_path, dtype):
    a = random_matrix((50, 9), 1, dtype, sparse=False)
    product, report = inline_product(tmp_path, a)
    wide = a.astype("c16")
    norms = np.linalg.norm(wide, axis=0)
    error = (abs(product.to_numpy() - wide.T @ wide) / np.outer(norms, norms)).max()
    assert report.bound / 10 < error <= report.bound == pytest.approx(report.plan.bound)


def test_a_dtype_of_ones_own(tmp_path):
    a = random_matrix((50, 9), 0.5, "i8")
    for dtype in "f4", "i4", "c16":
        product, report = inline_product(tmp_path, a, dtype=dtype)
        assert product.dtype == dtype
        np.testing.assert_array_equal(product.to_numpy(), dense(a.T @ a))
    product, report = inline_product(tmp_path, a * 2**40, dtype=float)
    assert_contract(product.to_numpy(), a * 2.0**40, a * 2.0**40, report.bound)


@pytest.mark.parametrize("rtol", [1e-3, 2e-5])
@pytest.mark.parametrize("gram", [False, True])
def test_float32_runs_in_single_precision_within_a_loose_rtol(tmp_path, rtol, gram):
    a = np.abs(random_matrix((3000, 40), 1, "f4", sparse=False))
    b = a if gram else a[:, ::-1][:, :7]
    product, report = inline_product(tmp_path, a, b, rtol=rtol)
    assert 1e-6 < report.bound <= rtol
    assert_contract(product.to_numpy(), a, b, report.bound)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "cosin"}, "Did you mean 'cosine'"),
        ({"top_k": 0}, "top_k must be at least 1"),
        ({"top_k": 2.5}, "top_k must be a whole number"),
        ({"threshold": "0.5"}, "threshold must be a real number"),
        ({"threshold": np.nan}, "threshold is NaN"),
        ({"diagonal": 0}, "diagonal must be True or False"),
        ({"dtype": "text"}, "dtype must be"),
        ({"dtype": bool}, "dtype must be"),
        ({"dtype": int}, "dtype='int64' cannot hold what operands of float64"),
        ({"dtype": int, "metric": "jaccard"}, "cannot hold what metric='jaccard' gives"),
        ({"dtype": "f2", "top_k": 1}, "float16' cannot go with a sparse"),
        ({"b": np.ones((3, 2), complex), "metric": "cosine"}, "metric='cosine' cannot go with co"),
        ({"b": np.ones((3, 2), complex), "top_k": 1}, "top_k cannot go with complex"),
        ({"b": np.ones((3, 2), complex), "threshold": 1}, "threshold cannot go with complex"),
        ({"b": np.ones(3), "top_k": 1}, "vector the first operand"),
        ({"a": np.ones((1, 2)), "metric": "covariance"}, "at least 2 values"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(options, message):
    for call in gcepc.crossprod, gcepc.plan:
        with pytest.raises(gcepc.GcepcError, match=message):
            call(**{"a": np.ones((3, 2)), **options})
