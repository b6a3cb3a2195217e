import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcepc_dask import Scheme
from gcepc_dask.coding.code import code_of
from gcepc_dask.coding.decoder import Accuracy, Decoder, first_decoding, minimal_decoding
from strategies import schemes


class Problem:
    """Dense blocks, encoded straight from the code's coefficients."""

    def __init__(self, scheme, seed=0, rows=3, width=2):
        self.code, rng = code_of(scheme), np.random.default_rng(seed)
        self.a, self.b = (
            rng.standard_normal((self.code.row_blocks, k, rows, width))
            for k in (scheme.k_a, scheme.k_b)
        )
        for side in self.a, self.b:
            side /= np.sqrt((side**2).sum(axis=(0, 2), keepdims=True))
        self.truth = np.einsum("lsri,lurj->suij", self.a, self.b).reshape(-1, width, width)

    def response(self, slot):
        return sum(
            np.tensordot(term.a, self.a[term.blocks], 2).T
            @ np.tensordot(term.b, self.b[term.blocks], 2)
            for term in self.code.terms(slot)
        )

    def error(self, decoding):
        responses = [self.response(slot) for slot in decoding.slots]
        return np.abs(np.tensordot(decoding.weights, responses, 1) - self.truth).max()


SMALL = [
    Scheme(k_p=3, delta_p=2, groups=3),
    Scheme(k_p=3, delta_p=2, groups=4),
    Scheme(k_p=4, delta_p=2, groups=5),
    Scheme(k_p=4, delta_p=3, groups=5),
    Scheme(k_p=3, delta_p=3, groups=7),
    Scheme(k_p=3, groups=3),
    Scheme(k_a=2, k_b=2, groups=7),
    Scheme(k_a=2, k_p=2, delta_p=2, groups=7),
    Scheme(k_a=2, k_p=3, delta_p=2, groups=5),
]


@pytest.mark.parametrize("decode", ["earliest", "groups"])
@pytest.mark.parametrize("points", ["auto", "equispaced"])
@pytest.mark.parametrize("scheme", SMALL, ids=range(len(SMALL)))
def test_the_threshold_is_exact(scheme, points, decode):
    problem = Problem(dataclasses.replace(scheme, points=points, decode=decode))
    slots, accuracy = range(scheme.workers), Accuracy(1e-9, 12)
    for subset in itertools.combinations(slots, scheme.threshold):
        decoding = first_decoding(problem.code, accuracy, subset)
        assert problem.error(decoding) <= decoding.noise
    fewer = itertools.combinations(slots, scheme.threshold - 1)
    if decode == "groups":
        assert any(first_decoding(problem.code, accuracy, subset) is None for subset in fewer)


def test_one_response_short_of_the_threshold_can_leave_the_product_undetermined():
    code = code_of(Scheme(k_p=4, delta_p=2, groups=5))
    subset = [0, 2, 4, 6, 8, 1, 3]
    assert len(subset) == code.scheme.threshold - 1
    assert first_decoding(code, Accuracy(1e-3), subset) is None


@given(schemes(points=("auto", "equispaced")), st.integers(0, 999), st.floats(-13, -6))
def test_the_bound_holds_in_any_order(scheme, seed, exponent):
    problem, accuracy = Problem(scheme, seed), Accuracy(10**exponent, 3 * scheme.delta_p)
    order = np.random.default_rng(seed).permutation(scheme.workers).tolist()
    if decoding := first_decoding(problem.code, accuracy, order):
        assert problem.error(decoding) <= decoding.noise <= decoding.bound <= accuracy.rtol
    else:
        assert scheme.weight_a * scheme.weight_b > 1
        assert scheme.points == "equispaced" or exponent < -10


def responses_needed(scheme, accuracy, seed):
    decoder = Decoder(code_of(scheme), accuracy)
    for count, slot in enumerate(np.random.default_rng(seed).permutation(420).tolist(), 1):
        if decoding := decoder.add(slot):
            return count, decoding
    raise AssertionError("never decoded")


@pytest.mark.parametrize("delta", range(1, 15))
def test_the_default_at_the_papers_setting(delta):
    groups = 420 // Scheme(k_p=14, delta_p=delta).group_size
    scheme = Scheme(k_p=14, delta_p=delta, groups=groups)
    problem, counts = Problem(scheme, rows=8), []
    for seed in range(30):
        count, decoding = responses_needed(scheme, Accuracy(1e-10, 8 * delta), seed)
        assert problem.error(decoding) <= 1e-10 * np.abs(problem.truth).max()
        counts.append(count)
    if delta in (1, 2, 4, 7):
        papers = dataclasses.replace(scheme, decode="groups")
        theirs = [responses_needed(papers, Accuracy(), seed)[0] for seed in range(30)]
        assert np.mean(counts) <= np.mean(theirs) / 3


@pytest.mark.parametrize(
    "parameters", [{"k_p": 100, "delta_p": 100}, {"k_a": 6, "k_b": 5, "k_p": 4, "delta_p": 4}]
)
def test_auto_points_are_stable_at_high_degree(parameters):
    problem = Problem(Scheme(**parameters))
    assert problem.error(minimal_decoding(problem.code, Accuracy(1e-10))) < 1e-13
