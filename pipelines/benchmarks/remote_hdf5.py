"""How many times over a product downloads an .h5ad from S3, counted at the server.

    python pipelines/benchmarks/remote_hdf5.py

The server is moto, on loopback. It needs the extra `test`. moto copies a whole object for each
request, so the last case takes a minute or two, and times would say nothing.
"""

from __future__ import annotations

import contextlib
import logging
import os
import threading
from collections.abc import Iterator
from typing import Any

import anndata
import numpy as np
import pandas as pd
import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import gcepc_dask as gcepc
from harness import cluster, folder, print_table, random_csr

# Rows, and how they are stored. The last is too large to be copied first, and is read in place.
CASES = {
    "CSR": (50_000, "csr", None),
    "CSR, gzip": (62_000, "csr", "gzip"),
    "CSC": (50_000, "csc", None),
    "dense": (7_500, "dense", None),
    "CSR, large": (250_000, "csr", None),
}


@contextlib.contextmanager
def counting_s3() -> Iterator[tuple[dict[str, Any], list[int]]]:
    """The options that reach a server, and the bytes of each answer that it has sent."""
    moto, sent = DomainDispatcherApplication(create_backend_app), []

    def application(request: dict[str, Any], start: Any) -> list[bytes]:
        body = b"".join(moto(request, start))
        sent.append(len(body))
        return [body]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.server_port}"
    try:
        yield {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint}, sent
    finally:
        server.shutdown()


def measured() -> Iterator[list[Any]]:
    with counting_s3() as (options, sent), folder() as scratch, cluster(2, "600MB") as client:
        fs = s3fs.S3FileSystem(**options)
        fs.mkdir("bucket")
        for name, (rows, layout, compression) in CASES.items():
            a = random_csr(rows, 500 if layout == "dense" else 2000, 50, 0)
            stored = a.toarray() if layout == "dense" else a.asformat(layout)
            cells = pd.DataFrame(index=[f"cell {i}" for i in range(rows)])
            anndata.AnnData(stored, cells).write_h5ad(
                path := scratch / "a.h5ad", compression=compression
            )
            fs.put_file(str(path), "bucket/a.h5ad")
            size, url = path.stat().st_size, "s3://bucket/a.h5ad"
            b = np.random.default_rng(1).random((a.shape[1], 50))
            for call, operands, truth in (
                (gcepc.crossprod, [url], (a.T @ a).toarray()),
                (gcepc.matmul, [url, b], a @ b),
            ):
                sent.clear()
                product = call(*operands, storage_options=options, client=client)
                np.testing.assert_allclose(product.to_numpy(), truth)
                yield [
                    name,
                    call.__name__,
                    f"{size / 1e6:.0f}",
                    f"{sum(sent) / size:.2f}",
                    len(sent),
                ]


if __name__ == "__main__":
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    print_table(["X", "call", "file, MB", "times downloaded", "requests"], measured())
