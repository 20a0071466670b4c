"""Taking a problem's cost apart into burden and spend, and discounting it.

The *burden* is the cost with every control at 0. The *spend* is one of the *outputs*, the amounts
that a problem totals over time beside its cost. A *jump* is a change of the states at an interval's
start, such as a round of nets, and the *flow* is the ODE between jumps; each has its own cost and
outputs.

`derived` copies a problem with new parts. It takes a parameter as (value, shape), and an *internal
value*, which is hidden from the user's parameters, as (value, number of axes).

The functions here are objects that compare by value, so equal problems share compiled programs.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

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
from malariajax.control.transforms.limits import SPEND
from malariajax.control.transforms.subjects import output_shapes
from malariajax.errors import InputError

DISCOUNT = "discount"
"""The name of the parameter that holds the discount rate."""
_SPEND_PRICE = "spend price"  # The name of the internal value that `priced` adds.

Fields = dict[str, Any]
"""New functions for a problem, by the name of the field that each replaces."""


class _Term(NamedTuple):
    """The flow's or the jump's cost and outputs, with the names of their fields in `Problem`."""

    cost_field: str
    cost: Rate | None
    outputs_field: str
    outputs: Rates | None


def _terms(problem: Problem) -> tuple[_Term, _Term]:
    """The term of the flow and that of the jump, which every transformation here treats alike."""
    flow = _Term("running_cost", problem.running_cost, "outputs", problem.outputs)
    jump = _Term("jump_cost", problem.jump_cost, "jump_outputs", problem.jump_outputs)
    return flow, jump


def with_spend(problem: AnyProblem) -> AnyProblem:
    """The problem with an output `spend`: its own, or else what the controls add to its cost."""
    if SPEND in output_shapes(problem):
        return problem
    if problem.running_cost is None and problem.jump_cost is None:
        raise InputError("This needs an output called spend, or a running cost of the controls.")
    fields: Fields = {}
    for term in _terms(problem):
        if term.cost:
            fields[term.outputs_field] = _OutputsWithSpend(term.cost, term.outputs)
    return derived(problem, **fields)


def burden_only(problem: AnyProblem) -> AnyProblem:
    """The problem whose cost is the health burden alone: its running cost at zero control.

    Solve it under a `Budget`. Its `spend` is unchanged.
    """
    fields: Fields = {}
    for term in _terms(problem):
        if term.cost and not isinstance(term.cost, _Burden):
            fields[term.cost_field] = _Burden(term.cost)
    if not fields:
        return problem
    # The spend may be derived from the full cost, so it is added before that cost is replaced.
    return derived(with_spend(problem), **fields)


def discounted(problem: AnyProblem, rate: Numbers) -> AnyProblem:
    """The problem with its cost and its spend discounted at `rate` per unit of time.

    A model that has a parameter `discount` does this itself, and gets `rate` as its value.
    """
    if DISCOUNT in problem.parameters:
        return problem.with_parameters(discount=rate)
    fields: Fields = {}
    for term in _terms(problem):
        if term.cost:
            fields[term.cost_field] = _DiscountedCost(term.cost)
        if term.outputs:
            fields[term.outputs_field] = _DiscountedSpend(term.outputs)
    if problem.terminal_cost:
        fields["terminal_cost"] = _DiscountedTerminalCost(problem.terminal_cost)
    time_unit = problem.quantities.get("time", Quantity("", "time")).unit
    return derived(
        problem,
        parameters={DISCOUNT: (rate, ())},
        internal={END: (problem.horizon, 0)},  # The final time, which a terminal cost is not given.
        quantities={DISCOUNT: Quantity("discount rate", f"1/{time_unit}", 0)},  # 0 is its least.
        **fields,
    )


def priced(problem: AnyProblem, price: float) -> AnyProblem:
    """The problem with its spend, times `price`, added to its cost."""
    problem = with_spend(problem)
    fields: Fields = {}
    for term in _terms(problem):
        if term.outputs:
            fields[term.cost_field] = _CostWithPricedSpend(term.cost, term.outputs)
    return derived(problem, internal={_SPEND_PRICE: (price, 0)}, **fields)


@dataclass(frozen=True)
class _CostWithPricedSpend:
    """The cost, if there is one, plus the output `spend` times its price."""

    cost: Rate | None
    outputs: Rates

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        outputs = dict(self.outputs(t, x, u, p))
        spend = jnp.sum(outputs.get(SPEND, 0.0))
        priced_spend = spend * internal_value(p, _SPEND_PRICE)
        if not self.cost:
            return priced_spend
        return priced_spend + self.cost(t, x, u, p)


@dataclass(frozen=True)
class _Burden:
    """The cost with every control at 0, which leaves only the part that the states cause."""

    cost: Rate

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        zeros = {name: jnp.zeros_like(u[name]) for name in u}
        return self.cost(t, x, Named("control", zeros), p)


@dataclass(frozen=True)
class _OutputsWithSpend:
    """The outputs, if there are any, and `spend`: the cost less the cost at zero control."""

    cost: Rate
    outputs: Rates | None

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        burden = _Burden(self.cost)
        spend = self.cost(t, x, u, p) - burden(t, x, u, p)
        outputs = self.outputs(t, x, u, p) if self.outputs else {}
        return {**outputs, SPEND: spend}


@dataclass(frozen=True)
class _DiscountedCost:
    """A running cost or a jump's cost, times exp(-discount t)."""

    cost: Rate

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        return self.cost(t, x, u, p) * jnp.exp(-p[DISCOUNT] * t)


@dataclass(frozen=True)
class _DiscountedSpend:
    """The outputs with `spend` times exp(-discount t). The others are not discounted."""

    outputs: Rates

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        given = self.outputs(t, x, u, p)
        factor = jnp.exp(-p[DISCOUNT] * t)
        outputs = {name: given[name] for name in given}
        if SPEND in outputs:
            outputs[SPEND] = outputs[SPEND] * factor
        return outputs


@dataclass(frozen=True)
class _DiscountedTerminalCost:
    """The terminal cost times exp(-discount T), where T is the final time."""

    cost: Measure

    def __call__(self, x: Named, p: Named) -> Amount:
        return self.cost(x, p) * jnp.exp(-p[DISCOUNT] * internal_value(p, END))
