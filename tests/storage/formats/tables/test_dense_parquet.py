"""Dense tables and vectors: in Parquet, in frames and in lists."""

import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gcepc_dask as gcepc
from gcepc_storage.errors import InputError
from gcepc_storage.formats.dense import parquet_columns, parquet_rows
from gcepc_storage.opening import open_matrix
from tables_support import assert_is_frame

X = np.random.default_rng(0).normal(size=(50, 7)).astype("f4")
NAMES = [f"doc {n}" for n in range(50)]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(parquet_rows, "_BATCH_BYTES", 100)
    monkeypatch.setattr(parquet_columns, "_BUFFER_BYTES", 1500)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.parquet"


@pytest.mark.parametrize("width", [1, 2, 3, 7])
@pytest.mark.parametrize(
    "values", [X, (X * 9).astype("i8"), X.round()], ids=["real", "int", "whole"]
)
def test_a_frame_with_names(path, check, width, values):
    frame = pd.DataFrame(values, NAMES, [*"klmnopq"]).iloc[:, :width]
    frame.to_parquet(path, row_group_size=20)
    assert_is_frame(matrix := open_matrix(path), frame)
    assert matrix.shared
    check(matrix, frame.to_numpy())


def test_what_names_the_rows(path):
    frame = pd.DataFrame(X, columns=[*"klmnopq"])
    days = pd.date_range("2020-01-01", periods=50)
    for written, first in [
        (frame, None),
        (frame.set_axis(list(range(50))), None),
        (frame.set_axis(range(5, 55)), 5),
        (frame[::-1], 49),
        (frame.assign(who=NAMES), "doc 0"),
        (frame.set_axis(days.rename("day")), "2020-01-01"),
        (frame.assign(a=NAMES, b=1).set_index(["a", "b"]), "doc 0_1"),
    ]:
        written.to_parquet(path)
        matrix = open_matrix(path)
        assert np.array_equal(matrix.to_numpy(), written[frame.columns])
        assert (matrix.labels[0] and matrix.row_labels[0]) == first


@pytest.mark.parametrize("statistics", [False, True])
def test_nulls_are_nan_and_lost_digits_give_a_warning(path, statistics):
    table = pa.table({"a": [1, None], "b": [True, None], "time": [1, 2**60 + 1]})
    pq.write_table(table, path, write_statistics=statistics)
    with pytest.warns(UserWarning, match="rounds the integers .* 'time'"):
        found = open_matrix(path, format="dense").to_numpy()
    np.testing.assert_array_equal(found, [[1, 1, 1], [np.nan, np.nan, 2.0**60]])
    assert open_matrix(path, format="dense", columns=["time"]).to_numpy()[1, 0] == 2**60 + 1


def test_four_columns_of_integers_could_be_either(path):
    pd.DataFrame(1, range(3), [*"abcd"]).to_parquet(path)
    with pytest.raises(InputError, match=r"--format dense.*--columns"):
        open_matrix(path)
    assert open_matrix(path, format="dense").shape == (3, 4)


@pytest.mark.parametrize(
    "kind",
    [pa.list_(pa.float32()), pa.large_list(pa.float32()), pa.list_(pa.float32(), 7)],
    ids=str,
)
@pytest.mark.parametrize("group", [7, 50])
def test_vectors(path, check, kind, group):
    table = pa.table({"n": range(50, 100), "title": NAMES, "embedding": pa.array(list(X), kind)})
    pq.write_table(table, path, row_group_size=group)
    matrix = open_matrix(path)
    assert matrix.shared and matrix.dtype == X.dtype and matrix.row_labels.tolist() == NAMES
    check(matrix, X)
    for rows in range(5), range(5, 9), range(9, 30), range(8, 11), range(49, 50), range(3, 3):
        assert np.array_equal(matrix.read(rows, range(2, 5)), X[rows, 2:5])
    assert open_matrix(path, id="n").row_labels[0] == 50


def test_reading_down_a_row_group_decodes_it_once(path, monkeypatch):
    pq.write_table(pa.table({"v": list(X)}), path)
    matrix, opened, original = open_matrix(path), [], parquet_rows.open_parquet
    monkeypatch.setattr(parquet_rows, "open_parquet", lambda x: opened.append(x) or original(x))
    assert len(list(matrix.pieces(*matrix.whole, limit=200))) > 5 and len(opened) == 1


def test_a_folder_of_vectors_is_read_in_the_order_of_its_numbers(tmp_path, check):
    for part, rows in enumerate(np.array_split(np.arange(50), 12)):
        table = pa.table({"id": np.array(NAMES)[rows], "v": list(X[rows])})
        pq.write_table(table, tmp_path / f"part.{part}.parquet")
    pq.write_table(table[:0], tmp_path / "part.12.parquet")
    check(matrix := open_matrix(tmp_path), X)
    assert matrix.row_labels.tolist() == NAMES


@pytest.mark.parametrize("row", [1, 99])
@pytest.mark.parametrize(("vector", "cause"), [(None, "is null"), ([1.0], "has 1 values")])
def test_a_faulty_vector_is_refused_with_its_row(path, row, vector, cause):
    vectors = [[1.0, 2.0]] * 100
    vectors[row] = vector
    pq.write_table(pa.table({"v": vectors}), path, row_group_size=30)
    with pytest.raises(InputError, match=f"row {row} .*{cause}"):
        open_matrix(path).to_numpy()
    with pytest.raises(InputError, match=f"at {row}"):
        open_matrix(vectors)


def test_a_choice_of_columns_is_asked_for(path):
    frame = pd.DataFrame({"url": NAMES, "title": NAMES[::-1], "u": list(X), "v": list(-X)})
    frame.to_parquet(path)
    with pytest.raises(InputError, match="--id"):
        open_matrix(path, vectors="v")
    for source in path, frame:
        with pytest.raises(InputError, match=r"'u', 'v'.*--vectors"):
            open_matrix(source)
        matrix = open_matrix(source, vectors="v", id="title")
        assert np.array_equal(matrix.to_numpy(), -X) and matrix.row_labels[0] == NAMES[-1]


def test_vectors_in_memory(check):
    for source in list(X), X.tolist(), tuple(X), pd.Series(list(X)), pd.DataFrame({"v": list(X)}):
        check(open_matrix(source), X)
    for named in pd.Series(list(X), NAMES), pd.DataFrame({"who": NAMES, "v": list(X)}):
        assert open_matrix(named).row_labels.tolist() == NAMES


def test_a_dask_frame():
    frame = pd.DataFrame(X, sorted(NAMES), [*"klmnopq"])
    lazy = dd.from_pandas(frame, npartitions=4)
    assert_is_frame(open_matrix(lazy), frame)
    assert_is_frame(open_matrix(lazy[lazy.k > 1.2]), frame[frame.k > 1.2])
    assert open_matrix(lazy.k).vector
    assert open_matrix(lazy.reset_index(drop=True)).row_labels is None
    assert_is_frame(open_matrix(lazy.reset_index(), id="index"), frame)


def test_shards(tmp_path, client):
    parts = np.array_split(X, 12)
    da.to_npy_stack(tmp_path / "stack", da.concatenate(parts))
    files = [tmp_path / f"{number}.parquet" for number in range(12)]
    for file, part in zip(files, parts, strict=True):
        pq.write_table(pa.table({"v": list(part)}), file)
    for source in tmp_path / "stack", [f"{tmp_path}/stack/{n}.npy" for n in range(12)], files:
        assert np.array_equal(open_matrix(source).to_numpy(), X)
    found = gcepc.matmul(tmp_path / "stack", np.eye(7), client=client).to_numpy()
    np.testing.assert_allclose(found, X, atol=1e-6)


def test_what_are_no_shards(tmp_path):
    da.to_npy_stack(tmp_path / "columns", da.ones((2, 4), chunks=2), axis=1)
    np.save(tmp_path / "x.npy", X)
    np.save(tmp_path / "y.npy", X)
    (tmp_path / "edges.txt").write_text("1 2\n")
    for source, message in [
        (tmp_path / "columns", "from_npy_stack"),
        (tmp_path, "x.npy, y.npy.*Name one file"),
        ([tmp_path / "edges.txt"] * 2, "by their indices.*concat"),
    ]:
        with pytest.raises(InputError, match=message):
            open_matrix(source)


@pytest.mark.parametrize("first", ["name", "id"])
def test_our_own_table_has_no_column_of_names_but_its_index(tmp_path, first):
    written = pd.DataFrame(np.arange(6).reshape(3, 2), columns=[first, "a"])
    gcepc.convert(written, tmp_path / "a.parquet", to="dense-parquet")
    assert np.array_equal(open_matrix(tmp_path / "a.parquet").to_numpy(), written)


def test_periods_name_the_rows_as_they_are_spelled(tmp_path):
    months = pd.period_range("2020-01", periods=2, freq="M")
    pd.DataFrame(0.5, months, ["a", "b"]).to_parquet(tmp_path / "a")
    assert open_matrix(tmp_path / "a").row_labels.tolist() == ["2020-01", "2020-02"]
    # There, pandas has not told PyArrow of its types.
    code = "import sys, gcepc_dask as g; print(*g.open_matrix(sys.argv[1]).row_labels)"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "a"], text=True)
    assert printed.split() == ["2020-01", "2020-02"]


def test_the_key_of_partitions_is_refused_as_an_id(tmp_path):
    written = pd.DataFrame({"name": ["x", "y"], "a": 0.5, "b": 1.5})
    written.to_parquet(tmp_path / "a", partition_cols=["name"])
    with pytest.raises(InputError, match="key of its partitions"):
        open_matrix(tmp_path / "a", id="name")
