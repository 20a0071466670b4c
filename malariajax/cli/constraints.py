"""The options that state constraints. Free of JAX until the constraints are built.

A constraint's *subject* is what it limits, as typed: the name of a state, a control or an output,
or a sum of products such as `vaccination*S_h+treatment*I_h`.

The *grid* is the set of scenarios that the other options describe. In a function of `(t, x, u, p)`,
those are the time, the states, the controls and the parameters.
"""

import functools
import math
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import malariajax as mj
from malariajax.cli import options
from malariajax.cli.planning import Budget, BurdenOnly
from malariajax.control.problem.named import Amount, Named, Scalar
from malariajax.errors import InputError, require_known
from malariajax.studies.grid import Grid
from malariajax.studies.source import Source, find_constraints
from malariajax.studies.study import Study

if TYPE_CHECKING:
    from malariajax.control.problem.statement import Problem

_LIMIT_FORM = "NAME=LIMIT[:FROM[:TO]]"
# In place of the days, this makes a limit hold at the final time alone.
_FINAL_SUFFIX = ":end"
_OPERATOR = re.compile("[+*]")

_constraint_option = functools.partial(options.option, "Constraints")

_YearlyBudget = Annotated[
    list[float] | None,
    _constraint_option(
        "--yearly-budget", "AMOUNT", "The most to spend in a year. Once, or once a year."
    ),
]
_Stock = Annotated[
    list[str] | None,
    _constraint_option(
        "--stock", "NAME=AMOUNT", "A further budget: the most of NAME over all the days."
    ),
]
_Ceiling = Annotated[
    list[str] | None,
    _constraint_option(
        "--ceiling",
        _LIMIT_FORM,
        "Keep a state, a control, prevalence, or sums and products like nets+spray, at most "
        "this: always, between those days, or with :end at the last. Repeatable.",
    ),
]
_Floor = Annotated[
    list[str] | None, _constraint_option("--floor", _LIMIT_FORM, "Likewise, at least.")
]
_Equality = Annotated[
    list[str] | None, _constraint_option("--equality", _LIMIT_FORM, "Likewise, exactly.")
]
_FreeHorizon = Annotated[
    str | None, _constraint_option("--free-horizon", "LOW:HIGH", "Choose the last day too.")
]
_ConstraintsFile = Annotated[
    str | None,
    _constraint_option("--constraints", "FILE.py:NAME", "A list of any others, in Python."),
]


class _Limit(NamedTuple):
    """A ceiling, floor or equality, as it was typed."""

    class_name: str
    """`Ceiling`, `Floor` or `Equality`."""
    subject: str
    level: float
    timing: dict[str, Any]
    """That class's arguments for when the limit holds: `start` and `end`, or `final`."""


@dataclass(frozen=True)
class ConstraintChoice:
    """What the constraints' options say.

    Attributes:
        budget: The most to spend in all.
        yearly_budgets: The most to spend in each year, or one amount for every year.
        stocks: The most that each subject may add up to over the horizon.
        limits: The ceilings, floors and equalities.
        free_horizon: The earliest and the latest final time, if that is to be chosen too.
        file: Further constraints in Python, named like `file.py:name`.
        burden_only: Whether the objective leaves out the controls' cost.
    """

    budget: float | None
    yearly_budgets: list[float]
    stocks: dict[str, float]
    limits: list[_Limit]
    free_horizon: tuple[float, ...] | None
    file: str | None
    burden_only: bool

    def applied_to(self, study: Study) -> Study:
        """Return the study with the budget among its values, so that it labels the results.

        With a free horizon, a climate and no `--horizon`, its horizon becomes the latest final
        time, so that the climate is made to cover that.
        """
        if self.free_horizon and study.climate and study.horizon is None:
            _, latest = self.free_horizon
            study = replace(study, horizon=latest)
        if self.budget is None:
            return study
        if not math.isfinite(self.budget) or "budget" in study.set:
            raise InputError("--budget needs a finite number, and no --set budget beside it.")
        return replace(study, set=study.set | {"budget": self.budget})

    def constrains(self, grid: Grid) -> bool:
        """Whether the grid's scenarios have any constraint, counting a budget of their own."""
        # The total budget is found in the grid, whether `applied_to` or the user put it there.
        given = (self.yearly_budgets, self.stocks, self.limits, self.free_horizon, self.file)
        return any(given) or "budget" in grid.command_value_names

    def check(self, grid: Grid) -> None:
        """Raise if a constraint names something that the grid's model does not have."""
        for subject in self.stocks:
            _check_subject(subject, grid.source)
        for limit in self.limits:
            _check_subject(limit.subject, grid.source)

    def arguments(self, problem: "Problem") -> dict[str, Any]:
        """Return the keyword arguments `constraints` and `burden_only` for a run of `problem`."""
        # The total budget is not among these, since each scenario has it among its values.
        constraints = _build_limits(self.limits, problem)
        for subject, amount in self.stocks.items():
            constraints.append(mj.Budget(amount, of=_resolve_subject(subject, problem)))
        if self.yearly_budgets:
            constraints.append(mj.Budget(self.yearly_budgets, yearly=True))
        if self.free_horizon:
            constraints.append(mj.FreeHorizon(*self.free_horizon))
        if self.file:
            constraints += find_constraints(self.file)
        return {"burden_only": self.burden_only, "constraints": constraints}


def constraint_options(
    budget: Budget = None,
    yearly_budget: _YearlyBudget = None,
    stock: _Stock = None,
    ceiling: _Ceiling = None,
    floor: _Floor = None,
    equality: _Equality = None,
    free_horizon: _FreeHorizon = None,
    constraints: _ConstraintsFile = None,
    burden_only: BurdenOnly = False,
) -> ConstraintChoice:
    """Return what the options of the bundle `constraints` say."""
    stock_texts = options.by_name("--stock", "NAME=AMOUNT", stock)
    # Typer has made numbers of these, but it lets NaN and infinity through.
    yearly_budgets = [
        options.parse_number("--yearly-budget", str(amount)) for amount in yearly_budget or ()
    ]
    stocks = {}
    for subject, text in stock_texts.items():
        stocks[_without_spaces(subject)] = options.parse_number(f"--stock {subject}", text)
    limits = [
        *_parse_limits("Ceiling", ceiling),
        *_parse_limits("Floor", floor),
        *_parse_limits("Equality", equality),
    ]
    horizon_range = None
    if free_horizon:
        horizon_range = options.parse_numbers("--free-horizon", free_horizon, counts=(2,))
    return ConstraintChoice(
        budget=budget,
        yearly_budgets=yearly_budgets,
        stocks=stocks,
        limits=limits,
        free_horizon=horizon_range,
        file=constraints,
        burden_only=burden_only,
    )


def _parse_limits(class_name: str, entries: list[str] | None) -> list[_Limit]:
    """The entries of `--ceiling`, `--floor` or `--equality`, which may repeat a subject."""
    return [_parse_limit(class_name, entry) for entry in entries or ()]


def _parse_limit(class_name: str, entry: str) -> _Limit:
    """One entry like `I_h=5`, `I_h=5:30`, `I_h=5:30:60` or `I_h=5:end`."""
    flag = f"--{class_name.lower()}"
    subject, text = options.by_name(flag, "NAME=LIMIT", [entry]).popitem()
    numbers_text = text.removesuffix(_FINAL_SUFFIX)
    level, *days = options.parse_numbers(f"{flag} {subject}", numbers_text, counts=(1, 2, 3))
    if subject == "prevalence" and level > 1:
        raise InputError(f"{flag} {subject} is a share, like 0.05 for 5%.")

    # After a first day, as in `5:30:end`, the suffix only means that the limit holds from then on.
    is_final = text.endswith(_FINAL_SUFFIX) and not days
    timing: dict[str, Any] = {"final": True} if is_final else {}
    timing.update(zip(("start", "end"), days, strict=False))
    return _Limit(class_name, _without_spaces(subject), level, timing)


def _without_spaces(subject: str) -> str:
    return subject.replace(" ", "")


def _check_subject(subject: str, source: Source) -> None:
    """Raise if a subject has a name that the model is known to lack.

    A sum or product may name parameters, but no output. `source` lists the model's names; its
    `outputs` are `None` for a user's model, whose equations have not been traced yet.
    """
    operands = _OPERATOR.split(subject)
    known = [*source.states, *source.controls]
    if len(operands) > 1:
        known += source.parameters
    elif source.outputs:
        known += source.outputs
        if "I_h" in source.states:
            known.append("prevalence")  # `mj.prevalence` needs that state.
    else:
        return  # A lone name may be an output, and those of a user's model are known only later.
    for operand in operands:
        name, _, _ = operand.partition("[")  # An entry of an array is written like `I_h[0]`.
        require_known("state", name, known)


def _build_limits(limits: list[_Limit], problem: "Problem") -> list[Any]:
    """The library's constraint for each limit.

    Names must differ, so a second `I_h_ceiling` is called `I_h_ceiling_2`, and so on.
    """
    constraints = []
    for limit in limits:
        constraint_class = getattr(mj, limit.class_name)
        subject = _resolve_subject(limit.subject, problem)
        default_name = constraint_class(subject, limit.level, **limit.timing).name
        earlier_names = [re.sub(r"_\d+$", "", constraint.name) for constraint in constraints]
        namesakes = earlier_names.count(default_name)
        name = f"{default_name}_{namesakes + 1}" if namesakes else None
        constraints.append(constraint_class(subject, limit.level, **limit.timing, name=name))
    return constraints


def _resolve_subject(subject: str, problem: "Problem") -> Any:
    """A typed subject as a constraint takes it: a name, or a function of (t, x, u, p)."""
    if subject == "prevalence" and subject not in problem.state_names:
        return mj.prevalence
    if _OPERATOR.search(subject):
        return _SumOfProducts(subject)
    return subject


# A Zarr store of results records this class's name and field, and is resumed only if they match.
@dataclass(frozen=True)
class _SumOfProducts:
    """A function like `vaccination*S_h+treatment*I_h`, of states, controls and parameters."""

    text: str

    @property
    def __name__(self) -> str:
        """A constraint takes its own name from that of its function."""
        return self.text

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        total = 0
        for term in self.text.split("+"):
            factors = [_value_of(operand, x, u, p) for operand in term.split("*")]
            total = total + math.prod(factors)
        return total


def _value_of(operand: str, x: Named, u: Named, p: Named) -> Amount:
    """The value of a state, control or parameter, or of one entry like `I_h[0]` or `I_h[0,1]`."""
    name, _, index_text = operand.rstrip("]").partition("[")
    value = next(group[name] for group in (x, u, p) if name in group)
    if not index_text:
        return value
    index = tuple(int(part) for part in index_text.split(","))
    return value[index]
