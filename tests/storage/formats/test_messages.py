"""A message fits a screen, however many or long the names in a source are."""

import tarfile
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gcepc_dask as gcepc
from gcepc_dask.jobs.factors import factors_of

MANY = [f"id{n}" for n in range(500)]
LONG = [f"id{n}" + "x" * 200 for n in range(20)]


def wide_text(path, names):
    pd.DataFrame(1, range(3), names).to_csv(path, index=False)
    gcepc.open_matrix(path, format="triplets")


def absent_column(path, names):
    pd.DataFrame(1, range(3), names).to_parquet(path)
    gcepc.open_matrix(path, columns=["".join(names), "other"])


def nested_column(path, names):
    pq.write_table(pa.table({"i": [0], "j": [0], "value": [dict.fromkeys(names, 1)]}), path)
    gcepc.open_matrix(path)


def folder(path, names):
    for name in names:
        (path / name).mkdir(parents=True)
    gcepc.open_matrix(path)


def zip_file(path, names, suffix=""):
    with zipfile.ZipFile(path, "w") as archive:
        for name in names:
            archive.writestr(name + suffix, "")
    gcepc.open_matrix(path)


def npz_file(path, names):
    zip_file(path, names, ".npy")


def tar_file(path, names):
    with tarfile.open(path, "w") as archive:
        for name in names:
            archive.addfile(tarfile.TarInfo(name))
    gcepc.open_matrix(path)


def datasets(path, names):
    with h5py.File(path, "w") as file:
        file.update(dict.fromkeys(names, np.eye(2)))
    gcepc.open_matrix(path)


def attribute(path, names):
    with h5py.File(path, "w") as file:
        file.create_dataset("X", data=np.eye(2)).attrs["scale_factor"] = "".join(names)
    gcepc.open_matrix(path)


def npy_header(path, names):
    header = f"{names} or not".encode()
    path.write_bytes(b"\x93NUMPY\1\0" + len(header).to_bytes(2, "little") + header)
    gcepc.open_matrix(path)


def frame_of_text(path, names):
    gcepc.open_matrix(pd.DataFrame("x", range(2), names))


def option(path, names):
    gcepc.open_matrix(np.eye(2), columns=names)


def label(path, names):
    gcepc.open_matrix(pd.DataFrame(1, names, ["x"]))["".join(names)]


def other_order(path, names):
    series = pd.Series(1, ["".join(names), "".join(names[::-1])])
    factors_of(series, series[::-1], False, None)


def no_shared_name(path, names):
    for suffix in ".a", ".b":
        table = pa.table({"i": ["".join(names) + suffix], "j": [0]})
        pq.write_table(table, path.with_suffix(suffix))
    factors_of(path.with_suffix(".a"), path.with_suffix(".b"), False, None)


@pytest.mark.parametrize("names", [MANY, LONG], ids=["many", "long"])
@pytest.mark.parametrize(
    "fault",
    [
        *(wide_text, absent_column, nested_column, folder, zip_file, npz_file, tar_file, datasets),
        *(attribute, npy_header, frame_of_text, option, label, other_order),
        no_shared_name,
    ],
)
def test_a_message_is_short(tmp_path, fault, names):
    with pytest.raises((gcepc.GcepcError, KeyError, UserWarning), match="id0") as caught:
        fault(tmp_path / "a", names)
    assert len(str(caught.value).replace(str(tmp_path), "")) < 600
