"""A file or folder whose format is wanted. Each fact about it is fetched at most once."""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
import zipfile
from typing import IO

from ..places.location import Location
from ..places.web import ZARR_METADATA
from .files import naming_damage, open_random
from .tables.containers import is_tar
from .tables.lines import TextFile

_DOWNLOAD_BYTES = 2**14
"""What is downloaded at a time to tell a file's format."""

_HDF5 = b"\x89HDF\r\n\x1a\n"
_LEAST_USER_BLOCK = 512
_LARGEST_REMOTE_USER_BLOCK = 2**16
"""Each further size takes a request, which is spent only on a file that is named as HDF5."""


class Probe(contextlib.ExitStack):
    """Leaving its `with` block closes the file that it has looked into.

    `inner` is the rest of the path, inside the file or store; for 10x, the prefix of the names.
    """

    def __init__(self, location: Location, is_file: bool, inner: str = "") -> None:
        super().__init__()
        self.location, self.is_file, self.inner = location, is_file, inner

    @functools.cached_property
    def _file(self) -> IO[bytes]:
        return self.enter_context(open_random(self.location, _DOWNLOAD_BYTES))

    def _read(self, start: int, count: int) -> bytes:
        file = self._file
        with self.location.naming_errors("read"):
            file.seek(start)
            return file.read(count)

    @functools.cached_property
    def head(self) -> bytes:
        """The first bytes, as they are stored. A folder has none."""
        return self._read(0, _LEAST_USER_BLOCK) if self.is_file else b""

    @functools.cached_property
    def zip_members(self) -> list[str]:
        if not self.head.startswith(b"PK\x03\x04"):
            return []
        with naming_damage(self.location, "a zip file"), zipfile.ZipFile(self._file) as archive:
            return archive.namelist()

    @functools.cached_property
    def text(self) -> TextFile:
        return TextFile(self.location)

    @functools.cached_property
    def top(self) -> str:
        """The first lines of the text, whole."""
        chunks = self.text.chunks(size=_DOWNLOAD_BYTES)
        return "".join(chunk.text() for chunk in itertools.islice(chunks, 2))

    def has_suffix(self, *suffixes: str) -> bool:
        """Perhaps before that of a compression."""
        ending = rf"(?i)\.({'|'.join(suffixes)})(\.(gz|bz2|xz|zst|lz4))?$"
        return bool(re.search(ending, self.location.name))

    def files_ending(self, suffix: str) -> list[str]:
        """The names in a folder, without the hidden ones."""
        names = [] if self.is_file else self.location.children()
        return [name for name in names if name.endswith(suffix) and not name.startswith(".")]

    def is_zarr(self) -> bool:
        return not self.is_file and any((self.location / name).exists() for name in ZARR_METADATA)

    def is_hdf5(self) -> bool:
        """HDF5 may begin after a user block: 512, 1024, 2048, … bytes of anything else."""
        if self.head.startswith(_HDF5):
            return True
        # MATLAB's matrices would be read transposed, and of an archive only the first file.
        archive = is_tar(self.head) or self.zip_members
        if not self.is_file or archive or self.head.startswith(b"MATLAB 7.3"):
            return False
        named = re.search(r"(?i)\.(h5\w*|hdf5?|he5|nc4?|loom)$", self.location.name)
        start = _LEAST_USER_BLOCK
        while self.location.local or named or start <= _LARGEST_REMOTE_USER_BLOCK:
            if (found := self._read(start, len(_HDF5))) in (_HDF5, b""):
                return found == _HDF5
            start *= 2
        return False
