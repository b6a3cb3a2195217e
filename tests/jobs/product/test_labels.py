"""Names follow products, and tables meet by them."""

import anndata
import numpy as np
import pandas as pd
import pytest

import gcepc_dask as gcepc
from inline import inline_product
from support import random_matrix


def table(path, *lines):
    path.write_text("\n".join(["row,column,value", *lines]))
    return gcepc.open_matrix(path, labels=True)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("matmul", [False, True])
def test_two_tables_are_joined_by_name(tmp_path, stored, matmul):
    a = table(tmp_path / "a.csv", "10,ann,1", "7,ann,2", "7,bob,3", "9,bob,100")
    b = table(tmp_path / "b.csv", "7,tea,10", "10,tea,1000", "x,tea,4", "x,jam,1")
    if stored:
        a, b = gcepc.convert(a, tmp_path / "a.zarr"), gcepc.convert(b, tmp_path / "b.zarr")
    left = a.T if matmul else a
    product = inline_product(tmp_path, left, b, matmul=matmul)[0]
    assert product.to_pandas().values.tolist() == [["ann", "tea", 1020], ["bob", "tea", 30]]
    assert gcepc.verify(left, b, product, matmul=matmul)
    assert gcepc.open_matrix(tmp_path / "c.zarr").column_labels.tolist() == ["jam", "tea"]
    # A name that one lacks is a zero there, which counts in a mean.
    found = inline_product(tmp_path, left, b, matmul=matmul, metric="covariance")[0]
    assert found["ann", "tea"] == pytest.approx(np.cov([1, 2, 0, 0], [1000, 10, 0, 4])[0, 1])


def test_arrays_meet_by_position_with_a_warning_if_their_names_differ(tmp_path):
    a = pd.DataFrame({"x": [1.0, 2]}, index=["p", "q"])
    assert inline_product(tmp_path, a, a * 2)[0][0, 0] == 10
    with pytest.warns(UserWarning, match="at 0, a has 'p' and b has 'q'"):
        assert inline_product(tmp_path, a, a[::-1])[0][0, 0] == 4


def test_gene_correlations_open_in_anndata_with_their_names(client, tmp_path):
    genes = pd.DataFrame(index=["CD4", "007", "a,b", "NA"])
    cells = anndata.AnnData(random_matrix((50, 4), 0.6, "f4"), var=genes)
    product = gcepc.crossprod(cells, metric="correlation", out=tmp_path / "g.h5ad", client=client)
    found = anndata.read_h5ad(tmp_path / "g.h5ad")
    assert (
        list(found.obs_names) == list(found.var_names) == list(product.row_labels) == [*genes.index]
    )
    np.testing.assert_allclose(found.X, np.corrcoef(cells.X.toarray().T.astype(float)), atol=1e-12)


def test_a_plan_that_is_slow_for_its_sparse_ids_says_to_use_labels(tmp_path):
    (tmp_path / "a.csv").write_text("user,item\n1,20000000000\n30000000000,2\n")
    assert "labels=True (--labels)" in gcepc.plan(tmp_path / "a.csv", workers=2).reason
    named = gcepc.plan(gcepc.open_matrix(tmp_path / "a.csv", labels=True), workers=2)
    assert named.seconds < 1 and "labels" not in named.reason
