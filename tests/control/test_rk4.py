"""The optimiser's integrator, as a diffrax solver."""

import diffrax
import numpy as np
import pytest

from malariajax.control.integrate.rk4 import RK4


def test_it_is_of_fourth_order():
    term = diffrax.ODETerm(lambda t, y, args: np.float64(-2) * t * y**2)

    def error(steps):
        y = 1.0
        for k in range(steps):
            y = RK4().step(term, k / steps, (k + 1) / steps, y, None, None, False)[0]
        return abs(y - 0.5)

    assert np.log2(error(20) / error(40)) == pytest.approx(4, abs=0.2)
