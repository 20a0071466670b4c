"""Making an Equinox module without its checks, which take long beside solving one scenario."""

from typing import TypeVar

import equinox as eqx

Module = TypeVar("Module", bound=eqx.Module)


def assembled(kind: type[Module], /, **fields: object) -> Module:
    """An instance with these fields, which must be all of them. `__init__` is not run."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module
