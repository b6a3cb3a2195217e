"""Jobs that share a cluster or a process: with the tasks that call them, and with each other."""

import asyncio
import copy
import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from distributed import get_worker
from distributed.comm import CommClosedError

import gcepc_dask as gcepc
from clusters import cluster_of
from gcepc_dask.cluster.local import local_cluster
from gcepc_dask.cluster.record import Record
from gcepc_dask.jobs.session import Placement, open_session
from gcepc_dask.planning.workload import Requirements, Resources
from support import random_matrix

A = random_matrix((40, 6), 1.0, sparse=False)


def test_calls_from_tasks_that_fill_every_thread(tmp_path):
    path, a = str(tmp_path / "a.npy"), A
    np.save(path, a)

    def job(number):
        product = gcepc.crossprod(path)
        checks = gcepc.plan(path).workers, gcepc.verify(path, None, product)
        with gcepc.encode(path) as op:
            image = op.T @ (op @ np.eye(6))
        # The thread is back in the pool, so that the worker runs no more tasks than before.
        rejoined = threading.current_thread() in get_worker().executor._threads
        return product.to_numpy(), image, checks, set(product.report.workers), rejoined

    with cluster_of(2) as client:
        workers = list(client.nthreads())
        futures = [client.submit(job, i, workers=[workers[i % 2]]) for i in range(3)]
        for product, image, *rest in (future.result(timeout=90) for future in futures):
            np.testing.assert_allclose([product, image], [a.T @ a] * 2, atol=1e-10)
            assert rest == [(2, True), set(workers), True]


def test_concurrent_jobs_with_large_tasks_leave_the_settings_alone(client):
    def job(_):
        sizes = []
        with open_session(Placement(client), Requirements(stragglers=0), Record(), []) as run:
            run.driver.map("verify", [bytes(300_000).__len__] * 20, sizes.append)
        return sizes

    # Dask's warning about a larger task would fail the test.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "100kB"}):
        before = copy.deepcopy(dask.config.config)
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(job, range(4))) == [[300_000] * 20] * 4
        assert dask.config.config == before


@pytest.mark.parametrize("logger", ["distributed.batched", "tornado.application"])
def test_local_clusters_are_silent_to_the_end_and_silence_nobody_else(caplog, monkeypatch, logger):
    def complain():
        logging.getLogger(logger).error("broken", exc_info=CommClosedError())

    async def complain_last():
        try:
            await asyncio.Event().wait()
        finally:
            complain()
            complained.append(True)

    for handling in map(logging.getLogger, ("distributed", "tornado.application")):
        monkeypatch.setattr(handling, "handlers", [caplog.handler])
        monkeypatch.setattr(handling, "propagate", False)
    caplog.set_level(logging.ERROR)
    before, complained = copy.deepcopy(dask.config.config), []
    clusters = [local_cluster(Resources(0, 1, 2**30), Record()) for _ in range(2)]
    for cluster in clusters:
        cluster.__enter__().loop.add_callback(complain_last)
    complain()
    for cluster in clusters:
        cluster.__exit__(None, None, None)
    assert len(complained) == 2
    assert [entry.thread for entry in caplog.records] == [threading.get_ident()]
    assert not caplog.handler.filters and dask.config.config == before
