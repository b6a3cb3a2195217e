"""AnnData objects, and the names in AnnData files."""

import pickle
import shutil
import tracemalloc

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import gcepc_dask as gcepc
from gcepc_storage.errors import InputError
from gcepc_storage.opening import open_matrix
from gcepc_storage.views import picked as picking
from support import DATA, dense, needs_data, random_matrix

pytestmark = pytest.mark.filterwarnings(
    "ignore:::anndata", "ignore:::zarr", "ignore:zarr v3 auto", "ignore:.*names are not unique"
)

A = random_matrix((7, 5), 0.6, sparse=False)
CELLS = ["007", "NA", "a,b", 'say "x"', "two\nlines", "細胞", "NA"]
GENES = ["g0", "1-Mar", "", "g3", "g4"]
LAYOUTS = {"CSR": sp.csr_matrix, "CSC": sp.csc_matrix, "dense": dense}


def annotated(array=A):
    return anndata.AnnData(array, pd.DataFrame(index=CELLS), pd.DataFrame(index=GENES))


def names(matrix):
    return tuple(x if x is None else x.tolist() for x in (matrix.row_labels, matrix.column_labels))


@pytest.mark.parametrize("container", ["h5ad", "zarr"])
def test_the_numbered_members_of_anndata_0_14(tmp_path, container):
    """Its layout with compat="0.14", in which any text can be a key."""
    path, keys = tmp_path / f"a.{container}", ["a/b", "counts"]
    root = h5py.File(path, "w") if container == "h5ad" else zarr.open_group(path)
    layers = root.create_group("layers")
    layers.attrs.update({"encoding-type": "dict", "encoding-version": "0.2.0"})
    if container == "h5ad":
        layers["keys"] = keys
    else:
        layers.attrs["dict:keys"] = keys
    for i in 0, 1:
        anndata.io.write_elem(layers, f"item_{i}", sp.csr_matrix(A * (i + 1)))
    for table, index in ("obs", CELLS), ("var", GENES):
        group = root.create_group(table)
        group.attrs["df:index"] = 1
        anndata.io.write_elem(group, "column_1", np.array(index, object))
    if container == "h5ad":
        root.close()
    for i, key in enumerate(keys):
        matrix = open_matrix(path / "layers" / key)
        assert names(matrix) == (CELLS, GENES) and np.array_equal(dense(matrix.load()), A * (i + 1))
    with pytest.raises(InputError, match="It holds layers/a/b, layers/counts"):
        open_matrix(path)


@pytest.mark.parametrize("container", ["h5ad", "zarr 2", "zarr 3", "nested"])
def test_each_element_has_the_names_of_its_axes(tmp_path, container):
    data = annotated(sp.csc_matrix(A))
    data.raw = data
    data = data[:, :3].copy()
    data.layers["X"], data.obsm["m"], data.varm["m"] = A[:, :3], A[:, :3], np.eye(3)
    data.obsp["p"], data.varp["p"] = sp.csr_matrix(np.eye(7)), np.eye(3)
    path = tmp_path / "a"
    if container == "h5ad":
        data.write_h5ad(path)
    else:
        root = zarr.open_group(path, zarr_format=2 if container == "zarr 2" else 3)
        place = (root.create_group("mod"), "rna") if container == "nested" else (root, "/")
        anndata.io.write_elem(*place, data)
        path = path / "mod/rna" if container == "nested" else path
    genes = GENES[:3]
    expected = {
        "": (CELLS, genes),
        "raw": (CELLS, GENES),
        "layers/X": (CELLS, genes),
        "obsm/m": (CELLS, None),
        "varm/m": (genes, None),
        "obsp/p": (CELLS, CELLS),
        "varp/p": (genes, genes),
    }
    for inner, labels in expected.items():
        matrix = open_matrix(path / inner)
        assert names(matrix) == labels
        assert names(matrix.transposed()) == labels[::-1]
        sent = pickle.dumps(matrix)
        assert b"Labels" not in sent and b"1-Mar" not in sent


def replace_index(group, encoding):
    write, codes = anndata.io.write_elem, pd.Categorical(CELLS)
    del group["obs/_index"]
    if encoding == "categorical":
        write(group["obs"], "_index", codes)
    elif encoding == "nullable":
        with anndata.settings.override(allow_write_nullable_strings=True):
            write(group["obs"], "_index", pd.array([*CELLS[:-1], None], dtype="string"))
    elif encoding == "categorical of 0.7":
        write(group["obs"], "_index", codes.codes)
        write(group["obs"], "__categories", {"_index": codes.categories.to_numpy(object)})
    elif encoding == "integers":
        write(group["obs"], "_index", np.arange(7, dtype="u2") + 1)
    else:
        del group["obs"]
        records = [(1.0, name.encode()) for name in CELLS]
        group["obs"] = np.array(records, [("size", "f4"), ("index", "S12")])


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
@pytest.mark.parametrize(
    "encoding", ["categorical", "nullable", "categorical of 0.7", "integers", "records"]
)
def test_encodings_of_the_index(tmp_path, name, encoding):
    if name == "a.h5ad":
        annotated().write_h5ad(tmp_path / name)
        with h5py.File(tmp_path / name, "r+") as file:
            replace_index(file, encoding)
    else:
        annotated().write_zarr(tmp_path / name)
        replace_index(zarr.open_group(tmp_path / name, use_consolidated=False), encoding)
    expected = {"nullable": [*CELLS[:-1], ""], "integers": list(range(1, 8))}.get(encoding, CELLS)
    assert names(open_matrix(tmp_path / name)) == (expected, GENES)


@needs_data
def test_names_in_outside_files():
    path = DATA / "matrices" / "10x-10k-subset.zarr"
    expected = (zarr.open_array(path / table, mode="r")[:]["index"] for table in ("obs", "var"))
    assert names(open_matrix(path)) == tuple(x.astype(str).tolist() for x in expected)


def test_a_default_index_is_no_labels(tmp_path):
    data = anndata.AnnData(A)
    data.obs_names = ["0", "1", "2", "4", "3", "5", "6"]
    data.write_h5ad(tmp_path / "a.h5ad")
    data.write_zarr(tmp_path / "a.zarr")
    for source in data, tmp_path / "a.h5ad", tmp_path / "a.zarr":
        assert names(open_matrix(source)) == (list("0124356"), None)


def test_names_that_cannot_be_read_leave_the_matrix_usable(tmp_path):
    annotated().write_zarr(tmp_path / "a")
    matrix = open_matrix(tmp_path / "a")
    chunks = (tmp_path / "a/obs/_index").rglob("0")
    next(chunks).write_bytes(b"junk")
    with pytest.warns(UserWarning, match=r"names in .*obs cannot be used"):
        assert names(matrix) == (list(range(7)), GENES)
    assert names(open_matrix(tmp_path / "a")) == (None, GENES)
    shutil.rmtree(tmp_path / "a/var")
    shutil.copytree(tmp_path / "a/X", tmp_path / "a/var")
    assert names(open_matrix(tmp_path / "a")) == (None, None)
    assert np.array_equal(open_matrix(tmp_path / "a").load(), A)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("anndata")
    for name, layout in LAYOUTS.items():
        data = annotated(layout(A))
        data.raw, data.layers["twice"] = annotated(layout(3 * A)), layout(2 * A)
        data.write_h5ad(folder / f"{name}.h5ad")
        data.write_zarr(folder / f"{name}.zarr")
    return folder


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("backed", [None, "r", "r+"])
def test_objects(files, tmp_path, check, layout, backed):
    data = anndata.read_h5ad(shutil.copy(files / f"{layout}.h5ad", tmp_path), backed=backed)
    data.var_names = genes = [f"new {gene}" for gene in GENES]
    matrix = open_matrix(data)
    assert matrix.shared == (backed == "r") and names(matrix) == (CELLS, genes)
    assert names(matrix.transposed()) == (genes, CELLS)
    check(matrix, A)
    check(open_matrix(data.X), A)
    check(open_matrix(data.layers["twice"]), 2 * A)
    check(open_matrix(data.raw), 3 * A)
    view = data[[5, 1], 1:3]
    assert names(open_matrix(view)) == ([CELLS[5], CELLS[1]], genes[1:3])
    assert names(open_matrix(view.raw)) == ([CELLS[5], CELLS[1]], GENES)
    check(open_matrix(view), A[[5, 1], 1:3])
    check(open_matrix(view.X), A[[5, 1], 1:3])
    check(open_matrix(view.raw), 3 * A[[5, 1]])
    check(open_matrix(data.raw[:, ::-1]), 3 * A[:, ::-1])
    data.file.close()


def test_a_backed_object_is_read_as_it_is_now(files, tmp_path):
    path = shutil.copy(files / "dense.h5ad", tmp_path)
    data = anndata.read_h5ad(path, backed="r+")
    data.X[0] = 9
    assert np.array_equal(open_matrix(data).load(), np.vstack([[9] * 5, A[1:]]))
    data.file.close()

    data = anndata.read_h5ad(shutil.copy(files / "CSR.h5ad", path), backed="r")
    annotated(2 * A).write_h5ad(tmp_path / "newer.h5ad")
    (tmp_path / "newer.h5ad").replace(path)
    matrix = open_matrix(data)
    assert not matrix.shared and np.array_equal(matrix.to_numpy(), A)
    data.file.close()
    with pytest.raises(InputError, match="has been closed"):
        matrix.load()


def test_lazy_objects(files):
    root = zarr.open_group(files / "CSR.zarr", mode="r")
    arrays = anndata.io.sparse_dataset(root["X"]), zarr.open_array(files / "dense.zarr/X", mode="r")
    for values in *arrays, da.from_array(A, (3, 5)), anndata.experimental.read_elem_lazy(root["X"]):
        data = annotated(values)
        for source, rows in (data, slice(None)), (data[2:6], slice(2, 6)):
            matrix = open_matrix(source)
            assert np.array_equal(matrix.to_numpy(), A[rows])
            assert names(matrix) == (CELLS[rows], GENES)
            assert bool(matrix.location) != isinstance(values, da.Array)
    with pytest.raises(InputError, match=r"no X.*layers\['counts'\]"):
        open_matrix(anndata.AnnData(layers={"counts": A}, shape=A.shape))


def picks(length):
    positions = st.lists(st.integers(-length, length - 1), max_size=9)
    masks = st.lists(st.booleans(), min_size=length, max_size=length)
    return (
        st.slices(length)
        | positions.map(lambda found: np.array(found, int))
        | positions.map(lambda found: np.sort(np.array(found, int) % length))
        | masks.map(np.array)
    )


@settings(max_examples=25)
@given(layout=st.sampled_from(list(LAYOUTS)), rows=picks(7), cols=picks(5))
def test_any_view_of_a_backed_object(files, check, monkeypatch, layout, rows, cols):
    monkeypatch.setattr(picking, "_READ_BYTES", 150)
    monkeypatch.setattr(picking, "_LEAST_GAP", 1)
    data = anndata.read_h5ad(files / f"{layout}.h5ad", backed="r")
    matrix, expected = open_matrix(data[rows, cols]), A[rows][:, cols]
    data.file.close()
    check(matrix, expected)
    assert (matrix.row_counts(*matrix.whole) >= np.count_nonzero(expected, axis=1)).all()
    whole = open_matrix(files / f"{layout}.h5ad").fingerprint()
    assert (matrix.fingerprint() == whole) == np.array_equal(expected, A)


def test_a_backed_view_is_not_loaded(tmp_path, client):
    array = sp.random_array((4000, 500), density=0.3, format="csr", rng=0)
    anndata.AnnData(array).write_h5ad(tmp_path / "a.h5ad")
    data = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    kept, genes = np.arange(4000) % 10 > 0, np.arange(499, 0, -7)
    view = data[kept, genes]
    tracemalloc.start()
    matrix = open_matrix(view)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert matrix.shared and peak < array.data.nbytes / 4
    assert len(pickle.dumps(matrix.crop(range(100), range(72)))) < 4000
    for source, rows in (view, kept), (data[::-1, genes], slice(None)):
        wanted = array[rows][:, genes]
        product = gcepc.crossprod(source, client=client)
        np.testing.assert_allclose(product.to_numpy(), (wanted.T @ wanted).toarray())
    data.file.close()
