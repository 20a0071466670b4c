"""One known climate, written in many ways. Each is read rightly, or refused with its cause."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xlwt

import malariajax as mj
from malariajax.files.tables import cells

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

SITES = ("Velmoré", "Tasquin")
DAYS = pd.date_range("2018-01-01", "2018-12-31")


def known(seed):
    """Temperature and rain by site and day, from a desert to a monsoon, with one great storm."""
    draw, wave = np.random.default_rng(seed), np.sin(np.arange(len(DAYS)) / 58)
    wetness = draw.choice([0.3, 3, 10])
    rain = wetness * draw.gamma(0.5, 2, (2, len(DAYS))) * (1 + 0.9 * wave)
    rain[0, 100] = 900
    return (draw.uniform(15, 28, (2, 1)) + 4 * wave).round(1), rain.round(1)


def starts(period):
    if period == "ten days":
        return DAYS[DAYS.day.isin([1, 11, 21])]
    return {"day": DAYS, "week": DAYS[:364:7], "month": DAYS[DAYS.day == 1]}[period]


def over(values, period):
    """Each period's mean, and its length."""
    firsts = DAYS.get_indexer(starts(period))
    lengths = np.diff(firsts, append=364 if period == "week" else 365)
    return np.add.reduceat(values[:, : lengths.sum()], firsts, axis=1) / lengths, lengths


# The headings, the temperature's unit, and the rain's as millimetres and whether it is a total.
CELSIUS, KELVIN, FAHRENHEIT = (1, 0), (1, 273.15), (1.8, 32)
UNITS = {
    "stated": ("temp (°C)", CELSIUS, "rain (mm/day)", 1, False),
    "summed": ("meantemperature", CELSIUS, "rainsum", 1, True),
    "imperial": ("temp (°F)", FAHRENHEIT, "total rain (inches)", 25.4, True),
    "tenths": ("temp (0.1 °C)", (10, 0), "rain sum (0.1 mm)", 0.1, True),
    "ERA5-Land": ("temperature_2m", KELVIN, "total_precipitation_sum", 1000, True),
    "ERA5": ("mean_2m_air_temperature", KELVIN, "total_precipitation", 1000, True),
    "POWER": ("T2M", CELSIUS, "PRECTOTCORR", 1, False),
    "bare totals": ("temp", CELSIUS, "rain", 1, True),
    "bare means": ("temp", KELVIN, "rain", 1, False),
}
DATES = {
    "date": lambda first, last: f"{first:%Y-%m-%d}",
    "period": lambda first, last: f"{first:%Y-%m-%d}/{last:%Y-%m-%d}",
    "end date": lambda first, last: f"{last:%d %b %Y}",
}
LAYOUTS = ("long", "by variable", "sheets", "old sheets", "site columns", "long text")


def write(table, layout, folder, dated):
    path = folder / {"sheets": "a.xlsx", "old sheets": "a.xls"}.get(layout, "a.csv")
    by_site = {site: rows.drop(columns="site") for site, rows in table.groupby("site", sort=False)}
    if layout == "sheets":
        with pd.ExcelWriter(path) as book:
            for site, rows in by_site.items():
                rows.to_excel(book, sheet_name=site, index=False)
    elif layout == "old sheets":
        book = xlwt.Workbook()
        for site, rows in by_site.items():
            sheet = book.add_sheet(site)
            for place, value in np.ndenumerate(np.vstack([rows.columns, rows.to_numpy()])):
                sheet.write(*place, value)
        book.save(path)
    elif layout == "site columns":
        parts = [rows.set_index(dated).add_suffix(f" {site}") for site, rows in by_site.items()]
        pd.concat(parts, axis=1).to_csv(path, sep=";", decimal=",")
    else:
        table = table.melt(["site", dated]) if layout == "by variable" else table
        path.write_text(
            f"A title\n\n{table.to_csv(index=False)}Total,,1,1\nSource: made up\n", "utf-8"
        )
    return path


def check(climate, temperature, rain, period):
    period = "month" if period == "ten days" else period
    assert (climate.period, str(climate.edges[0])) == (period, "2018-01-01")
    for name, values in {"temperature": temperature, "rain": rain}.items():
        np.testing.assert_allclose(climate.variables[name], over(values, period)[0], 1e-6, 1e-6)


EVERY = list(itertools.product(UNITS, DATES, LAYOUTS, ("day", "week", "ten days", "month")))


@pytest.mark.parametrize("seed", range(120))
def test_tables(seed, tmp_path, monkeypatch):
    units, dated, layout, period = EVERY[np.random.default_rng(seed).integers(len(EVERY))]
    (warm, (scale, offset), wet, millimetres, is_total), (temperature, rain) = (
        UNITS[units],
        known(seed),
    )
    means, lengths = over(rain, period)
    ends = starts(period) + pd.to_timedelta(lengths - 1, "D")
    table = pd.DataFrame(
        {
            "site": np.repeat(SITES, len(lengths)),
            dated: 2 * list(map(DATES[dated], starts(period), ends)),
            warm: (over(temperature, period)[0] * scale + offset).ravel(),
            wet: (means * (lengths if is_total else 1) / millimetres).ravel(),
        }
    )
    if layout == "long text":
        monkeypatch.setattr(cells, "MOST_BYTES_READ_WHOLE", 500)
    path, doubt = write(table, layout, tmp_path, dated), None
    try:
        climate = mj.read_climate(path)
    except mj.InputError as error:
        doubt = str(error)
        climate = mj.read_climate(path, units={"rain": "mm/period" if is_total else "mm/day"})
    assert doubt is None or (units.startswith("bare") and "rain could be rain a day or" in doubt)
    assert climate.sites == SITES
    check(climate, temperature, rain, period)


NETCDF = {
    "flux": ({"units": "kg m-2 s-1", "standard_name": "precipitation_flux"}, 86400, False),
    "metres a day": ({"units": "m day**-1"}, 1000, False),
    "sum": ({"units": "m", "cell_methods": "time: sum"}, 1000, True),
    "sum of days": ({"units": "mm/day", "cell_methods": "area: mean time: sum"}, 1, True),
    "tenths": ({"units": "0.1 mm", "cell_methods": "time: sum (interval: 1 day)"}, 0.1, True),
}


def save(path, times, temperature, rain, attributes, bounds=None):
    axes, warm = (
        ("station", "time"),
        {"units": "degrees_Celsius", "standard_name": "air_temperature"},
    )
    time = {"units": "hours since 2018-01-01"} | ({} if bounds is None else {"bounds": "edges"})
    variables = {"x": (axes, temperature, warm), "tp": (axes, rain, attributes)}
    variables |= {} if bounds is None else {"edges": (("time", "end"), bounds)}
    xr.Dataset(variables, {"time": ("time", times, time), "station": list(SITES)}).to_netcdf(path)
    return path


@pytest.mark.parametrize("period", ["day", "week", "ten days", "month"])
@pytest.mark.parametrize("units", NETCDF)
def test_netcdf_stamped_at_each_periods_end(units, period, tmp_path):
    (attributes, millimetres, is_total), (temperature, rain) = NETCDF[units], known(1)
    means, lengths = over(rain, period)
    ends, values = 24 * lengths.cumsum(), means * (lengths if is_total else 1) / millimetres
    bounds = np.column_stack([ends - 24 * lengths, ends])
    path = save(tmp_path / "a.nc", ends, over(temperature, period)[0], values, attributes, bounds)
    check(mj.read_climate(path), temperature, rain, period)


@pytest.mark.parametrize("form", ["ERA5", "ERA5-Land", "table"])
def test_hours_become_days(form, tmp_path):
    temperature, rain = known(2)
    warmth = temperature.repeat(24, axis=1) + np.tile(np.sin(np.arange(24) * np.pi / 12), 365)
    fallen = rain[..., None] * np.random.default_rng(0).dirichlet(np.full(24, 5), rain.shape)
    if form == "table":
        times = pd.date_range("2018-01-01", periods=24 * 365, freq="h").strftime("%Y-%m-%dT%H:%M")
        columns = {"site": np.repeat(SITES, len(times)), "time": [*times] * 2}
        columns |= {"temperature_2m (°C)": warmth.ravel(), "precipitation (mm)": fallen.ravel()}
        pd.DataFrame(columns).to_csv(path := tmp_path / "a.csv", index=False)
        check(mj.read_climate(path), temperature, rain, "day")
        return
    # ECMWF stamps rain with the end of its hour; ERA5-Land's is the total since midnight.
    fallen = (fallen.cumsum(axis=2) if form == "ERA5-Land" else fallen).reshape(2, -1) / 1000
    later, earlier = np.pad(fallen, ((0, 0), (1, 0))), np.pad(warmth, ((0, 0), (0, 1)), "edge")
    path = save(tmp_path / "a.nc", np.arange(24 * 365 + 1), earlier, later, {"units": "m"})
    climate = mj.read_climate(path)
    np.testing.assert_allclose(climate.variables["rain"][:, :365], rain, atol=1e-9)
    np.testing.assert_allclose(climate.variables["temperature"][:, :365], temperature)


@pytest.mark.parametrize(
    ("rain", "warmth", "right"),
    [
        (("   25", "    0"), "250", (2.5, 25)),
        (("2.5", "0.0"), "25.0", (2.5, 25)),
        (("0.10", "0.00"), "77", (2.54, 25)),
    ],
)
def test_the_three_forms_of_ghcn(rain, warmth, right, tmp_path):
    rows = [f"XX000000001,2020-01-0{day},{wet},{warmth}" for day, wet in enumerate(rain, 1)]
    (tmp_path / "a.csv").write_text("\n".join(["STATION,DATE,PRCP,TAVG", *rows]))
    found = mj.read_climate(tmp_path / "a.csv").variables
    assert (found["rain"][0, 0], found["temperature"][0, 0]) == pytest.approx(right)


def test_an_unknown_unit_is_refused(tmp_path):
    path = save(tmp_path / "a.nc", [0, 24], np.ones((2, 2)), np.ones((2, 2)), {"units": "W m-2"})
    with pytest.raises(mj.InputError, match="tp is in 'W m-2', which is no unit of rain"):
        mj.read_climate(path)


def test_a_fine_grid_is_averaged_onto_a_coarse_one(tmp_path):
    def grid(name, unit, degrees, values):
        places = {"time": DAYS[:2], "lat": degrees, "lon": degrees}
        shape, axes = (2, len(degrees), len(degrees)), ("time", "lat", "lon")
        variable = (axes, np.broadcast_to(values, shape), {"units": unit})
        xr.Dataset({name: variable}, places).to_netcdf(tmp_path / f"{name}.nc")
        return tmp_path / f"{name}.nc"

    rain = grid("precip", "mm/day", [0.75, 1.25, 1.75, 2.25], [1.0, 2, 3, 5])
    climate = mj.read_climate(rain, grid("tas", "K", [1.0, 2.0], 300.0))
    assert climate.sites == ("1N 1E", "1N 2E", "2N 1E", "2N 2E")
    assert climate.variables["rain"][:, 0].tolist() == [1.5, 4, 1.5, 4]
