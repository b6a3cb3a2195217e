"""svmlight, adjacency lists, docword, FPS, fvecs and loom; symmetry; and names that are given."""

import gzip
import lzma

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from gcepc_storage.errors import InputError, NotFoundError
from gcepc_storage.opening import open_matrix
from tables_support import assert_is_frame, entries

pytestmark = pytest.mark.usefixtures("tiny_batches")

A = sp.random_array((40, 9), density=0.3, rng=0).toarray()


@pytest.mark.parametrize(
    "options",
    [{}, {"zero_based": False}, {"query_id": range(40), "comment": "a note"}, {"multilabel": True}],
    ids=str,
)
def test_svmlight_is_read_as_by_scikit_learn(tmp_path, check, options):
    path, several = str(tmp_path / "a1a"), "multilabel" in options
    dump_svmlight_file(A, (A[:, :3] > 0) * 1 if several else A[:, 0], path, **options)
    expected = load_svmlight_file(path, multilabel=several)[0]
    check(open_matrix(path), expected)


def test_svmlight_takes_a_base_and_a_shape(save):
    path = save("1 2:5 # 3:3\n-1\n", "svm")
    assert open_matrix(path).to_numpy().tolist() == [[0, 5], [0, 0]]
    assert open_matrix(path, index_base=0, shape=(2, 4)).to_numpy()[0].tolist() == [0, 0, 5, 0]


def test_adjacency_lists(save, check):
    lines = [" ".join(map(str, [row, *np.flatnonzero(A[row])])) for row in range(40)]
    path = save("\n".join(["# users", *lines, "40"]), "txt")
    with pytest.raises(InputError, match="--format adjacency"):
        open_matrix(path)
    check(open_matrix(path, format="adjacency"), np.r_[A != 0, np.zeros((1, 9))])


def test_a_graph_of_networkx(save):
    assert open_matrix(save("0 1 2\n1 2\n2\n3\n", "adjlist")).shape == (4, 4)
    graph = open_matrix(save("a b c\nb c\nc\nd\n", "adjlist"), symmetric=True)
    assert graph.row_labels.tolist() == graph.column_labels.tolist() == [*"abcd"]
    assert graph.to_numpy().sum(axis=0).tolist() == [2, 2, 2, 0]


@pytest.mark.parametrize(
    ("text", "options", "nodes"),
    [
        ("New York\tLA\nLA\tSF\n", {"delimiter": "\t"}, ["LA", "New York", "SF"]),
        ("a %b\n%b c # and no more\n", {}, ["%b", "a", "c"]),
        ("a,b\nb,c\n", {"delimiter": ","}, ["a", "b", "c"]),
    ],
)
def test_nodes_are_named_as_networkx_names_them(save, text, options, nodes):
    graph = open_matrix(save(text, "adjlist"), **options)
    assert (graph.row_labels.tolist(), graph.nnz) == (nodes, 2)


@pytest.mark.parametrize("text", ["a,b\nb,c\n", "0,1,2\n1,2\n"])
def test_an_adjacency_list_with_commas_is_told_its_delimiter(save, text):
    with pytest.raises(InputError, match='delimiter=","'):
        open_matrix(save(text, "adjlist"))


def test_docword(save, check):
    check(open_matrix(save("2  \n3\n2\n1 2 5\n2 1 1\n", "txt")), [[0, 5, 0], [1, 0, 0]])


@pytest.mark.parametrize(("top", "suffix"), [("#FPS1\n#num_bits=20\n", "txt"), ("", "fps")])
def test_fps(save, check, top, suffix):
    bits = np.random.default_rng(0).random((30, 20 if top else 24)) < 0.3
    packed = np.packbits(bits, axis=1, bitorder="little")
    text = top + "".join(f"{row.tobytes().hex()}\tmol {n}\tC=O\n" for n, row in enumerate(packed))
    check(matrix := open_matrix(save(text, suffix)), bits)
    assert matrix.row_labels[-1] == "mol 29"


@pytest.mark.parametrize(("suffix", "dtype"), [("fvecs", "f4"), ("ivecs", "i4"), ("bvecs", "u1")])
def test_fvecs(save, check, suffix, dtype):
    values = (A * 99).astype(dtype)
    content = b"".join(np.int32(9).tobytes() + row.tobytes() for row in values)
    check(open_matrix(save(content, suffix)), values)
    check(open_matrix(save(gzip.compress(content), f"{suffix}.gz")), values)
    for faulty, cause in (
        (content[:-1], "ends inside vector 39"),
        (content + bytes(40), "vector 40"),
    ):
        with pytest.raises(InputError, match=cause):
            open_matrix(save(faulty, suffix))


def test_loom_has_cells_as_rows(tmp_path, check):
    frame = pd.DataFrame(A, [f"cell{n}" for n in range(40)], [*"abcdefghi"])
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file.create_dataset("matrix", data=A.T, chunks=(4, 4), compression="gzip")
        file["row_attrs/Gene"], file["col_attrs/CellID"] = list(frame.columns), list(frame.index)
    assert_is_frame(matrix := open_matrix(tmp_path / "a.loom"), frame)
    check(matrix, A)
    assert open_matrix(tmp_path / "a.loom/matrix").shape == (9, 40)
    assert open_matrix(matrix, row_labels=range(1, 41)).T.column_labels[0] == 1


@pytest.mark.parametrize(
    ("content", "suffix", "message"),
    [
        ("1 1:2\n1 1:2 3\n", "svm", "line 2: '3' is no pair"),
        ("1 1:2\n1 1:x\n", "svm", "line 2: 'x' is not a number"),
        ("1 1:2\n1 -1:2\n", "svm", "line 2.*below 0"),
        ("0 1 2\n1 2 x\n", "adjlist", "line 2: 'x'.*--labels"),
        ("2\n3\n2\n1 2 5\n", "txt", "line 3.*promises 2 entries"),
        ("2\n3\n1\n1 4 5\n", "txt", "line 4.*outside the shape"),
        ("#FPS1\n00ff\ta\n00f\tb\n", "fps", "line 3.*4 hexadecimal digits"),
        ("#num_bits=4\n1f\ta\n", "fps", "line 2.*beyond the 4"),
        (b"\x6c\x1b\x01\xff\xaa", "bed", "PLINK.*bed_reader"),
        (b"2 2\nab " + np.ones(2, "f4").tobytes(), "bin", "word2vec's binary.*gensim"),
        (lzma.compress(b"##fileformat=VCFv4.2\n"), "vcf.xz", "VCF.*plink2"),
        ("% a\n@RELATION iris\n", "arff", "ARFF.*loadarff"),
        ('<?xml version="1.0"?>\n<graphml>', "xml", "GraphML.*networkx"),
    ],
)
def test_refusals(save, content, suffix, message):
    with pytest.raises(InputError, match=message):
        open_matrix(save(content, suffix)).to_numpy()


@pytest.mark.parametrize("nodes", [2, 12, 300])
def test_symmetric_counts_an_edge_once(tmp_path, check, nodes):
    rng = np.random.default_rng(nodes)
    listed = rng.random((nodes, nodes)) < 6 / nodes
    listed[-1, 0] = True
    weights = rng.integers(-5, 5, listed.shape)
    weights = weights + weights.T
    rows, cols = np.nonzero(listed)
    edges = pd.DataFrame({"source": rows, "target": cols, "weight": weights[listed]})
    edges.to_csv(tmp_path / "a.csv", index=False)
    edges.to_parquet(tmp_path / "a.parquet")
    for name in "a.csv", "a.parquet":
        check(open_matrix(tmp_path / name, symmetric=True), weights * (listed | listed.T))


def test_symmetric_with_names_and_with_weights_that_differ(save):
    with pytest.warns(UserWarning, match="different weights"):
        found = entries(open_matrix(save("a,b,1\nb,a,2\nc,a,3\n", "csv"), symmetric=True))
    assert found == {("a", "b"): 2, ("b", "a"): 2, ("a", "c"): 3, ("c", "a"): 3}
    with pytest.raises(InputError, match="square"):
        open_matrix(save("0 2\n", "txt"), symmetric=True, shape=(3, 4))


def test_given_names(save):
    names = save(gzip.compress("Ærø\r\na, b\r\n\r\n".encode()), "gz")
    for source in np.ones((2, 3)), save("i,j\nx,p\ny,q\ny,r\n", "csv"):
        plain = open_matrix(source)
        matrix = open_matrix(plain, row_labels=names, column_labels=np.array([7, 8, 9]))
        assert [x.arrow.to_pylist() for x in matrix.labels] == [["Ærø", "a, b"], [7, 8, 9]]
        assert np.array_equal(matrix.to_numpy(), plain) and plain.labels[1] is not matrix.labels[1]
        with pytest.raises(InputError, match=r"--column-labels\) has 2 names.*3 columns"):
            open_matrix(source, column_labels=names)
    with pytest.raises(InputError, match="sequence"):
        open_matrix(source, row_labels={"a", "b"})
    with pytest.raises(NotFoundError):
        open_matrix(source, row_labels=names.with_name("absent"))
