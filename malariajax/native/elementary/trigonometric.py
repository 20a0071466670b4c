"""The sine, cosine and tangent.

A `Real` is a float64 of the compiled code, whose operators emit instructions that round exactly as
written. `fma(a, b, c)` is `a * b + c`, rounded once.
"""

import math

from malariajax.native import scalars
from malariajax.native.elementary import c_library
from malariajax.native.elementary.real import ROUNDER, Real, fma, polynomial, where
from malariajax.native.ir import Scalar

# These sum to π/2 within 1e-49, so the remainder of an angle near a multiple keeps its digits.
_PARTS_OF_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
# The error of that remainder grows with the angle. This limit is a cautious choice.
_LARGEST_REDUCED_ANGLE = 1e9


def _taylor_coefficient(n: int) -> float:
    """The coefficient of rⁿ in sin(r) if `n` is odd, or in cos(r) if it is even."""
    return (-1) ** (n // 2) / math.factorial(n)


# The series in r² of (sin(r) - r) / r³ and of (cos(r) - 1) / r². For |r| <= π/4, the first terms
# that they leave out of sin(r) and cos(r) are below 1e-19.
_SINE_SERIES = [_taylor_coefficient(n) for n in range(3, 19, 2)]
_COSINE_SERIES = [_taylor_coefficient(n) for n in range(2, 20, 2)]


def evaluate(name: str, x: Real) -> Real:
    """Return the function `name` of `x`: sin, cos or tan. A huge angle goes to the C library."""
    sine, cosine = _sine_and_cosine(x)
    # Instructions that the chosen result does not need are dropped later.
    results = {"sin": sine, "cos": cosine, "tan": sine / cosine}
    # `invert` is the logical not, so a NaN counts as valid and needs no call.
    is_valid = scalars.invert(abs(x) > _LARGEST_REDUCED_ANGLE)
    return c_library.call_unless(is_valid, results[name], name, x)


def _sine_and_cosine(x: Real) -> tuple[Real, Real]:
    """`sin(x)` and `cos(x)`, from their Taylor series at the nearest multiple of π/2."""
    # Write x = k π/2 + r, with a whole number k of quarter turns and |r| <= π/4. Floats near
    # `ROUNDER` are 1 apart, so adding it rounds to k, which is left in the lowest bits of the sum.
    k_plus_rounder = fma(x, 1 / _PARTS_OF_HALF_PI[0], ROUNDER)
    k = k_plus_rounder - ROUNDER
    r = x
    for part in _PARTS_OF_HALF_PI:
        r = fma(k, -part, r)

    square = r * r
    sin_r = fma(polynomial(square, _SINE_SERIES), square * r, r)
    cos_r = fma(polynomial(square, _COSINE_SERIES), square, 1)

    # A quarter turn takes (sin, cos) to (cos, -sin), and a half turn negates both.
    k_bits = k_plus_rounder.bits()
    has_quarter_turn = _has_bit(k_bits, 0b01)
    has_half_turn = _has_bit(k_bits, 0b10)
    sine = where(has_quarter_turn, cos_r, sin_r)
    cosine = where(has_quarter_turn, -sin_r, cos_r)
    sine = where(has_half_turn, -sine, sine)
    sine = where(x.equals(0), x, sine)  # The sine of -0 is -0.
    cosine = where(has_half_turn, -cosine, cosine)
    return sine, cosine


def _has_bit(bits: Scalar, bit: int) -> Scalar:
    """Whether the integer `bits` has the one bit that is set in the mask `bit`."""
    masked = scalars.and_(bits, scalars.constant_like(bits, bit))
    return scalars.is_nonzero(masked)
