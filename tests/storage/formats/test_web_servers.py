"""Every format, from servers that compress, ignore ranges, give no size or break off."""

import gzip
import pickle
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

from gcepc_storage.convert import convert
from gcepc_storage.errors import StoreError
from gcepc_storage.formats import files
from gcepc_storage.opening import open_matrix
from gcepc_storage.places import location
from http_support import serving

A = np.random.default_rng(0).integers(1, 9, (150, 100)).astype(float)
STREAMED = ["a.csv", "a.csv.gz", "a.mtx", "a.parquet", "a.npz"]
IN_PLACE = ["a.npy", "a.h5", "sharded.zarr", "zarr.zip", "ours.zarr"]
SERVERS = {
    "offers gzip": {"gzip": "offered"},
    "has only gzip": {"gzip": "always"},
    "has only gzip, and no ranges": {"gzip": "always", "ranges": False},
    "no ranges": {"ranges": False},
    "no size": {"sizes": ()},
    "neither": {"ranges": False, "sizes": ()},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, entries = tmp_path_factory.mktemp("served"), sp.coo_array(A)
    table = pd.DataFrame({"row": entries.row, "col": entries.col, "value": entries.data})
    table.to_csv(folder / "a.csv", index=False)
    (folder / "a.csv.gz").write_bytes(gzip.compress((folder / "a.csv").read_bytes()))
    table.to_parquet(folder / "a.parquet", compression=None, use_dictionary=False)
    scipy.io.mmwrite(folder / "a.mtx", entries)
    sp.save_npz(folder / "a.npz", entries, compressed=False)
    np.save(folder / "a.npy", A)
    with h5py.File(folder / "a.h5", "w") as file:
        file["X"] = A
    zarr.create_array(
        folder / "sharded.zarr", data=A, chunks=(75, 50), shards=A.shape, compressors=None
    )
    shutil.make_archive(folder / "zarr", "zip", folder / "sharded.zarr")
    convert(A, folder / "ours.zarr")
    return folder


@pytest.fixture(autouse=True)
def small_requests(monkeypatch):
    """Each file takes several."""
    opened = location.Location.open
    monkeypatch.setattr(location.Location, "open", lambda self, ahead=0: opened(self, 2**14))


@pytest.mark.parametrize("server", SERVERS)
def test_every_format_is_read_in_full(folder, tmp_path, server):
    with serving(folder, **SERVERS[server]) as url:
        for name in STREAMED + IN_PLACE:
            matrix = pickle.loads(pickle.dumps(open_matrix(f"{url}/{name}")))
            assert np.array_equal(matrix.to_numpy(), A), name
            assert np.array_equal(convert(matrix, tmp_path / f"{name}.gcepc").to_numpy(), A), name
            if name in IN_PLACE:
                assert np.array_equal(matrix[140:, 60:], A[140:, 60:]), name


def test_gzip_is_declined_whatever_the_options_say(folder):
    headers = {"headers": {"accept-encoding": "gzip"}}
    with serving(folder, gzip="offered") as url:
        for address, options in (
            (url, headers),
            (url, {"client_kwargs": headers}),
            (f"simplecache::{url}", {"http": headers}),
        ):
            fs, path = location.Location(f"{address}/a.csv", options).filesystem()
            part = getattr(fs, "fs", fs).cat_file(path, 5000, 5100)
            assert part == (folder / "a.csv").read_bytes()[5000:5100]


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("sizes", [("HEAD", "GET"), ("HEAD",)])
def test_a_transfer_that_breaks_off_is_an_error_and_no_damage(folder, ranges, sizes):
    # At the end of a line, where a table that is cut short looks whole.
    cut = (folder / "a.csv").read_bytes().index(b"\n", 9000) + 1
    with serving(folder, ranges=ranges, sizes=sizes, cut=cut) as url:
        for name in STREAMED:
            with pytest.raises(StoreError, match=f"Cannot read .*{name}: ") as caught:
                open_matrix(f"{url}/{name}").load()
            assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("length", [50, 200])
def test_a_file_is_held_to_the_size_that_its_server_gave(tmp_path, ranges, length):
    (tmp_path / "a").write_bytes(bytes(100))
    with serving(tmp_path, ranges=ranges) as url, location.Location(f"{url}/a").open() as file:
        (tmp_path / "a").write_bytes(bytes(length))
        with pytest.raises(StoreError, match=f"as 100 bytes, but sends {length}"):
            file.read()


@pytest.mark.parametrize("server", ["no ranges", "neither"])
def test_only_what_tasks_read_in_parts_must_be_small(folder, monkeypatch, server):
    monkeypatch.setattr(files, "_LARGEST_WITHOUT_RANGES", 1000)
    with serving(folder, **SERVERS[server]) as url:
        for name in STREAMED:
            assert np.array_equal(open_matrix(f"{url}/{name}").to_numpy(), A)
        for name in "a.npy", "a.h5", "zarr.zip":
            with pytest.raises(StoreError, match="Download it first"):
                open_matrix(f"{url}/{name}").load()
