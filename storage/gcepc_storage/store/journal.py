"""What a run has finished, on record for a later one. It counts only while it has its job.json."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterable
from typing import Any

from ..errors import StoreError
from ..places.location import Location
from ..places.remote import ahead
from .sinks import Uploads
from .tile import Tile

JOB, DONE = "job.json", "done"

_RECORDS_IN_FLIGHT = 16


class Journal:
    """Nothing is synced to disk, so a crash of the machine may have cut any file short."""

    def __init__(self, home: Location) -> None:
        self._job, self._done = home / JOB, home / DONE
        self.names: set[str] = set()
        """Of the tiles that this process has recorded, or tried to."""
        self.uploads = Uploads(_RECORDS_IN_FLIGHT)

    def write_job(self, job: dict[str, Any]) -> None:
        self._job.write(json.dumps(job).encode())

    def record(self, tile: Tile) -> None:
        self.names.add(tile.name)
        self.uploads.add(self._done / tile.name, json.dumps(tile.to_json()).encode())

    def void(self) -> None:
        self._job.remove_file()

    def read_job(self) -> dict[str, Any] | None:
        with contextlib.suppress(StoreError):
            return dict(self._job.read_json())
        return None

    def read_tiles(self, names: Iterable[str]) -> list[Tile]:
        tiles = []
        for wait in ahead(((self._done / name).start_read() for name in names), _RECORDS_IN_FLIGHT):
            with contextlib.suppress(StoreError, ValueError):
                tiles.append(Tile.from_json(json.loads(wait())))
        return tiles
