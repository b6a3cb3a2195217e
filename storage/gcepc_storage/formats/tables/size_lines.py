"""Edge lists that state their size: KONECT's, and Matrix Market that has lost its banner."""

from __future__ import annotations

import contextlib
import itertools
import re
from typing import NamedTuple

from . import fields
from .lines import TextFile, is_comment

_KONECT = re.compile(
    r"%\s*(sym|asym|bip)\s+(\w*weighted|positive|\w*signed|dynamic|lovehate|ratings?)\s*", re.I
)
_THREE_NUMBERS = r"\s*([0-9]{1,18})\s+([0-9]{1,18})\s+([0-9]{1,18})\s*"


class Konect(NamedTuple):
    structure: str
    """sym, asym or bip: an undirected, a directed or a bipartite graph."""
    edges: int | None
    shape: tuple[int, int] | None


def konect(file: TextFile) -> Konect | None:
    """What the two comments at the top of a KONECT network say."""
    with contextlib.closing(file.lines()) as lines:
        first, second, *_ = *(line.strip() for _, line in itertools.islice(lines, 2)), "", ""
    if not (kind := _KONECT.fullmatch(first)):
        return None
    if not (sizes := re.fullmatch("%" + _THREE_NUMBERS, second)):
        return Konect(kind[1].lower(), None, None)
    return Konect(kind[1].lower(), int(sizes[1]), (int(sizes[2]), int(sizes[3])))


class SizeLine(NamedTuple):
    line: int
    shape: tuple[int, int]


def bare_size_line(file: TextFile) -> SizeLine | None:
    """A first line that counts the lines below it. Takes a pass."""
    number, line = next((x for x in file.lines() if not is_comment(x[1])), (0, ""))
    sizes = re.fullmatch(_THREE_NUMBERS, line)
    if sizes and 0 < int(sizes[3]) == fields.count_records(file, number + 1, fields.WHITESPACE):
        return SizeLine(number, (int(sizes[1]), int(sizes[2])))
    return None
