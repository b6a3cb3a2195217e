"""A local path or URL, with the few byte-level operations that stores need."""

from __future__ import annotations

import contextlib
import errno
import functools
import io
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO, Any

import fsspec

from ..errors import (
    GcepcError,
    InputError,
    InputTypeError,
    MissingDependencyError,
    NotFoundError,
    StoreError,
)
from ..messages import shortened
from . import disk, remote, web
from .web_file import WebFile

_READ_AHEAD_BYTES = 4 * 2**20

_URL_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*")
_S3_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^/]*=[^/]*")
_SECRET_OPTION = re.compile(r"key|secret|token|pass|credential|auth|connection", re.IGNORECASE)


class Location:
    """Where something is stored. Local paths are absolute, so workers may run elsewhere.

    Neither ``str`` nor ``repr`` shows credentials, and failures of the file system come out
    as :class:`StoreError`, naming the path.
    """

    def __init__(
        self, path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"Expected a path or URL, got {type(path).__name__}.")
        url = os.fspath(path).removeprefix("file://")
        if not url:
            raise InputError("The path is empty. Name a file, folder or URL.")
        self.local = "://" not in url
        self.url = os.path.abspath(os.path.expanduser(url)) if self.local else url.rstrip("/")
        self.storage_options = dict(storage_options or {})

    def __truediv__(self, name: str) -> Location:
        base, query = self._split()
        return self._at(f"{base}/{name}{query}")

    def __str__(self) -> str:
        if self.local:
            return self.url
        return (_S3_SECRETS if self.on_s3 else _URL_SECRETS).sub("", self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def _at(self, url: str) -> Location:
        other = object.__new__(Location)
        other.__dict__.update(self.__dict__, url=url)
        return other

    @property
    def on_s3(self) -> bool:
        return self.url.startswith(("s3://", "s3a://"))

    def _split(self) -> tuple[str, str]:
        """The path and the query. Any other question mark is a part of a name."""
        if self.local or self.on_s3:
            return self.url, ""
        base, mark, query = self.url.partition("?")
        return (base, mark + query) if "=" in query or not self.listable else (self.url, "")

    @property
    def name(self) -> str:
        return os.path.basename(str(self))

    @property
    def parent(self) -> Location:
        base, query = self._split()
        return self._at(os.path.dirname(base) + query)

    def parents(self) -> Iterator[Location]:
        location = self
        while location.parent.url != location.url:
            location = location.parent
            yield location

    def contains(self, other: Location) -> bool:
        """Whether `other` is this place or lies inside it, through links too."""
        mine, theirs = (os.path.realpath(x.url) if x.local else str(x) for x in (self, other))
        return (theirs + "/").startswith(mine.rstrip("/") + "/")

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and the path within it."""
        if self.local:
            return fsspec.filesystem("file"), self.url
        # Other processes write beside this one, so a cached listing would be stale.
        options = {"use_listings_cache": False, **self.storage_options}
        options = web.without_compression(self.url, options)
        try:
            fs, path = fsspec.core.url_to_fs(self.url, **options)
        except ImportError as error:
            extra = "s3" if self.on_s3 else None if self.listable else "http"
            remedy = f" Install the extra {extra!r} of gcepc-dask." if extra else ""
            raise MissingDependencyError(f"{self}: {str(error).rstrip('.')}.{remedy}") from None
        return fs, path

    @contextlib.contextmanager
    def naming_errors(self, action: str) -> Iterator[None]:
        """Turn a failure of the file system into a `StoreError` free of credentials."""
        try:
            yield
        except GcepcError:
            raise
        except FileNotFoundError as error:
            cause = web.FORBIDDEN if web.is_forbidden(error) else "it does not exist"
            raise NotFoundError(f"Cannot {action} {self}: {cause}.") from None
        except Exception as error:
            # Remote file systems raise their own kinds of error, not only OSError.
            if self.local and not isinstance(error, OSError):
                raise
            cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
            full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
            remedy = " Free some space and run the same call again." if full else ""
            raise StoreError(f"Cannot {action} {self}: {self.redact(cause)}.{remedy}") from None

    def redact(self, text: str) -> str:
        """A library's `text` for a message: short, and without this location's credentials."""
        for secret in _secrets(self.storage_options):
            text = text.replace(secret, "***")
        return shortened(_URL_SECRETS.sub("", text))

    @property
    def listable(self) -> bool:
        """Whether folders can be listed here. Over HTTP they cannot."""
        return not self.url.startswith(("http://", "https://"))

    def exists(self) -> bool:
        if self.local:
            return os.path.exists(self.url)
        if self._kind():
            return True
        if self.listable or self.name in web.ZARR_METADATA:
            return False
        return any((self / name).is_file() for name in web.ZARR_METADATA)

    def is_vacant(self) -> bool:
        """`not exists()`, but sooner if that is so, and slower for a large folder."""
        if self.local or not self.listable:
            return not self.exists()
        with self.naming_errors("reach"):
            return remote.is_vacant(*self.filesystem())

    def is_file(self) -> bool:
        if self.local:
            return os.path.isfile(self.url)
        if not self.listable:
            return self._kind() == "file"
        with self.naming_errors("reach"):
            return remote.is_file(*self.filesystem())

    def _kind(self) -> str | None:
        with self.naming_errors("reach"):
            return (remote.kind if self.listable else web.served)(*self.filesystem())

    def not_found(self) -> NotFoundError:
        """The error for a place where nothing was found. A web server may have refused it."""
        if not self.listable:
            fs, path = self.filesystem()
            try:
                fs.info(path)
            except FileNotFoundError as error:
                if web.is_forbidden(error):
                    return NotFoundError(f"Cannot read {self}: {web.FORBIDDEN}.")
        return NotFoundError(f"{self} does not exist.")

    def children(self) -> list[str]:
        """The names in this folder; none when it does not exist, or is not `listable`."""
        if not self.listable:
            return []
        with self.naming_errors("list"):
            try:
                if self.local:
                    return sorted(os.listdir(self.url))
                fs, path = self.filesystem()
                # A folder's marker is listed under the folder's own name.
                paths = {found.rstrip("/") for found in fs.ls(path, detail=False)} - {path}
            except (FileNotFoundError, NotADirectoryError):
                return []
            return sorted(map(os.path.basename, paths))

    def start_listing(self) -> Callable[[], list[str]]:
        """Begin to list `files`. The result waits for them."""
        with self.naming_errors("list"):
            wait = remote.list_files(*self.filesystem())
        return self.naming_errors("list")(wait)

    def files(self) -> list[str]:
        """The paths from this folder of the files in it, at any depth."""
        return self.start_listing()()

    def open(self, ahead: int = _READ_AHEAD_BYTES) -> IO[bytes]:
        """This file, for reading. A remote one is fetched `ahead` bytes at a time."""
        with self.naming_errors("open"):
            if self.local:
                return open(self.url, "rb")
            fs, path = self.filesystem()
            if self.listable:
                file: IO[bytes] = fs.open(path, block_size=ahead)
                return file
            return io.BufferedReader(WebFile(fs, path, lambda: self.naming_errors("read")), ahead)

    def start_read(self, span: range | None = None) -> Callable[[], bytes]:
        """Begin to read this file, or what it has of `span`. The result waits for the bytes."""
        with self.naming_errors("read"):
            wait = remote.fetch(*self.filesystem(), span)
        return self.naming_errors("read")(wait)

    def read_bytes(self) -> bytes:
        return self.start_read()()

    def read_json(self) -> Any:
        try:
            return json.loads(self.read_bytes())
        except ValueError as error:
            raise StoreError(f"{self} is damaged: {error}. Write the store again.") from None

    def start_write(self, content: bytes) -> Callable[[], None]:
        """Begin to write this file, which nobody reads yet. The result waits until it is there."""
        with self.naming_errors("write"):
            if self.local:
                with open(disk.create(self.url), "wb") as file:
                    file.write(content)
                return lambda: None
            fs, path = self.filesystem()
            wait = remote.start(fs, "pipe_file", path, content)
        again = functools.partial(fs.pipe_file, path, content)
        return self.naming_errors("write")(lambda: remote.in_folder(fs, path, wait, again))

    def write(self, content: bytes) -> None:
        self.start_write(content)()

    def sync(self, inside: bool = True) -> None:
        """Wait until this local file or folder, and all `inside` it, would survive a power cut."""
        if self.local:
            with self.naming_errors("write"):
                (disk.sync_tree if inside else disk.sync)(self.url)

    def remove(self) -> None:
        """Remove this file or folder, if it exists. Others may be removing it too."""
        if self.local:
            if os.path.isdir(self.url):
                disk.remove_tree(self.url)
            else:
                self.remove_file()
        elif inside := self.files():
            self.remove_files(inside)
            self.remove_if_empty()
        elif self.is_file():
            self.remove_file()

    def remove_file(self) -> None:
        with self.naming_errors("remove"), contextlib.suppress(FileNotFoundError):
            if self.local:
                os.unlink(self.url)
            else:
                fs, path = self.filesystem()
                fs.rm_file(path)

    def remove_files(self, names: Iterable[str]) -> None:
        """Remove some of this folder's `files`, in few requests."""
        with self.naming_errors("remove"):
            fs, path = self.filesystem()
            remote.remove_files(fs, [f"{path}/{name}" for name in names])

    def remove_if_empty(self) -> None:
        if self.local:
            with contextlib.suppress(OSError):
                os.rmdir(self.url)
        else:
            with self.naming_errors("remove"):
                remote.remove_folders(*self.filesystem())


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and value and _SECRET_OPTION.search(name):
            yield value
