"""A float to the power of a float.

A `Real` is a float64 of the compiled code, whose operators emit instructions that round exactly as
written. A *tail* is the small correction to a rounded number.
"""

from malariajax.native import scalars
from malariajax.native.elementary import c_library, exponential, logarithm
from malariajax.native.elementary.real import LEAST_NORMAL, Real, exact_product, fma, where

# Beyond this magnitude exp gives 0 or infinity, and the exponent's tail may be huge or NaN.
_LARGEST_EXPONENT_WITH_TAIL = 800


def power(x: Real, y: Real) -> Real:
    """Return `x ** y`, as `exp(y log x)`."""
    # A relative error in log x reaches the result multiplied by y log x, which may be 700.
    # So the logarithm and the product each keep their rounding error, in a tail.
    log_x, log_tail = logarithm.log_with_tail(x)
    exponent, tail = exact_product(log_x, y)
    tail = fma(log_tail, y, tail)
    tail = where(abs(exponent) > _LARGEST_EXPONENT_WITH_TAIL, 0, tail)

    # The C library takes a base that is negative, 0 or subnormal, and anything not finite.
    base_is_normal = x >= LEAST_NORMAL
    both_are_finite = (x + abs(y)).is_finite()
    is_valid = scalars.and_(base_is_normal, both_are_finite)
    result = exponential.exp(exponent, tail)
    return c_library.call_unless(is_valid, result, "pow", x, y)
