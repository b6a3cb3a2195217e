import dataclasses
import html
import re

import anndata
import h5py
import numpy as np
import pytest
import scipy.sparse as sp

import gcepc_dask as gcepc
from gcepc_dask.display.text import matrix_text
from gcepc_dask.display.units import duration, size
from support import random_matrix


def words_of(markup):
    return html.unescape(re.sub(r"<[^>]*>", " ", markup)).split()


@pytest.mark.parametrize(
    ("nbytes", "text"),
    [(0, "0 B"), (999, "999 B"), (999_999, "1 MB"), (2 * 10**9, "2 GB"), (1.234e13, "12.3 TB")],
)
def test_sizes_have_units(nbytes, text):
    assert size(nbytes) == text


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0.041, "0.04 s"), (2.26, "2.3 s"), (9.99, "10 s"), (59.7, "1 min 0 s"), (3725, "1 h 2 min")],
)
def test_durations(seconds, text):
    assert duration(seconds) == text


def test_text_and_html_say_the_same(product, eventful):
    matrix = gcepc.open_matrix(product)
    shown = [(x, repr(x)) for x in (eventful, eventful.plan)] + [(matrix, matrix_text(matrix))]
    for thing, text in shown:
        assert text.replace(":", "", 1).split() == words_of(thing._repr_html_())


def test_users_text_is_escaped(product, eventful):
    for thing in product, gcepc.open_matrix(product), eventful:
        assert "<img" not in thing._repr_html_()
        assert "&lt;img" in thing._repr_html_()


def test_scheme_gives_its_threshold():
    markup = gcepc.Scheme(k_p=3, delta_p=2, groups=3)._repr_html_()
    assert "9, in 3 groups of 3" in markup
    assert "any 8 decode, so 1 may stall" in markup


def test_plan_explains_itself():
    plan = gcepc.plan(random_matrix((200, 50)), workers=8, threads=2, memory="2GB", stragglers=2)
    text = " ".join(repr(plan).split())
    assert plan.reason in text
    for part in "8 workers of 2 threads", "any 2 workers", "of 2 GB allowed", "alternatives GC-EPC":
        assert part in text
    assert max(map(len, repr(plan).splitlines())) <= 100


def test_report_names_stragglers_bound_and_resumed_tiles(eventful):
    text = repr(eventful)
    for part in "b:2: lost", "1,200, 7 of them resumed", f"{eventful.bound:.1e}":
        assert part in text
    assert "exact" in repr(dataclasses.replace(eventful, bound=0.0))


def test_report_stays_short_on_a_large_cluster(eventful):
    many = dataclasses.replace(eventful, stragglers={f"tcp://w:{i}": "late" for i in range(400)})
    assert "and 392 more" in repr(many)
    assert len(repr(many).splitlines()) < 20


def test_operator_compares_its_memory_with_replication(client):
    a = random_matrix((100, 40), 1.0, sparse=False)
    with gcepc.encode(a, client=client, scheme=gcepc.Scheme(k_a=2, groups=3)) as op:
        text = repr(op)
        assert (
            text.count("48 kB resident, 1.50× the matrix (replication in memory: 64 kB, 2×)") == 2
        )
        assert text.replace(":", "", 1).split() == words_of(op._repr_html_())
    assert repr(op) == "Operator: 100 × 40 float64, dense, closed"


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_the_picture_shows_where_the_entries_are(tmp_path, kind):
    a = np.zeros((480, 960))
    a[:10, -20:], a[100:110, :20] = 1, 1
    stored = gcepc.convert(kind(a), tmp_path / "a.zarr")
    for matrix, cells in (stored, {(47, 0), (0, 10)}), (stored.T, {(0, 47), (10, 0)}):
        drawn = re.findall(r"M(\d+) (\d+)h1", matrix._repr_html_())
        assert {(int(x), int(y)) for x, y in drawn} == cells


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_the_picture_is_as_dark_as_the_matrix_is_full(tmp_path, kind):
    def darkness(fill):
        a = kind(random_matrix((480, 480), fill).toarray())
        markup = gcepc.convert(a, tmp_path / f"{fill}.zarr")._repr_html_()
        paths = re.findall(r'opacity="([\d.]+)" d="([^"]*)"', markup)
        return sum(float(opacity) * cells.count("M") for opacity, cells in paths) / 48**2

    found = [darkness(fill) for fill in (0.001, 0.01, 0.2, 1.0)]
    assert found == sorted(found) and found[0] > 0 and found[1] < 0.15 and found[3] > 0.6


@pytest.mark.parametrize(
    ("options", "tiles"),
    [
        ({"b": "a"}, "6 accuracy"),
        ({"tiles": (3, 3)}, "6; the other pairs of the 3 × 3 panels are mirror images or empty"),
        ({"b": "a", "top_k": 1}, "2; each holds its rows' best of all 3 panels of columns"),
    ],
)
def test_a_report_has_one_count_of_tiles(tmp_path, options, tiles):
    a = random_matrix((20, 12), 0.5)
    job = {"tiles": (2, 3), **options, "b": a.copy() if "b" in options else None}
    gcepc.crossprod(a, **job).report.save(tmp_path / "report.html")
    page = " ".join(words_of((tmp_path / "report.html").read_text(encoding="utf-8")))
    assert f"tiles {tiles}" in page and page.count("tiles") == 1


@pytest.mark.parametrize("name", ["a.zarr", "by-columns.npz", "by-columns.h5"])
def test_a_report_says_which_operands_were_transposed(tmp_path, name):
    a, path = random_matrix((8, 8), 0.5), tmp_path / name
    if name == "a.zarr":
        gcepc.convert(a, path)
    elif name.endswith(".npz"):
        sp.save_npz(path, sp.csc_array(a))
    else:
        with h5py.File(path, "w") as file:
            anndata.io.write_elem(file, "X", sp.csc_array(a))
    x, plain, turned = gcepc.open_matrix(path), f"8 × 8, {path}", f"8 × 8, the transpose of {path}"
    assert gcepc.crossprod(x.T.T, x.T).report.operands == [plain, turned]
    assert gcepc.similar(path).report.operands == [turned]
    assert [
        "transpose" in matrix_text(each).replace(str(path), "") for each in (x, x.T, x.T.power(2).T)
    ] == [0, 1, 0]


def test_labels_are_escaped(tmp_path):
    (tmp_path / "a.csv").write_text("user,item\n<script>,\x1b[2J\n")
    stored = gcepc.convert(tmp_path / "a.csv", tmp_path / "a.zarr")
    assert stored.labels[0].arrow.to_pylist() == ["<script>"]
    assert "<script>" not in stored._repr_html_() and "\x1b" not in matrix_text(stored)
