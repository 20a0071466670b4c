"""What the model's names mean, and the bounds of its controls. Free of JAX."""

from malariajax.control.problem.quantity import Quantity
from malariajax.programmes.model.structure import Structure
from malariajax.programmes.values import OUTPUTS, SIGNALS

GREATEST_COVERAGE = 0.8
"""The upper bound of each control under `solve`. Plans and their rules do not use it."""


def quantities_of(structure: Structure) -> dict[str, Quantity]:
    """A description of every control, parameter and output, by name.

    Each control is the coverage of one product, such as a type of net: a pure number from 0 to 1.
    """
    catalogue = structure.catalogue
    controls = {}
    for product in structure.products:
        recipients = catalogue.by_product[product].recipients
        controls[product] = Quantity(f"share of {recipients} reached with {product}", "1", 0, 1)
    parameters = {name: each.quantity for name, each in catalogue.parameters.items()}
    return controls | SIGNALS | parameters | OUTPUTS | {"time": Quantity("time", "day")}
