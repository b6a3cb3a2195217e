"""A cluster in simulated time, for the loop's state machine."""

import collections
import heapq
import itertools
import math
import random

from gcepc_dask import Scheme
from gcepc_dask.cluster.round import Round, plain_round
from gcepc_dask.cluster.state_machine import StateMachine
from gcepc_dask.coding.code import code_of
from gcepc_dask.coding.decoder import Accuracy

SCHEMES = [
    Scheme(),
    Scheme(groups=2),
    Scheme(groups=3),
    Scheme(k_p=3, groups=2),
    Scheme(k_p=2, groups=3, decode="groups"),
    Scheme(k_a=3, groups=5),
    Scheme(k_p=3, delta_p=2, groups=3),
    Scheme(k_p=3, delta_p=2, groups=3, decode="groups"),
    Scheme(k_p=4, delta_p=2, groups=4),
]


class World:
    """Workers that answer after random times, unless a fault says otherwise."""

    def __init__(
        self, seed, scheme, workers, rounds, patience, lanes=1, tolerance=None, seconds=1, pieces=0
    ):
        self.pieces, self.jitter, self.writing = pieces, 0.5, seconds
        self.rng, self.scheme = random.Random(seed), scheme
        self.machine, self.now = StateMachine(patience), 0.0
        self.members = {f"w{i}": lanes for i in range(workers)}
        self.tolerance = scheme.stragglers if tolerance is None else tolerance
        self.frozen, self.failing, self.slow = set(), set(), set()
        self.queue, self.ticket = [], itertools.count()
        self.waiting = collections.defaultdict(list)
        self.sent, self.written, self.fatal = [], collections.Counter(), None
        self.seconds, self.most = seconds, collections.Counter()
        self.machine.set_workers(self.members, 0.0, queueing=self.members)
        self.machine.feed(self.round(number) for number in range(rounds))

    def round(self, number):
        def finished():
            write = plain_round(
                "decode", self.tolerance, self.writing, lambda _: number, self.write
            )
            self.machine.add(write)

        def part(seconds, awaited, cut=None):
            def decoded(decoding, responses):
                assert responses == [(number, slot) for slot in decoding.slots]
                awaited.pop()
                if not awaited:
                    finished()

            code, task = code_of(self.scheme), lambda attempt: (number, attempt.slot)
            return Round("product", code, Accuracy(1e-10), seconds, task, decoded, cut=cut)

        def cut(most):
            awaited = [None] * min(most, self.pieces)
            return [part(self.seconds / len(awaited), awaited) for _ in awaited]

        return part(self.seconds, [None], cut if self.pieces else None)

    def write(self, number):
        self.written[number] += 1

    def at(self, time, event, *arguments):
        heapq.heappush(self.queue, (time, next(self.ticket), event, arguments))

    def freeze(self, worker):
        self.frozen.add(worker)

    def thaw(self, worker):
        self.frozen.discard(worker)
        for attempt in self.waiting.pop(worker, []):
            self.finish(attempt)

    def kill(self, worker):
        self.freeze(worker)
        self.at(self.now + 0.2, self.leave, worker)

    def leave(self, worker):
        self.members.pop(worker, None)
        self.machine.set_workers(self.members, self.now)

    def join(self, worker):
        self.members[worker] = 1
        self.machine.set_workers(self.members, self.now)

    def finish(self, attempt):
        if attempt.worker in self.frozen:
            self.waiting[attempt.worker].append(attempt)
        elif attempt.round and attempt.worker in self.failing:
            self.machine.failed(attempt, OSError(), self.now)
        else:
            self.machine.answered(attempt, attempt.round and attempt.round.task(attempt), self.now)

    def act(self, action):
        subject = action.subject
        if action.kind in ("send", "handshake", "probe"):
            seconds = subject.round.seconds if subject.round else 0.01 * self.seconds
            seconds *= 1 + self.jitter * self.rng.uniform(-1, 1)
            self.at(
                self.now + seconds * (10 if subject.worker in self.slow else 1),
                self.finish,
                subject,
            )
            self.sent.append(subject)
            busy = sum(a.worker == subject.worker and a.ended is None for a in self.sent[-200:])
            self.most[subject.worker] = max(self.most[subject.worker], busy)
            ahead = self.seconds < 0.1 and not subject.spare
            assert busy <= max(self.members.values()) * (33 if ahead else 1), "a backlog"
        elif action.kind == "decoded":
            answers = [subject.answers[slot].result for slot in subject.decoding.slots]
            subject.done(subject.decoding, answers)
        elif action.kind == "fatal":
            self.fatal = subject

    def run(self):
        for _ in range(100_000):
            while actions := self.machine.step(self.now):
                for action in actions:
                    self.act(action)
            if self.machine.finished or self.fatal:
                return self
            due = min(
                self.machine.next_time or math.inf, self.queue[0][0] if self.queue else math.inf
            )
            assert due < math.inf, "the job hangs"
            self.now = due
            if self.queue and self.queue[0][0] == due:
                _, _, event, arguments = heapq.heappop(self.queue)
                event(*arguments)
        raise AssertionError("the job never ends")

    @property
    def tasks(self):
        return [attempt for attempt in self.sent if attempt.round]
