"""Packed stores beside unpacked ones: their sizes, and the time of a projection."""

from __future__ import annotations

import contextlib
import functools
import http.server
import multiprocessing
import os
import re
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import zarr

import gcepc_dask as gcepc
from harness import cluster, folder, in_turns, named, print_table, timed, written
from real_data import JOBS

ENTRIES, WIDTHS, TURNS = 200_000_000, (50, 8), 3
LINK_BYTES_PER_SECOND = 400e6


def counts() -> sp.csr_array:
    """10,000 cells × 1,000 genes, in float32."""
    path = JOBS.parent / "matrices" / "10x-10k-subset.zarr" / "X"
    return sp.csr_array(zarr.open_array(path, mode="r")[:])


def many_counts() -> sp.csr_array:
    """Those cells again and again, shuffled within four groups, so that no chunk has one twice."""
    cells, rng = counts(), np.random.default_rng(0)
    groups = np.array_split(np.arange(cells.shape[0]), 4)
    copies = range(-(-ENTRIES // cells.nnz))
    return cells[np.concatenate([rng.permutation(group) for _ in copies for group in groups])]


def files_of(store: Path) -> list[Path]:
    return [path for path in store.rglob("*") if path.is_file()]


def size_of(store: Path) -> int:
    return sum(file.stat().st_size for file in files_of(store))


def sizes() -> Iterator[list[str]]:
    sources = {
        "10x counts, 10,000 × 1,000": counts(),
        "10x counts, 1,107 × 507, with names": JOBS / "10x_v3.h5",
        "github_edges": JOBS / "github_edges.csv.gz",
    }
    for name, source in sources.items():
        cells, matrix = [], gcepc.open_matrix(source).to_scipy()
        # fsspec's local:// is a URL like any other to the writer.
        for scheme, compress in ("", False), ("", True), ("local://", True):
            with folder() as root:
                stored = gcepc.convert(source, f"{scheme}{root}", compress=compress)
                assert (stored.to_scipy() != matrix).nnz == 0
                cells.append(f"{size_of(root) / matrix.nnz:.2f}")
        yield [name, f"{matrix.nnz:,}", *cells]


def drop_from_cache(store: Path) -> None:
    for path in files_of(store):
        with open(path, "rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def cold_rate(store: Path) -> float:
    """The bytes a second at which one thread reads files that are not in the page cache."""
    drop_from_cache(store)
    room, start = bytearray(2**20), time.perf_counter()
    for path in files_of(store):
        with open(path, "rb", buffering=0) as file:
            while file.readinto(room):
                pass
    return size_of(store) / (time.perf_counter() - start)


class PacedHandler(http.server.SimpleHTTPRequestHandler):
    """Serves ranges of files, as if all its answers shared one link."""

    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    lock, link_free_at = threading.Lock(), 0.0

    def log_message(self, *arguments: Any) -> None:
        pass

    def handle(self) -> None:
        # A task that is withdrawn hangs up.
        with contextlib.suppress(ConnectionError):
            super().handle()

    def do_GET(self) -> None:
        path = self.translate_path(self.path)
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not (wanted and os.path.isfile(path)):
            return super().do_GET()
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            span = range(size)[int(wanted[1]) : int(wanted[2]) + 1]
            with self.lock:
                begins = max(time.monotonic(), PacedHandler.link_free_at)
                ends = PacedHandler.link_free_at = begins + len(span) / LINK_BYTES_PER_SECOND
            time.sleep(max(0, ends - time.monotonic()))
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {span[0]}-{span[-1]}/{size}")
            self.send_header("Content-Length", str(len(span)))
            self.end_headers()
            self.connection.sendfile(file, span.start, len(span))
        return None


@contextlib.contextmanager
def paced_server(root: Path) -> Iterator[str]:
    handler = functools.partial(PacedHandler, directory=root)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        process = multiprocessing.get_context("fork").Process(target=server.serve_forever)
        process.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            process.terminate()
            process.join()


def projections(root: Path, url: str, width: int, sample: sp.csr_array) -> Iterator[list[str]]:
    weights, out = np.random.default_rng(0).random((sample.shape[1], width)), root / "out"

    def project(state: str, name: str) -> float:
        if state == "dropped":
            drop_from_cache(root / name)
        source = f"{url}/{name}" if state == "over the link" else root / name
        seconds = written(out, gcepc.matmul, source, weights)
        assert np.allclose(gcepc.open_matrix(out)[: sample.shape[0]], sample @ weights)
        return seconds

    for state in "warm", "dropped", "over the link":
        contenders = {x: functools.partial(project, state, x) for x in ("unpacked", "packed")}
        unpacked, packed = in_turns(contenders, TURNS).values()
        yield [str(width), state, f"{unpacked:.2f}", f"{packed:.2f}", f"{unpacked / packed:.2f}×"]


def projection() -> None:
    with folder() as root, paced_server(root) as url:
        matrix = many_counts()
        for name, compress in ("unpacked", False), ("packed", True):
            copy = functools.partial(gcepc.convert, matrix, root / name, compress=compress)
            seconds = timed(copy)[0]
            print(f"{name}: {size_of(root / name) / 1e6:,.0f} MB, written in {seconds:.1f} s")
        print(f"Dropped files are read at {cold_rate(root / 'unpacked') / 1e6:,.0f} MB a second.")
        sample = matrix[:10_000]
        del matrix, copy
        with cluster(2):
            print_table(
                ["columns", "the store is", "unpacked", "packed", "faster"],
                (row for width in WIDTHS for row in projections(root, url, width, sample)),
            )


if __name__ == "__main__":
    cases = named(["sizes", "projection"], __doc__)
    if "sizes" in cases:
        print_table(["matrix", "entries", "unpacked", "on a path", "at a URL"], sizes())
    if "projection" in cases:
        projection()
