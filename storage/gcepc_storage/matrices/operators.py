"""The operator ``@`` of a matrix that is not in memory."""

from __future__ import annotations

from typing import Any

import numpy as np

from .hooks import engine


class Multiplying:
    """Sends ``@`` and `numpy.matmul` to the workers. NumPy would load the matrix, dense."""

    def __matmul__(self, other: Any) -> Any:
        return engine().multiply(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return engine().multiply(other, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and method == "__call__" and not options:
            return engine().multiply(*inputs)
        if any(isinstance(x, Multiplying) for x in options.get("out", ())):
            return NotImplemented
        loaded = (np.asarray(x) if isinstance(x, Multiplying) else x for x in inputs)
        if isinstance(options.get("where"), Multiplying):
            options["where"] = np.asarray(options["where"])
        return getattr(ufunc, method)(*loaded, **options)
