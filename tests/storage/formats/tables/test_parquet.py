"""Parquet files and folders, as pandas and PyArrow write them."""

import datetime
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gcepc_storage.errors import InputError, NotFoundError
from gcepc_storage.opening import open_matrix
from tables_support import AWKWARD, entries

W = np.array([[0, 5, 0], [0, 0, 3], [4, 0, 0]])
COLUMNS = {"user": [0, 1, 2], "item": [1, 2, 0], "rating": [5, 3, 4]}
FRAME = pd.DataFrame(COLUMNS)
PLAIN = FRAME.set_axis(["a", "b", "c"], axis=1)
FRAMES = {
    "grouped": FRAME.groupby(["user", "item"]).sum(),
    "grouped, odd names": PLAIN.groupby(["a", "b"]).sum(),
    "grouped, with a time": FRAME.assign(timestamp=9).groupby(["user", "item"]).sum(),
    "one level": PLAIN.set_index("a"),
    "a range": PLAIN[["b", "c"]].set_axis(pd.RangeIndex(3, name="a")),
    "a spare range": PLAIN.rename_axis("n"),
    "a spare level": PLAIN.set_axis(pd.Index([7, 3, 9], name="n")),
    "shuffled": PLAIN.iloc[[2, 0, 1]],
    "stacked": pd.DataFrame(W).stack().loc[lambda x: x > 0].to_frame("x"),
    "categories": FRAME.astype({"user": "category"}),
}


@pytest.mark.parametrize("name", FRAMES)
def test_the_index_of_a_frame(tmp_path, check, name):
    FRAMES[name].to_parquet(tmp_path / "a.parquet")
    check(open_matrix(tmp_path / "a.parquet"), W)


def test_an_index_is_never_the_value_and_positions_are_as_stored(tmp_path, check):
    edges = pd.DataFrame({"source": [0, 1, 2], "target": [1, 2, 0]}, pd.Index([7, 3, 9], name="n"))
    edges.to_parquet(path := tmp_path / "a.parquet")
    check(open_matrix(path), W != 0)
    FRAMES["grouped"].to_parquet(path)
    check(open_matrix(path, columns=[2, 1, 0]), W.T)


@pytest.mark.parametrize("keys", [["user"], ["item"], ["rating"], ["item", "user"], ["lot"]])
def test_partitioned_folders(tmp_path, check, keys):
    more = {"lot": ["x", "y", "x"]} if keys == ["lot"] else {}
    pq.write_to_dataset(pa.table(COLUMNS | more), tmp_path / "arrow", keys)
    check(open_matrix(tmp_path / "arrow"), W)
    odd = dict(zip(COLUMNS, "abc", strict=True))
    PLAIN.assign(**more).to_parquet(
        tmp_path / "pandas", partition_cols=[odd.get(k, k) for k in keys]
    )
    check(open_matrix(tmp_path / "pandas"), W)


def test_a_key_whose_place_is_unknown_gives_a_warning(tmp_path, check):
    pq.write_to_dataset(pa.table(PLAIN.to_dict("list")), tmp_path, ["b"])
    with pytest.warns(UserWarning, match="'b' is read as the row.*--columns"):
        check(open_matrix(tmp_path), W.T)
    check(open_matrix(tmp_path, columns=["a", "b", "c"]), W)


def test_parts_in_subfolders_and_without_a_suffix(tmp_path, check):
    table = pa.table(COLUMNS)
    (tmp_path / "late" / "later").mkdir(parents=True)
    for at, name in enumerate(["a.parquet", "000000_0", "late/later/b.snappy"]):
        pq.write_table(table[at : at + 1], tmp_path / name)
    for name in "_SUCCESS", ".a.parquet.crc", "README":
        (tmp_path / name).write_text("")
    check(open_matrix(tmp_path), W)
    pq.write_table(table.drop_columns("rating"), tmp_path / "c.parquet")
    with pytest.raises(InputError, match=r"c\.parquet does not hold the column 'rating'"):
        open_matrix(tmp_path)
    (tmp_path / "d.parquet").symlink_to(tmp_path / "not fetched")
    with pytest.raises(NotFoundError, match=r"d\.parquet"):
        open_matrix(tmp_path)


@pytest.mark.parametrize("inner", ["", "data"])
@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/00000000000000000000.json", "Delta Lake"),
        ("metadata/00001-a.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_a_table_with_a_log_is_refused_by_name(tmp_path, log, name, inner):
    for path in tmp_path / log, tmp_path / "data" / "old.parquet":
        path.parent.mkdir()
        FRAME.to_parquet(path)
    with pytest.raises(InputError, match=f"{name} table.*plain Parquet"):
        open_matrix(tmp_path / inner)


def test_labels(tmp_path):
    path, big = tmp_path / "a.parquet", 2**63 - 1
    frame = pd.DataFrame({"a": AWKWARD, "b": [big - at for at in range(len(AWKWARD))], "c": 2.5})
    expected = dict.fromkeys(zip(frame.a, frame.b, strict=True), 2.5)
    for typed in frame, frame.astype({"a": "category", "b": "u8"}):
        typed.to_parquet(path)
        assert entries(open_matrix(path)) == expected
    frame.to_parquet(tmp_path / "parts", partition_cols=["a"])
    assert entries(open_matrix(tmp_path / "parts")) == expected
    pq.write_table(pa.table({"i": [30.0, 7.0], "j": [7, 7]}), path)
    assert open_matrix(path, labels="shared").column_labels.tolist() == [7, 30]
    pq.write_table(pa.table({"i": [2.0**60], "j": [7]}), path)
    with pytest.raises(InputError, match="known exactly"):
        open_matrix(path, labels=True)


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("keys", [["1", "1.0", "1.10"], ["1", "1.0"], ["1.1", "1.10"], ["0.5"]])
def test_keys_that_are_no_indices_are_names_as_written(tmp_path, keys, labels):
    table = pa.table({"user": keys, "item": [0] * len(keys), "rating": range(1, len(keys) + 1)})
    pq.write_to_dataset(table, tmp_path, ["user"])
    found = entries(open_matrix(tmp_path, labels=labels))
    assert found == {(key, 0): value for value, key in enumerate(keys, 1)}


def test_keys_stay_numbers_as_values_and_as_whole_indices(tmp_path, check):
    table = pa.table(COLUMNS | {"user": ["0.0", "1.0", "2.0"], "rating": ["2.5", "1.50", "2"]})
    pq.write_to_dataset(table, tmp_path, ["user", "rating"])
    check(open_matrix(tmp_path), W / 2)


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16)])
@pytest.mark.parametrize("schema", [True, False])
def test_uuids_and_dates_are_names_unasked(tmp_path, kind, schema):
    ids = [uuid.UUID(int=2**128 - 1), uuid.UUID(int=7), uuid.UUID(int=7)]
    days = [datetime.date(2024, 1, day) for day in (1, 1, 2)]
    table = pa.table({"i": pa.array([x.bytes for x in ids], kind), "j": days})
    pq.write_table(table, tmp_path / "a.parquet", store_schema=schema)
    expected = {(str(i), str(j)): 1 for i, j in zip(ids, days, strict=True)}
    assert entries(open_matrix(tmp_path / "a.parquet")) == expected


def test_sixteen_bytes_of_text_are_no_uuid(tmp_path):
    code = pa.array([b"ACGTACGTACGTACGT"], pa.binary(16))
    pq.write_table(pa.table({"i": code, "j": [0]}), tmp_path / "a.parquet")
    assert entries(open_matrix(tmp_path / "a.parquet", labels=True)) == {("ACGT" * 4, 0): 1}
