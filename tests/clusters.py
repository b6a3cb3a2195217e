"""Real clusters of worker processes on loopback, and real signals for them."""

import contextlib
import logging
import os
import signal
import time
from unittest import mock

import dask
from distributed import Client, LocalCluster

# Idle workers sample their own stacks and resources, which adds up on a small machine.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}

# This long after each death, a `LocalCluster` closes the nanny for good unless its worker is there
# at that very moment. The default of 15 s catches a slow restart, or that after a second death.
KEEP_NANNIES = {"distributed.deploy.lost-worker-timeout": "1h"}


@contextlib.contextmanager
def cluster_of(workers, threads=1, memory="2GB"):
    """A client, not the default one. Its workers are restarted when they are killed."""
    with dask.config.set(QUIET):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
    with dask.config.set(KEEP_NANNIES), cluster, Client(cluster, set_as_default=False) as client:
        yield client


def pids(client):
    """Process ids by worker address. No worker may be frozen when this is called."""
    return client.run(os.getpid)


def silence_of(client, address):
    """The seconds since a worker's last heartbeat."""
    return time.time() - client.cluster.scheduler.workers[address].last_seen


def shares_held(client):
    """How many of an operator's shares each worker has. A long run also leaves a probe on one."""
    return [sum("encode" in key for key in keys) for keys in client.has_what().values()]


def scheduled(client, work):
    """How many product tasks the client sends to the scheduler during `work()`."""
    with mock.patch.object(client, "submit", wraps=client.submit) as submit:
        work()
    return sum("product" in call.kwargs["key"] for call in submit.call_args_list)


@contextlib.contextmanager
def frozen(*processes):
    for process in processes:
        os.kill(process, signal.SIGSTOP)
    try:
        yield
    finally:
        thaw(*processes)


def thaw(*processes):
    for process in processes:
        with contextlib.suppress(ProcessLookupError):
            os.kill(process, signal.SIGCONT)


def eventually(condition, seconds=30):
    """Wait for something that other processes do. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value
