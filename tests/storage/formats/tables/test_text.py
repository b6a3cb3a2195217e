"""Matrix Market and triplets, as people save them."""

import bz2
import gzip
import lzma
import random
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from gcepc_storage.errors import GcepcError, InputError
from gcepc_storage.formats.tables import lines
from gcepc_storage.opening import open_matrix
from support import dense, random_matrix

EXPECTED = np.array([[1.5, 0, 0, 0], [0, 0, -0.25, 0], [0, 1000, 0, 7]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
CLEAN = {
    "mtx": BANNER + "3 4 4\n3 2 1000.0\n1 1 1.5\n2 3 -0.25\n3 4 7\n",
    "csv": "row,col,value\n2,1,1000.0\n0,0,1.5\n1,2,-0.25\n2,3,7\n",
}


def with_separator(content, separator):
    return re.sub(r"(?<=\w)[ ,](?=[-\w])", separator, content)


FORMS = {
    "clean": lambda t: t,
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda t: ("\ufeff" + t).encode("utf-16-be"),
    "UTF-16 without a mark": lambda t: t.encode("utf-16-le"),
    "UTF-32": lambda t: t.encode("utf-32"),
    "code page": lambda t: t.replace("\n", "\n% café\n").encode("cp1252"),
    "CRLF": lambda t: t.replace("\n", "\r\n"),
    "bare CR": lambda t: t.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "upper case": str.upper,
    "lower case": str.lower,
    "indented": lambda t: "  " + t.replace("\n", " \n\t "),
    "blank lines": lambda t: "\n" + t.replace("\n", "\n\n  \n"),
    "comments": lambda t: t.replace("\n", "\n# one, 2, 3\n% four\n"),
    "title": lambda t: "Survey of 2024\n\n" + t,
    "tabs": lambda t: with_separator(t, "\t"),
    "aligned": lambda t: with_separator(t, "    "),
    "semicolons": lambda t: with_separator(t, ";"),
    "decimal commas": lambda t: with_separator(t, ";").replace(".", ","),
    "tabs and decimal commas": lambda t: with_separator(t, "\t").replace(".", ","),
    "padded by a spreadsheet": lambda t: with_separator(t, ";").replace("\n", ";;\n;;;;\n"),
    "Fortran": lambda t: t.replace("1000.0", "1.0D+03").replace("-0.25", "-2.5d-1"),
    "Fortran without a letter": lambda t: t.replace("1000.0", "1.0+003"),
    "signs": lambda t: t.replace("1.5", "+1.5").replace("-", "\N{MINUS SIGN}"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "bzip2": lambda t: bz2.compress(t.encode("utf-16")),
    "xz": lambda t: lzma.compress(t.encode()),
}


@pytest.mark.parametrize("suffix", CLEAN)
@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(save, monkeypatch, suffix, form):
    path = save(FORMS[form](CLEAN[suffix]), suffix)
    assert np.array_equal(open_matrix(path).to_numpy(), EXPECTED)
    monkeypatch.setattr(lines, "CHUNK_BYTES", 7)
    assert np.array_equal(open_matrix(path).to_numpy(), EXPECTED)


@pytest.mark.parametrize("layout", [sp.coo_array, np.asarray])
@pytest.mark.parametrize(
    ("dtype", "symmetry"),
    [(d, s) for d in "ldD" for s in ("general", "symmetric", "skew-symmetric")]
    + [("D", "hermitian"), ("L", "general")],
)
def test_every_field_and_symmetry(tmp_path, check, tiny_batches, layout, dtype, symmetry):
    a = random_matrix((9, 9), 0.5, dtype, sparse=False)
    mirror = {"symmetric": a.T, "skew-symmetric": -a.T, "hermitian": a.T.conj()}
    a = a + mirror[symmetry] if symmetry in mirror else a[:, :7]
    scipy.io.mmwrite(tmp_path / "a.mtx", layout(a), symmetry=symmetry)
    matrix = open_matrix(tmp_path / "a.mtx")
    assert (matrix.dtype, matrix.sparse) == (a.dtype, layout is sp.coo_array)
    check(matrix, a)


def test_zeros_patterns_and_large_integers_are_kept(save):
    assert open_matrix(save(BANNER + "2 2 2\n1 1 0\n2 2 inf\n")).to_scipy().nnz == 2
    pattern = open_matrix(save(BANNER.replace("real", "pattern") + "1 2 3\n1 1\n1 2\n1 2\n"))
    assert pattern.dtype == np.int64 and pattern.to_numpy().tolist() == [[1, 2]]
    integers = BANNER.replace("real", "integer") + f"1 2 2\n1 1 {2**62 + 1}\n1 2 3.0\n"
    assert open_matrix(save(integers)).to_numpy().tolist() == [[2**62 + 1, 3]]
    assert open_matrix(save(f"0,0,{2**62 + 1}\n", "csv")).to_numpy().item() == 2**62 + 1


ARRAY = "%%MatrixMarket matrix array real skew-symmetric\n"
SYMMETRIC = BANNER.replace("general", "symmetric")
INTEGER = BANNER.replace("real", "integer")


@pytest.mark.parametrize(
    ("suffix", "content", "line", "cause"),
    [
        (
            "mtx",
            "1 2\n2 3\n",
            1,
            r'no %%MatrixMarket banner.*format="triplets" \(--format triplets',
        ),
        ("mtx", "", 1, "empty"),
        ("mtx", BANNER + "% 3 3 2\n1 1 1.5\n2 2 2\n", 2, "commented out"),
        ("mtx", BANNER + "% 3 3 2\n3 3 1\n2 2 2\n", 2, "commented out"),
        ("mtx", BANNER.replace("real", "pattern") + "% 3 3 2\n1 1\n2 2\n", 2, "commented out"),
        ("mtx", BANNER + "3 3 5\n1 1 1\n", 2, "promises 5 entries.*after 1"),
        ("mtx", ARRAY + "2 2\n0\n3\n0\n", 4, "must not list its diagonal"),
        ("mtx", BANNER + "1 1 1\n\n1 1 1E310\n", 4, "range of float64"),
        ("mtx", BANNER + f"{10**18} 3 1\n1 1 1\n", 2, "68,719,476,736"),
        ("mtx", BANNER + f"3 3 {10**18}\n1 1 1\n", 2, "281,474,976,710,656"),
        ("mtx", BANNER + f"{10**10} 3 {10**12}\n1 1 1\n", 2, "ends after 1"),
        ("mtx", ARRAY + f"{10**9} {10**9}\n1\n", 2, "281,474,976,710,656"),
        ("mtx", BANNER + "2 2 1\n1 1 1 4\n", 3, "4 fields"),
        ("mtx", BANNER + "2 2 1\n1 1 1.5abc\n", 3, "not a number"),
        ("mtx", BANNER + "2 2 1\n1 1 1,234\n", 3, "thousands.*--decimal"),
        ("mtx", BANNER + "2 2 1\n1.5 1 1\n", 3, "not a whole number"),
        ("mtx", INTEGER + "2 2 1\n1 1 1.5\n", 3, "not a whole number"),
        ("mtx", INTEGER + "2 2 1\n1 1 0xFFFFFFFFFFFFFFFF\n", 3, "not a number"),
        ("mtx", SYMMETRIC + "2 2 2\n2 1 1\n1 2 1\n", 4, "opposite sides"),
        ("mtx", SYMMETRIC + "2 3 0\n", 2, "square"),
        ("mtx", BANNER.replace("general", "skew-symmetric") + "2 2 1\n1 1 1\n", 3, "diagonal"),
        ("csv", "i,j,v\r\n\r\n0,0,1E310\r\n", 3, "range of float64"),
        ("csv", f"0,0,1\n{10**18},0,1\n", 2, "68,719,476,736"),
        ("csv", "0,0,1\n-1,0,1\n", 2, "below 0"),
        ("csv", "row,col,value\n0,1,1,5\n", 1, "3 names.*4 fields"),
        ("csv", "col,row,value\nNA,NA,NA\n0,1,1\n", 2, "'NA' is not a number"),
        ("csv", "#DIV/0!,0,1\n1,1,1\n", 1, "not a number"),
        ("csv", "0,0,1\n#N/A,1,1\n", 2, "not a number"),
        ("csv", "0,0,1\n1,1\n", 2, "2 fields"),
        ("csv", "0,0,1\n0,1,1\n1,1,2,5\n", 3, "4 fields"),
        ("csv", "0,0,1\n1,,1\n", 2, "empty"),
        ("csv", "x,0,1\n1,1,1\n", 1, "'x' is not a number"),
        ("csv", "0,0,1\n1,1,NA\n", 2, "'NA' is not a number"),
        ("csv", "0:1\n1:1\n", 2, "--delimiter.*--labels"),
        ("csv", "a,b,1,9\nc,d,1,9\n", 1, r"4 columns.*--columns"),
        ("csv", "0;0;1.234\n1;1;5\n", 1, "thousands"),
        ("csv", "0;0;1,5\n1;1;1.234,5\n", 2, "decimal mark"),
        ("csv", "1,000;0;1\n", 1, "thousands"),
        ("csv", 'i,j,value,note\n0,0,1,"open\n1,1,1,x\n', 2, "quotation"),
        ("csv", "0,0,1\n1,1,\0\0\0\n", 2, "zero byte"),
    ],
)
def test_errors_name_the_file_the_line_and_the_cause(save, suffix, content, line, cause):
    path = save(content, suffix)
    with pytest.raises(InputError, match=f"{re.escape(str(path))}, line {line}: .*{cause}"):
        open_matrix(path).to_scipy()


def test_lines_are_counted_across_chunks(save, tiny_batches):
    body = "".join(f"{i} 1 1\r\n\r\n" for i in range(1, 200))
    with pytest.raises(InputError, match="line 401: 'x'"):
        open_matrix(save(BANNER + "200 1 200\n" + body + "200 1 x\n")).measure()


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_a_cut_archive_is_refused(save, compress):
    with pytest.raises(InputError, match="cut short"):
        open_matrix(save(compress(CLEAN["mtx"].encode())[:-9])).load()


@pytest.mark.parametrize(
    "content", [INTEGER + "1 1 2\n" + f"1 1 {2**62}\n" * 2, f"0,0,{2**62}\n" * 2]
)
def test_a_sum_that_would_wrap_is_refused(save, content):
    with pytest.raises(InputError, match="does not fit int64"):
        open_matrix(save(content, "txt")).load()


ONES, VALUES = [[0, 1], [0, 1]], [[0, 5], [0, 7]]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("0 1\n1 1\n", {}, ONES),
        ("# Graph\n# FromNodeId\tToNodeId\n0\t1\n1\t1\n", {}, ONES),
        ("0,1,3\n0,1,2\n1,1,7\n", {}, VALUES),
        ("1 2 5 # first\n2 2 7\n", {"index_base": 1}, VALUES),
        ("0|1|5\n1|1|7\n", {"shape": (3, 2)}, [*VALUES, [0, 0]]),
        ("0:1:5\n1:1:7\n", {"delimiter": ":"}, VALUES),
        ("Weight,Target,Source\n5,1,0\n7,1,1\n", {}, VALUES),
        ("# col row value\n1 0 5\n1 1 7\n", {}, VALUES),
        (",a,b,c\n0,0,1,5\n1,1,1,7\n", {}, VALUES),
        ('"i" "j" "x"\n"1" 0 1 5\n"2" 1 1 7\n', {}, VALUES),
        (",0,1,5\n,1,1,7\n", {}, VALUES),
        ('note,row,col,value\n"a, b",0,1,5\n#c,9,9,9\n,1,1,7\n', {}, VALUES),
        ("row\tcol\tnote\tvalue\n0\t1\ttwo words\t5\n1\t1\t\t7\n", {}, VALUES),
        ("u,m,t,r\n0,1,99,5\n1,1,99,7\n", {"columns": ["U", "m", "r"]}, VALUES),
        ("1,0,99\n1,1,99\n", {"columns": (1, 0)}, ONES),
        ("0,1,2\n0,1,5\n1,1,7\n", {"header": True}, VALUES),
        ("0.0e+00 1.0e+00 5\n1.0e+00 1.0e+00 7\n", {}, VALUES),
        ('0,1,"5,0"\n1,1,"7,0"\n', {}, VALUES),
        ("0 1 5,000\n1 1 7,000\n", {"decimal": ","}, VALUES),
        ("0;1;5.000\n1;1;7.000\n", {"decimal": "."}, VALUES),
        ("row,col,value\n", {"shape": (1, 2)}, [[0, 0]]),
    ],
)
def test_triplets(save, check, content, options, expected):
    check(open_matrix(save(content, "txt"), **options), expected)


def test_triplets_say_how_they_were_read(save):
    path = save("to,from\n1,2\n")
    matrix = open_matrix(path, format="triplets", index_base=1)
    details = matrix.describe()
    assert (details["index_base"], details["shape"], details["dtype"]) == (1, [2, 1], "int64")
    assert details["columns"] == {"row": "from", "column": "to", "value": None}
    assert "1-based, columns (from, to)" in repr(matrix)
    variants = [{"index_base": 0}, {"index_base": 1}, {"columns": [0, 1]}]
    opened = [open_matrix(path, format="triplets", shape=(3, 3), **v) for v in variants]
    assert len({other.fingerprint() for other in opened}) == 3


def test_one_late_fraction_makes_all_values_real(save, check, tiny_batches):
    matrix = open_matrix(save("".join(f"{i},0,1\n" for i in range(99)) + "99,0,0.5\n", "csv"))
    check(matrix, [[1]] * 99 + [[0.5]])


@pytest.mark.parametrize(
    ("suffix", "options", "message"),
    [
        ("mtx", {"index_base": 1}, r"index_base= \(--index-base\) does not apply"),
        ("mtx", {"format": "triplets"}, "size line for an entry"),
        ("csv", {"format": "mtx"}, "no %%MatrixMarket banner"),
        ("csv", {"format": "excel"}, "--format"),
        ("csv", {"index_base": 1}, "line 3.*below 1"),
        ("csv", {"index_base": 2}, "--index-base"),
        ("csv", {"shape": (2, 4)}, "line 2.*outside the shape.*--index-base 1"),
        ("csv", {"shape": (10**18, 4)}, "68,719,476,736"),
        ("csv", {"shape": 3}, "two whole numbers"),
        ("csv", {"columns": "ij"}, "two or three"),
        ("csv", {"columns": [0, 0]}, "twice"),
        ("csv", {"columns": [0, 3]}, "no column 3"),
        ("csv", {"columns": ["row", "j"]}, "'row', 'col', 'value'"),
        ("csv", {"header": False}, "line 1"),
        ("csv", {"delimiter": "."}, "--delimiter"),
    ],
)
def test_wrong_options(save, suffix, options, message):
    with pytest.raises(InputError, match=message):
        open_matrix(save(CLEAN[suffix], suffix), **options)


def test_to_dask_reads_nothing_until_it_is_computed(save, monkeypatch):
    monkeypatch.setattr("gcepc_storage.matrices.streamed._ENTRIES_PER_DASK_CHUNK", 2)
    matrix = open_matrix(path := save(CLEAN["mtx"]))
    path.unlink()
    lazy = matrix.to_dask()
    save(CLEAN["mtx"])
    assert lazy.numblocks == (2, 1)
    assert np.array_equal(dense(lazy.compute(scheduler="sync")), EXPECTED)


FUZZ_SEEDS = [
    *CLEAN.values(),
    ARRAY + "3 3\n1\n2\n3\n",
    "%%MatrixMarket vector coordinate integer general\n% 4 1\n4 2\n1 5\n4 -6\n",
    "%%MatrixMarket matrix coordinate complex hermitian\n2 2 2\n1 1 1 0\n2 1 3 4\n",
    'Title\n"";"i";"j";"x"\n"a";0;1;2,5\n"b";1;0;3\n',
    "# from to\n0\t1\n2\t3\n",
    'user,item,rating\n"a,\n""b",x,1\n#c,y,2.5\n',
    "% sym unweighted\n% 2 3 3\n1 2\n2 3\n",
]
FUZZ_TOKENS = [
    *(bytes([c]) for c in b'\n\r\t ,;|"%#-+.eEdx019\0\x0b\x1c\xff'),
    *(b"nan", b"inf", b"1e999", b"9" * 19, b"9" * 5000, b"\xff\xfe", b"\x1f\x8b", b"\n\n"),
    *(c.encode() for c in "²٣\u2028\u00a0İ"),
]


def mutated(rng):
    content = bytearray(rng.choice(FUZZ_SEEDS).encode())
    for _ in range(rng.randint(1, 4)):
        at = rng.choice([rng.randint(0, len(content)), max(0, len(content) - rng.randint(0, 25))])
        content[at : at + rng.choice([0, 0, 1, 1, 2, 9])] = rng.choice([b"", *FUZZ_TOKENS])
    return bytes(content)


def fuzz(path, seeds):
    """How many of the mutated files were read. The others must raise an error of ours."""
    read = 0
    for seed in seeds:
        rng = random.Random(seed)
        path.write_bytes(mutated(rng))
        options = [{"header": True}, {"header": False}, {"columns": [1, 0]}, {"decimal": ","}]
        options += [{"labels": True}, {"labels": "shared"}, {"labels": True, "header": True}]
        try:
            open_matrix(path, **rng.choice([{}] * 9 + options)).measure()
            read += 1
        except GcepcError as error:
            assert str(path) in str(error), seed
    return read


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fuzzed_text_raises_only_our_errors(tmp_path):
    assert fuzz(tmp_path / "fuzzed.txt", range(1000)) > 70
