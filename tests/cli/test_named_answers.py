"""From a file of ratings to named neighbours, and looking at them."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gcepc_dask import cli
from gcepc_dask.cli.flags import parser
from gcepc_storage.export.target import FORMATS

RATINGS = """userId,movieId,rating,timestamp
1,318,5,964982703
1,193609,4,964981247
2,318,3,964982224
2,7,4,964983815
3,7,1,964982931
"""


@pytest.fixture
def run(capsys, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ratings.csv").write_text(RATINGS)

    def run(line, code=0):
        line = line.replace("CLUSTER", f"--scheduler {client.scheduler.address}")
        assert cli.main(shlex.split(line)) == code
        return "".join(capsys.readouterr())

    return run


def test_similar_movies_by_name(run):
    asked = "ratings.csv --labels --metric cosine --top-k 10 --no-diagonal"
    said = run(f"crossprod {asked} -o similar.parquet CLUSTER")
    table = pd.read_parquet("similar.parquet")
    assert table[["row", "column"]].values.tolist() == [
        [7, 318],
        [318, 193609],
        [318, 7],
        [193609, 318],
    ]
    np.testing.assert_allclose(table.value[1:3], [5 / 34**0.5, 12 / (34 * 17) ** 0.5])
    advised = said.splitlines()[-1].partition("gcepc ")[2]
    assert run(f"{advised} --row 318").split()[-4:] == ["0.857493", "193609", "0.499134", "7"]
    assert "cosine, the top 10 of each row, no diagonal" in run(f"plan {asked}")


def test_rows_against_rows_and_verifying_a_selection(run):
    asked = "--labels --transpose --threshold 12 --dtype int32"
    said = run(f"crossprod ratings.csv {asked} -o c.zarr CLUSTER")
    assert "gcepc convert" in said and "3×3 int32" in said
    rows = json.loads(run("show c.zarr --json"))["rows"]
    assert [(r["label"], [(e["label"], e["value"]) for e in r["entries"]]) for r in rows] == [
        (1, [(1, 41), (2, 15)]),
        (2, [(2, 25), (1, 15)]),
    ]
    assert "none is missing" in run(f"verify ratings.csv c.zarr {asked}")
    assert "(1, 2) is missing" in run("verify ratings.csv c.zarr --labels --transpose --top-k 3", 1)
    assert "cannot go with --matmul" in run("plan ratings.csv ratings.csv --matmul --transpose", 2)
    assert "no row '0'" in run("show c.zarr --row 0", 2)


def test_show_escapes_labels_and_suggests_near_ones(run):
    Path("t.csv").write_text('row,column,value\nAlien,"a\x1b[2J\nb",1.5\nAlien,Heat,2\nUp,Heat,1\n')
    said = run("show t.csv --row Alien --limit 5")
    assert "\x1b" not in said and said.splitlines()[-2:] == ["  2    Heat", r"  1.5  a\x1b[2J\nb"]
    assert run("show t.csv --row 1").splitlines()[-2] == "Up"
    assert "and 1 more" in run("show t.csv --limit 1")
    assert "Did you mean 'Alien'" in run("show t.csv --row alien", 2)
    np.save("d.npy", np.arange(400).reshape(20, 20))
    assert run("show d.npy --limit 2").split()[-8:] == ["0", "1", "0", "0", "1", "1", "20", "21"]


def test_a_mistyped_flag_gets_a_suggestion_and_every_format_has_its_flag(run):
    assert "did you mean --top-k?" in run("crossprod ratings.csv -o c --topk 3", 2)
    assert all(parser().parse_args(["convert", "a", "b", "--to", name]) for name in FORMATS)


def test_steps_are_applied_in_order(run):
    reading = "ratings.csv --columns userId,movieId,rating --labels"
    run(f"convert {reading} steps.npy --apply total=10 --apply log1p")
    ratings = np.array([[0, 5, 4], [4, 3, 0], [1, 0, 0]])
    expected = np.log1p(10 * ratings / ratings.sum(1, keepdims=True))
    np.testing.assert_allclose(np.load("steps.npy"), expected)
    run(f"crossprod {reading} -o gram.npy --apply binarize --apply l2 --transpose CLUSTER")
    np.testing.assert_allclose(np.load("gram.npy").diagonal(), 1)
    for command in "info", "show", "plan":
        run(f"{command} {reading} --apply bm25 --apply tfidf")
    run(f"convert {reading} other.npy --apply total=0", code=2)


def test_only_the_wanted_pairs(run):
    def pairs(path):
        return sorted(map(tuple, pd.read_csv(path).iloc[:, :2].to_numpy().tolist()))

    reading = "--columns userId,movieId,rating --labels"
    run(f"crossprod ratings.csv {reading} -o items.zarr --metric cosine --shrink 1 CLUSTER")
    run(f"matmul ratings.csv items.zarr {reading} --exclude ratings.csv -o new.csv CLUSTER")
    assert pairs("new.csv") == [(1, 7), (2, 193609), (3, 318)]
    Path("firms.csv").write_text("firm,word,land\na,x,de\nb,x,fr\nc,x,de\nc,y,de\nd,x,fr\n")
    Path("names.csv").write_text("firm,name,land\na,acme,de\nb,acme,fr\nc,acmes,de\nd,acne,fr\n")
    Path("lands.txt").write_text("de\nfr\nde\nfr\n")
    for source in "firms.csv --columns firm,word", "names.csv --text name --ngrams 2 --id firm":
        for keys in "land", "lands.txt":
            job = f"{source} --within {keys} --upper --threshold 0.1 --absolute"
            run(f"similar {job} -o alike.csv --overwrite CLUSTER")
            assert pairs("alike.csv") == [("a", "c"), ("b", "d")]
    run("similar firms.csv --columns firm,word --within word -o other.csv", code=2)


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        ("id,year,x,y / a,2019,1,0 / b,2019,1,5 / c,2020,1,0", "--id id --within year"),
        ("a,2019,1.0,0.0 / b,2019,1.0,5.0 / c,2020,1.0,0.0", "--format dense --within 1"),
        ("user,item,cohort / a,tea,2019 / b,tea,2019 / c,tea,2020", "--within cohort"),
    ],
)
def test_keys_that_are_numbers_are_no_part_of_the_vectors(run, table, flags):
    Path("t.csv").write_text(table.replace(" / ", "\n") + "\n")
    run(f"similar t.csv {flags} --metric dot --upper -o o.csv")
    assert pd.read_csv("o.csv").values.tolist() == [["a", "b", 1]]


@pytest.mark.parametrize("key", ["1", "1.0"])
def test_the_keys_of_two_files_meet_in_any_spelling(run, key):
    Path("a.csv").write_text("name,zip\nacme,1\nbolt,2\n")
    Path("b.csv").write_text(f"name,zip\nacme,{key}\nbolt,\n")
    run("similar a.csv b.csv --text name --ngrams 3 --within zip -o o.csv")
    assert pd.read_csv("o.csv")[["row", "column"]].values.tolist() == [["acme", "acme"]]
