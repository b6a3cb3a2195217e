"""Names in text tables that a spreadsheet would run as formulas, and how they are made harmless.

A spreadsheet splits a file at the delimiter of its own locale, and then does not see our quotes.
So a cell may begin after any delimiter or line break inside a name, as well as at its start.
"""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

_CELL_START = r"(^|[,;\t\r\n])"
# What already looks escaped gets one more apostrophe, so that `unescaped` can undo it.
_FORMULA = r"""('*[\p{Zs}"]*[-=+@－＝＋＠])"""
_CONTROL = r"('*[\t\r\n])"


def escaped(names: pa.Array) -> pa.Array:
    """With an apostrophe wherever a formula could begin. A negative integer is none."""
    if not pc.any(pc.match_substring_regex(names, f"{_CELL_START}{_FORMULA}|^{_CONTROL}")).as_py():
        return names
    marked = pc.replace_substring_regex(names, _CELL_START + _FORMULA, r"\1'\2")
    marked = pc.replace_substring_regex(marked, f"^{_CONTROL}", r"'\1")
    return pc.if_else(pc.match_substring_regex(names, r"^-[0-9]+$"), names, marked)


def unescaped(names: pa.Array) -> pa.Array:
    if not pc.any(pc.match_substring(names, "'")).as_py():
        return names
    names = pc.replace_substring_regex(names, f"^'{_CONTROL}", r"\1")
    return pc.replace_substring_regex(names, f"{_CELL_START}'{_FORMULA}", r"\1\2")
