"""Matrices made from the real inputs in ../shared/data/jobs."""

from __future__ import annotations

import functools
import gzip
from pathlib import Path

import numpy as np
import scipy.sparse as sp

JOBS = Path(__file__).parents[3] / "shared" / "data" / "jobs"


def fund_names(count: int | None = None) -> list[str]:
    """The real names; beyond those, each new one joins the start of one to the end of another."""
    names = gzip.decompress((JOBS / "fund_names.txt.gz").read_bytes()).decode().splitlines()
    rng, words = np.random.default_rng(0), [name.split() for name in names]
    for first, second in rng.integers(len(names), size=(max(0, (count or 0) - len(names)), 2)):
        head, tail = words[first], words[second]
        names.append(" ".join(head[: (len(head) + 1) // 2] + tail[len(tail) // 2 :]))
    return names


def trigrams(names: list[str]) -> sp.csr_array:
    """TF-IDF of character trigrams, with a row of norm 1 for each name."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    return sp.csr_array(TfidfVectorizer(analyzer="char", ngram_range=(3, 3)).fit_transform(names))


@functools.cache
def sentence_vectors() -> np.ndarray:
    """Of the names, in 256 dimensions, and shuffled so that like ones do not lie together."""
    import wordllama

    package = Path(wordllama.__file__).parent
    model = wordllama.WordLlama.load(cache_dir=package, disable_download=True)
    return np.random.default_rng(0).permutation(model.embed(fund_names()))


def token_table() -> np.ndarray:
    """Vectors with little structure: those of a small language model's tokens."""
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    weights = hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", "model.safetensors")
    return load_file(weights)["embeddings.word_embeddings.weight"]


def github_edges() -> sp.csr_array:
    """The graph as it is listed, with each edge once."""
    rows, cols = np.loadtxt(JOBS / "github_edges.csv.gz", np.int32, delimiter=",", skiprows=1).T
    nodes = max(rows.max(), cols.max()) + 1
    return sp.csr_array((np.ones(len(rows)), (rows, cols)), shape=(nodes, nodes))
