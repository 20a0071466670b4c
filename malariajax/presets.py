"""The built-in problems, by name."""

from typing import TYPE_CHECKING

from malariajax.errors import require_known
from malariajax.models.catalogue import COMPARTMENT_PRESETS
from malariajax.models.model import Preset
from malariajax.programmes.model.preset import PROGRAMME_PRESET

if TYPE_CHECKING:
    from malariajax.control.problem.statement import Problem

_ALL_PRESETS = (*COMPARTMENT_PRESETS, PROGRAMME_PRESET)
PRESETS: dict[str, Preset] = {entry.name: entry for entry in _ALL_PRESETS}


def find_preset(name: str) -> Preset:
    """Return the description of a preset, without importing JAX. Raises for an unknown name."""
    require_known("preset", name, PRESETS)
    return PRESETS[name]


def preset(name: str) -> "Problem":
    """Return the built-in problem of this name. `malariajax presets` lists them.

    Examples:
        >>> preset("district").control_names
        ('nets', 'spray', 'treatment')
    """
    return find_preset(name).problem()
