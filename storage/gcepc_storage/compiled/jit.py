"""Compiling with Numba, into a cache that many processes and hosts can fill at once.

Numba's own cache numbers its files and lists them in an index. Two processes that compile at once
can take the same number, and later calls then run the code of other types. Here a file is named
for all that decides its code, so whoever writes it writes the same thing.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import FunctionCache

u64: Any = np.uint64
"""Indices are read as unsigned, which spares Numba's test for negative ones on every access."""

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract"},
    "error_model": "numpy",
    # Loops allocate nothing, so arrays need no reference counts, which took a third of the time.
    "_nrt": False,
}
_DIGEST_BYTES = 32


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and keep the code on disk where that is possible."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    # There may be nowhere to keep the cache, as in a read-only container.
    with contextlib.suppress(RuntimeError, OSError):
        cache = _Cache(function)
        if hasattr(cache, "_cache_file"):
            cache._cache_file = _Files(Path(cache.cache_path), function)
            dispatcher._cache = cache
    return dispatcher


_UNWRAPPED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined: Any = numba.njit(forceinline=True, **_OPTIONS | _UNWRAPPED)
"""For a piece of a `compiled` function."""


class _Cache(FunctionCache):
    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


class _Files:
    """One file for each signature, processor and version of the source, after its checksum."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder, self._function = folder, function

    def _path(self, key: Any) -> Path:
        module = self._function.__module__
        facts = key, _source_digest(module), numba.__version__, np.__version__, sys.version
        digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:32]
        return self._folder / f"{module.rpartition('.')[2]}.{self._function.__name__}-{digest}.nbc"

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        return pickle.loads(code) if hashlib.sha256(code).digest() == checksum else None

    def save(self, key: Any, data: Any) -> None:
        path, code = self._path(key), serialize.dumps(data)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """There is no index to empty."""


@functools.cache
def _source_digest(module: str) -> str:
    """Of a module, and of all whose compiled pieces it uses, however indirectly.

    Constants are compiled in too, and leave no trace of their module. So whole folders are read.
    """
    names, unread = {module, __name__}, [module]
    while unread:
        values = vars(sys.modules[unread.pop()]).values()
        pieces = (getattr(value, "__wrapped__", None) for value in values)
        found = {piece.__module__ for piece in pieces if inspect.isfunction(piece)} - names
        names |= found
        unread += found
    folders = {Path(inspect.getfile(sys.modules[name])).parent for name in names}
    return hashlib.sha256(b"".join(sorted(map(_folder_digest, folders)))).hexdigest()


@functools.cache
def _folder_digest(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.glob("*.py"))))).digest()
