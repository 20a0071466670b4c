"""Taking a problem's cost apart into burden and spend, and discounting it.

The functions here are objects that compare by value, so equal problems share compiled programs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from malariajax.control.problem.quantity import Quantity
from malariajax.control.problem.statement import END, Kind, derived
from malariajax.control.system.equations import Named, separate
from malariajax.errors import InputError

SPEND, DISCOUNT, SPEND_PRICE = "spend", "discount", "_spend_price"

Rate = Callable[[Any, Any, Any, Any], Any]


def with_spend(problem: Kind) -> Kind:
    """The problem with an output `spend`: its own, or else what the controls add to its cost."""
    if SPEND in separate(problem, problem.scenarios or 1)[0].outputs.names:
        return problem
    if problem.running_cost is None:
        raise InputError("This needs an output called spend, or a running cost of the controls.")
    return derived(problem, outputs=_WithEffort(problem.running_cost, problem.outputs))


def burden_only(problem: Kind) -> Kind:
    """The problem whose cost is the health burden alone: its running cost at zero control.

    Solve it under a `Budget`. Its `spend` is unchanged.
    """
    if problem.running_cost is None or isinstance(problem.running_cost, _Burden):
        return problem
    return derived(with_spend(problem), running_cost=_Burden(problem.running_cost))


def discounted(problem: Kind, rate: Any) -> Kind:
    """The problem with its cost and its spend discounted at `rate` per unit of time.

    A model that has a parameter `discount` does this itself, and gets `rate` as its value.
    """
    if DISCOUNT in problem.parameters:
        return problem.with_parameters(discount=rate)
    running, outputs = problem.running_cost, problem.outputs
    return derived(
        problem,
        parameters={DISCOUNT: (rate, ()), END: (problem.horizon, ())},
        running_cost=running and _Discounted(running),
        outputs=outputs and _Discounted(outputs),
        terminal_cost=problem.terminal_cost and _DiscountedAtEnd(problem.terminal_cost),
        _quantities=(*problem._quantities, (DISCOUNT, Quantity("discount rate", "1/day", 0))),
    )


def priced(problem: Kind) -> Kind:
    """The problem with its spend, times the parameter `SPEND_PRICE`, added to its cost."""
    problem = with_spend(problem)
    cost = _Priced(problem.running_cost, problem.outputs)  # type: ignore
    return derived(problem, parameters={SPEND_PRICE: (0.0, ())}, running_cost=cost)


@dataclass(frozen=True)
class _Priced:
    cost: Rate | None
    outputs: Rate

    def __call__(self, t: Any, x: Any, u: Any, p: Any) -> Any:
        spend = p[SPEND_PRICE] * jnp.sum(self.outputs(t, x, u, p)[SPEND])
        return spend + self.cost(t, x, u, p) if self.cost else spend


@dataclass(frozen=True)
class _Burden:
    cost: Rate

    def __call__(self, t: Any, x: Any, u: Any, p: Any) -> Any:
        return self.cost(t, x, Named("control", {n: jnp.zeros_like(u[n]) for n in u}), p)


@dataclass(frozen=True)
class _WithEffort:
    cost: Rate
    outputs: Rate | None

    def __call__(self, *point: Any) -> dict[str, Any]:
        effort = self.cost(*point) - _Burden(self.cost)(*point)
        return {**(self.outputs(*point) if self.outputs else {}), SPEND: effort}


@dataclass(frozen=True)
class _Discounted:
    """A running cost, or outputs of which only the spend is discounted."""

    function: Rate

    def __call__(self, t: Any, x: Any, u: Any, p: Any) -> Any:
        value, factor = self.function(t, x, u, p), jnp.exp(-p[DISCOUNT] * t)
        if not hasattr(value, "items"):
            return value * factor
        return {name: v * factor if name == SPEND else v for name, v in value.items()}


@dataclass(frozen=True)
class _DiscountedAtEnd:
    cost: Callable[[Any, Any], Any]

    def __call__(self, x: Any, p: Any) -> Any:
        return self.cost(x, p) * jnp.exp(-p[DISCOUNT] * p[END])
