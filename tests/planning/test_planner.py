import dataclasses
import itertools
import json
import os

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import gcepc_dask as gcepc
from gcepc_dask.jobs.product import size
from gcepc_dask.planning.budget import budget_for
from gcepc_dask.planning.workload import Requirements, Resources, Workload
from gcepc_storage.places.location import Location
from inline import inline_product
from methods import choose
from strategies import schemes
from support import DATA, assert_contract, described, needs_data, random_matrix

MIB = 2**20


sides = st.sampled_from([1, 7, 2000, 10**5, 10**7])
kinds = st.sampled_from([None, 3, 200])


@given(st.data(), st.none() | schemes(), st.booleans(), st.sampled_from([0, 1.2]))
def test_a_layout_covers_the_product_within_the_budget(data, scheme, gram, skew):
    height = data.draw(sides)
    a = described("a", (height, data.draw(sides)), data.draw(kinds), skew)
    b = a if gram else described("b", (height, data.draw(sides)), data.draw(kinds), skew)
    memory = data.draw(st.sampled_from([400 * MIB, 2000 * MIB, 64_000 * MIB]))
    resources = Resources(
        data.draw(st.sampled_from([60, 1000])), data.draw(st.integers(1, 8)), memory
    )
    layout = choose(Workload(a, b, gram), resources, Requirements(scheme, rtol=1e-8)).layout
    s = layout.scheme
    for panels, side, k in (layout.a_panels, a, s.k_a), (layout.b_panels, b, s.k_b):
        assert [0, *(p.stop for p in panels)] == [*(p.start for p in panels), side.width]
        assert len(panels) % k == 0
    assert sum(map(len, layout.bands)) == height
    assert all(first.stop == second.start for first, second in itertools.pairwise(layout.bands))
    assert layout.room > 0 and layout.memory.peak <= memory
    if not layout.workload.sparse:
        assert 8 * max(map(len, layout.a_panels)) * max(map(len, layout.b_panels)) <= layout.room
    assert s == scheme or (scheme is None and s.stragglers >= 1)


def test_a_plan_for_a_described_cluster_writes_nothing_and_explains_itself(tmp_path):
    a = random_matrix((3000, 400), 0.05)
    plan = gcepc.plan(a, out=tmp_path / "c.zarr", workers=1000, threads=4, memory="8GB")
    assert not os.listdir(tmp_path)
    assert (plan.workers, plan.stragglers, plan.scheme) == (1000, 1, gcepc.Scheme(groups=2))
    assert plan.entries == pytest.approx((a.T @ a).nnz, rel=0.1)
    assert "would take" in plan.reason and len(plan.alternatives) == 3
    assert all(seconds > plan.seconds for _, seconds in plan.alternatives)
    assert json.loads(json.dumps(plan.to_dict()))["memory"] <= 8e9


def test_a_plan_runs_as_planned(client, tmp_path):
    a, b = random_matrix((80, 300)), random_matrix((300, 20), sparse=False)
    plan = gcepc.plan(a, b, matmul=True, client=client)
    product = plan.run(out=tmp_path / "c.zarr")
    assert (product.report.plan.scheme, product.report.plan.tiles) == (plan.scheme, plan.tiles)
    assert_contract(gcepc.open_matrix(tmp_path / "c.zarr").to_numpy(), a.T, b, plan.bound)


@pytest.mark.parametrize("width", [7, 2000, 2048, 4000])
def test_the_tiles_asked_for_are_the_tiles_planned(width):
    for a in np.ones((2, width)), sp.csr_array(np.ones((2, width))):
        assert gcepc.plan(a, a * 2, tiles=(2, 4), workers=2).tiles == (2, 4)


def test_tiles_that_cannot_fit_are_refused_with_the_figures():
    with pytest.raises(
        gcepc.BudgetError, match=r"20,000 × 20,000 tile.* GiB.*0.93 GiB.*more tiles"
    ):
        gcepc.plan(np.ones((2, 20_000)), tiles=(1, 1), workers=2, memory="1GB")


def test_skew_finer_than_the_statistics_spills_and_stays_right(tmp_path):
    rng = np.random.default_rng(0)
    # Nearly all the entries lie in one bin of rows, which no band can cut evenly.
    rows, cols = rng.integers(0, 300_000, 1_500_000), rng.integers(0, 60_000, 1_500_000)
    a = sp.coo_array((rng.random(len(rows)), (rows, cols)), shape=(2 * 10**8, 60_000))
    short = sp.csr_array((a.data, a.coords), shape=(300_000, 60_000))
    b = sp.coo_array((np.ones(300_000), (np.arange(300_000), cols[:300_000])), shape=a.shape)
    product, _ = inline_product(tmp_path, a, b, memory=300 * MIB, tiles=(1, 1))
    truth = short.T @ sp.csr_array((b.data, b.coords), shape=short.shape)
    assert abs(product.to_scipy() - truth).max() < 1e-12


@pytest.mark.filterwarnings("ignore:.*If they are ids, renumber them")
@pytest.mark.parametrize("scheme", [None, gcepc.Scheme(k_p=2, delta_p=2)])
def test_offsets_past_two_to_the_31(tmp_path, scheme):
    far = 2**31 + 5
    a = sp.coo_array(([2.0, 3, 5], ([0, far, far], [0, 0, 1])), shape=(far + 1, 2))
    b = sp.coo_array(([7.0, 11], ([0, far], [1, 0])), shape=(far + 1, 2))
    product = inline_product(tmp_path, a, b, scheme=scheme)[0]
    np.testing.assert_allclose(product.to_numpy(), [[33, 14], [55, 0]])
    wide = sp.coo_array(([7.0, 11], ([0, 1], [far, 3])), shape=(2, far + 1))
    product = inline_product(tmp_path, sp.eye_array(2) * 2, wide, scheme=scheme)[0].to_scipy()
    assert product.indices.tolist() == [far, 3]
    np.testing.assert_allclose(product.data, [14, 22])


@needs_data
@pytest.mark.parametrize("selection", [{}, {"top_k": 5}, {"threshold": 0.3}], ids=str)
def test_the_size_of_a_real_answer(tmp_path, selection):
    path, job = DATA / "matrices" / "bcsstk13.mtx", {"metric": "cosine", **selection}
    real = inline_product(tmp_path, path, **job)[0].nnz
    assert gcepc.plan(path, workers=2, **job).entries == pytest.approx(real, rel=0.15)


@pytest.mark.parametrize("matmul", [False, True])
@pytest.mark.parametrize("turned", [False, True])
def test_the_size_from_a_thin_sample_in_any_orientation(tmp_path, monkeypatch, matmul, turned):
    monkeypatch.setattr(size, "_SAMPLE_ENTRIES", 20_000)
    a, b = random_matrix((4000, 4000), 0.004), random_matrix((4000, 4000), 0.004, seed=1)
    b = sp.csr_array(b * (np.arange(4000) < 1000))
    left = gcepc.convert(a.T, tmp_path / "a.zarr").T if turned else a
    real = ((a if matmul else a.T) @ b).nnz
    assert gcepc.plan(left, b, matmul=matmul, workers=2).entries == pytest.approx(real, rel=0.05)


def test_requests_to_an_object_store_are_charged_but_refuse_no_job():
    local, remote = (
        Resources(2, 1, 420 * 10**6).reaching([Location(url)]) for url in ("a.zarr", "memory://a")
    )
    assert budget_for(remote).room < budget_for(local).room
    assert budget_for(remote).worker_bytes(budget_for(remote).room) <= remote.memory
    assert budget_for(dataclasses.replace(remote, memory=310 * 10**6)).room > 0
