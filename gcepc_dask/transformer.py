"""Exact neighbours for scikit-learn's pipelines and for scanpy. Only this needs scikit-learn."""

from __future__ import annotations

import os
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from gcepc_storage.errors import InputError
from gcepc_storage.matrices.matrix import Matrix
from gcepc_storage.memory import blocks
from gcepc_storage.opening import open_matrix

from .api import similar
from .coding.scheme import whole_number
from .product import Product

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "KNeighborsTransformer needs scikit-learn 1.6 or later: pip install scikit-learn. "
        "gcepc.similar finds the same neighbours without it."
    ) from error

_METRICS = {
    **dict.fromkeys(["minkowski", "euclidean", "l2", "sqeuclidean"], "euclidean"),
    "cosine": "cosine",
    "correlation": "correlation",
}
_CELLS_AT_A_TIME = 2**24


class KNeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """As scikit-learn's class of this name, by `similar`, and on the current Dask client if any.

    Samples may also be a path, a `Matrix` or a `Product`, and are then not loaded.

    Parameters
    ----------
    mode : {"distance", "connectivity"}
        What the graph holds. With distances, each sample gets one more neighbour, since among the
        fitted samples its nearest is itself.
    n_neighbors : int
    metric : {"minkowski", "euclidean", "l2", "sqeuclidean", "cosine", "correlation"}
        The last two give 1 less the similarity. Minkowski's ``p`` must be 2.
    algorithm, leaf_size, n_jobs
        Taken for compatibility. The search is always exact.
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: str = "minkowski",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.mode, self.n_neighbors = mode, n_neighbors
        self.metric, self.p, self.metric_params = metric, p, metric_params
        self.algorithm, self.leaf_size, self.n_jobs = algorithm, leaf_size, n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Keep the samples among which neighbours are sought."""
        _check_mode(self.mode)
        whole_number("n_neighbors", self.n_neighbors, 1)
        other_power = self.metric == "minkowski" and self.p != 2
        if self.metric not in _METRICS or other_power or self.metric_params:
            raise InputError(
                f"metric must be one of {', '.join(_METRICS)}, with p=2 and no metric_params. For "
                "any other, use scikit-learn's KNeighborsTransformer."
            )
        self._samples = self._checked(X, reset=True)
        self.n_samples_fit_, self.n_features_in_ = self._samples.shape
        self._n_features_out = self.n_samples_fit_
        self.effective_metric_ = "euclidean" if self.metric == "minkowski" else self.metric
        self.effective_metric_params_: dict[str, Any] = {}
        return self

    def transform(self, X: Any) -> Any:
        """A CSR graph with a row for each sample, and a column for each fitted one."""
        return self.kneighbors_graph(X, self.n_neighbors + (self.mode == "distance"), self.mode)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """The graph of the samples among themselves, for which each pair is taken once."""
        self.fit(X)
        return self.transform(self._samples)

    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> Any:
        """`kneighbors` as a CSR graph, whose rows list the nearest first."""
        _check_mode(mode)
        distances, indices = self.kneighbors(X, n_neighbors)
        values = distances.ravel() if mode == "distance" else np.ones(indices.size)
        arrays = values, indices.ravel(), np.arange(len(indices) + 1) * indices.shape[1]
        as_array = get_config().get("sparse_interface") == "sparray"
        kind = sp.csr_array if as_array else sp.csr_matrix
        return kind(arrays, shape=(len(indices), self.n_samples_fit_))

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """The distances and indices of each sample's nearest; without X, among the fitted ones."""
        check_is_fitted(self)
        k = whole_number("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors, 1)
        if k > self.n_samples_fit_ - (X is None):
            raise InputError(
                f"{k} neighbours cannot be found with n_samples_fit = {self.n_samples_fit_}. Lower "
                "n_neighbors."
            )
        queries = self._samples if X is None else self._checked(X, reset=False)
        metric = _METRICS[self.metric]
        found = similar(queries, self._samples, metric=metric, top_k=k, diagonal=X is not None)
        values, indices = found.to_neighbors()
        if metric != "euclidean":
            self._add_unrelated(open_matrix(queries), values, indices, others_only=X is None)
            values = 1 - values
        elif (indices < 0).any():
            raise InputError("Some samples hold NaN or infinity. Leave them out, or fill them in.")
        distances = values**2 if self.metric == "sqeuclidean" else values
        return (distances, indices) if return_distance else indices

    def _checked(self, X: Any, reset: bool) -> Any:
        if not reset and X is self._samples:
            return X
        if isinstance(X, str | os.PathLike | Matrix | Product):
            return open_matrix(X)
        return validate_data(self, X, accept_sparse="csr", reset=reset)

    def _add_unrelated(
        self, queries: Matrix, values: np.ndarray, indices: np.ndarray, others_only: bool
    ) -> None:
        """A selection keeps no similarity of 0, so rows that may need one are computed in full."""
        short, k = np.flatnonzero(~(values[:, -1] > 0)), values.shape[1]
        for part in blocks.steps(
            range(len(short)), max(1, _CELLS_AT_A_TIME // self.n_samples_fit_)
        ):
            rows = short[blocks.as_slice(part)]
            found = similar(queries[rows], self._samples, metric=self.metric, threshold=-1)
            every = found.to_numpy()
            if others_only:
                every[np.arange(len(rows)), rows] = -np.inf
            indices[rows] = np.argsort(-every, axis=1, kind="stable")[:, :k]
            values[rows] = np.take_along_axis(every, indices[rows], axis=1)


def _check_mode(mode: str) -> None:
    if mode not in ("distance", "connectivity"):
        raise InputError(f'mode must be "distance" or "connectivity", not {mode!r}.')
