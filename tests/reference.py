"""Metrics and selection in plain NumPy, in extended precision."""

import numpy as np

from support import dense


def metric_of(a, b, metric):
    """The entries, and the scale that their errors are relative to."""
    a, b = (dense(x).astype(np.longdouble) for x in (a, b))
    if metric in ("jaccard", "dice"):
        a, b = (a != 0) * 1.0, (b != 0) * 1.0
        both = a.T @ b
        sizes = a.sum(0)[:, None] + b.sum(0)
        divisor = sizes / 2 if metric == "dice" else sizes - both
        return both / np.maximum(1, divisor), np.zeros(both.shape)
    if metric == "euclidean":
        distances = np.sqrt([((column[:, None] - b) ** 2).sum(0) for column in a.T])
        return np.where(np.isinf(distances), np.nan, distances), distances
    if metric in ("covariance", "correlation"):
        a, b = (x - x[:1] for x in (a, b))
        a, b = ((x - x.mean(0)) / np.sqrt(len(x) - 1) for x in (a, b))
    scale = np.outer(np.sqrt((a * a).sum(0)), np.sqrt((b * b).sum(0)))
    if metric in ("dot", "covariance"):
        return a.T @ b, scale
    with np.errstate(invalid="ignore"):
        values = a.T @ b / scale
    return np.where(scale == 0, 0, values) if metric == "cosine" else values, np.ones(scale.shape)


def selected(values, top_k=None, threshold=None, diagonal=True):
    kept = (values != 0) & ~np.isnan(values)
    if threshold is not None:
        kept &= values >= threshold
    if not diagonal:
        kept &= ~np.eye(*values.shape, dtype=bool)
    if top_k:
        order = np.argsort(np.where(kept, -values, np.inf), axis=1, kind="stable")
        kept &= np.argsort(order, axis=1) < top_k
    return np.where(kept, values, 0)


def assert_answer(found, a, b, bound, metric="dot", **selection):
    """Values are within `bound`, and only entries that close to a cut fall on its wrong side."""
    truth, scale = metric_of(a, b, metric)
    stored = found.to_scipy() if getattr(found, "sparse", False) else found
    found, allowed = dense(stored), bound * np.maximum(scale, np.nan_to_num(abs(truth)))
    assert found.shape == truth.shape
    k, threshold, diagonal = (selection.get(x) for x in ("top_k", "threshold", "diagonal"))
    if k is None and threshold is None and diagonal is not False:
        assert np.array_equal(np.isnan(found), np.isnan(truth))
        assert not (abs(found - truth) > allowed).any()
        return
    if metric == "euclidean":
        _assert_nearest(stored.tocoo(), truth, allowed, **selection)
        return
    kept = found != 0
    if found.dtype.kind == "i" or (metric in ("jaccard", "dice") and found.dtype == float):
        truth = truth.astype(found.dtype)
        if found.dtype == float and threshold is not None:
            # What misses the threshold only by rounding counts as equal to it.
            near = (truth < threshold) & (truth >= threshold - abs(threshold) * 2.0**-52)
            truth = np.where(near, threshold, truth)
        assert np.array_equal(found, selected(truth, **selection))
        return
    assert (abs(found - truth) <= allowed)[kept].all()
    assert threshold is None or (found[kept] >= found.dtype.type(threshold)).all()
    eligible = ~np.isnan(truth) & ((diagonal is not False) | ~np.eye(*truth.shape, dtype=bool))
    assert not (kept & ~eligible).any() and (kept.sum(1) <= (k or np.inf)).all()
    floor = np.full(len(found), -np.inf if threshold is None else threshold, np.longdouble)
    assert (truth + allowed >= floor[:, None])[kept].all()
    worst = np.where(kept, truth + allowed, np.inf).min(1, initial=np.inf)
    floor = np.where(kept.sum(1) == k, worst, floor)
    missed = eligible & ~kept & (abs(truth) > allowed) & (truth - allowed > floor[:, None])
    if threshold is not None and not k and metric not in ("dot", "covariance"):
        missed |= eligible & ~kept & (abs(truth) > allowed) & (truth >= threshold)
    assert not missed.any()


def _assert_nearest(stored, truth, allowed, top_k=None, threshold=None, diagonal=True):
    kept, limit = np.zeros(truth.shape, bool), np.inf if threshold is None else threshold
    kept[stored.coords] = True
    eligible = ~np.isnan(truth) & (diagonal | ~np.eye(*truth.shape, dtype=bool))
    assert (abs(stored.data - truth[stored.coords]) <= allowed[stored.coords]).all()
    assert (stored.data <= stored.dtype.type(limit)).all() and not (kept & ~eligible).any()
    assert (kept.sum(1) <= (top_k or np.inf)).all()
    worst = np.where(kept, truth - allowed, -np.inf).max(1, initial=-np.inf)[:, None]
    due = np.where(kept.sum(1)[:, None] == top_k, truth + allowed < worst, truth <= limit)
    assert not (eligible & due & ~kept).any()


def assert_gram_contract(found, a, x, rtol=1e-10):
    a, x = (dense(y).astype(np.clongdouble) for y in (a, x))
    norms = np.sqrt((abs(a) ** 2).sum(axis=0))
    assert found.shape == x.shape
    allowed = rtol * np.multiply.outer(norms, norms @ abs(x))
    assert (abs(found - a.conj().T @ (a @ x)) <= allowed).all()
