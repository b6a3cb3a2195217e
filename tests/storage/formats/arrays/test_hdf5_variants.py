"""HDF5 with a user block, or with compression from a plugin."""

import subprocess
import sys
import tarfile

import h5py
import hdf5plugin
import numpy as np
import pytest

import gcepc_dask as gcepc
from gcepc_storage.errors import InputError
from http_support import serving

A = np.arange(2400.0).reshape(200, 12) % 7


def write(path, user_block=0, top=b"", **storage):
    with h5py.File(path, "w", userblock_size=user_block) as file:
        file.create_dataset("X", data=A, **storage)
    with open(path, "r+b") as file:
        file.write(top)
    return path


@pytest.mark.parametrize("storage", [{}, {"compression": "gzip", "chunks": (50, 5)}])
@pytest.mark.parametrize(("size", "name"), [(512, "a"), (2**15, "a"), (2**20, "a.h5")])
def test_a_user_block(tmp_path, check, size, name, storage):
    path = write(tmp_path / name, size, b"0,1,5\n" * 85, **storage)
    check(gcepc.open_matrix(path), A)
    with serving(tmp_path) as url:
        assert np.array_equal(gcepc.open_matrix(f"{url}/{name}/X").to_numpy(), A)


def test_what_only_looks_like_a_user_block_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"MATLAB 7\.3"):
        gcepc.open_matrix(write(tmp_path / "a.mat", 512, b"MATLAB 7.3 MAT-file"))
    with tarfile.open(tmp_path / "a.tar", "w", format=tarfile.USTAR_FORMAT) as archive:
        archive.add(write(tmp_path / "a.h5"), "a.h5")
    with pytest.raises(InputError, match="packed HDF5"):
        gcepc.open_matrix(tmp_path / "a.tar")


@pytest.mark.parametrize("plugin", [hdf5plugin.Zstd, hdf5plugin.Blosc, hdf5plugin.LZ4])
def test_workers_load_the_plugin(client, tmp_path, plugin):
    path = write(tmp_path / "a.h5", **plugin())
    assert np.array_equal(gcepc.crossprod(path, client=client).to_numpy(), A.T @ A)


def test_a_missing_plugin_is_named(tmp_path):
    path = write(tmp_path / "a.h5", **hdf5plugin.Zstd())
    code = (
        "import sys; sys.modules['hdf5plugin'] = None\n"
        "from gcepc_storage.opening import open_matrix; open_matrix(sys.argv[1])"
    )
    run = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    message = run.stderr.splitlines()[-1]
    assert "MissingDependencyError" in message and "Install hdf5plugin, on the workers" in message


def test_an_unknown_filter_is_named(tmp_path):
    path = write(tmp_path / "a.h5", compression=511, allow_unknown_filter=True)
    with h5py.File(path, "r+") as file:
        file["X"].id.write_direct_chunk((0, 0), b"packed by filter 511")
    with pytest.raises(InputError, match=r"filter 511.*HDF5_PLUGIN_PATH"):
        gcepc.open_matrix(path).load()
