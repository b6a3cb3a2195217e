import os
import uuid

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import zarr
from hypothesis import given
from hypothesis import strategies as st

from gcepc_storage.convert import convert
from gcepc_storage.errors import DamagedError, OutputExistsError
from gcepc_storage.opening import open_matrix
from gcepc_storage.places.location import Location
from gcepc_storage.store import copying
from gcepc_storage.store.chunks import ArrayReader, ArrayWriter
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.grid import ChunkGrid
from gcepc_storage.store.sinks import Uploads
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.transaction import Transaction
from support import dense, random_matrix


@given(
    st.data(),
    st.sampled_from([(), (1,), (3,), (1000,), (9000,)]),
    st.sampled_from([0, 2**16, 3 * 2**16, 2**30]),
    st.booleans(),
)
def test_any_appends_read_back_in_any_window(tmp_path_factory, data, row, shard_bytes, local):
    chunk = ChunkGrid.of((2**40, *row), "f8", 1).chunk_rows
    near_a_seam = st.builds(
        lambda n, d: max(0, n * chunk + d), st.integers(0, 20), st.integers(-1, 1)
    )
    sizes = data.draw(st.lists(near_a_seam, max_size=4))
    array = np.random.default_rng(0).random((sum(sizes), *row), np.float32).astype("f8")
    # As with tiles, no name comes twice: readers remember remote bytes by their URL.
    path = tmp_path_factory.mktemp(uuid.uuid4().hex)
    at, uploads = Location(path if local else f"local://{path}"), Uploads()
    writer = ArrayWriter(at, row, "f8", lambda: None, shard_bytes, uploads)
    for part in np.split(array, np.cumsum(sizes, dtype=int)):
        writer.append(part.astype(data.draw(st.sampled_from(["f8", "f4", ">f8"]))))
    writer.close()
    uploads.wait()

    window = slice(*sorted(data.draw(st.tuples(near_a_seam, near_a_seam))))
    reader = ArrayReader(at, array.shape, "f8", shard_bytes, keep=data.draw(st.booleans()))
    assert np.array_equal(reader[window], array[window]) and np.array_equal(reader[:], array)
    if row:
        out = np.empty(array[window, 1:].shape, order="F")
        reader.read_into(out, range(len(array))[window], slice(1, None))
        assert np.array_equal(out, array[window, 1:])
    metadata = ChunkGrid.of(array.shape, "f8", shard_bytes).metadata()
    plain = zarr.Array.from_dict(zarr.storage.StorePath(zarr.storage.LocalStore(path)), metadata)
    assert np.array_equal(plain[window], array[window])
    Location(path).remove()


def test_a_tile_is_three_files_of_which_a_read_needs_only_its_part(tmp_path):
    array = random_matrix((2000, 400), 0.5)
    stored = convert(array, tmp_path / "m.zarr")
    assert len(Location(tmp_path).files()) == 4
    (data,) = tmp_path.rglob("data/c.0")
    with open(data, "r+b") as file:
        file.seek(2**20)
        file.write(b"damage")
    for rows in (range(600), range(700, 2000)):
        assert np.array_equal(dense(stored.read(rows, range(400))), dense(array)[rows])
    with pytest.raises(DamagedError):
        stored.read(range(600, 700), range(400))
    data.write_bytes(data.read_bytes()[:-9] + b"bad index")
    with pytest.raises(DamagedError):
        stored.read(range(1999, 2000), range(400))


def test_a_tile_without_entries_takes_no_file_and_one_may_begin_with_empty_strips(tmp_path):
    empty, panel = sp.csr_array((70_000, 2)), sp.csr_array(np.eye(2))
    with Transaction(Location(tmp_path)) as run:
        tiles = [run.folder.write(0, range(2), [empty, empty, panel, empty], "f8", True)]
        tiles += [run.folder.write(0, range(2, 4), [empty], "f8", True)]
        run.finish(StoredMatrix(run.folder.location, (210_002, 4), "f8", True, tiles))
    found = open_matrix(tmp_path).to_scipy().tocoo()
    assert (found.row.tolist(), found.col.tolist()) == ([140_000, 140_001], [0, 1])
    assert os.listdir(tmp_path / "tiles") == [tiles[0].name]
    assert not zarr.open_group(tmp_path, mode="r")["tiles"][tiles[1].name]["indptr"][:].any()


def test_system_calls_that_stop_short(tmp_path, monkeypatch):
    writev, preadv, array = os.writev, os.preadv, random_matrix((300, 300), 1, sparse=False)
    monkeypatch.setattr(os, "writev", lambda file, parts: writev(file, parts[:1]))
    monkeypatch.setattr(os, "preadv", lambda file, parts, at: preadv(file, parts[:1], at))
    assert np.array_equal(convert(array, tmp_path / "m.zarr").to_numpy(), array)


def test_writers_hold_no_file_open_between_panels(tmp_path):
    with TileFolder(Location(tmp_path)).writer(0, range(500), "f8", False) as writer:
        writer.append(np.ones((500, 500)))
        assert Location(tmp_path).files()
        assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]


@pytest.mark.parametrize("to", ["gcepc", "dense-zarr", "npz"])
def test_a_replacement_is_on_the_disk_before_the_old_matrix_goes(tmp_path, monkeypatch, to):
    out, synced, fsync, at_removal = tmp_path / "m", [], os.fsync, []
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append(os.fstat(file).st_ino) or fsync(file)
    )
    convert(np.eye(2), out, to=to)
    assert not synced

    def watch(owner, name, log):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: log.append(len(synced)) or original(*args))

    watch(os, "replace", at_rename := [])
    watch(Location, "remove", at_removal)
    convert(np.eye(3), out, to=to, overwrite=True)
    assert {path.stat().st_ino for path in (out, *out.rglob("*"))} <= set(synced[: at_rename[-1]])
    renamed_in = out if to == "gcepc" else tmp_path
    assert renamed_in.stat().st_ino in synced[at_rename[-1] : at_removal[0]]


@pytest.mark.parametrize("name", ["work", "tiles", "work/0123456789ab/notes", "tiles/map.png"])
def test_a_folder_that_only_resembles_an_unfinished_store_is_never_replaced(tmp_path, name):
    (Location(tmp_path) / name).write(b"years of work")
    with pytest.raises(OutputExistsError, match="never replaced"):
        convert(np.eye(2), tmp_path, overwrite=True)


@pytest.mark.parametrize(("most", "tiles"), [(3, 3), (2, 9), (1, 12)])
def test_blocks_that_come_row_by_row_join_in_tall_tiles(tmp_path, monkeypatch, most, tiles):
    monkeypatch.setattr(copying, "_MOST_OPEN", most)
    array = np.random.default_rng(0).random((8, 3000))
    slabs = ((row, 0, array[row : row + 2]) for row in range(0, 8, 2))
    folder = TileFolder(Location(tmp_path))
    stored = copying.store_pieces(copying.cut_to_tile_width(slabs), folder, open_matrix(array))
    assert len(stored.tiles) == tiles and np.array_equal(stored.to_numpy(), array)
