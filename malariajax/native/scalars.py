"""Arithmetic on scalars, with XLA's results at the edges: NaN, overflow and division by zero.

What is known when compiling is computed at once, which also makes most indices plain numbers.
"""

import functools
import operator
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from malariajax.native.ir import BOOL, INDEX, LLVM_TYPES, Index, Scalar

_COMPARISONS = {
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
}


def like(model: Scalar, value: ArrayLike) -> Scalar:
    """A constant of the same type as `model`."""
    return model.scope.builder.constant(value, model.dtype)


def instruction(pattern: str, *operands: Scalar, dtype: np.dtype | None = None) -> Scalar:
    """`Builder.apply`, on the operands' builder."""
    return operands[0].scope.builder.apply(pattern, *operands, dtype=dtype)


def intrinsic(name: str, *operands: Scalar) -> Scalar:
    """A call of one of LLVM's functions whose arguments and result have one type."""
    arguments = ", ".join(f"$T {{{place}}}" for place in range(len(operands)))
    return instruction(f"call $T @llvm.{name}({arguments})", *operands)


def _binary(
    fold: Callable[..., ArrayLike], on_floats: str, on_integers: str, a: Scalar, b: Scalar
) -> Scalar:
    if a.constant is not None and b.constant is not None:
        return like(a, fold(a.constant, b.constant))
    return instruction(f"{on_floats if a.dtype.kind == 'f' else on_integers} $T {{0}}, {{1}}", a, b)


def _in_one_order(a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    """So that `a + b` and `b + a` are one instruction."""
    return (a, b) if a.name <= b.name else (b, a)


def add(a: Scalar, b: Scalar) -> Scalar:
    """`a + b`."""
    if a.dtype == BOOL:
        return either(a, b)
    if a.constant == 0 or b.constant == 0:
        return b if a.constant == 0 else a
    return _binary(np.add, "fadd contract", "add", *_in_one_order(a, b))


def subtract(a: Scalar, b: Scalar) -> Scalar:
    """`a - b`."""
    return a if b.constant == 0 else _binary(np.subtract, "fsub contract", "sub", a, b)


def multiply(a: Scalar, b: Scalar) -> Scalar:
    """`a * b`."""
    if a.dtype == BOOL:
        return both(a, b)
    for factor, other in ((a, b), (b, a)):
        if factor.constant is not None and factor.constant in (1, -1):
            return other if factor.constant == 1 else negate(other)
    return _binary(np.multiply, "fmul contract", "mul", *_in_one_order(a, b))


def multiply_sparse(a: Scalar, b: Scalar) -> Scalar:
    """`a * b`, where a known 0 gives 0 even against NaN or infinity."""
    return like(a, 0) if a.constant == 0 or b.constant == 0 else multiply(a, b)


def divide(a: Scalar, b: Scalar) -> Scalar:
    """`a / b`. Integers round towards 0, and over 0 give all ones."""
    if a.dtype.kind != "f":
        quotient = _integer_division("div", a, b)
        return select(compare("eq", b, like(b, 0)), invert(like(a, 0)), quotient)
    if a.constant is None and b.constant is not None:
        reciprocal = np.reciprocal(b.constant)
        if np.finfo(a.dtype).tiny <= abs(reciprocal) < np.inf:
            return multiply(a, like(a, reciprocal))
    return _binary(np.divide, "fdiv", "", a, b)


def remainder(a: Scalar, b: Scalar) -> Scalar:
    """What `divide` leaves, with the sign of `a`."""
    if a.dtype.kind == "f":
        return _binary(np.fmod, "frem", "", a, b)
    return select(compare("eq", b, like(b, 0)), a, _integer_division("rem", a, b))


def _integer_division(name: str, a: Scalar, b: Scalar) -> Scalar:
    """Divides by 1 where the processor would trap."""
    traps = compare("eq", b, like(b, 0))
    if a.dtype.kind == "i":
        is_least = compare("eq", a, like(a, np.iinfo(a.dtype).min))
        traps = either(traps, both(is_least, compare("eq", b, like(b, -1))))
    fold = np.fmod if name == "rem" else lambda x, y: (x - np.fmod(x, y)) // y
    sign = "s" if a.dtype.kind == "i" else "u"
    return _binary(fold, "", sign + name, a, select(traps, like(b, 1), b))


def negate(a: Scalar) -> Scalar:
    """`-a`."""
    if a.constant is not None:
        return like(a, np.negative(a.constant))
    if a.dtype.kind != "f":
        return subtract(like(a, 0), a)
    is_negation = a.template.startswith("{r} = fneg")
    return a.operands[0] if is_negation else instruction("fneg contract $T {0}", a)


def absolute(a: Scalar) -> Scalar:
    """`|a|`."""
    if a.constant is not None:
        return like(a, np.abs(a.constant))
    return intrinsic("fabs", a) if a.dtype.kind == "f" else maximum(a, negate(a))


def sign(a: Scalar) -> Scalar:
    """1 or -1, or `a` itself if it is 0 or NaN."""
    zero, one = like(a, 0), like(a, 1)
    return select(compare("gt", a, zero), one, select(compare("lt", a, zero), negate(one), a))


def power(a: Scalar, exponent: int) -> Scalar:
    """`a` to a whole power, by repeated squaring."""
    if exponent < 0:
        return divide(like(a, 1), power(a, -exponent))
    if exponent < 2:
        return a if exponent else like(a, 1)
    half = power(a, exponent // 2)
    return multiply(multiply(half, half), power(a, exponent % 2))


def compare(how: str, a: Scalar, b: Scalar) -> Scalar:
    """One of eq, ne, lt, le, gt and ge. With NaN, only ne holds."""
    if a.constant is not None and b.constant is not None:
        return a.scope.builder.constant(_COMPARISONS[how](a.constant, b.constant), BOOL)
    if a.dtype.kind == "f":
        test = f"fcmp {'u' if how == 'ne' else 'o'}{how}"
    else:
        test = f"icmp {'' if how in ('eq', 'ne') else 's' if a.dtype.kind == 'i' else 'u'}{how}"
    return instruction(f"{test} $T {{0}}, {{1}}", a, b, dtype=BOOL)


def is_finite(a: Scalar) -> Scalar:
    """Whether `a` is neither NaN nor infinite."""
    return compare("lt", absolute(a), like(a, np.inf))


def select(condition: Scalar, chosen: Scalar, otherwise: Scalar) -> Scalar:
    """`chosen` in the lanes where `condition` holds."""
    if condition.constant is not None or chosen is otherwise:
        return chosen if condition.constant else otherwise
    return instruction("select $B {0}, $T {1}, $T {2}", condition, chosen, otherwise)


def _extreme(how: str, a: Scalar, b: Scalar) -> Scalar:
    a, b = (b, a) if b.constant is not None else (a, b)
    chosen = select(compare(how, a, b), a, b)  # If either is NaN, this is `b`.
    return select(compare("ne", a, a), a, chosen) if a.dtype.kind == "f" else chosen


maximum, minimum = (functools.partial(_extreme, how) for how in ("gt", "lt"))


def both(a: Scalar, b: Scalar) -> Scalar:
    """`a & b`."""
    for known, other in ((a, b), (b, a)):
        if known.constant is not None and a.dtype == BOOL:
            return other if known.constant else known
    return _binary(np.bitwise_and, "", "and", a, b)


def either(a: Scalar, b: Scalar) -> Scalar:
    """`a | b`."""
    for known, other in ((a, b), (b, a)):
        if known.constant is not None and a.dtype == BOOL:
            return known if known.constant else other
    return _binary(np.bitwise_or, "", "or", a, b)


def differ(a: Scalar, b: Scalar) -> Scalar:
    """`a ^ b`."""
    return _binary(np.bitwise_xor, "", "xor", a, b)


def invert(a: Scalar) -> Scalar:
    """`~a`."""
    return differ(a, like(a, ~a.dtype.type(0)))


def shift(how: str, a: Scalar, places: Scalar) -> Scalar:
    """LLVM's shl, lshr or ashr, with every bit shifted out if `places` is out of range."""
    last = like(a, 8 * a.dtype.itemsize - 1)
    in_range = both(compare("ge", places, like(a, 0)), compare("le", places, last))
    shifted = instruction(f"{how} $T {{0}}, {{1}}", a, select(in_range, places, last))
    return shifted if how == "ashr" else select(in_range, shifted, like(a, 0))


def convert(a: Scalar, dtype: np.dtype) -> Scalar:
    """`a` as another type. A float becomes the nearest integer towards 0, and NaN becomes 0."""
    if a.dtype == dtype:
        return a
    if dtype == BOOL:
        return compare("ne", a, like(a, 0))
    if a.dtype.kind == "f" and dtype.kind != "f":
        return _saturated(a, dtype)
    if a.constant is not None:
        return a.scope.builder.constant(a.constant.astype(dtype), dtype)
    wider, signed = dtype.itemsize > a.dtype.itemsize or a.dtype == BOOL, a.dtype.kind == "i"
    if a.dtype.kind == "f":
        how = "fpext" if wider else "fptrunc"
    elif dtype.kind == "f":
        how = "sitofp" if signed else "uitofp"
    elif LLVM_TYPES[dtype] == LLVM_TYPES[a.dtype]:
        how = "bitcast"
    else:
        how = ("sext" if signed else "zext") if wider else "trunc"
    return instruction(f"{how} $T {{0}} to $R", a, dtype=dtype)


def _saturated(a: Scalar, dtype: np.dtype) -> Scalar:
    constant, limits = a.scope.builder.constant, np.iinfo(dtype)
    low = like(a, limits.min)
    too_high = compare("ge", a, like(a, float(limits.max + 1)))
    safe = select(either(too_high, compare("ne", a, a)), like(a, 0), maximum(a, low))
    if safe.constant is not None:
        whole = constant(safe.constant.astype(dtype), dtype)
    else:
        how = "fptosi" if dtype.kind == "i" else "fptoui"
        whole = instruction(f"{how} $T {{0}} to $R", safe, dtype=dtype)
    return select(too_high, constant(limits.max, dtype), whole)


def reinterpret(a: Scalar, dtype: np.dtype) -> Scalar:
    """The same bits as another type of the same size."""
    return a if a.dtype == dtype else instruction("bitcast $T {0} to $R", a, dtype=dtype)


def next_after(a: Scalar, target: Scalar) -> Scalar:
    """The float next to `a` in the direction of `target`."""
    bits = reinterpret(a, np.dtype(f"int{8 * a.dtype.itemsize}"))
    outwards = compare("eq", compare("lt", a, target), compare("gt", a, like(a, 0)))
    moved = reinterpret(add(bits, select(outwards, like(bits, 1), like(bits, -1))), a.dtype)
    least = intrinsic("copysign", reinterpret(like(bits, 1), a.dtype), target)
    moved = select(compare("eq", a, like(a, 0)), least, moved)
    moved = select(compare("eq", a, target), target, moved)
    return select(
        instruction("fcmp uno $T {0}, {1}", a, target, dtype=BOOL), like(a, np.nan), moved
    )


def across_lanes(how: str, a: Scalar) -> Scalar:
    """LLVM's reduction `how`, such as `or` or `smax`, over all the lanes."""
    if not a.varying:
        return a
    builder = a.scope.builder
    call = f"@llvm.vector.reduce.{how}({builder.type_of(a.dtype, True)} {{0}})"
    return builder.pure(f"{{r}} = call {LLVM_TYPES[a.dtype]} {call}", (a,), a.dtype, False)


def clamped_index(a: Scalar, highest: int) -> tuple[Index, Scalar]:
    """The nearest index from 0 to `highest`, and whether that is `a` itself."""
    a = convert(a, np.dtype("int32")) if a.dtype.itemsize < 4 else a
    nearest = minimum(maximum(a, like(a, 0)), like(a, highest)) if highest else like(a, 0)
    index = convert(nearest, INDEX) if nearest.constant is None else int(nearest.constant)
    return index, compare("eq", nearest, a)


def index_sum(a: Index, b: Index) -> Index:
    """`a + b`."""
    if isinstance(a, int):
        if isinstance(b, int):
            return a + b
        a, b = b, a
    assert isinstance(a, Scalar)
    return a if b == 0 else instruction("add nsw $T {0}, {1}", a, a.scope.builder.index(b))


def index_product(a: Index, factor: int) -> Index:
    """`a * factor`."""
    if isinstance(a, int):
        return a * factor
    return a if factor == 1 else instruction("mul nsw $T {0}, {1}", a, like(a, factor))


def index_divmod(a: Index, size: int) -> tuple[Index, Index]:
    """`divmod(a, size)`, for an index that is not negative."""
    if isinstance(a, int):
        return divmod(a, size)
    if size == 1:
        return a, 0
    quotient, rest = (
        instruction(f"u{n} $T {{0}}, {{1}}", a, like(a, size)) for n in ("div", "rem")
    )
    return quotient, rest
