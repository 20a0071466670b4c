"""Taking a problem's cost apart into burden and spend, and discounting it.

The functions here are objects that compare by value, so equal problems share compiled programs.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from malariajax.control.problem.arrays import Numbers
from malariajax.control.problem.named import (
    Amount,
    Measure,
    Named,
    Rate,
    Rates,
    Scalar,
    internal_value,
)
from malariajax.control.problem.quantity import Quantity
from malariajax.control.problem.statement import END, AnyProblem, Problem, derived
from malariajax.control.system.separation import separate
from malariajax.control.transforms.limits import SPEND
from malariajax.errors import InputError

DISCOUNT, _SPEND_PRICE = "discount", "spend price"

Fields = dict[str, Any]


def with_spend(problem: AnyProblem) -> AnyProblem:
    """The problem with an output `spend`: its own, or else what the controls add to its cost."""
    if SPEND in separate(problem, problem.scenarios or 1)[0].outputs.names:
        return problem
    if problem.running_cost is None and problem.jump_cost is None:
        raise InputError("This needs an output called spend, or a running cost of the controls.")
    efforts: Fields = {
        name: _WithEffort(cost, outputs) for _, cost, name, outputs in _costs(problem) if cost
    }
    return derived(problem, **efforts)


def burden_only(problem: AnyProblem) -> AnyProblem:
    """The problem whose cost is the health burden alone: its running cost at zero control.

    Solve it under a `Budget`. Its `spend` is unchanged.
    """
    costs = {name: cost for name, cost, *_ in _costs(problem) if cost}
    burdens: Fields = {
        name: _Burden(cost) for name, cost in costs.items() if type(cost) is not _Burden
    }
    return derived(with_spend(problem), **burdens) if burdens else problem


def discounted(problem: AnyProblem, rate: Numbers) -> AnyProblem:
    """The problem with its cost and its spend discounted at `rate` per unit of time.

    A model that has a parameter `discount` does this itself, and gets `rate` as its value.
    """
    if DISCOUNT in problem.parameters:
        return problem.with_parameters(discount=rate)
    functions = {}
    for cost_field, cost, outputs_field, outputs in _costs(problem):
        functions[cost_field] = cost and _Discounted(cost)
        functions[outputs_field] = outputs and _DiscountedSpend(outputs)
    time_unit = problem.quantities.get("time", Quantity("", "time")).unit
    return derived(
        problem,
        parameters={DISCOUNT: (rate, ())},
        internal={END: (problem.horizon, 0)},
        **functions,
        terminal_cost=problem.terminal_cost and _DiscountedAtEnd(problem.terminal_cost),
        quantities={DISCOUNT: Quantity("discount rate", f"1/{time_unit}", 0)},
    )


def priced(problem: AnyProblem, price: float) -> AnyProblem:
    """The problem with its spend, times `price`, added to its cost."""
    problem = with_spend(problem)
    costs: Fields = {
        name: _Priced(cost, outputs) for name, cost, _, outputs in _costs(problem) if outputs
    }
    return derived(problem, internal={_SPEND_PRICE: (price, 0)}, **costs)


def _costs(problem: Problem) -> list[tuple[str, Rate | None, str, Rates | None]]:
    """For the flow and for the jump: the cost and the outputs, each after its field's name."""
    pairs = (("running_cost", "outputs"), ("jump_cost", "jump_outputs"))
    return [(a, getattr(problem, a), b, getattr(problem, b)) for a, b in pairs]


@dataclass(frozen=True)
class _Priced:
    cost: Rate | None
    outputs: Rates

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        spend = jnp.sum(dict(self.outputs(t, x, u, p)).get(SPEND, 0.0))
        spend *= internal_value(p, _SPEND_PRICE)
        return spend + self.cost(t, x, u, p) if self.cost else spend


@dataclass(frozen=True)
class _Burden:
    cost: Rate

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        return self.cost(t, x, Named("control", {n: jnp.zeros_like(u[n]) for n in u}), p)


@dataclass(frozen=True)
class _WithEffort:
    cost: Rate
    outputs: Rates | None

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        point = (t, x, u, p)
        effort = self.cost(*point) - _Burden(self.cost)(*point)
        return {**(self.outputs(*point) if self.outputs else {}), SPEND: effort}


@dataclass(frozen=True)
class _Discounted:
    cost: Rate

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        return self.cost(t, x, u, p) * jnp.exp(-p[DISCOUNT] * t)


@dataclass(frozen=True)
class _DiscountedSpend:
    outputs: Rates

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        rates, factor = self.outputs(t, x, u, p), jnp.exp(-p[DISCOUNT] * t)
        return {name: rates[name] * factor if name == SPEND else rates[name] for name in rates}


@dataclass(frozen=True)
class _DiscountedAtEnd:
    cost: Measure

    def __call__(self, x: Named, p: Named) -> Amount:
        return self.cost(x, p) * jnp.exp(-p[DISCOUNT] * internal_value(p, END))
