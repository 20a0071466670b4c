"""Stating a parameter with its value, meaning and source. Free of JAX."""

from dataclasses import replace
from typing import NamedTuple

from malariajax.control.problem.quantity import Quantity
from malariajax.models.model import ASSUMED, amount


class Parameter(NamedTuple):
    """A number of the model: its usual value, what it means, and where that value is from."""

    value: float
    quantity: Quantity = Quantity("")
    source: str = ASSUMED


def positive(description: str, unit: str = "1") -> Quantity:
    """A quantity that must be above 0."""
    return Quantity(description, unit, 0, above_low=True)


def days(description: str) -> Quantity:
    """A duration."""
    return positive(description, "day")


def dollars(of: str) -> Quantity:
    """The price of something."""
    return amount(f"price of {of}", "US$")


def from_source(source: str, **entries: tuple[float, Quantity]) -> dict[str, Parameter]:
    """Parameters that share a source, by name."""
    return {name: Parameter(*entry, source) for name, entry in entries.items()}


def from_table(
    source: str, columns: dict[str, Quantity], rows: dict[str, tuple[float, ...]]
) -> dict[str, Parameter]:
    """A parameter for each cell of a table, named by its column and row, like `Q0_gambiae`."""
    parameters = {}
    for row, values in rows.items():
        for (column, quantity), value in zip(columns.items(), values, strict=True):
            of_this_row = replace(quantity, description=f"{quantity.description} ({row})")
            parameters[f"{column}_{row}"] = Parameter(value, of_this_row, source)
    return parameters
