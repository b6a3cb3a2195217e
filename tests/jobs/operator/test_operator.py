import os
import signal

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, eigsh, lsqr, svds

import gcepc_dask as gcepc
from clusters import cluster_of, eventually, frozen, pids, shares_held, thaw
from faults import planted
from gcepc_dask import Scheme
from gcepc_dask.planning.operator.plain import PlainForm
from gcepc_dask.planning.operator.planner import operator_layout
from gcepc_dask.planning.workload import Operand, Requirements, Resources
from support import DATA, assert_contract, dense, needs_data, random_matrix, read_mtx

CASES = {
    "dense": (random_matrix((70, 23), 1, sparse=False) * np.logspace(-9, 9, 23), {}),
    "sparse": (random_matrix((70, 23), 0.1), {}),
    "complex": (random_matrix((70, 23), 1, "D", sparse=False), {}),
    "integer": (random_matrix((70, 23), 1, "b", sparse=False), {}),
    "both codes": (
        random_matrix((70, 23), 0.3),
        {"scheme": Scheme(k_b=2, k_p=3, delta_p=2, groups=5), "share_workers": True},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_products_keep_the_contract(client, case):
    a, options = CASES[case]
    with gcepc.encode(a, client=client, **options) as op:
        assert isinstance(op, LinearOperator) and op.shape == a.shape
        for dtype, width in ("d", 1), ("D", 3), ("l", 2):
            x, y = (random_matrix((n, width), 0.8, dtype, sparse=False) for n in (23, 70))
            assert_contract(op @ x, a.T, x, 1e-10)
            assert_contract(op.T @ y, a, y, 1e-10)
            assert_contract(op.H @ y, a.conj(), y, 1e-10)
        assert (op @ x[:, 0]).shape == (70,)
        assert (op @ x).dtype.kind == ("i" if case == "integer" else op.dtype.kind)


def test_what_the_shares_cannot_take_is_still_right(client):
    a = CASES["integer"][0]
    with gcepc.encode(a, client=client) as op:
        assert op.schemes[0].k_a == 2
        huge, poisoned = np.full(23, 2**50 + 1), np.where(np.arange(23) == 4, np.inf, 1)
        assert np.array_equal(op @ huge, a.astype(int) @ huge)
        with np.errstate(invalid="ignore"):
            np.testing.assert_array_equal(op @ poisoned, a @ poisoned)
        wide = random_matrix((23, 150), 1, sparse=False)
        assert_contract(op @ wide, a.T, wide, 1e-10)


@pytest.mark.parametrize("scheme", [None, Scheme(k_a=2, groups=3)])
@pytest.mark.parametrize("sparse", [False, True])
def test_shares_that_do_not_fit_are_streamed_and_closing_frees_all(
    client, tmp_path, scheme, sparse
):
    a = random_matrix((1500, 1000), 0.6, sparse=sparse)
    with dask.config.set({"gcepc.scratch": str(tmp_path)}):
        op = gcepc.encode(a, client=client, memory="290MiB", scheme=scheme)
    assert all(plan.streamed for plan in op._plans)
    np.testing.assert_allclose(op.T @ (op @ np.ones(1000)), a.T @ (a @ np.ones(1000)), atol=1e-8)
    op.close()
    eventually(lambda: not os.listdir(tmp_path) and not client.futures and not client.who_has())
    with pytest.raises(gcepc.InputError, match="closed"):
        op @ np.ones(1000)


def test_nan_in_a_block_of_vectors_reaches_only_what_depends_on_it(client):
    a, x = random_matrix((100, 40), 0.6), np.ones((40, 40))
    x[3, 5] = np.nan
    with gcepc.encode(a, client=client, scheme=Scheme(groups=2)) as op:
        np.testing.assert_allclose(op @ x, a @ x, atol=1e-12)


@pytest.mark.parametrize("case", ["dense", "complex"])
def test_a_masked_array_is_refused_by_every_route(client, case):
    with gcepc.encode(CASES[case][0], client=client) as op:
        for view in op, op.T, op.H, op.T.H, op.H.T.T:
            tall, wide = (np.ma.masked_equal(np.eye(n, 2), 1) for n in view.shape)
            routes = [
                *((method, wide) for method in (view.dot, view.matmat, view.__matmul__, view)),
                *((method, wide[:, 0]) for method in (view.dot, view.matvec, view.__mul__)),
                *((view.rmatmat, tall), (view.rmatvec, tall[:, 0]), (view.__rmatmul__, tall.T)),
            ]
            for method, x in routes:
                with pytest.raises(gcepc.InputError, match="masked"):
                    method(x)
        assert_contract(op.T @ np.ma.array(np.eye(70, 2)), CASES[case][0], np.eye(70, 2), 1e-10)
        with pytest.raises(gcepc.InputError, match="masked"):
            np.ma.masked_equal(np.eye(2, 70), 1) @ op


def test_products_go_on_after_interrupts(client, monkeypatch):
    a = CASES["dense"][0]
    with gcepc.encode(a, client=client) as op:
        driver = op._encoded._session.driver
        submit = driver._submit

        def interrupted(actions):
            if any(action.kind == "send" for action in actions):
                raise KeyboardInterrupt
            submit(actions)

        for _ in range(3):
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                patch.setattr(driver, "_submit", interrupted)
                op @ np.ones(23)
        assert_contract(op @ np.ones((23, 1)), a.T, np.ones((23, 1)), 1e-10)


def test_a_share_that_fails_to_build_is_retried_and_then_reported(client, tmp_path):
    a = CASES["dense"][0]
    with planted(client, tmp_path, "keeping", OSError("hiccup")), gcepc.encode(a, client=client):
        eventually(lambda: shares_held(client) == [2, 2, 2])
    (tmp_path / "again").mkdir()
    with (
        planted(client, tmp_path / "again", "keeping", OSError("for good"), times=999),
        pytest.raises(gcepc.ClusterError, match="for good"),
    ):
        gcepc.encode(a, client=client)


def test_long_vectors_are_cut_to_fit_the_budget():
    a = gcepc.open_matrix(sp.coo_array(([1.0], ([0], [0])), shape=(10**8, 10)))
    for flip in False, True:
        plan = operator_layout(
            PlainForm(Operand.of("a", a, a.profile(), flip), Resources(4, 1, 2**30), Requirements())
        )
        lines = max(map(len, plan.bands)) + max(map(len, plan.panels))
        assert 32 * lines * plan.vectors <= plan.budget.room


def test_eigsh_and_cg_with_a_frozen_worker_that_gathers_no_backlog(client):
    a = np.diag(np.repeat([1.0, 2, 3, 9], [9, 9, 9, 1])) + 0.01
    address, process = min(pids(client).items())
    patient = dask.config.set({"gcepc.patience": "1h"})
    with patient, gcepc.encode(a, client=client) as op, frozen(process):
        value = eigsh(op, k=1, ncv=8)[0]
        solution, failure = cg(op, np.arange(28.0), rtol=1e-12)
        assert len(client.processing()[address]) <= 1
    np.testing.assert_allclose(value, np.linalg.eigvalsh(a)[-1:])
    np.testing.assert_allclose(a @ solution, np.arange(28), atol=1e-9)
    assert not failure


@pytest.mark.parametrize("shape", [(100, 80), (2000, 500), (20_000, 2000)])
def test_a_dense_matrix_with_two_stragglers_takes_at_most_1_4_times_its_size(shape):
    matrix = gcepc.open_matrix(np.broadcast_to(1.0, shape))
    profile = matrix.profile()
    for flip in False, True:
        operand = Operand.of("a", matrix, profile, flip)
        plan = operator_layout(
            PlainForm(operand, Resources(8, 1, 2**31), Requirements(stragglers=2))
        )
        assert plan.scheme.stragglers == 2 and not plan.streamed
        assert plan.nbytes <= 1.4 * 8 * np.prod(shape)


def with_faults(op, client, freeze_at, kill_at):
    """The operator, freezing one holder of its shares and later killing another."""
    processes, calls = pids(client), []
    holders = [address for address, keys in client.has_what().items() if keys]
    victims = [processes[address] for address in holders[:2]]

    def counted(multiply):
        def call(x):
            calls.append(None)
            if len(calls) in (freeze_at, kill_at):
                killing = len(calls) == kill_at
                os.kill(victims[killing], signal.SIGKILL if killing else signal.SIGSTOP)
            return multiply(x)

        return call

    products = {name: counted(getattr(op, name)) for name in ("matvec", "rmatvec", "matmat")}
    return LinearOperator(op.shape, dtype=op.dtype, **products), victims[0], calls


@needs_data
def test_solvers_on_real_data_through_a_freeze_and_a_death():
    matrices = DATA / "matrices"
    with cluster_of(4) as client, dask.config.set({"gcepc.patience": "1s"}):
        counts = gcepc.open_matrix(matrices / "10x-10k-subset.zarr")
        with gcepc.encode(counts, client=client) as op:
            shares = sum(shares_held(client))
            faulty, sleeper, calls = with_faults(op, client, 5, 15)
            try:
                found = svds(faulty, k=3, return_singular_vectors=False)
            finally:
                thaw(sleeper)
            assert len(calls) > 15
            # The dead worker's shares come back, spread as before, with no product to prompt it.
            eventually(lambda: shares_held(client) == [shares // 4] * 4)
        truth = svds(counts.to_numpy().astype(float), k=3, return_singular_vectors=False)
        np.testing.assert_allclose(np.sort(found), np.sort(truth), rtol=1e-8)

        a = read_mtx(matrices / "well1850.mtx.gz").tocsr()
        b = dense(read_mtx(matrices / "illc1850_rhs1.mtx.gz")).ravel()
        with gcepc.encode(a, client=client) as op:
            faulty, sleeper, calls = with_faults(op, client, 20, 100)
            try:
                found = lsqr(faulty, b)
            finally:
                thaw(sleeper)
        truth = lsqr(a, b)
        assert len(calls) > 100 and found[1] == truth[1]
        assert np.linalg.norm(found[0] - truth[0]) <= 1e-6 * np.linalg.norm(truth[0])
