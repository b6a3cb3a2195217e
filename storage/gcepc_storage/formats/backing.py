"""The files behind an object that has no path: a memory map, an open dataset, a Dask graph.

No library says which they are, and a Dask graph may hold them at any depth, inside other
libraries' wrappers. So this follows the object's references, as the garbage collector does.
"""

from __future__ import annotations

import contextlib
import gc
import os
import pathlib
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..matrices.in_memory import is_instance
from ..matrices.matrix import Matrix, Source
from ..places.location import Location
from ..places.web import ZARR_METADATA

_NOT_FOLLOWED = {"asyncio", "distributed", "fsspec", "logging", "threading", "tornado", "numba"}
"""Packages whose objects lead to the whole process, and to no matrix of the caller's."""

_SPARSE_IN_PYTHON = sp.dok_array, sp.dok_matrix, sp.lil_array, sp.lil_matrix
"""These hold an object for each entry, and never a file."""


def files_behind(operand: Any) -> tuple[Source, ...]:
    # Only a task can open a path. Elsewhere, text is a name.
    has_tasks = hasattr(operand, "__dask_graph__")
    found: dict[tuple[str, bool], Source] = {}
    seen: dict[int, Any] = {}
    stack = [operand]
    while stack:
        if id(thing := stack.pop()) in seen or isinstance(thing, int | float | complex):
            continue
        seen[id(thing)] = thing
        sources: list[Source] = []
        if isinstance(thing, str | pathlib.Path):
            sources += _named(os.fspath(thing)) if has_tasks else ()
        elif isinstance(thing, _SPARSE_IN_PYTHON):
            continue
        elif isinstance(thing, tuple | list | dict):
            stack += gc.get_referents(thing)
        elif isinstance(thing, Matrix):
            sources += thing.sources()
        elif isinstance(thing, np.ndarray) and isinstance(thing.base, np.ndarray):
            stack.append(thing.base)
        elif isinstance(thing, np.ndarray):
            sources += _mapped(thing)
        elif is_instance(thing, "h5py", "Dataset", "Group"):
            sources += _hdf5_file(thing)
        elif is_instance(thing, "fsspec.core", "OpenFile"):
            sources.append(Source(_location(thing.fs, thing.path), watched=False))
        elif is_instance(thing, "zarr", "Array", "Group"):
            sources += _zarr_files(thing.store, thing.path)
        else:
            stack += _references(thing)
        found.update(((source.location.url, source.watched), source) for source in sources)
    return tuple(found[key] for key in sorted(found))


def _references(thing: Any) -> list[Any]:
    if isinstance(thing, types.FunctionType):
        # Not its module's globals, which hold whatever else the program has open.
        return [thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
    package = str(type(thing).__module__).partition(".")[0]
    if package in _NOT_FOLLOWED or isinstance(thing, type | types.ModuleType | types.FrameType):
        return []
    return gc.get_referents(thing)


def _named(text: str) -> Iterator[Source]:
    """A task's argument that is the path of a file or store. It may be one that is written."""
    if os.path.isfile(text) or (
        text and any(os.path.isfile(os.path.join(text, name)) for name in ZARR_METADATA)
    ):
        yield Source(Location(text), watched=False)


def _mapped(array: np.ndarray) -> Iterator[Source]:
    if array.flags.owndata or not array.size:
        return
    path = getattr(array, "filename", None) or _file_mapped_at(array.ctypes.data)
    if path and os.path.isfile(path):
        yield Source(Location(path))


def _file_mapped_at(address: int) -> str | None:
    """Maps other than NumPy's do not keep their path, but Linux lists them."""
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as maps:
        for line in maps:
            span, *fields = line.rstrip(b"\n").split(maxsplit=5)
            start, stop = (int(end, 16) for end in span.split(b"-"))
            if start <= address < stop:
                return os.fsdecode(fields[4]) if len(fields) == 5 else None
    return None


def _hdf5_file(node: Any) -> Iterator[Source]:
    if node and os.path.isfile(path := node.file.filename):
        # A file that is open for writing changes whenever HDF5 empties its cache.
        yield Source(Location(path), watched=node.file.mode == "r")


def _zarr_files(store: Any, inner: str) -> Iterator[Source]:
    from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

    while isinstance(store, WrapperStore):
        store = store._store
    if isinstance(store, ZipStore):
        yield Source(Location(store.path), watched=store.read_only)
    elif isinstance(store, LocalStore):
        yield Source(Location(store.root / inner))
    elif isinstance(store, FsspecStore):
        location = _location(getattr(store.fs, "sync_fs", store.fs), f"{store.path}/{inner}")
        # An address and options need not be enough to reach every file system again.
        yield Source(location, watched=location.local or location.on_s3)


def _location(fs: Any, path: str) -> Location:
    options = {k: v for k, v in fs.storage_options.items() if k != "asynchronous"}
    return Location(_url(fs, path), options)


def _url(fs: Any, path: str) -> str:
    """As a user would write it. fsspec's own leaves out the host."""
    protocol, _, rest = fs.unstrip_protocol(path).partition("://")
    if protocol == "file":
        return path
    host = ":".join(str(fs.storage_options[x]) for x in ("host", "port") if x in fs.storage_options)
    return f"{protocol}://" + f"{host}/{rest.lstrip('/')}".lstrip("/")
