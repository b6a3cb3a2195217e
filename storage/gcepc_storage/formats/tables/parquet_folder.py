"""The parts of a Parquet table that is a folder."""

from __future__ import annotations

import contextlib
import re
import urllib.parse
from collections.abc import Iterator

from ...errors import InputError, StoreError
from ...places.location import Location
from ..files import not_visible, open_random

_SUFFIXES = ".parquet", ".pq", ".parq"
_OTHER_SUFFIX = re.compile(r"\.(crc|json|md|txt|csv|tsv|log|html|py|ipynb|dvc|tmp|bak|partial)$")
_LOGS = {
    "_delta_log": ("a Delta Lake table", "deltalake"),
    ".hoodie": ("a Hudi table", "hudi or Spark"),
    "_spark_metadata": ("the output of a Spark stream", "Spark"),
}
_ICEBERG = "an Iceberg table", "pyiceberg"


def parquet_parts(folder: Location) -> list[Location]:
    """The Parquet files in and below a folder. A table that is defined by a log is refused."""
    return [part for part, _ in partitions(folder)]


def partitions(folder: Location) -> list[tuple[Location, list[str]]]:
    """Each part, with the names of the folders between `folder` and it."""
    found = list(_walk(folder, []))
    # The folder may be a partition, or the data, of a table whose log lies above it.
    while found and (folder.name == "data" or "=" in folder.name):
        folder = folder.parent
        # What lies above a table need not be readable.
        with contextlib.suppress(StoreError):
            _refuse_logged(folder, [n for n in (*_LOGS, "metadata") if (folder / n).exists()])
    return found


def partition_keys(folders: list[str]) -> dict[str, str | None]:
    """The columns that folders such as `user=7` stand for, with None for a null."""
    pairs = (map(urllib.parse.unquote, name.split("=", 1)) for name in folders if "=" in name)
    return {key: None if text == "__HIVE_DEFAULT_PARTITION__" else text for key, text in pairs}


def _walk(folder: Location, above: list[str]) -> Iterator[tuple[Location, list[str]]]:
    names = folder.children()
    _refuse_logged(folder, names)
    for name in names:
        if name.startswith(".") or (name.startswith("_") and "=" not in name):
            continue
        child = folder / name
        if child.is_file():
            if _is_part(child):
                yield child, above
        elif child.exists():
            yield from _walk(child, [*above, name])
        elif not _OTHER_SUFFIX.search(name):
            # A dangling link, as git-annex and DVC leave for what was not fetched.
            raise not_visible(child)


def _is_part(file: Location) -> bool:
    name = file.name.lower()
    if name.endswith(_SUFFIXES) or _OTHER_SUFFIX.search(name):
        return name.endswith(_SUFFIXES)
    with open_random(file) as stream, file.naming_errors("read"):
        return stream.read(4) == b"PAR1"


def _refuse_logged(folder: Location, names: list[str]) -> None:
    found = [_LOGS[name] for name in names if name in _LOGS]
    if "metadata" in names and any(".metadata.json" in n for n in (folder / "metadata").children()):
        found.append(_ICEBERG)
    for kind, tool in found:
        raise InputError(
            f"{folder} is {kind}, whose files may hold rows that were replaced or deleted. Read "
            f"it with {tool}, and save its present rows as plain Parquet."
        )
