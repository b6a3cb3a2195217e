"""Dense tables that are written, and read back by us and by pandas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from gcepc_storage.convert import convert
from gcepc_storage.errors import InputError, OutputExistsError
from gcepc_storage.export import dense_tables
from gcepc_storage.opening import open_matrix
from tables_support import AWKWARD, assert_is_frame

FORMATS = "dense-csv", "dense-tsv", "dense-parquet"


@pytest.fixture(autouse=True)
def small_bands(monkeypatch):
    monkeypatch.setattr(dense_tables, "_CELLS_PER_WRITE", 100)
    monkeypatch.setattr(dense_tables, "_GROUP_BYTES", 4000)


@pytest.mark.parametrize("to", FORMATS)
def test_names_and_values_come_back(tmp_path, to):
    values = np.random.default_rng(0).normal(size=(len(AWKWARD),) * 2)
    values[0], values[1, :2] = np.nan, (np.inf, 1e-310)
    frame = pd.DataFrame(values, AWKWARD, AWKWARD[::-1])
    convert(frame, tmp_path / "a", to=to)
    assert_is_frame(open_matrix(tmp_path / "a"), frame)


@pytest.mark.parametrize("to", FORMATS)
def test_none_passes_for_triplets(tmp_path, to):
    counts = np.array([[0, 1, 5], [0, 0, 0], [2, 0, 4], [0, 0, 0]])
    named = pd.DataFrame(counts, [4, 3, 2, 1], ["row", "column", "value"])
    for source in counts, counts[:, :2], counts[:, :1], sp.csr_array(counts), named:
        convert(source, tmp_path / "a", to=to, overwrite=True)
        found = open_matrix(tmp_path / "a")
        np.testing.assert_array_equal(found.to_numpy(), counts[:, : source.shape[1]], strict=True)
        assert any(found.labels) == (source is named)
    assert_is_frame(found, named)


def test_pandas_reads_them(tmp_path):
    frame = pd.DataFrame([[0.1, np.nan], [2.5, -1]], ["x", "y, z"], ["a", "b"])
    convert(frame, tmp_path / "a.csv.gz", to="dense-csv")
    convert(frame, tmp_path / "a.parquet", to="dense-parquet")
    assert pd.read_csv(tmp_path / "a.csv.gz", index_col=0).equals(frame)
    assert pd.read_parquet(tmp_path / "a.parquet").equals(frame)


def test_complex_values_need_text(tmp_path):
    values = np.array([[1 - 2j, 0.5j]])
    assert np.array_equal(convert(values, tmp_path / "a", to="dense-csv").to_numpy(), values)
    with pytest.raises(InputError, match="--to dense-csv"):
        convert(values, tmp_path / "b", to="dense-parquet")


def test_another_tools_table_is_never_replaced(tmp_path):
    pd.DataFrame(np.eye(2)).to_csv(tmp_path / "a.csv")
    with pytest.raises(OutputExistsError, match="never replaced"):
        convert(np.eye(2), tmp_path / "a.csv", to="dense-csv", overwrite=True)


@pytest.mark.parametrize(("name", "read"), [("csv", dd.read_csv), ("parquet", dd.read_parquet)])
@pytest.mark.parametrize("pattern", ["a", "*"])
def test_the_file_behind_a_dask_frame_is_never_replaced(tmp_path, name, read, pattern):
    path, written = tmp_path / f"a.{name}", pd.DataFrame(0.5, ["x", "y"], [*"abc"])
    convert(written, path, to=f"dense-{name}")
    frame = read(str(tmp_path / f"{pattern}.{name}"))[["a", "b"]]
    with pytest.raises(InputError, match="lies inside the input"):
        convert(frame, path, to=f"dense-{name}", overwrite=True)
    assert_is_frame(open_matrix(path), written)


@pytest.mark.parametrize("value", [1, 0.5])
def test_a_table_with_added_text_is_not_replaced_and_opens_as_advised(tmp_path, value):
    path, written = tmp_path / "a.csv", pd.DataFrame(value, ["x", "y"], ["a", "b"])
    convert(written, path, to="dense-csv")
    pd.read_csv(path).assign(Remarks=["", "seen twice"]).to_csv(path, index=False)
    with pytest.raises(OutputExistsError):
        convert(written, path, to="dense-csv", overwrite=True)
    with pytest.raises(InputError, match=r"line 3.*id=0"):
        open_matrix(path)
    assert_is_frame(open_matrix(path, id=0), written)
