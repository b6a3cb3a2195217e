"""Small jobs, which run on threads of this process; and what any first or killed run leaves."""

import os
import subprocess
import sys
import threading

import dask
import dask.array as da
import numba
import numpy as np
import psutil
import pytest
import scipy.sparse as sp

import gcepc_dask as gcepc
from gcepc_dask.cluster.record import Record
from gcepc_dask.cluster.round import Attempt, plain_round
from gcepc_dask.display.status import status_of
from gcepc_dask.jobs.session import Placement, session, temporary_location
from gcepc_dask.jobs.small import are_small
from gcepc_dask.planning.workload import Requirements
from gcepc_dask.worker.context import check_wanted
from support import assert_contract, random_matrix

A, B = random_matrix((300, 60)), random_matrix((300, 50), seed=1)


@pytest.fixture(autouse=True)
def no_thread_is_left():
    yield
    assert not [thread for thread in threading.enumerate() if "gcepc-thread" in thread.name]


@pytest.mark.parametrize("scheme", [None, gcepc.Scheme(k_p=3, delta_p=2, groups=3)])
def test_a_product_starts_no_process(monkeypatch, scheme):
    monkeypatch.setattr("gcepc_dask.jobs.session.local_cluster", None)
    product = gcepc.crossprod(A, B, scheme=scheme, tiles=(3, 2))
    assert_contract(product.to_numpy(), A, B, product.report.bound)
    assert product.report.plan.workers == gcepc.plan(A, B, scheme=scheme).workers
    assert set(product.report.stragglers.values()) <= {"slow"}


def test_a_dask_array_whose_chunks_share_work():
    a = da.from_array(A.toarray(), chunks=(100, 30))
    a = a - a.mean()
    assert_contract(gcepc.crossprod(a, B).to_numpy(), a.compute(), B, 1e-10)


@pytest.mark.parametrize("gram", [False, True])
def test_an_operator(gram):
    with gcepc.encode(A, gram=gram, stragglers=2) as op:
        image = op @ np.eye(60) if gram else op.T @ (op @ np.eye(60))
    np.testing.assert_allclose(image, (A.T @ A).toarray(), atol=1e-12)


def test_an_error_surfaces_with_its_cause():
    with (
        pytest.raises(gcepc.ClusterError, match="ZeroDivisionError"),
        session(Placement(), Requirements(), Record(), []) as run,
    ):
        run.driver.map("profile", [lambda: 1 / 0], print)


def test_an_interrupt_stops_the_running_tasks():
    def endless():
        while not threading.Event().wait(0.01):
            check_wanted()

    def interrupt(result):
        raise KeyboardInterrupt

    with (
        pytest.raises(KeyboardInterrupt),
        session(Placement(), Requirements(), Record(), []) as run,
    ):
        run.driver.map("profile", [endless, int], interrupt)


def test_what_counts_as_small(tmp_path):
    few = sp.coo_array(([1.0], ([0], [0])), shape=(10**5, 10**5))
    (tmp_path / "a.csv").write_text("0,0,1\n99999,99999,2\n")
    small = [A, few, tmp_path / "a.csv", gcepc.convert(few, tmp_path / "a.zarr")]
    assert are_small([gcepc.open_matrix(a) for a in small])
    half = gcepc.open_matrix(np.broadcast_to(1.0, (5000, 1000)))
    assert are_small([half]) and not are_small([half, half])


def test_progress_says_when_a_kernel_is_compiled():
    def kernel():
        return 1

    kernel.__module__, stages = "gcepc_dask.kernels.loops", []
    record = Record(lambda record: stages.append(status_of(record).stage))
    with session(Placement(), Requirements(), record, []):
        stages.clear()
        numba.njit(lambda: 2)()
        assert not stages
        numba.njit(kernel)()
    assert [stage.startswith("compiling") for stage in stages] == [True, False]


@pytest.mark.parametrize(("seen", "word"), [(10.5, "overtaken"), (13, "slow")])
def test_a_worker_that_was_seen_running_is_not_named_as_a_frozen_one(seen, word):
    record, round_ = Record(stragglers={"b": "overtaken"}), plain_round("product", 1, 1, int, int)
    record.ended(Attempt("a", 13, 0, round_, ended=14, outcome="used"))
    record.ended(Attempt("b", 10, 0, round_, ended=14, outcome="withdrawn"))
    record.name_stragglers([], {"a": 14, "b": seen})
    assert record.stragglers == {"b": word}


def test_temporary_stores_go_once_their_owner_has(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as gone:
        pass
    with dask.config.set({"gcepc.scratch": str(tmp_path / "other")}):
        mine = temporary_location().name
    _, host, _, rest = mine.split("-")
    owners = (host, gone.pid), (host, psutil.Process().ppid()), ("0" * 8, gone.pid)
    dead, *kept = [*(f"gcepc-{where}-{pid}-{rest}" for where, pid in owners), mine, "gcepc-a.zarr"]
    for name in dead, *kept:
        (tmp_path / name / "tiles").mkdir(parents=True)
    with dask.config.set({"gcepc.scratch": str(tmp_path)}):
        temporary_location()
    assert sorted(os.listdir(tmp_path)) == sorted(kept)
