"""Jobs on worker processes that are really frozen, paused and killed."""

import errno
import os
import signal
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Status

import gcepc_dask as gcepc
from clusters import cluster_of, eventually, frozen, pids, silence_of, thaw
from faults import planted
from gcepc_dask import Scheme
from gcepc_dask.worker.context import Withdrawn, check_wanted
from support import assert_contract, random_matrix

A, B = random_matrix((300, 60)), random_matrix((300, 50), seed=1)
CODED = Scheme(k_a=2, groups=3)


@pytest.fixture
def no_time_outs():
    with dask.config.set({"gcepc.patience": "1h"}):
        yield


@pytest.fixture
def little_patience():
    with dask.config.set({"gcepc.patience": "0.3s"}):
        yield


def check(product, a=A, b=B):
    assert_contract(product.to_numpy(), a, b, product.report.bound)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def settled(client):
    """Whether no task of any kind is left on the cluster."""
    busy = client.run(lambda dask_worker: len(dask_worker.state.tasks))
    return not (client.futures or any(busy.values()))


@pytest.mark.parametrize("scheme", [None, CODED])
def test_a_worker_frozen_before_the_call(client, no_time_outs, scheme):
    address, process = min(pids(client).items())
    with frozen(process):
        # A job that is over within two tasks' time cannot wait for heartbeats to be missed.
        eventually(lambda: silence_of(client, address) > 1.5)
        product = gcepc.crossprod(A, B, client=client, scheme=scheme, tiles=(4, 2))
        assert client.submit(abs, -1, workers=max(client.nthreads())).result() == 1
    check(product)
    assert product.report.stragglers[address] == "silent"


STAGES = (
    "profiling",
    "measuring norms",
    "encoding",
    "multiplying",
    "writing",
    "fetching",
    "decoding",
)


@pytest.mark.parametrize(
    ("point", "scheme"),
    [*((point, CODED) for point in STAGES), ("writing", None), ("fetching", None)],
)
def test_a_worker_that_freezes_in_any_stage_and_wakes_late(
    client, tmp_path, no_time_outs, point, scheme
):
    a, out = zarr.create_array(tmp_path / "a.zarr", data=A.toarray()), tmp_path / "c.zarr"
    with planted(client, tmp_path, point, signal.SIGSTOP) as struck:
        product = gcepc.crossprod(a, B, out=out, client=client, scheme=scheme, tiles=(4, 2))
        assert len(struck()) == 1
        check(product)
        finished = {name: out / "tiles" / name for name in names_in(out)}
        before = {name: snapshot(path) for name, path in finished.items()}
    eventually(lambda: settled(client))
    assert {name: snapshot(path) for name, path in finished.items()} == before
    assert set(os.listdir(out / "tiles")) == set(finished)
    assert set(os.listdir(out)) == {"tiles", "zarr.json"}
    check(product)


def names_in(store):
    return [tile["name"] for tile in zarr.open_group(store, mode="r").attrs["gcepc"]["tiles"]]


def test_a_worker_that_freezes_while_retiling(client, tmp_path, no_time_outs):
    a = random_matrix((3000, 400), 0.3)
    with planted(client, tmp_path, "retiling", signal.SIGSTOP) as struck:
        product = gcepc.crossprod(a, client=client, tiles=(8, 8))
        assert struck() and product.report.plan.retiled == ("a",)
    np.testing.assert_allclose(product.to_numpy(), a.toarray().T @ a.toarray(), atol=1e-10)


def test_a_worker_that_freezes_while_staging_a_dask_array(client, tmp_path, no_time_outs):
    a = da.from_array(A.toarray(), chunks=(100, 30)) + 0
    with planted(client, tmp_path, "staging", signal.SIGSTOP) as struck:
        product = gcepc.crossprod(a, B, client=client)
        assert struck()
    check(product)


def test_a_worker_paused_for_memory(client, no_time_outs):
    def hold(dask_worker, paused):
        dask_worker.memory_manager.memory_pause_fraction = 1e-6 if paused else 0.8
        dask_worker.status = Status.paused if paused else Status.running

    address = min(pids(client))
    client.run(hold, paused=True, workers=[address])
    try:
        product = gcepc.crossprod(A, B, client=client, scheme=CODED)
    finally:
        client.run(hold, paused=False, workers=[address])
    check(product)
    assert address in product.report.stragglers


@pytest.mark.parametrize("scheme", [None, CODED, Scheme(k_p=3)])
def test_more_stalls_than_the_code_tolerates(client, tmp_path, little_patience, scheme):
    with planted(client, tmp_path, "multiplying", signal.SIGSTOP, times=2) as struck:
        product = gcepc.crossprod(A, B, client=client, scheme=scheme, tiles=(2, 2))
        assert len(set(struck())) == 2
    check(product)


def test_all_workers_frozen_fails_after_the_wait_and_then_resumes(client, tmp_path):
    job = {"out": tmp_path / "c.zarr", "client": client, "tiles": (4, 3), "stragglers": 0}
    with (
        planted(client, tmp_path, "multiplying", signal.SIGSTOP, times=3, after=6),
        dask.config.set({"gcepc.wait": "1.5s"}),
        pytest.raises(
            gcepc.ClusterError, match=r"No worker has been running for 1.5 s.*gcepc.wait"
        ),
    ):
        gcepc.crossprod(A, B, **job)
    product = gcepc.crossprod(A, B, **job)
    check(product)
    assert product.report.tiles_resumed == 6


def test_a_passing_read_error_is_retried(client, tmp_path):
    with planted(client, tmp_path, "reading", OSError(errno.EIO, "hiccup"), times=3) as struck:
        product = gcepc.crossprod(A, B, client=client, stragglers=0)
    assert len(struck()) == 3
    check(product)


def test_a_task_that_always_fails_surfaces_its_cause(client, tmp_path):
    with (
        planted(client, tmp_path, "multiplying", ZeroDivisionError("the real cause"), times=99),
        pytest.raises(gcepc.ClusterError, match="ZeroDivisionError: the real cause") as caught,
    ):
        gcepc.crossprod(A, B, out=tmp_path / "c.zarr", client=client)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    eventually(lambda: settled(client))
    assert not (tmp_path / "c.zarr").exists()


def test_workers_that_die_and_restart(tmp_path, no_time_outs):
    with cluster_of(2) as client:
        first = set(pids(client))
        with planted(client, tmp_path, "writing", signal.SIGKILL, times=2, after=3) as struck:
            scheme = Scheme(k_a=2)
            product = gcepc.crossprod(A, B, client=client, scheme=scheme, tiles=(6, 3))
            assert len(struck()) == 2
        check(product)
        assert "lost" in product.report.stragglers.values()
        assert any(
            tasks.get("used") for w, tasks in product.report.workers.items() if w not in first
        )


def test_a_crawling_worker(client, no_time_outs):
    process, stop = min(pids(client).values()), threading.Event()

    def throttle():
        while not stop.is_set():
            with frozen(process):
                stop.wait(0.09)
            stop.wait(0.01)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        product = gcepc.crossprod(A, B, client=client, scheme=CODED, tiles=(6, 3))
    finally:
        stop.set()
        thread.join()
        thaw(process)
    check(product)


def test_a_running_task_learns_that_it_was_withdrawn(client, tmp_path):
    def work():
        (tmp_path / "started").touch()
        try:
            while True:
                check_wanted()
        except Withdrawn:
            (tmp_path / "stopped").touch()

    future = client.submit(work)
    eventually((tmp_path / "started").exists)
    assert not (tmp_path / "stopped").exists()
    future.release()
    eventually((tmp_path / "stopped").exists)
