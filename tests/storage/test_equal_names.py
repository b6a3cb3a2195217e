"""Which names are equal."""

import numpy as np
import pyarrow as pa
import pytest

from gcepc_storage.matrices.labels import Labels, equal_names, same_names
from tables_support import AWKWARD


def labels(names):
    whole = names and isinstance(names[0], int)
    return Labels.of(pa.array(names, pa.int64() if whole else pa.large_string()))


def pairs(first, second):
    rows, cols = equal_names(labels(first), labels(second))
    assert rows.dtype == cols.dtype == np.int64
    return list(zip(rows.tolist(), cols.tolist(), strict=True))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([7, 0, -10], ["7.00", "0.00", "-10.00"]),
        ([1, 100, 2**63 - 1], ["1.0", "100", f"{2**63 - 1}.0"]),
        (["1.5", "2.0", "2.25", "other"], ["1.50", "2.00", "2.25", "other"]),
        ([100000, 0, 15], ["1e+05", "0E-18", "1.500000000000000000e+01"]),
        (["2024-01-10", "2024-01-20 10:30"], ["2024-01-10T00:00:00.000", "2024-01-20 10:30:00"]),
        (["2024-01-10 00:00:00.5"], ["2024-01-10 00:00:00.500000000"]),
        (["2024-01-01 00:30:00.000+0100"], ["2023-12-31T23:30:00Z"]),
        (["2024-01-01 00:00:00 UTC"], ["2023-12-31 19:00:00-05:00"]),
        (["10:30:00"], ["10:30:00.000"]),
        (["0a1b2c3d-0000-4000-8000-00000000000f"], ["0A1B2C3D-0000-4000-8000-00000000000F"]),
        (AWKWARD, AWKWARD),
        ([], []),
    ],
)
def test_a_value_is_equal_in_every_spelling(first, second):
    assert pairs(first, second) == pairs(second, first) == [(i, i) for i in range(len(first))]
    assert same_names(labels(first), labels(second))
    if len(first) > 1:
        assert not same_names(labels(first), labels(second[::-1]))
        assert not same_names(labels(first), labels(second[1:]))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([7, 8, 100000], ["007", "+8", "1e5"]),
        ([1, 2**53], ["10.0", f"{2**53 + 1}.0"]),
        (["1.9", "1.10"], ["1.1", "1.2"]),
        (["1.0", "1.00", "2.0"], [1, 2]),
        (["2024-01-10"], ["2024-01-10 00:00:00.001"]),
        (["2024-01-10 00:00:00"], ["2024-01-10 00:00:00Z"]),
        (["2024-02-30 00:00:00Z"], ["2024-03-01 00:00:00Z"]),
        (["Ann"], ["ann"]),
        ([1], []),
    ],
)
def test_names_that_only_look_equal(first, second):
    assert pairs(first, second) == pairs(second, first) == []
    assert not same_names(labels(first), labels(second))


def test_names_that_are_spelled_alike_are_always_equal():
    assert pairs(["1.1", "1.10"], ["1.10"]) == pairs(["1.9", "1.10"], ["1.10"]) == [(1, 0)]
    assert pairs(["1", "1.0"], ["1.0"]) == [(1, 0)]


def test_every_pair_of_repeated_names_is_found_in_order():
    rng = np.random.default_rng(0)
    for _ in range(30):
        first, second = (rng.integers(0, 6, rng.integers(1, 12)).tolist() for _ in range(2))
        expected = [(i, j) for i, x in enumerate(first) for j, y in enumerate(second) if x == y]
        assert pairs(first, second) == pairs(first, [f"{y}.0" for y in second]) == expected
