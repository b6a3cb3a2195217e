"""What the lines at the top of a text file mean. `/` separates lines."""

import numpy as np
import pytest

from gcepc_storage.errors import InputError
from gcepc_storage.opening import open_matrix

W = np.array([[0, 5, 0], [0, 0, 3], [4, 0, 0]])
ONES = (W != 0).astype(int)
REAL = "%%MatrixMarket matrix coordinate real general"


@pytest.fixture
def read(save):
    def read(text, suffix="txt", **options):
        return open_matrix(save(text.replace(" / ", "\n") + "\n", suffix), **options)

    return read


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("#source,target,weight / 0,1,5 / 1,2,3 / 2,0,4", {"header": True}, W),
        ("# a b c / 0 1 5 / 1 2 3 / 2 0 4", {"header": True}, W),
        ("# weight target source / # ---- / 5,1,0 / 3,2,1 / 4,0,2", {"header": True}, W),
        ("# a b c / 0,1,5 / 1,2,3 / 2,0,4", {"header": True}, W),
        ("0,1,5 / #9,9,9 / #a,b,c / #8,8,8 / #7,7,7 / 1,2,3 / 2,0,4", {}, W),
        ("a,b,weight / 0,1,5 / 1,2,3 / 2,0,4 / 1,1,0", {}, W),
        ("# user item timestamp / 0 1 99 / 1 2 99 / 2 0 99", {}, ONES),
        ("0,1,2 / 0,1,5 / 1,2,3 / 2,0,4", {"header": True}, W),
        ("0,1,5 / 1,2,3 / 2,0,4", {}, W),
        ('"user" "item" / "1" 0 1 / "2" 1 2 / "3" 2 0', {}, ONES),
        ('"a" "b" / "1" 0 1 / "2" 1 2 / "3" 2 0', {"header": True}, ONES),
        ('"a","b","c" / "7",0,1,5 / "8",1,2,3 / "9",2,0,4', {}, W),
        ("a b / 1 0 1 / 2 1 2 / 3 2 0", {"header": True}, ONES),
        ("id,source,target / 7,0,1 / 8,1,2 / 9,2,0", {}, ONES),
        ("id,user,item / 7,0,1 / 8,1,2 / 9,2,0", {}, ONES),
        ("source,target,edge_id / 0,1,7 / 1,2,8 / 2,0,9", {}, ONES),
        ("source,target,time / 0,1,7 / 1,2,8 / 2,0,9", {}, ONES),
        ("source,target,time / 0,1,5 / 1,2,3 / 2,0,4", {"columns": [0, 1, "time"]}, W),
        ("source,target,score / 0,1,5 / 1,2,3 / 2,0,4", {}, W),
        ("Unnamed: 0,a,b / 7,0,1 / 8,1,2 / 9,2,0", {}, ONES),
        (",Unnamed: 0,a,b,c / 0,7,0,1,5 / 1,8,1,2,3 / 2,9,2,0,4", {}, W),
        ("a,b,timestamp / 0,1,7 / 1,2,8 / 2,0,9", {}, ONES),
        ("userId,movieId,rating,timestamp / 0,1,5,9 / 1,2,3,9 / 2,0,4,9", {}, W),
        ("rating,user,item / 5,0,1 / 3,1,2 / 4,2,0", {}, W),
        ("id,item,rating / 0,1,5 / 1,2,3 / 2,0,4", {}, W),
        ("time,sensor,value / 0,1,5 / 1,2,3 / 2,0,4", {}, W),
        ("year,month,sales / 0,1,5 / 1,2,3 / 2,0,4", {}, W),
        ("user,item / id,id / 0,1 / 1,2 / 2,0", {}, ONES),
        ("user,item,rating / person,film,stars / 0,1,5 / 1,2,3 / 2,0,4", {}, W),
        ("user,item,rating / ,,stars / as of today / 0,1,5 / 1,2,3 / 2,0,4", {}, W),
        ("user item rating / ---- ---- ------ / 0 1 5 / 1 2 3 / 2 0 4", {}, W),
        ("row,col,value / -,-,m/s / 0,1,5 / 1,2,3 / 2,0,4", {}, W),
        ("0 0 1.5 / 1 1 0.0", {}, [[1.5, 0], [0, 0]]),
        ("0::1::5 / 1::2::3 / 2::0::4", {}, W),
        ("0::1::5::9 / # note / 1::2::3::9 / 2::0::4::9", {"columns": [0, 1, 2]}, W),
        ("0||1||5 / 1||2||3 / 2||0||4", {"delimiter": "||"}, W),
        ("Ratings, 2024 / by us, for you / 0 1 5 / 1 2 3 / 2 0 4", {}, W),
        ("% sym unweighted / % 2 3 3 / 1 2 / 2 2", {}, [[0, 1, 0], [1, 1, 0], [0, 0, 0]]),
        ("% sym posweighted / 1 2 5", {"index_base": 1}, [[0, 5], [5, 0]]),
        ("% asym positive / 1 2 5 999 / 1 2 2 999", {}, [[0, 7], [0, 0]]),
        ("% bip unweighted / % 1 2 3 / 1 2 ", {}, [[0, 1, 0], [0, 0, 0]]),
        (f"{REAL} / % 2019 10 4 / 3 3 3 / 1 2 5 / 2 3 3 / 3 1 4", {}, W),
        (f"{REAL.replace('real', 'float')} / 3 3 3 / 1 2 5 / 2 3 3 / 3 1 4", {}, W),
    ],
)
def test_read_rightly_and_silently(read, check, text, options, expected):
    check(read(text, **options), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user item / NA 1 / 0 1", "line 2: 'NA' is not a number"),
        ("a b / NA NA / 0 1", "line 2: 'NA' is not a number"),
        ("a b / x 1 / 0 1 / 1 1", "line 2: 'x' is not a number.*--labels"),
        ("user item / x 1 / 0 1 / 1 1", "line 2: 'x' is not a number"),
        ("NA 1 / 0 1", "line 1: 'NA' is not a number"),
        ("userId,movieId,tagId / 0,1,5", "--columns"),
        ("a,b,c,d / x,y,z,5 / y,x,z,5", "'a', 'b', 'c', 'd'.*--columns"),
        ("% sym unweighted / % 1 2 2 / 1 3", "line 3.*outside the shape"),
        ("0,12345678901234 / 1,2", "beyond the longest side.*--labels"),
    ],
)
def test_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message", "settled", "total"),
    [
        ("0,1,2 / 0,1,5 / 1,2,3", "pandas.*--header", {"header": False}, 10),
        ("0,1 / 0,1 / 1,2", "pandas.*--header", {"header": False}, 3),
        ("0 5 0 / 0 0 3 / 4 0 0", "dense.*--format triplets", {"format": "triplets"}, 3),
        ("1,2,3 / 4,5,6 / 7,8,9", "dense", {"format": "triplets"}, 18),
        ("user,item / ann,tea / 0,1 / 1,2", "skipped as a note.*--labels", None, 2),
        ("s1,s2,s3 / 1,2,3 / 4,5,6", "dense", {"columns": [0, 1, 2]}, 9),
        (",0,1,2 / 0,1,2,3 / 1,4,5,6", "dense", {"format": "triplets"}, 9),
        ("id,a,b / 0,1,5 / 1,2,3", "'id'.*--columns", {"columns": [0, 1, 2]}, 8),
        ("3 3 3 / 1 2 5 / 2 3 3 / 3 1 4", "size line.*--header", {"header": False}, 15),
        ("ann,bob / cid,dee", "may be a header.*--no-header", {"header": False}, 2),
        ("a b / 1 0 1 / 2 1 2", "R's row names.*--header", None, 3),
        ("x 1 / 0 1 / 1 1", "skipped as a title", None, 2),
        ("% bip unweighted / % 3 2 2 / 1 2", "cut short", None, 1),
        (f"{REAL} / % 9 9 2 / 3 3 1 / 2 2 2", "line 2.*may be the size line", None, 2),
    ],
)
def test_a_doubtful_reading_stands_with_a_warning(read, text, message, settled, total):
    with pytest.warns(UserWarning, match=message):
        assert read(text).to_numpy().sum() == total
    if settled:
        assert read(text, **settled).to_numpy().sum() == total


@pytest.mark.parametrize("text", ["# my own data / 0 1 2 / 1 1 1", "# my graph / a b / ann bob"])
def test_a_line_or_the_comment_above_it_may_be_the_header(read, text):
    with pytest.warns(UserWarning, match="comment above it.*--no-header"):
        assert read(text, header=True).to_numpy().sum() == 1


@pytest.mark.parametrize(("lines", "top"), [(10, 100), (50, 100), (30, 10), (500, 20), (99, 10**4)])
def test_a_dense_table_of_whole_numbers_is_told_from_triplets(save, lines, top):
    rng = np.random.default_rng(lines)

    def opened(*columns):
        text = "".join(",".join(map(str, line)) + "\n" for line in zip(*columns, strict=True))
        return open_matrix(save(text, "csv"))

    with pytest.warns(UserWarning, match="dense"):
        opened(*rng.integers(1, top, (3, lines)))
    side = 3 * top
    places = np.divmod(rng.choice(side**2, lines, replace=False), side)
    for values in (rng.integers(0, 6, lines), side * rng.random(lines)):
        assert opened(*places, values).to_scipy().sum() == pytest.approx(values.sum())


def test_matrix_market_without_its_banner(read, check):
    text = "% made by hand / 3 4 3 / 1 2 5 / 2 3 3 / 3 1 4"
    with pytest.raises(InputError, match="Line 2 is a size line, so put the banner back"):
        read(text, "mtx")
    check(read(text, "mtx", format="triplets", index_base=1), np.c_[W, [0, 0, 0]])
    check(read("2 2 1 / 1 2", "mtx", format="triplets", index_base=1), [[0, 1], [0, 0]])
