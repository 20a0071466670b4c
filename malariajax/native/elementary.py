"""Elementary functions, within a few units in the last place.

The common ones are inline vector code: reduce the argument, sum a Taylor series, and scale back
(Muller 2016, Elementary Functions, chapters 3 and 11). The others call the C library lane by lane,
as the common ones do for rare arguments. Float32 goes through float64.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from malariajax.native import scalars
from malariajax.native.ir import FLOAT64, INDEX, Scalar
from malariajax.native.scalars import instruction, intrinsic, like

# Each constant is the sum of its parts, to far more than 53 bits.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_TWO_THIRDS = (0.6666666666666666, 3.700743415417188e-17)
# Adding this leaves the nearest whole number in a float's lowest bits.
_ROUNDER = 1.5 * 2**52
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_LEAST_NORMAL = 2.0**-1022
_LARGEST_REDUCED_ANGLE = 1e9

LIBRARY = {"sin": 1, "cos": 1, "tan": 1, "pow": 2, "atan2": 2, "lgamma": 1, "cbrt": 1, "exp2": 1}
LIBRARY |= dict.fromkeys(("asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh"), 1)
LIBRARY |= {"erf": 1, "erfc": 1}
"""The functions of the C library that a kernel may call, and how many arguments each takes."""


@dataclass(frozen=True)
class _Real:
    """A float64 whose operations round exactly as written, on which the error terms rely."""

    scalar: Scalar

    def of(self, other: "_Real | float") -> Scalar:
        return other.scalar if isinstance(other, _Real) else like(self.scalar, other)

    def _with(self, name: str, other: "_Real | float") -> "_Real":
        return _Real(instruction(f"{name} $T {{0}}, {{1}}", self.scalar, self.of(other)))

    def __add__(self, other: "_Real | float") -> "_Real":
        return self._with("fadd", other)

    def __sub__(self, other: "_Real | float") -> "_Real":
        return self._with("fsub", other)

    def __mul__(self, other: "_Real | float") -> "_Real":
        return self._with("fmul", other)

    def __truediv__(self, other: "_Real | float") -> "_Real":
        return self._with("fdiv", other)

    def __neg__(self) -> "_Real":
        return _Real(scalars.negate(self.scalar))

    def __abs__(self) -> "_Real":
        return _Real(scalars.absolute(self.scalar))

    def test(self, how: str, other: "_Real | float") -> Scalar:
        return scalars.compare(how, self.scalar, self.of(other))

    def fma(self, factor: "_Real | float", term: "_Real | float") -> "_Real":
        """`self * factor + term`, rounded once."""
        return _Real(intrinsic("fma", self.scalar, self.of(factor), self.of(term)))

    def unless(self, condition: Scalar, other: "_Real | float") -> "_Real":
        return _Real(scalars.select(condition, self.of(other), self.scalar))

    def clip(self, low: float, high: float) -> "_Real":
        return _Real(scalars.minimum(scalars.maximum(self.scalar, self.of(low)), self.of(high)))

    def bits(self) -> Scalar:
        return scalars.reinterpret(self.scalar, INDEX)


def _series(x: _Real, coefficients: Sequence[float]) -> _Real:
    """A polynomial, lowest power first. Its even and odd halves are summed side by side."""
    square, halves = x * x, []
    for half in (coefficients[::2], coefficients[1::2]):
        total = _Real(x.of(half[-1]))
        for coefficient in reversed(half[:-1]):
            total = total.fma(square, coefficient)
        halves.append(total)
    return halves[1].fma(x, halves[0])


def _shifted(how: str, bits: Scalar, places: int) -> Scalar:
    return scalars.shift(how, bits, like(bits, places))


def _two_to(exponent: Scalar) -> _Real:
    """2 to the power that the lowest 12 bits of `exponent` hold."""
    biased = scalars.add(exponent, like(exponent, 1023))
    return _Real(scalars.reinterpret(_shifted("shl", biased, 52), FLOAT64))


def _reduced_exp(x: _Real, tail: _Real | None = None) -> tuple[_Real, Scalar]:
    """`q` and the lowest bits of `k`, where `exp(x + tail) = (1 + q) 2^k`."""
    rounded = x.fma(1 / _LN2[0], _ROUNDER)
    k = rounded - _ROUNDER
    r = k.fma(-_LN2[1], k.fma(-_LN2[0], x))
    r = r if tail is None else r + tail
    rest = _series(r, [1 / math.factorial(n) for n in range(2, 14)])
    return rest.fma(r * r, r), rounded.bits()


def _exp(x: _Real, tail: _Real | None = None) -> _Real:
    q, k = _reduced_exp(x.clip(-746, 710), tail)
    half = _shifted("lshr", k, 1)  # 2^k itself may be out of range when the result is not.
    return q.fma(_two_to(half), _two_to(half)) * _two_to(scalars.subtract(k, half))


def _expm1(x: _Real) -> _Real:
    q, k = _reduced_exp(x.clip(-40, 710))
    half = _two_to(scalars.subtract(k, like(k, 1)))
    return (q.fma(half, half - 0.5) * 2).unless(abs(x).test("lt", 2.0**-54), x)


def _tanh(x: _Real) -> _Real:
    grown = _expm1(abs(x).clip(0, 20) * 2)
    return _Real(intrinsic("copysign", (grown / (grown + 2)).scalar, x.scalar))


def _logistic(x: _Real) -> _Real:
    return _Real(x.of(1)) / (_exp(-x) + 1)


def _reduced_log(x: _Real) -> tuple[_Real, _Real]:
    """`f` and `k`, where the normal number `x` is `(1 + f) 2^k` and `1 + f` is nearest to 1."""
    bits = x.bits()
    k = _shifted("ashr", scalars.subtract(bits, like(bits, _BITS_OF_ROOT_HALF)), 52)
    mantissa = scalars.reinterpret(scalars.subtract(bits, _shifted("shl", k, 52)), FLOAT64)
    return _Real(mantissa) - 1, _Real(scalars.convert(k, FLOAT64))


def _log(x: _Real) -> _Real:
    """With `s = f / (2 + f)`, `log(1 + f) = 2 atanh(s) = f - s (f - 2s²/3 - 2s⁴/5 - ...)`."""
    subnormal = x.test("lt", _LEAST_NORMAL)
    f, k = _reduced_log(x.unless(subnormal, x * 2.0**54))
    k, s = k.unless(subnormal, k - 54), f / (f + 2)
    rest = _series(s * s, [2 / n for n in range(3, 24, 2)]).fma(s * s, -f)
    result = k.fma(_LN2[0], f + s.fma(rest, k * _LN2[1]))
    result = result.unless(scalars.invert(scalars.is_finite(x.scalar)), x)
    return result.unless(x.test("lt", 0), math.nan).unless(x.test("eq", 0), -math.inf)


def _log1p(x: _Real) -> _Real:
    rounded = x + 1
    logarithm = _log(rounded)
    mended = logarithm + (x - (rounded - 1)) / rounded
    mended = mended.unless(scalars.invert(scalars.is_finite(logarithm.scalar)), logarithm)
    return mended.unless(rounded.test("eq", 1), x)


def _exact_sum(large: _Real, small: _Real) -> tuple[_Real, _Real]:
    """The rounded sum and its error (Dekker 1971)."""
    total = large + small
    return total, (large - total) + small


def _exact_product(a: _Real, b: _Real | float) -> tuple[_Real, _Real]:
    product = a * b
    return product, a.fma(b, -product)


def _long_log(x: _Real) -> tuple[_Real, _Real]:
    """The logarithm as the sum of two floats, since a power multiplies its error by up to 700."""
    f, k = _reduced_log(x)
    divisor, divisor_tail = _exact_sum(_Real(f.of(2)), f)
    s = f / divisor
    s_tail = (-s).fma(divisor_tail, (-s).fma(divisor, f)) / divisor
    square, square_tail = _exact_product(s, s)
    cube, cube_tail = _exact_product(square, s)
    cubic, cubic_tail = _exact_product(cube, _TWO_THIRDS[0])
    cubic_tail += square_tail.fma(s, cube_tail).fma(_TWO_THIRDS[0], cube * _TWO_THIRDS[1])
    higher = _series(square, [2 / n for n in range(5, 28, 2)]) * (cube * square)
    fraction, fraction_tail = _exact_sum(s * 2, cubic)
    fraction_tail += (s_tail * 2).fma(square.fma(square + 1, 1), cubic_tail) + higher
    whole, whole_tail = _exact_product(k, _LN2[0])
    total, tail = _exact_sum(whole, fraction)
    return _exact_sum(total, tail + k.fma(_LN2[1], whole_tail) + fraction_tail)


def _pow(x: _Real, y: _Real) -> _Real:
    logarithm, tail = _long_log(x)
    exponent, exponent_tail = _exact_product(logarithm, y)
    exponent_tail = tail.fma(y, exponent_tail).unless(abs(exponent).test("gt", 800), 0)
    usual = scalars.both(x.test("ge", _LEAST_NORMAL), scalars.is_finite((x + abs(y)).scalar))
    return _or_from_library("pow", usual, _exp(exponent, exponent_tail), x, y)


def _sine_and_cosine(x: _Real) -> tuple[_Real, _Real]:
    rounded = x.fma(1 / _HALF_PI[0], _ROUNDER)
    quarters, r = rounded - _ROUNDER, x
    for part in _HALF_PI:
        r = quarters.fma(-part, r)
    term, square = lambda n: (-1) ** (n // 2) / math.factorial(n), r * r
    sine = _series(square, [term(n) for n in range(3, 19, 2)]).fma(square * r, r)
    cosine = _series(square, [term(n) for n in range(2, 20, 2)]).fma(square, 1)
    bits = rounded.bits()
    odd, opposite = (
        scalars.compare("ne", scalars.both(bits, like(bits, bit)), like(bits, 0)) for bit in (1, 2)
    )
    sine, cosine = sine.unless(odd, cosine), cosine.unless(odd, -sine)
    sine = sine.unless(opposite, -sine).unless(x.test("eq", 0), x)
    return sine, cosine.unless(opposite, -cosine)


def _trigonometric(name: str, x: _Real) -> _Real:
    sine, cosine = _sine_and_cosine(x)
    result = {"sin": sine, "cos": cosine, "tan": sine / cosine}[name]
    usual = scalars.invert(abs(x).test("gt", _LARGEST_REDUCED_ANGLE))
    return _or_from_library(name, usual, result, x)


def _call(name: str, arguments: Sequence[Scalar]) -> str:
    """A call of the C function, or of the kernel's wrapper that applies it to each lane."""
    prefix = "lanes." if any(argument.varying for argument in arguments) else ""
    listed = ", ".join(f"$T {{{place}}}" for place in range(LIBRARY[name]))
    return f"call $T @{prefix}{name}({listed})"


def _from_library(name: str, *arguments: _Real) -> _Real:
    given = [argument.scalar for argument in arguments]
    return _Real(instruction(_call(name, given), *given))


def _or_from_library(name: str, usual: Scalar, result: _Real, *arguments: _Real) -> _Real:
    """`result` in the `usual` lanes. The library is called only if there are others."""
    given = [argument.scalar for argument in arguments]
    all_usual = "call i1 @llvm.vector.reduce.and($B USUAL)" if usual.varying else "or i1 USUAL, 0"
    pattern = f"""br label {{r}}.test
{{l}}.test:
{{r}}.all = {all_usual}
br i1 {{r}}.all, label {{r}}.end, label {{r}}.rare, !prof !0
{{l}}.rare:
{{r}}.called = {_call(name, given)}
{{r}}.mixed = select $B USUAL, $T RESULT, $T {{r}}.called
br label {{r}}.end
{{l}}.end:
{{r}} = phi $T [RESULT, {{r}}.test], [{{r}}.mixed, {{r}}.rare]"""
    pattern = pattern.replace("USUAL", f"{{{len(given)}}}")
    pattern = pattern.replace("RESULT", f"{{{len(given) + 1}}}")
    if not usual.varying and result.scalar.varying:
        return _or_from_library(name, usual.scope.builder.spread(usual), result, *arguments)
    return _Real(instruction(pattern, *given, usual, result.scalar))


def library_text(width: int) -> str:
    """The declarations of the C functions, and their wrappers for `width` lanes."""
    vector, lines = f"<{width} x double>", ['!0 = !{!"branch_weights", i32 1000, i32 1}']
    for name, count in LIBRARY.items():
        places = range(count)
        entries = "\n".join(f"%a{n} = extractelement {vector} %x{n}, i32 %lane" for n in places)
        lines.append(f"""declare double @{name}({", ".join(["double"] * count)})
define internal {vector} @lanes.{name}({", ".join(f"{vector} %x{n}" for n in places)}) #0 {{
entry:
br label %each
each:
%lane = phi i32 [0, %entry], [%next, %each]
%before = phi {vector} [zeroinitializer, %entry], [%after, %each]
{entries}
%y = call double @{name}({", ".join(f"double %a{n}" for n in places)})
%after = insertelement {vector} %before, double %y, i32 %lane
%next = add i32 %lane, 1
%more = icmp slt i32 %next, {width}
br i1 %more, label %each, label %end
end:
ret {vector} %after
}}""")
    return "\n".join(lines)


def _in_float64(function: Callable[..., _Real], *arguments: Scalar) -> Scalar:
    result = function(*(_Real(scalars.convert(argument, FLOAT64)) for argument in arguments))
    return scalars.convert(result.scalar, arguments[0].dtype)


_IN_FLOAT64: dict[str, Callable[..., _Real]] = {
    **{name: functools.partial(_from_library, name) for name in LIBRARY},
    **{name: functools.partial(_trigonometric, name) for name in ("sin", "cos", "tan")},
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "logistic": _logistic,
    "log": _log,
    "log2": lambda x: _log(x) / _LN2[0],
    "log1p": _log1p,
    "pow": _pow,
}
FUNCTIONS = {name: functools.partial(_in_float64, each) for name, each in _IN_FLOAT64.items()}
"""By the names of JAX's primitives."""
