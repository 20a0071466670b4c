"""The options that state constraints. Free of JAX until the constraints are built."""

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
from malariajax.studies.source import find_constraints
from malariajax.studies.study import Study

if TYPE_CHECKING:
    from malariajax.control.problem.statement import Problem

_FORM, _FINAL = "NAME=LIMIT[:FROM[:TO]]", "end"


def _option(flag: str, metavar: str, text: str) -> Any:
    return options.option("Constraints", flag, metavar, text)


class _Stated(NamedTuple):
    """A ceiling, floor or equality, as it was typed."""

    kind: str
    subject: str
    level: float
    when: dict[str, Any]


@dataclass(frozen=True)
class LimitChoice:
    """What the constraints' options say."""

    budget: float | None
    yearly: list[float]
    stocks: dict[str, float]
    stated: list[_Stated]
    free_horizon: tuple[float, ...] | None
    file: str | None
    burden_only: bool

    def applied_to(self, study: Study) -> Study:
        """The study with the budget among its values, so that it labels the results."""
        if self.free_horizon and study.climate and study.horizon is None:
            study = replace(study, horizon=self.free_horizon[1])  # So that the climate covers it.
        if self.budget is None:
            return study
        if not math.isfinite(self.budget) or "budget" in study.set:
            raise InputError("--budget needs a finite number, and no --set budget beside it.")
        return replace(study, set=study.set | {"budget": self.budget})

    def any_in(self, grid: Grid) -> bool:
        """Whether there is any constraint."""
        given = (self.yearly, self.stocks, self.stated, self.free_horizon, self.file)
        return any(given) or "budget" in grid.decision_names

    def check(self, grid: Grid) -> None:
        """Raise if a name is unknown. The outputs of one's own model are known only later."""
        source = grid.source
        alone = [*(source.outputs or ()), *["prevalence"] * ("I_h" in source.states)]
        for subject in (*self.stocks, *(each.subject for each in self.stated)):
            names = [name.partition("[")[0] for name in re.split("[+*]", subject)]
            known = [*source.states, *source.controls, *(source.parameters if names[1:] else alone)]
            for name in names if names[1:] or source.outputs else ():
                require_known("state", name, known)

    def options(self, problem: "Problem") -> dict[str, Any]:
        """The arguments `constraints` and `burden_only` of a run."""
        return {"burden_only": self.burden_only, "constraints": self._constraints(problem)}

    def _constraints(self, problem: "Problem") -> list[Any]:
        """All but the budget, which each scenario has among its values."""

        def subject(text: str) -> Any:
            if text == "prevalence" and text not in problem.state_names:
                return mj.prevalence
            return _SumOfProducts(text) if re.search("[+*]", text) else text

        found: list[Any] = []
        for kind, text, level, when in self.stated:
            make = getattr(mj, kind)
            name = make(subject(text), level, **when).name
            alike = sum(re.sub(r"_\d+$", "", each.name) == name for each in found)
            label = f"{name}_{alike + 1}" if alike else None
            found.append(make(subject(text), level, **when, name=label))
        found += [mj.Budget(amount, of=subject(text)) for text, amount in self.stocks.items()]
        found += [mj.Budget(self.yearly, yearly=True)] if self.yearly else []
        found += [mj.FreeHorizon(*self.free_horizon)] if self.free_horizon else []
        return found + (find_constraints(self.file) if self.file else [])


def limit_options(
    budget: Budget = None,
    yearly_budget: Annotated[
        list[float] | None,
        _option("--yearly-budget", "AMOUNT", "The most to spend in a year. Once, or once a year."),
    ] = None,
    stock: Annotated[
        list[str] | None,
        _option("--stock", "NAME=AMOUNT", "A further budget: the most of NAME over all the days."),
    ] = None,
    ceiling: Annotated[
        list[str] | None,
        _option(
            "--ceiling",
            _FORM,
            "Keep a state, a control, prevalence, or sums and products like nets+spray, at most "
            "this: always, between those days, or with :end at the last. Repeatable.",
        ),
    ] = None,
    floor: Annotated[list[str] | None, _option("--floor", _FORM, "Likewise, at least.")] = None,
    equality: Annotated[
        list[str] | None, _option("--equality", _FORM, "Likewise, exactly.")
    ] = None,
    free_horizon: Annotated[
        str | None, _option("--free-horizon", "LOW:HIGH", "Choose the last day too.")
    ] = None,
    constraints: Annotated[
        str | None, _option("--constraints", "FILE.py:NAME", "A list of any others, in Python.")
    ] = None,
    burden_only: BurdenOnly = False,
) -> LimitChoice:
    """The bundle of options."""
    kinds = {"Ceiling": ceiling, "Floor": floor, "Equality": equality}
    stocks = options.by_name("--stock", "NAME=AMOUNT", stock)
    return LimitChoice(
        budget,
        [options.parse_number("--yearly-budget", str(a)) for a in yearly_budget or ()],
        {_tidy(n): options.parse_number(f"--stock {n}", text) for n, text in stocks.items()},
        [_parsed(kind, entry) for kind, entries in kinds.items() for entry in entries or ()],
        options.parse_numbers("--free-horizon", free_horizon, (2,)) if free_horizon else None,
        constraints,
        burden_only,
    )


def _parsed(kind: str, entry: str) -> _Stated:
    ((name, text),) = options.by_name(f"--{kind.lower()}", "NAME=LIMIT", [entry]).items()
    flag, is_final = (
        f"--{kind.lower()} {name}",
        text.endswith(f":{_FINAL}") and text.count(":") == 1,
    )
    level, *days = options.parse_numbers(flag, text.removesuffix(f":{_FINAL}"), (1, 2, 3))
    if name == "prevalence" and level > 1:
        raise InputError(f"{flag} is a share, like 0.05 for 5%.")
    when = {"final": True} if is_final else dict(zip(("start", "end"), days, strict=False))
    return _Stated(kind, _tidy(name), level, when)  # pyright: ignore[reportArgumentType]


def _tidy(subject: str) -> str:
    return subject.replace(" ", "")


@dataclass(frozen=True)
class _SumOfProducts:
    """A function like `vaccination*S_h+treatment*I_h`, of states, controls and parameters."""

    text: str

    @property
    def __name__(self) -> str:
        return self.text

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        def value(entry: str) -> Amount:
            name, _, index = entry.rstrip("]").partition("[")
            whole = next(group[name] for group in (x, u, p) if name in group)
            return whole[tuple(map(int, index.split(",")))] if index else whole

        return sum(math.prod(map(value, term.split("*"))) for term in self.text.split("+"))
