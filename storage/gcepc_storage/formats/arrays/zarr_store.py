"""Other tools' Zarr stores, of format 2 or 3."""

from __future__ import annotations

import base64
import hashlib
import itertools
import json
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...memory import blocks
from ...places.location import Location
from ..files import naming_damage, rewritten
from .chunked import ChunkedArray
from .packing import PACKING_ATTRIBUTES, Packing, packing_of
from .tree import Node, join
from .zarr_chunks import ChunkDecoder, key_pattern
from .zarr_files import Archive, Files, Folder


class ZarrTree:
    container = "Zarr"

    def __init__(self, location: Location, zipped: bool) -> None:
        self.location: Location | None = location
        self._files = Archive(location) if zipped else Folder(location)

    def forget(self) -> None:
        self._files.forget()

    def node(self, path: str) -> Node:
        # A group is read here, since zarr-python would parse consolidated metadata of all else.
        with naming_damage(self._files.location, "Zarr"):
            if content := self._files.document(join(path, "zarr.json")):
                document = json.loads(content)
                if document["node_type"] == "array":
                    return _ZarrInPlace(self._files, path, 3)
                return dict(document.get("attributes") or {})
            if self._files.document(join(path, ".zarray")):
                return _ZarrInPlace(self._files, path, 2)
            if self._files.document(join(path, ".zgroup")):
                return dict(json.loads(self._files.document(join(path, ".zattrs")) or b"{}"))
            return None

    def children(self, path: str) -> list[str]:
        names = self._files.children(path)
        return [name for name in names if name != "zarr.json" and not name.startswith(".")]


def zarr_packing(array: Any, name: str) -> Packing | None:
    """The packing of a zarr-python array, with the fill value where xarray puts it."""
    told, dtype = dict(array.attrs), np.dtype(array.dtype)
    if isinstance(mark := told.get("_FillValue"), str) and dtype.kind == "f":
        # JSON has no NaN, so xarray writes every float as its bytes.
        told["_FillValue"] = _from_base64(mark)
    elif isinstance(mark, list) and dtype.kind == "c":
        real, imaginary = (_from_base64(x) if isinstance(x, str) else x for x in mark)
        told["_FillValue"] = complex(real, imaginary)
    elif mark is None and array.metadata.zarr_format == 2 and array.fill_value is not None:
        # In format 2 it is the array's own. But every array has one, and it is 0 by default.
        signs = "_ARRAY_DIMENSIONS" in told, "scale_factor" in told or "add_offset" in told
        if all(signs) or (any(signs) and array.fill_value != 0):
            told["_FillValue"] = array.fill_value
    return packing_of(dtype, told, name)


def _from_base64(text: str) -> Any:
    try:
        return struct.unpack("<d", base64.b64decode(text, validate=True))[0]
    except (ValueError, struct.error):
        return text


class _ZarrInPlace(ChunkedArray):
    _array: Any = None
    _checked = False

    def __init__(self, files: Files, path: str, version: int) -> None:
        self.files, self.path, self.version = files, path, version
        self.header = self._read_header()
        array = self._opened()
        self.shape, self.dtype, self.chunks = array.shape, np.dtype(array.dtype), array.chunks
        self.packing = zarr_packing(array, self.name)
        self.per_file, self.keys = array.shards or array.chunks, key_pattern(array)
        # From a server, zarr-python's fetching many chunks at once matters more than its copies.
        self.decoder = ChunkDecoder.of(array) if files.location.local else None
        self._checked = True

    @property
    def name(self) -> str:
        return join(str(self.files.location), self.path)

    @property
    def _metadata_keys(self) -> list[str]:
        names = ["zarr.json"] if self.version == 3 else [".zarray", ".zattrs"]
        return [join(self.path, name) for name in names]

    def _read_header(self) -> bytes:
        """A digest of all in the metadata that decides what the chunks mean."""
        document, *others = (
            json.loads(self.files.document(k) or b"{}") for k in self._metadata_keys
        )
        told = (others[0] if others else document.pop("attributes", None)) or {}
        text = json.dumps([document, [told.get(key) for key in PACKING_ATTRIBUTES]], sort_keys=True)
        if '"id": "pickle"' in text or '"name": "numcodecs.pickle"' in text:
            raise InputError(f"{self.name} holds pickled objects, which are never loaded.")
        return hashlib.sha256(text.encode()).digest()

    def _opened(self) -> Any:
        from .zarr_library import open_array

        if (array := self._array) is None:
            array = self._array = open_array(self.files, self.path, self.version)
        return array

    def check(self) -> None:
        with self._naming_damage():
            if not self._checked and self._read_header() != self.header:
                raise rewritten(self.name)
        self._checked = True

    def _naming_damage(self) -> Any:
        return naming_damage(
            self.files.location, f"Zarr, at {self.path!r}" if self.path else "Zarr"
        )

    def forget(self) -> None:
        # zarr-python's array keeps only the metadata, which is checked again.
        self._band, self._checked = None, False
        self.files.forget()

    @property
    def passing_bytes(self) -> int:
        # The decoder holds one chunk, encoded and decoded.
        return 2 * self.chunk_bytes if self.decoder else super().passing_bytes

    def fetch(self, window: tuple[slice, ...]) -> np.ndarray:
        self.check()
        with self._naming_damage():
            return np.asarray(self._opened()[window])

    def fetch_into(self, window: tuple[slice, ...], out: np.ndarray) -> None:
        if self.decoder is None:
            super().fetch_into(window, out)
            return
        self.check()
        with self._naming_damage():
            self.decoder.read(self.files, self.path, window, out)

    def _chunk_keys(self) -> list[str]:
        counts = (-(-side // size) for side, size in zip(self.shape, self.per_file, strict=True))
        return [self.keys % index for index in itertools.product(*map(range, counts))]

    def unlisted_files(self) -> list[Location]:
        if self.files.location.listable or isinstance(self.files, Archive):
            return []
        keys = self._metadata_keys + [join(self.path, key) for key in self._chunk_keys()]
        return [self.files.location / key for key in keys]

    def absent_chunks(self) -> Iterator[range]:
        parts = blocks.steps(range(self.shape[0]), self.per_file[0])
        stored = self.files.stored(self.path, self._chunk_keys())
        return (part for part, there in zip(parts, stored, strict=True) if not there)
