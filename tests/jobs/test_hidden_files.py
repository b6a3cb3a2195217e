"""Workers that share no file system with the client, and reach its files by the scratch space."""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gcepc_dask as gcepc
from clusters import frozen, pids
from faults import planted
from gcepc_dask import cli
from gcepc_dask.jobs import relay
from gcepc_storage.places.location import Location
from support import random_matrix

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")

HERE = Path("/proc/self/cwd")
"""This leads each process to its own folder, as a local disk does on each host."""

A = random_matrix((60, 16), 0.3, "i4")
DENSE = A.toarray()
GRAM = DENSE.T @ DENSE


@pytest.fixture
def job(client, tmp_path, monkeypatch):
    """The options of a job whose scratch folder alone is shared."""
    (tmp_path / "own/tmp").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "own")
    monkeypatch.setattr(tempfile, "tempdir", str(HERE / "tmp"))
    gcepc.convert(A, HERE / "a.zarr")
    return {"client": client, "scratch": tmp_path / "scratch"}


def left_in(scratch, storage_options=None):
    return Location(scratch, storage_options).files()


def assert_gram(matrix):
    np.testing.assert_array_equal(gcepc.open_matrix(matrix).to_numpy(), GRAM)


def test_the_command_through_a_bucket(job, s3, capsys):
    gcepc.convert(A, HERE / "a.h5ad")
    flags = ["--scheduler", job["client"].scheduler.address, "--tiles", "2,2"]
    flags += ["--storage-options", json.dumps(s3.storage_options)]
    command = ["crossprod", str(HERE / "a.h5ad"), *flags, "-o"]
    assert cli.main([*command, str(HERE / "c.zarr")]) == 3
    assert "scratch= (--scratch)" in capsys.readouterr().err

    assert cli.main([*command, str(HERE / "c.zarr"), "--scratch", s3.url, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["report"]["plan"]["staged"] == ["a", "out"]
    assert not left_in(*s3)
    assert_gram("c.zarr")
    assert sorted(os.listdir("c.zarr")) == ["tiles", "zarr.json"]

    # An output in a bucket has scratch space of its own.
    assert cli.main([*command, f"{s3.url}/c.zarr"]) == 0
    assert "a: hidden from the workers" in capsys.readouterr().out
    assert_gram(gcepc.open_matrix(f"{s3.url}/c.zarr", storage_options=s3.storage_options))


def test_lazy_steps_and_a_decomposition_through_a_bucket(job, s3):
    job |= {"scratch": s3.url, "storage_options": s3.storage_options}
    lazy = gcepc.open_matrix(HERE / "a.zarr").power(2)
    found = gcepc.svd(lazy, 2, out=HERE / "scores.zarr", **job)
    values = np.linalg.svd(DENSE**2.0, compute_uv=False)
    np.testing.assert_allclose(found.singular_values, values[:2])
    scores = gcepc.open_matrix("scores.zarr").to_numpy()
    np.testing.assert_allclose(scores, DENSE**2 @ found.components.T, atol=1e-8)


def written(name, to=None):
    return gcepc.open_matrix(gcepc.convert(A, HERE / name, to=to).location.url)


def vectors():
    pq.write_table(pa.table({"v": DENSE.tolist()}), "a.parquet")
    return gcepc.open_matrix(HERE / "a.parquet", vectors="v")


def used_here_before():
    """Its text is parsed into a local copy, which the matrix keeps."""
    lazy = written("a.mtx").power(1)
    lazy.to_numpy()
    return lazy


INPUTS = {
    "npy": lambda: written("a.npy"),
    "dense zarr": lambda: written("dense.zarr", "dense-zarr"),
    "csr zarr": lambda: written("csr.zarr", "csr-zarr"),
    "parquet vectors": vectors,
    "transposed store": lambda: gcepc.convert(A.T, HERE / "t.zarr").T,
    "steps on a stack": lambda: gcepc.concat([written("a.h5ad"), written("a.npy")]).select(
        rows=np.r_[0:30, 90:120]
    ),
    "used here before": used_here_before,
}


@pytest.mark.parametrize("kind", INPUTS)
def test_every_kind_of_input(job, kind):
    assert_gram(gcepc.crossprod(INPUTS[kind](), **job))


def test_the_plan_names_what_the_job_stages(job, tmp_path):
    shared, mask = gcepc.convert(A, tmp_path / "shared.zarr"), np.tri(16, dtype=bool)
    np.save("mask.npy", mask)
    plan = gcepc.plan(shared, HERE / "a.zarr", mask=HERE / "mask.npy", out=HERE / "c.zarr", **job)
    assert "b, mask, out: hidden from the workers" in repr(plan)
    product = plan.run()
    assert plan.staged == product.report.plan.staged == ("b", "mask", "out")
    np.testing.assert_array_equal(product.to_numpy(), GRAM * mask)
    assert sorted(os.listdir()) == ["a.zarr", "c.zarr", "mask.npy", "tmp"]
    assert not left_in(job["scratch"])
    plan = gcepc.plan(shared, out=tmp_path / "c.zarr", **job)
    assert plan.staged == plan.run().report.plan.staged == ()


@pytest.mark.parametrize("name", ["near.zarr", "near.parquet"])
def test_an_output_keeps_its_names_and_its_ranking(job, name):
    names = [f"row {i}" for i in range(60)]
    a = gcepc.open_matrix(HERE / "a.zarr", row_labels=names)
    found = gcepc.similar(a, top_k=3, out=HERE / name, **job)
    expected = gcepc.similar(gcepc.open_matrix(A, row_labels=names), top_k=3).to_pandas()
    for matrix in [found, gcepc.open_matrix(name)] if "zarr" in name else [found]:
        table = matrix.to_pandas()
        assert table[["row", "column"]].equals(expected[["row", "column"]])
        np.testing.assert_allclose(table["value"], expected["value"])
    assert not left_in(job["scratch"])


def test_operators_and_scores(job):
    with gcepc.encode(HERE / "a.zarr", **job) as op:
        np.testing.assert_array_equal(op @ DENSE[0], DENSE @ DENSE[0])
    found = gcepc.pca(HERE / "a.zarr", 2, out=HERE / "pcs.h5ad", **job)
    expected = (DENSE - DENSE.mean(axis=0)) @ found.components.T
    for scores in found.scores, found.transform(HERE / "a.zarr", **job):
        np.testing.assert_allclose(scores.to_numpy(), expected, atol=1e-8)


def test_verify(job):
    for c, verdict in (GRAM + np.eye(16, dtype=int), False), (GRAM, True):
        gcepc.convert(c, HERE / "c.zarr", overwrite=True)
        assert gcepc.verify(HERE / "a.zarr", None, HERE / "c.zarr", **job) is verdict
    shutil.rmtree(next(Path("c.zarr/tiles").glob("*-0-0-*")))
    assert not gcepc.verify(HERE / "a.zarr", None, HERE / "c.zarr", **job)
    assert not left_in(job["scratch"])


def test_scratch_space_may_be_hidden_until_it_is_needed(job):
    job |= {"scratch": HERE / "tmp"}
    assert_gram(gcepc.crossprod("a.zarr", out="c.zarr", **job))
    assert gcepc.verify("a.zarr", None, "c.zarr", **job)
    with pytest.raises(FileNotFoundError, match="cannot see /proc/self/cwd/tmp"):
        gcepc.verify("a.zarr", None, HERE / "c.zarr", **job)


@pytest.mark.parametrize("name", ["b.zarr", "b.npy"])
def test_convert(job, name):
    for source in gcepc.open_matrix(HERE / "a.zarr").power(2), da.from_array(DENSE, 25) ** 2:
        gcepc.convert(source, HERE / name, overwrite=True, **job)
        np.testing.assert_array_equal(gcepc.open_matrix(name).to_numpy(), DENSE**2)


@pytest.fixture
def workers_folder(client, tmp_path):
    """What `HERE` is to the workers."""
    (tmp_path / "theirs").mkdir()
    before = client.run(os.getcwd)
    client.run(os.chdir, tmp_path / "theirs")
    yield tmp_path / "theirs"
    for worker, folder in before.items():
        client.run(os.chdir, folder, workers=[worker])


def test_an_older_file_of_the_same_name_on_the_workers_is_not_read(job, workers_folder):
    np.save("a.npy", DENSE)
    np.save(workers_folder / "a.npy", DENSE + 1)
    os.utime(workers_folder / "a.npy", (0, 0))
    assert_gram(gcepc.crossprod(HERE / "a.npy", **job))


def test_one_worker_that_cannot_see_is_enough_and_a_frozen_one_is_not_awaited(job, workers_folder):
    (seeing, _), (_, stalled), _ = pids(job["client"]).items()
    job["client"].run(os.chdir, os.getcwd(), workers=[seeing])
    with frozen(stalled):
        product = gcepc.crossprod(HERE / "a.zarr", out=HERE / "c.zarr", **job)
    assert product.report.plan.staged == ("a", "out")
    assert_gram(product)


def interrupt(job, folder, out):
    """Leave four tiles of ten."""
    full = gcepc.StoreError("The disk is full.")
    with (
        planted(job["client"], folder, "multiplying", full, times=99, after=4),
        pytest.raises(gcepc.StoreError, match="is full"),
    ):
        gcepc.crossprod(HERE / "a.zarr", out=out, tiles=(4, 4), stragglers=0, **job)


def test_a_job_resumes_and_so_does_its_fetching(job, tmp_path, monkeypatch):
    old = gcepc.convert(np.eye(2), HERE / "c.zarr")
    job |= {"overwrite": True}
    interrupt(job, tmp_path, HERE / "c.zarr")

    def interrupted(*arguments, fetched=relay.fetched):
        fetched(*arguments)
        assert 0 < arguments[-1].tiles_resumed < 10
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(relay, "fetched", interrupted)
        gcepc.crossprod(HERE / "a.zarr", out=HERE / "c.zarr", tiles=(4, 4), **job)
    np.testing.assert_array_equal(old.to_numpy(), np.eye(2))
    product = gcepc.crossprod(HERE / "a.zarr", out=HERE / "c.zarr", tiles=(4, 4), **job)
    assert product.report.tiles_resumed == len(os.listdir("c.zarr/tiles")) == 10
    assert_gram("c.zarr")
    assert not left_in(job["scratch"])


def test_tiles_that_the_workers_cannot_see_are_not_thrown_away(job, tmp_path):
    interrupt(job, tmp_path, tmp_path / "own/c.zarr")
    with pytest.raises(FileExistsError, match="unfinished job, which these workers cannot see"):
        gcepc.crossprod(HERE / "a.zarr", out=HERE / "c.zarr", **job)
    product = gcepc.crossprod(HERE / "a.zarr", out=tmp_path / "own/c.zarr", **job)
    assert product.report.tiles_resumed
    assert_gram(product)


@pytest.mark.parametrize(
    ("scratch", "error", "words"),
    [
        (HERE / "tmp", FileNotFoundError, "cannot see /proc/self/cwd/tmp"),
        (HERE / "a.zarr/zarr.json", ValueError, "must be a folder or a bucket"),
        ("http://127.0.0.1:1/scratch", ValueError, "must be a folder or a bucket"),
        (True, TypeError, "must be a folder or a URL"),
    ],
)
def test_scratch_space_that_cannot_serve(job, scratch, error, words):
    with pytest.raises(error, match=words):
        gcepc.crossprod(HERE / "a.zarr", out=HERE / "c.zarr", **job | {"scratch": scratch})
    assert not os.path.exists("c.zarr") and not os.listdir("tmp")
