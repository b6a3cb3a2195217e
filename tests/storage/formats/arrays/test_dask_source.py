import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import sparse
from distributed import Client

from gcepc_dask import convert
from gcepc_storage.errors import InputError, InputTypeError, NotFoundError
from gcepc_storage.opening import open_matrix
from gcepc_storage.places.location import Location
from gcepc_storage.store.copying import write_tiles
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.tile import Tile
from support import dense, random_matrix

A = random_matrix((20, 14), 0.3, sparse=False)


def chunked(kind, array=A):
    return da.from_array(array, chunks=8).map_blocks(kind, meta=kind(array[:0]))


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_matrix, sp.coo_array, sparse.COO.from_numpy])
def test_chunks_of_every_kind(check, kind):
    matrix = open_matrix(chunked(kind))
    assert matrix.sparse == (kind is not np.asarray) and matrix.fingerprint() is None
    check(matrix, A)
    assert np.array_equal(dense(matrix.to_dask().compute()), A)


@pytest.mark.parametrize("kind", [np.asarray, sparse.COO.from_numpy])
def test_vectors(check, kind):
    matrix = open_matrix(chunked(kind, A[:, 0]))
    assert matrix.vector and matrix.to_dask().shape == (20, 1)
    check(matrix, A[:, 0])


def test_tasks_return_records_and_the_fingerprint_follows_the_content(tmp_path):
    def staged(array, order=1):
        source, folder = open_matrix(chunked(sp.csr_matrix, array)), TileFolder(Location(tmp_path))
        results = dask.compute(*source.tile_tasks(folder))
        assert len(results) == 6 and all(isinstance(t, Tile) for r in results for t in r[0])
        return source.assemble(folder, results[::order])

    assert staged(A).fingerprint() == staged(A, -1).fingerprint() != staged(2 * A).fingerprint()


def test_nothing_is_computed_until_it_is_needed():
    array = da.from_delayed(dask.delayed(lambda: 1 / 0)(), (3, 3), float)
    assert open_matrix(array).to_dask().shape == (3, 3)


def test_chunks_must_be_what_the_array_declares():
    def declared(chunk, **how):
        return open_matrix(da.from_delayed(dask.delayed(lambda: chunk)(), (2, 2), **how))

    with pytest.raises(InputTypeError, match="meta="):
        declared(sp.eye_array(2), dtype=float).measure()
    with pytest.raises(InputTypeError, match="float64"):
        declared(np.full((2, 2), 0.5), dtype=int).measure()
    with pytest.raises(InputError, match="declared"):
        declared(np.eye(3), dtype=float).measure()
    with pytest.raises(InputError, match="compute_chunk_sizes"):
        open_matrix(da.arange(4)[da.arange(4) > 1])


def test_a_shelf_that_a_worker_cannot_see_is_named(tmp_path):
    root = Location(tmp_path / "elsewhere")
    with pytest.raises(NotFoundError, match="cannot see"):
        write_tiles(
            open_matrix(da.eye(3)), TileFolder(root / "tiles", lease=root / "lease", root=root)
        )


def test_workers_write_the_tiles(tmp_path):
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, processes=False, set_as_default=False, **loopback) as client:
        for name in "a.zarr", "a.npz":
            matrix = convert(chunked(sp.csr_matrix), tmp_path / name, client=client)
            assert np.array_equal(matrix.to_numpy(), A)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] >= 12
