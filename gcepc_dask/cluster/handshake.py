"""The first task of each worker: does it have this package, and can it see the job's paths?"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle

from gcepc_storage.errors import ClusterError, GcepcError, NotFoundError
from gcepc_storage.places.location import Location

from ..version import __version__


def handshake(paths: Sequence[Location], load_kernels: bool = True) -> Callable[[], Any]:
    """A function that can be sent to a process which lacks the package.

    Being local, it is pickled by value, and it keeps our classes packed until it has checked.
    With `load_kernels` it makes a worker ready for tasks, and for calls on a line.
    """
    expected, packed = __version__, cloudpickle.dumps(list(paths))

    def check() -> Any:
        import importlib
        import pickle

        try:
            found = importlib.import_module("gcepc_dask").__version__
            if found != expected:
                return "version", found
            if load_kernels:
                importlib.import_module("gcepc_dask.methods")
                if worker := importlib.import_module("gcepc_dask.worker.context").dask_worker():
                    importlib.import_module("gcepc_dask.worker.line").take_calls(worker)
        except ImportError as error:
            return "import", str(error)
        unseen = [str(path) for path in pickle.loads(packed) if not path.exists()]
        return ("path", unseen[0]) if unseen else None

    return check


def handshake_error(who: str, answer: Any) -> GcepcError | None:
    """The error for what a handshake returned, if anything is wrong."""
    if answer is None:
        return None
    kind, detail = answer
    if kind == "path":
        return NotFoundError(
            f"{who} cannot see {detail}. Workers read the operands and write the product "
            "themselves. Put those on a shared file system or at a URL; or name a folder or URL "
            "that every worker sees as scratch= (--scratch), to have them copied through it."
        )
    problem = (
        f"has gcepc-dask {detail}" if kind == "version" else f"cannot import gcepc-dask ({detail})"
    )
    return ClusterError(
        f"{who} {problem}, and this client has {__version__}. Install that version on the "
        "scheduler and on every worker, and restart them."
    )
