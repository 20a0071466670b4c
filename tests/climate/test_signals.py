"""Climate as a function of time."""

import jax
import numpy as np
import pytest

import malariajax as mj
from malariajax.climate import asendabo

TIMES = np.random.default_rng(0).uniform(-50, 11000, 200)


def test_the_trend_is_equation_4_21():
    s = TIMES / 30.4375
    waves = 1.2667 * np.cos(0.524 * s + 4.3347) - 0.637 * np.cos(1.048 * s - 0.7051)
    found = jax.vmap(asendabo.temperature_with_trend())(TIMES)
    np.testing.assert_allclose(found, 19.456 + 0.0006 * s + waves, rtol=1e-13)


@pytest.mark.parametrize("jitter", [0, 0.4, 30])
def test_a_series_interpolates_like_numpy(jitter):
    draw = np.random.default_rng(1).uniform
    times, values = np.sort(100 * (np.arange(100) + draw(-jitter, jitter, 100))), draw(size=100)
    found = jax.vmap(mj.Series(times, values))(TIMES)
    np.testing.assert_allclose(found, np.interp(TIMES, times, values), rtol=1e-10)
