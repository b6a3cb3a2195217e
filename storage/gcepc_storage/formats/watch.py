"""Telling that a matrix's files have changed, even where their size and time have not.

A fingerprint goes by size and time, and cannot take in more without orphaning the jobs that a
release was interrupted in. So a sample of the files is kept beside it.
"""

from __future__ import annotations

import bisect
import contextlib
import hashlib
import itertools
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..errors import InputError, NotFoundError
from ..matrices.matrix import Matrix
from ..places.location import Location
from .stamp import VERSION_KEYS, local_files, stamps

_WHOLE_BYTES, _WHOLE_FILES = 8 * 2**20, 256
"""Up to both, the sample is all of the content."""

_PIECES, _PIECE_BYTES = 16, 2**16

_CONTENT_TAGS = {"ETag", "etag"}
_TIME_KEYS = (
    *("mtime", "updated", "modify", "LastModified", "last_modified", "modified", "created"),
    *("modificationTime", "modification_time", "date_time", "sha"),
)
"""What fsspec's file systems call the time at which a file was written, or its revision."""


class Sample(NamedTuple):
    digest: str
    conclusive: bool
    """False if only pieces were read, of files whose time of writing is not known."""
    fingerprint_is_dated: bool
    """False if the fingerprint knows no more of some file than its size."""


class Watch:
    """The state of a matrix's files at one moment. A matrix that has none never changes.

    Each look lists the files and reads at most 8 MiB of them.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self._places = [source.location for source in matrix.sources() if source.watched]
        self.fingerprint = matrix.fingerprint() if matrix.location else None
        """Of a matrix that has a path. That of one in memory would take a pass over it."""
        self.sample = _sample(self._places)
        self.state = self.fingerprint or stamps(self._places), self.sample

    def changed(self) -> bool:
        return Watch(self.matrix).state != self.state

    def check(self, meanwhile: str) -> None:
        """Raise if the files have changed. `meanwhile` ends "… changed while"."""
        if self.changed():
            others = " or another of the operand's files" * (len(self._places) > 1)
            name = self.matrix.location or f"{self._places[0]}{others}"
            raise InputError(
                f"{name} changed while {meanwhile}. Run the call again once nothing writes to it."
            )


class _File(NamedTuple):
    location: Location
    size: int
    times: list[Any]
    """Those that the fingerprint may lack. Empty if the file system tells none."""
    in_fingerprint: bool
    """Whether the fingerprint has its time or version."""


def _sample(places: Sequence[Location]) -> Sample:
    # A web server is asked file by file, and the fingerprint has asked for them all.
    served = [place for place in places if not place.listable]
    chosen = [place for place in places if place.listable] + served[:: len(served) // _PIECES + 1]
    files = [file for place in chosen for file in _files(place)]
    whole = len(files) <= _WHOLE_FILES and sum(file.size for file in files) <= _WHOLE_BYTES
    # Content that was read whole needs no times, so a copy of it is the same operand.
    facts = [(file.size, [] if whole else file.times) for file in files]
    digest = hashlib.sha256(repr(facts).encode())
    spans = {i: [range(file.size)] for i, file in enumerate(files)} if whole else _pieces(files)
    for number, wanted in spans.items():
        digest.update(_read(files[number].location, wanted))
    dated = all(file.times or file.in_fingerprint for file in files)
    return Sample(digest.hexdigest(), whole or dated, all(file.in_fingerprint for file in files))


def _files(place: Location) -> Iterator[_File]:
    """The files there, without those whose tag in the fingerprint stands for their content."""
    if place.on_s3:
        return
    with place.naming_errors("list"):
        if place.local:
            for name, _ in sorted(local_files(place)):
                file = Location(place.url + name)
                with contextlib.suppress(FileNotFoundError):
                    # Unlike the time of writing, no program can set this one back.
                    status = os.stat(file.url)
                    yield _File(file, status.st_size, [status.st_ctime_ns], in_fingerprint=True)
            return
        fs, path = place.filesystem()
        if not place.listable:
            if place.is_file():
                yield _File(place, fs.info(path)["size"] or 0, [], in_fingerprint=True)
            return
        # Over FTP, the listing of a file gives it a wrong name.
        found = {path: fs.info(path)} if place.is_file() else fs.find(path, detail=True)
        for name, info in sorted(found.items()):
            told = {key for key, value in info.items() if value is not None} - {"size"}
            if told.isdisjoint(_CONTENT_TAGS):
                inner = name.removeprefix(path).lstrip("/")
                times = [str(info[key]) for key in _TIME_KEYS if key in told]
                known = not told.isdisjoint(VERSION_KEYS)
                yield _File(place / inner if inner else place, int(info["size"] or 0), times, known)


def _pieces(files: Sequence[_File]) -> dict[int, list[range]]:
    """Spans at even steps through the files laid end to end, by the number of their file."""
    ends = list(itertools.accumulate(file.size for file in files))
    last = max(0, ends[-1] - _PIECE_BYTES)
    spans: dict[int, list[range]] = {}
    for at in sorted({last * step // (_PIECES - 1) for step in range(_PIECES)}):
        if (number := bisect.bisect(ends, at)) < len(files):
            size = files[number].size
            start = at - (ends[number] - size)
            spans.setdefault(number, []).append(range(start, min(size, start + _PIECE_BYTES)))
    return spans


def _read(file: Location, spans: Sequence[range]) -> bytes:
    """What is there of the spans. A file that is needed and cannot be read fails in its reader."""
    parts = []
    with (
        contextlib.suppress(NotFoundError),
        file.naming_errors("read"),
        # fsspec raises ValueError for a web server that sends a file only from its start.
        contextlib.suppress(PermissionError, ValueError),
    ):
        fs, path = file.filesystem()
        if not any(spans):
            return b""
        with open(path, "rb") if file.local else fs.open(path, cache_type="none") as stream:
            for span in spans:
                stream.seek(span.start)
                parts.append(stream.read(len(span)))
    return b"".join(parts)
