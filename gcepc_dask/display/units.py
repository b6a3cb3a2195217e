"""Numbers in words for people."""

from __future__ import annotations

_BYTE_UNITS = "B", "kB", "MB", "GB", "TB", "PB"


def size(nbytes: float) -> str:
    """In powers of 1000, so that memory="2GB" reads back as 2 GB."""
    power = 0
    while nbytes >= 999.5 and power < len(_BYTE_UNITS) - 1:
        nbytes, power = nbytes / 1000, power + 1
    return f"{nbytes:.3g} {_BYTE_UNITS[power]}"


def duration(seconds: float) -> str:
    if seconds < 9.95:
        return f"{seconds:.2f} s" if seconds < 1 else f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest} s" if minutes else f"{rest} s"
    return f"{minutes // 60} h {minutes % 60} min"


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
