"""A packed store gives back every bit, to us and to plain Zarr, and is small where it can be."""

import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from gcepc_storage.convert import convert
from gcepc_storage.errors import DamagedError
from gcepc_storage.memory import blocks
from gcepc_storage.opening import open_matrix
from gcepc_storage.places.location import Location
from gcepc_storage.store import copying, packing
from gcepc_storage.store.arrays import NodeWriter, StoredArray
from gcepc_storage.store.encoding import Blosc, Encoding
from gcepc_storage.store.folder import TileFolder
from gcepc_storage.store.packing import Packing
from gcepc_storage.store.sinks import Uploads
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.transaction import Transaction
from support import DATA, needs_data

DTYPES = ["?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", "c8", "c16"]
KINDS = {
    "ones": lambda rng, n: np.ones(n),
    "counts": lambda rng, n: rng.geometric(0.5, n) - 1,
    "signed": lambda rng, n: rng.integers(-100, 100, n),
    "wide": lambda rng, n: rng.integers(0, 2**17, n),
    "single": lambda rng, n: rng.random(n, np.float32),
    "noise": lambda rng, n: rng.normal(size=n),
}
HEIGHTS, PACKINGS = [1, 200, 5000, 9000], [Packing.FULL, Packing.QUICK]
ODD = [0, -0.0, np.nan, -np.nan, np.inf, -np.inf, 0.5, 1e-310, 2**24 + 1, 1j]
ODD += [-1, -128, -129, 255, 256, -(2**15) - 1, 2**16, -(2**31) - 1, 2**32, 2**63 - 1, 2**64 - 1]


def as_type(values, dtype):
    values = np.asarray(values)
    with np.errstate(all="ignore"):
        return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


def same_bits(found, wanted):
    if sp.issparse(wanted):
        pattern = np.array_equal(found.indptr, wanted.indptr)
        pattern = pattern and np.array_equal(found.indices, wanted.indices)
        return pattern and same_bits(found.data, wanted.data)
    alike = (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
    return alike and found.tobytes() == wanted.tobytes()


def by_plain_zarr(path):
    """Of tiles that lie one above the other."""
    root, parts = zarr.open_group(path, mode="r"), []
    manifest = root.attrs["gcepc"]
    for tile in manifest["tiles"]:
        node = root["tiles"][tile["name"]]
        values = (node["data"] if manifest["sparse"] else node)[:]
        part = values.astype(manifest["dtype"])
        assert np.array_equal(values, part, equal_nan=True)
        if manifest["sparse"]:
            part = sp.csr_array((part, node["indices"][:], node["indptr"][:]), node.attrs["shape"])
        parts.append(part)
    return blocks.stack_rows(parts)


def size_of(path):
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def with_values(values, width=300, per_row=30):
    """A sorted CSR array with exactly these entries."""
    rng, height = np.random.default_rng(0), len(values) // per_row
    gaps = rng.integers(1, width // per_row + 1, (height, per_row))
    offsets = np.arange(height + 1) * per_row
    return blocks.csr(values, (gaps.cumsum(axis=1) - 1).ravel(), offsets, width)


@st.composite
def panels(draw, dtype, sparse):
    rng, height = np.random.default_rng(draw(st.integers(0, 9))), draw(st.sampled_from(HEIGHTS))
    values = as_type(KINDS[draw(st.sampled_from(list(KINDS)))](rng, 30 * height), dtype)
    for odd in draw(st.lists(st.sampled_from(ODD), max_size=2)):
        values[draw(st.integers(0, len(values) - 1))] = as_type(odd, dtype)
    return with_values(values) if sparse else values.reshape(height, 30)


@settings(max_examples=100)
@given(st.data(), st.sampled_from(DTYPES), st.booleans(), st.booleans())
def test_any_values_come_back_bit_for_bit(tmp_path_factory, data, dtype, sparse, local):
    dtype = blocks.sparse_dtype(dtype, "") if sparse else np.dtype(dtype)
    parts = data.draw(st.lists(panels(dtype, sparse), min_size=1, max_size=3))
    whole, path = blocks.stack_rows(parts), tmp_path_factory.mktemp("store")
    tops = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
    pieces = ((top, 0, part) for top, part in zip(tops, parts, strict=False))
    url, effort = f"{'' if local else 'local://'}{path}", data.draw(st.sampled_from(PACKINGS))
    with Transaction(Location(url), packing=effort) as run:
        run.finish(copying.store_pieces(pieces, run.folder, open_matrix(whole)))

    stored = open_matrix(url)
    assert same_bits(stored.load(), whole) and same_bits(by_plain_zarr(path), whole)
    rows, cols = (
        range(*sorted(data.draw(st.tuples(*2 * [st.integers(0, side)])))) for side in whole.shape
    )
    assert same_bits(stored.read(rows, cols), whole[rows.start : rows.stop, cols.start : cols.stop])
    few = np.array([3, 17])
    assert same_bits(stored.take(stored.whole[0], few), whole[:, few])
    Location(path).remove()


@given(
    st.data(),
    st.sampled_from([(), (3,), (1000,), (140_000,)]),
    st.sampled_from([2**18, 3 * 2**18, 2**30]),
    st.booleans(),
)
def test_compressed_appends_read_back_in_any_window(
    tmp_path_factory, data, row, shard_bytes, local
):
    chunk = max(1, 2**17 // int(np.prod(row)))
    near_a_seam = st.builds(
        lambda n, d: max(0, n * chunk + d), st.integers(0, 7), st.integers(-1, 1)
    )
    sizes = data.draw(st.lists(near_a_seam, max_size=3))
    array = np.random.default_rng(0).integers(0, 4000, (sum(sizes), *row), np.uint16)
    path = tmp_path_factory.mktemp("array")
    at = Location(path if local else f"local://{path}")
    packed = {"data": Encoding("uint16", Blosc("lz4", 5, "shuffle", 0))}
    node = NodeWriter(lambda: None, shard_bytes, Uploads(), packed)
    writer = node.start("data", at, row, np.dtype("f4"))
    for part in np.split(array, np.cumsum(sizes, dtype=int)):
        writer.append(part.astype(data.draw(st.sampled_from(["u2", "f4"]))))
    node.close()
    node.uploads.wait()

    dtype = data.draw(st.sampled_from(["u2", "f4"]))
    stored = StoredArray(array.shape, dtype, shard_bytes, packed["data"])
    reader = stored.reader(at, keep=data.draw(st.booleans()))
    window = slice(*sorted(data.draw(st.tuples(near_a_seam, near_a_seam))))
    assert np.array_equal(reader[window], array[window]) and np.array_equal(reader[:], array)
    picked = np.arange(len(array))[:: 2 * chunk + 1]
    assert np.array_equal(stored.reader(at).take(picked), array[picked])
    place = zarr.storage.StorePath(zarr.storage.LocalStore(path))
    assert np.array_equal(zarr.Array.from_dict(place, stored.metadata())[window], array[window])
    Location(path).remove()


@pytest.mark.parametrize(
    ("dtype", "extremes", "stored"),
    [
        ("f8", [0, 255], "uint8"),
        ("f8", [-128, 127], "int8"),
        ("f4", [0, 256], "uint16"),
        ("i8", [-1, 128], "int16"),
        ("u8", [0, 2**32 - 1], "uint32"),
        ("f8", [-1, 2**31 - 1], "int32"),
        ("f8", [-0.0, 1], "float32"),
        ("f8", [np.nan, np.inf], "float32"),
        ("f8", [0.1, 1], "float64"),
        ("u8", [0, 2**64 - 1], "uint64"),
        ("c16", [0.5, 1j], "complex64"),
    ],
)
def test_values_are_kept_in_the_narrowest_type_that_holds_them(tmp_path, dtype, extremes, stored):
    values = np.ones(90_000, dtype)
    values[-2:] = extremes
    matrix = convert(with_values(values), tmp_path)
    (tile,) = matrix.tiles
    assert zarr.open_group(tmp_path, mode="r")["tiles"][tile.name]["data"].dtype == stored
    assert matrix.dtype == dtype and same_bits(matrix.to_scipy().data, values)


@pytest.mark.parametrize("dtype", ["?", "i8", "f4", "c16"])
def test_a_pattern_stores_no_values(tmp_path, dtype):
    array = with_values(np.ones(90_000, dtype))
    assert same_bits(convert(array, tmp_path).load(), array) and not list(tmp_path.rglob("data"))
    assert same_bits(by_plain_zarr(tmp_path), array)


def test_a_large_packed_store_is_assembled(tmp_path):
    array = counts(2_100_000)
    assert same_bits(convert(array, tmp_path).load(), array)


@pytest.mark.parametrize("sparse", [True, False])
def test_what_does_not_shrink_or_must_not_is_stored_as_in_version_2(tmp_path, sparse):
    rng = np.random.default_rng(0)
    for values, compress in ((rng.normal(size=90_000), None), (np.ones(90_000), False)):
        array = with_values(values) if sparse else values.reshape(-1, 30)
        convert(array, tmp_path, compress=compress, overwrite=True)
        text = (tmp_path / "zarr.json").read_text()
        assert json.loads(text)["attributes"]["gcepc"]["version"] == 2 and "packed" not in text
        assert size_of(tmp_path) > values.nbytes


def counts(entries):
    return with_values(np.random.default_rng(0).geometric(0.5, entries).astype("f8"))


def test_a_job_narrows_its_copies_and_compresses_only_what_no_page_cache_holds(
    tmp_path, monkeypatch
):
    def staged(entries, scheme="", effort=Packing.QUICK):
        folder = TileFolder(Location(f"{scheme}{tmp_path}"), packing=effort)
        tiles = copying.write_tiles(open_matrix(counts(entries)), folder).tiles
        return [tile.packed.get("data") for tile in tiles]

    assert staged(3000) == staged(3000, "local://") == staged(90_000, effort=Packing.NONE) == [None]
    assert staged(90_000) == [Encoding("uint8")] and staged(90_000, "local://")[0].codec
    monkeypatch.setattr(copying, "_TILE_BYTES", 1)
    monkeypatch.setattr(packing, "_SURELY_CACHED", 1)
    monkeypatch.setattr(packing, "free_bytes", lambda: 2**20)
    assert [bool(each.codec) for each in staged(1_800_000)] == [False, True]


@pytest.mark.parametrize("scheme", ["", "local://"])
def test_a_tile_that_cannot_end_early_takes_any_value(tmp_path, scheme):
    parts = [counts(90_000), with_values(np.full(300, np.pi))]
    folder = TileFolder(Location(f"{scheme}{tmp_path}"))
    tile = folder.write(0, range(300), parts, "f8", sparse=True)
    stored = StoredMatrix(folder.location, (3010, 300), "f8", True, [tile])
    assert same_bits(stored.load(), blocks.stack_rows(parts)) and bool(tile.packed) == bool(scheme)


@needs_data
@pytest.mark.parametrize(("scheme", "most"), [("", 1.7), ("local://", 1.35)])
def test_real_counts_and_a_real_graph_are_small(tmp_path, scheme, most):
    cells = zarr.open_array(DATA / "matrices/10x-10k-subset.zarr/X", mode="r")[:]
    for source, limit in (sp.csr_array(cells), most), (DATA / "jobs/github_edges.csv.gz", 2.5):
        stored = convert(source, f"{scheme}{tmp_path}", overwrite=True)
        assert size_of(tmp_path) <= limit * stored.nnz


def test_a_worker_that_is_killed_after_decoding_leaves_no_warning(tmp_path):
    convert(counts(90_000), tmp_path / "m.zarr")
    (tmp_path / "job.py").write_text(
        """import multiprocessing, os
def work():
    from gcepc_storage.opening import open_matrix
    print(open_matrix("m.zarr").load().nnz, flush=True)
    os.kill(os.getpid(), 9)
if __name__ == "__main__":
    multiprocessing.get_context("spawn").Process(target=work).start()
"""
    )
    done = subprocess.run([sys.executable, "job.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("90000\n", "")


@pytest.mark.parametrize("scheme", ["", "local://"])
@pytest.mark.parametrize("name", ["data", "indices", "indptr"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda content: None,
        lambda content: b"",
        lambda content: content[:-1],
        lambda content: content + b"\0",
        lambda content: bytes(len(content)),
        lambda content: content[:5] + b"damage" + content[11:],
        lambda content: content[:-15] + b"damage" + content[-9:],
    ],
)
def test_damage_to_a_compressed_file_is_never_read_as_values(tmp_path, scheme, name, damage):
    convert(with_values(np.arange(300_000.0) % 7), tmp_path)
    (file,) = tmp_path.rglob(f"{name}/c.0")
    content = damage(file.read_bytes())
    file.unlink() if content is None else file.write_bytes(content)
    for rows in (range(10_000), range(1, 10_000)):
        with pytest.raises(DamagedError, match=name):
            open_matrix(f"{scheme}{tmp_path}").read(rows, range(300))


def test_a_read_needs_only_its_part_of_a_compressed_file(tmp_path):
    array = with_values(np.arange(900_000.0) % 7)
    stored = convert(array, tmp_path)
    (indices,) = tmp_path.rglob("indices/c.0")
    with open(indices, "r+b") as file:
        file.seek(indices.stat().st_size // 2)
        file.write(b"damage")
    for rows in (range(10_000), range(20_000, 30_000)):
        assert same_bits(stored.read(rows, range(300)), array[rows.start : rows.stop])
    with pytest.raises(DamagedError):
        stored.read(range(10_000, 20_000), range(300))
