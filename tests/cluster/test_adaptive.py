"""Clusters that grow and shrink. Their workers are threads here, which start at once."""

import logging
import time

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import gcepc_dask as gcepc
from clusters import QUIET, eventually
from gcepc_dask.cluster.record import Record
from gcepc_dask.jobs.session import Placement, open_session
from gcepc_dask.planning.workload import Requirements
from support import random_matrix

A = random_matrix((40, 6), 1.0, sparse=False)


@pytest.fixture
def adaptive(monkeypatch):
    """A client that knows only the address of a cluster of none to three workers."""
    monkeypatch.setattr("gcepc_dask.cluster.dask_link._DEMAND_SECONDS", 0.8)
    with (
        dask.config.set(QUIET),
        LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            processes=False,
            memory_limit="16GB",
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster.scheduler_address, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=3, interval="50ms", wait_count=2)
        yield client


@pytest.mark.parametrize(
    ("options", "workers"), [({}, 1), ({"stragglers": 1}, 2), ({"min_workers": 3}, 3)]
)
def test_an_empty_cluster_grows_for_a_job_and_shrinks_after_it(adaptive, options, workers):
    product = gcepc.crossprod(A, client=adaptive, **options)
    np.testing.assert_allclose(product.to_numpy(), A.T @ A, atol=1e-10)
    assert product.report.plan.workers == workers
    eventually(lambda: not adaptive.nthreads())


def test_a_long_stage_gets_more_workers(adaptive):
    def task():
        time.sleep(0.02)

    with (
        dask.config.set({"distributed.adaptive.target-duration": "100ms"}),
        open_session(Placement(adaptive), Requirements(), Record(), []) as run,
    ):
        assert run.resources.workers == 1
        run.driver.map("profile", [task] * 150, lambda _: None)
        assert sum(tasks["used"] > 0 for tasks in run.driver.record.workers.values()) == 3


def test_an_idle_operator_keeps_its_workers(adaptive):
    with gcepc.encode(A, client=adaptive, min_workers=2) as op:
        workers = adaptive.nthreads()
        assert adaptive.sync(adaptive.scheduler.adaptive_target) == len(workers) == 2
        np.testing.assert_allclose(op @ A[0], A @ A[0], atol=1e-10)
    eventually(lambda: not adaptive.nthreads())


def test_too_few_workers_are_an_error_after_the_wait(client):
    with (
        dask.config.set({"gcepc.wait": "0.3s", "gcepc.min-workers": 4}),
        pytest.raises(gcepc.ClusterError, match=r"3 of the 4 workers that min_workers.*0.3 s"),
    ):
        gcepc.crossprod(A, client=client)
