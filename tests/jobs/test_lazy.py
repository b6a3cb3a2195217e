"""Lazy operands and reductions, beside SciPy and scikit-learn."""

import signal
from string import ascii_lowercase

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize

import gcepc_dask as gcepc
from faults import planted
from gcepc_storage.formats.arrays.chunked import ChunkedArray
from inline import inline_product
from support import random_matrix

COUNTS = abs(random_matrix((60, 25), 0.3, "i4"))


def bm25(x, k1=1.2, b=0.75):
    df, lengths = (x != 0).sum(0), x.sum(1, keepdims=True)
    idf = np.log(1 + (len(x) - df + 0.5) / (df + 0.5))
    return idf * x * (k1 + 1) / (x + k1 * (1 - b + b * lengths / (lengths.mean() or 1)))


def lines(rng, length):
    """A key that `select` takes, and that picks at least one line."""
    mask = rng.random(length) < 0.7
    mask[rng.integers(length)] = True
    return [mask, rng.integers(length, size=length + 2), slice(None, None, -2), None][
        rng.integers(4)
    ]


def selected(m, x, rng):
    rows, cols = lines(rng, len(x)), lines(rng, x.shape[1])
    down, across = (slice(None) if key is None else key for key in (rows, cols))
    return m.select(rows, cols), x[down][:, across]


def scaled(m, x, rng):
    rows, cols = rng.random(len(x)) + 0.1, rng.integers(0, 3, x.shape[1])
    return m.scale(rows, cols), x * rows[:, None] * cols


def normalized(m, x, rng):
    norm, axis = rng.choice(["l1", "l2", "max"]), int(rng.integers(2))
    return m.normalize(str(norm), axis, to=3), 3 * normalize(x, norm=norm, axis=axis)


STEPS = {
    "select": selected,
    "scale": scaled,
    "normalize": normalized,
    "transpose": lambda m, x, rng: (m.T, x.T),
    "log1p": lambda m, x, rng: (m.log1p(), np.log1p(x)),
    "power": lambda m, x, rng: (m.power(0.5), x**0.5),
    "binarize": lambda m, x, rng: (m.binarize(), 1.0 * (x != 0)),
    "map": lambda m, x, rng: (m.map(lambda v: np.minimum(v, 7.0)), np.minimum(x, 7)),
    "tfidf": lambda m, x, rng: (m.tfidf(), TfidfTransformer().fit_transform(x).toarray()),
    "bm25": lambda m, x, rng: (m.bm25(1.5, 0.5), bm25(x, 1.5, 0.5)),
    "concat": lambda m, x, rng: (gcepc.concat([m, x[:3], m]), np.vstack([x, x[:3], x])),
}


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """The same counts in every kind of source."""
    folder, dense = tmp_path_factory.mktemp("lazy"), COUNTS.toarray()
    scipy.io.mmwrite(folder / "a.mtx", COUNTS)
    np.save(folder / "fortran.npy", np.asfortranarray(dense, np.float32))
    gcepc.convert(COUNTS.astype("f4"), folder / "gzip.h5ad", compress=True)
    gcepc.convert(COUNTS.tocsc(), folder / "a.npz")
    gcepc.convert(COUNTS.astype("u1"), folder / "sparse.zarr")
    gcepc.convert(dense, folder / "dense.zarr")
    return {x.name: x for x in folder.iterdir()} | {"CSC": COUNTS.tocsc(), "array": dense}


def read_by(use, matrix, folder):
    if use == "convert":
        return gcepc.convert(matrix, folder / "copy.zarr", overwrite=True).to_numpy()
    if use == "product":
        return inline_product(folder, matrix, np.eye(matrix.shape[0]), tiles=None)[0].to_numpy().T
    return matrix[:, :] if use == "index" else matrix.to_numpy()


@settings(max_examples=80)
@given(
    steps=st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=5),
    use=st.sampled_from(["convert", "product", "index", "load"]),
    seed=st.integers(0, 99),
    data=st.data(),
)
def test_any_chain_over_any_source(sources, tmp_path, steps, use, seed, data):
    matrix = gcepc.open_matrix(sources[data.draw(st.sampled_from(sorted(sources)))])
    sparse, expected, rng = matrix.sparse, COUNTS.toarray() * 1.0, np.random.default_rng(seed)
    for step in steps:
        matrix, expected = STEPS[step](matrix, expected, rng)
    assert (matrix.shape, matrix.sparse) == (expected.shape, sparse)
    found = read_by(use, matrix, tmp_path)
    close = {"rtol": 1e-9, "atol": 1e-9}
    np.testing.assert_allclose(found.toarray() if sp.issparse(found) else found, expected, **close)
    axis = data.draw(st.sampled_from([None, 0, 1]))
    for name in "sum", "mean", "var", "count_nonzero":
        theirs = getattr(np, name)(expected, axis=axis)
        np.testing.assert_allclose(getattr(matrix, name)(axis), theirs, **close)


def test_every_function_takes_a_chain(client, sources, tmp_path):
    matrix = gcepc.open_matrix(sources["gzip.h5ad"]).select(columns=range(3, 20)).tfidf()
    x = TfidfTransformer().fit_transform(COUNTS[:, 3:20]).toarray()
    product = gcepc.crossprod(
        matrix, client=client, scheme=gcepc.Scheme(k_p=2, delta_p=2, groups=3)
    )
    np.testing.assert_allclose(product.to_numpy(), x.T @ x, atol=1e-9)
    assert gcepc.verify(matrix, None, product, client=client)
    assert not gcepc.verify(matrix.log1p(), None, product, client=client)
    np.testing.assert_allclose(product.normalize("l1").sum(1), 1)
    assert gcepc.plan(matrix, workers=2).shape == (17, 17)
    with gcepc.encode(matrix, client=client) as operator:
        np.testing.assert_allclose(operator @ np.ones(17), x.sum(1))


def test_integer_sums_are_exact_and_variances_survive_an_offset():
    large = np.array([[2**61, -5], [2**61 + 3, 2**55 + 1]])
    assert gcepc.open_matrix(large).sum(0).tolist() == [2**62 + 3, 2**55 - 4]
    with pytest.raises(gcepc.AccuracyError, match="does not fit"):
        gcepc.open_matrix(np.full((4, 1), 2**62)).sum()
    x = np.random.default_rng(0).random((500, 3))
    for axis in None, 0, 1:
        found = gcepc.open_matrix(x + 1e9).var(axis, ddof=1)
        np.testing.assert_allclose(found, (x + 1e9 - 1e9).var(axis, ddof=1), rtol=1e-9)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_norms_of_extreme_values(size):
    found = gcepc.open_matrix(np.array([[3.0, 4], [0, 0]]) * size).normalize().to_numpy()
    np.testing.assert_allclose(found, [[0.6, 0.8], [0, 0]])


def test_labels_follow_and_columns_meet_by_name():
    def named(values, rows, columns):
        return gcepc.open_matrix(pd.DataFrame(values, rows, columns))

    first, second = named([[1, 2]], ["x"], ["b", "a"]), named([[3, 4]], ["y"], ["c", "b"])
    stack = gcepc.concat([first, second]).select(["y", "x"], ["a", "b", "c"]).power(2)
    assert (list(stack.row_labels), list(stack.column_labels)) == (["y", "x"], ["a", "b", "c"])
    assert stack.to_numpy().tolist() == [[0, 16, 9], [4, 1, 0]]


def test_a_slow_source_is_parsed_once_and_again_when_it_changes(tmp_path, monkeypatch):
    path, reads = tmp_path / "a.h5ad", []
    gcepc.convert(COUNTS, path, compress=True)
    matrix, read = gcepc.open_matrix(path), ChunkedArray.read
    monkeypatch.setattr(ChunkedArray, "read", lambda *x: reads.append(1) or read(*x))
    kept = matrix.select(matrix.sum(1) > 300)
    assert reads
    reads.clear()
    kept.normalize().log1p().var(0), kept.tfidf().to_scipy(), inline_product(tmp_path, kept.bm25())
    assert not reads
    with h5py.File(path, "r+") as file:
        file["X/data"][0] += 1
    assert matrix.sum() == COUNTS.sum() + 1


def test_statistics_pass_a_frozen_worker_and_are_computed_once(client, sources, tmp_path):
    matrix = gcepc.open_matrix(sources["sparse.zarr"]).tfidf()
    with planted(client, tmp_path, "totalling", signal.SIGSTOP) as struck:
        first = gcepc.crossprod(matrix, client=client)
        assert len(struck()) == 1
    x = TfidfTransformer().fit_transform(COUNTS).toarray()
    np.testing.assert_allclose(first.to_numpy(), x.T @ x, atol=1e-12)
    stages = [
        {task["stage"] for task in product.report.timeline}
        for product in (first, gcepc.crossprod(matrix, client=client))
    ]
    assert stages[0] - stages[1] >= {"moments"}


def test_the_planner_knows_what_is_left(sources):
    whole = gcepc.open_matrix(sources["sparse.zarr"])
    plans = [gcepc.plan(x, workers=2) for x in (whole, whole.select(rows=[0, 1]))]
    assert plans[1].entries < 0.5 * plans[0].entries


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (lambda m: m.power(2), lambda m: m.power(3)),
        (lambda m: m.map(lambda v: v * 2), lambda m: m.map(lambda v: v * 2 + (v == 55))),
        (lambda m: m.scale(np.ones(60)), lambda m: m.scale(np.r_[np.ones(59), 2])),
        (lambda m: m.select(range(50)).bm25(), lambda m: m.select(range(1, 51)).bm25()),
    ],
    ids=["power", "map", "scale", "select"],
)
def test_a_job_resumes_unless_a_step_has_changed(client, sources, tmp_path, one, other):
    def job(steps, **options):
        matrix = steps(gcepc.open_matrix(sources["sparse.zarr"]))
        return gcepc.crossprod(matrix, out=tmp_path / "c.zarr", client=client, **options), matrix

    with (
        planted(client, tmp_path, "finishing", gcepc.StoreError("Full."), times=99, after=5),
        pytest.raises(gcepc.StoreError),
    ):
        job(one, tiles=(4, 4), stragglers=0)
    with pytest.raises(FileExistsError, match="other inputs"):
        job(other)
    product, matrix = job(one)
    assert product.report.tiles_resumed
    x = matrix.to_numpy().astype(float)
    np.testing.assert_allclose(product.to_numpy(), x.T @ x)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: m.scale(rows=np.ones(25)), gcepc.InputError, "60 rows.*pass columns="),
        (lambda m: m.select(columns=["nobody"]), KeyError, "nobody"),
        (lambda m: m.select(rows=[60]), IndexError, "60"),
        (lambda m: m.select(rows=[True, False]), IndexError, "60"),
        (lambda m: m.map(np.cos), gcepc.InputError, "fill the zeros"),
        (lambda m: m.power(0), gcepc.InputError, "fill the zeros"),
        (lambda m: m.map(lambda v: v - v.min()), gcepc.InputError, "beside other values"),
        (lambda m: m.normalize("l3"), gcepc.InputError, "l1"),
        (lambda m: m.sum(2), gcepc.InputError, "axis"),
        (lambda m: gcepc.concat([m, m.T]), gcepc.InputError, "60 columns"),
    ],
)
def test_mistakes_are_refused_at_the_call(call, error, message):
    matrix = gcepc.open_matrix(
        anndata.AnnData(COUNTS, var={"var_names": list(ascii_lowercase[:25])})
    )
    with pytest.raises(error, match=message):
        call(matrix)


def test_log1p_of_many_values():
    rng = np.random.default_rng(0)
    odd = [0.0, -0.0, -1, -2, np.inf, np.nan, 5e-324]
    x = rng.permutation(np.r_[rng.random(20_000), rng.poisson(2, 20_000) / 7, odd * 9])[None]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(gcepc.open_matrix(x).log1p().to_numpy(), np.log1p(x), 1e-15)


def test_a_function_is_known_by_what_its_inner_code_refers_to():
    def capped(cap):
        code = "lambda v: np.vectorize(lambda x: min(x, CAP), otypes=[float])(v)"
        return gcepc.open_matrix(COUNTS).map(eval(code, {"np": np, "CAP": cap})).fingerprint()

    assert capped(500) == capped(500) != capped(1000)


def test_chosen_and_stacked_rows_keep_their_ranking(tmp_path):
    points = np.array([[0.0, 1, 3, 7]])
    nearest = inline_product(tmp_path, points, metric="euclidean", top_k=3, diagonal=False)[0]
    first = nearest.select(rows=[0])
    assert first.to_neighbors()[1].tolist() == [[1, 2, 3]]
    assert gcepc.concat([first, first]).to_neighbors()[1].tolist() == [[1, 2, 3]] * 2


def test_columns_that_only_their_spelling_parts_get_a_warning():
    first, second = (pd.DataFrame([[1, 2]], columns=x) for x in (["1", "3"], ["1.0", "2.0"]))
    with pytest.warns(UserWarning, match="spell some column names differently"):
        assert gcepc.concat([first, second]).shape == (2, 4)


@pytest.mark.parametrize("suffix", ["adjlist", "csv"])
def test_shards_whose_rows_are_ids_are_not_stacked(tmp_path, suffix):
    paths = [tmp_path / f"{n}.{suffix}" for n in range(2)]
    for path in paths:
        path.write_text("0 1\n1 0\n" if suffix == "adjlist" else "row,col\n0,1\n1,0\n")
    with pytest.raises(gcepc.InputError, match="may go on"):
        gcepc.open_matrix(paths)


@pytest.mark.parametrize("name", ["a.mtx", "a.npz", "a.parquet"])
@pytest.mark.parametrize("step", [lambda m: m.power(2), lambda m: gcepc.concat([m.T]).T.log1p()])
def test_the_source_of_a_lazy_dask_array_is_never_replaced(tmp_path, name, step):
    gcepc.convert(COUNTS, tmp_path / name)
    array = step(gcepc.open_matrix(tmp_path / name)).to_dask() * 2
    with pytest.raises(gcepc.InputError, match="lies inside the input"):
        gcepc.convert(array, tmp_path / name, overwrite=True)


@pytest.mark.parametrize("names", [[10, 20, 30], ["a", "b", "c"]])
def test_a_series_in_another_order_is_refused(names):
    m, series = gcepc.open_matrix(pd.DataFrame(np.eye(3), names)), pd.Series([1, 2, 3], names)
    assert m.scale(rows=series).sum(1).tolist() == [1, 2, 3]
    assert m.select(rows=series > 1).row_labels.tolist() == names[1:]
    assert m.scale(rows=series.set_axis([7, 9, 8])).sum(1).tolist() == [1, 2, 3]
    for step in lambda: m.scale(rows=series[::-1]), lambda: m.select(rows=series[::-1] > 1):
        with pytest.raises(gcepc.InputError, match="Reindex it"):
            step()


def test_columns_that_meet_by_position_against_their_names_warn():
    numbered = pd.DataFrame(np.random.default_rng(0).random((9, 3)))
    named = numbered.set_axis([*"xyz"], axis=1)
    gcepc.concat([named, named, numbered])
    for parts in [numbered, numbered[[2, 0, 1]]], [named, named[[*"zxy"]], numbered]:
        with pytest.warns(UserWarning, match="different orders"):
            gcepc.concat(parts)
    with pytest.warns(UserWarning, match="another order"):
        gcepc.pca(numbered, 2).transform(numbered[[2, 0, 1]])


def test_a_function_keeps_its_variables_as_they_were():
    m, steps = gcepc.open_matrix(COUNTS), []
    for least in 1, 3:
        steps.append(m.map(lambda v: v * (v > least)))  # noqa: B023
    assert [x.sum() for x in steps] == [COUNTS.data[COUNTS.data > x].sum() for x in (1, 3)]


def test_a_function_must_travel_and_gets_wide_integers(tmp_path):
    m = gcepc.convert(np.array([[200, 3]], "u1"), tmp_path / "a.npz")
    assert m.map(np.vectorize(lambda v: v * v, otypes=[float])).sum() == 40_009
    assert m.map(np.log1p).sum() == pytest.approx(np.log(201 * 4), 1e-14)
    with open(tmp_path / "log", "w") as log, pytest.raises(TypeError, match="cannot be pickled"):
        m.map(lambda v: v * log.writable())


def test_half_precision_in_another_order(tmp_path):
    x = np.arange(12, dtype="f2").reshape(3, 4)
    copy = gcepc.convert(gcepc.open_matrix(x).select([2, 0]), tmp_path / "a.zarr")
    np.testing.assert_array_equal(copy.to_numpy(), x[[2, 0]], strict=True)
    np.save(tmp_path / "a.npy", x)
    assert gcepc.open_matrix(tmp_path / "a.npy").T.select([2, 0], [2, 1]).sum() == 28
