"""mask, exclude, within, upper, absolute and shrink, with each other and with all else."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import gcepc_dask as gcepc
from faults import planted
from gcepc_dask import Scheme
from inline import inline_product
from methods import forcing
from reference import metric_of
from support import dense, random_matrix

SHRINKING = "cosine", "jaccard", "dice"


def entries_of(a, b, metric, shrink=0):
    truth, scale = metric_of(a, b, metric)
    if shrink:
        a, b = (
            dense(x).astype(float) if metric == "cosine" else (dense(x) != 0) * 1.0 for x in (a, b)
        )
        sums, down, across = a.T @ b, (a * a).sum(0)[:, None], (b * b).sum(0)
        divisors = {"cosine": (down * across) ** 0.5, "jaccard": down + across - sums}
        truth = (1 + (metric == "dice")) * sums / (divisors.get(metric, down + across) + shrink)
    return truth, 1e-9 * np.maximum(scale, 1e-3)


def allowed_pairs(shape, mask=None, exclude=None, within=None, upper=False, diagonal=True):
    allowed = np.triu(np.ones(shape, bool), 0 if upper else -shape[0])
    allowed &= diagonal | ~np.eye(*shape, dtype=bool)
    allowed &= (mask is None or dense(mask) != 0) & (exclude is None or dense(exclude) == 0)
    if within is not None:
        down, across = within if isinstance(within, tuple) else (within, within)
        allowed &= np.asarray(down)[:, None] == np.asarray(across)
    return allowed


def assert_selection(
    product, a, b, metric="dot", shrink=0, top_k=None, threshold=None, absolute=False, **pairs
):
    truth, error = entries_of(a, b, metric, shrink)
    error += abs(np.nan_to_num(truth)) * np.finfo(np.result_type(product.dtype, "f4")).eps
    found, kept = product.to_scipy().tocoo(), np.zeros(truth.shape, bool)
    kept[found.coords], nearest = True, metric == "euclidean"
    assert (abs(found.data - truth[found.coords]) <= error[found.coords]).all()
    merits = -truth if nearest else abs(truth) if absolute else truth
    least = -np.inf if threshold is None else -threshold if nearest else threshold
    eligible = allowed_pairs(truth.shape, **pairs) & (merits + error >= least)
    assert not (kept & ~eligible).any() and (kept.sum(1) <= (top_k or np.inf)).all()
    worst = np.where(kept, merits + error, np.inf).min(1)
    floors = np.where(kept.sum(1) == top_k, worst, least)[:, None]
    due = eligible & (merits - error > floors) & (nearest | (abs(truth) > error))
    assert not (due & ~kept).any()


@st.composite
def jobs(draw, method):
    seed, same = draw(st.integers(0, 999)), draw(st.booleans())
    sparse = {"sieve": [False], "listed": [True, False], "panels": [True, False]}.get(
        method, [True]
    )
    dtype = draw(st.sampled_from(["f8", "f4", "i2"]))
    a, b = (
        random_matrix((30, n), 0.25, dtype, sparse=draw(st.sampled_from(sparse)), seed=seed + n)
        for n in (37, 23)
    )
    b, rng = a if same else b, np.random.default_rng(seed)
    shape, metrics = (37, b.shape[1]), ["dot", "cosine"]
    metrics += ["jaccard", "dice"] * (method != "sieve")
    metrics += ["correlation", "covariance"] * (method != "join")
    metrics += ["euclidean"] * (method in ("panels", "listed", "sieve"))
    job = {"metric": draw(st.sampled_from(metrics))}
    optional = {
        "mask": random_matrix(shape, 0.4, sparse=seed % 3 > 0, seed=seed),
        "exclude": random_matrix(shape, 0.3, "?", sparse=seed % 2 > 0, seed=seed + 1).T.copy().T,
        "within": rng.integers(3, size=37)
        if same
        else tuple(rng.integers(3, size=n) for n in shape),
        "upper": True,
        "diagonal": False,
        "top_k": 3,
        "threshold": 4.0 if job["metric"] == "euclidean" else 0.1,
    }
    names = draw(st.sets(st.sampled_from(sorted(optional)), min_size=1))
    names |= {"listed": {"mask" if seed % 2 else "within"}, "grouped": {"within"}}.get(
        method, set()
    )
    if method in ("scan", "search", "grouped") and job["metric"] in ("correlation", "covariance"):
        names.add("threshold")
    if method in ("scan", "search", "sieve") and "threshold" not in names:
        names.add("top_k")
    job |= {name: optional[name] for name in sorted(names)}
    if job["metric"] in SHRINKING and method != "sieve":
        job["shrink"] = draw(st.sampled_from([0, 2.5]))
    if names & {"top_k", "threshold"} and job["metric"] != "euclidean" and method != "search":
        job["absolute"] = draw(st.booleans())
    return a, b, job


@pytest.mark.parametrize(
    "method", ["panels", "scan", "search", "join", "sieve", "listed", "grouped"]
)
@settings(max_examples=25)
@pytest.mark.filterwarnings("ignore:within.*share no key")
@given(data=st.data())
def test_any_combination_by_any_method(tmp_path, method, data):
    a, b, job = data.draw(jobs(method))
    tiles = data.draw(st.sampled_from([None, (3, 3), (2, 4)]))
    with forcing(method):
        product, report = inline_product(tmp_path, a, None if b is a else b, tiles=tiles, **job)
    assert report.plan.method == method
    assert_selection(product, a, b, **job)
    assert gcepc.verify(a, b, product, **job)


@settings(max_examples=20)
@pytest.mark.filterwarnings("ignore:within.*share no key")
@given(
    case=jobs("panels"),
    scheme=st.sampled_from([Scheme(k_a=2, k_b=2), Scheme(k_p=2, delta_p=2, groups=3)]),
)
def test_any_combination_under_a_code(tmp_path, case, scheme):
    a, b, job = case
    product = inline_product(tmp_path, a, None if b is a else b, scheme=scheme, **job)[0]
    assert_selection(product, a, b, **job)


@pytest.mark.parametrize("dtype", ["i8", "D"])
@pytest.mark.parametrize("sparse", [(True, True), (True, False), (False, True), (False, False)])
def test_listed_sums_of_any_dtype_in_little_room(tmp_path, dtype, sparse):
    a, b = (random_matrix((200, 30), 0.3, dtype, sparse=x, seed=n) for n, x in enumerate(sparse))
    a, mask = a * 2**42, random_matrix((30, 30), 0.2, "?")
    with forcing("listed", room=40_000):
        product, report = inline_product(tmp_path, a, b, mask=mask)
    assert report.plan.method == "listed"
    np.testing.assert_allclose(product.to_numpy(), dense(a).T @ dense(b) * dense(mask), rtol=1e-12)


def test_the_planner_computes_only_what_is_wanted():
    a, x = sp.random_array((2000, 5000), density=0.01, rng=0), np.ones((64, 20_000))
    keys = np.arange(5000) % 50
    assert gcepc.plan(a, mask=sp.eye_array(5000), workers=2).method == "listed"
    assert gcepc.plan(x, mask=sp.eye_array(20_000), workers=2).method == "listed"
    assert gcepc.plan(a, within=keys, top_k=5, workers=2).method == "grouped"
    assert gcepc.plan(a, metric="correlation", threshold=0.5, workers=2).method != "panels"


@pytest.mark.parametrize("metric", ["jaccard", "dice"])
@pytest.mark.parametrize("shares", [[1], [1, 1, 0.9], [0.7]])
@pytest.mark.parametrize("pairs", [{}, {"diagonal": False, "upper": True}], ids=str)
def test_sets_with_features_that_most_have(tmp_path, metric, shares, pairs):
    rng = np.random.default_rng(0)
    common = rng.random((len(shares), 900)) < np.array(shares)[:, None]
    a = sp.csr_array(np.vstack([rng.random((3000, 900)) < 0.001, common]))
    with forcing("search"):
        product, report = inline_product(tmp_path, a, metric=metric, top_k=4, **pairs)
    truth = metric_of(a, a, metric)[0].astype(float) * allowed_pairs((900, 900), **pairs)
    ranks = np.argsort(np.argsort(-truth, axis=1, kind="stable"), axis=1)
    assert report.plan.method == "search"
    assert np.array_equal(product.to_numpy(), np.where(ranks < 4, truth, 0))


@pytest.mark.parametrize("method", ["panels", "scan", "search"])
@pytest.mark.parametrize("shrink", [0.1, 30])
def test_the_best_of_long_rows_by_a_shrunk_cosine(tmp_path, method, shrink):
    rng = np.random.default_rng(0)
    often = rng.random((60, 2500)) < np.linspace(0.01, 0.6, 60)[:, None] ** 2
    a = sp.csr_array(often * rng.normal(1, 1, often.shape) * rng.lognormal(0, 1, 2500))
    job = {"metric": "cosine", "top_k": 5, "shrink": shrink}
    job["exclude"] = entries_of(a[:, :200], a, "cosine", shrink)[0] > 0.5 / shrink**0.5
    with forcing(method):
        product, report = inline_product(tmp_path, a[:, :200], a, **job)
    assert report.plan.method == method
    assert_selection(product, a[:, :200], a, **job)


@pytest.mark.parametrize("method", ["panels", "scan", "search"])
def test_vectors_with_no_position_in_common_can_correlate(tmp_path, method):
    half = np.arange(40) < 20
    a = sp.csr_array(np.c_[half, -1.0 * ~half, 1.0 * ~half, dense(random_matrix((40, 30), 0.1))])
    for absolute in [False, True][: 1 + (method != "search")]:
        job = {"metric": "correlation", "threshold": 0.9, "absolute": absolute}
        with forcing(method):
            product, report = inline_product(tmp_path, a, **job)
        assert report.plan.method == method
        np.testing.assert_allclose(product.to_numpy()[0, :3], [1, 1, -1 * absolute])
        assert_selection(product, a, a, **job)


def table(path, lines):
    path.write_text("\n".join(["from,to,value", *lines]))
    return gcepc.open_matrix(path, labels=True)


def test_a_mask_from_a_table_meets_the_answer_by_name(client, tmp_path):
    ratings = table(tmp_path / "r.csv", ["ann,x,1", "ann,y,2", "bob,y,3", "bob,z,4", "cy,x,5"])
    marks = table(tmp_path / "m.csv", ["a stranger,x,1", "z,y,1", "y,y,1", "y,w,1", "z,z,0"])
    whole = gcepc.crossprod(ratings, client=client).to_numpy()
    marked = np.array([[0, 0, 0], [0, 1, 0], [0, 1, 0]])
    for name, expected in ("mask", whole * marked), ("exclude", whole * (1 - marked)):
        product = gcepc.crossprod(ratings, client=client, **{name: marks})
        assert np.array_equal(product.to_numpy(), expected)
        assert gcepc.verify(ratings, None, product, client=client, **{name: marks})
        assert not gcepc.verify(ratings, None, sp.csr_array(whole), **{name: marks})
        assert not gcepc.verify(ratings, None, sp.csr_array((3, 3)), **{name: marks})
    with pytest.warns(UserWarning, match="share no name among their rows"):
        gcepc.plan(ratings, exclude=ratings, workers=2)


def test_keys_of_any_type_and_missing_ones(tmp_path):
    for keys in (
        ["de", None, "de", None],
        pd.Series(["de", None, "de", None], dtype="category"),
        np.array([1, np.nan, 1, np.nan]),
        ([7, None, 7, 8], np.array([7.0, np.nan, 7, 9])),
    ):
        found = inline_product(tmp_path, np.ones((1, 4)), within=keys)[0].to_numpy()
        assert np.array_equal(found, np.outer([1, 0, 1, 0], [1, 0, 1, 0]))


def test_a_job_resumes_only_with_the_same_pairs(client, tmp_path):
    a, out = random_matrix((100, 40)), tmp_path / "c.zarr"
    job = {"mask": random_matrix((40, 40), 0.5), "within": np.arange(40) % 2, "metric": "cosine"}
    with (
        planted(client, tmp_path, "selecting", gcepc.StoreError("Full."), times=99, after=8),
        pytest.raises(gcepc.StoreError),
    ):
        gcepc.crossprod(a, out=out, client=client, tiles=(4, 4), stragglers=0, **job)
    others = [{"mask": job["mask"].T}, {"within": np.arange(40) % 3}, {"upper": True}]
    for other in *others, {"shrink": 1}, {"mask": None, "exclude": job["mask"]}:
        with pytest.raises(FileExistsError, match="other inputs"):
            gcepc.crossprod(a, out=out, client=client, **job | other)
    product = gcepc.crossprod(a, out=out, client=client, **job)
    assert product.report.tiles_resumed
    assert_selection(product, a, a, **job)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.ones((4, 3))}, "mask is 4 × 3, and the answer is 3 × 4. Transpose it"),
        ({"exclude": np.ones((3, 3))}, "exclude is 3 × 3"),
        ({"within": [1, 2, 3]}, "3 keys, and the answer has 4 columns"),
        ({"within": "country"}, "a key for each"),
        ({"within": ([1, 2, 3], list("abcd"))}, "one type"),
        ({"absolute": True}, "absolute.*needs one of them"),
        ({"absolute": True, "top_k": 1, "metric": "euclidean"}, "absolute cannot go with"),
        ({"shrink": 1}, "shrink cannot go with metric='dot'"),
        ({"shrink": -1, "metric": "tanimoto"}, "shrink"),
        ({"upper": 1}, "upper must be True or False"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(gcepc.GcepcError, match=message):
        gcepc.crossprod(np.ones((2, 3)), np.ones((2, 4)), **options)


def test_tanimoto_is_jaccard(tmp_path):
    a = random_matrix((30, 12), 0.3)
    assert_selection(
        inline_product(tmp_path, a, metric="tanimoto", top_k=2)[0], a, a, "jaccard", 0, 2
    )


@pytest.mark.parametrize("job", [{}, {"threshold": 0.5}, {"metric": "cosine", "threshold": 0.5}])
def test_a_refusal_names_the_rtol_that_was_given(job):
    with pytest.raises(gcepc.AccuracyError, match="rtol=1e-15 cannot"):
        gcepc.plan(
            random_matrix((200, 9)), scheme=Scheme(k_p=3, delta_p=3), workers=9, rtol=1e-15, **job
        )
