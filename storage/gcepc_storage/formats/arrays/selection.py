"""Some rows and columns of a file, as a view of backed AnnData or the genes of a 10x file are."""

from __future__ import annotations

import functools
import hashlib
from typing import Any

import numpy as np

from ...matrices.windowed import Windowed
from ...views.picked import picked


def select(base: Windowed, rows: Any, cols: Any) -> Windowed:
    """The rows and columns that slices, masks or lists of positions pick. It has no labels."""
    if base.column_major:
        return select(base.transposed(), cols, rows).transposed()
    down, across = (
        np.arange(side)[index].reshape(-1)
        for side, index in zip(base.shape, (rows, cols), strict=True)
    )
    view = picked(base, down, across)
    if type(view) is type(base):
        return view
    digests = [hashlib.sha256(positions.tobytes()).hexdigest() for positions in (down, across)]
    return view.replace(fingerprint=functools.partial(_fingerprint, base, digests))


def _fingerprint(base: Windowed, digests: list[str]) -> str | None:
    """In the form that interrupted jobs have on record."""
    digest = base.fingerprint()
    return digest and hashlib.sha256(repr((digest, *digests)).encode()).hexdigest()
