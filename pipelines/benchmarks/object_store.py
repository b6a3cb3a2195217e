"""Stores on S3, played by moto on loopback with 30 ms added to each request.

Writing and reading 64 MiB beside zarr-python, and the requests of a product from S3 to S3.
"""

from __future__ import annotations

import argparse
import collections
import contextlib
import functools
import itertools
import logging
import multiprocessing
import os
import statistics
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import zarr

import gcepc_dask as gcepc
from harness import cluster, print_table, random_csr, timed

DELAY = 0.03
BUCKET = "benchmark"
TURNS = 9


def serve(pipe: Any) -> None:
    """Send the port. Then answer each message with the requests since the one before."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto, seen = DomainDispatcherApplication(create_backend_app), []

    def slow(environ: dict[str, Any], respond: Any) -> Any:
        listing = "list-type" in environ["QUERY_STRING"]
        seen.append("LIST" if listing else environ["REQUEST_METHOD"])
        time.sleep(DELAY)
        return moto(environ, respond)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, slow, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    pipe.send(server.server_port)
    while pipe.recv():
        pipe.send(collections.Counter(seen))
        seen.clear()


class Server:
    def __init__(self, pipe: Any) -> None:
        self._pipe, self._names = pipe, itertools.count()
        endpoint = f"http://127.0.0.1:{pipe.recv()}"
        request = urllib.request.Request(f"{endpoint}/{BUCKET}", method="PUT")
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).close()
        self.options = {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint}

    def new_url(self) -> str:
        return f"s3://{BUCKET}/data/{next(self._names)}.zarr"

    def requests(self) -> collections.Counter[str]:
        """Since the last call, by kind."""
        self._pipe.send(True)
        return self._pipe.recv()


@contextlib.contextmanager
def object_store() -> Iterator[Server]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=serve, args=(theirs,), daemon=True)
    process.start()
    try:
        yield Server(ours)
    finally:
        process.terminate()
        process.join()


def parts_of(matrix: Any) -> dict[str, np.ndarray]:
    if sp.issparse(matrix):
        return {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
    return {"data": matrix}


def transfers(server: Server, name: str, matrix: Any) -> Iterator[list[str]]:
    reach, parts = {"storage_options": server.options}, parts_of(matrix)

    def zarr_write(url: str) -> None:
        for part, array in parts.items():
            zarr.create_array(f"{url}/{part}", data=array, compressors=None, **reach)

    def zarr_read(url: str) -> dict[str, np.ndarray]:
        return {part: zarr.open_array(f"{url}/{part}", mode="r", **reach)[:] for part in parts}

    def our_read(url: str) -> dict[str, np.ndarray]:
        stored = gcepc.open_matrix(url, **reach)
        return parts_of(stored.to_scipy() if stored.sparse else stored.to_numpy())

    tools: dict[str, tuple[Callable[[str], Any], Callable[[str], Any]]] = {
        "gcepc": (lambda url: gcepc.convert(matrix, url, **reach), our_read),
        "zarr": (zarr_write, zarr_read),
    }
    seconds, counts = collections.defaultdict(list), {}
    # The first turn makes the connections, and is not counted.
    for _, tool in itertools.product(range(1 + TURNS), tools):
        url = server.new_url()
        for action, work in zip(("write", "read"), tools[tool], strict=True):
            server.requests()
            took, found = timed(lambda work=work, url=url: work(url))
            seconds[action, tool].append(took)
            counts[action, tool] = server.requests().total()
        assert all(np.array_equal(found[part], array) for part, array in parts.items())
    for action in ("write", "read"):
        ours, theirs = (statistics.median(seconds[action, tool][1:]) for tool in tools)
        cells = [f"{ours:.2f}", counts[action, "gcepc"], f"{theirs:.2f}", counts[action, "zarr"]]
        yield [f"{action} {name}", *cells, f"{ours / theirs:.2f}×"]


def product_requests(server: Server) -> Iterator[list[Any]]:
    a, reach = random_csr(100_000, 2_000, 18, 0), {"storage_options": server.options}
    gcepc.convert(a, source := server.new_url(), **reach)
    gcepc.convert(a.T.tocsr(), transposed := server.new_url(), **reach)
    calls = {
        "AᵀA, 100,000 × 2,000, 22 MB": functools.partial(gcepc.crossprod, source),
        "the same as a matmul, twice 22 MB": functools.partial(gcepc.matmul, transposed, source),
    }
    with cluster(2) as client:
        for name, call in calls.items():
            for _ in range(2):
                server.requests()
                job = functools.partial(call, out=server.new_url(), client=client, **reach)
                seconds, product = timed(job)
                seen = server.requests()
            assert abs(product.to_scipy() - a.T @ a).max() < 1e-9
            kinds = ", ".join(f"{count} {kind}" for kind, count in seen.most_common())
            yield [name, f"{seconds:.2f}", seen.total(), kinds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["transfers", "product"])
    only = parser.parse_args().only
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with object_store() as server:
        if only != "product":
            matrices = {
                "dense": np.random.default_rng(0).random((8192, 1024)),
                "sparse": random_csr(200_000, 200_000, 27.6, 0),
            }
            print_table(
                ["64 MiB", "gcepc", "requests", "zarr-python", "requests", "ratio"],
                (row for case in matrices.items() for row in transfers(server, *case)),
            )
        if only != "transfers":
            print_table(["product", "seconds", "requests", "by kind"], product_requests(server))
