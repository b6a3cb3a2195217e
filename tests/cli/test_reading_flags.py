"""The flags that say how to read a file, and the advice for edge lists that do not fit."""

import numpy as np
import pandas as pd
import pytest

import gcepc_dask as gcepc
from gcepc_dask.cli import flags, main
from gcepc_storage.export.target import FORMATS
from gcepc_storage.formats.catalog import NAMES


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "edges.txt").write_text("1 2\n2 3\n1 3\n")
    (tmp_path / "names.txt").write_text("a\nb\nc\nd\n")
    frame = pd.DataFrame({"key": ["k1", "k2"], "name": ["abcd", "bcde"]})
    frame.to_csv("firms.csv", index=False)
    frame.assign(u=[[1.0], [2.0]], v=[[1.0, 0], [0, 1.0]]).to_parquet("vectors.parquet")


def test_the_command_knows_every_format():
    for flag, names in ("--format", NAMES), ("--to", FORMATS):
        for name in names:
            parsed = flags.parser().parse_args(["convert", "a", "b", flag, name])
            assert name in (parsed.format, parsed.to)


@pytest.mark.parametrize(
    ("line", "rows", "cols"),
    [
        ("firms.csv --text name --id 0 --ngrams 3", ["k1", "k2"], ["abc", "bcd", "cde"]),
        ("vectors.parquet --vectors v --id key", ["k1", "k2"], ["0", "1"]),
        ("edges.txt --symmetric --row-labels names.txt", [*"abcd"], [*"0123"]),
        ("edges.txt --column-labels names.txt", [0, 1, 2], [*"abcd"]),
        ("edges.txt --format dense", [0, 1, 2], ["0", "1"]),
    ],
)
def test_flags(line, rows, cols):
    source, *options = line.split()
    assert main(["convert", source, "out.csv", *options, "--to", "dense-csv"]) == 0
    found = pd.read_csv("out.csv", index_col=0)
    assert (found.index.tolist(), found.columns.tolist()) == (rows, cols)


def test_workers_read_vectors_and_a_dense_table_is_written(client):
    line = "crossprod vectors.parquet --vectors v --id key --transpose -o c.csv --to dense-csv"
    assert main([*line.split(), "--json", "--scheduler", client.scheduler.address]) == 0
    assert gcepc.open_matrix("vectors.parquet", vectors="v", id="key").shared
    found = gcepc.open_matrix("c.csv").to_pandas()
    assert np.array_equal(found, np.eye(2)) and found.columns.tolist() == ["k1", "k2"]


def test_the_advice_for_squaring_an_edge_list_works(client):
    with pytest.raises(gcepc.InputError, match=r'shape=\(4, 4\).*labels="shared"') as refusal:
        gcepc.matmul("edges.txt", "edges.txt", client=client)
    assert "crossprod" not in str(refusal.value)
    for options in {"shape": (4, 4)}, {"labels": "shared"}:
        graph = gcepc.open_matrix("edges.txt", **options)
        assert gcepc.matmul(graph, graph, client=client).to_numpy().sum() == 1
