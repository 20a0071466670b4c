"""The instructions for each JAX primitive. Importing this package fills in `lowering.RULES`."""

from malariajax.native.rules import control_flow, elementwise, indexing, reductions, shapes

__all__ = ["control_flow", "elementwise", "indexing", "reductions", "shapes"]
