"""Keys that are equal meet, whatever type holds them, and keys that do not meet are reported."""

import datetime
import decimal
import itertools
import pickle
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gcepc_dask as gcepc
from gcepc_dask.jobs.factors import factors_of
from inline import inline_product

NUMBERS = [2, 7, 10, 0]
DAYS = [datetime.datetime(2024, 1, day) for day in (2, 7, 10, 31)]
HOURS = [datetime.datetime(2024, 7, 1, hour, tzinfo=datetime.UTC) for hour in (0, 7, 10, 23)]
IDS = [uuid.UUID(int=0xABC << 116 | n) for n in NUMBERS]
KEYS = {
    "numbers": [
        pa.array(NUMBERS),
        pa.array(NUMBERS, pa.float64()),
        pa.array(map(decimal.Decimal, NUMBERS), pa.decimal128(10, 2)),
        pa.array(map(decimal.Decimal, NUMBERS), pa.decimal128(38, 18)),
        [f"{n}.0" for n in NUMBERS],
        [str(n) for n in NUMBERS],
    ],
    "days": [
        *(pa.array(DAYS, pa.timestamp(unit)) for unit in ("ms", "ns")),
        pa.array([day.date() for day in DAYS], pa.date32()),
        [str(day.date()) for day in DAYS],
        [day.isoformat() for day in DAYS],
    ],
    "instants": [
        pa.array(HOURS, pa.timestamp("ms", "UTC")),
        pa.array(HOURS, pa.timestamp("us", "+05:30")),
        [hour.isoformat() for hour in HOURS],
    ],
    "UUIDs": [
        pa.array([x.bytes for x in IDS], pa.uuid()),
        pa.array([x.bytes for x in IDS], pa.binary(16)),
        [str(x).upper() for x in IDS],
    ],
}


def table(path, keys, values):
    """Parquet for an array of keys, and CSV for a list."""
    columns = {"row": keys, "col": ["x"] * len(keys), "value": values}
    if isinstance(keys, list):
        pd.DataFrame(columns).to_csv(path, index=False)
    else:
        pq.write_table(pa.table(columns), path)
    return gcepc.open_matrix(path)


def dot(a, b):
    factors = factors_of(a, b, False, None)
    return (factors.a.to_numpy().T @ factors.b.to_numpy()).item()


@pytest.mark.parametrize("kind", KEYS)
def test_equal_keys_meet(tmp_path, kind):
    for first, second in itertools.permutations(KEYS[kind], 2):
        a = table(tmp_path / "a", first, [1, 2, 3, 4])
        assert dot(a, table(tmp_path / "b", second, [1000, 100, 10, 1])) == 1234
        assert dot(a, table(tmp_path / "b", second[1:], [100, 10, 1])) == 234
        assert dot(table(tmp_path / "b", first[:3], [1, 2, 3]), a) == 14


@pytest.mark.parametrize("kind", KEYS)
def test_equal_keys_are_one_node_of_a_graph(tmp_path, kind):
    for first, second in itertools.permutations(KEYS[kind], 2):
        pq.write_table(pa.table({"from": first[:3], "to": second[1:]}), tmp_path / "a")
        graph = gcepc.open_matrix(tmp_path / "a", labels="shared")
        assert graph.row_labels.tolist() == graph.column_labels.tolist()
        # A path through four nodes.
        edges = pickle.loads(pickle.dumps(graph)).to_numpy()
        assert edges.shape == (4, 4) and np.linalg.matrix_power(edges, 3).sum() == 1


@pytest.mark.parametrize("typed", [KEYS["numbers"][2:4], KEYS["days"][:3], KEYS["instants"][:2]])
def test_equal_keys_are_one_row_in_parts_of_two_units_or_scales(tmp_path, typed):
    for first, second in itertools.permutations(typed, 2):
        table(tmp_path / "a.parquet", first, [1, 1, 1, 1])
        table(tmp_path / "b.parquet", second, [2, 2, 2, 2])
        assert gcepc.open_matrix(tmp_path, labels=True).to_numpy().tolist() == [[3]] * 4


def test_stored_names_keep_their_spelling_and_meet(tmp_path):
    a = table(tmp_path / "a", ["2.0", "10.0", "007"], [1, 2, 3])
    a = gcepc.convert(a, tmp_path / "a.zarr")
    assert a.row_labels.tolist() == ["007", "10.0", "2.0"]
    b = table(tmp_path / "b", pa.array([2, 7, 10]), [10, 1000, 1])
    product = inline_product(tmp_path, a, b)[0]
    assert product["x", "x"] == 12 and gcepc.verify(a, b, product)


@pytest.mark.parametrize(
    ("first", "second", "message", "expected"),
    [
        (["007", "008"], ["7", "8"], "share no name.*'007'.*'7'", 0),
        (["ann", "bob"], ["Ann", "Bob"], "share no name", 0),
        (KEYS["instants"][0][:2], KEYS["days"][0][:2], "share no name", 0),
        (["1", "1.0", "2.0"], ["1", "2"], "'2.0' in a does not meet '2' in b", 1),
    ],
)
def test_keys_that_do_not_meet_give_a_warning(tmp_path, first, second, message, expected):
    a = table(tmp_path / "a", first, [1] * len(first))
    b = table(tmp_path / "b", second, [1] * len(second))
    with pytest.warns(UserWarning, match=message):
        assert dot(a, b) == expected


@pytest.mark.parametrize("length", [5, 70_000])
def test_a_default_index_against_its_own_rows_in_another_order(length):
    values = np.arange(float(length))
    values[[length // 2, length // 2 + 1]] = values[[length // 2 + 1, length // 2]]
    frame = pd.DataFrame({"x": values})
    ordered = frame.sort_values("x")
    for a, b, matmul in (
        (frame, ordered, False),
        (ordered.x, frame, False),
        (frame.T, ordered, True),
    ):
        with pytest.warns(UserWarning, match=f"by position.*at {length // 2},"):
            factors_of(a, b, matmul, None)
    for other in ordered.reset_index(drop=True), ordered.to_numpy():
        assert dot(frame, other) == values @ np.sort(values)
    assert dot(ordered, ordered.to_numpy()) == values @ values


def test_ids_as_names_against_ids_as_positions(tmp_path):
    (tmp_path / "b").write_text("row,col,value\n1,0,5\n2,0,7\n")
    assert dot(table(tmp_path / "a", ["0", "1", "2"], [1, 1, 1]), tmp_path / "b") == 12
    with pytest.warns(UserWarning, match="at 0, a has 1 and b has 0"):
        dot(table(tmp_path / "a", ["1", "2", "3"], [1, 1, 1]), tmp_path / "b")


def test_frames_with_equal_keys_of_two_types_give_no_warning():
    days = pd.Series([1, 2, 3, 4], pd.DatetimeIndex(DAYS))
    assert dot(days, days.set_axis([day.isoformat() for day in DAYS])) == 30
    assert dot(days.set_axis(NUMBERS), days.set_axis(np.array(NUMBERS, float))) == 30


@pytest.mark.parametrize(
    "keys",
    [
        pd.Series(pd.cut([1, 9, 2], [0, 5, 10])),
        pd.Series(pd.to_datetime(["2024-01-02", "2024-02-02", "2024-01-30"])).dt.to_period("M"),
        [IDS[0], IDS[1], IDS[0]],
        np.round([-0.1, 1, 0.1]),
    ],
    ids=["intervals", "periods", "UUIDs", "signed zeros"],
)
def test_keys_of_groups_in_any_type(keys):
    found = gcepc.crossprod(np.ones((1, 3)), within=keys).to_numpy()
    assert found.tolist() == [[1, 0, 1], [0, 1, 0], [1, 0, 1]]


def test_groups_that_share_no_key_warn():
    with pytest.warns(UserWarning, match="share no key"):
        assert not gcepc.crossprod(np.eye(2), np.eye(2), within=(["a", "b"], ["A", "B"])).nnz
