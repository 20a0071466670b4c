"""Calling the C library's mathematical functions, which take one lane at a time.

The compiled code runs several rows of a batch at once, each in one *lane* of a vector register. A
`Scalar` stands for a number in that code, and is `varying` if each lane has its own. A `Real` wraps
a float64 scalar.

A *pattern* is the LLVM text of an instruction. In it `{0}`, `{1}` and so on are the operands, `$T`
is the type of the last of them and `$B` the boolean type. Both are vectors if any operand is
varying.
"""

from collections.abc import Sequence

from malariajax.native.elementary.real import Real
from malariajax.native.ir import Scalar
from malariajax.native.scalars import instruction

ARGUMENT_COUNTS = {
    "sin": 1,
    "cos": 1,
    "tan": 1,
    "pow": 2,
    "atan2": 2,
    "lgamma": 1,
    "cbrt": 1,
    "exp2": 1,
    "asin": 1,
    "acos": 1,
    "atan": 1,
    "sinh": 1,
    "cosh": 1,
    "asinh": 1,
    "acosh": 1,
    "atanh": 1,
    "erf": 1,
    "erfc": 1,
}
"""The functions of the C library that may be called, and how many arguments each takes."""

# A branch marked `!prof !0` nearly always takes its first label, so LLVM lays out the other aside.
_RARE_BRANCH = '!0 = !{!"branch_weights", i32 1000, i32 1}'


def call(name: str, *arguments: Real) -> Real:
    """Return the C function `name` of the arguments."""
    operands = [argument.scalar for argument in arguments]
    return Real(instruction(_call_pattern(name, operands), *operands))


def call_unless(is_valid: Scalar, result: Real, name: str, *arguments: Real) -> Real:
    """Return `result` in the lanes where it `is_valid`, and else the C function `name`.

    The function is called only if some lane needs it.
    """
    if result.scalar.varying:  # The types will be vectors, so each lane needs its own flag.
        is_valid = is_valid.scope.builder.spread(is_valid)
    operands = [argument.scalar for argument in arguments]
    # The pattern's operands are the function's arguments, then `is_valid`, then `result`.
    valid_field = f"{{{len(operands)}}}"
    result_field = f"{{{len(operands) + 1}}}"
    if is_valid.varying:
        all_valid = f"call i1 @llvm.vector.reduce.and($B {valid_field})"
    else:
        all_valid = f"or i1 {valid_field}, 0"  # LLVM has no instruction that only copies.
    # The compiler treats the whole branch as one instruction, which it may share or move out of a
    # loop. It writes the result's name for {r}, and the same name as a label for {l}.
    pattern = f"""br label {{r}}.test
{{l}}.test:
{{r}}.all = {all_valid}
br i1 {{r}}.all, label {{r}}.end, label {{r}}.rare, !prof !0
{{l}}.rare:
{{r}}.called = {_call_pattern(name, operands)}
{{r}}.mixed = select $B {valid_field}, $T {result_field}, $T {{r}}.called
br label {{r}}.end
{{l}}.end:
{{r}} = phi $T [{result_field}, {{r}}.test], [{{r}}.mixed, {{r}}.rare]"""
    return Real(instruction(pattern, *operands, is_valid, result.scalar))


def _call_pattern(name: str, operands: Sequence[Scalar]) -> str:
    """The pattern that calls the C function, or its wrapper if the operands differ by lane."""
    is_varying = any(operand.varying for operand in operands)
    function = f"@lanes.{name}" if is_varying else f"@{name}"
    arguments = ", ".join(f"$T {{{number}}}" for number in range(ARGUMENT_COUNTS[name]))
    return f"call $T {function}({arguments})"


def declarations(width: int) -> str:
    """Return the LLVM text that declares each C function, and wraps it for `width` lanes."""
    wrappers = [_wrapper(name, count, width) for name, count in ARGUMENT_COUNTS.items()]
    return "\n".join([_RARE_BRANCH, *wrappers])


def _wrapper(name: str, argument_count: int, width: int) -> str:
    """The declaration of `@name`, and `@lanes.name`, a loop that calls it on each lane in turn."""
    vector = f"<{width} x double>"
    numbers = range(argument_count)
    scalar_types = ", ".join("double" for _ in numbers)
    vector_parameters = ", ".join(f"{vector} %x{n}" for n in numbers)
    extract_lane = "\n".join(f"%a{n} = extractelement {vector} %x{n}, i32 %lane" for n in numbers)
    lane_arguments = ", ".join(f"double %a{n}" for n in numbers)
    return f"""declare double @{name}({scalar_types})
define internal {vector} @lanes.{name}({vector_parameters}) #0 {{
entry:
br label %each
each:
%lane = phi i32 [0, %entry], [%next, %each]
%before = phi {vector} [zeroinitializer, %entry], [%after, %each]
{extract_lane}
%y = call double @{name}({lane_arguments})
%after = insertelement {vector} %before, double %y, i32 %lane
%next = add i32 %lane, 1
%more = icmp slt i32 %next, {width}
br i1 %more, label %each, label %end
end:
ret {vector} %after
}}"""
