"""Texts as n-grams, beside scikit-learn's CountVectorizer."""

import csv

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import CountVectorizer

from gcepc_dask.jobs.factors import factors_of
from gcepc_storage.errors import InputError
from gcepc_storage.formats.lists import ngrams
from gcepc_storage.opening import open_matrix
from tables_support import AWKWARD

TEXTS = [
    *AWKWARD,
    "İSTANBUL  ΟΔΟΣ",
    "aaaaaaa",
    "A \x1c\vB  C",
    "",
    "😀😀 x\t\ty",
    "# 1 Fund",
    "plain",
    "Plain " * 9,
]


@pytest.fixture(autouse=True)
def small_steps(monkeypatch, tiny_batches):
    monkeypatch.setattr(ngrams, "_CHARACTERS_PER_STEP", 40)


def assert_counts(matrix, texts, length):
    counter = CountVectorizer(analyzer="char", ngram_range=(length, length))
    assert np.array_equal(matrix.to_numpy(), counter.fit_transform(texts).toarray())
    assert matrix.column_labels.tolist() == counter.get_feature_names_out().tolist()


@pytest.mark.parametrize("length", [1, 2, 3, 5, 12])
def test_counts_of_a_list(check, length):
    assert_counts(matrix := open_matrix(TEXTS, ngrams=length), TEXTS, length)
    check(matrix, matrix.to_numpy())
    assert matrix.row_labels.tolist() == TEXTS
    assert matrix.fingerprint() != open_matrix(TEXTS[::-1], ngrams=length).fingerprint()


def test_a_row_for_each_line(save):
    lines = [text for text in TEXTS if "\n" not in text and "\r" not in text]
    assert_counts(matrix := open_matrix(save("\r\n".join(lines), "txt"), ngrams=3), lines, 3)
    assert matrix.row_labels.tolist() == lines


@pytest.mark.parametrize("form", ["frame", "parquet", ",", ";", "\t"])
def test_a_column_of_a_table(tmp_path, form):
    source = frame = pd.DataFrame({"symbol": np.arange(len(TEXTS)) + 5, "name": TEXTS, "x": "a b"})
    if form == "parquet":
        frame.to_parquet(source := tmp_path / "a")
    elif form != "frame":
        table = frame.to_csv(sep=form, index=False, lineterminator="\r\n")
        (source := tmp_path / "a").write_bytes(f"Our funds\n{table}".encode())
    assert_counts(matrix := open_matrix(source, text="name", id="symbol", ngrams=3), TEXTS, 3)
    assert matrix.row_labels.tolist() == frame.symbol.tolist()
    assert open_matrix(source, text="name", ngrams=3).row_labels.tolist() == TEXTS


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_table_of_one_column(tmp_path, quoting):
    texts = ["Acme; Sons", "Acme, Inc", "", "a|b c\td"]
    pd.DataFrame({"name": texts}).to_csv(tmp_path / "a.csv", index=False, quoting=quoting)
    assert_counts(open_matrix(tmp_path / "a.csv", text="name", ngrams=3), texts, 3)


def test_two_lists_meet_by_their_ngrams():
    a, b = ["acme inc", "1.0 fund", "zeta"], ["fund 1.00", "ACME co"]
    left, right = (open_matrix(texts, ngrams=3) for texts in (a, b))
    factors = factors_of(left, right.T, True, None)
    counts = CountVectorizer(analyzer="char", ngram_range=(3, 3)).fit_transform(a + b).toarray()
    assert np.array_equal(factors.a.to_numpy() @ factors.b.to_numpy(), counts[:3] @ counts[3:].T)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"text": "name"}, "needs ngrams="),
        ({"ngrams": 3}, "--text.*--no-header"),
        ({"ngrams": 0}, "number of characters"),
        ({"ngrams": 30, "text": "name"}, "no text of 30 characters"),
        ({"ngrams": 3, "text": "title"}, "no column is named 'title'"),
        ({"ngrams": 3, "text": 1}, "--header"),
        ({"ngrams": 3, "text": "name", "id": "key"}, "'key'.*--id"),
    ],
)
def test_refusals(save, options, message):
    with pytest.raises(InputError, match=message):
        open_matrix(save("id,name\n1,acme\n", "csv"), **options)
