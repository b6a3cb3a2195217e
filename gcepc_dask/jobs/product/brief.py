"""Whether a product would be over before worker processes had started."""

from __future__ import annotations

import numpy as np

from gcepc_storage.errors import GcepcError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.profile import Profile
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.memory import blocks
from gcepc_storage.views.sparsified import Sparsified

from ...methods import METHODS
from ...planning import rates
from ...planning.planner import Planner
from ...planning.workload import Requirements, Resources
from ..factors import Factors
from ..nearly_zero import sampled_density, sparse_if_faster
from ..small import rough_bytes

_BRIEF_SECONDS = 4.0


def is_brief(factors: Factors, requirements: Requirements, resources: Resources) -> bool:
    leaves = [leaf for matrix in factors.inputs for leaf in matrix.leaves()]
    # Parsing and unpacking take a time that cannot be told from outside.
    if not all(isinstance(leaf, Windowed) and not leaf.slow_to_read for leaf in leaves):
        return False
    lanes = resources.workers * resources.threads
    surveying = sum(map(rough_bytes, leaves)) * rates.SURVEY_BYTE / lanes
    if surveying > _BRIEF_SECONDS:
        return False
    count = len(factors.distinct)
    guessed = [x.replace(known_profile=x.known_profile or _guessed(x)) for x in factors.inputs]
    guessed[:count] = sparse_if_faster(guessed[:count], requirements.query, _as_sampled)
    workload = factors.with_inputs(guessed).workload(requirements.query)
    try:
        choice = Planner(workload, resources, requirements, [*METHODS.values()]).rank()[0]
    except GcepcError:
        # The job itself says what is wrong, if that holds for the real profiles too.
        return False
    return surveying + choice.seconds <= _BRIEF_SECONDS


def _as_sampled(view: Windowed) -> Windowed:
    assert isinstance(view, Sparsified)
    entries = sampled_density(view.base) * view.shape[0] * view.shape[1]
    return view.replace(known_profile=_even(view.shape, entries))


def _guessed(matrix: Matrix) -> Profile:
    entries = matrix.shape[0] * matrix.shape[1]
    if matrix.sparse:
        size = sum(map(rough_bytes, matrix.leaves()))
        entries = min(entries, size // blocks.entry_bytes(matrix.dtype, sparse=True))
    return _even(matrix.shape, entries)


def _even(shape: tuple[int, int], entries: float) -> Profile:
    """As if the entries were ones, and every line had as many."""
    profile = Profile.empty(shape)
    profile.largest = profile.smallest = 1.0
    for axis in profile.rows, profile.cols:
        each = entries / max(1, axis.length)
        axis.counts[:], axis.peaks[:] = np.ceil(np.diff(axis.edges) * each), np.ceil(each)
        axis.squares = entries * each
    return profile
