"""The other files that an HDF5 file leads to: by links, virtual datasets and raw storage.

Where HDF5 cannot open the source of a virtual dataset, or raw storage ends early, it gives fill
values and no error. So the sources are looked up here, in the places where HDF5 looks.
"""

from __future__ import annotations

import contextlib
import errno
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import h5py

from ...errors import DamagedError, InputError, NotFoundError, StoreError
from .hdf5_filters import load_filters

_DEEPEST = 16
"""The most links in a chain, as in HDF5. It stops circles."""

_CHUNK_CACHE_BYTES = 2**20


def open_file(source: Any, mode: str = "r") -> Any:
    """An `h5py.File` from a path or a file object."""
    try:
        return h5py.File(source, mode, rdcc_nbytes=_CHUNK_CACHE_BYTES)
    except OSError as error:
        if error.errno == errno.EAGAIN or "already open for write" in str(error):
            raise StoreError(
                f"{source} is locked: a program has it open for writing, or ended while it had. "
                "Close it there, or pass the open h5py or AnnData object."
            ) from None
        if "unable to lock" in str(error).lower():
            raise StoreError(
                f"HDF5 cannot lock {source} on this file system. Set HDF5_USE_FILE_LOCKING=FALSE, "
                "on the workers too."
            ) from None
        raise


class Links:
    """Follows paths from file to file, which stay open as long as `stack`."""

    def __init__(self, name: str, stack: contextlib.ExitStack) -> None:
        self._name, self._stack = name, stack
        self.files: set[str] = set()
        """The other files that were met."""

    def follow(self, node: Any, path: str, depth: int = 0) -> Any:
        """The group or dataset at `path`, or None."""
        self._limit(depth)
        node = node["/"] if path.startswith("/") else node
        for step in (step for step in path.split("/") if step not in ("", ".")):
            link = node.get(step, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return None
            if isinstance(link, h5py.SoftLink):
                node = self.follow(node, link.path, depth + 1)
            elif isinstance(link, h5py.ExternalLink):
                file = self._open(node.file, link.filename, "HDF5_EXT_PREFIX")
                node = self.follow(file, link.path, depth + 1)
                if node is None:
                    raise self._missing(f"{link.path} in {link.filename}")
            else:
                node = node[step]
        return node

    def check_storage(self, dataset: Any, rows: slice | None = None, depth: int = 0) -> None:
        """Raise unless all is there that holds the dataset, or at least these rows of it."""
        self._limit(depth)
        load_filters(dataset, self._name)
        if dataset.is_virtual:
            self._check_virtual(dataset, rows, depth)
        elif dataset.external:
            self._check_raw(dataset)

    def _limit(self, depth: int) -> None:
        if depth > _DEEPEST:
            raise DamagedError(f"{self._name} is damaged: its links go in a circle.")

    def _missing(self, what: str) -> NotFoundError:
        return NotFoundError(
            f"{self._name} takes its values from {what}, which does not exist or which this "
            "process cannot see. Put it where the client and all workers find it."
        )

    def _refuse_remote(self, file: Any, name: str) -> None:
        if file.driver == "fileobj":
            raise InputError(
                f"{self._name} takes its values from another file, {name}, and HDF5 finds such "
                "files only on a disk. Download both."
            )

    def _find(self, file: Any, name: str, variable: str) -> str | None:
        self._refuse_remote(file, name)
        beside = os.path.dirname(os.path.abspath(file.filename))
        prefixes = os.environ.get(variable, "").replace("${ORIGIN}", beside).split(os.pathsep)
        folders = (
            *filter(None, prefixes),
            beside,
            "",
            os.path.dirname(os.path.realpath(file.filename)),
        )
        short = os.path.basename(name) if os.path.isabs(name) else name
        paths = [name] * os.path.isabs(name) + [os.path.join(f, short) for f in folders]
        return next((os.path.abspath(path) for path in paths if os.path.exists(path)), None)

    def _open(self, file: Any, name: str, variable: str) -> Any:
        if (path := self._find(file, name, variable)) is None:
            raise self._missing(name)
        self.files.add(path)
        # In the mode in which HDF5 will ask for it.
        return self._stack.enter_context(open_file(path, file.mode))

    def _check_virtual(self, dataset: Any, rows: slice | None, depth: int) -> None:
        layout = dataset.id.get_create_plist()
        for number in range(layout.get_virtual_count()):
            target = layout.get_virtual_vspace(number)
            if target.get_select_type() == h5py.h5s.SEL_NONE:
                continue
            box = _bounds(target)
            if rows and box and not (rows.start <= box[1][0] and box[0][0] < rows.stop):
                continue
            names = layout.get_virtual_filename(number), layout.get_virtual_dsetname(number)
            # Each is closed at once, since there may be more than a process can keep open.
            with contextlib.ExitStack() as stack:
                links = Links(self._name, stack)
                for source in links._sources(dataset.file, *names, depth + 1):
                    if box and not _covers(source, layout.get_virtual_srcspace(number), target):
                        raise DamagedError(
                            f"{self._name} takes more values from {names[1]} in {names[0]} than "
                            "there are. Fetch or write that file again."
                        )
                    links.check_storage(source, None, depth + 1)
                self.files |= links.files

    def _sources(self, file: Any, name: str, path: str, depth: int) -> Iterator[Any]:
        """The datasets of one mapping. With %b in a name, they are numbered from 0."""
        numbered = "%b" in f"{name} {path}".replace("%%", "")
        for number in itertools.count() if numbered else [0]:
            other, inner = (
                "%".join(part.replace("%b", str(number)) for part in text.split("%%"))
                for text in (name, path)
            )
            if number and other != "." and not self._find(file, other, "HDF5_VDS_PREFIX"):
                return
            holder = file if other == "." else self._open(file, other, "HDF5_VDS_PREFIX")
            if isinstance(source := self.follow(holder, inner, depth), h5py.Dataset):
                yield source
            elif number:
                return
            else:
                raise self._missing(f"{inner} in {other}")

    def _check_raw(self, dataset: Any) -> None:
        left = dataset.size * dataset.dtype.itemsize
        prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
        for name, offset, size in dataset.external:
            if left <= 0:
                break
            self._refuse_remote(dataset.file, name)
            # Unlike the other kinds, this one is not looked for beside the HDF5 file.
            path = os.path.abspath(os.path.join(prefix, name))
            if not os.path.exists(path):
                raise self._missing(path)
            if os.path.getsize(path) < offset + min(size, left):
                raise DamagedError(
                    f"{path}, which holds {self._name}, is cut short. Fetch it again."
                )
            self.files.add(path)
            left -= size


def _bounds(space: Any) -> Any:
    """The first and last corner of a selection; None if it has no end."""
    if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
        _, _, count, block = space.get_regular_hyperslab()
        if h5py.h5s.UNLIMITED in (*count, *block):
            return None
    return space.get_select_bounds()


def _covers(source: Any, wanted: Any, target: Any) -> bool:
    if wanted.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(math.prod(source.shape) >= target.get_select_npoints())
    last = wanted.get_select_bounds()[1]
    return len(last) == len(source.shape) and all(map(int.__lt__, last, source.shape))
