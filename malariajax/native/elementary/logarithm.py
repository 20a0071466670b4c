"""Logarithms.

Each writes `x = (1 + f) 2^k` with `1 + f` near 1. With `s = f / (2 + f)`, which is below 0.172 in
magnitude, `log(x) = k ln 2 + 2 atanh(s)` and `2 atanh(s) = 2s + 2s³/3 + 2s⁵/5 + ...`.

A `Real` is a float64 of the compiled code, whose operators emit instructions that round exactly as
written. A *tail* is the small correction to a rounded number. `exact_sum` and `exact_product`
return their rounded result and its tail, and `fma(a, b, c)` is `a * b + c`, rounded once.
"""

import math

from malariajax.native import casts, scalars
from malariajax.native.elementary import real
from malariajax.native.elementary.real import (
    LN2,
    LN2_TAIL,
    Real,
    exact_product,
    exact_sum,
    fma,
    where,
)
from malariajax.native.ir import FLOAT64

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD  # The float64 nearest to √½.
_SUBNORMAL_SHIFT = 54  # Any subnormal number times 2 to this power is normal.
_TWO_THIRDS = 0.6666666666666666
_TWO_THIRDS_TAIL = 3.700743415417188e-17

# The coefficients of 2 atanh(s), from s³ and from s⁵. The first term that is left out is less than
# 2e-20 of the sum in one, and less than 2e-23 in the other.
_SERIES_FROM_CUBE = [2 / n for n in range(3, 24, 2)]
_SERIES_FROM_FIFTH = [2 / n for n in range(5, 28, 2)]


def log(x: Real) -> Real:
    """Return the natural logarithm of `x`."""
    is_subnormal = x < real.LEAST_NORMAL
    normal = where(is_subnormal, x * 2.0**_SUBNORMAL_SHIFT, x)
    f, k = _reduce(normal)
    k = where(is_subnormal, k - _SUBNORMAL_SHIFT, k)

    # With s = f / (2 + f), log(1 + f) = 2 atanh(s) = f + s (2s²/3 + 2s⁴/5 + ... - f).
    # In that form the leading term, f, has no rounding error.
    s = f / (f + 2)
    square = s * s
    bracket = fma(real.polynomial(square, _SERIES_FROM_CUBE), square, -f)
    small_terms = fma(s, bracket, k * LN2_TAIL)
    result = fma(k, LN2, f + small_terms)

    # The logarithm of infinity or NaN is itself. `invert` is the logical not.
    result = where(scalars.invert(x.is_finite()), x, result)
    result = where(x < 0, math.nan, result)
    return where(x.equals(0), -math.inf, result)


def log2(x: Real) -> Real:
    """Return the logarithm of `x` to base 2."""
    return log(x) / LN2


def log1p(x: Real) -> Real:
    """Return `log(1 + x)`, without losing the digits of a small `x`."""
    rounded = x + 1
    uncorrected = log(rounded)
    # To first order, log(rounded + error) = log(rounded) + error / rounded.
    error = x - (rounded - 1)
    result = uncorrected + error / rounded
    # Where the logarithm is infinite, the correction would be NaN.
    result = where(scalars.invert(uncorrected.is_finite()), uncorrected, result)
    return where(rounded.equals(1), x, result)  # This keeps the sign of -0.


def log_with_tail(x: Real) -> tuple[Real, Real]:
    """Return the logarithm of a positive normal number as a rounded value and its error."""
    # log(x) = k ln 2 + log(1 + f), where x = (1 + f) 2^k.
    f, k = _reduce(x)
    fraction, fraction_tail = _log1p_with_tail(f)
    whole, whole_tail = exact_product(k, LN2)
    total, tail = exact_sum(whole, fraction)
    whole_tail = fma(k, LN2_TAIL, whole_tail)
    return exact_sum(total, tail + whole_tail + fraction_tail)


def _log1p_with_tail(f: Real) -> tuple[Real, Real]:
    """`log(1 + f) = 2s + 2s³/3 + 2s⁵/5 + ...` with `s = f / (2 + f)`, as a sum of two floats.

    The first is the rounded sum of the two leading terms. The tail has their rounding errors and
    the higher terms, which are too small for theirs to matter.
    """
    divisor, divisor_tail = exact_sum(f.constant(2), f)
    s = f / divisor
    # The error of s is (f - s (2 + f)) / (2 + f).
    residual = fma(-s, divisor, f)
    residual = fma(-s, divisor_tail, residual)
    s_tail = residual / divisor

    square, square_tail = exact_product(s, s)
    cube, cube_tail = exact_product(square, s)
    cubic_term, cubic_tail = exact_product(cube, _TWO_THIRDS)
    cube_tail = fma(square_tail, s, cube_tail)
    cubic_tail += fma(cube_tail, _TWO_THIRDS, cube * _TWO_THIRDS_TAIL)
    higher_terms = real.polynomial(square, _SERIES_FROM_FIFTH) * (cube * square)

    total, tail = exact_sum(s * 2, cubic_term)
    # The error of s enters through the series' derivative, 2 (1 + s² + s⁴ + ...).
    twice_s_tail = s_tail * 2
    half_derivative = fma(square, square + 1, 1)
    tail += fma(twice_s_tail, half_derivative, cubic_tail) + higher_terms
    return total, tail


def _reduce(x: Real) -> tuple[Real, Real]:
    """Find `f` and the whole number `k` in `x = (1 + f) 2^k`, with `√½ <= 1 + f < √2`.

    `x` must be positive and normal.
    """
    bits = x.bits()
    # Taking away the bits of √½ leaves floor(log2(x / √½)), which is k, in the exponent's place.
    relative = scalars.subtract(bits, scalars.constant_like(bits, _BITS_OF_ROOT_HALF))
    k = real.shift_bits("ashr", relative, real.FRACTION_BITS)
    k_as_exponent = real.shift_bits("shl", k, real.FRACTION_BITS)
    f = real.from_bits(scalars.subtract(bits, k_as_exponent)) - 1
    return f, Real(casts.convert(k, FLOAT64))
