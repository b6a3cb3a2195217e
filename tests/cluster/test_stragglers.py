"""Who is named as a straggler: in simulated time, and among real workers."""

import math
import signal
import threading

import dask
import pytest

import gcepc_dask as gcepc
from clusters import eventually, pids, thaw
from faults import planted
from gcepc_dask.cluster.stragglers import Stragglers
from gcepc_dask.display.workers import worker_name
from simulated import SCHEMES, World
from support import random_matrix

HEARTBEAT, POLL = 0.5, 0.2


class Watched(World):
    """Workers that are not frozen send heartbeats, and the first task of each loads kernels."""

    def __init__(self, *arguments, loading=0.0, **options):
        super().__init__(*arguments, **options)
        self.health, self.last_seen = Stragglers(self.machine), dict.fromkeys(self.members, 0.0)
        self.loading = {name: self.rng.uniform(0, loading) for name in self.members}
        self.told = set()
        for name in self.members:
            self.at(self.rng.uniform(0, HEARTBEAT), self.beat, name)
        self.at(0, self.poll)

    def beat(self, name):
        if name not in self.frozen:
            self.last_seen[name] = self.now
        self.at(self.now + HEARTBEAT * self.rng.uniform(1, 1.5), self.beat, name)

    def poll(self):
        facts = {"interval": HEARTBEAT, "status": "running"}
        seen = self.last_seen.items()
        listed = {name: {"last_seen": t, "silence": self.now - t, **facts} for name, t in seen}
        self.health.listed(listed, self.now)
        self.told |= self.health.silent.keys()
        self.at(self.now + POLL, self.poll)

    def finish(self, attempt):
        if attempt.round and (seconds := self.loading.pop(attempt.worker, 0)):
            self.at(self.now + seconds, self.finish, attempt)
            return
        if attempt.worker not in self.frozen:
            self.health.answered(attempt.worker, self.now)
        super().finish(attempt)

    def act(self, action):
        if action.kind == "ended":
            self.health.ended(action.subject)
        super().act(action)

    def verdicts(self):
        self.run()
        while self.health.undecided(self.now):
            self.now, _, event, arguments = min(self.queue)
            self.queue.remove(min(self.queue))
            event(*arguments)
        return self.health.verdicts(self.now)


@pytest.mark.parametrize("seconds", [0.2, 3, 40])
def test_a_healthy_run_names_nobody(seconds):
    for seed in range(12):
        scheme = SCHEMES[1 + seed % 8]
        workers, rounds, lanes = scheme.workers + seed % 3, 1 + seed % 5, 1 + seed % 2
        world = Watched(seed, scheme, workers, rounds, 3.0, lanes, seconds=seconds, loading=2.0)
        world.jitter = 0.3
        assert world.verdicts() == {} and not world.told


@pytest.mark.parametrize(("moment", "word"), [(0, "silent"), (1.5, "overtaken")])
def test_only_the_frozen_worker_is_named(moment, word):
    for seed in range(20):
        world = Watched(seed, SCHEMES[1], 3, 12, math.inf, seconds=0.5)
        world.at(moment, world.freeze, "w1")
        assert world.verdicts() == {"w1": word}
        assert world.health.silences()["w1"] == pytest.approx(world.now - moment, abs=0.8)


def test_a_worker_that_owes_only_a_probe_is_named_after_a_short_job():
    for seed in range(20):
        world = Watched(seed, gcepc.Scheme(k_a=3, groups=4), 4, 12, math.inf, seconds=0.08)
        world.at(0.3, world.freeze, "w1")
        assert [*world.verdicts()] == ["w1"]


def test_heartbeats_that_compiling_holds_back_name_nobody():
    world = Watched(0, SCHEMES[1], 3, 3, math.inf, seconds=60)
    world.at(10, world.freeze, "w1")
    world.at(15, world.thaw, "w1")
    assert world.verdicts() == {} and world.told == {"w1"}


def test_a_crawling_worker_is_slow():
    world = Watched(0, SCHEMES[1], 2, 2, math.inf, seconds=20)
    world.jitter, world.writing = 0, 0.01
    world.slow.add("w0")
    world.machine.feed(world.round(number) for number in (2, 3))
    assert world.verdicts() == {"w0": "slow"} and not world.health.silences()


def test_busy_workers_that_take_turns_are_no_stragglers(client):
    a = random_matrix((300, 60))
    for scheme in None, gcepc.Scheme(k_a=2, groups=3), gcepc.Scheme(groups=3):
        report = gcepc.crossprod(a, client=client, scheme=scheme, tiles=(4, 4)).report
        assert not (report.stragglers or report.silences or report.worker_names)


@pytest.fixture
def named(client):
    """The workers' names by process id."""

    def rename(dask_scheduler, names):
        before = {address: worker.name for address, worker in dask_scheduler.workers.items()}
        for address, name in names.items():
            dask_scheduler.workers[address].name = name
        return before

    processes = pids(client)
    names = {address: f"node{number}" for number, address in enumerate(processes)}
    before = client.run_on_scheduler(rename, names=names)
    yield {processes[address]: name for address, name in names.items()}
    client.run_on_scheduler(rename, names=before)


def test_a_frozen_worker_is_named_as_it_happens_and_in_the_report(client, named, tmp_path, capsys):
    def wake_once_it_is_told():
        try:
            name = named[eventually(struck)[0]]
            eventually(lambda: f"gcepc: {name}: no heartbeat for " in capsys.readouterr().err)
            told.append(name)
        finally:
            thaw(*struck())

    told = []
    with (
        dask.config.set({"gcepc.patience": "1h"}),
        planted(client, tmp_path, "multiplying", signal.SIGSTOP) as struck,
    ):
        (waking := threading.Thread(target=wake_once_it_is_told)).start()
        a = random_matrix((30, 8))
        report = gcepc.crossprod(a, client=client, stragglers=0, progress=True).report
        waking.join()
    (address,) = report.stragglers
    assert told == [report.worker_names[address]] and report.silences[address] >= 3
    report.save(tmp_path / "report.html")
    for text in repr(report), (tmp_path / "report.html").read_text(encoding="utf-8"):
        assert f"{told[0]}: no heartbeat for " in text and "127.0.0.1" not in text


def test_a_restarted_worker_is_told_from_its_namesake():
    names = {"tcp://a:1": "node1", "tcp://a:2": "node1", "tcp://b:1": "node2"}
    found = [worker_name(address, names) for address in (*names, "tcp://c:1")]
    assert found == ["node1 at a:1", "node1 at a:2", "node2", "c:1"]
