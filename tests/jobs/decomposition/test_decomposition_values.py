"""`svd` and `pca` against scikit-learn's full solver, by both methods."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.decomposition import PCA
from sklearn.utils.extmath import svd_flip

import gcepc_dask as gcepc
from gcepc_dask import Scheme
from support import DATA, dense, needs_data, random_matrix

METHODS = {"eigh": {}, "Lanczos": {"scheme": Scheme()}}
JOBS = {
    "svd": (gcepc.svd, {}),
    "pca": (gcepc.pca, {}),
    "scaled": (gcepc.pca, {"scale": True}),
}


@pytest.fixture(params=METHODS)
def run(request):
    def run(job, a, k, **options):
        call, own = JOBS[job]
        found = call(a, k, **own, **METHODS[request.param], **options)
        assert found.report.method == request.param
        return found

    return run


def standardised(job, a):
    a = dense(a).astype(np.longdouble)
    if job != "svd":
        a = a - a[0]
        a = a - a.mean(axis=0)
    if job == "scaled":
        spread = a.std(axis=0, ddof=1)
        a = a / np.where(spread > 0, spread, 1)
    return a.astype(float)


def assert_equals_full_solver(job, found, a, atol=1e-6):
    k, matrix = len(found.components), standardised(job, a)
    if job == "svd":
        u, values, vt = np.linalg.svd(matrix, full_matrices=False)
        values, components = values[:k], svd_flip(u, vt, u_based_decision=False)[1][:k]
        variances = (matrix @ components.T).var(axis=0)
        ratios, mean = variances / matrix.var(axis=0).sum(), 0
    else:
        full = PCA(k, svd_solver="full").fit(matrix)
        values, components = full.singular_values_, full.components_
        variances, ratios = full.explained_variance_, full.explained_variance_ratio_
        mean = dense(a).astype(float).mean(axis=0)
    np.testing.assert_allclose(found.singular_values, values, rtol=1e-10)
    np.testing.assert_allclose(found.explained_variance, variances, rtol=atol)
    np.testing.assert_allclose(found.explained_variance_ratio, ratios, rtol=atol)
    np.testing.assert_allclose(found.mean, mean, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(found.components, components, atol=atol)
    np.testing.assert_allclose(found.scores, matrix @ components.T, atol=atol * values[0])


def assert_is_a_decomposition(job, found, a):
    """For repeated values and zeros too, whose components are a matter of choice."""
    matrix, v, values = standardised(job, a), found.components.T, found.singular_values
    truth = np.linalg.svd(matrix, compute_uv=False)[: len(values)]
    np.testing.assert_allclose(values, truth, rtol=1e-10, atol=1e-12 * truth[0])
    np.testing.assert_allclose(v.T @ v, np.eye(len(values)), atol=1e-12)
    np.testing.assert_allclose(found.scores, matrix @ v, atol=1e-7 * truth[0])
    errors = np.linalg.norm(matrix.T @ (matrix @ v) - v * values**2, axis=0)
    assert (errors <= 1.01 * found.report.residuals * values**2 + 1e-13 * truth[0] ** 2).all()
    assert found.report.residuals.max() <= 1e-8


def awkward(shape, sparse):
    """With a constant column, an empty one, and one whose mean dwarfs its spread."""
    a = random_matrix(shape, 0.3, sparse=False) * np.linspace(1, 3, shape[1])
    a[:, 3], a[:, 5], a[:, 7] = 2.5, 0, a[:, 7] + 30
    return sp.csr_array(a) if sparse else a


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("shape", [(260, 150), (150, 260)])
def test_it_equals_the_full_solver(run, job, sparse, shape):
    a = awkward(shape, sparse)
    found = run(job, a, 6)
    assert_equals_full_solver(job, found, a)
    np.testing.assert_allclose(found.transform(a[:9]), found.scores[:9], atol=1e-5)


@pytest.mark.parametrize("shape", [(41, 19), (19, 41), (19, 19), (9, 1)])
@pytest.mark.parametrize("job", ["svd", "scaled"])
def test_all_the_components(run, job, shape):
    a = random_matrix(shape, 1, sparse=False)
    assert_is_a_decomposition(job, run(job, a, min(shape)), a)


@pytest.mark.parametrize("rank", [0, 1, 5])
@pytest.mark.parametrize("shape", [(120, 70), (70, 120)])
def test_a_rank_below_k(run, shape, rank):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    for job in "svd", "pca":
        found = run(job, a, 12)
        assert_is_a_decomposition(job, found, a)
        assert found.report.rank == rank and np.isfinite(found.explained_variance_ratio).all()


def test_empty_rows_have_scores_too(run):
    empty = sp.csr_array((3000, 12))
    a = sp.vstack([empty, random_matrix((40, 12), 0.5), empty], "csr")
    assert_equals_full_solver("pca", run("pca", a, 4), a)
    assert run("pca", empty, 2).report.rank == 0


@pytest.mark.parametrize("k", [20, 75])
def test_a_value_with_more_copies_than_a_block_has_vectors(run, k):
    a = sp.diags_array(np.r_[9, np.full(70, 8.0), 7, 6, 5, 4, 3, np.linspace(1, 0, 500)]).tocsr()
    found = run("svd", a, k)
    assert_is_a_decomposition("svd", found, a)


def test_the_seed_settles_the_components_of_a_repeated_value(run):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(n, 60)))[0] for n in (90, 60))
    a = u * np.r_[5, 4, 4, 4, 3, 3, 3, np.linspace(1, 0.1, 53)] @ v.T
    # Other roundings, as when other workers answer.
    first, second, other = (run("svd", x, 5, seed=s) for x, s in ((a, 1), (a[::-1], 1), (a, 2)))
    np.testing.assert_allclose(first.components, second.components, atol=1e-8)
    assert abs(first.components - other.components).max() > 0.01


@pytest.mark.parametrize(("shape", "factor"), [((60, 20), 1e-200), ((20, 60), 1e200)])
def test_extreme_sizes(run, factor, shape):
    a = awkward(shape, sparse=True)
    for job in JOBS:
        found, plain = run(job, a * factor, 3), run(job, a, 3)
        unit = 1 if job == "scaled" else factor
        np.testing.assert_allclose(found.singular_values / unit, plain.singular_values)
        np.testing.assert_allclose(found.explained_variance_ratio, plain.explained_variance_ratio)
        np.testing.assert_allclose(found.scores.to_numpy() / unit, plain.scores, atol=1e-6)


@pytest.mark.parametrize(
    "a",
    [
        random_matrix((60, 20), 1, "i8", sparse=False) + 2**60,
        sp.csr_array(random_matrix((60, 20), 1, sparse=False) + 1e9),
        random_matrix((60, 20), 0.4, "f4").tocsc(),
        random_matrix((20, 60), 0.4, "?").tocsc(),
        random_matrix((60, 20), 1, "f2", sparse=False),
    ],
    ids=["long integers", "large means", "single by columns", "boolean", "half"],
)
def test_no_dtype_or_mean_costs_digits(run, a):
    found = run("pca", a, 4)
    assert_equals_full_solver("pca", found, a)
    np.testing.assert_allclose(found.transform(a), found.scores, atol=1e-6)


def test_values_that_squaring_touches_are_named(run):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(n, 40)))[0] for n in (90, 40))
    values = np.r_[1, 0.1, 0.01, 1e-5, 1e-9, np.zeros(35)]
    assert run("svd", u * values @ v.T, 3).report.resolution < 0.01
    with pytest.warns(UserWarning, match="2 of the 5 components, from number 4 on.*squares"):
        found = run("svd", u * values @ v.T, 5)
    np.testing.assert_allclose(found.singular_values[:4], values[:4], rtol=1e-8)


def test_lazy_operands(run):
    counts = abs(random_matrix((80, 50), 0.3, "i4"))
    lazy = gcepc.concat([counts[:30], counts[30:]]).normalize("l1", to=100).log1p()
    for matrix in lazy.select(columns=np.arange(40)[::-1]), lazy.T:
        assert_equals_full_solver("scaled", run("scaled", matrix, 4), matrix.to_numpy())


@needs_data
@pytest.mark.parametrize(
    ("name", "job"),
    [("pbmc68k_reduced.h5ad", "pca"), ("10x_v3_matrix.mtx.gz", "svd"), ("lp_e226.mtx", "scaled")],
)
def test_real_matrices(name, job):
    matrix = gcepc.open_matrix(DATA / "matrices" / name)
    call, options = JOBS[job]
    found = call(matrix, 8, **options)
    assert_equals_full_solver(job, found, matrix.to_numpy())
    assert np.array_equal(found.scores.row_labels, matrix.row_labels)


@pytest.mark.parametrize(
    ("a", "options", "error", "words"),
    [
        (np.eye(4), {"k": 5}, gcepc.InputError, "more than the 4 components"),
        (np.eye(4), {"k": 0}, gcepc.InputError, "k must"),
        (np.eye(4), {"k": 0.9}, TypeError, "k must"),
        (np.eye(4), {"tol": 0}, gcepc.InputError, "tol must"),
        (np.eye(4), {"tol": 1e-17}, gcepc.AccuracyError, "cannot be met"),
        (np.eye(4), {"seed": -1}, gcepc.InputError, "seed must"),
        (np.eye(4), {"scale": "yes"}, TypeError, "True or False"),
        (np.eye(4), {"scheme": Scheme(k_a=2)}, gcepc.InputError, "k_a=1"),
        (np.eye(4) * 1j, {}, gcepc.InputError, "complex"),
        (np.ones((0, 4)), {}, gcepc.InputError, "no components.* keep some rows"),
        (np.ones((4, 0)), {}, gcepc.InputError, "no components.* keep some columns"),
        (np.ones((1, 4)), {}, gcepc.InputError, "one row"),
        (np.diag([1, 2, np.nan]), {}, gcepc.InputError, r"a\[2, 2\] is NaN"),
    ],
)
def test_refusals(a, options, error, words):
    with pytest.raises(error, match=words):
        gcepc.pca(a, **{"k": 1} | options)


def test_scaling_does_not_blow_up_the_rounding_of_a_constant(run):
    shares = np.random.default_rng(0).dirichlet([1] * 4, 200)
    total = shares.sum(axis=1)
    assert total.std() > 0
    found, alone = run("scaled", np.c_[shares, total], 3), run("scaled", shares, 3)
    np.testing.assert_allclose(found.explained_variance_ratio, alone.explained_variance_ratio)
    np.testing.assert_allclose(found.components, np.c_[alone.components, [0] * 3], atol=1e-8)


def test_values_that_squaring_loses_are_not_called_zeros(run):
    a = np.random.default_rng(0).normal(size=(300, 40)) * [1e12, 1e9, *[1] * 38]
    with pytest.warns(UserWarning, match="singular values"):
        assert run("pca", a, 4).report.rank is None
