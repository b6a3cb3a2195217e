"""Dense tables in text, beside what pandas reads. In short files, ` / ` separates lines."""

import csv
import gzip

import numpy as np
import pandas as pd
import pytest

from gcepc_storage.errors import InapplicableError, InputError
from gcepc_storage.formats.tables import lines
from gcepc_storage.opening import open_matrix
from tables_support import AWKWARD, assert_is_frame, entries

NAN = np.nan


@pytest.fixture
def read(save):
    def read(text, suffix="txt", **options):
        return open_matrix(save(text.replace(" / ", "\n") + "\n", suffix), **options)

    return read


def frame(height, width, kind):
    rng = np.random.default_rng(height * width)
    values = (
        rng.poisson(9, (height, width)) if kind == "counts" else rng.normal(size=(height, width))
    )
    if kind == "gaps":
        values[rng.random(values.shape) < 0.2] = NAN
    rows, cols = (
        [f"gene {i}" for i in range(height)],
        [f"{chr(107 + j % 6)}x{j}" for j in range(width)],
    )
    return pd.DataFrame(values, rows, cols)


WRITERS = {
    "pandas": {},
    "R": {"quoting": csv.QUOTE_NONNUMERIC, "na_rep": "NA"},
    "R's write.table": {"quoting": csv.QUOTE_NONNUMERIC, "sep": " ", "index_label": False},
    "tabs": {"sep": "\t", "lineterminator": "\r\n"},
    "German": {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"},
    "all quoted": {"quoting": csv.QUOTE_ALL, "encoding": "utf-16"},
    "compressed": {"compression": "gzip", "lineterminator": "\r"},
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kind", ["counts", "reals", "gaps"])
def test_a_frame_is_read_as_it_was_written(tmp_path, tiny_batches, check, writer, kind):
    for width in 1, 2, 3, 4, 9:
        written = frame(12, width, kind)
        written.to_csv(tmp_path / "a", **WRITERS[writer])
        assert_is_frame(matrix := open_matrix(tmp_path / "a"), written)
    check(matrix, written.to_numpy())


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("width", [2, 3, 8])
def test_with_or_without_names(tmp_path, index, header, width):
    written = frame(9, width, "reals")
    written.to_csv(tmp_path / "a", index=index, header=header)
    matrix = open_matrix(tmp_path / "a")
    assert np.array_equal(matrix.to_numpy(), written)
    assert [labels is not None for labels in matrix.labels] == [index, header]


@pytest.mark.parametrize(
    ("text", "values", "rows", "cols"),
    [
        ("r1,1.0,0.0 / r2,3.0,0.0", [[1, 0], [3, 0]], ["r1", "r2"], None),
        ("gene,s1,s2 / A,2,3 / B,5,6", [[2, 3], [5, 6]], ["A", "B"], ["s1", "s2"]),
        (
            "date,price / 2020-01-02,3 / 2020-01-03,4",
            [[3], [4]],
            ["2020-01-02", "2020-01-03"],
            ["price"],
        ),
        ("x,y,kind / 0.5,1.5,a / 2.5,1,a", [[0.5, 1.5], [2.5, 1]], ["a", "a"], ["x", "y"]),
        ("gene_id,a,b / 17,0.5,1.5 / 4,2.5,1", [[0.5, 1.5], [2.5, 1]], [17, 4], ["a", "b"]),
        (",0,1 / 0,0.5,1 / 1,2.5,3", [[0.5, 1], [2.5, 3]], None, None),
        ("0,1,2 / 0.5,1.5,1.0 / 2.5,0.5,3.5", [[0.5, 1.5, 1], [2.5, 0.5, 3.5]], None, None),
        (
            "land,2019,2020 / fr,0.5,1.5 / it,2.5,3.5",
            [[0.5, 1.5], [2.5, 3.5]],
            ["fr", "it"],
            [2019, 2020],
        ),
        ("a,b, / 0.5,1.5,x / 2.5,1,y", [[0.5, 1.5], [2.5, 1]], ["x", "y"], ["a", "b"]),
        ("1.5 / 2 / NA", [[1.5], [2], [NAN]], None, None),
        ("y / 1.5 / 2", [[1.5], [2]], None, ["y"]),
        ("a,b / 0.5,1.5 / , / 1.5,2.5", [[0.5, 1.5], [NAN, NAN], [1.5, 2.5]], None, ["a", "b"]),
        (",a,b / x,, / y,1,NA / ,, / z,2,3", [[NAN, NAN], [1, NAN], [2, 3]], [*"xyz"], ["a", "b"]),
        ("x,NA,NA / y,1.5,2 / z,2.5,3", [[NAN, NAN], [1.5, 2], [2.5, 3]], [*"xyz"], None),
        (
            "Report,, /  / ,a,b / ,kg,kg / x,1,2 / # note / y,3,4",
            [[1, 2], [3, 4]],
            [*"xy"],
            [*"ab"],
        ),
        ("  0.5   1.5 /  -1.5\t1D+1  ", [[0.5, 1.5], [-1.5, 10]], None, None),
        ("0.5,1.5, / 2.5,3.5,", [[0.5, 1.5], [2.5, 3.5]], None, None),
        ("n, a, b / x, 0.5, \N{MINUS SIGN}1 / y, 1.5, +2", [[0.5, -1], [1.5, 2]], [*"xy"], [*"ab"]),
        ("gene,0,1,2 / g,0.3,0.2,0.1 / h,1,2,3", [[0.3, 0.2, 0.1], [1, 2, 3]], [*"gh"], None),
        ("Index,z / 0.25,0.5 / 0.75,1.5", [[0.25, 0.5], [0.75, 1.5]], None, ["Index", "z"]),
        ("date,price / 20200101,5.5", [[5.5]], [20200101], ["price"]),
        (",i,j,k / a,0.5,1.5,2.5", [[0.5, 1.5, 2.5]], ["a"], [*"ijk"]),
        (",a,Remarks / x,1,good / y,2,", [[1], [2]], ["x", "y"], ["a"]),
        (",to,from,a,b,c,d / x,1,2,3,4,5,6", [[1, 2, 3, 4, 5, 6]], ["x"], ["to", "from", *"abcd"]),
    ],
)
def test_plain_signs(read, text, values, rows, cols):
    matrix = read(text)
    np.testing.assert_array_equal(matrix.to_numpy(), np.array(values), strict=False)
    assert [x and x.arrow.to_pylist() for x in matrix.labels] == [rows, cols]


@pytest.mark.parametrize(
    ("text", "shape", "triplets"),
    [
        ('"g1",12,1 / "g2",21,44 / "g3",4,2', (3, 2), {}),
        ("gene,liver,lung / A,2,3 / B,5,6", (2, 2), {}),
        ("ann,3 / bob,4", (2, 1), {}),
        ("196 242 3 881250949 / 186 302 3 891717742", (2, 4), {"columns": [0, 1, 2]}),
        ("0.5,1,2 / 1.5,0,1", (2, 3), {"columns": [1, 2, 0]}),
        ('"","s1","s2" / "g1",12,1 / "g2",21,44 / "g1",4,2', (3, 2), {}),
        (",node1,node2,weight / e1,1,2,5 / e2,2,3,5", (2, 3), {}),
        (",node1,node2,w / e1,1,2,0.5 / e2,2,3,0.5", (2, 3), {}),
        (",and,count,from,the,to / d1,1,1,0,2,1 / d2,0,3,1,1,0", (2, 5), {"columns": [3, 5, 2]}),
        (
            "a,b,be,cat,count,dog,from,here,not,or,the,there,to / "
            "1,0,0,1,2,0,1,1,0,0,1,1,1 / 0,1,2,0,1,0,0,0,1,1,0,0,2",
            (2, 13),
            {"columns": [6, 12, 4]},
        ),
        (",a,b / 0,1.0,0.0 / 1,0.0,1.0", (2, 2), {}),
    ],
)
def test_what_could_be_either_is_refused_and_both_remedies_work(read, text, shape, triplets):
    with pytest.raises(InputError, match=r"--format dense.*--format triplets") as refusal:
        read(text)
    assert ("--columns" in str(refusal.value)) >= (shape[1] == 4)
    assert read(text, format="dense").shape == shape
    assert read(text, format="triplets", **triplets).nnz == shape[0]


def test_names_that_repeat_only_far_down_are_still_triplets(read):
    rows = [f"user{n % 500},{n % 7},{n % 5 + 1}" for n in range(501)]
    assert read(" / ".join(rows)).shape == (500, 7)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(("repeats", "shape"), [(3, (253, 2)), (250, (250, 7))])
def test_row_names_that_all_come_again_are_those_of_triplets(tmp_path, suffix, repeats, shape):
    lines = np.arange(250 + repeats)
    written = pd.DataFrame({"doc": [f"d{n % 250}" for n in lines], "topic": lines % 7.0, "p": 0.5})
    getattr(written, f"to_{suffix}")(tmp_path / "a", index=False)
    assert open_matrix(tmp_path / "a").shape == shape


def test_a_wide_edge_list_with_named_edges_is_triplets(read):
    matrix = read(",source,target,weight,a,b,c / e1,1,2,0.5,1,1,1 / e2,0,1,2.5,1,1,1")
    assert matrix.to_numpy().tolist() == [[0, 2.5, 0], [0, 0, 0.5]]


@pytest.mark.parametrize("mark", ["<0.1", ".", "5%", "True"])
def test_marks_for_numbers_never_name_the_rows(read, mark):
    with pytest.raises(InputError, match=r"line 3: .* is not a number"):
        read(f"a,b,c / 0.5,1.5,2.5 / 1.5,2.5,{mark} / 2.5,3.5,{mark}").to_numpy()


def test_an_id_leaves_out_the_numbers_of_the_rows(read):
    assert read(",a,kind / 0,0.5,x / 1,1.5,y", id="kind").to_pandas().to_dict() == {
        "a": {"x": 0.5, "y": 1.5}
    }


@pytest.mark.parametrize(
    "text",
    ["mass,station,species / 4.5,north,cod", "station,species,mass,Remarks / north,cod,4.5,seen"],
)
def test_types_tell_the_value_of_triplets(read, text):
    assert entries(read(text)) == {("north", "cod"): 4.5}


@pytest.mark.parametrize("place", [1, 5, 300])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("x,1.5", "has 2 fields"),
        ("x,1.5,2,3", "has 4 fields"),
        ("x,1.5,much", "'much' is not a number"),
        ("x,0x10,2", "'0x10' is not a number"),
        ("x,1e999,2", "beyond the range"),
        ('"x,1.5,2', "quotation mark"),
    ],
)
@pytest.mark.parametrize("value", ["1", "1.5"])
def test_a_faulty_row_is_refused_with_its_line(read, tiny_batches, place, line, cause, value):
    rows = [",a,b", *(f"g{n},{value},2" for n in range(320))]
    rows[place] = line
    with pytest.raises(InputError, match=f"line {place + 1}: .*{cause}"):
        read(" / ".join(rows)).to_numpy()


def test_a_first_line_of_rising_numbers_may_be_a_header(read):
    text = "land,2019,2020,2021,2022,2023 / fr,1,5,2,4,3 / it,2,1,1,1,1"
    with pytest.raises(InputError, match=r"line 1.*--no-header"):
        read(text)
    assert (read(text, header=True).shape, read(text, header=False).shape) == ((2, 5), (3, 5))


@pytest.mark.parametrize("top", ["probe,0,6,24", "sample,400.5,401.0,401.5", "g0,1,2,3"])
def test_so_may_a_short_one_above_fractions(read, top):
    text = f"{top} / g1,0.3,0.2,0.1 / g2,0.5,0.2,0.4"
    with pytest.raises(InputError, match=r"line 1.*--no-header"):
        read(text)
    assert (read(text, header=True).shape, read(text, header=False).shape) == ((2, 3), (3, 3))


def test_a_header_with_gaps_is_not_dropped_in_silence(read):
    with pytest.warns(UserWarning, match="name every column"):
        assert read("a,,c / 0.5,1.5,2.5").shape == (1, 3)


def test_a_thousands_separator_is_not_taken_for_a_decimal_mark(read):
    text = "\ta\tb / x\t1,234\t5 / y\t2,500\t7"
    with pytest.raises(InputError, match=r"line 2.*--decimal ,"):
        read(text)
    assert read(text, decimal=",").to_numpy()[0, 0] == 1.234


def test_options_choose_among_several_columns_of_text(read):
    text = "ensembl,symbol,a,b,c,d / E1,ACTB,1,2,3,4 / E2,XIST,5,6,7,8"
    with pytest.raises(InputError, match=r"'ensembl', 'symbol' hold text.*--id"):
        read(text)
    assert read(text, id="symbol").to_pandas().loc["XIST"].tolist() == [5, 6, 7, 8]
    assert read(text, id=0, columns=["d", 2]).to_pandas().loc["E1"].tolist() == [4, 1]
    with pytest.raises(InapplicableError, match="--shape"):
        read(text, shape=(2, 2))


@pytest.mark.parametrize("sep", ",\t ")
def test_names_are_kept_exactly(tmp_path, tiny_batches, sep):
    written = pd.DataFrame(0.5, AWKWARD, ["a", 'b "c"', "d,e"])
    written.to_csv(tmp_path / "a", sep=sep, quoting=csv.QUOTE_NONNUMERIC)
    assert_is_frame(open_matrix(tmp_path / "a"), written)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\n \n", "\n# a, b\n"])
def test_names_before_long_lines(save, monkeypatch, end):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 4000)
    written = frame(len(AWKWARD), 20, "reals").set_axis(AWKWARD)
    text = written.to_csv(lineterminator="\r\n$").replace("\r\n$", end)
    assert_is_frame(open_matrix(save(text, "csv")), written)


def test_a_code_page_gives_a_warning(save):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert open_matrix(save(",a\nÆrø,1\n".encode("cp1252"), "csv")).row_labels[0] == "Ærø"


def test_the_type_is_that_of_the_whole_file(read, tiny_batches):
    top = " / ".join([",a,b", *(f"g{n},{n},{2**62 + 1}" for n in range(30))])
    assert read(top).to_numpy()[-1].tolist() == [29, 2**62 + 1]
    for last in "0.5", "NA", "":
        with pytest.warns(UserWarning, match="rounds the integers .* 'b'"):
            assert read(f"{top} / z,{last},1").to_numpy().dtype == np.float64


def test_a_very_wide_table(tmp_path, check):
    values = np.random.default_rng(0).integers(0, 99, (3, 70_000))
    np.savetxt(tmp_path / "a", values, "%d", ",")
    check(open_matrix(tmp_path / "a"), values)


def test_a_file_that_has_changed_is_refused(read):
    for changed in ",a,b / x,1,2", ",a,b / x,1,2 / y,3,4 / z,5,6", ",a,b / x,1,2 / y,3,4.5":
        matrix = read(",a,b / x,1,2 / y,3,4")
        read(changed)
        with pytest.raises(InputError, match="has changed"):
            matrix.to_numpy()


@pytest.mark.parametrize(
    "text",
    [
        "#1.2,, / 2,2, / Name,Description,a,b / x,7,1,2.5 / y,na,NA,4",
        "#1.3 / 2,2,2,1 / id,p,q,a,b / dose,na,na,9,9 / x,7,u,1,2.5 / y,8,v,,4",
    ],
)
def test_gct(read, text):
    text, expected = text.replace(",", "\t"), pd.DataFrame([[1, 2.5], [NAN, 4]], [*"xy"], [*"ab"])
    for options in {}, {"format": "dense"}:
        assert_is_frame(read(text, **options), expected)
    with pytest.raises(InputError, match="line 2: the size line promises 2 rows"):
        read(text.rpartition(" / ")[0])


@pytest.mark.parametrize("size", ["", "12 4\n"])
@pytest.mark.parametrize("end", ["\n", " \n"])
def test_word_vectors(save, tiny_batches, size, end):
    words = [
        "the",
        ",",
        '"',
        "#",
        "%",
        "10",
        '"a',
        ". . .",
        "né",
        "NA",
        "a\N{NO-BREAK SPACE}b",
        "z",
    ]
    values = np.random.default_rng(0).normal(size=(12, 4))
    rows = [" ".join([word, *map(str, row)]) + end for word, row in zip(words, values, strict=True)]
    matrix = open_matrix(save(gzip.compress((size + "".join(rows)).encode()), "gz"))
    assert matrix.row_labels.tolist() == words and np.array_equal(matrix.to_numpy(), values)
    with pytest.raises(InputError, match=f"line {13 + bool(size)}.*a word and 4 numbers"):
        open_matrix(save(size + "".join(rows) + "long 1 2 3 4 5\n", "txt"))


@pytest.mark.parametrize("first", ["<pad> 0 0 0 0", ". 0.5 0.5 0.5 0.5"])
def test_word_vectors_that_begin_with_no_usual_word(read, first):
    matrix = read(f'{first} / the 0.1 0.2 0.3 0.4 / " 0.5 0.6 0.7 0.8')
    assert matrix.row_labels.tolist() == [first.split()[0], "the", '"']


def test_word_vectors_that_are_cut_short(read):
    with pytest.warns(UserWarning, match="promises 3 words, but it has 1"):
        assert read("3 2 / a 0.5 1.5").shape == (1, 2)
