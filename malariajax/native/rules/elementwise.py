"""Operations on each entry by itself, and those across the lanes."""

import functools
from collections.abc import Callable

import numpy as np
from jax import lax

from malariajax.native import arrays, elementary, scalars
from malariajax.native.arrays import Position, Value, View
from malariajax.native.ir import Scalar
from malariajax.native.lowering import Site, rule, single
from malariajax.native.program import COLLECTIVES
from malariajax.native.signature import Unsupported

_LARGEST_MULTIPLIED_POWER = 4


def _choose(which: Scalar, *cases: Scalar) -> Scalar:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        reached = which if which.dtype == bool else None
        reached = reached or scalars.compare("ge", which, scalars.like(which, number))
        chosen = scalars.select(reached, case, chosen)
    return chosen


def _power(base: Scalar, exponent: Scalar) -> Scalar:
    known = exponent.constant
    if known is not None and known in range(_LARGEST_MULTIPLIED_POWER + 1):
        return scalars.power(base, int(known))
    return elementary.FUNCTIONS["pow"](base, exponent)


_FUNCTIONS: dict[str, Callable[..., Scalar]] = {
    **elementary.FUNCTIONS,
    **{n: functools.partial(scalars.compare, n) for n in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{n: functools.partial(scalars.intrinsic, n) for n in ("sqrt", "floor", "ceil", "fma")},
    "add": scalars.add,
    "add_any": scalars.add,
    "sub": scalars.subtract,
    "rem": scalars.remainder,
    "neg": scalars.negate,
    "abs": scalars.absolute,
    "sign": scalars.sign,
    "max": scalars.maximum,
    "min": scalars.minimum,
    "clamp": lambda low, x, high: scalars.minimum(scalars.maximum(x, low), high),
    "square": lambda x: scalars.multiply(x, x),
    "rsqrt": lambda x: scalars.power(scalars.intrinsic("sqrt", x), -1),
    "pow": _power,
    "nextafter": scalars.next_after,
    "is_finite": scalars.is_finite,
    "and": scalars.both,
    "or": scalars.either,
    "xor": scalars.differ,
    "not": scalars.invert,
    "shift_left": functools.partial(scalars.shift, "shl"),
    "shift_right_logical": functools.partial(scalars.shift, "lshr"),
    "shift_right_arithmetic": functools.partial(scalars.shift, "ashr"),
    "select_n": _choose,
}


def _mapped(site: Site, function: Callable[..., Scalar], *operands: Value, work: int = 1) -> Value:
    """`function` of each entry. An operand's axes of length 1 are repeated."""
    shape = site.shape
    if not shape:
        return single(function(*[operand.get(()) for operand in operands]))
    sources = [v if v.shape == shape else arrays.reusable(site.builder, v) for v in operands]

    def entry(position: Position) -> Scalar:
        return function(*[v.get(position if v.shape else ()) for v in sources])

    def repeating(position: Position) -> Scalar:
        own = lambda v: tuple(i if n > 1 else 0 for i, n in zip(position, v.shape, strict=False))
        return function(*[v.get(own(v)) for v in sources])

    alike = all(source.shape in (shape, ()) for source in sources)
    return View(shape, site.dtype, entry if alike else repeating, sources, work, in_place=True)


@rule(*_FUNCTIONS)
def _plain(site: Site, *operands: Value) -> Value:
    name = site.equation.name
    is_slow = name in elementary.FUNCTIONS or name in ("sqrt", "rsqrt", "rem")
    return _mapped(site, _FUNCTIONS[name], *operands, work=20 if is_slow else 1)


def product_for(site: Site) -> Callable[[Scalar, Scalar], Scalar]:
    """How to multiply two entries here, in the type of the result."""
    multiply = scalars.multiply_sparse if site.equation.unrolled else scalars.multiply
    dtype = site.dtype
    return lambda a, b: multiply(scalars.convert(a, dtype), scalars.convert(b, dtype))


@rule("mul")
def _multiply(site: Site, a: Value, b: Value) -> Value:
    return _mapped(site, product_for(site), a, b)


@rule("div")
def _divide(site: Site, a: Value, b: Value) -> Value:
    is_sparse = site.equation.unrolled and site.dtype.kind == "f"
    quotient = lambda x, y: x if is_sparse and x.constant == 0 else scalars.divide(x, y)
    return _mapped(site, quotient, a, b, work=10)


@rule("integer_pow")
def _integer_power(site: Site, base: Value) -> Value:
    return _mapped(site, functools.partial(scalars.power, exponent=site.params["y"]), base, work=2)


@rule("round")
def _round(site: Site, x: Value) -> Value:
    away = site.params["rounding_method"] == lax.RoundingMethod.AWAY_FROM_ZERO
    return _mapped(site, functools.partial(scalars.intrinsic, "round" if away else "rint"), x)


@rule("convert_element_type")
def _convert(site: Site, x: Value) -> Value:
    if x.dtype == site.dtype:
        return x
    return _mapped(site, functools.partial(scalars.convert, dtype=site.dtype), x)


@rule("bitcast_convert_type")
def _reinterpret(site: Site, x: Value) -> Value:
    if x.dtype.itemsize != site.dtype.itemsize:
        raise Unsupported("bitcast_convert_type between sizes")
    return _mapped(site, functools.partial(scalars.reinterpret, dtype=site.dtype), x)


@rule(*COLLECTIVES)
def _across_lanes(site: Site, x: Value) -> Value:
    """Reduce over every entry of every lane that takes part."""
    if site.equation.name != "unvmap_max":
        every = site.equation.name == "unvmap_all"
        how, combine, neutral = ("and", scalars.both, 1) if every else ("or", scalars.either, 0)
    elif x.dtype.kind in "iu":
        how = "smax" if x.dtype.kind == "i" else "umax"
        combine, neutral = scalars.maximum, np.iinfo(x.dtype).min
    else:
        raise Unsupported("unvmap_max of floats")
    entries = [scalars.convert(entry, site.dtype) for entry in arrays.tabulated(x).entries]
    each, mask = functools.reduce(combine, entries), site.builder.mask
    if mask is not None and each.varying:
        each = scalars.select(mask, each, scalars.like(each, neutral))
    return single(scalars.across_lanes(how, each))
