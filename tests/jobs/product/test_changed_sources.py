"""No output mixes two versions of a source, even if its files keep their size and time."""

import contextlib
import json
import os
import shutil

import dask.array as da
import numpy as np
import pytest
import zarr
from fsspec.implementations.ftp import FTPFileSystem

import gcepc_dask as gcepc
from ftp_support import serving_ftp
from gcepc_storage.formats import watch
from gcepc_storage.formats.watch import Watch
from gcepc_storage.store.transaction import Transaction
from http_support import serving

A = np.arange(60).reshape(10, 6) % 7 + 1
B = np.where(np.arange(60).reshape(A.shape) == 33, 9, A)


def write(path, array):
    """Every version of a matrix has the same size and time."""
    if path.suffix == ".npy" and path.exists():
        np.load(path, mmap_mode="r+")[:] = array
    elif path.suffix == ".zarr":
        zarr.create_array(path, data=array, chunks=(5, 6), compressors=None, overwrite=True)
    else:
        gcepc.convert(array, path, overwrite=True)
    for each in [path, *path.rglob("*")]:
        os.utime(each, (10**9, 10**9))
    return path


@pytest.fixture
def large(monkeypatch):
    """Make these files too large to be read whole. The pieces miss where B differs."""
    monkeypatch.setattr(watch, "_WHOLE_BYTES", 0)
    monkeypatch.setattr(watch, "_PIECES", 2)
    monkeypatch.setattr(watch, "_PIECE_BYTES", 16)


@contextlib.contextmanager
def before(owner, method, action):
    original = getattr(owner, method)

    def wrapped(*arguments, **options):
        action(arguments[0])
        return original(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, wrapped)
        yield


def interrupt(source, out):
    def stop(transaction):
        if transaction._journal.names:
            raise KeyboardInterrupt

    with before(Transaction, "record", stop), pytest.raises(KeyboardInterrupt):
        gcepc.crossprod(source, out=out, tiles=(2, 2))


def assert_resumes(source, out):
    product = gcepc.crossprod(source, out=out)
    assert product.report.tiles_resumed and np.array_equal(product.to_numpy(), A.T @ A)


def assert_starts_afresh(source, out, array=B):
    with pytest.raises(FileExistsError, match=r"other inputs.*overwrite=True"):
        gcepc.crossprod(source, out=out)
    product = gcepc.crossprod(source, out=out, overwrite=True)
    assert not product.report.tiles_resumed and np.array_equal(product.to_numpy(), array.T @ array)


@pytest.mark.parametrize("size", ["small", "large"])
@pytest.mark.parametrize("name", ["a.npy", "a.zarr", "a.csv", "a.h5ad"])
def test_a_resume_sees_one_changed_entry(tmp_path, request, name, size):
    if size == "large":
        request.getfixturevalue("large")
    source = write(tmp_path / name, A)
    interrupt(source, tmp_path / "c")
    shutil.copytree(tmp_path / "c", tmp_path / "d")
    assert_resumes(source, tmp_path / "c")
    assert_starts_afresh(write(source, B), tmp_path / "d")


def test_a_copy_of_a_small_operand_is_the_same_operand(tmp_path):
    interrupt(write(tmp_path / "a.npy", A), tmp_path / "c")
    assert_resumes(shutil.copy2(tmp_path / "a.npy", tmp_path / "b.npy"), tmp_path / "c")


@pytest.fixture(scope="module")
def ftp(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ftp")
    with serving_ftp(folder) as url:
        yield folder, url


def test_a_resume_over_ftp(tmp_path, ftp):
    path, url = write(ftp[0] / "a.csv", A), f"{ftp[1]}/a.csv"
    interrupt(url, tmp_path / "c")
    for copy in "d", "released":
        shutil.copytree(tmp_path / "c", tmp_path / copy)
    assert_resumes(url, tmp_path / "c")

    (job,) = tmp_path.glob("released/work/*/job.json")
    job.write_text(
        json.dumps({k: v for k, v in json.loads(job.read_text()).items() if k != "samples"})
    )
    with pytest.warns(UserWarning, match="noted only the size"):
        assert_resumes(url, tmp_path / "released")
    write(path, B)
    assert_starts_afresh(url, tmp_path / "d")


def test_a_large_file_needs_a_time_to_be_resumed(tmp_path, ftp, large, monkeypatch):
    path, url = write(ftp[0] / "b.csv", A), f"{ftp[1]}/b.csv"
    interrupt(url, tmp_path / "c")
    shutil.copytree(tmp_path / "c", tmp_path / "d")
    assert_resumes(url, tmp_path / "c")
    os.utime(write(path, B))
    assert_starts_afresh(url, tmp_path / "d")

    info = FTPFileSystem.info
    monkeypatch.setattr(FTPFileSystem, "info", lambda *x, **k: info(*x, **k) | {"modify": None})
    interrupt(url, tmp_path / "e")
    assert_starts_afresh(url, tmp_path / "e")


@pytest.mark.parametrize("ranges", [True, False])
def test_a_large_file_over_http_is_sampled(tmp_path, large, monkeypatch, ranges):
    monkeypatch.setattr("gcepc_storage.formats.stamp._LARGEST_DOWNLOAD", 0)
    monkeypatch.setattr(watch, "_PIECE_BYTES", 24)
    path = write(tmp_path / "a.csv", A)
    with serving(tmp_path, ranges=ranges) as url:
        seen = Watch(gcepc.open_matrix(f"{url}/a.csv"))
        assert not seen.changed()
        write(path, A[::-1] if ranges else A + (A == 1))
        assert seen.changed() and seen.fingerprint == seen.matrix.fingerprint()


OPERANDS = {
    "path": ("a.npy", str),
    "text": ("a.csv", str),
    "transposed": ("a.zarr", lambda path: gcepc.open_matrix(path).T),
    "map": ("a.npy", lambda path: np.load(path, mmap_mode="r")),
    "from_zarr": ("a.zarr", lambda path: da.from_zarr(path).rechunk(-1)),
    "to_dask": ("a.npy", lambda path: gcepc.open_matrix(path).to_dask()),
}


@pytest.mark.parametrize("target", ["b.zarr", "b.npz"])
@pytest.mark.parametrize("kind", OPERANDS)
def test_convert_publishes_nothing_if_its_source_changes(tmp_path, kind, target):
    name, opened = OPERANDS[kind]
    path = write(tmp_path / name, A)
    source, old = opened(path), gcepc.convert(np.eye(2), tmp_path / target)
    with pytest.MonkeyPatch.context() as patch:
        change_after_first_look(patch, lambda: write(path, B))
        with pytest.raises(gcepc.InputError, match=f"{name} changed while it was being copied"):
            gcepc.convert(source, tmp_path / target, overwrite=True)
    assert np.array_equal(old.to_numpy(), np.eye(2))
    assert sorted(os.listdir(tmp_path)) == [name, target]


def change_after_first_look(patch, change):
    look = Watch.__init__

    def looking(self, matrix):
        look(self, matrix)
        patch.undo()
        change()

    patch.setattr(Watch, "__init__", looking)


def test_tiles_of_a_source_that_changed_meanwhile_are_not_resumed(tmp_path):
    source, out = write(tmp_path / "a.npy", A), tmp_path / "c"
    with pytest.MonkeyPatch.context() as patch:
        change_after_first_look(patch, lambda: write(source, B))
        with pytest.raises(gcepc.InputError, match="changed while the product"):
            gcepc.crossprod(source, out=out, tiles=(2, 2))
    product = gcepc.crossprod(write(source, A), out=out)
    assert not product.report.tiles_resumed and np.array_equal(product.to_numpy(), A.T @ A)
