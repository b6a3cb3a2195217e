"""What `compress=` means for each format."""

import anndata
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

from gcepc_storage.convert import convert
from gcepc_storage.errors import InputError, InputTypeError
from gcepc_storage.opening import open_matrix
from support import dense

COUNTS = np.random.default_rng(0).poisson(0.5, (700, 300)).astype("f4")
READERS = {
    "gcepc": lambda path: open_matrix(path).load(),
    "h5ad": lambda path: anndata.read_h5ad(path).X,
    "npz": sp.load_npz,
    "dense-zarr": lambda path: zarr.open_array(path, mode="r")[:],
}


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("to", "default"), [("gcepc", True), ("dense-zarr", True), ("h5ad", False), ("npz", False)]
)
def test_it_chooses_the_size_and_changes_no_value(tmp_path, kind, to, default):
    sizes = {}
    for compress in None, True, False:
        path = tmp_path / str(compress) / "m"
        assert np.array_equal(convert(kind(COUNTS), path, to=to, compress=compress), COUNTS)
        assert np.array_equal(dense(READERS[to](path)), COUNTS)
        sizes[compress] = sum(x.stat().st_size for x in path.parent.rglob("*") if x.is_file())
    assert sizes[True] < sizes[False] / 2 and sizes[None] == pytest.approx(sizes[default], abs=99)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 1), (2, 70_000)])
def test_a_dense_h5ad_of_any_shape_is_gzipped(tmp_path, shape):
    convert(np.ones(shape), tmp_path / "m.h5ad", compress=True)
    assert np.array_equal(anndata.read_h5ad(tmp_path / "m.h5ad").X, np.ones(shape))


@pytest.mark.parametrize(
    ("name", "to", "is_compressed"),
    [
        ("m.npy", None, False),
        ("m.zarr", "csr-zarr", False),
        ("m.csv", None, False),
        ("m.mtx.gz", None, True),
        ("m.parquet", None, True),
    ],
)
def test_a_wish_that_a_format_cannot_grant_is_refused(tmp_path, name, to, is_compressed):
    with pytest.raises(InputError, match="with compress="):
        convert(np.eye(2), tmp_path / name, to=to, compress=not is_compressed)
    assert not list(tmp_path.iterdir())
    written = convert(np.eye(2), tmp_path / name, to=to, compress=is_compressed)
    assert np.array_equal(written, np.eye(2))


def test_it_is_no_codec_name(tmp_path):
    with pytest.raises(InputTypeError, match="True, False or None, not 'gzip'"):
        convert(np.eye(2), tmp_path / "m.h5ad", compress="gzip")
