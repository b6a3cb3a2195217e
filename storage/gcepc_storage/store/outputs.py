"""Whether a store may be written at a place, and what there is ours. Nothing here changes it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

from ..errors import InputError, OutputExistsError, StoreError
from ..places.location import Location
from .manifest import TILES, WORK, read_manifest

# What runs of either format version make in the two folders.
OURS = {
    WORK: re.compile(r"(gcepc-)?[0-9a-f]{12}"),
    TILES: re.compile(r"[0-9a-f]{12}-.+|zarr\.json.*"),
}
_LEFT_OVER = {
    WORK: re.compile(r"lock"),
    TILES: re.compile(r"[0-9a-f]{12}-(\d+-\d+-[0-9a-f]{12}|\w+-labels)"),
}


def check_apart(location: Location, inputs: Sequence[Location]) -> None:
    for source in inputs:
        if location.contains(source) or source.contains(location):
            raise InputError(
                f"The output {location} is, holds or lies inside the input {source}. "
                "Choose another output."
            )


def check_output(location: Location, overwrite: bool, inputs: Sequence[Location] = ()) -> bool:
    """Refuse an output that may not be written, or say whether it exists. Changes nothing."""
    check_apart(location, inputs)
    if location.is_vacant():
        return False
    if location.is_file() or not (replaceable(location, overwrite) or _is_unused(location)):
        raise OutputExistsError(
            f"{location} exists and is not a gcepc matrix store, so it is never replaced. "
            "Choose another output, or remove it yourself."
        )
    return True


def replaceable(location: Location, overwrite: bool) -> dict[str, Any] | None:
    """The manifest there, if any. Refuses a matrix that may not be replaced."""
    try:
        manifest = read_manifest(location)
    except StoreError:
        # A store of ours whose manifest is beyond reading can still be replaced.
        if overwrite and TILES in location.children():
            return {"complete": True}
        raise
    if manifest and manifest.get("complete") and not overwrite:
        raise OutputExistsError(
            f"{location} already holds a matrix. Choose another output, or replace it with "
            "overwrite=True (--overwrite)."
        )
    return manifest


def _is_unused(location: Location) -> bool:
    """Whether a folder holds at most what a run leaves that is killed as it starts or ends."""
    return all(
        name in _LEFT_OVER
        and not (location / name).is_file()
        and all(map(_LEFT_OVER[name].fullmatch, (location / name).children()))
        for name in location.children()
        if not name.startswith("zarr.json.")
    )


def foreign_names(location: Location) -> Iterator[str]:
    """What lies in one of our stores, and was not put there by a run."""
    for name in location.children():
        if name in OURS:
            for inner in (location / name).children():
                if not (OURS[name].fullmatch(inner) or _LEFT_OVER[name].fullmatch(inner)):
                    yield f"{name}/{inner}"
        elif name != "zarr.json":
            yield name
