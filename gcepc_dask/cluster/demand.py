"""What runs on the scheduler: it lists the workers, and takes a job's events and demand.

An adaptive cluster sizes itself by the tasks that the scheduler has, and a job sends those only
as workers become free. So each poll carries the job's demand, below which the scheduler's target
does not fall. A demand lapses soon after its last poll, however the job has ended.
"""

from __future__ import annotations

import time
from typing import Any

_FIELDS = "name", "host", "nthreads", "memory_limit", "status", "last_seen", "local_directory"


def install(dask_scheduler: Any) -> None:
    """Give the scheduler the handler `gcepc_poll`, unless it has it.

    With each worker it lists the seconds since its last heartbeat, and the usual `interval`.
    """
    if "gcepc_poll" in dask_scheduler.handlers:
        return
    from distributed.metrics import time as schedulers_time
    from distributed.scheduler import heartbeat_interval

    demands: dict[str, tuple[int, float]] = {}
    own_target = dask_scheduler.adaptive_target

    def standing() -> list[int]:
        now = time.monotonic()
        for job in [job for job, (_, until) in demands.items() if until < now]:
            del demands[job]
        return [workers for workers, _ in demands.values()]

    def poll(job: str, wanted: int, seconds: float, events: list[Any]) -> dict[str, Any]:
        for event in events:
            dask_scheduler.log_event("gcepc", event)
        standing()
        demands[job] = wanted, time.monotonic() + seconds
        workers = dask_scheduler.identity(n_workers=-1)["workers"]
        now, interval = schedulers_time(), heartbeat_interval(len(workers))
        return {
            address: {field: worker[field] for field in _FIELDS}
            | {"silence": now - worker["last_seen"], "interval": interval}
            for address, worker in workers.items()
        }

    def adaptive_target(target_duration: Any = None) -> int:
        return int(max([own_target(target_duration), *standing()]))

    # Dask's `Adaptive` calls the handler. Kubernetes' operator and Dask Gateway call the method.
    dask_scheduler.adaptive_target = adaptive_target
    dask_scheduler.handlers.update(gcepc_poll=poll, adaptive_target=adaptive_target)
