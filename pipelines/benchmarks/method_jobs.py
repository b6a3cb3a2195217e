"""A job for each of the planner's methods, which takes two workers a few seconds."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from harness import random_csr
from workloads import dense

TOP_K = 10


@dataclasses.dataclass(frozen=True)
class Job:
    """`left @ right`; or without `right`, the rows of `left` against each other."""

    method: str
    left: Any
    right: Any
    threshold: float
    """One that keeps a few entries of a row."""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    by_columns: bool = False
    """Whether `left` is stored as its transpose, as the first operand of `crossprod` is."""

    @property
    def selections(self) -> dict[str, dict[str, Any]]:
        found = {"none": {}, "threshold": {"threshold": self.threshold}, "top_k": {"top_k": TOP_K}}
        if self.method in ("scan", "search", "sieve"):
            del found["none"]
        return found

    def true_rows(self, rows: np.ndarray, selection: dict[str, Any]) -> np.ndarray:
        """Some rows of the answer, by SciPy and NumPy."""
        right = self.left.T if self.right is None else self.right
        values = as_dense(self.left[rows].astype(float) @ right)
        if (mask := self.options.get("mask")) is not None:
            values *= mask[rows].toarray() != 0
        if (keys := self.options.get("within")) is not None:
            values *= keys[rows, None] == keys
        values[values < selection.get("threshold", -np.inf)] = 0
        if k := selection.get("top_k"):
            values[values < np.partition(values, -k)[:, [-k]]] = 0
        return values


def as_dense(block: Any) -> np.ndarray:
    return np.asarray(block.toarray() if sp.issparse(block) else block)


def documents(count: int, length: int = 25, words: int = 20_000) -> sp.csr_array:
    """Rows at norm 1, whose words are the rarer the more they weigh."""
    rng, shares = np.random.default_rng(0), np.arange(10.0, words + 10) ** -0.8
    shares /= shares.sum()
    chosen = rng.choice(words, count * length, p=shares).astype(np.int32)
    weights = -np.log(shares[chosen]) * (0.5 + rng.random(len(chosen)))
    offsets = np.arange(count + 1, dtype=np.int32) * length
    rows = sp.csr_array((weights, chosen, offsets), shape=(count, words))
    rows.sum_duplicates()
    return sp.csr_array(rows.multiply(1 / sp.linalg.norm(rows, axis=1)[:, None]))


def _dense(n: int) -> Job:
    a, b = dense(17_000, 28 * n, 1) - 0.5, dense(17_000, 24 * n, 2) - 0.5
    return Job("panels", a.T, b, 30, by_columns=True)


def _tall(n: int) -> Job:
    a, b = (random_csr(18_000 * n, 2000, 40, seed) for seed in (1, 2))
    return Job("panels", a.T, b, 207, by_columns=True)


def _slabs(n: int) -> Job:
    a, b = random_csr(14_000 * n, 14_000 * n, 24, 1), dense(14_000 * n, 64, 2)
    return Job("slabs", a, b, 11, {"memory": "500MB"})


def _rows(n: int) -> Job:
    return Job("rows", random_csr(2500 * n, 5000, 200, 1), dense(5000, 512, 2), 62)


def _join(n: int) -> Job:
    a, b = (random_csr(35_000 * n, 35_000 * n, 4, seed) for seed in (1, 2))
    return Job("join", a.T, b, 0.8, {"memory": "420MB"}, by_columns=True)


def _scan(n: int) -> Job:
    return Job("scan", random_csr(2000 * n, 500 * n, 60, 1).T, None, 1.5, by_columns=True)


def _search(n: int) -> Job:
    return Job("search", documents(1000 * n), None, 0.3)


def _sieve(n: int) -> Job:
    return Job("sieve", (dense(680 * n, 128, 1) - 0.5).astype(np.float32), None, 3.7)


def _listed(n: int) -> Job:
    mask = random_csr(300 * n, 300 * n, 8 * n, 3)
    return Job("listed", dense(300 * n, 512, 1), None, 140, {"mask": mask})


def _grouped(n: int) -> Job:
    keys = np.random.default_rng(0).integers(100, size=1500 * n)
    return Job("grouped", documents(1500 * n, length=50), None, 0.2, {"within": keys})


JOBS: dict[str, Callable[[int], Job]] = {
    "panels-dense": _dense,
    "panels-sparse": _tall,
    "slabs": _slabs,
    "rows": _rows,
    "join": _join,
    "scan": _scan,
    "search": _search,
    "sieve": _sieve,
    "listed": _listed,
    "grouped": _grouped,
}
"""Each takes its size, in hundredths of the full one."""
