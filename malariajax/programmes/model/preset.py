"""The model as a preset. Free of JAX until its problem is asked for."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from malariajax.control.problem.quantity import Quantity
from malariajax.models.model import Description, Preset, Value, assumed, cited
from malariajax.programmes.model.structure import PRODUCTS, YEAR, Structure
from malariajax.programmes.model.values import OUTPUTS, PARAMETERS, SIGNALS, USUAL_TEMPERATURE

if TYPE_CHECKING:
    from malariajax.control.problem.statement import Problem

GREATEST_COVERAGE = 0.8
SEASONS = ("a0", "a1", "b1", "a2", "b2", "a3", "b3")
"""The rain's mean, and the cosine and sine of each of three harmonics."""

_COVERED = {"nets": "people", "spray": "people", "smc": "children", "vaccine": "5-month-olds"}
# One rainy season, at its height in August.
_ONE_WET_SEASON = {"a0": 3.0, "a1": -2.7, "b1": -2.4, "a2": 0.1, "b2": 1.0}


def quantities_of(structure: Structure) -> dict[str, Quantity]:
    """A description of every parameter, control and output."""
    controls = {
        name: Quantity(f"share of {_COVERED[PRODUCTS[name]]} reached with {name}", "1", 0, 1)
        for name in structure.products
    }
    parameters = {name: each.quantity for name, each in PARAMETERS.items()}
    return controls | SIGNALS | parameters | OUTPUTS | {"time": Quantity("time", "day")}


def _signal(name: str) -> Any:
    from malariajax.climate.harmonics import Harmonics
    from malariajax.programmes.model.problem import seasons

    return seasons(_ONE_WET_SEASON) if name == "rain" else Harmonics(USUAL_TEMPERATURE, period=YEAR)


@dataclass(frozen=True)
class _ProgrammePreset(Preset):
    def problem(self) -> "Problem":
        from malariajax.programmes.model.problem import problem_of

        return problem_of(Structure(), self.intervals).with_parameters(rain=_signal("rain"))


_USUAL = Structure()
_QUANTITIES = quantities_of(_USUAL)

PROGRAMME_PRESET = _ProgrammePreset(
    "programme",
    "Monthly rounds for 100,000 people in one wet season, with age, immunity and resistance.",
    Description(
        "The programme model (Griffin et al. 2010 to 2016)",
        (),
        {name: _QUANTITIES[name] for name in _USUAL.products},
        {name: _QUANTITIES[name] for name in (*SIGNALS, *PARAMETERS)},
        _QUANTITIES,
        tuple(OUTPUTS),
        size=820,
    ),
    {name: Value(each.value, each.source) for name, each in PARAMETERS.items()}
    | assumed(horizon=3 * YEAR, rain=lambda: _signal("rain"))
    | cited("malariaEquilibrium", temperature=lambda: _signal("temperature")),
    intervals=36,
    ceilings=assumed(**dict.fromkeys(_USUAL.products, GREATEST_COVERAGE)),
)
