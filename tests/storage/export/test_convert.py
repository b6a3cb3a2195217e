import functools
import pickle

import anndata
import fsspec
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

from gcepc_storage.convert import convert
from gcepc_storage.errors import GcepcError, InputError, OutputExistsError, StoreError
from gcepc_storage.export import streams
from gcepc_storage.export.target import FORMATS, check_target, output_format
from gcepc_storage.formats.stamp import stamp
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.opening import open_matrix
from gcepc_storage.places.location import Location
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from s3_support import KEY, SECRET, s3  # noqa: F401
from support import dense, random_matrix

A = random_matrix((23, 17), 0.3)
read_mtx = functools.partial(scipy.io.mmread, spmatrix=False)
TARGETS = {
    "a.zarr": (None, lambda path: open_matrix(path).load()),
    "csr.zarr": ("csr-zarr", lambda path: anndata.read_zarr(path).X),
    "dense.zarr": ("dense-zarr", lambda path: zarr.open_array(path, mode="r")[:]),
    "a.mtx": (None, read_mtx),
    "a.mtx.gz": (None, read_mtx),
    "a.mtx.bz2": (None, read_mtx),
    "a.npz": (None, sp.load_npz),
    "a.npy": (None, np.load),
    "a.h5ad": (None, lambda path: anndata.read_h5ad(path).X),
    "a.parquet": (None, None),
    "a.csv.gz": (None, None),
}
each_target = pytest.mark.parametrize("name", TARGETS)


def round_trip(source, expected, folder, name, **options):
    to, read = TARGETS[name]
    matrix = convert(source, folder / name, to=to, **options)
    if read:
        np.testing.assert_array_equal(dense(read(folder / name)), dense(expected))
    np.testing.assert_array_equal(matrix.to_numpy(), dense(expected))
    assert [path.name for path in folder.iterdir()] == [name]
    return matrix


@each_target
@pytest.mark.parametrize(
    "array",
    [
        A,
        random_matrix((5, 4), 0.7, "f4", sparse=False),
        random_matrix((5, 4), 0.5, "c8"),
        random_matrix((5, 4), 0.5, "?"),
        np.array([[2**64 - 1, 0]], "u8"),
        np.array([[np.nan, -np.inf, 5e-324]]),
        np.array([[0.1, 0]], "f2"),
        sp.csr_array((3, 2)),
        sp.csr_array((0, 2)),
    ],
    ids=lambda array: f"{array.dtype}{array.shape}",
)
def test_other_tools_read_the_output(tmp_path, name, array):
    round_trip(array, array, tmp_path, name)


@each_target
@pytest.mark.parametrize("sparse", [True, False])
def test_products_with_transposed_unsorted_and_absent_tiles(tmp_path, name, sparse):
    folder, block = (
        TileFolder(Location(tmp_path / "tiles")),
        random_matrix((4, 6), 0.6, sparse=sparse),
    )
    expected = np.zeros((12, 12))
    expected[:4, 5:11], expected[5:11, :4] = dense(block), dense(block).T
    if sparse:
        backwards = block[:, ::-1].sorted_indices()
        block = sp.csr_array((backwards.data, 5 - backwards.indices, backwards.indptr), (4, 6))
    tile = folder.write(0, range(5, 11), [block], "f8", sparse)
    product = StoredMatrix(folder.location, (12, 12), "f8", sparse, [tile, tile.mirrored()])
    round_trip(product, expected, tmp_path / "out", name)
    if name == "a.npz":
        assert sp.load_npz(tmp_path / "out" / name).has_canonical_format


@pytest.mark.parametrize("name", ["csr.zarr", "a.npz", "a.mtx", "a.h5ad", "a.parquet"])
def test_long_rows_long_gaps_and_explicit_zeros(tmp_path, monkeypatch, name):
    monkeypatch.setattr(Windowed.pieces, "__defaults__", (60,))
    monkeypatch.setattr(streams, "ROWS_PER_STEP", 16)
    rows, cols = [3] + [20] * 12 + [21], [5, *range(12), 0]
    array = sp.coo_array((np.arange(14.0), (rows, cols)), shape=(40, 12))
    assert round_trip(array, array, tmp_path, name).to_scipy().nnz == 14


@pytest.mark.parametrize("name", ["a.zarr", "a.npz"])
def test_column_major_sources_and_read_options(tmp_path, name):
    round_trip(open_matrix(A).transposed(), A.T, tmp_path / "first", name)
    (tmp_path / "a.csv").write_text("1,2,3\n")
    round_trip(tmp_path / "a.csv", [[0, 3]], tmp_path / "second", name, index_base=1)


@each_target
def test_a_target_is_replaced_only_on_request_and_by_a_whole_matrix(tmp_path, spill_folder, name):
    folder, (to, read) = tmp_path / "out", TARGETS[name]
    bad = tmp_path / "bad.mtx"
    bad.write_text("%%MatrixMarket matrix coordinate real general\n3 3 5\n1 1 1\n")
    with pytest.raises(InputError, match="promises 5"):
        convert(bad, tmp_path / name, to=to)
    assert list(tmp_path.iterdir()) == [bad]

    kept = round_trip(A, A, folder, name)
    with pytest.raises(OutputExistsError, match="--overwrite"):
        convert(2 * A, folder / name, to=to)
    with pytest.raises(InputError, match="promises 5"):
        convert(bad, folder / name, to=to, overwrite=True)
    with pytest.raises(InputError, match="the input"):
        convert(folder / name, folder / name, to=to, overwrite=True)
    assert np.array_equal(dense(read(folder / name) if read else kept.load()), A.toarray())
    round_trip(2 * A, 2 * A, folder, name, overwrite=True)
    assert not any(spill_folder.iterdir())


@pytest.mark.parametrize("to", FORMATS)
def test_only_a_matrix_is_ever_replaced(tmp_path, to):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "thesis.tex").write_text("1 2 3\n")
    convert(A, tmp_path / "cells.zarr", to="csr-zarr")
    zarr.create_array(tmp_path / "cells.zarr" / "obs" / "age", data=np.arange(23))
    before = stamp(Location(tmp_path))
    for name in "folder", "folder/thesis.tex", "cells.zarr", "cells.zarr/X":
        with pytest.raises(OutputExistsError, match="never replaced"):
            convert(A, tmp_path / name, to=to, overwrite=True)
    with pytest.raises(InputError, match="is a file"):
        convert(A, tmp_path / "folder" / "thesis.tex" / "a", to=to)
    check_target(Location(tmp_path / "new" / "a"), to, False, [])
    assert stamp(Location(tmp_path)) == before and not (tmp_path / "new").exists()


def test_the_format_follows_the_suffix():
    names = {"c.MTX.gz": "mtx", "c.npz": "npz", "c.zarr": "gcepc", "c": "gcepc"}
    names |= {"c.tsv.gz": "tsv", "c.csv": "csv", "c.h5ad": "h5ad", "c.parquet": "parquet"}
    assert {name: output_format(Location(name), None) for name in names} == names
    assert output_format(Location("c.txt"), "mtx") == "mtx"
    for name, to in ("c.txt", None), ("c.h5ad.gz", None), ("c.csv.zst", None), ("c", "xls"):
        with pytest.raises(InputError, match="--to"):
            output_format(Location(name), to)


def test_a_huge_sparse_matrix_is_not_written_densely(tmp_path):
    with pytest.raises(InputError, match="csr-zarr"):
        convert(sp.coo_array((10**7, 10**7)), tmp_path / "new" / "a", to="dense-zarr")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.zarr", "csr.zarr", "a.mtx.gz", "a.parquet"])
def test_s3_output(s3, name):  # noqa: F811
    url, options = s3
    write = functools.partial(convert, to=TARGETS[name][0], storage_options=options)
    write(A, f"{url}/{name}")
    with pytest.raises(OutputExistsError):
        write(A, f"{url}/{name}")
    matrix = write(2 * A, f"{url}/{name}", overwrite=True)
    assert np.array_equal(pickle.loads(pickle.dumps(matrix)).to_numpy(), 2 * A.toarray())
    assert Location(url, options).children() == [name]
    fs, path = fsspec.core.url_to_fs(url, use_listings_cache=False, **options)
    seen = f"{matrix!r} {matrix.describe()} {fs.cat(fs.find(path))}"
    assert KEY not in seen and SECRET not in seen


def test_s3_input(s3, tmp_path):  # noqa: F811
    url, options = s3
    coo, folder = A.tocoo(), tmp_path / "files"
    convert(A, folder / "a.zarr", to="csr-zarr")
    with h5py.File(folder / "a.h5ad", "w") as file:
        file["layers/counts"] = A.toarray()
    with zarr.storage.ZipStore(folder / "a.zip", mode="w") as store:
        zarr.create_array(store, data=A.toarray())
    np.save(folder / "a.npy", A.toarray())
    np.savetxt(folder / "a b.csv", np.c_[coo.row, coo.col, coo.data], delimiter=",")
    pq.write_table(pa.table({"i": coo.row, "j": coo.col, "x": coo.data}), folder / "a.parquet")
    fs, path = fsspec.core.url_to_fs(url, **options)
    fs.put(f"{folder}/", path, recursive=True)

    for name in "a.zarr/X", "a.h5ad/layers/counts", "a.zip", "a.npy", "a b.csv", "a.parquet":
        matrix = open_matrix(f"{url}/{name}", storage_options=options)
        assert matrix.fingerprint()
        assert np.array_equal(pickle.loads(pickle.dumps(matrix)).to_numpy(), A.toarray())
    group = open_matrix(zarr.open_group(f"{url}/a.zarr", mode="r", storage_options=options))
    assert group.shared and np.array_equal(group.to_numpy(), A.toarray())
    with pytest.raises(StoreError, match="does not exist"):
        open_matrix(f"{url}/absent.mtx", storage_options=options)
    with pytest.raises(GcepcError) as refusal:
        convert(A, "s3://no-such-bucket/a.npz", storage_options=options)
    assert SECRET not in str(refusal.value)
