import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gcepc_dask as gcepc
from gcepc_dask.coding.gradient import gradient_code
from gcepc_dask.coding.scheme import surviving
from strategies import schemes


def on(workers, **parameters):
    size = gcepc.Scheme(**parameters).group_size
    scheme = gcepc.Scheme(**parameters, groups=workers // size)
    assert scheme.workers == workers
    return scheme


@pytest.mark.parametrize(
    ("workers", "k", "k_p", "delta_p", "p", "epc", "threshold", "epc_weight", "weight"),
    [
        (24, 1, 6, 4, 12, 11, 21, 6, 4),
        (24, 1, 6, 3, 6, 11, 17, 6, 3),
        (24, 1, 6, 2, 6, 11, 19, 6, 2),
        (10, 1, 6, 3, 6, None, 10, 6, 3),
        (64, 1, 4, 3, 12, 7, 29, 4, 3),
        (64, 1, 8, 3, 24, 15, 53, 8, 3),
        (64, 2, 4, 3, 12, 19, 56, 8, 6),
    ],
)
def test_the_papers_table(workers, k, k_p, delta_p, p, epc, threshold, epc_weight, weight):
    scheme = on(workers, k_a=k, k_b=k, k_p=k_p, delta_p=delta_p)
    assert scheme.group_size * delta_p == p
    assert (scheme.threshold, scheme.weight_a, scheme.weight_b) == (threshold, weight, weight)
    if epc is None:
        with pytest.raises(gcepc.InputError, match="11 groups are needed"):
            on(workers, k_a=k, k_b=k, k_p=k_p, delta_p=k_p)
    else:
        plain = on(workers, k_a=k, k_b=k, k_p=k_p, delta_p=k_p)
        assert (plain.threshold, plain.weight_a) == (epc, epc_weight)


@pytest.mark.parametrize("c", [11, 12, 40])
def test_the_papers_examples(c):
    assert gcepc.Scheme(k_p=4, delta_p=4, groups=4 * c).threshold == 7
    assert gcepc.Scheme(k_p=4, delta_p=2, groups=2 * c).threshold == 2 * c + 3
    first = gcepc.Scheme(k_p=4, delta_p=3, groups=c)
    assert (first.workers, first.threshold, first.group_threshold) == (4 * c, c + 13, 2)
    second = gcepc.Scheme(k_p=15, delta_p=6, groups=c)
    assert (second.workers, second.threshold, second.weight_a) == (5 * c, 3 * c + 21, 6)
    assert second.groups_needed == 11
    assert gcepc.Scheme(k_p=15, delta_p=15, groups=5 * c).threshold == 29


@given(st.integers(1, 5), st.integers(1, 5), st.integers(1, 9), st.integers(0, 9))
def test_the_papers_special_cases(k_a, k_b, k_p, more):
    epc = k_p * k_a * k_b + k_p - 1
    assert gcepc.Scheme(k_a, k_b, k_p, k_p, epc + more).threshold == epc
    assert gcepc.Scheme(1, 1, k_p, 1, 1 + more).threshold == (k_p - 1) * (1 + more) + 1
    assert gcepc.Scheme(k_a, k_b, 1, 1, k_a * k_b + more).threshold == k_a * k_b


def test_thresholds_at_the_papers_setting():
    found = [on(420, k_p=14, delta_p=delta).threshold for delta in range(1, 15)]
    assert found == [391, 363, 343, 313, 311, 271, 223, 237, 295, 211, 311, 193, 343, 27]


@given(schemes(), st.integers(0, 20))
def test_surviving_takes_the_fewest_groups(scheme, stragglers):
    found = surviving(scheme, stragglers)
    assert found.stragglers >= stragglers
    if found.groups > found.groups_needed:
        fewer = gcepc.Scheme(found.k_a, found.k_b, found.k_p, found.delta_p, found.groups - 1)
        assert fewer.stragglers < stragglers


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"k_p": 2, "delta_p": 3}, "exceeds k_p"),
        ({"k_p": 3, "delta_p": 2, "groups": 2}, "3 groups are needed"),
        ({"k_a": 0}, "at least 1"),
        ({"k_p": 2.5}, "whole number"),
        ({"groups": True}, "whole number"),
        ({"points": "random"}, "'auto' or 'equispaced'"),
        ({"decode": None}, "'earliest' or 'groups'"),
    ],
)
def test_impossible_parameters_are_refused(parameters, message):
    with pytest.raises(gcepc.GcepcError, match=message):
        gcepc.Scheme(**parameters)


@pytest.mark.parametrize("size", [*range(1, 11), 25, 40])
def test_the_gradient_code_meets_definition_1(size):
    rng = np.random.default_rng(size)
    for spare in range(size):
        code = gradient_code(size, spare)
        for row in range(size):
            assert set(np.flatnonzero(code[row])) == {(row + i) % size for i in range(spare + 1)}
        if math.comb(size, spare) <= 252:
            subsets = itertools.combinations(range(size), size - spare)
        else:
            subsets = (rng.permutation(size)[spare:] for _ in range(10))
        for rows in map(list, subsets):
            weights = np.linalg.lstsq(code[rows].T, np.ones(size), rcond=1e-30)[0]
            assert np.abs(weights @ code[rows] - 1).max() < 1e-13 * np.abs(weights).sum()
            assert np.abs(weights @ code[rows] - 1).max() < 1e-5
