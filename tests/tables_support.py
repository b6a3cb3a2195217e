"""Names that tables tend to lose, and a matrix by its names."""

import numpy as np

AWKWARD = [
    *("plain", "a,b", "a;b", "a\tb", 'say "hi"', '"', "two\nlines", "two\r\nlines", "re\rturn"),
    *("NA", "nan", "007", "7", "1-Mar", "1e5", "1234567890123456789", " padded ", "#tag", "%d"),
    *("Ærø", "東京", "שלום", "no\N{NO-BREAK SPACE}break", "\N{MINUS SIGN}1", "back\\slash"),
    *("=1+1", "+x", "-x", "-5", "@me", "'=quoted", "''@twice", "'tis"),
]


def entries(matrix):
    """The values that are not zero, by their labels or else their indices."""
    found = matrix.to_scipy().tocoo()
    sides = zip((matrix.row_labels, matrix.column_labels), found.coords, strict=True)
    rows, cols = ((at if names is None else names[at]).tolist() for names, at in sides)
    return {(i, j): x for i, j, x in zip(rows, cols, found.data.tolist(), strict=True) if x}


def assert_is_frame(matrix, frame):
    np.testing.assert_array_equal(matrix.to_numpy(), frame.to_numpy(), strict=True)
    assert matrix.row_labels.tolist() == frame.index.tolist()
    assert matrix.column_labels.tolist() == frame.columns.tolist()
