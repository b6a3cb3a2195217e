"""Binary files, and arrays in memory."""

import io
import pickle
import random
import shutil
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import anndata
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
import sparse
import zarr

from gcepc_storage.convert import convert
from gcepc_storage.errors import (
    GcepcError,
    InputError,
    InputTypeError,
    MissingDependencyError,
    NotFoundError,
    StoreError,
)
from gcepc_storage.formats.arrays import zarr_files
from gcepc_storage.opening import open_matrix
from support import dense, random_matrix

A = random_matrix((24, 18), 0.3)
LAYOUTS = {"CSR": sp.csr_matrix, "CSC": sp.csc_matrix, "dense": dense}


def write_sparse(path, array=A, chunk=16, **options):
    group = zarr.open_group(path, mode="w", **options)
    group.attrs.update({"encoding-type": "csr_matrix", "shape": list(array.shape)})
    group.create_array("data", data=array.data, chunks=(chunk,))
    group.create_array("indices", data=array.indices.astype("u2"), chunks=(chunk,))
    group.create_array("indptr", data=array.indptr.astype("u8"), chunks=(4,))
    return group


@pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr", "ignore:zarr v3 autosharding")
@pytest.mark.parametrize("container", ["h5ad", "zarr 2", "zarr 3", "zip", "zipped folder"])
def test_anndata(tmp_path, check, container):
    layers = {name: layout(2 * A) for name, layout in LAYOUTS.items()}
    data = anndata.AnnData(sp.csr_matrix(A), layers=layers)
    data.raw = anndata.AnnData(sp.csc_matrix(3 * A))
    path = tmp_path / ("my data.h5ad" if container == "h5ad" else "my data.zarr")
    if container == "h5ad":
        data.write_h5ad(path)
    else:
        root = zarr.open_group(path, mode="w", zarr_format=2 if container == "zarr 2" else 3)
        anndata.io.write_elem(root, "/", data)
    if "zip" in container:
        inside = (path, ".") if container == "zip" else (tmp_path, path.name)
        path = tmp_path / shutil.make_archive(str(path), "zip", *inside)

    check(open_matrix(path), A)
    check(open_matrix(path / "raw" / "X"), 3 * A)
    fingerprints = set()
    for name in LAYOUTS:
        matrix = open_matrix(path / "layers" / name)
        check(matrix, 2 * A)
        assert matrix.shared and name in matrix.format and matrix.column_major == (name == "CSC")
        assert (str(matrix.location), matrix.details()["path"]) == (str(path), f"layers/{name}")
        fingerprints.add(matrix.fingerprint())
    assert len(fingerprints) == 3
    with pytest.raises(InputError, match=r"no matrix at 'layers/counts'.*layers/CSR"):
        open_matrix(path / "layers" / "counts")


def test_h5sparse_attributes_and_mixed_index_types(tmp_path, check):
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        group, csc = file.create_group("X"), A.tocsc()
        group.attrs.update(h5sparse_format=np.bytes_("csc"), h5sparse_shape=A.shape)
        group.create_dataset("data", data=csc.data.astype(">f8"), chunks=(7,), compression="gzip")
        group["indices"], group["indptr"] = csc.indices.astype("u1"), csc.indptr.astype("i8")
        file["uns"] = h5py.SoftLink("/nowhere")
    check(open_matrix(tmp_path / "old.h5ad"), A)


def test_hdf5_names_its_extra(tmp_path, monkeypatch):
    h5py.File(tmp_path / "a.h5ad", "w").close()
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingDependencyError, match="'hdf5'"):
        open_matrix(tmp_path / "a.h5ad")


@pytest.mark.parametrize(
    ("version", "junk"), [(2, ".zmetadata"), (2, "obs/.zarray"), (3, "obs/zarr.json")]
)
def test_unreadable_metadata_elsewhere_does_not_matter(tmp_path, version, junk):
    zarr.open_group(tmp_path, zarr_format=version).create_group("obs")
    write_sparse(tmp_path / "X", zarr_format=version)
    (tmp_path / junk).write_text("{not json")
    assert np.array_equal(open_matrix(tmp_path).to_numpy(), A.toarray())


@pytest.mark.parametrize(
    "options",
    [
        {"chunks": (5, 7)},
        {"chunks": (24, 1)},
        {"chunks": (4, 3), "shards": (12, 9)},
        {"chunks": (50, 50), "zarr_format": 2, "order": "F"},
    ],
    ids=str,
)
def test_plain_zarr(tmp_path, check, options):
    array = zarr.create_array(tmp_path / "a", data=A.toarray(), **options)
    check(open_matrix(tmp_path / "a"), A)
    assert open_matrix(array).shared
    assert open_matrix(array).grain == tuple(np.minimum(options["chunks"], A.shape))
    check(open_matrix(shutil.make_archive(str(tmp_path / "a"), "zip", tmp_path / "a")), A)
    with zipfile.ZipFile(tmp_path / "uncompressed.zip", "w") as archive:
        for path in (tmp_path / "a").rglob("*"):
            archive.write(path, path.relative_to(tmp_path / "a"))
    check(open_matrix(tmp_path / "uncompressed.zip"), A)


def test_zarr_in_memory_is_not_shared(check):
    for node in zarr.create_array({}, data=A.toarray(), chunks=(5, 5)), write_sparse({}):
        assert not open_matrix(node).shared
        check(open_matrix(node), A)


def test_small_slabs_decode_each_chunk_once(tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "dense", data=A.toarray(), chunks=(10, 9))
    write_sparse(tmp_path / "csr", chunk=50)
    keys, get = [], zarr_files.Folder.get
    monkeypatch.setattr(zarr_files.Folder, "get", lambda s, k, *a: keys.append(k) or get(s, k, *a))
    for name in "dense", "csr":
        matrix = open_matrix(tmp_path / name)
        size = len(pickle.dumps(matrix))
        keys.clear()
        assert len(list(matrix.pieces(*matrix.whole, limit=400))) > 5
        chunks = [key for key in keys if "indptr" not in key and "zarr.json" not in key]
        assert len(chunks) == len(set(chunks)) == 6
        assert len(pickle.dumps(matrix)) == size < 2000


def test_threads_share_a_reader(tmp_path):
    write_sparse(tmp_path / "a")
    matrix = open_matrix(shutil.make_archive(str(tmp_path / "a"), "zip", tmp_path / "a"))
    with ThreadPoolExecutor(4) as pool:
        rows = list(pool.map(lambda i: matrix.read(range(i, i + 1), range(18)), range(24)))
    assert np.array_equal(sp.vstack(rows).toarray(), A.toarray())


@pytest.mark.parametrize(
    "key", ["indptr/c/0", "indptr/c/2", "indptr/c/6", "indices/c/0", "indices/c/3"]
)
def test_a_missing_chunk_is_not_read_as_zeros(tmp_path, key):
    write_sparse(tmp_path)
    (tmp_path / key).unlink()
    with pytest.raises(StoreError, match=f"a chunk of its {key.split('/')[0]} is missing"):
        open_matrix(tmp_path)


def test_absent_values_are_pointed_out(tmp_path):
    write_sparse(tmp_path)
    (tmp_path / "data/c/1").unlink()
    with pytest.warns(UserWarning, match="16 of its"):
        open_matrix(tmp_path)


def test_chunks_of_zeros_may_be_absent(tmp_path, check):
    array = np.zeros((30, 3))
    array[9::2, 0] = 1
    write_sparse(tmp_path, sp.csr_array(array), chunk=4)
    assert not (tmp_path / "indices/c/0").exists() and not (tmp_path / "indptr/c/0").exists()
    check(open_matrix(tmp_path), array)


def test_damaged_zarr_is_refused(tmp_path):
    group = write_sparse(tmp_path)
    group["indices"][3] = 18
    with pytest.raises(StoreError, match="index outside"):
        open_matrix(tmp_path).load()
    (tmp_path / "data/c/0").write_bytes(b"junk")
    with pytest.raises(StoreError, match="Cannot read"):
        open_matrix(tmp_path).load()
    group.attrs["shape"] = [10**18, 3]
    with pytest.raises(InputError, match="68,719,476,736"):
        open_matrix(tmp_path)


@pytest.mark.parametrize("name", ["a.zarr", "a.npy", "a.h5"])
def test_paths_are_absolute_and_an_unseen_one_is_named(tmp_path, monkeypatch, name):
    (folder := tmp_path / "here").mkdir()
    monkeypatch.chdir(folder)
    zarr.create_array("a.zarr", data=A.toarray())
    np.save("a.npy", A.toarray())
    with h5py.File("a.h5", "w") as file:
        file["X"] = A.toarray()
    sent = pickle.dumps(open_matrix(name))
    monkeypatch.chdir(tmp_path)
    assert np.array_equal(pickle.loads(sent).load(), A.toarray())
    shutil.rmtree(folder)
    with pytest.raises(NotFoundError, match=f"{name}.*cannot see"):
        pickle.loads(sent).load()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((9, 7), ">i2"), ((4, 30_000), "f8"), ((30_000, 4), "c8"), ((9,), "?"), ((0, 3), "f2")],
)
def test_npy(tmp_path, check, order, shape, dtype):
    array = np.asarray(random_matrix(shape, 0.9, dtype, sparse=False), order=order)
    np.save(tmp_path / "a.npy", array)
    matrix = open_matrix(tmp_path / "a.npy")
    assert matrix.vector == (len(shape) == 1)
    check(matrix, array)


def test_npy_that_is_pickled_or_cut(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]]))
    with pytest.raises(InputTypeError, match="object"):
        open_matrix(tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", np.eye(3))
    (tmp_path / "a.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:-1])
    with pytest.raises(StoreError, match="cut short"):
        open_matrix(tmp_path / "a.npy")


VECTOR = A.toarray()[0]
SAVED = {
    **{layout: A.asformat(layout) for layout in ("csr", "csc", "coo", "dia")},
    "bsr": A.tobsr((3, 2)),
    "csr_matrix": sp.csr_matrix(A),
    "coo vector": sp.coo_array(VECTOR),
    "csr vector": sp.csr_array(VECTOR),
    "empty": sp.csr_array((3, 4)),
    "COO": sparse.COO.from_scipy_sparse(A),
    "COO vector": sparse.COO.from_numpy(VECTOR),
    "GCXS by rows": sparse.GCXS.from_scipy_sparse(A),
    "GCXS by columns": sparse.GCXS.from_scipy_sparse(A.tocsc()),
}


@pytest.mark.parametrize("name", SAVED)
def test_npz_and_the_object_itself(tmp_path, check, tiny_batches, name):
    array = SAVED[name]
    (sp if sp.issparse(array) else sparse).save_npz(tmp_path / "a.npz", array)
    for matrix in open_matrix(tmp_path / "a.npz"), open_matrix(array):
        assert matrix.vector == (array.ndim == 1)
        check(matrix, array)


def test_other_objects(check):
    for array in A.tolil(), A.todok(), sp.csr_matrix(A).todense(), sparse.DOK.from_scipy_sparse(A):
        check(open_matrix(array), A)
    matrix = open_matrix(A)
    assert open_matrix(matrix, storage_options={}) is matrix
    for source in matrix, A:
        with pytest.raises(InputError, match=r"--shape\) does not apply"):
            open_matrix(source, shape=(3, 3))
    with pytest.raises(InputError, match="fill value"):
        open_matrix(sparse.COO.from_numpy(np.eye(2), fill_value=1.0))
    with pytest.raises(InputTypeError, match="dict"):
        open_matrix({})


def test_npz_duplicates_do_not_wrap_and_nothing_is_unpickled(tmp_path):
    path = tmp_path / "a.npz"
    sp.save_npz(path, sp.coo_array((np.int8([100, 100]), ([0, 0], [0, 0]))))
    assert open_matrix(path).to_numpy().item() == 200
    np.savez(path, format="coo", shape=[1, 1], row=[0], col=[0], data=np.array([{}]))
    with pytest.raises(StoreError, match="pickled"):
        open_matrix(path)
    np.savez(path, weights=np.eye(2))
    with pytest.raises(InputError, match="weights, not a sparse matrix"):
        open_matrix(path)


def test_parquet(tmp_path, check):
    coo = A.tocoo()
    table = pa.table({"note": ["x"] * coo.nnz, "value": coo.data, "col": coo.col, "row": coo.row})
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=20)
    check(open_matrix(tmp_path / "a.parquet"), A)
    check(open_matrix(tmp_path / "a.parquet", columns=["col", 3]), A.T != 0)
    (tmp_path / "parts").mkdir()
    for at, part in enumerate([table[:50], table[50:]]):
        pq.write_table(part, tmp_path / "parts" / f"part.{at}.parquet")
    check(open_matrix(tmp_path / "parts"), A)
    pq.write_table(
        pa.table({"a": [1.0, 1.0], "b": [2, 2], "c": np.int8([100, 100])}), tmp_path / "b"
    )
    check(open_matrix(tmp_path / "b", index_base=1, shape=(1, 3)), [[0, 200, 0]])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([0, None], "row 1 .*null"),
        ([0, 0.5], "row 1 .*whole number"),
        ([0, -1], "row 1 .*below 0"),
        ([[0], [1]], "holds list"),
    ],
)
def test_wrong_parquet(tmp_path, rows, message):
    pq.write_table(pa.table({"i": rows, "j": [0, 1]}), tmp_path / "a.parquet")
    with pytest.raises(InputError, match=f"a.parquet.*{message}"):
        open_matrix(tmp_path / "a.parquet")


def test_paths_that_hold_no_matrix(tmp_path):
    with pytest.raises(NotFoundError, match=r"absent/a\.mtx does not exist"):
        open_matrix(tmp_path / "absent" / "a.mtx")
    with pytest.raises(InputError, match="folder"):
        open_matrix(tmp_path)


def test_our_store_opens_without_heavy_imports(tmp_path):
    convert(A, tmp_path / "a.zarr")
    program = (
        "import sys; from gcepc_storage.opening import open_matrix;"
        "open_matrix(sys.argv[1]).load();"
        "assert not {'pyarrow', 'h5py', 'zarr', 'sparse', 'dask.array'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "a.zarr"], check=True)


def fuzz(path, seeds):
    """Change bytes inside the members of .npz files, and in .npy files."""
    originals = []
    for array in list(SAVED.values())[:7]:
        sp.save_npz(buffer := io.BytesIO(), array)
        with zipfile.ZipFile(buffer) as archive:
            originals.append({name: archive.read(name) for name in archive.namelist()})
    for seed in seeds:
        rng = random.Random(seed)
        members = dict(rng.choice(originals))
        content = bytearray(members[name := rng.choice(list(members))])
        at = rng.choice([rng.randrange(len(content)), rng.randrange(10, 70)])
        content[at : at + 1] = rng.choice([b"", b"0", b"9", b"-", b"f", b"U", b"\0", b"\xff"])
        members[name] = bytes(content)
        with zipfile.ZipFile(path, "w") as archive:
            for member in members.items():
                archive.writestr(*member)
        if seed % 4 == 0:
            path.write_bytes(content)
        try:
            open_matrix(path).measure()
        except GcepcError as error:
            assert str(path) in str(error), seed


def test_fuzzed_numpy_files_raise_only_our_errors(tmp_path):
    fuzz(tmp_path / "fuzzed", range(500))


@pytest.mark.parametrize("height", [3, 2**33])
@pytest.mark.parametrize("dtype", ["i1", ">f8"])
def test_csc_in_memory_with_duplicates_and_out_of_order(height, dtype):
    rows, offsets = np.array([2, 0, 2, 1]), np.array([0, 3, 4])
    array = sp.csc_array((np.ones(4), rows, offsets), shape=(height, 2))
    array.data = np.array([100, 7, 100, 3], dtype)
    found = open_matrix(array).read(range(3), range(2))
    assert found.toarray().tolist() == [[7, 0], [0, 3], [200, 0]]
    assert array.indices.tolist() == [2, 0, 2, 1]


def test_csc_in_memory_with_an_index_out_of_range_is_refused():
    array = sp.csc_array(np.eye(3))
    array.indices[1] = 10**9
    with pytest.raises(StoreError, match="damaged"):
        open_matrix(array)
