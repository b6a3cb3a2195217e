import threading
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import zarr

import gcepc_dask as gcepc
from gcepc_storage.errors import DamagedError, StoreError
from gcepc_storage.places import remote
from gcepc_storage.places.location import Location
from gcepc_storage.store import copying
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.tile import dense_reader
from gcepc_storage.store.transaction import Transaction
from s3_support import watched
from support import dense, random_matrix

A = random_matrix((9, 7), 0.5)


def save(array, at, **options):
    return gcepc.convert(array, at.url, storage_options=at.storage_options, **options)


def load(at):
    return gcepc.open_matrix(at.url, storage_options=at.storage_options).to_numpy()


@pytest.fixture(params=["s3", "memory", "local"])
def folder(request, tmp_path):
    if request.param == "s3":
        return Location(*request.getfixturevalue("s3"))
    return Location(f"memory:/{tmp_path}" if request.param == "memory" else tmp_path)


@pytest.mark.parametrize(
    ("name", "to"),
    [("m[12]", "gcepc"), ("m?", "gcepc"), ("m*", "dense-zarr")],
)
def test_no_name_is_a_pattern(folder, name, to):
    for neighbour in ("m1/zarr.json", "m1/tiles/x", "m1/work/x", "m2", "m/zarr.json"):
        (folder / neighbour).write(b"precious")
    before = set(folder.files())
    with Transaction(folder / name):
        pass
    assert set(folder.files()) == before
    save(A, folder / name, to=to)
    save(2 * A, folder / name, to=to, overwrite=True)
    assert np.array_equal(load(folder / name), dense(2 * A))
    assert not (folder / name / "work").exists()
    (folder / name).remove()
    assert set(folder.files()) == before
    assert all((folder / file).read_bytes() == b"precious" for file in before)


@pytest.mark.parametrize("name", ["m.zarr", "m.mtx"])
def test_a_mistyped_bucket_is_named_and_not_created(s3, name):
    out = Location(f"s3://mistyped/{name}", s3.storage_options)
    with pytest.raises(StoreError, match="no bucket or folder 'mistyped'"):
        save(A, out)
    assert not out.parent.exists()


@pytest.mark.parametrize(("scope", "name"), [("", "m.zarr"), ("/m.zarr", "m.zarr"), ("", "m.mtx")])
def test_a_policy_that_is_scoped_to_a_prefix(s3, scope, name):
    out, prefix = Location(*s3) / name, f"{s3.url.removeprefix('s3://')}{scope}/"
    with watched(lambda method, path: path.startswith(prefix)):
        save(A, out)
        save(2 * A, out, overwrite=True)
        assert np.array_equal(load(out), dense(2 * A))
        with pytest.raises(StoreError, match="Access Denied"):
            save(A, out.parent.parent / name)
    assert out.parent.children() == [name] and not (out / "work").exists()


@pytest.mark.parametrize("to", ["gcepc", "dense-zarr"])
def test_an_empty_folder_marker_is_no_obstacle(s3, to):
    out = Location(*s3) / "m.zarr"
    fs, path = out.filesystem()
    bucket, key = path.split("/", 1)
    fs.call_s3("put_object", Bucket=bucket, Key=f"{key}/", Body=b"")
    assert out.files() == [""]
    save(A, out, to=to)
    assert np.array_equal(load(out), dense(A))


def test_a_replacement_that_fails_midway_keeps_the_new_matrix(s3):
    out = Location(*s3) / "m.zarr"
    save(A, out, to="dense-zarr")
    with (
        watched(lambda method, path: method != "PUT" or "/m.zarr/" not in path),
        pytest.raises(StoreError, match="The new matrix is whole in") as caught,
    ):
        save(2 * A, out, to="dense-zarr", overwrite=True)
    kept = Location(str(caught.value).split()[-1].rstrip("."), s3.storage_options)
    assert np.array_equal(load(kept), dense(2 * A))


def test_shards_are_read_in_part_by_us_and_by_zarr_and_damage_is_refused(s3):
    out, array = Location(*s3) / "m.zarr", np.random.default_rng(0).random((1100, 1000))
    stored = save(array, out)
    with watched() as seen:
        assert np.array_equal(stored.read(range(600, 603), range(1000)), array[600:603])
    assert len(seen) == 1
    root = zarr.open_group(out.url, mode="r", storage_options=s3.storage_options)
    assert np.array_equal(root["tiles"][stored.tiles[0].name][500:530], array[500:530])
    shard = stored.folder / stored.tiles[0].name / "c.1.0"
    whole = shard.read_bytes()
    for content in (b"", whole[:-1], whole + b"x", whole[:99] + b"12345678" + whole[107:], None):
        shard.remove() if content is None else shard.write(content)
        with pytest.raises(DamagedError, match=r"m\.zarr.* is damaged"):
            stored.read(range(600, 1100) if content == b"" else range(1100), range(1000))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_large_copy_is_sent_in_parts_and_takes_few_files(s3, monkeypatch, sparse):
    monkeypatch.setattr(copying, "_QUICK_BYTES", 0)
    out, array = Location(*s3) / "m.zarr", np.random.default_rng(0).random((1400, 1000))
    stored = save(sp.csr_array(array) if sparse else array, out)
    assert len(out.files()) == 1 + len(stored.tiles) * (3 if sparse else 1) <= 4
    assert np.array_equal(load(out), array)
    root = zarr.open_group(out.url, mode="r", storage_options=s3.storage_options)
    node = root["tiles"][stored.tiles[0].name]
    assert np.array_equal(node["data"][-1000:] if sparse else node[-1], array[-1])


@pytest.mark.parametrize("sparse", [False, True])
def test_loading_takes_requests_of_the_full_size(s3, sparse):
    array = np.random.default_rng(0).random((2200, 1000))
    stored = save(sp.csr_array(array) if sparse else array, Location(*s3) / "m.zarr")
    with watched() as seen:
        assert np.array_equal(stored.to_numpy(), array)
    assert len(seen) <= 1.25 * array.nbytes / remote.REQUEST_BYTES + 4


def test_only_the_start_of_a_copy_has_small_files(s3, monkeypatch):
    monkeypatch.setattr(copying, "_QUICK_BYTES", 100)
    out, array = Location(*s3) / "m.zarr", np.random.default_rng(0).random((2, 3000))
    sizes = [tile.shard_bytes for tile in save(array, out).tiles]
    assert sizes == [remote.REQUEST_BYTES, 2**30, 2**30] and np.array_equal(load(out), array)


@pytest.mark.parametrize("form", [dense, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("replacing", [False, True])
def test_a_manifest_is_drafted_early_but_waits_for_its_tiles(s3, form, replacing):
    out, drafted = Location(*s3) / "m.zarr", threading.Event()

    def refusing_late(method, path):
        if method == "HEAD" and path.endswith("/lease"):
            drafted.set()
        return not (method == "PUT" and "/tiles/" in path and drafted.wait(20))

    if replacing:
        save(A, out)
    before = out.files()
    with watched(refusing_late), pytest.raises(StoreError, match="Access Denied"):
        save(form(2 * A), out, overwrite=True)
    assert out.files() == before
    assert not replacing or np.array_equal(load(out), dense(A))


@pytest.mark.parametrize("refused", ["PUT", "POST", None])
def test_a_tile_that_fails_leaves_no_parts_on_the_server(s3, refused):
    def panels():
        yield np.random.default_rng(0).random((700, 1024))
        if not refused:
            raise StoreError("Access Denied to the source")

    at = Location(*s3)
    with (
        watched(lambda method, path: method != refused),
        pytest.raises(StoreError, match="Access Denied"),
    ):
        TileFolder(at, in_parts=True).write(0, range(1024), panels(), "f8", sparse=False)
    fs, path = at.filesystem()
    assert not at.files() and not fs.list_multipart_uploads(path.partition("/")[0])


@pytest.mark.parametrize("bits", [16, 52])
def test_remote_writers_and_readers_keep_to_their_bounds(tmp_path, monkeypatch, bits):
    monkeypatch.setattr(remote, "start", eager)
    folder = TileFolder(Location(f"local://{tmp_path}"))
    panel = np.random.default_rng(0).integers(2**bits, size=(512, 1024)).astype("f8")
    out = np.empty((20 * 512, 1024))
    tracemalloc.start()
    try:
        tile = folder.write(0, range(1024), [panel] * 20, "f8", sparse=False)
        assert bool(tile.packed) == (bits == 16)
        assert 4 * 2**20 < tracemalloc.get_traced_memory()[1] < remote.REMOTE_WRITE_BYTES
        tracemalloc.reset_peak()
        dense_reader(folder.location, tile, out.dtype).read_into(out, tile.rows)
        assert 4 * 2**20 < tracemalloc.get_traced_memory()[1] < remote.REMOTE_READ_BYTES
    finally:
        tracemalloc.stop()
    assert (out.reshape(20, *panel.shape) == panel).all()


def eager(fs, method, path, *content, **options):
    """A server that answers at once, with the request held until it is waited for."""
    fs.makedirs(path.rpartition("/")[0], exist_ok=True)
    answer = getattr(fs, method)(path, *content, **options)
    return lambda: (answer, content)[0]


def test_a_product_from_s3_to_s3_makes_few_requests(client, s3):
    rng, count, folder = np.random.default_rng(0), 1_800_000, Location(*s3)
    a = sp.csr_array((rng.random(count), rng.integers([[100_000], [2000]], size=(2, count))))
    source = save(a, folder / "a.zarr")
    job = {"client": client, "storage_options": s3.storage_options, "stragglers": 0}
    with watched() as seen:
        product = gcepc.crossprod(source.location.url, out=(folder / "c.zarr").url, **job)
    # A quarter of what format version 1 took.
    assert len(seen) <= 80
    x = rng.random(2000)
    assert np.allclose(product.to_scipy() @ x, a.T @ (a @ x))
