"""What is asked of a product beyond its operands: a metric, a selection and a dtype."""

from __future__ import annotations

import dataclasses

import numpy as np

METRICS = "dot", "cosine", "jaccard", "covariance", "correlation"


@dataclasses.dataclass(frozen=True)
class Query:
    """`crossprod` describes the fields."""

    metric: str = "dot"
    top_k: int | None = None
    threshold: float | None = None
    diagonal: bool = True
    dtype: np.dtype | None = None

    @property
    def selects(self) -> bool:
        """Whether only some entries are kept, in a sparse answer."""
        return self.top_k is not None or self.threshold is not None or not self.diagonal

    @property
    def plain(self) -> bool:
        """Whether nothing is asked. Equality cannot tell: to NumPy, float64 equals None."""
        return self.metric == "dot" and not self.selects and self.dtype is None

    @property
    def centred(self) -> bool:
        """Whether means are subtracted, so that vectors which never meet have an entry too."""
        return self.metric in ("covariance", "correlation")
