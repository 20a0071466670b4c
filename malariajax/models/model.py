"""What a built-in model and a preset consist of.

A *preset* is a built-in problem: a model with a value, and its source, for everything. A model's
functions take the time `t` in days, and the states `x`, controls `u` and parameters `p` by name.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from malariajax.control.problem.named import Amount, Named, Rate, Scalar
from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError
from malariajax.models.compartments import Compartments, Flow
from malariajax.models.people import people_among

if TYPE_CHECKING:
    from malariajax.control.problem.signal import Signal
    from malariajax.control.problem.statement import Problem

ASSUMED = "assumed"
"""The source of a value that no paper gives."""


def amount(description: str, unit: str = "1") -> Quantity:
    """Return the description of a quantity that cannot be negative."""
    return Quantity(description, unit, low=0)


def rate(description: str) -> Quantity:
    """Return the description of a rate per head and per day."""
    return amount(description, "1/day")


def share(description: str) -> Quantity:
    """Return the description of a fraction, from 0 to 1."""
    return Quantity(description, "1", low=0, high=1)


def weight(of: str, per: str = "") -> Quantity:
    """Return the description of a weight in the running cost. `per` names what the term counts."""
    unit = f"cost/({per} day)" if per else "cost/day"
    return amount(f"cost weight of {of}", unit)


def price(of: str, unit: str) -> Quantity:
    """Return the description of a coefficient of the spend, in money for each `unit`."""
    return amount(f"unit cost of {of}", f"money/{unit}")


def humans(x: Mapping[str, Any]) -> Amount:
    """Return `N_h`, the number of people."""
    return sum(x[name] for name in people_among(x))


def mosquitoes(x: Mapping[str, Any]) -> Amount:
    """Return `N_v`, the number of mosquitoes."""
    return sum(x[name] for name in x if name.endswith("_v"))


def prevalence(x: Named, p: Named) -> Amount:
    """Return the share of people who are infectious. People's states end in `_h`.

    It is meant for a `Ceiling`, the constraint that keeps a function of `(x, p)` below a limit.
    """
    if "I_h" not in x:
        raise InputError("prevalence needs a state I_h. Give Ceiling a function of your own.")
    return x.I_h / humans(x)


def exp(value: Amount) -> Amount:
    """Return the exponential of `value`. JAX is imported only once the equations run."""
    import jax.numpy as jnp

    return jnp.exp(value)


def positive_part(value: Amount) -> Amount:
    """Return `value` where it is above 0, and else 0. A NaN stays NaN."""
    import jax.numpy as jnp

    return jnp.maximum(value, 0)


# A state's name has its stage for its first letter and its host for its last, as in `I_h`.
_STAGES = {
    "S": "susceptible",
    "V": "vaccinated",
    "E": "exposed",
    "I": "infectious",
    "T": "treated",
    "R": "recovered",
}
_HOSTS = {"h": "people", "v": "mosquitoes"}
_OUTPUTS = {
    "infections": Quantity("new infections of people", "people"),
    "deaths": Quantity("deaths from malaria", "people"),
    "spend": Quantity("money spent on the controls", "money"),
}


def _describe_state(name: str) -> Quantity:
    """A state's description from its name: `I_h` is "infectious people"."""
    stage = _STAGES[name[0]]
    host = _HOSTS[name[-1]]
    return amount(f"{stage} {host}", unit=host)


class Description(NamedTuple):
    """Stands in for a `Model` in a preset whose equations are not a list of flows.

    It has the attributes of a `Model` that describe it, but not the equations.
    """

    title: str
    states: tuple[str, ...]
    """The states that can be given starting values by name."""
    controls: Mapping[str, Quantity]
    parameters: Mapping[str, Quantity]
    quantities: Mapping[str, Quantity]
    output_names: tuple[str, ...]
    size: int
    """About how many numbers its states hold."""


@dataclass(frozen=True, eq=False)
class Model:
    """A model's equations and the meaning of its names.

    A state's name is its stage and host, as in `I_h`, which is all that describes it.
    """

    title: str
    flows: Callable[[Scalar, Named, Named, Named], list[Flow]]
    running_cost: Rate
    spend: Rate
    states: tuple[str, ...]
    controls: Mapping[str, Quantity]
    parameters: Mapping[str, Quantity]
    thresholds: Callable[[Any], dict[str, Any]] | None = None
    """Takes a result, and returns the source paper's own threshold functions along it."""

    output_names: ClassVar = tuple(_OUTPUTS)

    @property
    def size(self) -> int:
        """How many numbers its states hold."""
        return len(self.states)

    @property
    def quantities(self) -> dict[str, Quantity]:
        """A description of every state, control, parameter and output."""
        states = {name: _describe_state(name) for name in self.states}
        time = {"time": Quantity("time", "day")}
        return {**states, **self.controls, **self.parameters, **_OUTPUTS, **time}

    def outputs(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        """Return the rates of infection and death among people, and of spending."""
        infections_and_deaths = Compartments(self.flows).outputs(t, x, u, p)
        return infections_and_deaths | {"spend": self.spend(t, x, u, p)}


class Value(NamedTuple):
    """A setting and where it comes from. A climate signal is given by a function that makes it."""

    value: "float | Callable[[], Signal]"
    source: str


def cited(source: str, /, **values: Any) -> dict[str, Value]:
    """Return the values by name, each marked as taken from `source`."""
    return {name: Value(value, source) for name, value in values.items()}


def assumed(**values: Any) -> dict[str, Value]:
    """Return the values by name, each marked as one that no paper gives."""
    return cited(ASSUMED, **values)


@dataclass(frozen=True)
class Preset:
    """A model with a value for everything.

    Attributes:
        values: By name: each parameter, each state's starting value, and `horizon`.
        intervals: Into how many intervals the horizon is divided.
        upper_bounds: By control: the upper bounds that are not 1.
    """

    name: str
    summary: str
    model: Model | Description
    values: Mapping[str, Value]
    intervals: int
    upper_bounds: Mapping[str, Value] = field(default_factory=dict)

    def variant(
        self, name: str, summary: str, values: Mapping[str, Value], **rest: Any
    ) -> "Preset":
        """Return this preset under another name, with some values or other fields changed."""
        all_values = {**self.values, **values}
        return replace(self, name=name, summary=summary, values=all_values, **rest)

    def number(self, name: str) -> float:
        """Return the value of `name`, or NaN if it varies in time."""
        value = self.values[name].value
        return math.nan if callable(value) else value

    def bounds(self, control: str) -> tuple[float, float]:
        """Return a control's lower and upper bounds."""
        upper = self.upper_bounds[control].value if control in self.upper_bounds else 1.0
        return 0.0, upper  # pyright: ignore[reportReturnType]

    def problem(self) -> "Problem":
        """Return the control problem that the preset states."""
        from malariajax.control.problem.statement import Problem

        model = self.model
        assert isinstance(model, Model)  # A preset with only a `Description` overrides this method.
        values = {}
        for name, (value, _source) in self.values.items():
            # A climate signal is made only here, because making one imports JAX.
            values[name] = value() if callable(value) else value
        return Problem(
            Compartments(model.flows),
            model.running_cost,
            initial_state={name: self.number(name) for name in model.states},
            controls={name: self.bounds(name) for name in model.controls},
            horizon=self.number("horizon"),
            intervals=self.intervals,
            parameters={name: values[name] for name in model.parameters},
            outputs=model.outputs,
            quantities=model.quantities,
        )
