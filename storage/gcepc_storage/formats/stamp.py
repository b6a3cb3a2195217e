"""Telling whether another tool's files have changed, without reading them."""

from __future__ import annotations

import hashlib
import os

from ..location import Location


def stamp(location: Location) -> str:
    """A digest of the names, sizes and versions of the files there; it changes as they do."""
    with location.naming_errors("list"):
        fs, path = location.filesystem()
        path = os.path.realpath(path) if location.local else path
        digest = hashlib.sha256()
        for name, info in sorted(fs.find(path, detail=True).items()):
            version = [info.get(key) for key in ("size", "mtime", "ETag", "etag", "updated")]
            digest.update(repr((name.removeprefix(path), version)).encode())
        return digest.hexdigest()
