"""The paper's experiments and the simulation, at a tiny size."""

import importlib
import math
from pathlib import Path

import numpy as np
import pytest

PIPELINES = Path(__file__).parents[1] / "pipelines"


@pytest.fixture
def paper(monkeypatch):
    monkeypatch.syspath_prepend(PIPELINES)
    return importlib.import_module("paper")


@pytest.fixture
def simulation(monkeypatch):
    monkeypatch.syspath_prepend(PIPELINES / "benchmarks")
    return importlib.import_module("simulation")


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG")


def test_the_default_is_more_accurate_and_earlier_than_the_papers_choice(paper, tmp_path, capsys):
    options = "--size 120 --density 0.1 --k-p 6 --workers 72 --orders 8 --corner 16 --whole 1 2 4 6"
    rows = paper.main([*options.split(), "--plots", str(tmp_path)])

    assert [row.threshold for row in rows] == [61, 51, 41, 37, 53, 11]
    for row in rows:
        assert max(row.ours.errors) <= 1e-10
        assert row.ours.entry_error <= 1e-10
        assert max(row.paper.responses) <= row.threshold
        assert (row.ours.whole_error is None) == (row.delta_p in (3, 5))
        assert (row.ours.whole_error or 0) <= 1e-10
    assert np.mean(rows[0].ours.responses) < np.mean(rows[0].paper.responses) / 2
    epc = rows[-1]
    assert set(epc.paper.responses) == {11}
    assert 10 * np.median(epc.ours.errors) < np.median(epc.paper.errors) < 1e-6
    assert "| 6 | 11 | 11.0 |" in capsys.readouterr().out
    assert is_png(tmp_path / "paper-tradeoff.png") and is_png(tmp_path / "paper-worker-time.png")


def test_the_simulation_runs_on_costs_that_it_measures(simulation, client, tmp_path):
    tiny = "--workers 10 20 --runs 2 --sample-scale 0.02 --loop-tiles 2 --loop-repeats 1"
    options = simulation.parse(tiny.split())
    costs = simulation.measure(client, options)
    results = simulation.simulate(costs, options)

    for load in "sparse", "dense":
        assert costs.tasks[load][simulation.DEFAULT].accumulating == pytest.approx(10)
        for policy in simulation.POLICIES:
            times = results.seconds[load][policy]
            assert times.shape == (2, 2)
            assert (times >= 3 * costs.tasks[load][policy].product).all()
    text = simulation.tables(costs, results)
    assert text.startswith("Simulated") and "| dense, 20 |" in text
    simulation.plot(results, tmp_path / "simulation.png")
    assert is_png(tmp_path / "simulation.png")


def simulated(simulation, policy, tail=2.0, seed=0, workers=30, per_task=0.0):
    costs, loop = simulation.TaskCosts(10.0, 0.0, 1.0), simulation.LoopCosts(per_task, 0.0)
    return simulation.Simulation(policy, workers, costs, loop, tail, seed).run()


def test_without_delays_the_remedies_that_do_not_mix_cost_nothing(simulation):
    policies = simulation.UNCODED, simulation.BACKUPS, simulation.DEFAULT
    uncoded, backups, default = (simulated(simulation, policy, math.inf) for policy in policies)
    # A worker runs three products of 10 s; sums of 1 s may come between them, and one follows.
    assert 31 <= uncoded.seconds <= 34
    assert uncoded.sent == backups.sent == 4 * 30
    assert uncoded.seconds == backups.seconds == default.seconds


def test_a_seed_fixes_a_run(simulation):
    for policy in simulation.POLICIES:
        first, again, other = (simulated(simulation, policy, seed=s).seconds for s in (1, 1, 2))
        assert first == again != other


def test_every_remedy_shortens_a_heavy_tail(simulation):
    uncoded, *remedies = (
        np.median([simulated(simulation, policy, 1.2, seed).seconds for seed in range(5)])
        for policy in simulation.POLICIES
    )
    assert max(remedies) < uncoded / 2


def test_past_its_limit_the_loop_sets_the_pace(simulation):
    # A tile is four tasks, of 31 seconds together.
    limit = simulation.loop_limit(31 / 4, 0.2, [10, 100], [0.0, 0.0])
    assert limit == pytest.approx(38.75)
    below, above = (
        simulated(simulation, simulation.UNCODED, math.inf, workers=workers, per_task=0.2)
        for workers in (10, 160)
    )
    assert below.seconds < 1.25 * 31
    assert above.seconds == pytest.approx(31 * 160 / limit, rel=0.1)
