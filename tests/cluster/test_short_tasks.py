"""Tasks so short that they are sent ahead, several in one Dask task."""

import signal

import dask
import pytest
from dask.utils import key_split
from distributed import get_task_stream

import gcepc_dask as gcepc
from faults import planted
from support import assert_contract, random_matrix

A, B = (random_matrix((10, 24), 1.0, sparse=False, seed=seed) for seed in (0, 1))


@pytest.fixture(autouse=True)
def prompt_however_busy_the_machine(monkeypatch):
    monkeypatch.setattr("gcepc_dask.cluster.worker_state._PROMPT", 3600)


def test_they_share_named_tasks(client):
    with get_task_stream(client) as stream:
        product = gcepc.crossprod(A, B, client=client, tiles=(12, 12))
    assert_contract(product.to_numpy(), A, B, product.report.bound)
    assert 0 < [key_split(task["key"]) for task in stream.data].count("gcepc-product") < 110


@pytest.mark.parametrize("fault", [signal.SIGSTOP, ZeroDivisionError()], ids=["freeze", "error"])
def test_a_fault_in_one_loses_none_of_the_others(client, tmp_path, fault):
    with (
        dask.config.set({"gcepc.patience": "1h"}),
        planted(client, tmp_path, "multiplying", fault, after=80) as struck,
    ):
        product = gcepc.crossprod(A, B, client=client, tiles=(12, 12))
        assert struck()
    assert_contract(product.to_numpy(), A, B, product.report.bound)
