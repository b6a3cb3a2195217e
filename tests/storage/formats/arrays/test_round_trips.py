"""Random matrices, written by the real tools with their common options, come back as they were."""

import pickle
import random
import zlib

import anndata
import h5py
import numcodecs
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from zarr import codecs

from gcepc_storage.errors import StoreError
from gcepc_storage.formats.arrays import hdf5_gzip
from gcepc_storage.opening import open_matrix
from support import dense, random_matrix

pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr", "ignore:zarr v3 auto")

DTYPES = "?", "i1", "u2", "i4", "i8", "u8", "f4", "f8", "c8", "c16"


def either_endian(pick, array):
    return array.astype(array.dtype.newbyteorder(pick("<", ">")))


def chunks_for(pick, array):
    return tuple(pick(*range(-(-side // 3), side + 1)) for side in array.shape)


def by_numpy(pick, path, array):
    with path.open("wb") as file:
        stored = np.asarray(either_endian(pick, array), order=pick("C", "F"))
        np.lib.format.write_array(file, stored, pick((1, 0), (2, 0), (3, 0)))


def by_scipy(pick, path, array):
    stored = pick(sp.csr_array, sp.csr_matrix)(array).asformat(
        pick("csr", "csc", "coo", "bsr", "dia")
    )
    with path.open("wb") as file:
        sp.save_npz(file, stored, compressed=pick(True, False))


def by_h5py(pick, path, array):
    options = pick({}, *[{"compression": "gzip"}] * 3, {"compression": "lzf"}, {"fletcher32": True})
    if options or pick(True, False):
        options = {**options, "chunks": chunks_for(pick, array), "shuffle": pick(True, False)}
    with h5py.File(path, "w", libver=pick("earliest", "latest")) as file:
        file.create_dataset("X", data=either_endian(pick, array), **options)


def by_zarr(pick, path, array):
    options = {"chunks": (chunks := chunks_for(pick, array)), "fill_value": pick(0, 1)}
    if pick(2, 3) == 2:
        array = either_endian(pick, array)
        options |= {
            "zarr_format": 2,
            "order": pick("C", "F"),
            "compressors": pick(
                None, numcodecs.Blosc(), numcodecs.Zstd(), numcodecs.GZip(), numcodecs.Zlib()
            ),
            "filters": pick(None, None, [numcodecs.Shuffle(array.itemsize)]),
            "chunk_key_encoding": {"name": "v2", "separator": pick(".", "/")},
        }
    else:
        shards = {"shape": tuple(pick(1, 2, 3) * side for side in chunks)}
        zstd = codecs.ZstdCodec(checksum=pick(True, False))
        options |= {
            "shards": pick(None, {**shards, "index_location": pick("end", "end", "start")}),
            "serializer": codecs.BytesCodec(endian=pick("little", "big")),
            "compressors": pick(
                None, zstd, codecs.BloscCodec(), codecs.GzipCodec(), [zstd, codecs.Crc32cCodec()]
            ),
            "filters": pick(None, None, [codecs.TransposeCodec(order=range(array.ndim)[::-1])]),
            "chunk_key_encoding": {"name": pick("default", "v2"), "separator": pick(".", "/")},
        }
    zarr.create_array(path, data=array, **options)


def by_anndata(pick, path, array):
    stored = pick(sp.csr_matrix, sp.csc_array, dense)(array)
    cells = pd.DataFrame(index=[f"cell {i}" for i in range(len(array))])
    data = anndata.AnnData(stored, cells)
    if version := pick(None, 2, 3):
        anndata.io.write_elem(zarr.open_group(path, zarr_format=version), "/", data)
    else:
        data.write_h5ad(path, compression=pick(None, "gzip", "lzf"))


CASES = {by_numpy: 30, by_scipy: 30, by_h5py: 30, by_zarr: 60, by_anndata: 15}


@pytest.mark.parametrize("write", CASES)
def test_what_a_tool_writes_is_read_back(tmp_path, write):
    for seed in range(CASES[write]):
        round_trip(write, tmp_path / f"seed {seed}", seed)


def round_trip(write, path, seed):
    rng = random.Random(seed)

    def pick(*choices):
        return rng.choice(choices)

    shape = pick(1, 2, 7, 12), pick(1, 3, 9)
    vector = write not in (by_scipy, by_anndata) and pick(False, False, True)
    array = random_matrix(shape, pick(0.4, 1, 0.1, 0), pick(*DTYPES), sparse=False, seed=seed)
    array = array[:, :1] if vector else array
    rows, cols = (range(*sorted(pick(*range(n + 1)) for _ in "ab")) for n in array.shape)
    write(pick, path, array[:, 0] if vector else array)
    matrix = open_matrix(path)
    assert matrix.vector == vector and matrix.dtype.kind in array.dtype.kind + "i", path
    assert np.array_equal(matrix.to_numpy(), array), path
    if write is not by_scipy:
        window = pickle.loads(pickle.dumps(matrix)).read(rows, cols)
        assert np.array_equal(dense(window), array[np.ix_(rows, cols)]), path


@pytest.mark.parametrize("library", ["deflate", "zlib"])
def test_gzip_chunks_that_are_absent_or_damaged(tmp_path, monkeypatch, library):
    if library == "zlib":
        monkeypatch.setattr(hdf5_gzip, "deflate", None)
    else:
        pytest.importorskip("deflate")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        array = file.create_dataset("X", (10,), "i4", chunks=(3,), compression="gzip", fillvalue=7)
        array[:3] = 1
        array.id.write_direct_chunk((6,), np.int32([2, 3, 4]).tobytes(), filter_mask=1)
    assert open_matrix(tmp_path / "a.h5").load().T.tolist() == [[1, 1, 1, 7, 7, 7, 2, 3, 4, 7]]
    sound = zlib.compress(bytes(12))
    for content in sound[:-1] + b"?", zlib.compress(bytes(8)):
        with h5py.File(tmp_path / "a.h5", "r+") as file:
            file["X"].id.write_direct_chunk((3,), content)
        with pytest.raises(StoreError, match="may be damaged"):
            open_matrix(tmp_path / "a.h5").load()
