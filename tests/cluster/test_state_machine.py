"""The loop's decisions, through thousands of fault schedules, in simulated time."""

import collections
import heapq
import itertools
import math
import random

import pytest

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


DIVIDED = [*((scheme, 0) for scheme in SCHEMES), *((scheme, 4) for scheme in SCHEMES[:3])]


@pytest.mark.parametrize(("scheme", "pieces"), DIVIDED, ids=range(len(DIVIDED)))
def test_tolerated_stalls_need_no_time_out(scheme, pieces):
    for seed in range(150):
        rng = random.Random(seed)
        workers, rounds = scheme.workers + rng.choice([0, 0, 1, 4]), rng.randint(1, 6)
        world = World(seed, scheme, workers, rounds, math.inf, rng.choice([1, 1, 2]), pieces=pieces)
        for worker in rng.sample(sorted(world.members), scheme.stragglers):
            fault = rng.choice([world.freeze, world.freeze, world.slow.add])
            world.at(rng.choice([0, rng.uniform(0, 2 * rounds)]), fault, worker)
        assert world.run().written == dict.fromkeys(range(rounds), 1)
        placed = collections.Counter((task.round, task.worker) for task in world.tasks)
        assert max(placed.values()) == 1, "two tasks of a round shared a worker"


@pytest.mark.parametrize(("scheme", "pieces"), DIVIDED, ids=range(len(DIVIDED)))
def test_any_faults_that_spare_one_worker(scheme, pieces):
    for seed in range(200):
        rng = random.Random(seed)
        workers, rounds = rng.randint(1, scheme.workers + 3), rng.randint(1, 5)
        tolerance = min(scheme.stragglers, workers - 1)
        world = World(seed, scheme, workers, rounds, 3.0, rng.choice([1, 2]), tolerance, 1, pieces)
        for i, worker in enumerate(rng.sample(sorted(world.members), rng.randrange(workers))):
            start, kind = rng.uniform(0, 6), rng.randrange(5)
            faults = world.kill, world.freeze, world.freeze, world.slow.add, world.kill
            world.at(start, faults[kind], worker)
            if kind == 2:
                world.at(start + rng.uniform(0, 9), world.thaw, worker)
            if kind == 4:
                world.at(start + rng.uniform(0, 3), world.join, f"new{i}")
        assert world.run().written == dict.fromkeys(range(rounds), 1)
        assert not {task.outcome for task in world.tasks} & {"running", "answered"}


@pytest.mark.parametrize("fault", ["freeze", "kill"])
@pytest.mark.parametrize("moment", [0.1, 0.5, 0.99])
def test_idle_workers_share_what_a_stalled_one_held(fault, moment):
    def products_end(pieces):
        world = World(0, Scheme(groups=2), 9, 9, math.inf, pieces=pieces)
        world.jitter, world.writing = 0, 0.01
        world.at(moment, getattr(world, fault), "w3")
        used = [task for task in world.run().tasks if task.outcome == "used"]
        return max(task.ended for task in used if task.round.stage == "product")

    assert products_end(0) > 2 and products_end(8) < 1.35


@pytest.mark.parametrize("scheme", SCHEMES[1:], ids=range(1, len(SCHEMES)))
def test_short_tasks_are_sent_ahead_and_stalls_still_need_no_time_out(scheme):
    for seed in range(2):
        world = World(seed, scheme, scheme.workers + seed % 2, 90, math.inf, seconds=0.01)
        for worker in world.rng.sample(sorted(world.members), scheme.stragglers):
            world.at(world.rng.uniform(0.08, 0.2), world.freeze, worker)
        assert world.run().written == dict.fromkeys(range(90), 1)
        assert max(world.most.values()) > 1


def test_shared_workers_keep_the_tolerance_that_is_left():
    scheme = Scheme(k_p=2, delta_p=2, groups=6)
    for seed in range(100):
        world = World(seed, scheme, 3, 3, math.inf, tolerance=1)
        world.at(seed / 20, world.freeze, f"w{seed % 3}")
        assert len(world.run().written) == 3


@pytest.mark.parametrize("scheme", SCHEMES[1:4] + SCHEMES[5:7])
def test_a_healthy_cluster_computes_little_that_is_spare(scheme):
    world = World(0, scheme, 2 * scheme.workers, 200, math.inf).run()
    assert sum(task.spare for task in world.tasks) < 0.06 * len(world.tasks)


def test_a_slow_workers_answers_are_used_and_a_new_one_is_put_to_work():
    world = World(0, Scheme(groups=2), 3, 100, math.inf)
    world.slow.add("w0")
    world.at(5, world.join, "new")
    used = collections.Counter(t.worker for t in world.run().tasks if t.outcome == "used")
    assert 3 <= used["w0"] < used["new"] / 5


@pytest.mark.parametrize("scheme", SCHEMES, ids=range(len(SCHEMES)))
def test_one_broken_worker_is_worked_around_but_a_broken_task_is_fatal(scheme):
    for seed in range(20):
        world = World(seed, scheme, max(2, scheme.workers), 4, 3.0)
        world.failing.add("w0")
        assert len(world.run().written) == 4
        world = World(seed, scheme, scheme.workers, 50, 3.0)
        world.failing.update(world.members)
        assert isinstance(world.run().fatal.result, OSError)
        assert world.now < 60


def test_a_task_that_kills_every_worker_ends_the_job():
    world = World(0, Scheme(), 1, 1, 3.0)
    for i in range(20):
        world.at(i + 0.3, world.kill, f"w{i}")
        world.at(i + 1, world.join, f"w{i + 1}")
    assert world.run().fatal.outcome == "lost"
