"""From whatever a user passes to a `Matrix`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from .errors import NotFoundError
from .location import Location
from .manifest import open_store, read_manifest
from .matrix import Matrix
from .memory import DenseInMemory, SparseInMemory


def open_matrix(source: Any, *, storage_options: Mapping[str, Any] | None = None) -> Matrix:
    """Open an array in memory or a store."""
    if isinstance(source, Matrix):
        return source
    if sp.issparse(source):
        return SparseInMemory(source)
    if isinstance(source, np.ndarray):
        return DenseInMemory(source)
    location = Location(source, storage_options)
    if location.is_file():
        from .formats.matrix_market import MatrixMarket
        from .formats.text import TextFile

        return MatrixMarket(TextFile(location))
    manifest = read_manifest(location)
    if manifest is None:
        raise NotFoundError(f"{location} is not a matrix store.")
    return open_store(location, manifest)
