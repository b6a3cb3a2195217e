"""The parts of a Parquet table that is a folder."""

from __future__ import annotations

from ...location import Location


def parquet_parts(folder: Location) -> list[Location]:
    names = (name for name in folder.children() if not name.startswith((".", "_")))
    return [folder / name for name in names if name.lower().endswith((".parquet", ".pq"))]
