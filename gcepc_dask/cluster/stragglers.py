"""Which workers are stuck, or have fallen behind. It is told the time, and reads no clock.

Tasks differ in length, workers share cores, and each loads its kernels once. So healthy workers
often lose a race, and that alone names nobody. It takes missing heartbeats, or a delay of seconds.
"""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple

from .round import Attempt
from .state_machine import StateMachine

# A heartbeat is missed after so many of its intervals. A silence is told after so many seconds too.
_MISSED, _TOLD_SECONDS = 2.5, 3.0
# Compiling a kernel holds heartbeats back too, for up to this part of a task, and so many seconds.
_HELD_BACK, _HELD_BACK_SECONDS = 0.15, 15.0
# A worker is behind at this many times the others' seconds, and some more: the jitter of a round
# trip for a suspicion, and enough to load kernels for a verdict.
_BEHIND, _JITTER, _LOADING = 2.0, 0.1, 2.0
# The first answer may have to wait for kernels to be compiled.
_COMPILING = 30.0


class _Race(NamedTuple):
    """One that a worker lost to others."""

    stage: str
    seconds: float
    """That its task had run."""
    needed: float
    """The most that the whole task would have taken the winners."""


class Stragglers:
    def __init__(self, machine: StateMachine) -> None:
        self.silent: dict[str, float] = {}
        """For how long these workers' heartbeats have stopped. It is replaced, never changed."""
        self.lost: set[str] = set()
        """Those that left with work."""
        self._machine = machine
        self._listed: Mapping[str, Mapping[str, Any]] = {}
        self._listed_at = 0.0
        self._running_at: dict[str, float] = {}
        self._longest_silence: dict[str, float] = {}
        self._longest_task: dict[str, dict[str, float]] = collections.defaultdict(dict)
        self._worst_race: dict[str, _Race] = {}
        self._suspected_at: dict[str, float] = {}

    def listed(self, workers: Mapping[str, Mapping[str, Any]], now: float) -> None:
        """Take the scheduler's list."""
        before, silent = self._listed, {}
        for name, worker in workers.items():
            if name not in before:
                continue
            if worker["last_seen"] != before[name]["last_seen"]:
                # The heartbeat came at some time since the last list.
                self._running_at[name] = max(self._running_at.get(name, 0), self._listed_at)
            # In one list alone, it may be the scheduler that has stood still.
            elif _is_missed(before[name]) and worker["silence"] >= _TOLD_SECONDS:
                silent[name] = worker["silence"]
                longest = self._longest_silence.get(name, 0)
                self._longest_silence[name] = max(longest, worker["silence"])
        self._listed, self._listed_at, self.silent = workers, now, silent

    def answered(self, name: str, now: float) -> None:
        self._running_at[name] = now

    def ended(self, attempt: Attempt) -> None:
        round_, name = attempt.round, attempt.worker
        assert round_ is not None and attempt.ended is not None
        seconds, longest = attempt.ended - attempt.sent, self._longest_task[round_.stage]
        if attempt.outcome == "used":
            longest[name] = max(longest.get(name, 0), seconds)
        elif attempt.outcome == "withdrawn" and (taken := round_.seconds_taken()) is not None:
            if seconds > _BEHIND * taken + _JITTER:
                self._suspected_at[name] = attempt.ended
            race = _Race(round_.stage, seconds, taken / round_.least_redone)
            self._worst_race[name] = max(race, self._worst_race.get(name, race), key=_delay)

    def undecided(self, now: float) -> list[str]:
        """Workers that look stalled, but have had no time yet to miss a heartbeat or send one."""
        overdue = now - _BEHIND * self._longest_of_all()
        owing = self._machine.awaited() | self._machine.unheard()
        suspects = self._suspected_at | {name: at for name, at in owing.items() if at < overdue}
        return [
            name
            for name, since in suspects.items()
            if name in self._listed
            and self._running_at.get(name, -1) < since
            and not _is_missed(self._listed[name])
        ]

    def verdicts(self, now: float) -> dict[str, str]:
        """At the end of a run, a word for each straggler."""
        silences = self.silences()
        found = dict.fromkeys(silences, "slow")
        found |= {name: "slow" for name in self._worst_race if self._is_slow(name)}
        unheard = self._machine.unheard()
        found |= {name: "slow" for name, asked in unheard.items() if now - asked > _COMPILING}
        for name, worker in self._listed.items():
            is_stalled = name in silences and self._is_stalled(name)
            if is_stalled and name in unheard:
                found[name] = "silent"
            elif is_stalled:
                is_late = name in self._machine.late or not self._machine.is_awaited(name)
                found[name] = "late" if is_late else "overtaken"
            elif worker["status"] == "paused" and self._machine.is_awaited(name):
                found[name] = "slow"
        return found | dict.fromkeys(self.lost, "lost")

    def silences(self) -> dict[str, float]:
        """At the end of a run, the longest that each straggler went without a heartbeat."""
        found = dict(self._longest_silence)
        for name in filter(self._is_stalled, self._listed):
            found[name] = max(found.get(name, 0), self._listed[name]["silence"])
        harmless = min(_HELD_BACK * self._longest_of_all(), _HELD_BACK_SECONDS)
        return {name: seconds for name, seconds in found.items() if seconds > harmless}

    def _longest_of_all(self) -> float:
        return max((max(x.values(), default=0) for x in self._longest_task.values()), default=0)

    def _is_stalled(self, name: str) -> bool:
        worker = self._listed[name]
        has_answered = self._running_at.get(name, -1) > self._listed_at - worker["interval"]
        is_missed = _is_missed(worker) and self._machine.is_awaited(name)
        return name in self.silent or (is_missed and not has_answered)

    def _is_slow(self, name: str) -> bool:
        race = self._worst_race[name]
        others = (x for other, x in self._longest_task[race.stage].items() if other != name)
        return _delay(race._replace(needed=max([race.needed, *others]))) > _LOADING


def _is_missed(worker: Mapping[str, Any]) -> bool:
    return bool(worker["silence"] >= _MISSED * worker["interval"])


def _delay(race: _Race) -> float:
    return race.seconds - _BEHIND * race.needed
