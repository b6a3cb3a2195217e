"""Text tables whose indices are names."""

import csv
import io
import pickle

import numpy as np
import pyarrow as pa
import pytest

from gcepc_storage.errors import InapplicableError, InputError
from gcepc_storage.formats.tables import lines, names
from gcepc_storage.opening import open_matrix
from tables_support import AWKWARD, entries

PAIRS = {("ann", "x"): 5, ("bob", "y"): 3, ("ann", "y"): 4}
ONES = dict.fromkeys(PAIRS, 1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ann,x,5\nbob,y,3\nann,y,4\n", PAIRS),
        ("who;what;much\r\nann;x;5,0\r\n;;\r\nbob;y;3,0\r\nann;y;4,0", PAIRS),
        ("who,what,much\rann,x,5\rbob,y,3\rann,y,4\r", PAIRS),
        ("Survey\n\n# made, by us\nwho,what,much\nann,x,5\n# a, b, c\nbob,y,3\nann,y,4\n", PAIRS),
        ('who, what, much\nann, x, 5\n"bob", "y", 3\nann, y, 4\n', PAIRS),
        ("ann, x\nbob, y\nann, y\n", ONES),
        ("ann  x 5 # first\n# 3 more lines\n  bob\ty 3\nann y 4\n", PAIRS),
        ("ann::x::5\nbob::y::3\nann::y::4\n", PAIRS),
        ("#weight,target,source\n5,x,ann\n3,y,bob\n4,y,ann\n", PAIRS),
        ("# FromNodeId\tToNodeId\nann\tx\nbob\ty\nann\ty\n", ONES),
        ("user,item\nann,x\nbob,y\nann,y\n", ONES),
        ('"a" "b"\n"1" "ann" "x"\n"2" "bob" "y"\n"3" "ann" "y"\n', ONES),
        ("0,1,2\nann,x,5\nbob,y,3\nann,y,4\n", PAIRS),
        (",who,what,much\n0,ann,x,5\n#1,cid,x,9\n1,bob,y,3\n2,ann,y,4\n", PAIRS),
        ("a::1\tb::2\na::1\tb::3\n", {("a::1", "b::2"): 1, ("a::1", "b::3"): 1}),
        ("ann,17,5\nbob,3,2\nann,3,1\n", {("ann", 17): 5, ("bob", 3): 2, ("ann", 3): 1}),
        ("from,to\nUp,a\n1917,b\nHer,a\n", {("Up", "a"): 1, ("1917", "b"): 1, ("Her", "a"): 1}),
        ("#a,x,5\n%b,#y,3\n#a,#y,1\n", {("#a", "x"): 5, ("%b", "#y"): 3, ("#a", "#y"): 1}),
        ("#a x\nb #y\nb x\n", {("#a", "x"): 1, ("b", "#y"): 1, ("b", "x"): 1}),
        (
            '12" mix\tx\t5\n b\tx\t3\na\tx\t2\n',
            {('12" mix', "x"): 5, (" b", "x"): 3, ("a", "x"): 2},
        ),
        ("Our report\n\nsource\ttarget\nann\tx\nbob\ty\nann\ty\n", ONES),
        ("user,item,note,rating\nann,x,,5\nbob,y,good,3\nann,y,,4\n", PAIRS),
        ("名,x,5\n前,x,3\n".encode("utf-16"), {("名", "x"): 5, ("前", "x"): 3}),
    ],
)
def test_text_is_read_as_labels_unasked(save, monkeypatch, text, expected):
    path = save(text, "txt")
    assert entries(open_matrix(path)) == expected
    monkeypatch.setattr(lines, "CHUNK_BYTES", 7)
    assert entries(open_matrix(path, labels=True)) == expected


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("delimiter", ",\t;")
@pytest.mark.parametrize("chunk", [5, 64, 2**20])
def test_names_are_kept_exactly(save, monkeypatch, quoting, delimiter, chunk):
    monkeypatch.setattr(lines, "CHUNK_BYTES", chunk)
    expected = {
        (a, b): at + 1 for at, (a, b) in enumerate(zip(AWKWARD, AWKWARD[::-1], strict=True))
    }
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerows([("a", "b", "c"), *((*pair, value) for pair, value in expected.items())])
    matrix = open_matrix(save(text.getvalue(), "csv"), labels=True)
    assert entries(matrix) == expected
    assert matrix.row_labels.tolist() == sorted(AWKWARD) and matrix.labels[0].keyed


@pytest.mark.parametrize(
    "ordered",
    [
        [-(2**63), -10, -9, 0, 9, 10, 1234567890123456789, 1234567890123456790],
        [str(x) for x in (-(10**30), -11, -10, -9, 0, 9, 2**63, 10**30, 10**30 + 1)],
        ["-08", "0", "00", "007", "7", "+8", "10"],
        ["10", "9", "NA"],
        ["1.0", "1.00"],
    ],
)
def test_the_order_is_numeric_if_all_are_integers(save, ordered):
    text = "".join(f"{name},1,{at + 1}\n" for at, name in reversed(list(enumerate(ordered))))
    matrix = open_matrix(save(text, "csv"), labels=True)
    assert matrix.row_labels.tolist() == ordered and matrix.column_labels.dtype == np.int64
    assert matrix.to_numpy().ravel().tolist() == list(range(1, len(ordered) + 1))


def test_shared_labels_and_the_fingerprint(save, check):
    path = save("source,target\n30,7\n7,100\n", "csv")
    graph = open_matrix(path, labels="shared")
    assert graph.row_labels.tolist() == graph.column_labels.tolist() == [7, 30, 100]
    check(graph, [[0, 0, 1], [1, 0, 0], [0, 0, 0]])
    check(pickle.loads(pickle.dumps(graph)), graph.to_numpy())
    assert open_matrix(graph, labels=True) is open_matrix(graph, labels="shared") is graph
    path = save("source,target\n0,1\n1,0\n", "csv")
    prints = [open_matrix(path, labels=x).fingerprint() for x in (False, True, "shared")]
    assert len(set(prints)) == 3 and prints[0] == open_matrix(path).fingerprint()


@pytest.mark.parametrize("prefix", ["", "東", "a long prefix/"])
def test_the_table_for_many_names_agrees_with_python(monkeypatch, prefix):
    from gcepc_storage.formats.tables import hashing

    monkeypatch.setattr(names, "_FEW_NAMES", 2)
    monkeypatch.setattr(names, "_SORTED_AT_A_TIME", 7)
    # With few distinct hashes, only the bytes tell names apart.
    hashes = hashing._hashes
    monkeypatch.setattr(hashing, "_hashes", lambda *buffers: hashes(*buffers) & 7 << 28)
    rng, collector = np.random.default_rng(0), names.Collector()
    words = [prefix + x + y for x in [*AWKWARD, ""] for y in ("", "\0", "12345678a", "12345678b")]
    for part in np.array_split(rng.permutation(np.array(words * 2, object)), 9):
        collector.add(pa.array(["skipped", *part], names.TEXT)[1:])
    labels = collector.labels()
    assert labels.arrow.to_pylist() == sorted(words)
    found = names.finder(labels)(pa.array([*words, "absent"], names.TEXT))
    assert found.tolist() == [*map(sorted(words).index, words), -1]


def test_many_names_are_looked_up_in_a_table_that_is_built_once(save, monkeypatch):
    from gcepc_storage.formats.tables import hashing

    built, table = [], hashing.NameTable
    monkeypatch.setattr(hashing, "NameTable", lambda known: built.append(1) or table(known))
    monkeypatch.setattr(lines, "CHUNK_BYTES", 2**13)
    monkeypatch.setattr(names, "_FEW_NAMES", 5)
    ids = np.random.default_rng(0).integers(0, 9000, (12000, 2))
    expected = {(f"u{a}", 10**17 + int(b)): at + 1 for at, (a, b) in enumerate(ids)}
    text = "".join(f"{a},{b},{value}\n" for (a, b), value in expected.items())
    matrix = open_matrix(save(text, "csv"))
    assert matrix.row_labels.tolist() == sorted({a for a, _ in expected})
    # For each side, once to collect and once to look up.
    assert entries(matrix) == expected and len(built) == 4
    save(text.replace("u", "v"), "csv")
    with pytest.raises(InputError, match="has changed"):
        matrix.load()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,b,c\n"x\ny",z,1\nx,z,oops\n', "line 4: 'oops' is not a number"),
        ("user,item,rating\nx,z,NA\nx,y,1\n", "line 2: 'NA' is not a number"),
        ("x,z,NA\nx,y,1\ny,y,1\n", "line 1: 'NA' is not a number"),
        ("x,y,1\n#tag,y,oops\ny,y,1\n", "line 2: 'oops' is not a number"),
        ("x,y,1\n,y,1\n", "line 2: .*lacks a name"),
        ("x,y,1\ny,y,1\nx,y\n", "line 3: .*2 fields"),
        ("x,y\nx,y,1\ny,y,1\n", "line 1: .*2 fields"),
        ('x,y,1\n"x,y,1\ny,y,1\n', "line 2: a quotation mark"),
        ('x,y,1\n"x"y,y,1\ny,y,1\n', "line 2: a quotation mark"),
    ],
)
def test_faulty_lines_are_named(save, text, message):
    with pytest.raises(InputError, match=message):
        open_matrix(save(text, "csv"), labels=True)


@pytest.mark.parametrize("line", ["# one,2,3", "#1,2,3"])
def test_an_entry_that_looks_like_a_comment_is_kept_with_a_warning(save, line):
    with pytest.warns(UserWarning, match="read as an entry"):
        assert open_matrix(save(f"1,2,3\n{line}\n", "csv"), labels=True).shape == (2, 1)


@pytest.mark.parametrize("twin", ["Zoë ", "Zoe\N{COMBINING DIAERESIS}"])
def test_names_that_look_alike_stay_apart_with_a_warning(save, twin):
    with pytest.warns(UserWarning, match="several names look like 'Zo"):
        matrix = open_matrix(save(f"Zoë,x,5\n{twin},x,3\n", "csv"))
    assert entries(matrix) == {("Zoë", "x"): 5, (twin, "x"): 3}


def test_a_code_page_is_guessed_with_a_warning(save):
    with pytest.warns(UserWarning, match="Windows-1252.*UTF-8"):
        matrix = open_matrix(save(b"caf\xe9,x,5\n\x81,x,3\n\x8d,x,1\n", "csv"))
    assert entries(matrix) == {("café", "x"): 5, ("\x81", "x"): 3, ("\x8d", "x"): 1}


def test_options_that_do_not_go_with_labels(save):
    with pytest.raises(InapplicableError, match=r"--index-base.*are labels"):
        open_matrix(save("a,b,1\n", "csv"), index_base=1)
    with pytest.raises(InapplicableError, match="--labels"):
        open_matrix(np.eye(2), labels=True)
    with pytest.raises(InputError, match="False or True or 'shared'"):
        open_matrix(np.eye(2), labels="yes")
    assert open_matrix(np.eye(2), labels=False).row_labels is None
