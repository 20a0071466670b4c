"""Small files of kinds that are easily misread, each with its right value."""

from pathlib import Path

import numpy as np
import pytest

import malariajax as mj

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

TENTHS = {"units": {"temperature": "0.1C", "rain": "0.1mm"}}
CLIMATES = {
    "one_month_over_a_metre.csv": {"rain": 9.07},
    "monthly_sums_in_metres.csv": {"rain": 2.9169},
    "era5_summed_by_month.nc": {"rain": 1.734},
    "ghcn_rain_only.csv": {"rain": 1.731},
    "weeks_with_bounds.nc": {"start": "2015-01-05"},
    "export_precip_one_woreda.csv": {"sites": ("Velmora",), "rain": 1.5},
    "tenths_minus_99.csv": {"options": TENTHS, "temperature": -0.225, "missing": 0},
    "sheet_per_station.xlsx": {"sites": ("Velmora", "Tasquin")},
    "week_as_range.csv": {"periods": 4, "start": "2021-01-04", "temperature": 25.5, "rain": 3.5},
    "old_workbook.xls": {"periods": 12, "temperature": 25, "rain": 2.9169},
    "chart_export.csv": {"periods": 5, "rain": 4.5},
    "run_together_headings.csv": {"periods": 4, "temperature": 25, "rain": 10},
    "months_since.nc": {"start": "2015-01-01", "rain": 3.29},
    "rain_rate.nc": {"rain": 3.457},
    "fine_grid_rain.nc coarse_grid_temperature.nc": {
        "options": {"sites": ["8.5,-12.5"]},
        "sites": ("8.5N 12.5W",),
        "temperature": 25.85,
        "rain": 3.29,
    },
}
CASES = {
    "quarters_by_name.csv": {"start": "2019-01-01", "second": "2019-04-01", "missing": 0},
    "week_six_digits_early.csv": {"periods": 10, "start": "2021-01-04", "second": "2021-01-11"},
    "week_ending.csv": {"start": "2021-01-04"},
    "accent_two_ways.csv": {"sites": ("Velmoré",), "cases": 100},
    "week_as_range.csv": {"periods": 4, "cases": 26},
    "week_53.csv": {"periods": 5, "start": "2025-12-14", "cases": 30},
    "imputed_cases.csv": {"cases": 999},
    "cases_column_per_site.csv": {"sites": ("Velmora", "Tasquin", "Obrelle"), "cases": 42},
    "dhis2_pivot.csv": {"sites": ("Velmora",), "periods": 36},
    "month_jly.csv": {"periods": 12, "cases": 186},
    "two_row_header.csv": {"periods": 4, "cases": 100},
    "units_row_cases.csv": {"periods": 4, "cases": 100},
}


def fault(name):
    return Path(__file__).with_name("faults") / name


def check(record, right, values, **found):
    found |= {"sites": record.sites, "periods": len(record.edges) - 1}
    found |= {"start": str(record.edges[0]), "second": str(record.edges[1])}
    found["missing"] = sum(np.isnan(each).sum() for each in values)
    for name in set(right) - {"options"}:
        is_number = isinstance(found[name], float)
        assert found[name] == (pytest.approx(right[name], 2e-3) if is_number else right[name]), name


@pytest.mark.parametrize("names", CLIMATES)
def test_climates(names):
    climate = mj.read_climate(*map(fault, names.split()), **CLIMATES[names].get("options", {}))
    means = {name: np.nanmean(values) for name, values in climate.variables.items()}
    check(climate, CLIMATES[names], climate.variables.values(), **means)


@pytest.mark.parametrize("name", CASES)
def test_cases(name):
    cases = mj.read_cases(fault(name))
    check(cases, CASES[name], [cases.counts], cases=np.nansum(cases.counts))


def test_the_soil_is_not_the_air():
    with pytest.raises(mj.InputError, match=r"no air temperature or rain among stl1 \(Soil"):
        mj.read_climate(fault("soil_temperature.nc"))
