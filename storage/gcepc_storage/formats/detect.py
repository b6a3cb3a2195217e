"""From a path to the file or folder that it leads into, and the format of that."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ..errors import InputError, StoreError
from ..messages import some_of
from ..places.location import Location
from ..places.web import ZARR_METADATA
from .arrays.ten_x_files import ten_x_files
from .catalog import FORMATS, TEN_X, ZARR, Container, Format
from .files import refuse_dangling
from .probe import Probe

_CONTAINERS = list(dict.fromkeys(format.container for format in FORMATS))


class Found(NamedTuple):
    container: Container
    probe: Probe

    @property
    def kind(self) -> str:
        return self.container.name

    def format(self, options: Mapping[str, Any]) -> Format:
        """The one that the options ask for, if the container has it; else the one that it shows."""
        held = [format for format in FORMATS if format.container is self.container]
        for format in held:
            if options.keys() & format.implied_by:
                return format
        # Of several with one name, the last is the general one.
        *special, general = [x for x in held if x.name == options.get("format")] or held
        return next((format for format in special if format.sign(self.probe)), general)


def detect(location: Location) -> Found:
    if location.exists():
        probe = Probe(location, location.is_file())
        if found := _recognised(probe, _CONTAINERS):
            return found
        raise _unknown(probe)
    refuse_dangling(location)
    outer, inner = location, ""
    while _has_parent(outer):
        outer, inner = outer.parent, f"{outer.name}/{inner}".rstrip("/")
        if outer.exists():
            with_paths = (container for container in _CONTAINERS if container.has_inner_paths)
            if found := _recognised(Probe(outer, outer.is_file(), inner), with_paths):
                return found
            break
    # A web server does not show its folders, and a path may end in the prefix of 10x files.
    if not location.listable and ten_x_files(location, ""):
        return Found(TEN_X, Probe(location, is_file=False))
    if _has_parent(location) and ten_x_files(location.parent, location.name):
        return Found(TEN_X, Probe(location.parent, is_file=False, inner=location.name))
    raise location.not_found()


def _recognised(probe: Probe, containers: Iterable[Container]) -> Found | None:
    with probe:
        container = next((each for each in containers if each.sign(probe)), None)
    if container is None:
        return None
    return Found(container, _from_zarr_root(probe) if container is ZARR else probe)


def _unknown(probe: Probe) -> InputError:
    location = probe.location
    if probe.is_file:
        return InputError(
            f"{location} is a zip file of {some_of(probe.zip_members)}, which is neither Zarr nor "
            ".npz. Unpack the matrix, or save a spreadsheet as CSV."
        )
    for name in ZARR_METADATA:
        refuse_dangling(location / name)
    names = location.children()
    holds = f" It holds {some_of(names)}." if names else " It is empty."
    return InputError(
        f"{location} is a folder, but not a Zarr store.{holds * location.listable} Name a "
        "matrix file or store."
    )


def _has_parent(location: Location) -> bool:
    return "/" in str(location).rpartition("://")[2].rstrip("/")


def _from_zarr_root(probe: Probe) -> Probe:
    """The same node, as a path within the outermost group."""
    # What lies above a store need not be readable.
    with contextlib.suppress(StoreError):
        while _has_parent(node := probe.location):
            above = Probe(node.parent, False, f"{node.name}/{probe.inner}".rstrip("/"))
            if not above.is_zarr():
                break
            probe = above
    return probe
