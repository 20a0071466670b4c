"""How much cost is at stake: the amount that the tolerances are shares of.

That is the size of the cost, unless the controls can change only a small part of it. A constant of
any size may then be added to a cost without loosening anything.
"""

from typing import NamedTuple

import jax.numpy as jnp

from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import Point, Tolerances
from malariajax.control.problem.named import Scalar
from malariajax.control.transforms.penalty import Tables

# A control's range counts only up to this many times its greatest level.
_WIDEST_SPAN = 4
# The terms at a schedule are a measure in their own right if they are this many times its gap.
_CLEAR_OF_THE_GAP = 100
# A new measure must be below this share of the old to replace it, so that it does not creep.
_WORTH_TIGHTENING = 0.3


class Stakes(NamedTuple):
    """What is known so far of the sizes of a scenario's cost.

    Attributes:
        first_cost: The cost of the guess, or NaN before it is known.
        first_size: Its size before any parts cancel.
        greatest: The most that the controls have been seen to change the cost.
        changeable: What they can change near the present schedule. Infinite until it is measured,
            and while it is most of the cost.
    """

    first_cost: Scalar
    first_size: Scalar
    greatest: Scalar
    changeable: Scalar

    @classmethod
    def unknown(cls, like: Scalar) -> "Stakes":
        """Before the first evaluation."""
        return cls(*(jnp.full_like(like, value) for value in (jnp.nan, jnp.nan, 0, jnp.inf)))

    def beginning_at(self, path: Path) -> "Stakes":
        """With the cost of the guess, unless it is already known."""
        is_new = jnp.isnan(self.first_cost)
        first_cost = jnp.where(is_new, path.objective, self.first_cost)
        first_size = jnp.where(is_new, path.magnitude(), self.first_size)
        return self._replace(first_cost=first_cost, first_size=first_size)

    def magnitude(self, path: Path, gap: Scalar) -> Scalar:
        """What the optimality residual is a share of."""
        size, precision = path.magnitude(), jnp.finfo(gap.dtype)
        nothing = jnp.maximum(self.first_size * precision.eps**0.75, precision.tiny)
        # As a squared error vanishes, its gap falls only as its root, and ends in rounding.
        has_vanished = (size <= nothing) & (size <= 1e-3 * gap)
        size = jnp.where(has_vanished, self.first_size * precision.eps**0.125, size)
        return jnp.maximum(
            jnp.where(has_vanished, size, jnp.minimum(size, self.changeable)), nothing
        )

    def measured(
        self,
        scenario: Scenario,
        point: Point,
        marginal_cost: Schedule,
        gap: Scalar,
        limits: Tolerances,
    ) -> tuple["Stakes", Scalar]:
        """The stakes at `point`, and what the integration error there is a share of."""
        path, reach = point.path, optimality.reach(scenario, point.controls)
        size, slopes = path.magnitude(), jnp.abs(marginal_cost) + jnp.abs(point.gradient)

        def change_over(span: Schedule) -> Scalar:
            terms = jnp.where(span > 0, span * (slopes + span * jnp.abs(point.curvature) / 2), 0)
            return terms.sum() + _worth_of_limits(scenario, path)

        levels = jnp.abs(point.controls).max(axis=0, keepdims=True)
        near = jnp.maximum(change_over(jnp.minimum(reach, _WIDEST_SPAN * levels)), gap)
        greatest = jnp.fmax(self.greatest, jnp.fmax(near, self.first_cost - path.objective))
        # Where the controls act only through the states, all those terms vanish with the gap.
        changeable = jnp.where(near > _CLEAR_OF_THE_GAP * gap, near, greatest)
        rounding = 64 * jnp.finfo(size.dtype).eps * size
        changeable = jnp.maximum(changeable, rounding / limits.tolerance)
        is_news = changeable < _WORTH_TIGHTENING * jnp.minimum(size, self.changeable)
        is_news |= changeable > self.changeable
        new = self._replace(
            greatest=greatest, changeable=jnp.where(is_news, changeable, self.changeable)
        )
        varying = jnp.maximum(change_over(reach), _variation(scenario, path))
        varying = jnp.minimum(
            size, jnp.fmax(varying / _WORTH_TIGHTENING, rounding / limits.integration_tolerance)
        )
        return new, jnp.maximum(new.magnitude(path, gap), varying)


def _worth_of_limits(scenario: Scenario, path: Path) -> Scalar | float:
    if path.peaks is None:
        return 0.0
    tables = Tables.of(scenario.parameters)
    return (jnp.abs(tables.next_prices(path.peaks.constraint_values)) * tables.scale).sum()


def _variation(scenario: Scenario, path: Path) -> Scalar:
    """The size of the cost without its constant part, which is integrated exactly."""
    running, lengths = path.costs[:-1], jnp.diff(scenario.times)
    at_first = scenario.system.terminal_cost(scenario.initial_state, scenario.parameters)
    uneven = jnp.abs(running - lengths * (running.sum() / lengths.sum())).sum()
    return uneven + jnp.abs(path.costs[-1] - at_first)
