"""Small jobs, which run on threads of this process; and what any first or killed run leaves."""

import os
import subprocess
import sys
import threading

import dask
import dask.array as da
import numba
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse as sp

import gcepc_dask as gcepc
from gcepc_dask.cluster.record import Record
from gcepc_dask.display.status import status_of
from gcepc_dask.jobs.factors import Factors
from gcepc_dask.jobs.options import Options
from gcepc_dask.jobs.product.brief import is_brief
from gcepc_dask.jobs.scratch import Scratch
from gcepc_dask.jobs.session import Placement, open_session
from gcepc_dask.jobs.small import are_small
from gcepc_dask.planning.workload import Requirements, Resources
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
    assert not product.report.stragglers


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
        open_session(Placement(), Requirements(), Record(), []) as run,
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
        open_session(Placement(), Requirements(), Record(), []) as run,
    ):
        run.driver.map("profile", [endless, int], interrupt)


def test_what_counts_as_small(tmp_path):
    few = sp.coo_array(([1.0], ([0], [0])), shape=(10**5, 10**5))
    (tmp_path / "a.csv").write_text("0,0,1\n99999,99999,2\n")
    small = [A, few, tmp_path / "a.csv", gcepc.convert(few, tmp_path / "a.zarr")]
    assert are_small([gcepc.open_matrix(a) for a in small])
    half = gcepc.open_matrix(np.broadcast_to(1.0, (5000, 1000)))
    assert are_small([half]) and not are_small([half, half])


def test_a_brief_job_starts_no_cluster_whatever_its_size(tmp_path):
    np.lib.format.open_memmap(tmp_path / "x.npy", "w+", "f4", (40_000, 256))[:, ::2] = 1
    x = gcepc.open_matrix(tmp_path / "x.npy")
    assert not are_small([x])
    workers = {task["worker"] for task in gcepc.similar(x[:2], x).report.timeline}
    assert workers and all(name.startswith("thread") for name in workers)
    resources = Resources(workers=2, threads=1, memory=2**31)
    assert not is_brief(Factors(x.T, x.T), Requirements(), resources)
    bits = gcepc.open_matrix(np.tile(np.arange(2048) < 20, (10_000, 1))).T
    assert is_brief(Factors(bits, bits), Options(metric="jaccard", top_k=3).requirements, resources)


def test_progress_says_when_a_kernel_is_compiled():
    def kernel():
        return 1

    kernel.__module__, stages = "gcepc_dask.kernels.loops", []
    record = Record(lambda record: stages.append(status_of(record).stage))
    with open_session(Placement(), Requirements(), record, []):
        stages.clear()
        numba.njit(lambda: 2)()
        assert not stages
        numba.njit(kernel)()
    assert [stage.startswith("compiling") for stage in stages] == [True, False]


def test_temporary_stores_go_once_their_owner_has(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as gone:
        pass
    with dask.config.set({"gcepc.scratch": str(tmp_path / "other")}):
        mine = Scratch.of().new_store().name
    _, host, _, rest = mine.split("-")
    owners = (host, gone.pid), (host, psutil.Process().ppid()), ("0" * 8, gone.pid)
    dead, *kept = [*(f"gcepc-{where}-{pid}-{rest}" for where, pid in owners), mine, "gcepc-a.zarr"]
    for name in dead, *kept:
        (tmp_path / name / "tiles").mkdir(parents=True)
    with dask.config.set({"gcepc.scratch": str(tmp_path)}):
        Scratch.of().new_store()
    assert sorted(os.listdir(tmp_path)) == sorted(kept)


def test_a_frame_of_names_is_as_small_as_its_ngrams():
    names = pd.DataFrame({"name": [f"{number:x}" for number in range(10**6, 10**6 + 20_000)]})
    trigrams = gcepc.open_matrix(names, text="name", ngrams=3)
    assert trigrams.shape[0] * trigrams.shape[1] > 2**26
    assert are_small([trigrams]) and are_small([trigrams.tfidf().T])
