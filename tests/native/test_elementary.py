"""Elementary functions against mpmath, and their special values against NumPy."""

import jax
import mpmath
import numpy as np
import pytest
from jax import lax

from tests.native.harness import TARGETS, natively

rng = np.random.default_rng(0)
COUNT = 600


def even(low, high):
    return rng.uniform(low, high, COUNT)


def spread(low, high):
    return 10 ** even(low, high)


def signed(values):
    return values * rng.choice([-1, 1], len(values))


ANGLES = [even(-7, 7), signed(spread(-20, 30)), np.pi / 2 * np.round(spread(0, 9))]
SAMPLES = {
    "exp": [even(-708, 709.7), even(-1, 1)],
    "expm1": [even(-50, 709.7), even(-1, 1), signed(spread(-300, 0))],
    "log": [spread(-307, 308), even(0.5, 2), 1 + signed(spread(-15, -1))],
    "log1p": [spread(-300, 308), -spread(-20, 0), even(-1, 2)],
    "tanh": [even(-22, 22), even(-1, 1), spread(-300, 0)],
    "logistic": [even(-700, 50), even(-2, 2)],
    "sin": ANGLES,
    "cos": ANGLES,
    "tan": ANGLES,
    "sqrt": [spread(-300, 300)],
    "atan": [signed(spread(-9, 9))],
    "erf": [even(-4, 4)],
    "cosh": [even(-700, 700)],
}
EXACT = {"logistic": lambda x: 1 / (1 + mpmath.exp(-x))}
SPECIAL = [0.0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 1e300, -1e300, 1e-300, 710, -800, 2.0**53]
SPECIAL += [np.inf, -np.inf, np.nan]


def worst_error(found, exact, *arguments):
    """In units in the last place."""
    with mpmath.workprec(200):
        errors = [
            abs(mpmath.mpf(float(y)) - exact(*map(mpmath.mpf, map(float, x))))
            / float(np.spacing(abs(y)))
            for y, *x in zip(found, *arguments, strict=True)
        ]
    return float(max(errors))


@pytest.mark.parametrize("name", SAMPLES)
def test_within_three_units_in_the_last_place(name):
    x = np.concatenate(SAMPLES[name])
    found = [natively(getattr(lax, name), x, target=target)[0] for target in TARGETS.values()]
    assert worst_error(found[0], EXACT.get(name) or getattr(mpmath, name), x) <= 3
    np.testing.assert_array_equal(found[0], found[-1])


def test_a_power_is_within_two_units_however_large():
    base = np.concatenate([spread(-300, 300), even(0.7, 1.42), 1 + signed(spread(-12, -2))])
    exponent = np.concatenate([even(-700, 700) for _ in range(3)]) / np.log(base)
    base, exponent = np.append(base, -spread(-2, 2)), np.append(exponent, even(-9, 9).round())
    assert worst_error(natively(lax.pow, base, exponent)[0], mpmath.power, base, exponent) <= 2


@pytest.mark.parametrize("name", ["exp", "log", "sin", "tanh", "logistic"])
def test_float32_is_within_one_unit(name):
    x = spread(-3, 1.9).astype(np.float32)
    found = natively(getattr(lax, name), x)[0]
    assert found.dtype == np.float32
    assert worst_error(found, EXACT.get(name) or getattr(mpmath, name), x) <= 1


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "tan"])
def test_special_values(name):
    x = np.array(SPECIAL)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    found = natively(getattr(lax, name), x)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-15)
    np.testing.assert_array_equal(
        np.signbit(found[expected == 0]), np.signbit(expected[expected == 0])
    )


def test_special_powers():
    base, exponent = (a.ravel() for a in np.meshgrid(SPECIAL, SPECIAL))
    with np.errstate(all="ignore"):
        expected = base**exponent
    expected[abs(expected) < np.finfo(float).tiny] = 0
    np.testing.assert_allclose(
        natively(lax.pow, base, exponent)[0], expected, rtol=1e-15, atol=1e-307
    )
    for known in (0.0, 1.0, 2.0, 3.0, 0.5, -1.0, 2.5):
        found = natively(lambda x, known=known: x**known, np.array(SPECIAL))[0]
        np.testing.assert_allclose(found, jax.jit(lax.pow)(np.array(SPECIAL), known), rtol=1e-15)
