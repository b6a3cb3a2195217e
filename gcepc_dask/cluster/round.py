"""One round's books: which slots have answered, which are under way, and which to send next."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ..coding.code import Code, code_of
from ..coding.decoder import Accuracy, Decoder, Decoding, minimal_decoding
from ..coding.scheme import Scheme

PRODUCTS = "product"
"""The stage whose rounds are coded."""


@dataclasses.dataclass(eq=False)
class Attempt:
    """One task on one worker. Without a round it is a probe, whose answer frees the lane."""

    worker: str
    sent: float
    deadline: float
    round: Round | None = None
    slot: int = 0
    spare: bool = False
    """Whether it was sent only because the worker would otherwise have idled."""
    ahead: bool = False
    """Whether it is short, and was sent to wait behind others on its worker."""
    ended: float | None = None
    outcome: str = "running"
    """Then "answered", and finally "used", "unused", "withdrawn", "lost" or "failed"."""
    result: Any = None


class Round:
    """A piece of work that is finished once enough of its slots have answered.

    Parameters
    ----------
    seconds
        How long one of its tasks is expected to take.
    task
        Builds the Dask task of an attempt.
    done
        Takes the decoding and the responses of its slots.
    unused
        Takes each response that came and was not needed.
    homes
        For slots whose shares live on a worker, that worker.
    brief
        Whether its tasks may go past the scheduler. Spare ones are then cut short and answer,
        which is cheaper than withdrawing them.
    cut
        Gives rounds that do the same work between them, at most so many.
    least_redone
        The least part of a task that is left to an attempt which goes on from a checkpoint.
    """

    def __init__(
        self,
        stage: str,
        code: Code,
        accuracy: Accuracy,
        seconds: float,
        task: Callable[[Attempt], Any],
        done: Callable[[Decoding, list[Any]], None],
        unused: Callable[[Any], None] | None = None,
        homes: Mapping[int, str] | None = None,
        brief: bool = False,
        cut: Callable[[int], list[Round]] | None = None,
        least_redone: float = 1.0,
    ) -> None:
        self.stage, self.code, self.seconds = stage, code, seconds
        self.task, self.done, self.unused, self.homes, self.brief = task, done, unused, homes, brief
        self._cut, self.least_redone = cut, least_redone
        self.pieces: list[Round] = []
        self.parent: Round | None = None
        """The round of which this is a piece."""
        self.number = -1
        self.running: dict[Attempt, None] = {}
        self.answers: dict[int, Attempt] = {}
        self.played: collections.Counter[str] = collections.Counter()
        self.failures: collections.Counter[int] = collections.Counter()
        self.failed_on: set[str] = set()
        self.deaths = 0
        self.not_before = 0.0
        self.decoding: Decoding | None = None
        self._decoder = Decoder(code, accuracy)
        self._copies: collections.Counter[int] = collections.Counter()
        minimal = minimal_decoding(code, accuracy)
        assert minimal is not None, "the planner admits only reachable accuracies"
        self._minimal = minimal
        scheme = code.scheme
        if code.mixes or scheme.decode == "groups":
            # Any slot may help, and it takes about as many as a healthy cluster is sent.
            self._parts = [list(dict.fromkeys([*minimal.slots, *code.order]))]
            self._needed = len(minimal.slots)
        else:
            size = scheme.group_size
            self._parts = [list(range(part, scheme.workers, size)) for part in range(size)]
            self._needed = 1
        self._answered = [0] * len(self._parts)

    @property
    def divisible(self) -> bool:
        """Once a task of it was sent. An error is left to the retries."""
        return bool(self._cut and self.played and not self.failed_on)

    def divide(self, most: int) -> list[Round]:
        assert self._cut is not None
        self.pieces, self._cut = self._cut(most), None
        for piece in self.pieces:
            piece.parent = self
            piece.played.update(attempt.worker for attempt in self.running)
        return self.pieces

    def _part(self, slot: int) -> int:
        return slot % len(self._parts)

    def _open_parts(self) -> Iterator[int]:
        if len(self._parts) == 1:
            return iter([0])
        return (part for part, count in enumerate(self._answered) if not count)

    def sent(self, attempt: Attempt) -> None:
        self.running[attempt] = None
        self._copies[attempt.slot] += 1
        self.played[attempt.worker] += 1

    def ended(self, attempt: Attempt) -> None:
        del self.running[attempt]
        self._copies[attempt.slot] -= 1

    def answer(self, attempt: Attempt) -> bool:
        """Take a response. Returns whether it was new; `decoding` is set once they suffice."""
        if attempt.slot in self.answers:
            return False
        self.answers[attempt.slot] = attempt
        self._answered[self._part(attempt.slot)] += 1
        self.decoding = self._decoder.add(attempt.slot)
        if not self.decoding and len(self.answers) == self.code.scheme.workers:
            self.decoding = self._minimal
        return True

    def needed_slots(self, late: set[str]) -> Iterator[int]:
        """Slots of which one more is needed, not counting on what `late` workers have."""
        hoped = {a.slot for a in self.running if a.worker not in late} - self.answers.keys()
        counts = collections.Counter(map(self._part, hoped))
        for part in self._open_parts():
            if not counts[part] or counts[part] + self._answered[part] < self._needed:
                slots = self._parts[part]
                yield from self._unsent(slots)
                stuck = (s for s in slots if self._copies[s] and s not in self.answers)
                yield from (slot for slot in stuck if slot not in hoped)

    def spare_slots(self) -> Iterator[int]:
        """Slots that nobody has, and that would help if another stalled. Oldest risk first."""
        # The task that does the whole is one more copy of each piece.
        if self.parent and len(self.parent.running) + len(self.running) >= self.code.scheme.workers:
            return
        waiting = dict.fromkeys(self._part(attempt.slot) for attempt in self.running)
        if len(self._parts) > 1:
            load = collections.Counter(self._part(attempt.slot) for attempt in self.running)
            waiting = dict.fromkeys(sorted(waiting, key=load.__getitem__))
        open_parts = dict.fromkeys(self._open_parts())
        for part in {**waiting, **open_parts}:
            if part in open_parts:
                yield from self._unsent(self._parts[part])

    def seconds_taken(self) -> float | None:
        """By the slowest answer that decoded it, or by all its pieces' together."""
        if self.decoding:
            return max((a.ended or a.sent) - a.sent for a in self.answers.values())
        if self.pieces and all(piece.decoding for piece in self.pieces):
            return sum(piece.seconds_taken() or 0 for piece in self.pieces)
        return None

    def _unsent(self, slots: list[int]) -> Iterator[int]:
        return (slot for slot in slots if not self._copies[slot] and slot not in self.answers)


def plain_round(
    stage: str,
    stragglers: int,
    seconds: float,
    task: Callable[[Attempt], Any],
    done: Callable[[Any], None],
    unused: Callable[[Any], None] | None = None,
) -> Round:
    """Work that is not coded, as a round of copies: the first answer is the result."""
    code = code_of(Scheme(groups=stragglers + 1))
    return Round(stage, code, Accuracy(), seconds, task, lambda _, found: done(found[0]), unused)
