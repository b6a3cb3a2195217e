"""Finding the three files in which Cell Ranger, and tools that follow it, write a matrix."""

from __future__ import annotations

import re
from typing import NamedTuple

from ...errors import InputError
from ...messages import some_of
from ...places.location import Location

GENE_EXPRESSION = "Gene Expression"
"""The type of the features that are read. Antibodies and guides are left out, as by scanpy."""


class TenXFiles(NamedTuple):
    matrix: Location
    features: Location
    barcodes: Location


def ten_x_files(folder: Location, prefix: str) -> TenXFiles | None:
    def first(*names: str) -> Location | None:
        files = (folder / f"{prefix}{name}{ending}" for name in names for ending in ("", ".gz"))
        return next((file for file in files if file.is_file()), None)

    if (
        (matrix := first("matrix.mtx"))
        and (features := first("genes.tsv", "features.tsv"))
        and (barcodes := first("barcodes.tsv"))
    ):
        return TenXFiles(matrix, features, barcodes)
    return None


def ten_x_prefix(folder: Location) -> str | None:
    """What the names of a folder's 10x files begin with; None if it has none."""
    if ten_x_files(folder, ""):
        return ""
    named = (re.fullmatch(r"([^.].*)matrix\.mtx(\.gz)?", name) for name in folder.children())
    prefixes = [p for p in sorted({m[1] for m in named if m}) if ten_x_files(folder, p)]
    if len(prefixes) > 1:
        raise InputError(
            f"{folder} holds {len(prefixes)} 10x matrices, with the prefixes "
            f"{some_of(prefixes)}. Name one, as in {folder / prefixes[0]}."
        )
    return prefixes[0] if prefixes else None
