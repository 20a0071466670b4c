"""The model as a `Problem` on a grid of months."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from malariajax.climate.harmonics import Harmonics
from malariajax.control.problem.arrays import Numbers, as_floats, is_traced, namespace
from malariajax.control.problem.statement import Problem, on_edges
from malariajax.errors import InputError
from malariajax.models.people import HasPopulationParameter
from malariajax.programmes.model.equations import Equations
from malariajax.programmes.model.preset import GREATEST_COVERAGE, SEASONS, quantities_of
from malariajax.programmes.model.structure import MONTH, SPECIES, YEAR, Structure
from malariajax.programmes.model.values import PARAMETERS, USUAL_TEMPERATURE
from malariajax.programmes.sites import Span


class MonthlyProblem(HasPopulationParameter, Problem):
    """A problem whose rounds are counted in months, so that its intervals must stay months."""

    def __init__(self, *functions: Any, **parts: Any):
        super().__init__(*functions, **parts)

    @property
    def structure(self) -> Structure:
        """Its classes and products."""
        equations = getattr(self.dynamics, "__self__", None)
        if not isinstance(equations, Equations):
            raise InputError("This needs the programme model with its own dynamics.")
        return equations.structure

    def with_grid(
        self,
        *,
        horizon: float | None = None,
        intervals: int | None = None,
        times: Numbers | None = None,
    ) -> Self:
        """Change the number of months. A horizon is rounded to whole ones."""
        if is_traced((horizon, times)):
            raise InputError("The programme model's months cannot be traced.")
        asked = np.asarray(
            Problem.with_grid(self, horizon=horizon, intervals=intervals, times=times).times
        )
        by_horizon = max(round((asked[-1] - asked[0]) / MONTH), 1)
        count = by_horizon if intervals is None and times is None else len(asked) - 1
        months = asked[0] + MONTH * np.arange(count + 1)
        is_fixed = times is not None or (horizon is not None and intervals is not None)
        if is_fixed and np.abs(asked - months).max() > 2:
            raise InputError(
                "The programme model's intervals are months of 365/12 days, and take no "
                "calendar. Give only their number, or only the horizon."
            )
        if self.structure.of("vaccine") and count > self.structure.vaccine_months:
            raise InputError(
                f"This model follows the vaccinated for {self.structure.vaccine_months} months. "
                "For longer, use mj.programme(years)."
            )
        return on_edges(self, months)


def programme(
    years: float = 3,
    *,
    first_month: int = 1,
    products: Sequence[str] = Structure.products,
    ages: Sequence[float] = Structure.ages,
    biting: int = Structure.biting,
    steady_larvae: bool = True,
    **values: Any,
) -> Problem:
    """The programme model, with an interval for each month and a control for each product.

    It starts from the equilibrium at `eir`. `fit_prevalence` gives it a site's history instead.

    Args:
        years: The horizon.
        first_month: The month of the year that it starts in, from 1 to 12.
        products: Of pyrethroid, pbo, chlorfenapyr, actellic, sumishield, bendiocarb, smc, r21
            and rtss.
        ages: The lower edge of each age class, in years.
        biting: How many classes of exposure to bites there are.
        steady_larvae: If false, larvae are states: nearer the peers in a season, and slower.
        **values: Parameters, and the seasons `a0, a1, b1, a2, b2, a3, b3`: one, or one a site.
    """
    if first_month not in range(1, 13):
        raise InputError(f"first_month must be a whole number from 1 to 12, not {first_month!r}.")
    months, chosen = Span.of("2000-01-01", years).months, np.atleast_1d(products).tolist()
    structure = Structure(
        tuple(map(float, ages)),
        biting,
        tuple(chosen),
        vaccine_months=max(months, Structure.vaccine_months),
        steady_larvae=steady_larvae,
    )
    if "gambiae" not in values:
        others = sum(as_floats(name, values.get(name, 0)) for name in SPECIES[1:])
        values["gambiae"] = 1 - others
    rest = {name: value for name, value in values.items() if name not in SEASONS}
    problem = problem_of(structure, months, first_month - 1)
    return problem.with_parameters(**{"rain": seasons(values)} | rest)


def problem_of(structure: Structure, months: int = 36, first_month: int = 0) -> MonthlyProblem:
    """The model at its usual values, without seasons, from a month counted from January as 0."""
    return on_edges(_usual(structure), MONTH * (first_month + np.arange(months + 1.0)))


def seasons(values: Mapping[str, Any]) -> Harmonics:
    """The rain from `a0, a1, b1, …`: its mean, and three cosines and sines. Any may be left out."""
    terms = [as_floats(name, values.get(name, float(name == "a0"))) for name in SEASONS]
    xp = namespace(terms)
    mean, *waves = xp.broadcast_arrays(*terms)
    return Harmonics(mean, xp.stack(waves[::2], -1), xp.stack(waves[1::2], -1), YEAR)


@functools.cache
def _usual(structure: Structure) -> MonthlyProblem:
    equations = Equations(structure)
    signals = {"temperature": Harmonics(USUAL_TEMPERATURE, period=YEAR), "rain": seasons({})}
    return MonthlyProblem(
        equations.dynamics,
        equations.running_cost,
        initial_state=equations.initial_state,
        controls=dict.fromkeys(structure.products, (0, GREATEST_COVERAGE)),
        horizon=YEAR,
        parameters=signals | {name: each.value for name, each in PARAMETERS.items()},
        outputs=equations.outputs,
        quantities=quantities_of(structure),
        jump=equations.jump,
        jump_cost=equations.jump_cost,
        jump_outputs=equations.jump_outputs,
    )
