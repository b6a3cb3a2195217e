"""The public function that stacks matrices."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from gcepc_storage.errors import InputTypeError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.opening import open_matrix
from gcepc_storage.transforms.concat import concat as concatenated


def concat(sources: Iterable[Any], **read_options: Any) -> Matrix:
    """The rows of several matrices, one below the other, as a lazy `Matrix`.

    Where every part names its columns, they meet by name, and one that a part lacks is zero there.
    Otherwise they meet by position. The result is sparse if any part is.

    Parameters
    ----------
    sources : sequence
        Of anything that `open_matrix` takes. A vector is one row.
    **read_options
        As for `open_matrix`, for the sources that are paths.

    Examples
    --------
    >>> gcepc.concat([np.eye(2), np.ones((1, 2))]).shape
    (3, 2)
    """
    if isinstance(sources, str | os.PathLike) or hasattr(sources, "shape"):
        raise InputTypeError("concat takes a list of matrices or paths, as in concat([a, b]).")
    return concatenated(
        [
            open_matrix(source, **read_options if isinstance(source, str | os.PathLike) else {})
            for source in sources
        ]
    )
