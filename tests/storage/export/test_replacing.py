"""`overwrite=True` loses nothing but the old matrix."""

import mmap
import os
import stat

import anndata
import dask
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
import sparse
import xarray
import zarr

import gcepc_dask as gcepc
from gcepc_storage.export.target import FORMATS
from gcepc_storage.formats.stamp import stamp
from gcepc_storage.places.location import Location
from support import random_matrix

pytestmark = pytest.mark.filterwarnings(
    "ignore:::anndata", "ignore:::zarr", "ignore:.*autosharding"
)

A = random_matrix((6, 6), 0.6, sparse=False)


def mapped(path, mode="r"):
    return np.load(path, mmap_mode=mode)


def mapped_by_hand(path):
    with open(path, "rb") as file:
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return np.frombuffer(content, offset=128).reshape(A.shape)


def sparse_on_a_map(path):
    full = sp.csr_array(np.ones(A.shape))
    full.data = mapped(path).reshape(-1)
    return full


# For each: the format of the file, and an operand that reads it without being its path.
DISGUISES = {
    "map": ("npy", mapped),
    "writable map": ("npy", lambda path: mapped(path, "r+")),
    "view of a map": ("npy", lambda path: np.asarray(mapped(path))[::-1].T),
    "map by hand": ("npy", mapped_by_hand),
    "frame on a map": ("npy", lambda path: pd.DataFrame(mapped(path), copy=False)),
    "CSR on a map": ("npy", sparse_on_a_map),
    "AnnData on a map": ("npy", lambda path: anndata.AnnData(mapped(path))),
    "to_dask of a map": ("npy", lambda path: gcepc.open_matrix(mapped(path)).T.to_dask()),
    "delayed path": ("npy", lambda p: da.from_delayed(dask.delayed(np.load)(p), A.shape, float)),
    "from_zarr": ("dense-zarr", lambda path: (da.from_zarr(path) + 1).T),
    "from_zarr by URL": ("dense-zarr", lambda path: da.from_zarr(f"file://{path}")),
    "transposed from_zarr": ("dense-zarr", lambda path: gcepc.open_matrix(da.from_zarr(path)).T),
    "Zarr array": ("dense-zarr", zarr.open_array),
    "xarray": ("dense-zarr", lambda p: xarray.DataArray(da.from_zarr(p)).fillna(0).data),
    **{
        f"to_dask of {to}": (to, lambda path: 2 * gcepc.open_matrix(path).to_dask())
        for to in ("gcepc", "npy", "npz", "csv", "csr-zarr")
    },
    "h5py": ("h5ad", lambda path: h5py.File(path)["X"]),
    "writable h5py": ("h5ad", lambda path: h5py.File(path, "r+")["X"]),
    "Dask on h5py": ("h5ad", lambda path: da.from_array(h5py.File(path)["X"], 3)),
    "backed": ("h5ad", lambda path: anndata.read_h5ad(path, backed="r")),
    "writable backed view": ("h5ad", lambda path: anndata.read_h5ad(path, backed="r+")[::-1]),
    "lazy AnnData": ("h5ad", lambda p: anndata.experimental.read_elem_lazy(h5py.File(p)["X"])),
}


@pytest.mark.parametrize("disguise", DISGUISES)
def test_the_input_is_never_replaced(tmp_path, disguise):
    (to, opened), path = DISGUISES[disguise], tmp_path / "a"
    gcepc.convert(A, path, to=to)
    operand, other = opened(path), np.eye(6)
    before, output = stamp(Location(tmp_path)), {"to": to, "overwrite": True}
    for call in (
        lambda: gcepc.convert(operand, path, **output),
        lambda: gcepc.crossprod(operand, out=path, **output),
        lambda: gcepc.matmul(other, operand, out=path, **output),
    ):
        with pytest.raises(gcepc.InputError, match="the input"):
            call()
    assert stamp(Location(tmp_path)) == before
    assert gcepc.convert(operand, tmp_path / "b", **output).shape == A.shape


@pytest.mark.parametrize("place", ["memory", "s3"])
def test_nor_is_an_input_at_a_url(request, tmp_path, place):
    folder, options = (
        request.getfixturevalue("s3") if place == "s3" else (f"memory:/{tmp_path}", None)
    )
    url, output = f"{folder}/a", {"to": "dense-zarr", "overwrite": True, "storage_options": options}
    gcepc.convert(A, url, **output)
    array = zarr.open_array(url, storage_options=options)
    for operand in array, da.from_zarr(array):
        with pytest.raises(gcepc.InputError, match="the input"):
            gcepc.convert(operand, url, **output)
        assert np.array_equal(gcepc.convert(operand, f"{folder}/b", **output).to_numpy(), A)


def test_a_copy_in_memory_may_replace_its_file(tmp_path):
    np.save(path := tmp_path / "a.npy", A)
    gcepc.convert(2 * mapped(path), path, overwrite=True)
    gcepc.convert(da.from_array(np.load(path)) * 2, path, overwrite=True)
    assert np.array_equal(np.load(path), 4 * A)


def write(path, text="mine"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)


def add_to_npz(path, name):
    with np.load(path) as arrays:
        content = {**arrays, name: np.arange(3)}
    with open(path, "wb") as file:
        np.savez(file, **content)


def add_to_npy(path):
    with open(path, "ab") as file:
        np.save(file, A)


def add_to_hdf5(path, change):
    with h5py.File(path, "r+") as file:
        change(file)


def add_to_parquet(path):
    pq.write_table(pq.read_table(path).replace_schema_metadata({"author": "me"}), path)


ADDITIONS = [
    ("npz", "genes", lambda path: add_to_npz(path, "genes")),
    ("npz", "row", lambda path: add_to_npz(path, "row")),
    ("npy", "further data", add_to_npy),
    ("parquet", "author", add_to_parquet),
    *(
        (to, name, lambda path, name=name: write(path / name))
        for to, names in {
            "dense-zarr": ["notes.txt", ".notes", "c/0/notes.txt", "runs/1"],
            "csr-zarr": ["notes.txt", "2024", "X/notes.txt", "X/data/notes.txt", "obs/.notes"],
            "gcepc": ["notes.txt", "tiles/notes.txt"],
        }.items()
        for name in names
    ),
    ("dense-zarr", "units", lambda path: zarr.open_array(path).attrs.update(units="m")),
    ("gcepc", "units", lambda path: zarr.open_group(path).attrs.update(units="m")),
    ("csr-zarr", "X/genes", lambda path: zarr.create_array(path / "X/genes", data=A)),
    ("h5ad", "X/genes", lambda path: add_to_hdf5(path, lambda f: f["X"].update(genes=A))),
    ("h5ad", "uns/seed", lambda path: add_to_hdf5(path, lambda f: f["uns"].update(seed=1))),
    ("h5ad", "author", lambda path: add_to_hdf5(path, lambda f: f.attrs.update(author="me"))),
]


@pytest.mark.parametrize(
    ("to", "named", "add"), ADDITIONS, ids=[f"{to} {x}" for to, x, _ in ADDITIONS]
)
def test_what_a_user_added_is_never_lost(tmp_path, to, named, add):
    gcepc.convert(sp.csr_array(A), path := tmp_path / "a", to=to)
    add(path)
    before = stamp(Location(tmp_path))
    for new in {to, "npy"} - {"gcepc"}:
        with pytest.raises(FileExistsError, match=f"never replaced: it holds .*{named}"):
            gcepc.convert(A, path, to=new, overwrite=True)
    assert stamp(Location(tmp_path)) == before


def test_files_and_attributes_in_our_store_outlast_the_matrix(tmp_path):
    gcepc.convert(A, path := tmp_path / "a.zarr")
    write(path / "notes.txt")
    zarr.open_group(path).attrs["author"] = "me"
    gcepc.crossprod(A, out=path, overwrite=True)
    assert zarr.open_group(path).attrs["author"] == "me"
    assert (path / "notes.txt").read_text() == "mine"


def test_bare_matrices_of_other_tools_are_replaced(tmp_path):
    for layout in "csr", "csc", "coo", "bsr", "dia":
        sp.save_npz(tmp_path / f"{layout}.npz", sp.csr_array(A).asformat(layout))
    for layout in sparse.COO, sparse.GCXS:
        sparse.save_npz(tmp_path / f"pydata-{layout.__name__}.npz", layout.from_numpy(A))
    for version in 2, 3:
        zarr.create_array(tmp_path / f"{version}.zarr", data=A, chunks=(2, 2), zarr_format=version)
        cells = zarr.open_group(tmp_path / f"cells{version}.zarr", zarr_format=version)
        anndata.io.write_elem(cells, "/", anndata.AnnData(sp.csr_matrix(A)))
    write(tmp_path / "3.zarr" / ".DS_Store")
    anndata.AnnData(sp.csc_matrix(A)).write_h5ad(tmp_path / "a.h5ad")
    table = pa.table({"row": [0], "column": [0], "value": [1]})
    table.to_pandas().to_parquet(tmp_path / "a.parquet")
    for path in list(tmp_path.iterdir()):
        gcepc.convert(2 * A, path, to="dense-zarr", overwrite=True)
        assert np.array_equal(zarr.open_array(path)[:], 2 * A)


def modes(path):
    found = [path, *path.rglob("*")]
    return {(each.is_dir(), stat.S_IMODE(each.stat().st_mode)) for each in found}


def restrict(path, for_files, for_folders):
    for each in [path, *path.rglob("*")]:
        each.chmod(for_folders if each.is_dir() else for_files)


@pytest.mark.parametrize("to", FORMATS)
def test_permissions_are_kept(tmp_path, to):
    gcepc.convert(A, path := tmp_path / "a", to=to)
    for call, wanted in (
        (lambda: gcepc.convert(A, path, to=to, overwrite=True), (0o600, 0o700)),
        (lambda: gcepc.crossprod(A, out=path, to=to, overwrite=True), (0o660, 0o770)),
    ):
        restrict(path, *wanted)
        before = modes(path)
        call()
        assert modes(path) == before


def test_a_private_file_gives_a_private_folder_and_back(tmp_path):
    gcepc.convert(A, path := tmp_path / "a", to="npy")
    path.chmod(0o640)
    group = 12345 if os.geteuid() == 0 else os.getgroups()[-1]
    os.chown(path, -1, group)
    gcepc.convert(A, path, to="dense-zarr", overwrite=True)
    assert modes(path) == {(True, 0o750), (False, 0o640)}
    gcepc.convert(A, path, to="npz", overwrite=True)
    assert modes(path) == {(False, 0o640)} and path.stat().st_gid == group
