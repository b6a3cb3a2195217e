"""pandas frames and series."""

import numpy as np
import pandas as pd
import pytest

from gcepc_storage.errors import InputTypeError
from gcepc_storage.opening import open_matrix

W = np.array([[0, 5, 0], [0, 0, 3], [4, 0, 1], [1, 1, 0]])


@pytest.mark.parametrize(
    ("types", "dtype", "sparse"),
    [
        (["f4"] * 3, "f4", False),
        (["i1", "u1", "i2"], "i2", False),
        (["Int32", "Float32", "i8"], "f8", False),
        (["int64[pyarrow]", "UInt8", "i4"], "i8", False),
        (["Sparse[int]", "f8", "c8"], "c16", False),
        ([pd.SparseDtype("f8", 0), pd.SparseDtype("i2", 0), pd.SparseDtype("f4", 0)], "f8", True),
        ([pd.SparseDtype("f8", 1), pd.SparseDtype("f8", 0), pd.SparseDtype("i8", 3)], "f8", False),
        (["Sparse[float]"] * 3, "f8", False),
    ],
    ids=str,
)
def test_types_of_columns(check, types, dtype, sparse):
    frame = pd.DataFrame(W).astype(dict(enumerate(types)))
    matrix = open_matrix(frame)
    assert (matrix.dtype, matrix.sparse, matrix.labels) == (dtype, sparse, (None, None))
    check(matrix, W)
    for column in frame:
        assert open_matrix(frame[column]).vector
        check(open_matrix(frame[column]), W[:, column])


@pytest.mark.parametrize("flag", ["bool", "boolean", "Sparse[bool]"])
def test_booleans_beside_numbers(check, flag):
    frame = pd.DataFrame({"a": [True, False], "b": [0, 2**62 + 1]})
    check(open_matrix(frame.astype({"a": flag, "b": "Sparse[int]"})), [[1, 0], [0, 2**62 + 1]])


def test_what_is_not_a_number_is_refused_by_name():
    frame = pd.DataFrame({"x": [1.0, np.nan], "who": ["a", "b"], "kind": pd.Categorical([1, 2])})
    frame["when"] = pd.Timestamp(0)
    with pytest.raises(InputTypeError, match=r"not numbers: 'who' .*'kind' \(category\), 'when'"):
        open_matrix(frame)


@pytest.mark.parametrize(
    "holed", ["f8", "Float32", "Int8", "boolean", "Sparse[float]", "int64[pyarrow]"]
)
@pytest.mark.parametrize("other", ["i8", "f4", "Int64", "bool", "c16"])
def test_a_missing_value_is_nan(check, holed, other):
    frame = pd.DataFrame({"x": [1.0, np.nan], "y": [0, 1]}).astype({"x": holed, "y": other})
    check(open_matrix(frame), [[1, 0], [np.nan, 1]])
    check(open_matrix(frame["x"]), [1, np.nan])


@pytest.mark.parametrize("dtype", ["i8", "u8", "Int64", "Sparse[int]", "int64[pyarrow]"])
@pytest.mark.parametrize("large", [2**53 + 1, 2**63 - 1])
def test_integers_that_lose_digits_give_a_warning(dtype, large):
    frame = pd.DataFrame({"x": [0.5, 1], "time": pd.array([1, large], dtype)})
    for rounded in frame, frame.assign(x=pd.array([1, None], "Int8")):
        with pytest.warns(UserWarning, match="rounds the integers .* 'time'"):
            assert open_matrix(rounded).load()[1, 1] == float(large)
    assert open_matrix(frame["time"]).load()[1, 0] == large
    assert open_matrix(frame.assign(time=[1, 2**60])).load()[1, 1] == 2**60


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.Index([0, 1]), None),
        (pd.Index(["0", "1"]), None),
        (pd.RangeIndex(1, 3), [1, 2]),
        (pd.Index([2**63 - 1, -5]), [2**63 - 1, -5]),
        (pd.Index([2**64 - 1, 5], "u8"), [str(2**64 - 1), "5"]),
        (pd.Index(["007", "007"]), ["007", "007"]),
        (pd.Index(["NA", None], "string"), ["NA", ""]),
        (pd.Index([3, None], "Int64"), ["3", ""]),
        (pd.Index(["a", 1.5]), ["a", "1.5"]),
        (pd.CategoricalIndex(["b", "a"]), ["b", "a"]),
        (pd.CategoricalIndex([7, 3]), [7, 3]),
        (pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]), ["a_1", "b_2"]),
        (pd.to_datetime(["2020-01-01", "2020-01-02"]), ["2020-01-01", "2020-01-02"]),
    ],
    ids=str,
)
def test_labels(index, expected):
    frame = pd.DataFrame(np.eye(2), index, index)
    matrix, series = open_matrix(frame), open_matrix(frame.iloc[:, 0])
    frame.columns = frame.index = ["changed", "since"]
    for found in matrix.row_labels, matrix.column_labels, series.row_labels:
        assert (found if found is None else found.tolist()) == expected
    assert series.column_labels is None and np.array_equal(matrix.load(), np.eye(2))


def test_a_loaded_frame_is_a_copy():
    frame = pd.DataFrame(W)
    before = open_matrix(frame).fingerprint()
    open_matrix(frame).load()[:] = 7
    assert open_matrix(frame).fingerprint() == before != open_matrix(frame + 1).fingerprint()
