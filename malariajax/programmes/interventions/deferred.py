"""JAX, imported when an equation first uses it.

The command line checks its input against the interventions' names and rules, which is instant as
long as JAX is not loaded.
"""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["jax", "jnp"]


class _DeferredModule:
    def __init__(self, name: str):
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # Tools that only inspect it must not load JAX.
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
else:
    jax = _DeferredModule("jax")
    jnp = _DeferredModule("jax.numpy")
