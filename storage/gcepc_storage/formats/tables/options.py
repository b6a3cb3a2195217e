"""The options for reading a table, and how messages name them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

from ...errors import InapplicableError


@dataclasses.dataclass(frozen=True)
class Reading:
    """The options of `open_matrix` that all triplets take."""

    format: str | None = None
    columns: Sequence[int | str] | None = None
    index_base: int | None = None
    shape: tuple[int, int] | None = None
    labels: bool | str = False
    symmetric: bool = False


ONLY_FOR_TRIPLETS = {"index_base", "shape", "labels", "symmetric"}
"""Giving one says that a table lists entries, if it can."""


def spelled(option: str) -> str:
    return f"{option}= (--{option.replace('_', '-')})"


def inapplicable(option: str, source: str) -> InapplicableError:
    error = InapplicableError(f"{spelled(option)} does not apply to {source}. Leave it out.")
    error.option = option
    return error


def refuse_for_dense(options: Iterable[str], location: object) -> None:
    for option in sorted(ONLY_FOR_TRIPLETS.intersection(options)):
        raise inapplicable(option, f"{location}, which is a dense table")
