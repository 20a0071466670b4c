"""Real downloads, against the readings published with them. Means are of the values present."""

import numpy as np
import pytest

import malariajax as mj
from tests.support import COUNTRIES, real_file

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

DAILY = {"units": {"rain": "mm/day"}}
VALUES_PER_WINDOW = [  # Files, options, sites, periods, °C, mm a day.
    (COUNTRIES, {}, 49, 312, 24.8883, 2.8850),
    ("climate/era5land_monthly_sierra_leone_1990_2025.nc", {}, 922, 428, 25.5533, 6.5311),
    ("climate/kenya_47_counties_daily_2019.csv", {}, 47, 365, 22.1718, 3.6725),
    ("cases/covariates_surat.csv", DAILY | {"columns": {"rain": "rain"}}, 1, 216, 27.2494, 3.3463),
    ("cases/kericho_cases_climate_1979_2004.csv", DAILY, 1, 310, 17.52, 5.49),
    ("formats/cckp_tas_1991_2016.csv formats/cckp_pr_1991_2016.csv", {}, 17, 312, 18.6694, 3.59),
    ("formats/nasa_power_daily_doy_header_vietnam.csv", {}, 1, 1462, 23.3494, 5.6889),
    ("formats/nasa_power_monthly_wide_mumbai.csv", {}, 1, 132, 26.8280, 7.7603),
    ("formats/open_meteo_daily_colombo.csv", {}, 1, 7082, 26.6081, 7.4641),
    ("formats/gee_era5land_daily_sierra_leone.csv", {}, 2, 59, 27.8487, 0.1332),
    ("formats/emi_wide_daily_rain_2022_08.csv", {}, 156, 31, None, 7.3477),
    ("formats/cmip6_tas_day_CESM2-WACCM_noleap.nc", {"sites": ["4.24,0"]}, 1, 3653, 27.6884, None),
    ("formats/cmip6_pr_Amon_HadGEM3_360day.nc", {}, 20, 12, None, 1.3933),
]


@pytest.mark.parametrize("reading", VALUES_PER_WINDOW, ids=lambda reading: reading[0])
def test_climate(reading):
    files, options, sites, periods, *means = reading
    climate = mj.read_climate(*map(real_file, files.split()), **options)
    assert (len(climate.sites), len(climate.edges) - 1) == (sites, periods)
    expected = {n: m for n, m in zip(("temperature", "rain"), means, strict=True) if m}
    found = {name: np.nanmean(values) for name, values in climate.variables.items()}
    assert found == pytest.approx(expected, abs=6e-5)


@pytest.mark.parametrize(
    ("file", "complaint"),
    [
        ("formats/open_meteo_daily_wind_only_seattle.csv", "no temperature or rain"),
        ("cases/covariates_surat.csv", "--column rain"),
        ("cases/kericho_cases_climate_1979_2004.csv", "--unit rain"),
    ],
)
def test_what_cannot_be_known(file, complaint):
    with pytest.raises(mj.InputError, match=complaint):
        mj.read_climate(real_file(file))


@pytest.mark.parametrize(
    ("file", "columns", "sites", "rows", "total"),
    [
        ("cases/data_mal_Surat.csv", {"cases": "PF"}, 1, 216, 61_364),
        ("cases/kericho_cases_climate_1979_2004.csv", {}, 1, 310, 34_225),
        ("formats/dhis2_weekly_2023W16_laos.csv", {}, 18, 707, 15_656),
    ],
)
def test_cases(file, columns, sites, rows, total):
    counts = mj.read_cases(real_file(file), columns=columns).counts
    assert (len(counts), np.isfinite(counts).sum(), np.nansum(counts)) == (sites, rows, total)
