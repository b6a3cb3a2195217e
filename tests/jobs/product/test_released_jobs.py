"""Jobs that release e59a8f0 was interrupted in must resume in every later one.

Its own code wrote the files in `e59a8f0/`, by the calls below, until the disk seemed to be full.
Never write them again.
"""

import os
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

import gcepc_dask as gcepc
from reference import assert_answer

FILES = Path(__file__).with_name("e59a8f0")
FILE_TIME = 1_700_000_000
_CELLS = np.arange(10 * 6).reshape(10, 6)
A = (_CELLS**3 % 41 + 1) * (_CELLS**2 % 7 != 1) / 4

NEAREST = {"metric": "cosine", "top_k": 2, "diagonal": False}
JOBS = {
    "array": (A, NEAREST),
    "sparse": (sp.csr_array(A), {"top_k": 2, "threshold": 1.5, "dtype": "float32"}),
    "dask": (da.from_array(A, (5, 6)), NEAREST),
    "store": ("a.gcepc", NEAREST),
    "npy": ("a.npy", NEAREST),
    "csv": ("a.csv", NEAREST),
}


def operand(source, folder):
    """A file is known by its size and time, and Git does not keep the time."""
    if not isinstance(source, str):
        return source
    if (FILES / source).is_dir():
        return FILES / source
    copy = shutil.copy(FILES / source, folder)
    os.utime(copy, (FILE_TIME, FILE_TIME))
    return copy


@pytest.mark.parametrize("name", JOBS)
def test_an_interrupted_top_k_resumes(tmp_path, name):
    source, query = JOBS[name]
    out = shutil.copytree(FILES / f"top-k-of-{name}", tmp_path / "c.zarr")
    (earlier,) = (path.name for path in out.glob("work/*/done/*"))
    product = gcepc.crossprod(operand(source, tmp_path), out=out, **query)
    assert 0 < product.report.tiles_resumed < product.report.tiles
    assert (out / "tiles" / earlier).is_dir()
    assert_answer(product.to_numpy(), A, A, product.report.bound, **query)


def test_its_stores_open():
    assert np.array_equal(gcepc.open_matrix(FILES / "a.gcepc").to_numpy(), A)
    nearest = gcepc.open_matrix(FILES / "top-k-finished")
    assert_answer(nearest.to_numpy(), A, A, 1e-12, **NEAREST)
    assert nearest.row_labels.tolist() == nearest.column_labels.tolist() == list("uvwxyz")
    assert all(row.is_monotonic_decreasing for _, row in nearest.to_pandas().groupby("row").value)
