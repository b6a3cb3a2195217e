"""The options for reading a table, and how messages name them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from ...errors import InapplicableError


@dataclasses.dataclass(frozen=True)
class Reading:
    """The options of `open_matrix` that every table takes."""

    format: str | None = None
    columns: Sequence[int | str] | None = None
    index_base: int | None = None
    shape: tuple[int, int] | None = None
    labels: bool | str = False


def spelled(option: str) -> str:
    return f"{option}= (--{option.replace('_', '-')})"


def inapplicable(option: str, source: str) -> InapplicableError:
    error = InapplicableError(f"{spelled(option)} does not apply to {source}. Leave it out.")
    error.option = option
    return error
