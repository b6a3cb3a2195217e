"""An operator's products, which go past the scheduler wherever they can."""

import asyncio
import contextlib
import time

import dask
import numpy as np
import pytest

import gcepc_dask as gcepc
from clusters import eventually, frozen, pids, scheduled
from gcepc_dask.cluster import lines
from gcepc_dask.cluster.dask_link import DaskLink
from gcepc_dask.cluster.nodes import node
from gcepc_dask.cluster.round import Attempt, Round
from gcepc_dask.coding.code import code_of
from gcepc_dask.coding.decoder import Accuracy
from gcepc_dask.worker.context import Withdrawn, check_wanted
from support import random_matrix

A = random_matrix((40, 12), 1.0, sparse=False)


def multiply(op):
    np.testing.assert_allclose(op @ A[0], A.T @ (A @ A[0]) if op.shape[0] == 12 else A @ A[0])


def direct(client, op):
    """Whether several products in a row made no task."""
    return not scheduled(client, lambda: [multiply(op) for _ in range(6)])


@pytest.mark.parametrize("gram", [False, True])
def test_a_frozen_worker_delays_nothing_and_is_sent_one_call(client, monkeypatch, gram):
    def counted(self, attempt, task):
        sent.append(attempt.worker)
        return call(self, attempt, task)

    call, sent = lines.Lines.call, []
    with dask.config.set({"gcepc.patience": "1h"}), gcepc.encode(A, gram=gram, client=client) as op:
        holders = {worker for worker, keys in client.has_what().items() if keys}
        opened = op._encoded._session.driver.link._lines._open
        eventually(lambda: direct(client, op) and opened.keys() >= holders)
        address = min(holders)
        with frozen(pids(client)[address]):
            monkeypatch.setattr(lines.Lines, "call", counted)
            assert direct(client, op) and direct(client, op)
            assert sent.count(address) <= 1
        eventually(lambda: direct(client, op) and sent.count(address) > 2)


@pytest.mark.parametrize("trouble", ["refused", "silent", "another worker"])
def test_workers_out_of_reach_are_served_by_the_scheduler(client, monkeypatch, trouble):
    async def connect(address, *arguments, **options):
        tried.append(address)
        if trouble == "refused":
            raise ConnectionRefusedError
        if trouble == "silent":
            await asyncio.Event().wait()
        return await real(following[address], *arguments, **options)

    real, tried, workers = lines.connect, [], list(client.nthreads())
    following = dict(zip(workers, workers[1:] + workers[:1], strict=True))
    monkeypatch.setattr(lines, "connect", connect)
    with gcepc.encode(A, client=client) as op:
        assert not direct(client, op) and not direct(client, op)
    assert sorted(tried) == sorted(workers)


def test_shares_that_dask_has_moved_are_still_found(client):
    with gcepc.encode(A, gram=True, client=client, stragglers=0) as op:
        eventually(lambda: direct(client, op))
        ((key, (holder,)),) = ((k, w) for k, w in client.who_has().items() if "encode" in k)

        async def move(dask_scheduler):
            await dask_scheduler.replicate(keys=[key])
            await dask_scheduler.delete_worker_data(holder, [key], stimulus_id="test")

        client.run_on_scheduler(move)
        multiply(op)


def test_a_busy_operator_does_not_look_idle_to_the_scheduler(client, monkeypatch):
    def transitions(dask_scheduler):
        return dask_scheduler.transition_counter

    with gcepc.encode(A, client=client) as op:
        eventually(lambda: direct(client, op))
        before = client.run_on_scheduler(transitions)
        monkeypatch.setattr(lines, "_PULSE_SECONDS", 0)
        assert direct(client, op)
        eventually(lambda: client.run_on_scheduler(transitions) > before)


def test_a_call_that_is_cut_short_answers_at_once(client):
    def endless(pause):
        while not time.sleep(pause):
            check_wanted()

    round_ = Round("product", code_of(gcepc.Scheme()), Accuracy(), 1.0, None, None, brief=True)
    attempt = Attempt(min(client.nthreads()), 0, 0, round_)
    with contextlib.closing(DaskLink(client)) as link:
        kept = link.keep(attempt.worker, lambda: 0.01, aside=False)
        eventually(lambda: link._lines.call(attempt, node("product", endless, kept)))
        link.cut_short(attempt)
        (event,) = eventually(lambda: [e for e in link.events(0) if e.subject is attempt])
        kept.release()
    assert isinstance(event.value, Withdrawn)
