"""The stage that counts an operand's entries for the planner."""

from __future__ import annotations

import functools

from gcepc_storage.matrices.profile import Profile
from gcepc_storage.matrices.windowed import Windowed

from ..worker import survey_tasks
from .workers import Workers, windows


def profiled(workers: Workers, matrix: Windowed) -> Windowed:
    """The matrix with its profile known, which the workers measure unless it is stored."""
    if matrix.known_profile:
        return matrix
    total, slab = Profile.empty(matrix.shape), workers.budget.slab // 2
    work = [
        functools.partial(survey_tasks.measure, matrix.crop(*window), *window, slab)
        for window in windows(matrix, workers.task_count)
    ]
    workers.map("profile", work, total.merge)
    # On a copy, since the source may change while the user keeps the matrix.
    return matrix.replace(known_profile=total)
