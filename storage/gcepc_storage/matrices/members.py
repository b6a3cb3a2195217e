"""What can be asked of a matrix without loading it. `Matrix` and `Product` both have these."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .hooks import engine, transform
from .operators import Multiplying


class Members(Multiplying):
    """Reductions are computed by the workers, and give NumPy's numbers in double precision.

    Transforms give a lazy `Matrix` with its labels, and read nothing until it is used. A sparse
    matrix stays sparse.
    """

    def __gcepc_matrix__(self) -> Any:
        """This object as a `Matrix`."""
        return self

    def sum(self, axis: int | None = None, **numpy_options: Any) -> Any:
        """Of all entries, of each column (`axis` 0) or of each row (1). Exact for integers."""
        return engine().reduce(self, "sum", axis, numpy_options)

    def mean(self, axis: int | None = None, **numpy_options: Any) -> Any:
        """As `sum`, with zeros counted."""
        return engine().reduce(self, "mean", axis, numpy_options)

    def var(self, axis: int | None = None, ddof: float = 0, **numpy_options: Any) -> Any:
        """The variance, with zeros counted, over n − `ddof`."""
        return engine().reduce(self, "var", axis, numpy_options, ddof=ddof)

    def count_nonzero(self, axis: int | None = None) -> Any:
        """The entries that are not zero, in all or in each column (`axis` 0) or row (1)."""
        return engine().reduce(self, "count_nonzero", axis, {})

    def select(self, rows: Any = None, columns: Any = None) -> Any:
        """Those lines, in that order: by positions, a slice, a boolean mask or labels as text."""
        return transform("select")(self.__gcepc_matrix__(), rows, columns)

    def scale(self, rows: Any = None, columns: Any = None) -> Any:
        """Each row, and each column, times its number."""
        return transform("scale")(self.__gcepc_matrix__(), rows, columns)

    def normalize(self, norm: str = "l2", axis: int = 1, to: float = 1.0) -> Any:
        """Each row, or with `axis` 0 each column, at the "l1", "l2" or "max" norm `to`.

        An empty one stays so.
        """
        return transform("normalize")(self.__gcepc_matrix__(), norm, axis, to)

    def map(self, f: Callable[[np.ndarray], np.ndarray]) -> Any:
        """`f` of each value, for a function of arrays. For a sparse matrix, f(0) must be 0.

        `f` sees a part of the matrix at a time, so one such as ``v - v.mean()`` is refused. It gets
        narrow integers as int64. Its variables count as they are at this call, and a job that
        resumes knows it by those and its code. Neither holds for an imported module's variables,
        such as ``config.CAP``.
        """
        return transform("map_values")(self.__gcepc_matrix__(), f)

    def log1p(self) -> Any:
        """ln(1 + v) for each value v."""
        return transform("log1p")(self.__gcepc_matrix__())

    def power(self, p: float) -> Any:
        """Each value to the power `p`."""
        return transform("power")(self.__gcepc_matrix__(), p)

    def binarize(self) -> Any:
        """1 for every value that is not zero; of kept distances, for every one."""
        return transform("binarize")(self.__gcepc_matrix__())

    def tfidf(self) -> Any:
        """As scikit-learn's ``TfidfTransformer()``, with rows as documents."""
        return transform("tfidf")(self.__gcepc_matrix__())

    def bm25(self, k1: float = 1.2, b: float = 0.75) -> Any:
        """Okapi BM25, with rows as documents, whose length is their sum.

        A value v becomes idf · v(k1 + 1)/(v + k1(1 − b + b·length/mean length)), where a column
        that df of the n rows have gets idf = ln(1 + (n − df + ½)/(df + ½)).
        """
        return transform("bm25")(self.__gcepc_matrix__(), k1, b)
