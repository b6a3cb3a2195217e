"""Straggler-proof matrix products larger than memory, on Dask.

>>> import gcepc_dask as gcepc
>>> product = gcepc.crossprod("a.mtx.gz", out="c.zarr")  # doctest: +SKIP
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gcepc_storage import presentation as _presentation
from gcepc_storage.errors import (
    AccuracyError,
    BudgetError,
    ClusterError,
    GcepcError,
    InputError,
    StoreError,
)

from . import settings as _settings  # noqa: F401  (registers the defaults with Dask)
from .version import __version__ as __version__

if TYPE_CHECKING:
    from gcepc_storage.convert import convert
    from gcepc_storage.matrix import Matrix
    from gcepc_storage.opening import open_matrix

    from .api import crossprod, matmul, plan, verify
    from .coding.scheme import Scheme
    from .operator import Operator, encode
    from .planning.plan import Plan
    from .product import Product
    from .report import Report

__all__ = [
    "AccuracyError",
    "BudgetError",
    "ClusterError",
    "GcepcError",
    "InputError",
    "Matrix",
    "Operator",
    "Plan",
    "Product",
    "Report",
    "Scheme",
    "StoreError",
    "convert",
    "crossprod",
    "encode",
    "matmul",
    "open_matrix",
    "plan",
    "verify",
]

# Distributed, SciPy and Numba take over a second to import, which `gcepc --help` should not pay.
_HOMES = {
    "Matrix": "gcepc_storage.matrix",
    "Operator": "gcepc_dask.operator",
    "Plan": "gcepc_dask.planning.plan",
    "Product": "gcepc_dask.product",
    "Report": "gcepc_dask.report",
    "Scheme": "gcepc_dask.coding.scheme",
    "convert": "gcepc_storage.convert",
    "encode": "gcepc_dask.operator",
    "open_matrix": "gcepc_storage.opening",
    **dict.fromkeys(["crossprod", "matmul", "plan", "verify"], "gcepc_dask.api"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _render(thing: Any, form: _presentation.Form) -> str:
    from .display.reprs import render

    return render(thing, form)


_presentation.register(_render)
