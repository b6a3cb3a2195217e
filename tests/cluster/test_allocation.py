"""The local cluster keeps within what a batch system gave the process."""

import numpy as np
import pytest

import gcepc_dask as gcepc
from gcepc_dask.cluster import local
from gcepc_storage.memory import allocation, free_memory

GIB = 2**30
A = np.eye(8)


@pytest.fixture(autouse=True)
def node(tmp_path, monkeypatch):
    """Of 64 CPUs and 256 GiB, with its control groups in `tmp_path`."""
    monkeypatch.setattr(allocation, "CPU_COUNT", 64)
    monkeypatch.setattr(local, "_machine_memory", lambda: 256 * GIB)
    monkeypatch.setattr(allocation, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(allocation, "_GROUPS", tmp_path)
    for name in "CPUS_ON_NODE", "MEM_PER_NODE", "MEM_PER_CPU":
        monkeypatch.delenv(f"SLURM_{name}", raising=False)


def assert_takes(workers, threads, memory, **options):
    plan = gcepc.plan(A, **options)
    assert (plan.workers, plan.threads) == (workers, threads)
    assert plan.memory_allowed == pytest.approx(0.7 * memory / workers)


@pytest.mark.parametrize(
    ("given", "workers", "threads", "memory"),
    [
        ({}, 8, 8, 256 * GIB),
        ({"CPUS_ON_NODE": "4", "MEM_PER_NODE": "8192"}, 4, 1, 8 * GIB),
        ({"CPUS_ON_NODE": "16", "MEM_PER_CPU": "1024"}, 4, 4, 16 * GIB),
        ({"CPUS_ON_NODE": "1", "MEM_PER_NODE": "0"}, 2, 1, 256 * GIB),
        ({"CPUS_ON_NODE": "4(x2)", "MEM_PER_NODE": ""}, 8, 8, 256 * GIB),
        # Where memory is short, fewer workers have the CPUs.
        ({"CPUS_ON_NODE": "4", "MEM_PER_NODE": "1280"}, 2, 2, 1.25 * GIB),
        ({"CPUS_ON_NODE": "4", "MEM_PER_NODE": "512"}, 1, 4, GIB / 2),
    ],
)
def test_what_slurm_says(monkeypatch, given, workers, threads, memory):
    for name, value in given.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert_takes(workers, threads, memory)
    assert free_memory.free_bytes() < memory


def test_workers_of_a_chosen_size_are_as_many_as_fit(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "16384")
    assert gcepc.plan(A, memory="4GB").workers == 4


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/batch/job/step", "batch/job/memory.max"),
        ("5:cpu:/\n4:memory:/batch/job/step\n0::/", "memory/batch/job/memory.limit_in_bytes"),
        ("4:memory:/docker/abc", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_a_group_above_the_process(tmp_path, membership, file):
    (tmp_path / "membership").write_text(membership)
    limit = tmp_path / file
    (limit.parent / "step").mkdir(parents=True)
    (limit.parent / "step" / limit.name).write_text("max\n")
    limit.write_text(f"{8 * GIB}\n")
    assert_takes(8, 8, 8 * GIB)
    assert free_memory.free_bytes() < 8 * GIB
