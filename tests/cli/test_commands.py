"""The commands, from their arguments to their files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import malariajax as mj
from tests.support import COUNTRIES, ROOT, real_file, same_worker

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")


@same_worker("countries")
def test_made_up_climates_from_cool_and_dry_to_hot_and_wet_converge(command):
    months, draw = pd.date_range("2014-01-01", periods=48, freq="MS"), np.random.default_rng(0)
    wave = 1 + np.cos(np.arange(48) * np.pi / 6)
    sites = [
        {
            "site": f"{t} {wet}",
            "temp_c": t + wave,
            "rain_total": wet * wave * draw.gamma(9, 1 / 9, 48),
        }
        for t in (14, 20, 25, 29)
        for wet in (5, 100, 400)
    ]
    pd.concat(pd.DataFrame(site | {"date": months}) for site in sites).to_csv("c.csv", index=False)
    assert "12 of 12 converged" in command("solve district --climate c.csv").out


@same_worker("countries")
def test_every_country_converges(command):
    done = command("solve district --start 2014-01-01 --out a.nc --climate", real_file(COUNTRIES))
    assert done.status == 0
    assert "49 of 49 converged" in done.out
    assert "Solving: 49 of 49" in done.err
    for heading in ("cost without control", "infections averted", "mean nets"):
        assert heading in done.out
    result = xr.load_dataset("a.nc").swap_dims(scenario="site")
    assert result.controls.shape == (49, 156, 3)
    assert result.objective.sel(site="ETH") == pytest.approx(3185845.845, rel=1e-5)
    assert result.uncontrolled_objective.sel(site="SLE") == pytest.approx(249_707_763, rel=1e-7)


@same_worker("osman")
def test_rows_and_ranges_multiply_with_the_last_fastest(command):
    Path("rows.csv").write_text("name,controls,w_nets\nboth,nets+treatment,10\n=one,nets,10\n")
    done = command("solve osman --scenarios rows.csv --vary c=0.5:0.6:2 --out a.nc --json")
    printed, result = json.loads(done.out), xr.load_dataset("a.nc")
    assert result.name.values.tolist() == ["both", "both", "=one", "=one"]
    assert result.c.values.tolist() == [0.5, 0.6, 0.5, 0.6]
    assert printed["converged"] == [True] * 4
    assert printed["objective"] == result.objective.values.tolist()
    assert printed["objective"][0] == pytest.approx(363.88, abs=0.01)
    assert printed["objective"][2] == pytest.approx(printed["objective"][3])
    assert result.attrs["format_version"] == 1
    assert "rows.csv" in json.loads(result.attrs["study"])["sha256"]

    command("solve osman --scenarios rows.csv --vary c=0.5:0.6:2 --out a.csv")
    table = pd.read_csv("a.csv")
    np.testing.assert_allclose(table.I_h, result.states.sel(state="I_h").values.ravel())
    assert table.name.iloc[-1] == "'=one"


@same_worker("osman")
def test_a_failure_is_explained_and_still_written(command):
    done = command("solve osman --max-iterations 1 --out a.nc")
    assert done.status == 1
    assert "--max-iterations" in done.out
    assert not xr.load_dataset("a.nc").converged.any()


@same_worker("osman")
def test_simulate_takes_levels(command):
    printed = json.loads(command("simulate osman --vary nets=0:1:2 --json").out)
    assert printed["objective"][0] == printed["uncontrolled_objective"][0]
    assert printed["totals"]["infections"][1] == 0


@same_worker("example")
def test_a_model_of_ones_own(command):
    done = command("solve --json --set biting=0.25", f"{ROOT}/examples/own_model.py:problem")
    assert json.loads(done.out)["converged"] == [True]


def test_a_mistake_in_ones_own_model_is_placed(command):
    Path("model.py").write_text("import malariajax\nproblem = 1 / 0\n")
    done = command("solve model.py:problem")
    assert done.status == 2
    assert done.err == "Error: model.py, line 2: ZeroDivisionError: division by zero\n"


def test_presets(command):
    assert "kenya-low-risk" in command("presets").out
    assert "assumed" in command("presets district").out
    entry = json.loads(command("presets kenya-endemic --json").out)["parameters"]["mu_v"]
    assert (entry["value"], entry["unit"], entry["range"]) == (0.04, "1/day", "[0, inf)")


@pytest.mark.parametrize(("unit", "year"), [("day", 365.25), ("weeks", 365.25 / 7), ("year", 1)])
def test_a_yearly_discount_is_in_the_models_unit_of_time(command, unit, year):
    Path(f"in_{unit}.py").write_text(f"""
import malariajax as mj

problem = mj.Problem(
    lambda t, x, u, p: {{"x": u.u}},
    lambda t, x, u, p: x.x,
    initial_state={{"x": 1}},
    controls={{"u": (0, 1)}},
    quantities={{"time": mj.Quantity("time", "{unit}")}},
    horizon={10 * year},
    intervals=10,
)
""")
    printed = json.loads(command(f"simulate in_{unit}.py:problem --discount 0.05 --json").out)
    assert printed["objective"] == pytest.approx([year * -np.expm1(-0.5) / 0.05], rel=1e-6)


def test_the_version_is_printed_and_cited(command):
    assert command("--version").out == f"malariajax {mj.__version__}\n"
    assert f"version: {mj.__version__}\n" in (ROOT / "CITATION.cff").read_text()
