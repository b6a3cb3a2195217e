"""The operator aᴴa."""

import contextlib
import os
import signal

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, cg, eigsh

import gcepc_dask as gcepc
from clusters import eventually, frozen, pids, scheduled, shares_held
from gcepc_dask import Scheme
from gcepc_dask.cluster.local import local_cluster
from gcepc_dask.cluster.record import Record
from gcepc_dask.kernels.gram import GramSum
from gcepc_dask.planning.operator.gram import GramForm
from gcepc_dask.planning.operator.planner import operator_layout
from gcepc_dask.planning.workload import Operand, Requirements, Resources
from reference import assert_gram_contract
from support import random_matrix

CODED = {"scheme": Scheme(k_p=2, delta_p=2, groups=4), "share_workers": True}
BOTH_CODES = {"scheme": Scheme(k_p=3, delta_p=2, groups=3), "share_workers": True}
SCALED = random_matrix((71, 23), 1, sparse=False) * np.logspace(-9, 9, 23)
INTEGER = random_matrix((71, 23), 0.5, "b")
CASES = {
    "dense": (SCALED, {}),
    "dense, coded": (SCALED, CODED),
    "sparse by columns": (random_matrix((71, 23), 0.1, "f").tocsc(), {}),
    "complex, both codes": (random_matrix((71, 23), 1, "D", sparse=False), BOTH_CODES),
    "integer": (INTEGER, {}),
    "integer, both codes": (INTEGER, BOTH_CODES),
    "fewer rows than blocks": (random_matrix((4, 23), 0.5), BOTH_CODES),
}


@pytest.mark.parametrize("case", CASES)
def test_products_keep_the_contract(client, case):
    a, options = CASES[case]
    with gcepc.encode(a, gram=True, client=client, **options) as op:
        assert op.shape == (23, 23) and len(op.schemes) == len(op.nbytes) == 1
        for dtype, width in ("d", 1), ("D", 3), ("f", 70), ("l", 2):
            x = random_matrix((23, width), 0.8, dtype, sparse=False)
            assert_gram_contract(op @ x, a, x)
            assert_gram_contract(op.H @ x[:, 0], a, x[:, 0])
            assert_gram_contract(op.T @ x, a.conj(), x)
        assert (op @ x).dtype == (np.int64 if a is INTEGER else op.dtype)


@pytest.mark.parametrize("options", [{}, CODED], ids=["copies", "coded"])
def test_integers_are_exact_and_nan_reaches_only_what_depends_on_it(client, options):
    a = sp.block_diag([INTEGER, INTEGER], "csr", int)
    with gcepc.encode(a, gram=True, client=client, **options) as op:
        for x in np.arange(46), np.full(46, 2**40 + 1):
            np.testing.assert_array_equal(op @ x, a.T @ (a @ x), strict=True)
        x = np.where(np.arange(46) == 4, np.nan, 1)
        np.testing.assert_allclose(op @ x, a.T @ (a @ x))


@pytest.mark.parametrize(
    ("metric", "sparse", "options"),
    [
        ("covariance", True, {}),
        ("covariance", False, CODED),
        ("correlation", True, BOTH_CODES),
        ("correlation", False, {}),
        ("cosine", True, CODED),
    ],
)
def test_metrics_keep_the_contract_beside_means_of_a_billion(client, metric, sparse, options):
    a = random_matrix((71, 23), 0.3, sparse=False) * np.logspace(-3, 3, 23)
    a[:, [0, 9]] += 1e9
    a[:, 1], a[:, 2], a[:60, 3] = 0, 0.1, a[:60, 3] + 50
    # Taken from their first values, which is exact enough, the columns have no large means.
    columns = a.astype(np.longdouble) - (0 if metric == "cosine" else a[0])
    columns -= 0 if metric == "cosine" else columns.mean(axis=0)
    norms = np.sqrt((columns**2).sum(axis=0))
    columns /= np.sqrt(np.longdouble(70)) if metric == "covariance" else np.where(norms, norms, 1)
    given = sp.csc_array(a) if sparse else a
    with gcepc.encode(given, gram=True, metric=metric, client=client, **options) as op:
        assert f"the {metric} matrix" in repr(op)
        for x in np.eye(23, dtype=int), random_matrix((23, 1), 1, "D", sparse=False)[:, 0]:
            assert_gram_contract(op @ x, columns, x)


@given(
    shape=st.tuples(st.integers(0, 40), st.integers(1, 40)),
    kind=st.sampled_from(["dense", "complex", "sparse"]),
    count=st.sampled_from([1, 2, 8, 19]),
    run=st.sampled_from([1, 7, 100]),
    cut=st.integers(0, 40),
)
def test_the_sum_does_not_depend_on_runs_or_pieces(shape, kind, count, run, cut):
    dtype, rows = "D" if kind == "complex" else "d", range(shape[0])
    a = random_matrix(shape, 0.5, dtype, sparse=kind == "sparse")
    x = random_matrix((shape[1], count), 1, dtype, sparse=False)
    total = GramSum(x, run, kind == "sparse")
    for part in rows[:cut], rows[cut:]:
        total.add(a, part, -0.5)
    assert_gram_contract(-2 * total.result(), a, x, 1e-14)


@pytest.mark.parametrize("sparse", [False, True])
def test_shares_that_do_not_fit_are_streamed_and_closing_frees_all(client, tmp_path, sparse):
    a, x = random_matrix((4000, 800), 0.7, sparse=sparse), np.arange(800.0)
    with dask.config.set({"gcepc.scratch": str(tmp_path)}):
        op = gcepc.encode(a, gram=True, client=client, memory="290MiB")
    assert "streamed" in repr(op)
    np.testing.assert_allclose(op @ x, a.T @ (a @ x), rtol=1e-9)
    eventually(lambda: not scheduled(client, lambda: op @ x))
    with frozen(min(pids(client).values())):
        np.testing.assert_allclose(op @ x, a.T @ (a @ x), rtol=1e-9)
    op.close()
    eventually(lambda: not os.listdir(tmp_path) and not client.futures)
    with pytest.raises(gcepc.InputError, match="closed"):
        op @ x


def layout(a, workers, stragglers, memory=2**31, **requirements):
    matrix = gcepc.open_matrix(a)
    operand = Operand.of("a", matrix, matrix.profile())
    wanted = Requirements(stragglers=stragglers, **requirements)
    return operator_layout(GramForm(operand, Resources(workers, 1, memory), wanted))


@pytest.mark.parametrize("shape", [(90, 20), (6000, 1000)])
@pytest.mark.parametrize(
    ("workers", "stragglers", "most"),
    [(2, 1, 2), (8, 1, 2), (5, 2, 2.5), (8, 3, 2.7), (20, 5, 3.4)],
)
def test_the_code_is_chosen_where_it_takes_less_memory_than_copies(
    shape, workers, stragglers, most
):
    plan = layout(np.broadcast_to(1.0, shape), workers, stragglers)
    assert plan.scheme.stragglers == stragglers and plan.scheme.workers <= workers
    assert plan.nbytes <= most * plan.matrix_bytes
    assert (plan.scheme.delta_p > 1) == (stragglers > 1)


def test_copies_are_chosen_for_what_mixing_would_fill_or_poison():
    for a in random_matrix((900, 200), 0.01), np.where(np.eye(90, 20), np.nan, 1):
        assert layout(a, 8, 3).scheme == Scheme(groups=4)


def test_what_cannot_be_done_is_refused():
    for scheme in Scheme(k_a=2), Scheme(k_b=2), Scheme(k_p=2, delta_p=2, points="equispaced"):
        with pytest.raises(gcepc.InputError, match="cannot serve gram=True"):
            gcepc.encode(SCALED, gram=True, scheme=scheme)
    for a, options, complaint in [
        (SCALED, {"metric": "jaccard"}, "jaccard.*cannot be an operator"),
        (SCALED, {"metric": "cosine", "gram": False}, "needs gram=True"),
        (SCALED * 1j, {"metric": "cosine"}, "complex"),
        (SCALED[:1], {"metric": "covariance"}, "at least 2"),
        (np.array([[1, 2], [np.nan, 3]]), {"metric": "correlation"}, r"a\[1, 0\] is NaN"),
    ]:
        with pytest.raises(gcepc.InputError, match=complaint):
            gcepc.encode(a, **{"gram": True, **options})
    with pytest.raises(gcepc.AccuracyError, match="raise rtol"):
        layout(SCALED, 2, 1, rtol=1e-16)
    with pytest.raises(gcepc.BudgetError, match=r"100,000,000 columns.*op.H @ op"):
        layout(sp.coo_array(([1.0], ([0], [0])), shape=(10, 10**8)), 2, 1)


def test_solvers_on_eight_workers_of_which_three_freeze_and_one_dies():
    a, calls = random_matrix((900, 60), 1, sparse=False), []
    truth = np.linalg.eigvalsh(a.T @ a)[-4:]
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set({"gcepc.patience": "1h"}))
        client = stack.enter_context(local_cluster(Resources(8, 1, 2**30), Record()))
        op = stack.enter_context(gcepc.encode(a, gram=True, client=client, stragglers=3))
        eventually(lambda: all(shares_held(client)))
        assert sum(client.nbytes(summary=False).values()) <= 3 * a.nbytes
        assert "delta_p=3" in repr(op) and "2.67×" in repr(op) and "saves 576 kB" in repr(op)
        processes = list(pids(client).values())

        with frozen(*processes[:3]):
            np.testing.assert_allclose(eigsh(op, k=4)[0], truth, rtol=1e-8)
            solution, failure = cg(op, a[0], rtol=1e-12)
        assert not failure
        np.testing.assert_allclose(a.T @ (a @ solution), a[0], atol=1e-9)

        def killing(x):
            calls.append(x)
            if len(calls) == 10:
                os.kill(processes[-1], signal.SIGKILL)
            return op @ x

        found = eigsh(LinearOperator(op.shape, killing, dtype=op.dtype), k=4)[0]
        np.testing.assert_allclose(found, truth, rtol=1e-8)
        # The dead worker's share comes back on another.
        eventually(lambda: sorted(shares_held(client)) == [1] * 6 + [2])
