"""Taking a problem's cost apart into burden and spend, and discounting it.

The functions here are objects that compare by value, so equal problems share compiled programs.
"""

from dataclasses import dataclass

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
from malariajax.control.problem.statement import END, AnyProblem, derived
from malariajax.control.system.separation import separate
from malariajax.errors import InputError

SPEND, DISCOUNT, _SPEND_PRICE = "spend", "discount", "spend price"


def with_spend(problem: AnyProblem) -> AnyProblem:
    """The problem with an output `spend`: its own, or else what the controls add to its cost."""
    if SPEND in separate(problem, problem.scenarios or 1)[0].outputs.names:
        return problem
    if problem.running_cost is None:
        raise InputError("This needs an output called spend, or a running cost of the controls.")
    return derived(problem, outputs=_WithEffort(problem.running_cost, problem.outputs))


def burden_only(problem: AnyProblem) -> AnyProblem:
    """The problem whose cost is the health burden alone: its running cost at zero control.

    Solve it under a `Budget`. Its `spend` is unchanged.
    """
    if problem.running_cost is None or isinstance(problem.running_cost, _Burden):
        return problem
    return derived(with_spend(problem), running_cost=_Burden(problem.running_cost))


def discounted(problem: AnyProblem, rate: Numbers) -> AnyProblem:
    """The problem with its cost and its spend discounted at `rate` per unit of time.

    A model that has a parameter `discount` does this itself, and gets `rate` as its value.
    """
    if DISCOUNT in problem.parameters:
        return problem.with_parameters(discount=rate)
    running, outputs = problem.running_cost, problem.outputs
    time_unit = problem.quantities.get("time", Quantity("", "time")).unit
    return derived(
        problem,
        parameters={DISCOUNT: (rate, ())},
        internal={END: (problem.horizon, 0)},
        running_cost=running and _Discounted(running),
        outputs=outputs and _DiscountedSpend(outputs),
        terminal_cost=problem.terminal_cost and _DiscountedAtEnd(problem.terminal_cost),
        _quantities=(
            *problem._quantities,
            (DISCOUNT, Quantity("discount rate", f"1/{time_unit}", 0)),
        ),
    )


def priced(problem: AnyProblem, price: float) -> AnyProblem:
    """The problem with its spend, times `price`, added to its cost."""
    problem = with_spend(problem)
    assert problem.outputs is not None
    cost = _Priced(problem.running_cost, problem.outputs)
    return derived(problem, internal={_SPEND_PRICE: (price, 0)}, running_cost=cost)


@dataclass(frozen=True)
class _Priced:
    cost: Rate | None
    outputs: Rates

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        spend = internal_value(p, _SPEND_PRICE) * jnp.sum(self.outputs(t, x, u, p)[SPEND])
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
