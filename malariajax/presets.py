"""The built-in problems, by name."""

from typing import TYPE_CHECKING

from malariajax.errors import require_known
from malariajax.models.catalogue import COMPARTMENT_PRESETS
from malariajax.models.model import Preset
from malariajax.programmes.model.preset import PROGRAMME_PRESET

if TYPE_CHECKING:
    from malariajax.control.problem.statement import Problem

PRESETS: dict[str, Preset] = {each.name: each for each in (*COMPARTMENT_PRESETS, PROGRAMME_PRESET)}


def find_preset(name: str) -> Preset:
    """The description of a preset, which needs no JAX."""
    require_known("preset", name, PRESETS)
    return PRESETS[name]


def preset(name: str) -> "Problem":
    """A built-in problem. `malariajax presets` lists them.

    Examples:
        >>> preset("district").control_names
        ('nets', 'spray', 'treatment')
    """
    return find_preset(name).problem()
