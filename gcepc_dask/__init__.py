"""Similarities, correlations and products of matrices larger than memory, on Dask.

Begin with `open_matrix`, `similar` and `crossprod`. Examples assume ``import gcepc_dask as gcepc``
and ``import numpy as np``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gcepc_storage.errors import (
    AccuracyError,
    BudgetError,
    ClusterError,
    GcepcError,
    InputError,
    StoreError,
)
from gcepc_storage.matrices import hooks as _hooks

from . import settings as _settings  # noqa: F401  (registers the defaults with Dask)
from .version import __version__ as __version__

if TYPE_CHECKING:
    from gcepc_storage.matrices.matrix import Matrix
    from gcepc_storage.opening import open_matrix

    from .api import crossprod, matmul, plan, similar, verify
    from .coding.scheme import Scheme
    from .conversion import convert
    from .decomposition import Decomposition, pca, svd
    from .operator import Operator, encode
    from .planning.plan import Plan
    from .product import Product
    from .report import Report
    from .stacking import concat
    from .transformer import KNeighborsTransformer as KNeighborsTransformer

__all__ = [
    "AccuracyError",
    "BudgetError",
    "ClusterError",
    "Decomposition",
    "GcepcError",
    "InputError",
    "Matrix",
    "Operator",
    "Plan",
    "Product",
    "Report",
    "Scheme",
    "StoreError",
    "concat",
    "convert",
    "crossprod",
    "encode",
    "matmul",
    "open_matrix",
    "pca",
    "plan",
    "similar",
    "svd",
    "verify",
]

# Distributed, SciPy and Numba take over a second to import, which `gcepc --help` should not pay.
_HOMES = {
    # It is not in `__all__`, since it needs scikit-learn.
    "KNeighborsTransformer": "gcepc_dask.transformer",
    "Matrix": "gcepc_storage.matrices.matrix",
    "Operator": "gcepc_dask.operator",
    "Plan": "gcepc_dask.planning.plan",
    "Product": "gcepc_dask.product",
    "Report": "gcepc_dask.report",
    "Scheme": "gcepc_dask.coding.scheme",
    "concat": "gcepc_dask.stacking",
    "convert": "gcepc_dask.conversion",
    "encode": "gcepc_dask.operator",
    "open_matrix": "gcepc_storage.opening",
    **dict.fromkeys(["Decomposition", "pca", "svd"], "gcepc_dask.decomposition"),
    **dict.fromkeys(["crossprod", "matmul", "plan", "similar", "verify"], "gcepc_dask.api"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_hooks.register(
    engine=lambda: import_module("gcepc_dask.engine"),
    display=lambda: import_module("gcepc_dask.display.reprs"),
)
