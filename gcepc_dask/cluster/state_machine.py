"""The loop's decisions, as a state machine that is told of events and of the time.

It touches neither Dask nor a clock, so tests and simulations drive it without sleeping.

- A worker has one attempt for each of its lanes, and so never a backlog. Only where tasks are
  about as short as the trip to it does it get a few ahead, for as long as it answers promptly.
- Needed slots go first, each to a worker that has no other slot of that round. Workers that
  are still idle then take spare slots. With no more stalls than the code tolerates, that alone
  finishes every round: the time plays no part.
- A worker that is silent past its deadline is *late*, and no longer counted on. Only when
  no other worker is left for a needed slot does one take a second slot of a round.
- A round that can be divided is, when it would get a spare slot or be done again. Its *pieces*
  are rounds that race it, so that all idle workers share what a stalled one held.
- A worker that is new, or whose task was withdrawn, must answer a probe to get work again.
"""

from __future__ import annotations

import collections
import dataclasses
import heapq
import itertools
import statistics
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any, Literal

from . import placement
from .round import Attempt, Round
from .worker_state import WorkerState

# An attempt is overdue at this multiple of its expected time, plus the patience.
_OVERDUE = 3.0
# Seconds before each retry of a slot that failed. Failing once more ends the job.
_BACKOFF = (0.05, 0.4, 1.5)
# A round that has outlived this many workers, beyond those it began with, is what kills them.
_DEATHS = 4
# Tasks that are expected to take fewer seconds than this may be sent ahead.
_SHORT = 0.05


@dataclasses.dataclass(frozen=True)
class Action:
    """What the driver must do or note. The subject is an attempt, a round or a worker."""

    kind: Literal[
        "send",
        "handshake",
        "probe",
        "withdraw",
        "ended",
        "decoded",
        "late",
        "lost",
        "left",
        "fatal",
    ]
    subject: Any


class StateMachine:
    """`patience` is the time, in seconds, that any answer may take before a worker is late."""

    def __init__(self, patience: float) -> None:
        self.patience = patience
        self.late: set[str] = set()
        self.open: dict[Round, None] = {}
        self._workers: dict[str, WorkerState] = {}
        self._idle: dict[str, None] = {}
        self._needy: dict[Round, None] = {}
        self._with_spares: dict[Round, None] = {}
        self._source: Iterator[Round] | None = None
        self._timers: list[tuple[float, int, Attempt | Round]] = []
        self._pace: dict[str, collections.deque[float]] = {}
        self._actions: list[Action] = []
        self._ticket = itertools.count()
        self._opened: collections.Counter[str] = collections.Counter()
        self._lanes = self._places_ahead = self._most_workers = 0

    @property
    def finished(self) -> bool:
        return not self.open and self._source is None

    @property
    def lanes(self) -> int:
        """Of all workers together."""
        return self._lanes

    @property
    def next_time(self) -> float | None:
        """When `step` may next have something to do, if nothing happens before."""
        return self._timers[0][0] if self._timers else None

    def workers(self, admitted: bool | None = None) -> list[str]:
        return [name for name, w in self._workers.items() if admitted in (None, w.admitted)]

    def unheard(self) -> dict[str, float]:
        """The workers that have never answered, and when each was first asked for something."""
        return {name: w.first_asked for name, w in self._workers.items() if w.is_unheard}

    def awaited(self) -> dict[str, float]:
        """The workers that owe an answer, to a task or a probe, and since when."""
        owing = ((name, w.attempts) for name, w in self._workers.items() if w.attempts)
        return {name: min(attempt.sent for attempt in attempts) for name, attempts in owing}

    def is_awaited(self, name: str) -> bool:
        """Whether a worker owes an answer."""
        return name in self._workers and bool(self._workers[name].attempts)

    # Events.

    def feed(self, rounds: Iterable[Round]) -> None:
        """Rounds to open one by one, as workers become free."""
        self._source = itertools.chain(self._source or (), rounds)

    def add(self, round_: Round) -> None:
        """Open a round now, ahead of those that are still to be fed."""
        round_.number = self._opened[round_.stage]
        self._opened[round_.stage] += 1
        self.open[round_] = self._needy[round_] = self._with_spares[round_] = None

    def set_workers(
        self,
        lanes: Mapping[str, int],
        now: float,
        known: Container[str] = (),
        queueing: Container[str] = (),
    ) -> None:
        """The members, and how many tasks each may run at once.

        The `known` need no handshake. The `queueing` keep further tasks waiting for a lane.
        """
        for name in [name for name in self._workers if name not in lanes]:
            worker = self._workers.pop(name)
            self._actions.append(Action("lost" if worker.attempts else "left", name))
            self._idle.pop(name, None)
            self.late.discard(name)
            self._places_ahead -= worker.ahead
            for attempt in list(worker.attempts):
                self.lost(attempt, now)
        for name, count in lanes.items():
            if name not in self._workers:
                self._workers[name] = WorkerState(count, admitted=name in known)
                if name not in known:
                    self._probe(name, now, now + self.patience)
            self._workers[name].lanes, self._workers[name].queues = count, name in queueing
            self._review(name)
        self._lanes = sum(lanes.values())
        self._most_workers = max(self._most_workers, len(lanes))

    def answered(self, attempt: Attempt, result: Any, now: float) -> None:
        if not self._end(attempt, "answered", now, heard=True):
            return
        attempt.result, round_ = result, attempt.round
        if round_ is None:
            self._workers[attempt.worker].admitted = True
            self._review(attempt.worker)
            return
        # One that comes after its round has ended may have been cut short.
        if round_ in self.open:
            pace = self._pace.setdefault(round_.stage, collections.deque(maxlen=15))
            pace.append((now - attempt.sent) / round_.seconds)
        short = round_.seconds < _SHORT and not round_.brief and self._source is not None
        earned = self._workers[attempt.worker].earn(short, now - attempt.sent)
        self._run_ahead(attempt.worker, earned)
        if round_ not in self.open or not round_.answer(attempt):
            self._settle(attempt, "unused")
        elif round_.decoding:
            decoded = round_.parent.pieces if round_.parent else [round_]
            if all(each.decoding for each in decoded):
                self._actions += [Action("decoded", each) for each in decoded]
                self._close(round_.parent or round_, now, decoded)
            else:
                self._withdraw(round_, now)

    def failed(self, attempt: Attempt, error: BaseException, now: float) -> None:
        """The task raised. It is retried elsewhere, until that shows the fault to be its own."""
        round_ = attempt.round
        if round_ is None:
            self.lost(attempt, now)
        elif self._end(attempt, "failed", now, heard=True):
            attempt.result = error
            self._settle(attempt, "failed")
            round_.failed_on.add(attempt.worker)
            round_.failures[attempt.slot] += 1
            if round_ not in self.open:
                return
            if round_.failures[attempt.slot] > len(_BACKOFF):
                self._actions.append(Action("fatal", attempt))
            else:
                round_.not_before = now + _BACKOFF[round_.failures[attempt.slot] - 1]
                self._set_timer(round_.not_before, round_)

    def doubt(self, name: str, now: float) -> None:
        """Give a worker no more work until it has answered a handshake."""
        if name in self._workers:
            self._workers[name].admitted = False
            self._probe(name, now, now + self.patience)

    def lost(self, attempt: Attempt, now: float) -> None:
        """The task, or its response, went with its worker or was cancelled from outside."""
        if not self._end(attempt, "lost", now, heard=False):
            return
        self._actions.append(Action("withdraw", attempt))
        if attempt.worker in self._workers:
            self._probe(attempt.worker, now, now + self.patience)
        if round_ := attempt.round:
            self._settle(attempt, "lost")
            round_.deaths += 1
            if round_ in self.open and round_.deaths > self._most_workers + _DEATHS:
                self._actions.append(Action("fatal", attempt))

    def abandon(self, now: float) -> None:
        """Give up all open rounds and those to come. The machine can then take new ones."""
        self._source = None
        for round_ in [round_ for round_ in self.open if not round_.parent]:
            self._close(round_, now)
        # An interrupt may have come between any action and its being carried out.
        for name, worker in self._workers.items():
            for attempt in list(worker.attempts):
                self._end(attempt, "withdrawn", now, heard=False)
                self._actions.append(Action("withdraw", attempt))
            self._probe(name, now, now + self.patience)

    def step(self, now: float) -> list[Action]:
        """Let time pass to `now`, and return what there is to do.

        After a round has decoded, this sends nothing until it is called again, so that the work
        which follows from the round is added first.
        """
        while self._timers and self._timers[0][0] <= now:
            self._ring(heapq.heappop(self._timers)[2], now)
        if not any(action.kind == "decoded" for action in self._actions):
            self._dispatch(now)
        actions, self._actions = self._actions, []
        return actions

    # Books.

    def _set_timer(self, when: float, subject: Attempt | Round) -> None:
        heapq.heappush(self._timers, (when, next(self._ticket), subject))

    def _ring(self, subject: Attempt | Round, now: float) -> None:
        if isinstance(subject, Round):
            if subject in self.open:
                self._needy[subject] = None
        elif subject.ended is None and subject.deadline > now:
            self._set_timer(subject.deadline, subject)
        elif subject.ended is None and subject.worker not in self.late:
            self.late.add(subject.worker)
            self._actions.append(Action("late", subject.worker))
            self._review(subject.worker)
            # Rounds that it holds may need more now. Those that await it are needy already.
            for attempt in self._workers[subject.worker].attempts:
                if attempt.round and attempt.round in self.open:
                    self._needy[attempt.round] = None

    def _review(self, name: str, filling: bool = False) -> None:
        worker = self._workers[name]
        room = worker.has_room(filling or name in self._idle)
        if room and worker.admitted and name not in self.late:
            self._idle[name] = None
        else:
            self._idle.pop(name, None)

    def _run_ahead(self, name: str, count: int) -> None:
        worker = self._workers[name]
        self._places_ahead += count - worker.ahead
        worker.ahead = count
        self._review(name)

    def _begin(self, attempt: Attempt) -> None:
        self._workers[attempt.worker].begin(attempt)
        self._set_timer(attempt.deadline, attempt)
        # To the back of the queue, so that rounds rotate over the workers.
        self._idle.pop(attempt.worker, None)
        self._review(attempt.worker, filling=True)

    def _probe(self, name: str, now: float, deadline: float) -> None:
        probe = Attempt(name, now, deadline)
        self._begin(probe)
        self._actions.append(
            Action("probe" if self._workers[name].admitted else "handshake", probe)
        )

    def _end(self, attempt: Attempt, outcome: str, now: float, heard: bool) -> bool:
        if attempt.ended is not None:
            return False
        attempt.ended, attempt.outcome = now, outcome
        if round_ := attempt.round:
            round_.ended(attempt)
            for each in round_, *round_.pieces:
                if each in self.open:
                    self._needy[each] = self._with_spares[each] = None
        if worker := self._workers.get(attempt.worker):
            del worker.attempts[attempt]
            if heard:
                worker.heard = True
                self.late.discard(attempt.worker)
                for other in worker.attempts:
                    if other.deadline <= now:
                        self._set_timer(now + self.patience, other)
                    other.deadline = max(other.deadline, now + self.patience)
            self._review(attempt.worker)
        return True

    def _settle(self, attempt: Attempt, outcome: str) -> None:
        attempt.outcome = outcome
        self._actions.append(Action("ended", attempt))

    def _close(self, round_: Round, now: float, decoded: Container[Round] = ()) -> None:
        """End a round and its pieces. Only the answers of the `decoded` are used."""
        for each in round_, *round_.pieces:
            used = set(each.decoding.slots if each.decoding and each in decoded else ())
            for slot, attempt in each.answers.items():
                self._settle(attempt, "used" if slot in used else "unused")
            self._withdraw(each, now)

    def _withdraw(self, round_: Round, now: float) -> None:
        for book in self.open, self._needy, self._with_spares:
            book.pop(round_, None)
        for attempt in [] if round_.brief else list(round_.running):
            self._end(attempt, "withdrawn", now, heard=False)
            self._actions.append(Action("withdraw", attempt))
            self._settle(attempt, "withdrawn")
            self._probe(attempt.worker, now, attempt.deadline)

    # Placement.

    def _dispatch(self, now: float) -> None:
        while self._offer(now, spare=False):
            pass
        # The window keeps a fast worker from running far ahead, and filling the scratch space.
        window = 2 * (self._lanes + self._places_ahead) + 2
        while self._idle and self._source and len(self.open) < window:
            if (following := next(self._source, None)) is None:
                self._source = None
            else:
                self.add(following)
                if self._fill(following, now, spare=False):
                    del self._needy[following]
        if self._source and not self.open and (following := next(self._source, None)):
            self.add(following)
        elif not self.open:
            self._source = None
        # Spare slots are for workers that would really idle.
        if self._places_ahead and (self._idle or not self._source):
            for name in self._workers:
                self._run_ahead(name, 0)
        while self._offer(now, spare=True):
            self._offer(now, spare=False)

    def _offer(self, now: float, spare: bool) -> bool:
        """Give idle workers to the rounds, oldest first. Stops with True at one that it divides."""
        book, served, undivided = self._with_spares if spare else self._needy, [], None
        for round_ in book:
            if not self._idle:
                break
            if self._divisible(round_, spare):
                undivided = round_
                break
            if round_.pieces or self._fill(round_, now, spare):
                served.append(round_)
        for round_ in served:
            del book[round_]
        for piece in undivided.divide(self._lanes - 1) if undivided else ():
            self.add(piece)
        return undivided is not None

    def _divisible(self, round_: Round, spare: bool) -> bool:
        if not (round_.divisible and self._lanes > 2):
            return False
        slots = round_.spare_slots() if spare else round_.needed_slots(self.late)
        return next(slots, None) is not None

    def _fill(self, round_: Round, now: float, spare: bool) -> bool:
        """Send the slots that a round needs, or its spare ones. Returns whether it is served."""
        if round_.not_before > now:
            return not spare
        # All candidate slots matter if each has its own worker, else only the first.
        looks = 1 if round_.homes is None else None
        while True:
            found = round_.spare_slots() if spare else round_.needed_slots(self.late)
            if not (slots := list(itertools.islice(found, looks))):
                return True
            choice = round_, slots, self._idle, placement.quota(round_, self._most_workers)
            place = placement.by_the_rules(*choice)
            if not (place or spare):
                healthy = (name for name in self._workers if name not in self.late)
                place = placement.against_the_rules(*choice, healthy)
            if not place:
                return False
            self._send(round_, *place, now, spare or bool(round_.parent and round_.parent.running))

    def _send(self, round_: Round, slot: int, name: str, now: float, spare: bool) -> None:
        pace = self._pace.get(round_.stage)
        expected = round_.seconds * (statistics.median(pace) if pace else 1)
        attempt = Attempt(name, now, now + self.patience + _OVERDUE * expected, round_, slot, spare)
        attempt.ahead = len(self._workers[name].attempts) >= self._workers[name].lanes
        round_.sent(attempt)
        self._begin(attempt)
        self._actions.append(Action("send", attempt))
