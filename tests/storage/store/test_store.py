import json
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from hypothesis import given
from hypothesis import strategies as st

from gcepc_storage.errors import InputError, OutputExistsError, StoreError
from gcepc_storage.opening import open_matrix
from gcepc_storage.places.location import Location
from gcepc_storage.store.copying import split_window, write_tiles
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.transaction import Transaction
from support import dense, random_matrix


def save(array, path, overwrite=False):
    with Transaction(Location(path), overwrite) as transaction:
        return transaction.finish(write_tiles(open_matrix(array), transaction.folder))


def spans(length):
    return st.lists(st.integers(0, length), min_size=2, max_size=2).map(lambda e: range(*sorted(e)))


@given(st.data(), st.booleans(), st.sampled_from("?BlfdD"), st.booleans())
def test_any_window_of_any_tiling_reads_back(tmp_path_factory, data, sparse, dtype, transposed):
    shape = data.draw(st.tuples(st.integers(0, 30), st.integers(0, 30)))
    array = random_matrix(shape, 0.2, dtype, sparse=sparse, seed=data.draw(st.integers(0, 99)))
    folder, source = TileFolder(Location(tmp_path_factory.mktemp("tiles"))), open_matrix(array)
    panels = [range(start, start + 4) for start in range(0, shape[1], 4)]
    tiles = split_window(source, *source.whole, panels, folder, data.draw(st.integers(200, 4000)))
    if transposed:
        array, shape, tiles = array.T, shape[::-1], [tile.mirrored() for tile in tiles]
    matrix = pickle.loads(pickle.dumps(StoredMatrix(folder.location, shape, dtype, sparse, tiles)))
    rows, cols = data.draw(spans(shape[0])), data.draw(spans(shape[1]))
    expected = dense(array)[rows.start : rows.stop, cols.start : cols.stop]

    assert np.array_equal(dense(matrix.crop(rows, cols).read(rows, cols)), expected)
    assert np.array_equal(dense(matrix.transposed().read(cols, rows)), expected.T)
    assert (matrix.row_counts(rows, cols) >= (expected != 0).sum(axis=1)).all()
    assert np.array_equal(dense(matrix.to_dask().compute(scheduler="sync")), dense(array))
    assert matrix.measure().longest_column >= (dense(array) != 0).sum(axis=0).max(initial=0)


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("dtype", ["?", "i2", "f8", "c8"])
def test_plain_zarr_reads_a_store(tmp_path, sparse, dtype):
    array = random_matrix((700, 1100), 0.4, dtype, sparse=sparse)
    save(array, tmp_path / "m.zarr")
    root = zarr.open_group(tmp_path / "m.zarr", mode="r")
    manifest = root.attrs["gcepc"]
    found = np.zeros(manifest["shape"], manifest["dtype"])
    for tile in manifest["tiles"]:
        node = root["tiles"][tile["name"]]
        if sparse:
            parts = tuple(node[name][:] for name in ("data", "indices", "indptr"))
            node = sp.csr_array(parts, shape=node.attrs["shape"]).toarray()
        found[slice(*tile["rows"]), slice(*tile["cols"])] = node[:]
    assert np.array_equal(found, dense(array))
    assert [name for name, _ in root.members()] == ["tiles"]


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path: path.write_bytes(b""),
    "extended": lambda path: path.write_bytes(path.read_bytes() + b"x"),
    "flipped": flip,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("sparse", [True, False])
def test_damage_to_any_chunk_is_refused_by_name(tmp_path, damage, sparse):
    save(random_matrix((600, 500), 0.5, sparse=sparse), tmp_path / "m.zarr")
    chunks = list((tmp_path / "m.zarr").rglob("c.*"))
    assert len(chunks) == (3 if sparse else 1)
    for chunk in chunks:
        whole = chunk.read_bytes()
        DAMAGE[damage](chunk)
        with pytest.raises(StoreError, match=r"m\.zarr.* is damaged"):
            open_matrix(tmp_path / "m.zarr").to_scipy()
        chunk.write_bytes(whole)


@pytest.mark.parametrize("missing", [0, 1])
def test_a_reused_array_keeps_nothing_of_its_last_window(tmp_path, missing):
    array, folder = np.arange(1.0, 25).reshape(6, 4), TileFolder(Location(tmp_path))
    tiles = [folder.write(top, range(4), [array[top : top + 3]], "f8", False) for top in (0, 3)]
    stored = StoredMatrix(folder.location, array.shape, "f8", False, tiles[missing:])
    array[: 3 * missing] = 0
    found = stored.read_reusing(range(1, 5), range(1, 3), np.full((4, 2), np.nan))
    assert np.array_equal(found, array[1:5, 1:3])


def test_a_manifest_that_lost_a_tile_or_is_too_new_is_refused(tmp_path):
    save(np.ones((3, 2000)), tmp_path / "m.zarr")
    root = tmp_path / "m.zarr" / "zarr.json"
    document = json.loads(root.read_text())
    document["attributes"]["gcepc"]["tiles"].pop()
    root.write_text(json.dumps(document))
    with pytest.raises(StoreError, match="fails its checksum"):
        open_matrix(tmp_path / "m.zarr")
    document["attributes"]["gcepc"]["version"] = 4
    root.write_text(json.dumps(document))
    with pytest.raises(StoreError, match="Upgrade"):
        open_matrix(tmp_path / "m.zarr")


def files(folder):
    return sorted(path for path in folder.rglob("*"))


def test_overwrite_keeps_the_old_matrix_until_the_new_one_is_complete(tmp_path):
    path = tmp_path / "m.zarr"
    save(np.eye(3), path)
    before = files(path)
    with pytest.raises(OutputExistsError, match="overwrite"):
        save(np.eye(4), path)
    with Transaction(Location(path), overwrite=True) as transaction:
        write_tiles(open_matrix(np.eye(4)), transaction.folder)
        assert np.array_equal(open_matrix(path).to_numpy(), np.eye(3))
    assert files(path) == before
    save(np.eye(4), path, overwrite=True)
    assert np.array_equal(open_matrix(path).to_numpy(), np.eye(4))
    assert len(files(path)) == len(before)


def test_only_a_matrix_store_is_ever_replaced(tmp_path):
    (tmp_path / "thesis.txt").write_text("years of work")
    zarr.create_group(tmp_path / "other.zarr")
    for target in (tmp_path, tmp_path / "thesis.txt", tmp_path / "other.zarr"):
        with pytest.raises(OutputExistsError, match="never replaced"):
            save(np.eye(2), target, overwrite=True)
    assert (tmp_path / "thesis.txt").read_text() == "years of work"
    (tmp_path / "link").symlink_to(tmp_path / "other.zarr")
    with pytest.raises(InputError, match="input"):
        Transaction(Location(tmp_path / "link"), True, [Location(tmp_path / "other.zarr")])


def test_a_second_job_is_turned_away_and_an_unfinished_store_is_refused(tmp_path):
    with Transaction(Location(tmp_path / "m.zarr")) as first:
        with pytest.raises(StoreError, match="Another job"):
            save(np.eye(2), tmp_path / "m.zarr")
        with pytest.raises(StoreError, match="unfinished"):
            open_matrix(tmp_path / "m.zarr")
        first.finish(write_tiles(open_matrix(np.eye(3)), first.folder))
    assert open_matrix(tmp_path / "m.zarr").shape == (3, 3)


def test_a_writer_that_outlives_its_run_leaves_nothing(tmp_path):
    with Transaction(Location(tmp_path / "m.zarr")) as transaction:
        pass
    for folder in (transaction.folder, transaction.scratch):
        with pytest.raises(StoreError, match="has ended"):
            folder.write(0, range(2), [np.eye(2)], "f8", sparse=False)
    assert files(tmp_path) == []


def test_duplicates_are_summed_without_wrapping_or_touching_the_input():
    data, indices = np.full(3, 200, np.uint8), np.array([1, 0, 1])
    array = sp.csr_array((data, indices, np.array([0, 3])), shape=(1, 2))
    assert open_matrix(array).to_numpy().tolist() == [[200, 400]]
    assert array.indices.tolist() == [1, 0, 1]
    with pytest.raises(InputError, match="does not fit int64"):
        open_matrix(sp.coo_array(([2**62] * 2, ([0, 0], [0, 0])))).to_scipy()


def test_credentials_stay_out_of_names():
    location = Location("s3://me:hunter2@bucket/m.zarr?sig=hunter2", {"secret": "hunter2"}) / "x"
    assert str(location) == "s3://bucket/m.zarr/x"
    assert "hunter2" not in repr(location) + location.redact("bad secret hunter2")
