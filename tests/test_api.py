"""The public functions, on worker processes."""

import collections
import gc
import json
import os
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import sparse
from distributed import get_task_stream

import gcepc_dask as gcepc
from clusters import cluster_of, eventually, frozen, pids
from gcepc_dask import Scheme
from support import DATA, assert_contract, dense, needs_data, random_matrix, read_mtx

A, B = random_matrix((200, 31)), random_matrix((200, 17), seed=1)
SHARED_NINE = {"scheme": Scheme(k_p=3, delta_p=2, groups=3), "share_workers": True}


def test_the_public_names():
    assert gcepc.__all__ == [
        *("AccuracyError", "BudgetError", "ClusterError", "Decomposition", "GcepcError"),
        *("InputError", "Matrix", "Operator", "Plan", "Product", "Report", "Scheme", "StoreError"),
        *("concat", "convert", "crossprod", "encode", "matmul", "open_matrix", "pca", "plan"),
        *("similar", "svd", "verify"),
    ]
    assert all(getattr(gcepc, name).__doc__ for name in gcepc.__all__)


@pytest.mark.parametrize("kinds", [(True, True), (True, False), (False, True), (False, False)])
@pytest.mark.parametrize("dtype", ["d", "D"])
def test_every_pairing(client, kinds, dtype):
    a = random_matrix((90, 33), 0.2, dtype, sparse=kinds[0])
    b = random_matrix((90, 21), 0.2, sparse=kinds[1], seed=1)
    options = {"client": client, "scheme": Scheme(k_p=2, delta_p=2, groups=3), "tiles": (2, 1)}
    for product in gcepc.crossprod(a, b, **options), gcepc.matmul(a.T, b, client=client):
        assert (product.shape, product.dtype) == ((33, 21), dtype)
        assert gcepc.open_matrix(product).sparse == all(kinds)
        assert_contract(product.to_numpy(), a, b, product.report.bound)


def test_a_product_in_every_form_and_as_an_operand(client):
    product, truth = gcepc.crossprod(A, client=client, tiles=(3, 3)), (A.T @ A).toarray()
    assert product.report.tiles == 6
    assert isinstance(product.to_scipy(), sp.csr_array) and product.to_scipy().has_canonical_format
    assert isinstance(product.to_sparse(), sparse.COO)
    lazy = product.to_dask().compute(scheduler=client)
    for form in product.to_scipy(), product.to_numpy(), product.to_sparse(), lazy:
        np.testing.assert_allclose(dense(form), truth, atol=1e-13)
    again = gcepc.matmul(product, product, client=client)
    np.testing.assert_allclose(again.to_numpy(), truth @ truth, atol=1e-11)


def test_vectors_give_numpys_shapes(client):
    v, w = np.arange(200.0), np.arange(31.0)
    row = gcepc.crossprod(v, A, client=client)
    for product, truth in [
        (gcepc.crossprod(A, v, client=client), A.T @ v),
        (row, v @ A),
        (gcepc.crossprod(v, client=client), v @ v),
        (gcepc.matmul(A, w, client=client), A @ w),
        (gcepc.matmul(v, A, client=client), v @ A),
        (gcepc.matmul(A, row, client=client), A @ (v @ A)),
    ]:
        assert product.shape == product.to_numpy().shape == product.to_dask().shape == truth.shape
        np.testing.assert_allclose(product.to_numpy(), truth)
    assert gcepc.verify(v, A, v @ A) and gcepc.verify(A, v, A.T @ v)


def test_dask_arrays_that_share_work_or_are_persisted(client):
    plain = da.from_array(A.toarray(), chunks=(50, 16))
    for array in plain - plain.mean(axis=0), client.persist(plain * 2):
        product = gcepc.crossprod(array, B, client=client)
        assert_contract(product.to_numpy(), array.compute(scheduler=client), B, 1e-12)


@pytest.mark.parametrize("name", ["c.mtx.gz", "c.npz"])
def test_other_formats_for_out(client, tmp_path, name):
    product = gcepc.crossprod(A, B, out=tmp_path / name, client=client)
    read = read_mtx if "mtx" in name else sp.load_npz
    assert_contract(read(tmp_path / name), A, B, product.report.bound)
    eventually(lambda: os.listdir(tmp_path) == [name])


def test_a_rounds_tasks_run_on_distinct_workers_with_private_encode_nodes():
    scheme = Scheme(k_p=2, delta_p=2, groups=4)
    with cluster_of(4, threads=2) as client, dask.config.set({"gcepc.patience": "1h"}):
        for _ in range(3):
            with get_task_stream(client) as stream:
                product = gcepc.crossprod(A, B, client=client, scheme=scheme, tiles=(1, 1))
            assert product.report.plan.rounds == 1
            ran = collections.defaultdict(list)
            for task in stream.data:
                ran[dask.utils.key_split(task["key"])].append(task["worker"])
                assert "transfer" not in [step["action"] for step in task["startstops"]]
            assert 2 <= len(ran["gcepc-product"]) == len(set(ran["gcepc-product"]))
            assert all(ran["gcepc-encode"].count(worker) == 2 for worker in ran["gcepc-product"])
        assert product.report.plan.threads == 2


@needs_data
@pytest.mark.parametrize("name", [path.name for path in sorted(DATA.glob("matrices/*.mtx*"))])
def test_real_matrices_through_a_coded_scheme(client, name):
    path = DATA / "matrices" / name
    a = sp.csr_array(read_mtx(path))
    # As integers, this one's values are too large to be mixed exactly.
    source = a.astype(float) if "Groebner" in name else path
    product = gcepc.crossprod(source, client=client, **SHARED_NINE)
    a = a.astype(np.result_type(a.dtype, float))
    inverse = sp.diags_array(1 / np.maximum(sp.linalg.norm(a, axis=0), 1e-150))
    assert abs(inverse @ (product.to_scipy() - a.T @ a) @ inverse).max() <= product.report.bound
    assert product.report.tolerance == 0


@needs_data
def test_illc1850_times_its_right_hand_side(client):
    paths = [DATA / "matrices" / f"illc1850{suffix}.mtx.gz" for suffix in ("", "_rhs1")]
    product = gcepc.crossprod(*paths, client=client, **SHARED_NINE)
    assert_contract(product.to_numpy(), *map(read_mtx, paths), product.report.bound)


@pytest.mark.parametrize(
    ("options", "builtin", "message"),
    [
        ({"b": A.T}, ValueError, "200 × 31 and b is 31 × 200.*use matmul"),
        ({"b": np.ones((2, 2, 2))}, ValueError, "3 dimensions"),
        ({"b": np.array(["x"] * 200)}, TypeError, "dtype"),
        ({"b": "missing.mtx"}, FileNotFoundError, r"missing\.mtx"),
        ({"scheme": Scheme(groups=4)}, ValueError, "needs 4 workers.*share_workers"),
        ({"scheme": Scheme(), "stragglers": 1}, ValueError, "tolerates 0"),
        ({"scheme": "epc"}, TypeError, "gcepc.Scheme"),
        ({"scheme": Scheme(k_a=2), "tiles": (3, 1)}, ValueError, "multiples"),
        ({"stragglers": 3}, ValueError, "at least 4 workers"),
        ({"stragglers": -1}, ValueError, "at least 0"),
        ({"rtol": 0}, ValueError, "above 0"),
        ({"rtol": float("nan")}, ValueError, "above 0"),
        ({"memory": "lots"}, ValueError, "2GB"),
        ({"memory": "100MB"}, MemoryError, r"needs \d.* MiB and is allowed 95.37 MiB"),
        ({"client": "tcp://127.0.0.1:1"}, TypeError, r"Client\(address\)"),
        ({"workers": 2}, ValueError, "cannot go with client"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(client, tmp_path, options, builtin, message):
    with pytest.raises(gcepc.GcepcError, match=message) as caught:
        gcepc.crossprod(A, **{"out": tmp_path / "c.zarr", "client": client, **options})
    assert isinstance(caught.value, builtin)
    assert not os.listdir(tmp_path)


def test_out_is_never_an_input_and_is_replaced_only_on_request(client, tmp_path):
    a, c = tmp_path / "a.zarr", tmp_path / "c.zarr"
    gcepc.convert(A, a)
    for out in a, a / "inside.zarr", tmp_path:
        with pytest.raises(gcepc.InputError, match="input"):
            gcepc.crossprod(a, out=out, overwrite=True, client=client)
    gcepc.crossprod(a, out=c, client=client)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        gcepc.crossprod(a, B, out=c, client=client)
    assert gcepc.crossprod(a, B, out=c, client=client, overwrite=True).shape == (31, 17)


def test_a_damaged_operand_is_refused_by_name(client, tmp_path):
    gcepc.convert(A, tmp_path / "a.zarr")
    next((tmp_path / "a.zarr").rglob("data/c.0")).unlink()
    with pytest.raises(gcepc.StoreError, match=r"a\.zarr.* is damaged"):
        gcepc.crossprod(tmp_path / "a.zarr", client=client)


def test_a_temporary_product_goes_with_its_last_user(client, tmp_path):
    with dask.config.set({"gcepc.scratch": str(tmp_path)}):
        lazy = gcepc.crossprod(A, B, client=client, **SHARED_NINE).to_dask()
    gc.collect()
    assert_contract(lazy.compute(scheduler="sync"), A, B, 1e-10)
    del lazy
    gc.collect()
    eventually(lambda: not os.listdir(tmp_path) and not client.futures and not client.who_has())


@pytest.mark.parametrize("derive", [lambda x: x, lambda x: (2 * x)[:, :9] / 2])
def test_a_temporary_product_outlives_its_object_for_a_graph_on_the_cluster(client, derive):
    lazy = derive(gcepc.crossprod(A, B, client=client).to_dask())
    with frozen(*pids(client).values()):
        lazy = client.persist(lazy)
        gc.collect()
    assert_contract(lazy.compute(scheduler=client), A, B[:, : lazy.shape[1]], 1e-10)


def test_a_plain_script_starts_and_stops_its_own_cluster_with_a_frozen_worker(tmp_path):
    (tmp_path / "job.py").write_text(
        "import json, threading, time, numpy as np, psutil, gcepc_dask as gcepc\n"
        "from gcepc_dask.jobs.product import job\n"
        "compute, seen = job._tasks, []\n"
        "def freezing(*arguments):\n"
        "    seen.extend(psutil.Process().children())\n"
        "    seen[0].suspend()\n"
        "    bound = [c.laddr.ip for p in [psutil.Process(), *seen] for c in p.net_connections()]\n"
        "    print(json.dumps([[p.pid for p in seen], bound]))\n"
        "    return compute(*arguments)\n"
        "job._tasks = freezing\n"
        "assert gcepc.crossprod(np.ones((4, 1)), workers=2).to_numpy() == 4\n"
    )
    (tmp_path / "tmp").mkdir()
    done = subprocess.run(
        [sys.executable, "-W", "error", "job.py"],
        cwd=tmp_path,
        env={**os.environ, "TMPDIR": str(tmp_path / "tmp")},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    workers, addresses = json.loads(done.stdout)
    assert len(workers) >= 2 and not any(map(psutil.pid_exists, workers))
    assert set(addresses) == {"127.0.0.1"}
    assert not os.listdir(tmp_path / "tmp")


def test_compress_decides_how_a_product_is_stored(client, tmp_path):
    a, sizes = random_matrix((40, 300), 0.1, "?"), {}
    for name in "c.zarr", "c.h5ad":
        for compress in False, True:
            out = tmp_path / f"{compress}-{name}"
            product = gcepc.crossprod(a, out=out, client=client, compress=compress, tiles=(1, 1))
            assert np.array_equal(product.to_numpy(), (a.T.astype(int) @ a).toarray())
            sizes[compress] = sum(x.stat().st_size for x in (out, *out.rglob("*")) if x.is_file())
        assert sizes[True] < sizes[False] / 2
    with pytest.raises(gcepc.InputError, match="compress=True"):
        gcepc.crossprod(a, out=tmp_path / "c.npy", client=client, compress=True)
