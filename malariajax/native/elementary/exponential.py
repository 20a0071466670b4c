"""The exponential, and the functions that are built on it.

A `Real` is a float64 of the compiled code, whose operators emit instructions that round exactly as
written. `fma(a, b, c)` is `a * b + c`, rounded once. `LN2 + LN2_TAIL` is ln 2 to twice the
precision.
"""

import math

from malariajax.native import scalars
from malariajax.native.elementary import real
from malariajax.native.elementary.real import LN2, LN2_TAIL, ROUNDER, Real, fma, where
from malariajax.native.ir import Scalar

# The series of (exp(r) - 1 - r) / r². For |r| <= ln(2) / 2, the first term that it leaves out of
# exp(r) is r¹⁴ / 14! < 5e-18.
_SERIES = [1 / math.factorial(n) for n in range(2, 14)]
_EXPONENT_BIAS = 1023  # A float64 holds its exponent plus this.

# Beyond these arguments, each function rounds to its limit.
_EXP_IS_ZERO = -746
_EXP_IS_INFINITE = 710
_EXPM1_IS_MINUS_ONE = -40
_TANH_IS_ONE = 20
# Below this, x + x²/2 + ... rounds to x.
_EXPM1_IS_X = 2.0**-54


def exp(x: Real, tail: Real | None = None) -> Real:
    """Return `exp(x + tail)`, where `tail` is a correction of about the rounding error of `x`."""
    q, k = _reduce(x.clip(_EXP_IS_ZERO, _EXP_IS_INFINITE), tail)
    # The result is (1 + q) 2^k. It may be in range when 2^k is not, so that is applied in halves.
    # Only the lowest bits of `k` count, so a logical shift right halves it even if it is negative.
    half_k = real.shift_bits("lshr", k, 1)
    first_factor = _two_to_the(half_k)
    half_scaled = fma(q, first_factor, first_factor)
    second_factor = _two_to_the(scalars.subtract(k, half_k))
    return half_scaled * second_factor


def expm1(x: Real) -> Real:
    """Return `exp(x) - 1`, without cancellation near 0."""
    q, k = _reduce(x.clip(_EXPM1_IS_MINUS_ONE, _EXP_IS_INFINITE))
    # (1 + q) 2^k - 1 = 2 (q h + h - 1/2), where h = 2^(k - 1) stays finite when 2^k overflows.
    one = scalars.constant_like(k, 1)
    h = _two_to_the(scalars.subtract(k, one))
    result = fma(q, h, h - 0.5) * 2
    return where(abs(x) < _EXPM1_IS_X, x, result)


def tanh(x: Real) -> Real:
    """Return `tanh(x)`, whose magnitude is `e / (e + 2)` with `e = exp(2 |x|) - 1`."""
    e = expm1(abs(x).clip(0, _TANH_IS_ONE) * 2)
    magnitude = e / (e + 2)
    return Real(scalars.intrinsic("copysign", magnitude.scalar, x.scalar))


def logistic(x: Real) -> Real:
    """Return `1 / (exp(-x) + 1)`."""
    return x.constant(1) / (exp(-x) + 1)


def _reduce(x: Real, tail: Real | None = None) -> tuple[Real, Scalar]:
    """Find `q` and the whole number `k` in `exp(x + tail) = (1 + q) 2^k`.

    With `k` nearest to `x / ln 2` and `r = x + tail - k ln 2`, `q = exp(r) - 1`. It is returned
    with an integer whose lowest bits are `k`.
    """
    # Floats near `ROUNDER` are 1 apart, so adding it rounds to a whole number, which is left in the
    # lowest bits of the sum.
    k_plus_rounder = fma(x, 1 / LN2, ROUNDER)
    k = k_plus_rounder - ROUNDER
    r = fma(k, -LN2, x)
    r = fma(k, -LN2_TAIL, r)
    if tail is not None:
        r = r + tail
    series = real.polynomial(r, _SERIES)
    q = fma(series, r * r, r)
    return q, k_plus_rounder.bits()


def _two_to_the(exponent: Scalar) -> Real:
    """2 to the power in the lowest 12 bits of `exponent`, made by writing a float's exponent."""
    biased = scalars.add(exponent, scalars.constant_like(exponent, _EXPONENT_BIAS))
    return real.from_bits(real.shift_bits("shl", biased, real.FRACTION_BITS))
