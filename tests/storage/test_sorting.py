import numpy as np
import pytest
import scipy.sparse as sp

from gcepc_storage.convert import convert
from gcepc_storage.errors import InputError
from gcepc_storage.matrices.sorting import sorted_blocks
from gcepc_storage.memory.entries import Entries, block_entries, joined

INT = np.dtype(np.int64)


def in_batches(rows, cols, values):
    entries = Entries(rows, cols, values)
    return (entries.take(slice(at, at + 13)) for at in range(0, len(rows), 13))


@pytest.mark.parametrize("shape", [(700, 50), (3, 900), (2, 2), (1, 1)], ids=str)
@pytest.mark.parametrize("skew", [1, 12])
def test_blocks_come_in_order_with_duplicates_summed(tiny_batches, spill_folder, shape, skew):
    rng = np.random.default_rng(0)
    rows, cols = ((rng.random(600) ** skew * side).astype(int) for side in shape)
    values = rng.integers(-5, 5, 600)
    pieces = sorted_blocks(in_batches(rows, cols, values), shape, INT, "entries")
    found = joined((block_entries(*piece) for piece in pieces), INT)

    expected = sp.coo_array((values, (rows, cols)), shape).tocsr().tocoo()
    assert np.array_equal(found, [*expected.coords, expected.data])
    assert not any(spill_folder.iterdir())


def test_spill_files_go_when_the_source_fails_or_the_reader_stops(tiny_batches, spill_folder):
    def batches(fail):
        yield from in_batches(*[np.arange(200)] * 3)
        if fail:
            raise InputError("cut short")

    with pytest.raises(InputError):
        list(sorted_blocks(batches(True), (200, 200), INT, "entries"))
    pieces = sorted_blocks(batches(False), (200, 200), INT, "entries")
    next(pieces)
    assert any(spill_folder.iterdir())
    pieces.close()
    assert not any(spill_folder.iterdir())


def test_billions_of_empty_rows_cost_nothing(tmp_path):
    last = 6 * 10**10
    (tmp_path / "a.csv").write_text(f"{last},{last},3\n0,5,1\n{last // 2},0,2\n")
    matrix = convert(tmp_path / "a.csv", tmp_path / "a.zarr")
    assert sum(f.stat().st_size for f in tmp_path.rglob("*") if f.is_file()) < 50_000
    assert matrix.known_profile.entries == 3
    corner = range(last - 1, last + 1)
    assert matrix.read(corner, corner).toarray().tolist() == [[0, 0], [0, 3]]


def test_a_wide_array_file_becomes_narrow_dense_tiles(tmp_path):
    array = np.arange(3 * 2100.0).reshape(3, 2100)
    matrix = convert(convert(array, tmp_path / "a.mtx"), tmp_path / "a.zarr")
    assert [len(tile.cols) for tile in matrix.tiles] == [1024, 1024, 52]
    assert not matrix.sparse and np.array_equal(matrix.load(), array)
