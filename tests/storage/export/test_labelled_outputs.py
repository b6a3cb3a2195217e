"""Labels, and the order of a table, as each format's own tool reads them."""

import contextlib
import csv
import gc
import itertools
import pickle
import sys

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp

from gcepc_storage.convert import convert
from gcepc_storage.errors import InputError, MissingDependencyError, OutputExistsError
from gcepc_storage.export import streams
from gcepc_storage.formats.tables.triplets import Triplets
from gcepc_storage.matrices.labels import Labels
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.opening import open_matrix
from support import dense, random_matrix
from tables_support import AWKWARD, entries

pytestmark = pytest.mark.filterwarnings("ignore:::anndata")

TABLES = ["a.parquet", "a.csv", "a.tsv", "a.csv.gz", "a.tsv.gz"]
NAMES = [*AWKWARD, "", "\tx"]
ESCAPED = {"=1+1", "+x", "-x", "@me", "'=quoted", "''@twice", "\tx"}


def labelled(array, rows, cols, **more):
    def side(names):
        kind = pa.large_string() if isinstance(names[0], str) else pa.int64()
        return Labels.of(pa.array(names, kind))

    return open_matrix(array).replace(labels=(rows and side(rows), cols and side(cols)), **more)


def read_table(path):
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    separator = "\t" if ".tsv" in path.name else ","
    return pd.read_csv(path, sep=separator, dtype=str, keep_default_na=False).astype(
        {"value": "f8"}
    )


@pytest.mark.parametrize("name", TABLES)
def test_tables_with_awkward_labels(tmp_path, tiny_batches, name):
    array = random_matrix((len(NAMES),) * 2) + sp.eye_array(len(NAMES))
    source = labelled(array, NAMES, NAMES[::-1])
    result, expected = convert(source, tmp_path / name), entries(source)
    assert entries(result) == entries(open_matrix(tmp_path / name)) == expected
    table = read_table(tmp_path / name)
    assert list(table) == ["row", "column", "value"]
    shown = {x: "'" * (x in ESCAPED and name != "a.parquet") + x for x in NAMES}
    assert table.values.tolist() == [[shown[i], shown[j], x] for (i, j), x in expected.items()]


@pytest.mark.parametrize("name", ["a.csv", "a.tsv"])
def test_no_cell_is_a_formula_whatever_the_spreadsheets_delimiter(tmp_path, name):
    marks = [*"=+-@＝;,\t\n\r'\" ", "x"]
    names = ["".join(x) + "1+1" for n in (1, 2, 3) for x in itertools.product(marks, repeat=n)]
    source = labelled(sp.eye_array(len(names)), names, names[::-1])
    convert(source, tmp_path / name)
    assert entries(open_matrix(tmp_path / name)) == entries(source)
    for delimiter, quoting in itertools.product(",;\t", (csv.QUOTE_MINIMAL, csv.QUOTE_NONE)):
        with open(tmp_path / name, newline="", encoding="utf-8") as file:
            cells = [*itertools.chain(*csv.reader(file, delimiter=delimiter, quoting=quoting))]
        assert len(cells) > len(names)
        assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@＝"))]
    assert not read_table(tmp_path / name).row.str.match("[\t\r\n]").any()


@pytest.mark.parametrize("name", TABLES[:3])
@pytest.mark.parametrize("rows", [[-7, 10**18], ["007", "7"], None])
@pytest.mark.parametrize("cols", [[3, 50], None])
def test_our_reader_tells_labels_from_indices(tmp_path, name, rows, cols):
    convert(labelled(np.array([[1, 0], [2, 3]]), rows, cols), tmp_path / name)
    found = open_matrix(tmp_path / name)
    assert [side and side.to_numpy().tolist() for side in found.labels] == [rows, cols]
    assert found.to_numpy().tolist() == [[1, 0], [2, 3]]


@pytest.mark.parametrize("name", [*TABLES[:2], "a.h5ad", "a.npy", "a.npz", "a.mtx", "a.zarr"])
@pytest.mark.parametrize(
    ("rows", "dtype"),
    [([*"bac"], "f4"), ([*"aab"], "f4"), ([5, 3, 4], "c8"), ([*"bac"], "i1")],
    ids=str,
)
def test_the_result_loses_nothing_and_takes_no_pass(tmp_path, monkeypatch, name, rows, dtype):
    monkeypatch.delattr(Triplets, "_scan")
    array = np.array([[1.1, 0, 0], [-2, 3, 0], [0, 0, 0]]).astype(dtype)
    source = labelled(sp.csr_array(array), rows, ["y", "x", "z"], best_first=True)
    merges = name in TABLES and len(set(rows)) < len(rows)
    with pytest.warns(UserWarning, match="share a name") if merges else contextlib.nullcontext():
        result = convert(source, tmp_path / name)
    assert np.array_equal(result.to_numpy(), array) and result.best_first
    assert result.dtype == dtype or name == "a.mtx"
    assert (result.row_labels.tolist(), result.column_labels.tolist()) == (rows, ["y", "x", "z"])
    assert np.array_equal(pickle.loads(pickle.dumps(result)).to_numpy(), array)
    assert str(result.location) == str(tmp_path / name)


def test_the_copy_for_repeated_names_goes_with_the_result(tmp_path, spill_folder):
    with pytest.warns(UserWarning, match="share a name"):
        result = convert(labelled(np.eye(2), ["a", "a"], ["b", "b"]), tmp_path / "a.csv")
    assert read_table(tmp_path / "a.csv").value.tolist() == [1, 0, 0, 1]
    assert any(spill_folder.iterdir())
    del result
    gc.collect()
    assert not any(spill_folder.iterdir())


@pytest.mark.parametrize("name", TABLES[:2])
def test_an_empty_table_and_complex_values(tmp_path, name):
    result = convert(labelled(sp.csr_array((2, 1)), ["a", "b"], ["c"]), tmp_path / name)
    assert result.to_numpy().tolist() == [[0], [0]] and read_table(tmp_path / name).empty
    array = np.array([[1 - 2j, 1e-300j, complex(np.inf, -np.inf)]])
    convert(labelled(array, ["a"], None), tmp_path / name, overwrite=True)
    assert np.array_equal(open_matrix(tmp_path / name).to_numpy(), array)


def test_parquet_keeps_the_shape(tmp_path):
    convert(sp.coo_array(([1.0], ([0], [0])), (5, 7)), tmp_path / "a.parquet")
    assert open_matrix(tmp_path / "a.parquet").shape == (5, 7)


@pytest.mark.parametrize("name", TABLES[:2])
@pytest.mark.parametrize("limit", [40, 2**20])
def test_a_top_k_table_lists_the_best_first(tmp_path, monkeypatch, name, limit):
    monkeypatch.setattr(Windowed.pieces, "__defaults__", (limit,))
    array = sp.csr_array([[-1, 2, 0, 9, 2, 0], [0, 0, 0, 0, 0, 0], [3, 0, 3, 0, 0, 4]])
    convert(open_matrix(array.T.tocsr()).transposed().replace(best_first=True), tmp_path / name)
    assert read_table(tmp_path / name).astype(int).values.tolist() == [
        *([0, 3, 9], [0, 1, 2], [0, 4, 2], [0, 0, -1]),
        *([2, 5, 4], [2, 0, 3], [2, 2, 3]),
    ]


@pytest.mark.parametrize(("to", "sparse"), [("h5ad", True), ("h5ad", False), ("csr-zarr", True)])
@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_anndata_gets_the_names(tmp_path, to, sparse):
    rows, cols = [*NAMES, "NA", "NA"], [10**18, -3, 7]
    array = random_matrix((len(rows), 3), 0.5, "f4", sparse=sparse)
    convert(labelled(array, rows, cols), tmp_path / "a", to=to)
    found = (anndata.read_h5ad if to == "h5ad" else anndata.read_zarr)(tmp_path / "a")
    assert (list(found.obs_names), list(found.var_names)) == (rows, list(map(str, cols)))
    assert (sp.issparse(found.X), found.X.dtype) == (sparse, "f4")
    assert np.array_equal(dense(found.X), dense(array))


@pytest.mark.parametrize(("to", "sparse"), [("h5ad", True), ("h5ad", False), ("csr-zarr", True)])
@pytest.mark.filterwarnings("ignore:.*autosharding", "ignore:::zarr")
def test_anndata_concatenates_the_outputs_on_disk(tmp_path, to, sparse):
    suffix, read = (".h5ad", anndata.read_h5ad) if to == "h5ad" else (".zarr", anndata.read_zarr)
    arrays = [random_matrix((2, 2), 0.8, sparse=sparse, seed=seed) for seed in (0, 1)]
    paths = [tmp_path / f"{name}{suffix}" for name in "abc"]
    for array, own, path in zip(arrays, (["a", "b"], ["c", "d"]), paths, strict=False):
        convert(labelled(array, own, ["x", "y"]), path, to=to)
    anndata.experimental.concat_on_disk(paths[:2], paths[2])
    found = read(paths[2])
    assert np.array_equal(dense(found.X), np.vstack(list(map(dense, arrays))))
    assert list(found.obs_names) == list("abcd")


@pytest.mark.parametrize("size", [24, 200])
def test_dense_outputs_in_many_pieces(tmp_path, monkeypatch, size):
    monkeypatch.setattr(streams, "SLAB_BYTES", size)
    array = sp.vstack([random_matrix((9, 7), 0.2), sp.csr_array((9, 7))])
    convert(array, tmp_path / "a.npy")
    convert(array.toarray(), tmp_path / "a.h5ad")
    for found in np.load(tmp_path / "a.npy"), anndata.read_h5ad(tmp_path / "a.h5ad").X:
        assert np.array_equal(found, array.toarray())


def test_labels_from_a_table_reach_the_output(tmp_path):
    (tmp_path / "r.csv").write_text("userId,movieId,rating,timestamp\n7,300,4.5,1\n9,20,3,1\n")
    convert(tmp_path / "r.csv", tmp_path / "a.h5ad", labels=True)
    found = anndata.read_h5ad(tmp_path / "a.h5ad").to_df()
    assert found.to_dict() == {"20": {"7": 0, "9": 3}, "300": {"7": 4.5, "9": 0}}
    convert(open_matrix(tmp_path / "r.csv", labels=True).replace(best_first=True), tmp_path / "s")
    stored = open_matrix(tmp_path / "s", labels=True)
    assert entries(stored) == {(7, 300): 4.5, (9, 20): 3}
    assert stored.best_first and stored.labels[0].keyed


def test_a_file_with_more_than_a_matrix_is_never_replaced(tmp_path):
    frame = pd.DataFrame({"row": [0], "column": [0], "value": [1], "note": ["mine"]})
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    cells = anndata.AnnData(np.eye(2))
    cells.write_h5ad(tmp_path / "bare.h5ad")
    cells.obs["age"] = [1, 2]
    cells.write_h5ad(tmp_path / "a.h5ad")
    for name in "a.csv", "a.parquet", "a.h5ad":
        with pytest.raises(OutputExistsError, match="never replaced"):
            convert(np.eye(3), tmp_path / name, overwrite=True)
    assert convert(np.eye(3), tmp_path / "bare.h5ad", overwrite=True).shape == (3, 3)


def test_what_a_format_cannot_take_is_named(tmp_path, monkeypatch):
    for name in "a.csv", "a.h5ad":
        with pytest.raises(InputError, match=r"zero byte.*\.parquet"):
            convert(labelled(np.eye(1), ["a\0b"], None), tmp_path / name)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingDependencyError, match="hdf5"):
        convert(np.eye(1), tmp_path / "a.h5ad")
    assert not any(tmp_path.iterdir())
