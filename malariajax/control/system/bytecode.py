"""The names that a Python function uses, read from its compiled code."""

import dis
import functools
from types import CodeType


def names_in(code: CodeType) -> list[str]:
    """The globals and attributes that a function names, with those of the functions within it."""
    return [name for block in _with_nested(code) for name in block.co_names]


def globals_read_by(code: CodeType) -> tuple[str, ...]:
    """The globals that a function reads. An attribute, like `beta` in `p.beta`, is not one."""
    return _operands_of(code, ("LOAD_GLOBAL", "LOAD_NAME"))


def modules_imported_by(code: CodeType) -> tuple[str, ...]:
    """The modules that `import` statements within a function name, without any leading dots."""
    return _operands_of(code, ("IMPORT_NAME",))


@functools.lru_cache(maxsize=1024)
def _operands_of(code: CodeType, operations: tuple[str, ...]) -> tuple[str, ...]:
    """The distinct names on which `code`, or the code within it, does any of the `operations`."""
    names = []
    for block in _with_nested(code):
        for instruction in dis.get_instructions(block):
            if instruction.opname in operations:
                names.append(instruction.argval)
    return tuple(dict.fromkeys(names))


def _with_nested(code: CodeType) -> list[CodeType]:
    """`code`, and then that of each function, class and comprehension within it."""
    blocks = [code]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            blocks += _with_nested(constant)
    return blocks
