"""Comparing strategies, with and without uncertainty."""

import numpy as np
import pytest

import malariajax as mj
from tests.support import same_worker

pytestmark = same_worker("osman")


def test_each_strategy_is_measured_against_doing_nothing():
    problem = mj.preset("osman")
    found = mj.compare(problem).isel(scenario=0)
    assert found.strategy.values.tolist() == ["none", "nets", "treatment", "nets+treatment"]
    nets = mj.solve(problem.with_strategy(["nets"]), mj.Direct(tolerance=1e-11))
    idle, row = mj.simulate(problem), found.sel(strategy="nets")
    for name in ("infections", "deaths"):
        averted = idle.outputs[name].sum() - nets.outputs[name].sum()
        assert row[f"{name}_averted"] == pytest.approx(float(averted), rel=1e-4)
    assert row.spend == pytest.approx(float(5 * (nets.controls["nets"] ** 2).sum()), rel=1e-4)
    assert row.acer == row.spend / row.infections_averted


def test_a_control_that_does_nothing_gives_a_tie_and_no_huge_ratio():
    table = mj.cost_effectiveness(mj.compare(mj.preset("osman").with_parameters(c=1e-9)))
    assert table.status.tolist() == ["frontier", "frontier", "dominated", "dominated"]
    assert table.tie.tolist() == ["", "", "none", "nets"]
    assert table.icer.notna().tolist() == [False, True, False, False]


def test_uncertainty_is_summed_up_over_the_scenarios_that_converged():
    values = mj.draw({"b": (0.2, 0.6), "c": "gamma:0.5:0.2"}, 6, seed=1)
    values["b"][-1] = np.nan
    found = mj.compare(mj.preset("osman").with_parameters(**values))
    assert found.converged.values.tolist() == [True] * 5 + [False]
    spend, effect = found.spend.values[:5], found.infections_averted.values[:5]
    table = mj.cost_effectiveness(found, coverage=1)
    np.testing.assert_allclose(table[["cost", "effect_high"]].T, [spend.mean(0), effect.max(0)])

    curves = mj.acceptability(found, [5, 10, 20, 40])
    benefit = curves.willingness.values[:, None, None] * effect - spend
    wins = benefit == benefit.max(2, keepdims=True)
    np.testing.assert_allclose(curves.probability, wins.mean(1))
    evpi = benefit.max(2).mean(1) - benefit.mean(1).max(1)
    np.testing.assert_allclose(curves.evpi, evpi, atol=1e-9)
    assert evpi.max() > 1
    pair = found.sel(strategy=["none", "nets"]).isel(scenario=0)
    assert mj.acceptability(pair, 1e4).probability.values.tolist() == [[0, 1]]


def test_no_strategy_is_called_best_if_every_scenario_has_one_that_failed():
    problem = mj.preset("osman").with_parameters(b=[0.3, 0.4])
    found = mj.compare(problem, method=mj.Direct(max_iterations=1))
    assert not found.converged.any()
    with pytest.raises(mj.InputError, match="none can be called best"):
        mj.acceptability(found)
