"""The root of a store: a Zarr group whose attributes list the tiles. See docs/store.md."""

from __future__ import annotations

import contextlib
import functools
import json
import re
from collections.abc import Sequence
from typing import Any

import google_crc32c

from ..errors import NotFoundError, StoreError
from ..matrices.labels import Labels
from ..matrices.profile import Profile
from ..matrices.ranking import Ranking
from ..places.location import Location
from .chunks import group_metadata
from .stored_labels import LabelGroup
from .stored_matrix import StoredMatrix
from .tile import Tile, tile_metadata

FORMAT_VERSION = 3
_UNPACKED_VERSION = 2
"""A store in which nothing is packed claims no more, so that earlier releases read it too."""

TILES, WORK = "tiles", "work"

RUN_FOLDER = re.compile(r"gcepc-[0-9a-f]{12}")
"""The name of a run's folder in `WORK`, by which a store is known before it has a manifest."""


def read_manifest(location: Location) -> dict[str, Any] | None:
    """The manifest of the store at `location`; None when something else, or nothing, is there."""
    root = location / "zarr.json"
    # A web server may answer for a missing file with a refusal or a page.
    if not ((root.listable and not root.local) or root.is_file()):
        return _unfinished(location)
    try:
        document = root.read_json()
    except NotFoundError:
        return _unfinished(location)
    attributes = document.get("attributes") if isinstance(document, dict) else None
    manifest = attributes.get("gcepc") if isinstance(attributes, dict) else None
    if not isinstance(manifest, dict):
        return None
    if manifest.get("version") not in range(1, FORMAT_VERSION + 1):
        raise StoreError(
            f"{location} has format version {manifest.get('version')}, and this release of "
            f"gcepc-dask reads up to version {FORMAT_VERSION}. Upgrade gcepc-dask."
        )
    return manifest


def foreign_attributes(location: Location) -> dict[str, Any]:
    """Those that a user has put beside the manifest, if it can be read."""
    with contextlib.suppress(StoreError, LookupError, TypeError, ValueError):
        attributes = dict((location / "zarr.json").read_json()["attributes"])
        return {name: value for name, value in attributes.items() if name != "gcepc"}
    return {}


def _unfinished(location: Location) -> dict[str, Any] | None:
    """What stands for the manifest until the first run has finished."""
    # Another tool's folder need not allow a listing.
    with contextlib.suppress(StoreError):
        if any(map(RUN_FOLDER.fullmatch, (location / WORK).children())):
            manifest = {"version": FORMAT_VERSION, "complete": False}
            return manifest | {"checksum": _checksum(manifest)}
    return None


def _checksum(manifest: dict[str, Any]) -> int:
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return int(google_crc32c.value(json.dumps(content, sort_keys=True).encode()))


def root_document(
    matrix: StoredMatrix, labels: Sequence[LabelGroup | None], run: str, attributes: dict[str, Any]
) -> bytes:
    """The content of zarr.json: the manifest, and the metadata of every node that it names."""
    is_packed = any(node and node.packed for node in (*matrix.tiles, *labels))
    manifest: dict[str, Any] = {
        "version": FORMAT_VERSION if is_packed else _UNPACKED_VERSION,
        "complete": True,
        "run": run,
        "shape": list(matrix.shape),
        "dtype": matrix.dtype.name,
        "sparse": matrix.sparse,
        "tiles": [tile.to_json() for tile in matrix.tiles],
        "labels": [group and group.to_json() for group in labels],
        "best_first": matrix.best_first,
        "ranking": matrix.ranking.to_json(),
        "profile": matrix.known_profile and matrix.known_profile.to_json(),
    }
    manifest["checksum"] = _checksum(manifest)
    nodes: dict[str, Any] = {}
    for tile in matrix.tiles:
        if tile.name not in nodes:
            nodes |= tile_metadata(tile, matrix.dtype, matrix.sparse)
    for group in filter(None, labels):
        nodes |= group.metadata()
    paths = {TILES: group_metadata({})} | {f"{TILES}/{path}": node for path, node in nodes.items()}
    consolidated = {"kind": "inline", "must_understand": False, "metadata": paths}
    document = group_metadata(attributes | {"gcepc": manifest})
    document["consolidated_metadata"] = consolidated
    return json.dumps(document, separators=(",", ":"), check_circular=False).encode()


def _check(location: Location, manifest: dict[str, Any]) -> None:
    if manifest.get("checksum") != _checksum(manifest):
        raise StoreError(
            f"{location} is damaged: its list of tiles fails its checksum. "
            "Restore the store, or write it again."
        )


def node_names(location: Location, manifest: dict[str, Any]) -> set[str]:
    """All in the folder of tiles that belongs to the matrix."""
    _check(location, manifest)
    return {node["name"] for key in ("tiles", "labels") for node in manifest.get(key, ()) if node}


def open_store(location: Location, manifest: dict[str, Any]) -> StoredMatrix:
    """The matrix in a finished store."""
    _check(location, manifest)
    if not manifest["complete"]:
        raise StoreError(
            f"{location} is unfinished: the job that writes it is running or was interrupted. "
            "Run the same call again to finish it."
        )
    shape = manifest["shape"][0], manifest["shape"][1]
    profile = manifest["profile"] and Profile.from_json(shape, manifest["profile"])
    tiles, folder = map(Tile.from_json, manifest["tiles"]), location / TILES
    matrix = StoredMatrix(folder, shape, manifest["dtype"], manifest["sparse"], tiles, profile)
    matrix.location, matrix.best_first = location, manifest.get("best_first", False)
    matrix.ranking = Ranking.from_json(manifest.get("ranking"))
    down, across = manifest.get("labels", (None, None))
    rows = _labels(folder, down)
    matrix.labels = rows, rows if across == down else _labels(folder, across)
    return matrix


def _labels(folder: Location, entry: dict[str, Any] | None) -> Labels | None:
    if entry is None:
        return None
    group = LabelGroup.from_json(entry)
    return Labels(group.length, functools.partial(group.read, folder), group.keyed)
