"""The counts from which products are planned."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import gcepc_dask as gcepc
from gcepc_storage.matrices.profile import Profile, Spread
from support import random_matrix


def spread_of(counts):
    spread = Spread.empty(len(counts))
    spread.add_run(0, counts)
    return spread


@pytest.mark.parametrize("length", [300, 1500, 200_001])
@pytest.mark.parametrize("related", [True, False])
def test_the_pairs_of_two_operands_are_estimated_whether_their_hubs_coincide_or_not(
    length, related
):
    rng = np.random.default_rng(length)
    degrees = np.arange(1.0, length + 1) ** -0.6
    degrees = rng.permutation(6 * degrees / degrees.mean())
    a, b = rng.poisson(degrees), rng.poisson(degrees if related else rng.permutation(degrees))
    assert 0.5 < spread_of(a).pairs(spread_of(b)) / (a @ b) < 2


@given(st.integers(0, 99), st.sampled_from([40, 30_000]), st.sampled_from([0, 0.5, -2]))
def test_a_profile_is_the_same_however_its_matrix_is_cut(seed, width, shift):
    matrix = abs(random_matrix((700, width), 10 / width, seed=seed))
    matrix.data += shift
    whole, parts, entries = (Profile.empty(matrix.shape) for _ in range(3))
    whole.add_block(matrix)
    parts.add_block(matrix[:301, :17])
    parts.add_block(matrix[:301, 17:], 0, 17)
    parts.add_block(matrix[301:].tocsc(), 301)
    entries.add_entries(*sp.coo_array(matrix).coords, matrix.data)
    for other in parts, entries, Profile.from_json(matrix.shape, whole.to_json()):
        assert (other.largest, other.smallest) == (abs(matrix.data).max(), abs(matrix.data).min())
        for mine, theirs in (whole.rows, other.rows), (whole.cols, other.cols):
            assert (mine.counts == theirs.counts).all() and (mine.signed == theirs.signed).all()


def test_a_graph_times_itself_is_planned_for_its_hubs(tmp_path):
    rng, nodes = np.random.default_rng(0), 50_000
    weights = rng.permutation(np.arange(1.0, nodes + 1) ** -0.7)
    ends = rng.choice(nodes, (2, 300_000), p=weights / weights.sum())
    graph = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(nodes, nodes))
    profile = gcepc.convert(graph, tmp_path / "a.zarr").profile()
    products = np.diff(graph.indptr).astype(int) @ np.diff(graph.tocsc().indptr)
    assert profile.cols.pairs(profile.rows) == pytest.approx(products, rel=0.2)
