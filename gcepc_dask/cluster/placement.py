"""Which idle worker may take which slot of a round."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from .round import Round

Place = tuple[int, str]
"""A slot, and the worker for it."""


def quota(round_: Round, workers: int) -> int:
    """How many of a round's slots one worker may play: 1, unless workers are too few."""
    return -(-round_.code.scheme.workers // workers)


def by_the_rules(round_: Round, slots: list[int], idle: Collection[str], most: int) -> Place | None:
    """At the slot's home, or on a worker that has played fewer than `most`, and failed none."""
    if round_.homes is not None:
        homes = ((slot, round_.homes.get(slot, "")) for slot in slots)
        return next(((s, w) for s, w in homes if w in idle and w not in round_.failed_on), None)
    for name in idle:
        if round_.played[name] < most and name not in round_.failed_on:
            return slots[0], name
    return None


def against_the_rules(
    round_: Round, slots: list[int], idle: Collection[str], most: int, healthy: Iterable[str]
) -> Place | None:
    """Only if no worker that the rules allow can still be counted on."""
    if not idle:
        return None
    sound = {name for name in healthy if name not in round_.failed_on}
    if round_.homes is not None:
        if any(round_.homes.get(slot) in sound for slot in slots):
            return None
    elif any(round_.played[name] < most for name in sound):
        return None
    usable = [name for name in idle if name in sound or not sound]
    return (slots[0], min(usable, key=round_.played.__getitem__)) if usable else None
