"""Random tables, written by pandas, PyArrow and SciPy with their common options.

Each is read rightly, or refused, or comes with a warning.
"""

import collections
import random
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp

from gcepc_storage.errors import GcepcError
from gcepc_storage.opening import open_matrix
from tables_support import AWKWARD, entries

HEADERS = [
    ("row", "col", "value"),
    ("source", "target", "weight"),
    ("userId", "movieId", "rating"),
    ("from", "to", "score"),
    ("left", "right", "x"),
]


def random_table(rng):
    """A frame, whether its indices are names, and what it holds."""
    pool = rng.choice([range(6), range(500), range(10**18, 10**18 + 9), AWKWARD, "abcdefg"])
    pairs = list({(rng.choice(pool), rng.choice(pool)): 0 for _ in range(rng.randint(2, 12))})
    scale = rng.choice([1, 0.25, -1.5, 1e-7, None])
    held = {pair: 1 if scale is None else rng.randint(1, 9) * scale for pair in pairs}
    frame = pd.DataFrame([(*pair, x) for pair, x in held.items()], columns=rng.choice(HEADERS))
    return frame.iloc[:, : 2 + (scale is not None)], pool[0] != 0, held


def with_extras(rng, frame):
    extra = rng.choice(["", "", "timestamp", "Unnamed: 0", "id"])
    if extra:
        frame = frame.copy()
        frame.insert(frame.shape[1] * (extra == "timestamp"), extra, range(50, 50 + len(frame)))
    return frame.sample(frac=1, random_state=0) if rng.random() < 0.5 else frame


def pandas_text(rng, frame, path):
    header = rng.random() < 0.8
    index = header and rng.random() < 0.4
    if header and rng.random() < 0.1:
        frame = frame.set_axis(range(frame.shape[1]), axis=1)
    elif header:
        frame = with_extras(rng, frame)
        if index and rng.random() < 0.5:
            frame = frame.set_index(list(frame.columns[: rng.randint(1, 2)]))
    separator = rng.choice(",,\t;| ")
    frame.to_csv(
        path,
        sep=separator,
        header=header,
        index=index,
        decimal=rng.choice(".,") if separator == ";" else ".",
        quoting=rng.choice([0, 0, 1, 2]),
        lineterminator=rng.choice(["\n", "\r\n"]),
        encoding=rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"]),
        compression=rng.choice([None, None, "gzip"]),
    )


def arrow_text(rng, frame, path):
    options = pyarrow.csv.WriteOptions(
        include_header=rng.random() < 0.8, delimiter=rng.choice(",\t;")
    )
    pyarrow.csv.write_csv(pa.table(frame.to_dict("list")), path, options)


def pandas_parquet(rng, frame, path):
    names, frame = list(frame.columns), with_extras(rng, frame)
    way = rng.choice(["plain", "index", "levels", "partitions", "categories"])
    if way in ("index", "levels"):
        frame = frame.set_index(names[: 1 + (way == "levels")])
    if way == "categories":
        frame = frame.astype({names[0]: "category"})
    keys = [rng.choice(names[:2])] if way == "partitions" else None
    frame.to_parquet(path, partition_cols=keys, compression=rng.choice(["snappy", "zstd", None]))


def arrow_parquet(rng, frame, path):
    table = pa.table(frame.to_dict("list"))
    if rng.random() < 0.5:
        pq.write_to_dataset(table, path, [rng.choice(table.column_names[:2])])
    else:
        pq.write_table(table, path, row_group_size=3, use_dictionary=rng.random() < 0.5)


@pytest.mark.parametrize("write", [pandas_text, arrow_text, pandas_parquet, arrow_parquet])
def test_tables(tmp_path, write, seeds=range(120)):
    outcomes = collections.Counter()
    for seed in seeds:
        rng = random.Random(seed)
        frame, named, held = random_table(rng)
        write(rng, frame, path := tmp_path / str(seed))
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            try:
                found = entries(open_matrix(path, labels=named and rng.random() < 0.7))
            except GcepcError:
                outcomes["refused"] += 1
                continue
        outcomes["doubted" if doubts else "right"] += 1
        found, held = ({(str(a), str(b)): x for (a, b), x in d.items()} for d in (found, held))
        assert doubts or found == held, (seed, frame)
    assert outcomes["right"] > 0.7 * len(seeds), outcomes


def test_matrix_market(tmp_path):
    for seed in range(150):
        rng, draw = random.Random(seed), np.random.default_rng(seed)
        side, dtype = rng.randint(1, 5), rng.choice(["f8", "f4", "i8", "u8", "c16"])
        shape = side, rng.choice([side, rng.randint(1, 5)])
        array = (draw.integers(1, 9, shape) * (draw.random(shape) < 0.6)).astype(dtype)
        array = array * (1 + 2j) / 4 if dtype == "c16" else array
        if shape[0] == shape[1] and rng.random() < 0.5:
            array = array + array.T.conj()
        sparse = rng.random() < 0.7
        pattern = sparse and rng.random() < 0.2
        scipy.io.mmwrite(
            path := tmp_path / "a.mtx",
            sp.coo_array(array) if sparse else array,
            comment=rng.choice(["", "made by a test", f" 2019 10 {rng.randint(1, 9)}"]),
            field="pattern" if pattern else None,
            precision=rng.choice([None, 4, 8]),
            symmetry=rng.choice(["AUTO", "general"]),
        )
        assert np.array_equal(open_matrix(path).to_numpy(), array != 0 if pattern else array), seed
