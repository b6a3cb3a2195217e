"""Every file in ../shared/data."""

import csv

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from sklearn.datasets import load_svmlight_file

from gcepc_storage.convert import convert
from gcepc_storage.errors import InputError
from gcepc_storage.opening import open_matrix
from support import DATA, dense, needs_data

pytestmark = needs_data

# SciPy reads no vectors, and turns values that are too large into infinity.
VECTORS = {"vector_coordinate_complex": [101, 202 + 1j, 0, 404], "vector": [101, 202, 0, 404]}
TOO_LARGE = "gt_int64", "gt_float64", "gt_float128", "gt_complex128"


def listed(valid):
    if not DATA.is_dir():
        return []
    with open(DATA / "SOURCES.tsv", newline="") as file:
        names = [row["file"] for row in csv.DictReader(file, delimiter="\t")]
    wrong = {n for n in names if "invalid/" in n or n.removesuffix(".mtx").endswith(TOO_LARGE)}
    return [name for name in names if ".mtx" in name and (name not in wrong) == valid]


@pytest.mark.parametrize("name", listed(valid=True))
def test_valid_matrix_market(tmp_path, name):
    matrix, stem = open_matrix(DATA / name), (DATA / name).name
    if matrix.vector:
        expected = np.c_[next(v for prefix, v in VECTORS.items() if stem.startswith(prefix))]
    else:
        expected = scipy.io.mmread(DATA / name, spmatrix=False)
    for found in matrix.to_scipy(), convert(matrix, tmp_path / "a.zarr").to_scipy():
        assert found.shape == expected.shape and (found != sp.csr_array(expected)).nnz == 0
        if sp.issparse(expected):
            assert found.nnz == expected.tocsr().nnz == matrix.profile().entries


@pytest.mark.parametrize("name", listed(valid=False))
def test_invalid_matrix_market(tmp_path, name):
    with pytest.raises(InputError, match=rf"{name}, line \d+: "):
        convert(DATA / name, tmp_path / "a.zarr")
    assert not any(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:::anndata", "ignore::FutureWarning")
def test_h5ad(check):
    path = DATA / "matrices" / "pbmc68k_reduced.h5ad"
    expected = anndata.read_h5ad(path)
    check(open_matrix(path), expected.X)
    check(open_matrix(path / "raw" / "X"), expected.raw.X)


def test_konect():
    path = DATA / "jobs" / "out.ego-facebook"
    rows, cols = np.loadtxt(path, int, comments="%").T - 1
    listed = sp.coo_array((np.ones(len(rows)), (rows, cols)), shape=(2888, 2888))
    found = open_matrix(path).to_scipy()
    assert found.nnz == 2 * 2981 and (found != listed + listed.T).nnz == 0


def test_old_anndata_zarr():
    path = DATA / "matrices" / "10x-10k-subset.zarr"
    expected = zarr.open_array(path / "X", mode="r")[:]
    assert np.array_equal(dense(open_matrix(path).load()), expected)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("adata.csv", {}),
        ("test_counts.csv", {}),
        ("test_glove.txt", {"sep": " ", "header": None, "quoting": csv.QUOTE_NONE}),
        ("test_v1point2_n5x10.gct", {"sep": "\t", "skiprows": 2}),
    ],
)
@pytest.mark.filterwarnings("ignore:The 'float_precision' argument is deprecated")
def test_dense_tables(check, name, options):
    path = DATA / "tables" / name
    frame = pd.read_csv(path, index_col=0, float_precision="round_trip", **options)
    check(matrix := open_matrix(path), frame.select_dtypes("number").to_numpy())
    assert matrix.row_labels.tolist() == frame.index.tolist()


def test_one_corpus_as_svmlight_and_as_docword(check):
    expected, _ = load_svmlight_file(DATA / "tables" / "testcorpus.svmlight")
    for suffix in "svmlight", "uci":
        check(open_matrix(DATA / "tables" / f"testcorpus.{suffix}"), expected)


def test_the_karate_club():
    graph = open_matrix(DATA / "tables" / "karate.adjlist", index_base=1, symmetric=True)
    assert graph.shape == (34, 34) and graph.to_numpy().sum() == 2 * 78
