"""Shortcuts past those parts of Equinox whose time would show in the solve of one scenario."""

from typing import TypeVar

import equinox as eqx

Module = TypeVar("Module", bound=eqx.Module)


class QuickModule(eqx.Module):
    """An Equinox module with Python's ordinary attribute lookup.

    Equinox's own lookup is slower, since it makes a pytree of each method that is fetched.
    """

    __getattribute__ = object.__getattribute__


def assembled(cls: type[Module], /, **fields: object) -> Module:
    """An instance of `cls`, made without `__init__` or Equinox's checks. Give every field."""
    module = object.__new__(cls)
    vars(module).update(fields)
    return module
