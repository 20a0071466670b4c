"""Gaps, the average year and the seasonal fit."""

import jax
import numpy as np
import pytest

import malariajax as mj
from malariajax.climate.sites import match_sites

EDGES = np.arange("2000-01", "2004-02", dtype="datetime64[M]").astype("datetime64[D]")
MIDDLES = np.convolve((EDGES - EDGES[0]).astype(float), [0.5, 0.5], "valid")


def climate(values, missing=()):
    values = np.array([values], float)
    values[0, list(missing)] = np.nan
    return mj.Climate(("A",), EDGES, "month", {"temperature": values, "rain": values})


def test_a_short_gap_is_bridged():
    driven = mj.preset("district").with_climate(climate(np.arange(48), [5, 6]))
    assert driven.parameters["rain"].values.tolist() == list(range(48))


def test_a_long_gap_needs_a_choice():
    gappy = climate(np.arange(48), [12, 13, 14])
    with pytest.raises(mj.InputError, match=r"A has a long gap .* 2001-01-01.*average-year"):
        mj.preset("district").with_climate(gappy)
    filled = gappy.with_average_year(end="2004-01-31").variables["rain"][0]
    assert filled[[12, 13, 14, 48]].tolist() == [20, 21, 22, 20]


def test_the_fit_recovers_a_signal_and_drives_a_model_from_any_date():
    def truth(t):
        angle = 2 * np.pi * t / 365.25
        return 20 + 1e-4 * t + 1.3 * np.cos(angle + 4.3) - 0.6 * np.cos(2 * angle - 0.7)

    fit = climate(truth(MIDDLES), [3, 4, 5]).fit(2, trend=True)
    signal = mj.preset("district").with_climate(fit, "2010-01-01").parameters["temperature"]
    np.testing.assert_allclose(jax.vmap(signal)(MIDDLES), truth(MIDDLES + 3653), rtol=1e-10)


def test_a_site_is_found_by_a_name_or_an_alias_on_either_side():
    sites, aliases = ["KEN", "Ghana", "a", "A"], {"Kenya": "KEN"}
    wanted = ["ken", "KENYA", "GHA", "a", "A", "Mali"]
    assert match_sites(wanted, sites, aliases, {"ghana": "GHA"}) == [0, 0, 1, 2, 3, None]
