"""The page of recipes, run as it stands on files like a user's, and held to NumPy's answers."""

import gzip
import os
import re
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.io

from support import ROOT, random_matrix

MOVIES = np.arange(20) ** 3 + 50
GENES = ["CD3E", "CD8A", *"abcdefgh"]


def write_files():
    ratings = abs(random_matrix((60, 20), 0.5, sparse=False))
    users, movies = np.nonzero(ratings)
    table = {"userId": users + 1, "movieId": MOVIES[movies], "rating": ratings[users, movies]}
    pd.DataFrame(table | {"timestamp": 964982703}).to_csv("ratings.csv", index=False)
    table = {"order": users, "product": [f"p{movie:02}" for movie in movies], "price": 1.5}
    pd.DataFrame(table).to_csv("baskets.csv", index=False)
    Path("names.txt").write_text("Northern Growth Fund\nNorthern Growth Fund A\nBlue Bond Trust\n")
    counts = abs(random_matrix((80, 10), 0.5))
    anndata.AnnData(counts, var=pd.DataFrame(index=GENES)).write_h5ad("cells.h5ad")
    a = random_matrix((300, 40), 0.1)
    with gzip.open("a.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, a)
    x = random_matrix((50, 6), 1.0, sparse=False)
    np.save("x.npy", x)
    np.save("y.npy", x @ np.arange(6))
    return ratings, counts.toarray(), a, x


def run_page(page):
    """Returns the names that its Python left, and what its commands printed."""
    names, printed = {}, ""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        done = subprocess.run(
            ["bash", "-ec", code], env=os.environ | {"PATH": path}, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, "")
        printed += done.stdout
    return names, printed


def test_the_recipes(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ratings, counts, a, x = write_files()
    with client.as_current():
        names, printed = run_page(ROOT / "docs" / "recipes.md")

    unit = ratings / np.linalg.norm(ratings, axis=0)
    nearest = MOVIES[np.argsort(-unit[:, 0] @ unit)[1:11]]
    assert pd.read_parquet("similar.parquet").query("row == 50")["column"].tolist() == [*nearest]
    assert re.search(rf"\n50\n +[\d.]+ +{nearest[0]}\n", printed)

    assert [(len(one), len(other)) for one, other, _ in names["matches"]] == [(20, 22), (22, 20)]

    genes = anndata.read_h5ad("genes.h5ad")
    assert list(genes.var_names) == list(genes.obs_names) == GENES
    np.testing.assert_allclose(genes.X, np.corrcoef(counts.T), atol=1e-10)
    u, s, _ = np.linalg.svd(counts - counts.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(abs(names["scores"]), abs(u[:, :5] * s[:5]), atol=1e-8)

    both = (ratings > 0).T.astype(int) @ (ratings > 0)
    expected = [(f"p{i:02}", f"p{j:02}", both[i, j]) for i, j in np.argwhere(both >= 5) if i != j]
    assert [*names["together"].itertuples(index=False, name=None)] == expected

    assert "It is the product." in printed
    report = Path("report.html").read_text()
    assert "a.zarr" in report and "gram.zarr" in report
    assert names["rows"].toarray() == pytest.approx((a.T @ a).toarray()[[3, 14, 15]])

    ridge = np.linalg.solve(x.T @ x + 0.1 * np.eye(6), x.T @ x @ np.arange(6))
    assert not names["failed"] and names["weights"] == pytest.approx(ridge)
