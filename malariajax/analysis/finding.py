"""What the results of all analyses share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from malariajax.control.problem import printing
from malariajax.control.problem.named import Named, Scalar
from malariajax.control.problem.statement import Problem, derived
from malariajax.control.simulate import simulate
from malariajax.control.solution import Simulation
from malariajax.control.status import Status, explain
from malariajax.models.compartments import Compartments, Flow


class Finding(printing.Printable, eqx.Module):
    """The base of what analyses return. A batch adds a first axis to each array.

    Attributes:
        status: How each scenario ended, as a `Status`.
    """

    status: Int[Array, "*scenarios"]

    @property
    def converged(self) -> Bool[Array, "*scenarios"]:
        """Whether the results are within tolerance."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str | list[str]:
        """The status in words, with the remedy; for a batch, a list."""
        return explain(np.asarray(self.status))

    def _outline(self) -> tuple[str, printing.Rows]:
        """The title to print, and a row for each public field and each kind of failure."""
        # The verdict is a phrase on how many scenarios converged.
        verdict, failures = printing.verdict(self.status)
        scenarios = np.size(self.status) if np.ndim(self.status) else None
        heading = printing.heading(type(self).__name__, scenarios)
        rows = {}
        for name, value in vars(self).items():
            if name != "status" and not name.startswith("_"):
                rows[name] = printing.brief(value)
        return f"{heading}: {verdict}", rows | failures


class Period(eqx.Module):
    """A problem over the one period that was analysed, and the constant levels of its controls.

    A result keeps it, so that it can simulate its orbits when they are asked for.

    The *period* is the span of time that a seasonal model is taken to repeat, by default a year.
    """

    problem: Problem
    levels: dict[str, Any]

    def run_from(self, states: Mapping[str, Any], infections: bool = True) -> Simulation:
        """The simulation of the period from these states, with or without its infection flows."""
        # `derived` copies a problem with these fields replaced.
        problem = derived(self.problem, initial_state=dict(states))
        if not infections:
            flows = _FlowsWithoutInfections(cast("Compartments", problem.dynamics))
            problem = derived(problem, dynamics=Compartments(flows))
        return simulate(problem, self.levels)


@dataclass(frozen=True)
class _FlowsWithoutInfections:
    """A model's flows, less its infections.

    It is a class because two of these for one model compare equal, which two closures would not.
    """

    dynamics: Compartments

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> list[Flow]:
        flows = self.dynamics.flows(t, x, u, p)
        return [flow for flow in flows if not flow.infection]
