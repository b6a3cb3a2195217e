"""Missing values and ranks, held to pandas."""

import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import gcepc_dask as gcepc
import reference
from faults import planted
from gcepc_dask.cli.entry import main
from gcepc_dask.cluster.record import Record
from gcepc_dask.jobs.memos import TemporaryTiles
from gcepc_dask.jobs.options import Options
from gcepc_dask.jobs.scratch import Scratch
from gcepc_dask.methods import METHODS
from gcepc_dask.metrics import pairwise
from gcepc_dask.stages import ranking
from gcepc_dask.stages.workers import this_thread
from inline import inline_product
from methods import forcing
from support import dense

SCHEMES = [None, gcepc.Scheme(groups=2), gcepc.Scheme(k_a=2, k_b=2), gcepc.Scheme(k_p=2)]
SELECTIONS = [
    *({}, {}, {"top_k": 2}, {"threshold": 0.3}, {"threshold": -2, "diagonal": False}),
    *({"top_k": 2, "absolute": True}, {"threshold": 0.3, "absolute": True}),
]
NAN = np.nan


def gapped(shape, share, seed=0):
    """Columns with ties, zeros and means of all sizes, of which `share` is missing."""
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=shape) * 4).round() / 2 + rng.choice([0, 0, 3, 1000], shape[1])
    values[rng.random(shape) < rng.choice([0, 0.3, 0.9], shape[1])] = 0
    values[rng.random(shape) < share] = NAN
    return values


def by_pandas(a, b, metric, missing=None, min_periods=2):
    """The entries, and the scale that their errors are relative to."""
    frame = pd.DataFrame(np.hstack([dense(a), dense(b)]))
    frame = frame.fillna(0) if missing == "zero" else frame
    frame = frame.rank() if metric == "spearman" else frame
    width = a.shape[1]
    if missing != "pairwise":
        both = frame.to_numpy()
        name = "correlation" if metric == "spearman" else metric
        return reference.metric_of(both[:, :width], both[:, width:], name)
    # pandas takes another path, and NumPy's warnings, for a table without gaps.
    frame.loc[len(frame)] = NAN
    # It also keeps only the digits of a spread that a large mean leaves.
    frame -= frame.median()
    if metric != "covariance":
        found = frame.corr(min_periods=min_periods).to_numpy()[:width, width:]
        return found, np.ones(found.shape)
    spreads = frame.std().to_numpy()
    found = frame.cov(min_periods=min_periods).to_numpy()
    return found[:width, width:], np.outer(spreads, spreads)[:width, width:]


def assert_as_pandas(found, truth, bound, absolute=False, **selection):
    if absolute:
        signs = np.sign(np.nan_to_num(truth[0]).astype(float))
        found, truth = found.to_numpy() * np.where(signs, signs, 1), (abs(truth[0]), truth[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reference, "metric_of", lambda *_: truth)
        reference.assert_answer(found, None, None, bound + 1e-13, "covariance", **selection)


def restriction(name, shape, seed):
    """The argument, and the pairs that it allows."""
    rng = np.random.default_rng(seed)
    mask, keys = rng.random(shape) < 0.4, tuple(rng.integers(2, size=n) for n in shape)
    return {
        "mask": (sp.csr_array(mask), mask),
        "exclude": (mask, ~mask),
        "within": (keys, keys[0][:, None] == keys[1]),
        "upper": (True, np.triu(np.ones(shape, bool))),
    }[name]


@pytest.mark.filterwarnings("ignore:.*NaN or infinity")
@settings(max_examples=70)
@pytest.mark.filterwarnings("ignore:within.*share no key")
@given(st.data(), st.integers(0, 999), st.sampled_from(SCHEMES), st.sampled_from(SELECTIONS))
def test_every_combination_is_as_in_pandas(tmp_path_factory, data, seed, scheme, selection):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    missing = one_of("pairwise", "pairwise", "zero", None)
    names = {"pairwise": ["covariance", "correlation"], "zero": ["dot", "cosine", "jaccard"]}
    query = {"metric": one_of("spearman", *names.get(missing, [])), "missing": missing}
    if missing == "pairwise":
        query["min_periods"] = one_of(2, 1, 9)
    height = one_of(30, 2, 7)
    share = one_of(0.05, 0.6, 0) if missing or scheme in SCHEMES[:2] else 0
    a, b = (gapped((height, one_of(9, 1, 14)), share, seed + i) for i in (0, 1))
    left, right = (one_of(np.asarray, np.asfortranarray, sp.csr_array)(x) for x in (a, b))
    if matmul := one_of(False, True):
        left = left.T.copy()
    elif one_of(False, True):
        b, right = a, None
    job = {"matmul": matmul, **query, **selection}
    entries, scale = by_pandas(a, b, **query)
    if name := one_of(None, None, "mask", "exclude", "within", "upper"):
        job[name], allowed = restriction(name, entries.shape, seed)
        entries, selection = np.where(allowed, entries, NAN), {"threshold": -np.inf, **selection}
    with forcing(method := one_of(*METHODS), one_of(None, 3000)) as suiting:
        product, report = inline_product(
            tmp_path_factory.mktemp("gaps"), left, right, scheme=scheme, seed=seed, **job
        )
    assert (report.plan.method == method) == (method in suiting)
    assert report.bound <= 1e-10
    assert_as_pandas(product, (entries, scale), report.bound, **selection)
    assert gcepc.verify(left, right, product, **job)


def exactly(a, metric):
    """Each pair on its own, in extended precision, with the scale of its own spreads."""
    entries, scales = np.full((2, a.shape[1], a.shape[1]), NAN, np.longdouble)
    for i, j in np.ndindex(entries.shape):
        pair = a[np.isfinite(a[:, [i, j]]).all(axis=1)][:, [i, j]]
        if len(pair) > 1:
            entries[i, j], scales[i, j] = (x[0, 1] for x in reference.metric_of(pair, pair, metric))
    return entries, scales


@pytest.mark.parametrize("metric", ["covariance", "correlation"])
@pytest.mark.parametrize(("kind", "scheme"), [(np.asarray, None), (sp.csr_array, SCHEMES[2])])
def test_shared_positions_far_from_the_rest_or_constant(
    tmp_path, monkeypatch, metric, kind, scheme
):
    monkeypatch.setattr(pairwise, "_AT_A_TIME", 16)
    a = np.random.default_rng(0).normal(size=(40, 11))
    a[:20, 0], a[:20, 1] = NAN, np.inf
    a[:20, 2] += 1e9
    a[:20, 3], a[20:, 4], a[20:, 5] = 1e150, 0.1, 0
    a[:20, 6], a[20:, 6] = 1e100, a[20:, 6] * 1e-200
    a[:, 7], a[:, 8], a[:, 9], a[3, 7:10] = 0.3, NAN, a[:, 9] + 1e12, NAN
    a[22:, 10] = NAN
    query = {"metric": metric, "missing": "pairwise"}
    product, report = inline_product(tmp_path, kind(a), scheme=scheme, **query)
    found, (truth, scale) = product.to_numpy(), exactly(a, metric)
    assert np.array_equal(np.isnan(found), np.isnan(truth))
    assert not (abs(found - truth) > report.bound * scale + 1e-320).any()
    assert gcepc.verify(kind(a), None, found, **query)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_long_vectors_and_long_integers_keep_their_digits(tmp_path, kind):
    rng = np.random.default_rng(0)
    steps = rng.integers(9, size=(3000, 2))
    b = steps + rng.normal(size=steps.shape)
    b[rng.random(b.shape) < 0.1] = NAN
    query = {"metric": "correlation", "missing": "pairwise", "rtol": 2e-12}
    product, report = inline_product(tmp_path, kind(steps + 2**62), kind(b), **query)
    truth = by_pandas(steps, b, "correlation", "pairwise")
    assert_as_pandas(product, truth, report.bound)


@given(st.data(), st.integers(0, 99), st.sampled_from([3, 20, 10**6]), st.booleans())
def test_ranks_in_any_room_and_any_way_round(data, seed, capacity, sparse):
    dtype = data.draw(st.sampled_from(["f8", "f4", "i8", "u1", "?"]))
    a = gapped((data.draw(st.sampled_from([1, 12])), 7), 0.2 * (dtype[0] == "f"), seed)
    a = (abs(a) % 200 if dtype == "u1" else a).astype(dtype)
    if dtype[0] == "f":
        a[0, 0] = -np.inf
    elif dtype == "i8":
        a[:, 0] += 2**62
    kind = sp.csr_array if sparse else np.ascontiguousarray
    matrix = gcepc.open_matrix(kind(a.T)).T if seed % 2 else gcepc.open_matrix(kind(a))
    workers, place = this_thread(Record()), TemporaryTiles(Scratch(None))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ranking, "LARGEST_SORT", capacity * ranking.VALUE_BYTES)
        ranks = ranking.ranked(workers, matrix, place.folder)
    found, frame = ranks.to_numpy(), pd.DataFrame(a)
    rank_of_zero = (frame < 0).sum() + ((frame == 0).sum() + 1) / 2
    np.testing.assert_array_equal(found, frame.rank() - rank_of_zero)
    assert ranks.sparse == sparse and (not sparse or ranks.nnz == np.count_nonzero(a))


@pytest.mark.parametrize("selection", [{}, {"threshold": -2}])
def test_verify_holds_an_answer_to_the_shared_positions(selection):
    a = np.array([[1, 2, NAN], [2, 1, NAN], [4, 7, 1], [3, 5, 2], [NAN, 0, 9]])
    query = {"metric": "correlation", "missing": "pairwise", "min_periods": 3, **selection}
    right = gcepc.crossprod(a, **query).to_numpy()
    assert gcepc.verify(a, None, right, **query)
    for cell, value in ((0, 1), right[0, 1] + 1e-8), ((0, 2), 1.0), ((1, 2), 0):
        wrong = right.copy()
        wrong[cell] = value
        assert not gcepc.verify(a, None, wrong, **query)


def test_only_the_same_treatment_of_gaps_resumes(client, tmp_path):
    a, full = gapped((30, 16), 0.1), gcepc.StoreError("No space left.")
    job = {"metric": "spearman", "missing": "pairwise", "tiles": (4, 4), "client": client}
    with (
        planted(client, tmp_path, "multiplying", full, times=99, after=4),
        pytest.raises(gcepc.StoreError, match="No space left"),
    ):
        gcepc.crossprod(a, out=tmp_path / "c", stragglers=0, **job)
    for change, resumed in ({}, 4), ({"min_periods": 27}, 0):
        out = shutil.copytree(tmp_path / "c", tmp_path / str(resumed))
        product = gcepc.crossprod(a, out=out, overwrite=bool(change), **job, **change)
        assert product.report.tiles_resumed == resumed
        assert_as_pandas(product, by_pandas(a, a, "spearman", "pairwise", **change), 1e-10)


def test_a_plan_runs_on_the_operands_as_they_were_given():
    a = gapped((30, 40), 0.1)
    plan = gcepc.plan(a, metric="spearman", missing="pairwise", threshold=0.3)
    assert plan.entries == pytest.approx(plan.run().nnz, rel=0.1)
    truth = by_pandas(a, a, "correlation", "pairwise")
    assert_as_pandas(plan.run(metric="correlation"), truth, 1e-10, threshold=0.3)


def test_the_operator_takes_ranks(client):
    a, x = np.random.default_rng(0).integers(9, size=(30, 5)), np.arange(5.0)
    with gcepc.encode(a, gram=True, metric="spearman", client=client) as operator:
        np.testing.assert_allclose(operator @ x, pd.DataFrame(a).corr("spearman") @ x, atol=1e-9)


def test_the_command_reads_empty_fields_as_gaps(tmp_path):
    frame = pd.DataFrame(gapped((5, 12), 0.2), index=[*"vwxyz"]).add_prefix("s")
    frame.to_csv(source := tmp_path / "table.csv")
    flags = ["--metric", "spearman", "--missing", "pairwise", "--min-periods", "7"]
    assert not main(["similar", str(source), *flags, "-o", str(tmp_path / "c")])
    found, rows = gcepc.open_matrix(tmp_path / "c"), frame.to_numpy().T
    truth = by_pandas(rows, rows, "spearman", "pairwise", 7)
    assert_as_pandas(found, truth, 1e-10, top_k=10, diagonal=False)
    assert found.row_labels.tolist() == [*"vwxyz"]


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ({"missing": "drop"}, 'missing must be "zero" or "pairwise"'),
        ({"missing": "pairwise", "metric": "cosine"}, "pairwise.* cannot go with metric='cosine'"),
        ({"min_periods": 5, "missing": "zero"}, 'min_periods .* needs missing="pairwise"'),
        ({"min_periods": -1, "missing": "pairwise", "metric": "spearman"}, "min_periods"),
    ],
)
def test_what_has_no_meaning_is_refused(query, words):
    with pytest.raises(gcepc.InputError, match=words):
        Options(**query).checked()


@pytest.mark.parametrize(("metric", "remedy"), [("cosine", "zero"), ("spearman", "pairwise")])
def test_the_warning_about_nan_names_a_remedy_that_works(metric, remedy):
    a = gapped((20, 4), 0.1)
    with pytest.warns(UserWarning, match=f'pass missing="{remedy}"'):
        gcepc.crossprod(a, metric=metric, top_k=1)
    assert gcepc.crossprod(a, metric=metric, top_k=1, missing=remedy).nnz == 4
