import pickle

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse as sp
import zarr
from hypothesis import given
from hypothesis import strategies as st

from gcepc_storage.convert import convert
from gcepc_storage.errors import DamagedError
from gcepc_storage.matrices.labels import Labels
from gcepc_storage.opening import open_matrix

TEXT = st.lists(st.text() | st.sampled_from(["NA", "007", "a,\n\0"]), max_size=9).map(
    lambda names: pa.array(names, pa.large_string())
)
INTEGERS = st.lists(st.integers(-(2**63), 2**63 - 1), max_size=9).map(
    lambda names: pa.array(names, pa.int64())
)


def labelled(rows, cols, best_first=False):
    matrix = open_matrix(sp.csr_array(tuple(side.length if side else 2 for side in (rows, cols))))
    matrix.labels, matrix.best_first = (rows, cols), best_first
    return matrix


def with_plain_zarr(path, axis):
    root = zarr.open_group(path, mode="r")
    group = root["tiles"][root.attrs["gcepc"]["labels"][axis]["name"]]
    if "integers" in group:
        return group["integers"][:].tolist()
    text, offsets = group["text"][:].tobytes(), group["offsets"][:]
    return [text[offsets[i] : offsets[i + 1]].decode() for i in range(len(offsets) - 1)]


@given(TEXT | INTEGERS, st.integers(0, 2), st.integers(0, 1), st.booleans(), st.booleans())
def test_labels_come_back_as_they_were(tmp_path_factory, names, skip, axis, keyed, best_first):
    path, names = tmp_path_factory.mktemp("labels") / "m.zarr", names[skip:]
    sides = (Labels.of(names, keyed), None)[:: 1 - 2 * axis]
    stored = convert(labelled(*sides, best_first), path) and open_matrix(path)
    found = pickle.loads(pickle.dumps(stored.labels[axis]))
    assert found.arrow.equals(names) and (found.keyed, found.length) == (keyed, len(names))
    assert stored.labels[1 - axis] is None and stored.best_first == best_first
    assert with_plain_zarr(path, axis) == names.to_pylist()


def test_one_list_for_both_axes_is_stored_once_and_goes_with_its_matrix(tmp_path):
    names, path = Labels.of(pa.array(["a", "b"], pa.large_string())), tmp_path / "m.zarr"
    convert(labelled(names, names), path)
    rows, cols = open_matrix(path).labels
    assert rows is cols and len(list(path.glob("tiles/*"))) == 1
    convert(np.eye(2), path, overwrite=True)
    assert open_matrix(path).row_labels is None and not list(path.glob("tiles/*labels"))


def test_many_labels_are_read_late_and_checked(tmp_path):
    numbers, path = pa.array(np.arange(300_000) * 7), tmp_path / "m.zarr"
    convert(labelled(Labels.of(numbers.cast(pa.large_string())), Labels.of(numbers)), path)
    assert open_matrix(path).row_labels[-1] == "2099993"
    (file,) = path.glob("tiles/*/text/*")
    file.write_bytes(file.read_bytes()[:99] + b"damage" + file.read_bytes()[105:])
    matrix = open_matrix(path)
    assert matrix.labels[1].arrow.equals(numbers)
    with pytest.raises(DamagedError, match=r"row-labels.*checksum"):
        matrix.labels[0].to_numpy()


def test_labels_on_s3(s3):
    names = pa.array(["x", "", "日本"], pa.large_string())
    convert(labelled(Labels.of(names), None), s3.url, storage_options=s3.storage_options)
    assert open_matrix(s3.url, storage_options=s3.storage_options).labels[0].arrow.equals(names)
