"""Faults that tests plant in worker processes, at exact points of a job."""

import contextlib
import os
import signal
from pathlib import Path

from clusters import thaw

# Where a fault can strike: a module, and the path of a function in it.
POINTS = {
    "profiling": ("gcepc_storage.matrices.profile", "Profile.add_block"),
    "retiling": ("gcepc_dask.worker.shuffle_tasks", "split_window"),
    "measuring norms": ("gcepc_dask.kernels.moments", "Moments.statistics"),
    "encoding": ("gcepc_dask.worker.slabs", "built"),
    "multiplying": ("gcepc_dask.worker.slabs", "operands"),
    "reading": ("gcepc_storage.store.chunks", "ArrayReader.read_into"),
    "writing": ("gcepc_storage.store.chunks", "ArrayWriter.close"),
    "keeping": ("gcepc_dask.worker.operator_tasks", "_slabs"),
    "decoding": ("gcepc_dask.metrics.dot", "restore"),
    "finishing": ("gcepc_dask.targets.answer", "Answer.write_from"),
    "staging": ("gcepc_storage.formats.arrays.dask_array", "write_pieces"),
    "measuring moments": ("gcepc_dask.kernels.moments", "Moments.include"),
    "totalling": ("gcepc_dask.kernels.totals", "Totals.include"),
    "selecting": ("gcepc_dask.collectors.threshold", "select"),
    "searching": ("gcepc_dask.methods.search", "search"),
    "noting": ("gcepc_dask.worker.checkpoints", "_Notes.write"),
    "joining": ("gcepc_dask.kernels.buckets", "joined"),
    "transposing": ("gcepc_dask.kernels.buckets", "sorted_panels"),
    "fetching": None,
}


@contextlib.contextmanager
def planted(client, folder, point, fault, times=1, after=0):
    """Workers suffer `fault` the first `times` that any reaches `point`, `after` harmless ones.

    The fault is a signal or an exception. Yields a function that lists the processes struck.
    """
    folder = Path(folder) / f"fault-{point}"
    folder.mkdir()
    where = POINTS[point]

    def struck():
        tickets = [path.read_text() for path in folder.iterdir() if int(path.name) >= after]
        return [int(ticket) for ticket in tickets if ticket]

    def plant(dask_worker):
        import functools
        import importlib

        def strike():
            for ticket in range(after + times):
                try:
                    with open(folder / str(ticket), "x") as file:
                        file.write(str(os.getpid()))
                except FileExistsError:
                    continue
                if ticket < after:
                    break
                if isinstance(fault, BaseException):
                    raise fault
                # To this very thread, so that it takes not one step more.
                signal.raise_signal(fault)
                break

        if where is None:
            original = dask_worker.handlers["get_data"]

            @functools.wraps(original)
            async def fetched(comm, keys=(), **options):
                if any("product" in key for key in keys):
                    strike()
                return await original(comm, keys=keys, **options)

            dask_worker.handlers["get_data"] = fetched
            dask_worker.restore = lambda: dask_worker.handlers.update(get_data=original)
            return
        *owners, name = where[1].split(".")
        owner = functools.reduce(getattr, owners, importlib.import_module(where[0]))
        original = getattr(owner, name)

        def faulty(*arguments, **options):
            strike()
            return original(*arguments, **options)

        setattr(owner, name, faulty)
        dask_worker.restore = lambda: setattr(owner, name, original)

    client.run(plant)
    try:
        yield struck
    finally:
        thaw(*struck())
        client.run(lambda dask_worker: vars(dask_worker).pop("restore", int)(), on_error="ignore")
