"""Copying an operand that the workers cannot read where it is."""

from __future__ import annotations

from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.store.copying import write_tiles
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.views.transposed import Transpose

from .factors import Factors
from .session import Session


def stage(session: Session, matrix: Matrix, folder: TileFolder) -> Windowed:
    """The matrix in a form that the workers can read by windows."""
    if isinstance(matrix, Windowed) and session.in_place(matrix):
        return matrix
    if isinstance(matrix, Transpose):
        return stage(session, matrix.base, folder).transposed()
    session.driver.record.begin_stage("staging")
    if hasattr(matrix, "tile_tasks"):
        from .dask_input import stage_dask_array

        return stage_dask_array(session.driver, matrix, folder)
    return write_tiles(matrix, folder)


def hidden_arguments(session: Session, factors: Factors, out: bool) -> tuple[str, ...]:
    """The names of the inputs that the workers cannot see, and "out" if they cannot see that."""
    inputs: dict[str, Matrix | None] = dict(zip("ab", factors.distinct, strict=False))
    inputs |= {"mask": factors.restrictions.mask, "exclude": factors.restrictions.exclude}
    names = [name for name, x in inputs.items() if x is not None and session.is_hidden(x)]
    return (*names, "out") if out else tuple(names)
