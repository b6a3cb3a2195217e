"""The root of a store: a Zarr group whose attributes list the tiles. See docs/formats.md."""

from __future__ import annotations

import json
from typing import Any

import google_crc32c

from ..errors import StoreError
from ..location import Location
from ..profile import Profile
from .chunks import group_metadata
from .stored_matrix import StoredMatrix
from .tile import Tile

FORMAT_VERSION = 1
TILES = "tiles"


def read_manifest(location: Location) -> dict[str, Any] | None:
    """The manifest of the store at `location`; None when something else, or nothing, is there."""
    root = location / "zarr.json"
    if not root.is_file():
        return None
    document = root.read_json()
    attributes = document.get("attributes") if isinstance(document, dict) else None
    manifest = attributes.get("gcepc") if isinstance(attributes, dict) else None
    if not isinstance(manifest, dict):
        return None
    if manifest.get("version") != FORMAT_VERSION:
        raise StoreError(
            f"{location} has format version {manifest.get('version')}, and this release of "
            f"gcepc-dask reads version {FORMAT_VERSION}. Upgrade gcepc-dask."
        )
    return manifest


def _checksum(manifest: dict[str, Any]) -> int:
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return int(google_crc32c.value(json.dumps(content, sort_keys=True).encode()))


def write_manifest(location: Location, matrix: StoredMatrix | None) -> None:
    """Make `matrix` the store's content in one step; with None, mark the store unfinished."""
    manifest: dict[str, Any] = {"version": FORMAT_VERSION, "complete": matrix is not None}
    if matrix is not None:
        manifest |= {
            "shape": list(matrix.shape),
            "dtype": matrix.dtype.name,
            "sparse": matrix.sparse,
            "tiles": [tile.to_json() for tile in matrix.tiles],
            "profile": matrix.known_profile and matrix.known_profile.to_json(),
        }
    manifest["checksum"] = _checksum(manifest)
    (location / "zarr.json").publish_json(group_metadata({"gcepc": manifest}))


def open_store(location: Location, manifest: dict[str, Any]) -> StoredMatrix:
    """The matrix in a finished store."""
    if manifest.get("checksum") != _checksum(manifest):
        raise StoreError(
            f"{location} is damaged: its list of tiles fails its checksum. "
            "Restore the store, or write it again."
        )
    if not manifest["complete"]:
        raise StoreError(
            f"{location} is unfinished: the job that writes it is running or was interrupted. "
            "Run the same call again to finish it."
        )
    shape = manifest["shape"][0], manifest["shape"][1]
    profile = manifest["profile"] and Profile.from_json(shape, manifest["profile"])
    tiles = map(Tile.from_json, manifest["tiles"])
    matrix = StoredMatrix(
        location / TILES, shape, manifest["dtype"], manifest["sparse"], tiles, profile
    )
    matrix.location = location
    return matrix
