"""Workers in words for people."""

from __future__ import annotations

from collections.abc import Mapping

from .units import duration


def worker_name(address: str, names: Mapping[str, str]) -> str:
    """Its own name if it has one, and else its host and port."""
    place, name = address.rpartition("://")[2], names.get(address)
    if name is None:
        return place
    # A worker that is restarted keeps its name.
    return f"{name} at {place}" if list(names.values()).count(name) > 1 else name


def no_heartbeat(seconds: float) -> str:
    length = duration(seconds) if seconds > 10 else f"{seconds:.0f} s"
    return f"no heartbeat for {length}"
