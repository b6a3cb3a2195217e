"""The loop's decisions, through thousands of fault schedules, in simulated time."""

import collections
import math
import random

import pytest

from gcepc_dask import Scheme
from simulated import SCHEMES, World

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
