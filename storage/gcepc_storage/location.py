"""A local path or URL, with the few byte-level operations that stores need."""

from __future__ import annotations

import contextlib
import errno
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

import fsspec

from . import web
from .errors import (
    GcepcError,
    InputError,
    InputTypeError,
    MissingDependencyError,
    NotFoundError,
    StoreError,
)

_URL_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*")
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
        base, mark, query = (self.url, "", "") if self.local else self.url.partition("?")
        return self._at(f"{base}/{name}{mark}{query}")

    def __str__(self) -> str:
        return self.url if self.local else _URL_SECRETS.sub("", self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def _at(self, url: str) -> Location:
        other = object.__new__(Location)
        other.__dict__.update(self.__dict__, url=url)
        return other

    @property
    def name(self) -> str:
        return os.path.basename(str(self))

    @property
    def parent(self) -> Location:
        base, mark, query = (self.url, "", "") if self.local else self.url.partition("?")
        return self._at(os.path.dirname(base) + mark + query)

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
        try:
            fs, path = fsspec.core.url_to_fs(self.url, **options)
        except ImportError as error:
            raise MissingDependencyError(
                f"{self}: {error}. For S3, install the extra 's3' of gcepc-dask."
            ) from None
        return fs, path

    @contextlib.contextmanager
    def naming_errors(self, action: str) -> Iterator[None]:
        """Turn a failure of the file system into a `StoreError` free of credentials."""
        try:
            yield
        except GcepcError:
            raise
        except FileNotFoundError:
            raise NotFoundError(f"Cannot {action} {self}: it does not exist.") from None
        except Exception as error:
            # Remote file systems raise their own kinds of error, not only OSError.
            if self.local and not isinstance(error, OSError):
                raise
            cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
            full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
            remedy = " Free some space and run the same call again." if full else ""
            raise StoreError(f"Cannot {action} {self}: {self.redact(cause)}.{remedy}") from None

    def redact(self, text: str) -> str:
        """`text` without this location's credentials."""
        for secret in _secrets(self.storage_options):
            text = text.replace(secret, "***")
        return _URL_SECRETS.sub("", text)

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

    def is_file(self) -> bool:
        return os.path.isfile(self.url) if self.local else self._kind() == "file"

    def _kind(self) -> str | None:
        with self.naming_errors("reach"):
            fs, path = self.filesystem()
            if not self.listable:
                return web.served(fs, path)
            try:
                # Unlike fs.exists, this does not report a refusal or an outage as absence.
                return str(fs.info(path)["type"])
            except FileNotFoundError:
                return None

    def children(self) -> list[str]:
        """The names in this folder; none when it does not exist, or is not `listable`."""
        if not self.listable:
            return []
        with self.naming_errors("list"):
            fs, path = self.filesystem()
            try:
                paths = os.listdir(path) if self.local else fs.ls(path, detail=False)
            except (FileNotFoundError, NotADirectoryError):
                return []
            return sorted(os.path.basename(p.rstrip("/")) for p in paths if p != path)

    def open(self, mode: str = "rb") -> IO[bytes]:
        with self.naming_errors("open"):
            fs, path = self.filesystem()
            file: IO[bytes] = open(path, mode) if self.local else fs.open(path, mode)  # noqa: SIM115
            return file

    def read_bytes(self) -> bytes:
        with self.naming_errors("read"):
            fs, path = self.filesystem()
            return bytes(fs.cat_file(path))

    def read_many(self, names: Sequence[str]) -> list[bytes]:
        """The contents of files in this folder, fetched concurrently where that is possible."""
        with self.naming_errors("read"):
            fs, path = self.filesystem()
            ends = [None] * len(names)
            contents: list[Any] = fs.cat_ranges([f"{path}/{name}" for name in names], ends, ends)
        for name, content in zip(names, contents, strict=True):
            if isinstance(content, Exception):
                with (self / name).naming_errors("read"):
                    raise content
        return contents

    def read_json(self) -> Any:
        try:
            return json.loads(self.read_bytes())
        except ValueError as error:
            raise StoreError(f"{self} is damaged: {error}. Write the store again.") from None

    def write(self, *parts: Any) -> None:
        """Write buffers end to end as one file. Only for names that nobody reads yet."""
        with self.naming_errors("write"):
            if self.local:
                if not os.path.isdir(folder := os.path.dirname(self.url)):
                    os.makedirs(folder, exist_ok=True)
                with open(self.url, "wb") as file:
                    file.writelines(parts)
            else:
                fs, path = self.filesystem()
                fs.makedirs(os.path.dirname(path), exist_ok=True)
                fs.pipe_file(path, b"".join(parts))

    def publish_json(self, document: Any) -> None:
        """Write a document so that a reader sees the old file or the new one, whole."""
        content = json.dumps(document).encode()
        if not self.local:
            self.write(content)
            return
        draft = self._at(f"{self.url}.{uuid.uuid4().hex}.partial")
        try:
            draft.write(content)
            with self.naming_errors("write"):
                os.replace(draft.url, self.url)
        finally:
            draft.remove()

    def remove(self) -> None:
        """Remove this file or folder, if it exists. Others may be removing it too."""
        with self.naming_errors("remove"), contextlib.suppress(FileNotFoundError):
            if not self.local:
                fs, path = self.filesystem()
                fs.rm(path, recursive=True)
            elif os.path.isdir(self.url):
                shutil.rmtree(self.url, ignore_errors=True)
            else:
                os.unlink(self.url)

    def remove_if_empty(self) -> None:
        if self.local:
            with contextlib.suppress(OSError):
                os.rmdir(self.url)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and value and _SECRET_OPTION.search(name):
            yield value
