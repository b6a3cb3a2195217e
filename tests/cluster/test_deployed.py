"""Jobs on `dask scheduler` and `dask worker`, started separately and in another folder."""

import contextlib
import json
import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, Security

import gcepc_dask as gcepc
from clusters import eventually, frozen, scheduled
from gcepc_dask import cli
from support import random_matrix

A = random_matrix((40, 12), 1.0, sparse=False)


@contextlib.contextmanager
def dask_process(folder, *arguments, **environment):
    loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    command = [Path(sys.executable).with_name("dask"), *arguments, *loopback]
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)} | environment
    process = subprocess.Popen(command, cwd=folder, env=environment)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def scheduler(folder, *flags):
    return dask_process(folder, "scheduler", "--port", "0", "--scheduler-file", "s.json", *flags)


def worker(folder, *flags, **environment):
    flags = "--scheduler-file", "s.json", "--no-nanny", "--nthreads", "1", *flags
    return dask_process(folder, "worker", "--memory-limit", "2GB", *flags, **environment)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cluster")


@pytest.fixture(scope="module")
def deployed(folder):
    """A client of a cluster with one worker."""
    with (
        scheduler(folder),
        worker(folder),
        Client(scheduler_file=folder / "s.json", set_as_default=False) as client,
    ):
        client.wait_for_workers(1)
        yield client


@contextlib.contextmanager
def another_worker(client, folder, *flags, **environment):
    """Yields its address and its process."""
    before = client.nthreads().keys()
    with worker(folder, *flags, **environment) as process:
        (address,) = eventually(lambda: client.nthreads().keys() - before)
        yield address, process
    eventually(lambda: client.nthreads().keys() == before)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """The job's paths are relative to a folder that is not the workers'."""
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", A)


def assert_job_runs(capsys, *flags):
    assert cli.main(["crossprod", "a.npy", "-o", "c.zarr", "--json", *map(str, flags)]) == 0
    np.testing.assert_allclose(gcepc.open_matrix("c.zarr").to_numpy(), A.T @ A, atol=1e-10)
    return list(json.loads(capsys.readouterr().out)["report"]["workers"])


def test_by_address(deployed, capsys):
    workers = assert_job_runs(capsys, "--scheduler", deployed.scheduler.address)
    assert workers == list(deployed.nthreads())


def test_by_scheduler_file(deployed, folder, capsys):
    workers = assert_job_runs(capsys, "--scheduler-file", os.path.relpath(folder / "s.json"))
    assert workers == list(deployed.nthreads())


@pytest.mark.parametrize("waits", [("--min-workers", 1), ("--wait", "60s")])
def test_a_scheduler_file_that_is_yet_to_be_written(deployed, folder, capsys, waits):
    threading.Timer(0.5, os.symlink, [folder / "s.json", os.path.abspath("late.json")]).start()
    assert assert_job_runs(capsys, "--scheduler-file", "late.json", *waits)


def test_by_dask_setting(deployed, capsys):
    with dask.config.set({"scheduler-address": deployed.scheduler.address}):
        assert assert_job_runs(capsys) == list(deployed.nthreads())


def test_over_tls(tmp_path_factory, capsys):
    folder = tmp_path_factory.mktemp("tls")
    cert, key, made = folder / "cert.pem", folder / "key.pem", Security.temporary()
    cert.write_text(made.tls_client_cert)
    key.write_text(made.tls_client_key)
    tls = "--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key
    with scheduler(folder, "--protocol", "tls", *tls), worker(folder, "--protocol", "tls", *tls):
        file = folder / "s.json"
        eventually(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        (address,) = assert_job_runs(capsys, "--scheduler-file", file, *tls)
        assert address.startswith("tls://")
        assert cli.main(["plan", "a.npy", "--scheduler-file", str(file), "--wait", "1s"]) == 6
        assert "--tls flags" in capsys.readouterr().err
        with (
            Client(scheduler_file=file, security=made, set_as_default=False) as client,
            gcepc.encode(A, gram=True, client=client) as op,
        ):
            eventually(lambda: not scheduled(client, lambda: op @ A[0]))
            np.testing.assert_allclose(op @ A[0], A.T @ (A @ A[0]))


@pytest.mark.parametrize(
    ("module", "complaint"),
    [
        ("raise ModuleNotFoundError('No module named gcepc_dask')", "cannot import gcepc-dask"),
        ("__version__ = '0.0.1'", "has gcepc-dask 0.0.1"),
    ],
    ids=["missing", "other version"],
)
def test_a_worker_without_this_version_is_named(deployed, folder, tmp_path, module, complaint):
    (tmp_path / "gcepc_dask.py").write_text(module)
    with (
        another_worker(deployed, folder, PYTHONPATH=str(tmp_path)) as (address, _),
        pytest.raises(gcepc.ClusterError, match=re.escape(f"Worker {address} {complaint}")),
    ):
        gcepc.crossprod("a.npy", out="c.zarr", client=deployed, stragglers=0)
    assert not os.path.exists("c.zarr")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize("unseen", ["a", "out"])
def test_a_path_that_a_worker_cannot_see_is_named(deployed, unseen):
    paths = {"a": "a.npy", "out": "c.zarr"}
    # This leads each process to its own folder, as a local disk would on another host.
    paths[unseen] = f"/proc/self/cwd/{paths[unseen]}"
    (address,) = deployed.nthreads()
    with pytest.raises(FileNotFoundError, match=f"Worker {address} cannot see {paths[unseen]}"):
        gcepc.crossprod(**paths, client=deployed)


def test_late_and_lost_workers_are_events_on_the_scheduler(deployed, folder):
    def hear(event):
        heard.append(event[1])
        if event[1] == {"action": "worker-late", "worker": address}:
            process.kill()

    heard = []
    with another_worker(deployed, folder) as (address, process), frozen(process.pid):
        deployed.subscribe_topic("gcepc", hear)
        # An operator goes on watching its workers, so no job has to outlast the two events.
        with dask.config.set({"gcepc.patience": "100ms"}), gcepc.encode(A, client=deployed) as op:
            eventually(lambda: {"action": "worker-lost", "worker": address} in heard)
            np.testing.assert_allclose(op @ A[0], A @ A[0], atol=1e-10)
    deployed.unsubscribe_topic("gcepc")


def test_defaults_come_from_dask_config(deployed, tmp_path):
    with dask.config.set({"gcepc.stragglers": 3, "gcepc.memory": "1GB"}):
        plan = gcepc.plan(A, workers=8)
        assert (plan.stragglers, plan.memory_allowed) == (3, 10**9)
        assert gcepc.plan(A, workers=8, stragglers=2).stragglers == 2
    with dask.config.set({"gcepc.memory-fraction": 0.5, "gcepc.scratch": "scratch"}):
        product = gcepc.crossprod(A, client=deployed)
    assert product.report.plan.memory_allowed == 10**9
    assert str(tmp_path / "scratch") in repr(product)
