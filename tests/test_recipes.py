"""The recipes, run as printed on files like a user's, and held to NumPy's answers."""

import gzip
import re
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA

from manual import DOCS, blocks_of, run_blocks, sections_of
from support import ROOT, random_matrix

RECIPES = sections_of(DOCS / "recipes.md")


@pytest.fixture(autouse=True)
def in_an_empty_folder_on_the_cluster(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with client.as_current():
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def cook(heading):
    return run_blocks(RECIPES[""] + RECIPES[heading])


def best(scores, k):
    """Each row's k largest, and zeros elsewhere."""
    ranks = np.argsort(np.argsort(-scores, axis=1, kind="stable"), axis=1)
    return np.where(ranks < k, scores, 0)


def spread(table, rows, columns):
    """A table of entries as an array with those names."""
    wide = table.pivot(index="row", columns="column", values="value")
    return wide.reindex(index=rows, columns=columns).fillna(0).to_numpy()


def assert_top(found, scores, k):
    """Whichever of equal scores were kept."""
    np.testing.assert_allclose(found, np.where(found != 0, scores, 0), atol=1e-9)
    np.testing.assert_allclose(np.sort(found), np.sort(best(scores, k)), atol=1e-9)


def test_every_recipe_has_a_test():
    cooked = re.findall(r'cook\("(.+)"\)\W', Path(__file__).read_text())
    assert {*RECIPES} - {""} <= {*cooked}


def test_the_readmes_command(rng):
    ratings = rng.integers(1, 6, (60, 20)) * (rng.random((60, 20)) < 0.5)
    (users, movies), ids = np.nonzero(ratings), np.arange(20) ** 3 + 50
    table = {"userId": users + 1, "movieId": ids[movies], "rating": ratings[users, movies]}
    pd.DataFrame(table | {"timestamp": 964982703}).to_csv("ratings.csv", index=False)
    run_blocks(blocks_of((ROOT / "README.md").read_text())[:1])
    cosines = 1 - cdist(ratings.T, ratings.T, "cosine") - np.eye(20)
    assert_top(spread(pd.read_parquet("similar.parquet"), ids, ids), cosines, 10)


def test_recommendations(rng):
    users, items = np.arange(150) * 7 + 3, np.arange(120) * 11 + 5
    tastes = np.arange(150)[:, None] % 3 == np.arange(120) % 3
    likes = rng.random(tastes.shape) < np.where(tastes, 0.5, 0.08)
    later = likes & (rng.random(likes.shape) < 0.2)
    # One user comes only later, and one has nothing later. Likewise an item.
    later[0], later[1], later[:, 0], later[:, 1] = likes[0], False, likes[:, 0], False
    seen = likes & ~later
    for path, marks in ("train.txt", seen), ("test.txt", later):
        lines = (" ".join(map(str, [u, *items[row]])) for u, row in zip(users, marks, strict=True))
        Path(path).write_text("\n".join(line for line in lines if " " in line or marks is later))
    names = cook("Recommendations, and their recall")

    documents = seen.T[1:].astype(float)
    lengths, holders = documents.sum(axis=1, keepdims=True), documents.sum(axis=0)
    idf = np.log1p((len(documents) - holders + 0.5) / (holders + 0.5))
    weights = idf * documents * 2.2 / (1 + 1.2 * (0.25 + 0.75 * lengths / lengths.mean()))
    norms = np.linalg.norm(weights, axis=1)
    near = weights @ weights.T / (np.outer(norms, norms) + 10) * (1 - np.eye(len(norms)))
    scores = np.pad(documents.T @ best(near, 100), [(0, 0), (1, 0)]) * ~seen
    picks = spread(pd.read_parquet("picks.parquet"), users, items)
    assert_top(picks, scores, 20)
    hits, wanted = ((picks > 0) & later).sum(axis=1), later.sum(axis=1)
    assert 0.4 < names["recall"] == pytest.approx(np.mean(hits[wanted > 0] / wanted[wanted > 0]))


def test_duplicate_names(rng):
    words = ["".join(letters) for letters in rng.choice([*"abcdefghijklmnopqrst"], (40, 24))]
    rows = [(f"S{i}", f"{word}, Inc", "NA" if i % 2 else "US") for i, word in enumerate(words)]
    rows += [("T0", f"{words[0].upper()}, INC.", "US"), ("U0", f"{words[0]} Inc", "US")]
    rows += [("T1", f"{words[1]}, Inc", "NA"), ("abroad", f"{words[2]}, Inc", "NA")]
    pd.DataFrame(rows, columns=["symbol", "name", "country"]).to_csv("companies.csv", index=False)
    cook("Duplicate names")
    groups = pd.read_csv("duplicates.csv", index_col=0).groupby("group").groups.values()
    assert [sorted(group) for group in groups] == [["S0", "T0", "U0"], ["S1", "T1"]]


def test_embeddings(rng, capsys):
    vectors, ids = rng.normal(size=(200, 24)).astype("f4"), [f"doc-{i}" for i in range(200)]
    pd.DataFrame({"id": ids, "embedding": list(vectors)}).to_parquet("embeddings.parquet")
    cook("Embeddings")
    cosines = 1 - cdist(vectors, vectors, "cosine") - np.eye(200)
    assert_top(spread(pd.read_parquet("neighbours.parquet"), ids, ids), cosines, 10)
    assert re.search(rf"\ndoc-7\n +[\d.]+ +{ids[cosines[7].argmax()]}\n", capsys.readouterr().out)


def test_fingerprints(rng):
    scaffolds = rng.random((20, 256)) < 0.15
    bits = np.tile(scaffolds, (5, 1)) ^ (rng.random((100, 256)) < 0.03)
    ids = np.array([f"CHEMBL{i}" for i in range(100)])
    for path, part in ("queries.fps", slice(10)), ("library.fps", slice(10, 100)):
        packed = np.packbits(bits[part], axis=1, bitorder="little")
        lines = (f"{x.tobytes().hex()}\t{i}\n" for x, i in zip(packed, ids[part], strict=True))
        Path(path).write_text("#FPS1\n#num_bits=256\n" + "".join(lines))
    cook("Fingerprints")
    tanimoto = (bits[:, None] & bits).sum(axis=2) / (bits[:, None] | bits).sum(axis=2)
    assert_top(spread(pd.read_csv("hits.csv"), ids[:10], ids[10:]), tanimoto[:10, 10:], 5)
    close = np.triu(tanimoto * (tanimoto >= 0.7), 1)[10:, 10:]
    assert close.any()
    np.testing.assert_allclose(spread(pd.read_csv("analogues.csv"), ids[10:], ids[10:]), close)


def test_single_cells(rng):
    counts = rng.poisson(rng.gamma(0.5, 0.6, (3, 2100))[np.arange(120) % 3])
    counts[[5, 70], 300:] = 0
    genes, barcodes = np.array([f"g{i}" for i in range(2100)]), [f"b{i}-1" for i in range(60)]
    for day, order in (0, np.arange(2100)), (1, rng.permutation(2100)):
        sample = anndata.AnnData(sp.csr_array(counts[60 * day : 60 * day + 60, order].astype("f4")))
        sample.obs_names, sample.var_names = barcodes, genes[order]
        sample.write_h5ad(f"day{day + 1}.h5ad")
    cook("Single cells")

    cells = np.delete(counts, [5, 70], axis=0)
    logs = np.log1p(cells * 1e4 / cells.sum(axis=1, keepdims=True))
    logs = logs[:, np.argsort(logs.var(axis=0))[-2000:]]
    scores = PCA(50, svd_solver="full").fit_transform(logs / logs.std(axis=0, ddof=1))
    with pytest.warns(UserWarning, match="not unique"):
        np.testing.assert_allclose(anndata.read_h5ad("pcs.h5ad").obsm["X_pca"], scores, atol=1e-6)
    distances = cdist(scores, scores)
    nearest = distances * (distances <= np.sort(distances)[:, [15]])
    np.testing.assert_allclose(sp.load_npz("graph.npz").toarray(), nearest, atol=1e-6)


def test_a_correlation_network(rng):
    values = rng.normal(size=(40, 30))
    values[:12] = 0.1 * values[:12] + np.tile(values[-3:], (4, 1)) * rng.choice([-1, 1], (12, 1))
    values[0, 15:] = np.nan
    genes = [f"gene{i}" for i in range(37)]
    table = pd.DataFrame(values[:37], genes).add_prefix("s").mask(rng.random((37, 30)) < 0.05)
    table.to_csv("expression.csv", na_rep="NA")
    modules = cook("A correlation network")["modules"]
    r = table.T.corr(min_periods=20)
    edges = np.triu(r.where(abs(r) >= 0.8, 0), 1)
    np.testing.assert_allclose(spread(pd.read_csv("network.csv"), genes, genes), edges)
    planted = [genes[1:12:3], genes[2:12:3], genes[3:12:3]]
    assert [
        [*group] for group in modules.groupby(modules).groups.values() if len(group) > 1
    ] == planted


def test_triangles_and_link_prediction(rng):
    listed, nodes = (rng.random((60, 60)) < 0.08) & ~np.eye(60, dtype=bool), np.arange(60) * 13 + 1
    edges = pd.DataFrame(nodes[np.argwhere(listed)], columns=["id_1", "id_2"])
    pd.concat([edges, edges[:5]]).to_csv("edges.csv", index=False)
    names = cook("Triangles and link prediction")
    a = (listed | listed.T).astype(int)
    assert names["triangles"].tolist() == (np.diag(a @ a @ a) // 2).tolist()
    assert names["total"] == np.trace(a @ a @ a) // 6 > 0
    scores = a / np.log(a.sum(axis=0)) @ a * (1 - a - np.eye(60))
    assert_top(spread(pd.read_parquet("links.parquet"), nodes, nodes), scores, 10)


def test_a_product_larger_than_memory(capsys):
    a = random_matrix((300, 40), 0.1)
    with gzip.open("a.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, a)
    rows = cook("A product larger than memory")["rows"]
    assert rows.toarray() == pytest.approx((a.T @ a).toarray()[[3, 14, 15]])
    assert "It is the product." in capsys.readouterr().out
    report = Path("report.html").read_text()
    assert "a.zarr" in report and "gram.zarr" in report
