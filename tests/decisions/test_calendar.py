"""Plans by calendar month."""

import numpy as np
import pytest

import malariajax as mj
from malariajax.decisions.calendar import dated
from tests.problems import tank, tank_optimum
from tests.support import ROOT


def test_levels_change_on_the_first_of_each_month():
    rain = mj.Series([0, 35, 70], [0.1] * 3)
    problem = tank.with_grid(horizon=70).with_parameters(leak=0.05, target=9, rain=rain)
    found = mj.calendar_plan(problem, "2028-01-20")
    table = mj.plan_table(found)
    assert table.first_day.astype(str).tolist() == ["2028-01-20", "2028-02-01", "2028-03-01"]
    assert table.last_day.astype(str).tolist() == ["2028-01-31", "2028-02-29", "2028-03-29"]
    cost, levels = tank_optimum(0.05, target=9, times=[0, 12, 41, 70])
    finer, _ = tank_optimum(0.05, target=9, times=np.linspace(0, 70, 9))
    assert [found.objective.item(), found.finer_objective.item()] == pytest.approx(
        [cost, finer], rel=1e-5
    )
    np.testing.assert_allclose(table.pump, levels, atol=2e-3)


def test_intervals_under_a_day_have_times_in_place_of_days():
    result = mj.load(ROOT / "tests/stored/1/solution.nc")
    short = dated(result.assign_coords(time=result.time / 40), np.datetime64("2027-01-01"))
    assert str(mj.plan_table(short).end[0]) == "2027-01-01 06:00:00"
