"""What reading in place costs: in downloads, and in memory."""

import collections
import pickle
import random
import tracemalloc

import anndata
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from moto.s3.responses import S3Response

import gcepc_dask as gcepc
from gcepc_storage.formats import scattered
from gcepc_storage.memory import blocks
from gcepc_storage.opening import open_matrix
from gcepc_storage.places.location import Location


@pytest.fixture
def served(monkeypatch):
    """The bytes of each part of an object that the S3 server has sent."""
    sizes, answer = [], S3Response.key_response

    def counting(*arguments):
        status, headers, body = answer(*arguments)
        sizes.append(len(body))
        return status, headers, body

    monkeypatch.setattr(S3Response, "key_response", counting)
    return sizes


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_a_product_downloads_an_h5ad_at_most_three_times(tmp_path, client, s3, served, compression):
    a = sp.random_array((20_000, 300), density=0.1, format="csr", rng=0)
    anndata.AnnData(a).write_h5ad(path := tmp_path / "a.h5ad", compression=compression)
    (Location(*s3) / "a.h5ad").write(path.read_bytes())
    product = gcepc.crossprod(f"{s3.url}/a.h5ad", storage_options=s3.storage_options, client=client)
    np.testing.assert_allclose(product.to_numpy(), (a.T @ a).toarray())
    assert 0.8 < sum(served) / path.stat().st_size <= 3

    # As the tasks of one stage read a file that is too large to be copied first.
    matrix = open_matrix(f"{s3.url}/a.h5ad", storage_options=s3.storage_options)
    served.clear()
    for rows in blocks.split(matrix.whole[0], 4):
        block = pickle.loads(pickle.dumps(matrix)).read(rows, matrix.whole[1])
        assert (block != a[rows.start : rows.stop]).nnz == 0
    assert 0.8 < sum(served) / path.stat().st_size < 1.2 and len(served) < 80


def test_small_slabs_read_a_remote_file_forwards(tmp_path, monkeypatch):
    a = sp.random_array((20_000, 100), density=0.3, format="csr", rng=0)
    anndata.AnnData(a).write_h5ad(path := tmp_path / "a.h5ad")
    matrix = pickle.loads(pickle.dumps(open_matrix(f"local://{path}")))
    tops, kind = collections.defaultdict(list), type(matrix._arrays[0])
    fetch = kind.fetch_into
    monkeypatch.setattr(
        kind, "fetch_into", lambda *x: tops[x[0]].append(x[1][0].start) or fetch(*x)
    )
    assert sum(block.sum() for *_, block in matrix.pieces(*matrix.whole, 2**19)) == pytest.approx(
        a.sum()
    )
    assert len(tops[matrix._arrays[0]]) > 10
    assert all(found == sorted(found) for found in tops.values())


def test_scattered_reads_give_the_bytes_of_the_file(monkeypatch):
    for name, size in (
        ("_LEAST_REQUEST", 16),
        ("_MOST_AHEAD", 64),
        ("_KEPT_BYTES", 256),
        ("_LEAST_CHUNK", 20),
    ):
        monkeypatch.setattr(scattered, name, size)
    rng, location = random.Random(0), Location("memory://scattered")
    location.write(content := rng.randbytes(3000))
    with scattered.ScatteredFile(location).opened(chunks=30) as file:
        for _ in range(2000):
            at = file.seek(rng.choice([file.tell(), file.tell() + 5, rng.randrange(3100)]))
            count = rng.choice([0, 1, 9, 40, 300])
            assert file.read(count) == content[at : at + count]
    location.remove()


def test_chunks_of_a_million_entries_are_charged_what_they_take(tmp_path):
    rng, rows, chunk = np.random.default_rng(0), 25_000, 10**6
    group = zarr.open_group(
        tmp_path, attributes={"encoding-type": "csr_matrix", "shape": [rows, 100]}
    )
    group.create_array("data", data=rng.random(100 * rows), chunks=(chunk,))
    group.create_array("indices", data=np.tile(np.arange(100, dtype="i4"), rows), chunks=(chunk,))
    group.create_array("indptr", data=np.arange(rows + 1) * 100, chunks=(chunk,))
    matrix = pickle.loads(pickle.dumps(open_matrix(tmp_path)))
    tracemalloc.start()
    entries = sum(block.nnz for *_, block in matrix.pieces(*matrix.whole, 2**19))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert entries == 100 * rows
    assert matrix.read_overhead / 2 < peak < matrix.read_overhead + 2 * 2**19
