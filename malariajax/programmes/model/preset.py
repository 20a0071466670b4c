"""The model as a *preset*: a built-in problem, with a source for each value.

It is free of JAX until its problem, or a signal (a parameter that varies in time), is asked for.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from malariajax.models.model import Description, Preset, Value, assumed, cited
from malariajax.programmes.catalogue import BUILT_IN
from malariajax.programmes.model.description import GREATEST_COVERAGE, quantities_of
from malariajax.programmes.model.structure import Structure
from malariajax.programmes.months import YEAR
from malariajax.programmes.values import OUTPUTS, SIGNALS, USUAL_TEMPERATURE

if TYPE_CHECKING:
    from malariajax.control.problem.signal import Signal
    from malariajax.control.problem.statement import Problem

# One rainy season, at its height in August: the rain's mean, cosines (a) and sines (b).
_ONE_WET_SEASON = {"a0": 3.0, "a1": -2.7, "b1": -2.4, "a2": 0.1, "b2": 1.0}
_STRUCTURE = Structure()
_QUANTITIES = quantities_of(_STRUCTURE)


def _rain() -> "Signal":
    from malariajax.programmes.model.problem import seasons

    return seasons(_ONE_WET_SEASON)


def _temperature() -> "Signal":
    from malariajax.climate.harmonics import Harmonics

    return Harmonics(USUAL_TEMPERATURE, period=YEAR)


@dataclass(frozen=True)
class _ProgrammePreset(Preset):
    def problem(self) -> "Problem":
        from malariajax.programmes.model.problem import problem_of

        return problem_of(_STRUCTURE, self.intervals).with_parameters(rain=_rain())


PROGRAMME_PRESET = _ProgrammePreset(
    name="programme",
    summary=(
        "Monthly rounds for 100,000 people in one wet season, with age, immunity and resistance."
    ),
    model=Description(
        title="The programme model (Griffin et al. 2010 to 2016)",
        states=(),  # No state can be given a starting value by name.
        controls={name: _QUANTITIES[name] for name in _STRUCTURE.products},
        parameters={name: _QUANTITIES[name] for name in (*SIGNALS, *BUILT_IN.parameters)},
        quantities=_QUANTITIES,
        output_names=tuple(OUTPUTS),
        size=820,  # About how many numbers the states hold.
    ),
    values={
        **{name: Value(each.value, each.source) for name, each in BUILT_IN.parameters.items()},
        **assumed(horizon=3 * YEAR, rain=_rain),
        **cited("malariaEquilibrium", temperature=_temperature),
    },
    intervals=36,
    upper_bounds=assumed(**dict.fromkeys(_STRUCTURE.products, GREATEST_COVERAGE)),
)
