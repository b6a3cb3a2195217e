"""Interrupted jobs, and jobs that get in each other's way."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.sparse as sp

import gcepc_dask as gcepc
from clusters import eventually
from faults import planted
from gcepc_dask import Scheme
from gcepc_storage.errors import StoreError
from reference import assert_answer
from support import assert_contract, random_matrix

A = random_matrix((300, 64))
FULL = StoreError(f"Cannot write: {os.strerror(errno.ENOSPC)}.")


def check(product, a=A):
    assert_contract(product.to_numpy(), a, a, product.report.bound)


def computed(report):
    return sum(task["stage"] == "product" and task["outcome"] == "used" for task in report.timeline)


def interrupt(client, folder, a, out, **options):
    """Leave `out` with four tiles of the 4 × 4 grid's ten."""
    folder.mkdir(exist_ok=True)
    with (
        planted(client, folder, "multiplying", FULL, times=99, after=4),
        pytest.raises(gcepc.StoreError, match="No space left"),
    ):
        gcepc.crossprod(a, out=out, client=client, tiles=(4, 4), stragglers=0, **options)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_client_that_is_killed_or_interrupted(client, tmp_path, stop):
    source, out = gcepc.convert(A, tmp_path / "a.zarr"), tmp_path / "c.zarr"
    script = (
        "import sys, distributed, gcepc_dask as gcepc;"
        "gcepc.crossprod('a.zarr', out='c.zarr', tiles=(4, 4), stragglers=0,"
        " client=distributed.Client(sys.argv[1]))"
    )
    with planted(client, tmp_path, "multiplying", signal.SIGSTOP, times=3, after=4) as struck:
        command = [sys.executable, "-c", script, client.scheduler.address]
        with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as job:
            try:
                eventually(lambda: len(struck()) == 3 and len(list(out.glob("work/*/done/*"))) == 4)
                with pytest.raises(gcepc.StoreError, match="Another job is writing"):
                    gcepc.crossprod(source, out=out, client=client)
            finally:
                job.send_signal(stop)
    with pytest.raises(gcepc.StoreError, match=r"c\.zarr is unfinished"):
        gcepc.open_matrix(out)
    product = gcepc.crossprod(source, out=out, client=client, tiles=(4, 4))
    check(product)
    assert (product.report.tiles_resumed, computed(product.report)) == (4, 6)
    eventually(lambda: len(os.listdir(out / "tiles")) == 10 and not (out / "work").exists())


@pytest.mark.parametrize(
    "options", [{}, {"workers": 1}, {"scheme": Scheme(k_a=3), "tiles": (9, 9)}], ids=str
)
def test_resuming_with_another_cluster_scheme_or_grid(client, tmp_path, options):
    interrupt(client, tmp_path, A, tmp_path / "c.zarr")
    where = {} if "workers" in options else {"client": client}
    product = gcepc.crossprod(A.copy(), out=tmp_path / "c.zarr", **where, **options)
    check(product)
    assert 0 < product.report.tiles_resumed < product.report.tiles


@pytest.mark.parametrize(
    "selection", [{"top_k": 3}, {"threshold": 0.1, "diagonal": False}], ids=str
)
def test_a_selection_resumes_but_not_as_another(client, tmp_path, selection):
    out, job = tmp_path / "c.zarr", {"metric": "cosine", **selection}
    with (
        planted(client, tmp_path, "finishing", FULL, times=99, after=3),
        pytest.raises(gcepc.StoreError, match="No space left"),
    ):
        gcepc.crossprod(A, out=out, client=client, tiles=(4, 4), stragglers=0, **job)
    others = {"metric": "jaccard", "top_k": 4, "threshold": 0.2, "dtype": "float32"}
    for name, value in (others | {"diagonal": "diagonal" in job}).items():
        with pytest.raises(FileExistsError, match=r"other inputs.*overwrite=True"):
            gcepc.crossprod(A, out=out, client=client, **job | {name: value})
    product = gcepc.crossprod(A, out=out, client=client, **job)
    assert 0 < product.report.tiles_resumed < product.report.tiles
    assert_answer(product.to_numpy(), A, A, product.report.bound, **job)


@pytest.mark.parametrize("dtypes", [(None, "f8"), ("f8", None), ("i8", "f8")], ids=str)
def test_tiles_are_never_resumed_as_another_dtype(client, tmp_path, dtypes):
    a, out = random_matrix((300, 64), dtype="i8"), tmp_path / "c.zarr"
    interrupt(client, tmp_path, a, out, dtype=dtypes[0])
    with pytest.raises(FileExistsError, match="other inputs or settings"):
        gcepc.crossprod(a, out=out, client=client, dtype=dtypes[1])


def test_a_tile_that_was_cut_short_is_computed_again(client, tmp_path):
    out = tmp_path / "c.zarr"
    interrupt(client, tmp_path, A, out)
    name = json.loads(next(out.glob("work/*/done/*")).read_text())["name"]
    (out / "tiles" / name / "data" / "c.0").write_bytes(b"")
    product = gcepc.crossprod(A, out=out, client=client, tiles=(4, 4))
    check(product)
    assert product.report.tiles_resumed == 3


@pytest.mark.parametrize("kind", ["memory", "a.zarr", "a.mtx", "a.npy"])
def test_changed_inputs_are_noticed(client, tmp_path, kind):
    def operand(array):
        if kind == "a.npy":
            np.save(tmp_path / kind, array.toarray())
        elif kind != "memory":
            gcepc.convert(array, tmp_path / kind, overwrite=True)
        return array if kind == "memory" else tmp_path / kind

    out, changed = tmp_path / "c.zarr", sp.csr_array(A[::-1] * 2)
    interrupt(client, tmp_path, operand(A), out)
    with pytest.raises(FileExistsError, match=r"other inputs.*overwrite=True"):
        gcepc.crossprod(operand(changed), out=out, client=client)
    product = gcepc.crossprod(operand(changed), out=out, client=client, overwrite=True)
    check(product, changed)
    assert product.report.tiles_resumed == 0


def test_an_interrupted_overwrite_keeps_the_old_product_and_resumes(client, tmp_path):
    out = tmp_path / "c.zarr"
    gcepc.convert(np.eye(2), out)
    interrupt(client, tmp_path, A, out, overwrite=True)
    assert gcepc.open_matrix(out).shape == (2, 2)
    product = gcepc.crossprod(A, out=out, client=client, overwrite=True)
    check(product)
    assert product.report.tiles_resumed == 4


def test_convert_keeps_an_interrupted_product_and_a_cut_journal_starts_afresh(client, tmp_path):
    out = tmp_path / "c.zarr"
    interrupt(client, tmp_path, A, out)
    with pytest.raises(FileExistsError, match="unfinished product"):
        gcepc.convert(A, out)
    assert len(list(out.glob("work/*/done/*"))) == 4
    next(out.glob("work/*/job.json")).write_text("{")
    check(gcepc.crossprod(A, out=out, client=client))


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=600k", "tmpfs", disk]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small file system cannot be mounted here")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_disk_that_really_fills(client, tmp_path, small_disk):
    # The size of a sparse answer is not certain, so the job is tried.
    a = random_matrix((50, 600), 1)
    job = {"out": small_disk / "c.zarr", "client": client, "tiles": (6, 6)}
    source = gcepc.convert(a, tmp_path / "a.zarr")
    warning = r"will take about .* MiB.*top_k or threshold"
    with pytest.warns(UserWarning, match=warning):
        gcepc.plan(source, **job)
    with (
        pytest.warns(UserWarning, match=warning),
        pytest.raises(gcepc.StoreError, match=r"No space left.*run the same call again"),
    ):
        gcepc.crossprod(source, **job)
    subprocess.run(["mount", "-o", "remount,size=20m", small_disk], check=True)
    product = gcepc.crossprod(source, **job)
    check(product, a)
    assert product.report.tiles_resumed > 0


def test_s3_from_store_to_store_with_resume(client, tmp_path, s3):
    prefix, options = s3
    gcepc.convert(A, f"{prefix}/a.zarr", storage_options=options)
    # Each worker's first connection is slow, and could outlast the failing tasks' retries.
    client.run(lambda: gcepc.open_matrix(f"{prefix}/a.zarr", storage_options=options).shape)
    interrupt(client, tmp_path, f"{prefix}/a.zarr", f"{prefix}/c.zarr", storage_options=options)
    product = gcepc.crossprod(
        f"{prefix}/a.zarr", out=f"{prefix}/c.zarr", client=client, storage_options=options
    )
    check(product)
    assert 0 < product.report.tiles_resumed == product.report.tiles - computed(product.report)
    events = json.dumps(client.get_events("gcepc"), default=str)
    assert options["secret"] not in json.dumps(product.report.to_dict()) + repr(product) + events


def test_two_jobs_on_one_s3_store_never_mix(client, tmp_path, s3):
    prefix, options = s3
    job = {"out": f"{prefix}/c.zarr", "client": client, "storage_options": options}
    outcomes = []

    def older():
        try:
            outcomes.append(gcepc.crossprod(A, tiles=(3, 3), stragglers=0, **job))
        except gcepc.GcepcError as error:
            outcomes.append(error)

    thread = threading.Thread(target=older)
    with planted(client, tmp_path, "multiplying", signal.SIGSTOP) as struck:
        thread.start()
        eventually(struck)
        newer = gcepc.crossprod(A * 2, overwrite=True, **job)
    thread.join()
    assert isinstance(outcomes[0], gcepc.StoreError)
    check(newer, A * 2)
