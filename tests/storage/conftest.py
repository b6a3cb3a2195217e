import pickle
import tempfile

import numpy as np
import pytest

from gcepc_storage.formats.tables import lines
from gcepc_storage.matrices import sorting
from gcepc_storage.matrices.windowed import Windowed
from gcepc_storage.places.location import Location
from gcepc_storage.store.copying import write_tiles
from gcepc_storage.store.folder import TileFolder
from support import dense


@pytest.fixture
def tiny_batches(monkeypatch):
    """Make small inputs take the paths of large ones."""
    monkeypatch.setattr(sorting, "BATCH_ENTRIES", 16)
    monkeypatch.setattr(sorting, "SORT_ENTRIES", 40)
    monkeypatch.setattr(lines, "CHUNK_BYTES", 101)


@pytest.fixture
def spill_folder(tmp_path_factory, monkeypatch):
    """The folder that temporary files go to."""
    folder = tmp_path_factory.mktemp("spill")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture
def check(tmp_path_factory):
    """Assert that every way of reading a matrix gives `expected`."""

    def check(matrix, expected):
        expected = dense(expected).reshape(matrix.shape) if matrix.vector else dense(expected)
        assert matrix.shape == expected.shape
        np.testing.assert_array_equal(matrix.to_numpy(), expected)
        assert matrix.to_numpy().dtype == matrix.dtype
        tiled = write_tiles(matrix, TileFolder(Location(tmp_path_factory.mktemp("tiles"))))
        np.testing.assert_array_equal(tiled.to_numpy(), expected)
        assert matrix.measure().entries >= tiled.known_profile.entries >= np.count_nonzero(expected)
        if isinstance(matrix, Windowed) and matrix.shared:
            rows, cols = (range(side // 3, side - side // 4) for side in matrix.shape)
            window = pickle.loads(pickle.dumps(matrix.crop(rows, cols))).read(rows, cols)
            wanted = expected[rows.start : rows.stop, cols.start : cols.stop]
            np.testing.assert_array_equal(dense(window), wanted)

    return check
