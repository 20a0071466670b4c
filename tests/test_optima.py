"""The reference optima, with each schedule scored again by SciPy on equations of its own."""

import json

import numpy as np
import optax
import pandas as pd
import pytest

import malariajax as mj
from benchmarks.cases import Case, score
from malariajax import presets
from malariajax.config import chosen_backend
from malariajax.models.optima import LEAST_COSTS
from tests.support import COUNTRIES, ROOT, by_model, real_file, same_worker, schedules

ROWS = json.loads((ROOT / "tests/reference/optima.json").read_text())
PRESETS = list(dict.fromkeys(row["preset"] for row in ROWS))
ADAM = mj.Direct(optax.adam(0.05), tolerance=1e-4)
# CI runs these on the native back end, and their sister models on XLA too.
VARIANTS, EXHAUSTIVE = (
    ("okosun-mass-action", "okosun-vaccine", "kenya-epidemic"),
    pytest.mark.exhaustive,
)


def batch(preset):
    rows = [row for row in ROWS if row["preset"] == preset and "climate" not in row]
    defaults = vars(Case(preset).parameters())
    names = {name for row in rows for name in row["set"]}
    varied = {n: np.array([row["set"].get(n, defaults[n]) for row in rows]) for n in names}
    case = Case(preset, varied, len(rows))
    problem = case.problem().with_strategy([row["controls"] for row in rows])
    return case, problem, np.array([row["objective"] for row in rows])


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("method", [mj.Sweep(), mj.Direct()], ids=["sweep", "direct"])
@pytest.mark.parametrize(
    "preset",
    [
        pytest.param(p, marks=by_model(p, p == "asendabo") + [EXHAUSTIVE] * (p in VARIANTS))
        for p in PRESETS
    ],
)
def test_each_method_meets_every_row(preset, method):
    case, problem, least = batch(preset)
    solution = mj.solve(problem, method)
    true_cost = score(case, schedules(solution))
    assert solution.converged.all()
    assert solution.backend == chosen_backend()
    assert (true_cost <= least * (1 + 1e-6)).all()
    np.testing.assert_allclose(solution.objective, true_cost, rtol=1e-6)
    for name, levels in solution.controls.items():
        assert (levels >= 0).all()
        assert (levels <= problem.bounds[name][1] * problem.in_use[name][:, None]).all()
    default = mj.solve(problem)
    assert default.converged.all()
    np.testing.assert_allclose(default.objective, true_cost, rtol=2e-6)


@pytest.mark.parametrize(
    "preset",
    [pytest.param(p, marks=by_model(p, thorough=p not in ("district", "osman"))) for p in PRESETS],
)
def test_adam_comes_close(preset):
    case, problem, least = batch(preset)
    assert (score(case, schedules(mj.solve(problem, ADAM))) <= least * (1 + 1e-4)).all()


def weather_of(sites):
    table = pd.read_csv(real_file(COUNTRIES), parse_dates=["date"])
    table["days"] = table.date.dt.days_in_month
    table["middle"] = (table.date - pd.Timestamp("2014-01-01")).dt.days + table.days / 2
    table["rain"] = table.rain_mm_month / table.days
    series = [
        table[table.iso3 == site][["middle", "temp_c", "rain"]].to_numpy().T for site in sites
    ]
    return lambda t, _: np.array([[np.interp(t, s[0], s[k]) for s in series] for k in (1, 2)])


@same_worker("countries")
@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize(
    "method",
    [None, pytest.param(mj.Direct(), marks=pytest.mark.thorough)],
    ids=["default", "direct"],
)
def test_real_climates(method):
    rows = [row for row in ROWS if "climate" in row]
    sites = [row["site"] for row in rows]
    climate = mj.read_climate(real_file(COUNTRIES)).select(sites)
    solution = mj.solve(mj.preset("district").with_climate(climate, "2014-01-01"), method)
    true_cost = score(Case("district", size=len(sites)), schedules(solution), weather_of(sites))
    assert solution.converged.all()
    assert (true_cost <= np.array([row["objective"] for row in rows]) * (1 + 1e-5)).all()
    np.testing.assert_allclose(solution.objective, true_cost, rtol=1e-5)


@same_worker("countries")
def test_uncontrolled_sierra_leone_is_stiff_but_right():
    climate = mj.read_climate(real_file(COUNTRIES)).select("SLE")
    problem = mj.preset("district").with_climate(climate, "2014-01-01").with_strategy([])
    solution = mj.solve(problem)
    assert solution.converged
    assert solution.objective == pytest.approx(249_707_763, rel=1e-6)


@same_worker("asendabo")
def test_uncontrolled_asendabo():
    assert mj.simulate(mj.preset("asendabo")).objective == pytest.approx(403_101_415, rel=1e-8)


@same_worker("asendabo")
def test_several_starts_reach_the_best_known_cost_of_nets_alone():
    best = mj.solve(mj.preset("asendabo").with_strategy(["nets"]), starts=4)
    assert best.converged
    assert score(Case("asendabo"), schedules(best)[None])[0] <= 41_961_200 * (1 + 1e-6)


@same_worker("asendabo")
def test_the_trend_preset_reaches_its_optimum_near_the_plain_one():
    plain, trend = (mj.solve(mj.preset(name)) for name in ("asendabo", "asendabo-trend"))
    assert trend.converged
    assert trend.objective == pytest.approx(LEAST_COSTS["asendabo-trend"], rel=1e-6)
    assert 1e-6 < abs(trend.objective / plain.objective - 1) < 0.05


def test_the_check_commands_optima_are_the_references():
    plain = [row for row in ROWS if not row["set"] and "climate" not in row]
    fullest = {row["preset"]: row for row in sorted(plain, key=lambda row: len(row["controls"]))}
    assert set(LEAST_COSTS) == set(presets.PRESETS) - {"programme"}
    for name, row in fullest.items():
        assert LEAST_COSTS[name] == row["objective"]
