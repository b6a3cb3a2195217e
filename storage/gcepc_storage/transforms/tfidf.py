"""TF-IDF, as scikit-learn's `TfidfTransformer` computes it by default."""

from __future__ import annotations

import numpy as np

from ..matrices.matrix import Matrix
from ..matrices.windowed import Windowed
from ..views.mapped import mapped
from .checks import refuse_complex
from .lazy import Lazy, Resolver, floating
from .normalize import normalize
from .scale import ByLine


def tfidf(matrix: Matrix) -> Matrix:
    refuse_complex(matrix, "tfidf")
    weighted = _TimesIdf(matrix)
    return normalize(weighted, "l2", 1, 1.0).replace(format=weighted.format)


class _TimesIdf(Lazy):
    step = "idf"

    def __init__(self, base: Matrix) -> None:
        super().__init__(base, "tfidf")
        self.dtype = floating(base.dtype)

    def view(self, resolver: Resolver) -> Windowed:
        frequencies = resolver.totals(self.base, axis=0).count
        idf = resolver.vector(np.log((1 + self.shape[0]) / (1 + frequencies)) + 1)
        return mapped(resolver.readable(self.base), ByLine(np.multiply, 1, idf, self.dtype))
