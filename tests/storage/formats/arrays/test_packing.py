"""Values that are stored scaled, shifted, or with marks for gaps."""

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

from gcepc_storage.errors import InputError
from gcepc_storage.opening import open_matrix

STORED = np.array([[0, 5, -1], [-9, 0, 3]], np.int16)
NAN = np.nan
CASES = [
    ({"scale_factor": 0.5}, [[0, 2.5, -0.5], [-4.5, 0, 1.5]], "f8"),
    ({"add_offset": 10}, [[10, 15, 9], [1, 10, 13]], "f8"),
    ({"scale_factor": 2, "add_offset": 1.0, "_FillValue": -9}, [[1, 11, -1], [NAN, 1, 7]], "f8"),
    ({"missing_value": [-1, -9]}, [[0, 5, NAN], [NAN, 0, 3]], "f4"),
    ({"_FillValue": 0, "missing_value": 5}, [[NAN, NAN, -1], [-9, NAN, 3]], "f4"),
    ({"_Unsigned": "true"}, [[0, 5, 65535], [65527, 0, 3]], "u2"),
    ({"_Unsigned": "true", "_FillValue": -1}, [[0, 5, NAN], [65527, 0, 3]], "f4"),
    ({"missing_value": "-9"}, [[0, 5, -1], [NAN, 0, 3]], "f4"),
    ({"missing_value": "NA", "_FillValue": "NaN"}, STORED, "i2"),
]


@pytest.mark.parametrize(("attributes", "expected", "dtype"), CASES, ids=str)
def test_dense(tmp_path, check, attributes, expected, dtype):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", data=STORED.astype(">i2")).attrs.update(attributes)
    for name, version in ("two", 2), ("three", 3):
        zarr.create_array(tmp_path / name, data=STORED, attributes=attributes, zarr_format=version)
    held = zarr.create_array({}, data=STORED, attributes=attributes)
    for source in tmp_path / "a.h5", tmp_path / "two", tmp_path / "three", held:
        assert open_matrix(source).dtype == dtype
        check(open_matrix(source), np.array(expected))


@pytest.mark.parametrize(
    ("fill", "attributes", "masked"),
    [
        (0, {"_ARRAY_DIMENSIONS": ["x", "y"]}, False),
        (0, {"scale_factor": 1.0}, False),
        (5, {}, False),
        (5, {"_ARRAY_DIMENSIONS": ["x", "y"]}, True),
        (0, {"_ARRAY_DIMENSIONS": ["x", "y"], "scale_factor": 1.0}, True),
    ],
)
def test_the_fill_value_of_zarr_2(tmp_path, check, fill, attributes, masked):
    zarr.create_array(tmp_path, data=STORED, fill_value=fill, attributes=attributes, zarr_format=2)
    check(open_matrix(tmp_path), np.where(masked & (fill == STORED), NAN, STORED))


def test_the_fill_value_that_xarray_writes_as_bytes(tmp_path, check):
    zarr.create_array(tmp_path, data=STORED.astype("f4"), attributes={"_FillValue": "AAAAAAAAIsA="})
    check(open_matrix(tmp_path), np.where(STORED == -9, NAN, STORED))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"_FillValue": -1.0},
        {"dtype": "i2", "scale_factor": 0.1, "add_offset": 3.0, "_FillValue": -999},
        {"dtype": "u1", "scale_factor": 0.5, "missing_value": 255},
        {"dtype": "i4", "_FillValue": -5},
    ],
    ids=str,
)
def test_as_xarray_decodes(tmp_path, check, version, encoding):
    xarray = pytest.importorskip("xarray")
    data = xarray.Dataset({"v": (("x", "y"), [[0, 1.3, NAN], [7, 21.5, 2]])})
    data.to_zarr(tmp_path / "a", zarr_format=version, encoding={"v": encoding})
    expected = xarray.open_zarr(tmp_path / "a")["v"].to_numpy()
    assert open_matrix(tmp_path / "a" / "v").dtype == expected.dtype
    check(open_matrix(tmp_path / "a" / "v"), expected)


def test_sparse_and_what_is_refused(tmp_path, check):
    path, array = tmp_path / "a.h5", sp.csr_array(STORED)

    def write(**attributes):
        with h5py.File(path, "w") as file:
            group = file.create_group("X")
            group.attrs.update({"encoding-type": "csr_matrix", "shape": array.shape})
            group.update(data=array.data, indices=array.indices, indptr=array.indptr)
            group["data"].attrs.update(attributes)

    write(scale_factor=np.float32([0.5]), _FillValue=3)
    matrix = open_matrix(path)
    assert matrix.dtype == "f4" and matrix.details()["scale_factor"] == 0.5
    check(matrix, np.where(STORED == 3, NAN, STORED / 2))
    write(scale_factor=np.float32([0.25]), _FillValue=3)
    with pytest.raises(InputError, match="has changed"):
        matrix.load()
    write(add_offset=1.0)
    with pytest.raises(InputError, match="sparse and has an add_offset"):
        open_matrix(path)
    write(scale_factor="half")
    with pytest.raises(InputError, match="scale_factor = 'half', which is not a number"):
        open_matrix(path)
