"""Another library's example and ours give the same answer, which is NumPy's."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from manual import DOCS, run_blocks, sections_of

SECTIONS = sections_of(DOCS / "migrating.md")


def check_faiss(names):
    squares = cdist(names["vectors"][:20], names["vectors"], "sqeuclidean")
    assert names["ids"].tolist() == np.argsort(squares)[:, :5].tolist()
    np.testing.assert_allclose(names["squares"], np.sort(squares)[:, :5], atol=1e-4)


def check_scanpy(names):
    counts = names["counts"].toarray()
    logs = np.log1p(counts * 1e4 / counts.sum(axis=1, keepdims=True))
    u, s, _ = np.linalg.svd(logs - logs.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(abs(names["scores"]), abs(u * s)[:, :5], atol=1e-4)


def check_implicit(names):
    counts = names["counts"].toarray()
    near = 1 - cdist(counts.T, counts.T, "cosine")
    scores = counts @ (near * (near >= np.sort(near)[:, [-10]])) * (counts == 0)
    assert names["items"].tolist() == np.argsort(-scores)[:, :3].tolist()
    np.testing.assert_allclose(names["scores"], -np.sort(-scores)[:, :3], rtol=1e-5)


def check_pandas(names):
    r = names["table"].corr(min_periods=40)
    assert r.isna().any(axis=None) and r.notna().any(axis=None)
    np.testing.assert_allclose(names["r"], r, atol=1e-10)


CHECKS = {
    "faiss": check_faiss,
    "scanpy": check_scanpy,
    "implicit": check_implicit,
    "pandas": check_pandas,
}


@pytest.mark.parametrize("library", [heading for heading in SECTIONS if heading])
def test_our_example(client, library):
    _, ours = SECTIONS[library]
    with client.as_current():
        CHECKS[library](run_blocks([*SECTIONS[""], ours]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("library", ["faiss", "scanpy", "implicit"])
def test_their_example(library):
    pytest.importorskip(library, reason="the peers come with the extra 'benchmark'")
    theirs, _ = SECTIONS[library]
    CHECKS[library](run_blocks([*SECTIONS[""], theirs]))
