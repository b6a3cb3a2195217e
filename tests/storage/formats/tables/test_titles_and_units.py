"""Lines around the header of a table whose indices are names. `/` separates lines."""

import itertools

import pytest

from gcepc_storage.errors import InputError
from gcepc_storage.opening import open_matrix
from tables_support import entries

BODY = "north,cod,4.5 / south,eel,3 / north,eel,2"
EXPECTED = {("north", "cod"): 4.5, ("south", "eel"): 3, ("north", "eel"): 2}
EDGES = "north,cod / south,eel / north,eel"
TITLES = ["", "Catch", "Catch, 2024", "Catch,2024,", "Details,,Values", "Catch / By,us / ,,"]
UNITS = ["", ",,kg", ",,-", "-,-,m2", ",,1000 t", "name,name,kg", "(id),(id),(kg)", "---,---,---"]


@pytest.fixture
def read(save):
    def read(*lines, delimiter=",", **options):
        text = "\n".join(filter(None, lines)).replace(" / ", "\n").replace(",", delimiter)
        return entries(open_matrix(save(text, "csv"), **options))

    return read


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("header", ["station,species,mass", "user,item,rating"])
def test_titles_and_units_make_no_difference(read, header, delimiter):
    for title, units in itertools.product(TITLES, UNITS):
        for options in {}, {"labels": True, "columns": header.split(",")}:
            assert read(title, header, units, BODY, delimiter=delimiter, **options) == EXPECTED


def test_a_title_of_several_lines_as_wide_as_the_table(read):
    assert read("Catch, by station, in kg / By,us,all", "user,item,rating", BODY) == EXPECTED


@pytest.mark.parametrize(
    ("top", "body", "skipped"),
    [
        ("user,item,rating / person,film,stars", BODY, "person,film,stars"),
        ("station,species,mass / ,,kg / as of today", BODY, "as of today"),
        ("Catch, by station, in kg / station,species,mass", BODY, "station,species,mass"),
        ("source,target / id,id", EDGES, "id,id"),
        ("Catch, 2024 / source,target / ---,---", EDGES, "Catch, 2024"),
    ],
)
def test_what_may_be_an_entry_is_skipped_with_a_warning(read, top, body, skipped):
    with pytest.warns(UserWarning, match=f"'{skipped}' is skipped"):
        assert read(top, body) == (EXPECTED if body == BODY else dict.fromkeys(EXPECTED, 1))


def test_the_option_settles_a_title_above_edges(read):
    assert len(read("a,b / from,to", EDGES, header=True)) == 3
    assert len(read("a,b / from,to", EDGES, header=False)) == 5


@pytest.mark.parametrize(
    "line",
    [
        *("north,ray,much", "west,ray,NA", "west,ray,", "west,ray", "west,ray,about 4.5"),
        *("west,ray,#DIV/0!", "west,ray,4kg", "<a>,<b>,NA", ",,5", ",ray,5"),
    ],
)
def test_a_faulty_first_entry_is_still_refused(read, line):
    with pytest.raises(InputError, match="line 2"):
        read("station,species,mass", line, BODY)


def test_entries_that_look_like_units_or_headers_are_kept(read):
    assert read("a,b,weight / -,-,7", BODY) == EXPECTED | {("-", "-"): 7}
    assert read("i,j,weight / -,-,(1+2j) / x,y,(1+0j)") == {("-", "-"): 1 + 2j, ("x", "y"): 1}
    assert len(read("source,target / <s>,<t> / <t>,a")) == 2
    assert len(read("go,to / from,to / to,go")) == 3
    assert len(read("a,b,code / x,y,AB / p,q,12 / r,s,13", columns=["a", "b"])) == 3
