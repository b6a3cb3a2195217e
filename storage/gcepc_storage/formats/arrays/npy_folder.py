"""A folder of .npy shards, one below the other in the order of their numbers."""

from __future__ import annotations

import pickletools
import re

from ...errors import InputError
from ...matrices.matrix import Matrix
from ...messages import some_of
from ...places.location import Location
from ...transforms.concat import concat
from ..files import counting_order, for_each, naming_damage, read_part
from ..probe import Probe
from .npy import open_npy


def open_npy_folder(probe: Probe) -> Matrix:
    folder, names = probe.location, sorted(probe.files_ending(".npy"), key=counting_order)
    if len({re.sub(r"\d+", "", name) for name in names}) > 1:
        raise InputError(
            f"{folder} holds {some_of(names)}, but the names of shards differ only in their "
            "numbers. Name one file, or pass a list of them."
        )
    if _stack_axis(folder):
        raise InputError(
            f"{folder} was cut into columns by Dask. Pass dask.array.from_npy_stack of it."
        )
    shards = for_each(lambda file: open_npy(Probe(file, True)), [folder / name for name in names])
    return concat(list(shards))


def _stack_axis(folder: Location) -> int:
    """What Dask's `to_npy_stack` has noted. Its pickle is only scanned, and never loaded."""
    if not (info := folder / "info").is_file():
        return 0
    with naming_damage(info, "Dask's description of a stack"):
        items = [item for _, item, _ in pickletools.genops(read_part(info)) if item is not None]
        return int(items[items.index("axis") + 1])
