"""Keeping a message to a screen, whatever a file or a library puts in it."""

from collections.abc import Sequence

_LONGEST_NAME = 60
_LONGEST_LIST = 200
_LONGEST_CAUSE = 300


def shortened(text: str, length: int = _LONGEST_CAUSE) -> str:
    """The start of `text`."""
    return text if len(text) <= length else text[: length - 1] + "…"


def brief(value: object) -> str:
    """The `repr` of a name or a value, short enough for a message."""
    return shortened(repr(value), _LONGEST_NAME)


def some_of(names: Sequence[str]) -> str:
    """The first few of a list, and how many more there are."""
    shown: list[str] = []
    for name in names:
        shown.append(shortened(name, _LONGEST_NAME))
        if len(", ".join(shown)) > _LONGEST_LIST:
            break
    more = len(names) - len(shown)
    return ", ".join(shown) + (f" and {more:,} more" if more else "")
