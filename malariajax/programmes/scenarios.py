"""A programme's sites, under each of the futures that it must reckon with."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from malariajax.climate.record import Climate
from malariajax.control.status import Status
from malariajax.errors import InputError, require_known
from malariajax.programmes import seasons
from malariajax.programmes.model.preset import SEASONS
from malariajax.programmes.model.structure import Structure
from malariajax.programmes.model.values import GREATEST_EIR, PARAMETERS, SET_BY_THE_FIT
from malariajax.programmes.seasons import HARMONICS, WARMTH, Columns
from malariajax.programmes.sites import Sites, Span

if TYPE_CHECKING:
    from malariajax.control.problem.statement import Problem

BANDS = {"under 5": 0, "5 to 14": 5, "15 and over": 15}
REBOUND_MONTHS = 24
"""How far beyond the months that count a plan is followed, to show what comes after."""

_MOST_FUTURES = 1000


class Start(NamedTuple):
    """Sites at the end of their histories. The problem has a scenario for each site and future."""

    problem: "Problem"
    eir: np.ndarray
    status: np.ndarray
    reason: np.ndarray
    """Why each site failed, or nothing."""


@dataclass(frozen=True)
class Territory:
    """All that decides what a plan does.

    Attributes:
        values: Parameters that all sites share: one value, or one for each future.
        to_come: Other climates, by site. They take turns through the futures.
    """

    sites: Sites
    span: Span
    values: dict[str, np.ndarray]
    to_come: tuple[Columns, ...] = ()

    @classmethod
    def of(
        cls,
        sites: Sites,
        span: Span,
        values: Mapping[str, Any],
        climate: Climate | None,
        future_climates: Sequence[Climate] = (),
    ) -> "Territory":
        """Check that the parts fit together."""
        given = {}
        for name, value in values.items():
            require_known("parameter", name, PARAMETERS)
            if name in SET_BY_THE_FIT:
                raise InputError(f"{name} follows from each site's prevalence, and cannot be set.")
            if name in sites.values:
                raise InputError(f"{name} is given both for all sites and in a column of theirs.")
            given[name] = np.asarray(value, float)
            PARAMETERS[name].quantity.check(name, given[name])
        shapes = {value.shape for value in given.values()} - {()}
        if len(shapes) > 1 or any(len(s) > 1 or not 0 < s[0] <= _MOST_FUTURES for s in shapes):
            raise InputError(
                f"Give each value once, or for each of at most {_MOST_FUTURES} futures."
            )
        _check_nets(given, sites)
        if future_climates and not climate:
            raise InputError("A future climate needs --climate, the one that it is a change from.")
        sites = seasons.with_climate(sites, climate) if climate else sites
        to_come = tuple(seasons.to_come(sites, each) for each in future_climates)
        given = {n: v.repeat(len(to_come) or 1) if v.ndim else v for n, v in given.items()}
        return cls(sites, span, _mixed(given), to_come)

    @property
    def futures(self) -> int:
        """How many there are."""
        return max(1, len(self.to_come), *(value.size for value in self.values.values()))

    @property
    def climate_of_each_future(self) -> np.ndarray:
        """Its place among those to come."""
        return np.arange(self.futures) % (len(self.to_come) or 1)

    def typical_futures(self, count: int) -> np.ndarray:
        """At most so many futures, whose values have much the same means and spreads as all's."""
        if self.futures <= count:
            return np.arange(self.futures)
        climates = np.eye(len(self.to_come) or 1)[self.climate_of_each_future]
        features = np.column_stack([climates, *(v for v in self.values.values() if v.size > 1)])
        features = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-300)
        features = np.hstack([features, (features**2 - (features**2).mean(axis=0)) / 4])
        picked = np.linspace(0, self.futures - 1, count).astype(int)
        for place in np.tile(np.arange(count), 4):  # Swap each for the one that best balances.
            others = np.delete(picked, place)
            error = ((features + features[others].sum(axis=0)) ** 2).sum(axis=1)
            error[others] = np.inf
            picked[place] = error.argmin()
        return np.sort(picked)

    def part(self, rows: np.ndarray) -> Self:
        """Only these sites."""
        to_come = tuple({name: v[rows] for name, v in each.items()} for each in self.to_come)
        return replace(self, sites=self.sites.part(rows), to_come=to_come)

    def structure(self, products: tuple[str, ...] = (), aim: str = "dalys") -> Structure:
        """With the usual products, so that most plans share one program, and any others."""
        return Structure(
            products=tuple(dict.fromkeys((*Structure.products, *products))),
            bands=tuple(BANDS.values()),
            vaccine_months=self.span.counted + REBOUND_MONTHS,
            aim=aim,
        )

    def start(self, structure: Structure) -> Start:
        """Fit each site under each future, for the months that count."""
        from malariajax.programmes.fitting.prevalence import fit_prevalence
        from malariajax.programmes.model.problem import problem_of

        count, futures = len(self.sites), self.futures
        values = {name: np.repeat(column, futures) for name, column in self.sites.values.items()}
        values |= {name: np.tile(v, count) if v.ndim else v for name, v in self.values.items()}
        problem = problem_of(structure, self.span.counted, self.span.month_of_year)
        problem = problem.with_parameters(
            **_signals(values), **{n: values[n] for n in values if n in PARAMETERS}
        )
        fitted = fit_prevalence(problem, values["prevalence"])
        eir, reached, status = (np.reshape(a, (count, futures)) for a in fitted[1:4])
        reasons = [self._reason(row, status[row], reached[row]) for row in range(count)]
        is_blank = np.isnan(self.sites.values["population"])
        status = np.where(is_blank, Status.NOT_FINITE, status.max(axis=1))
        return Start(
            self._in_climates_to_come(fitted.problem),
            eir.mean(axis=1),
            status,
            np.array(reasons, object),
        )

    def _in_climates_to_come(self, problem: "Problem") -> "Problem":
        if not self.to_come:
            return problem
        each = [self.to_come[place] for place in self.climate_of_each_future]
        values = {name: np.column_stack([own[name] for own in each]).ravel() for name in each[0]}
        return problem.with_parameters(
            **_signals(values),
            warming=problem.parameters["warming"] + values["warming"],
            rain_scale=problem.parameters["rain_scale"] * values["rain_scale"],
        )

    def monthly_rain(self) -> np.ndarray:
        """Each site's rain, less its mean, in the middle of each of the first twelve months."""
        zero = np.zeros(len(self.sites))
        terms = np.column_stack([self.sites.values.get(name, zero) for name in SEASONS[1:]])
        years = (self.span.month_of_year + np.arange(12) + 0.5) / 12
        angles = 2 * np.pi * np.outer(np.arange(1, HARMONICS + 1), years)
        return terms[:, ::2] @ np.cos(angles) + terms[:, 1::2] @ np.sin(angles)

    def inputs(self) -> dict[str, Any]:
        """What a store must have been begun with."""
        from malariajax.runs.fingerprint import described, hash_of

        sites = {name: hash_of(column) for name, column in self.sites.values.items()}
        return {
            "sites": [hash_of(self.sites.labels), sites],
            "months": [str(self.span), self.span.follow_up],
            "set": described(self.values),
            "future climates": hash_of(self.to_come),
        }

    def attributes(self) -> dict[str, Any]:
        """What a result records of it, beside each site's own numbers."""
        shared = {name: each.value for name, each in PARAMETERS.items()} | self.values
        values = {
            name: {"value": float(value), "unit": PARAMETERS[name].quantity.unit}
            for name, value in shared.items()
            if not np.ndim(value) and name not in (*self.sites.values, *SET_BY_THE_FIT)
        }
        return {
            "start": str(self.span.first.astype("datetime64[D]")),
            "plan_months": self.span.months,
            "values": json.dumps(values),
        }

    def _reason(self, row: int, status: np.ndarray, reached: np.ndarray) -> str:
        given = {name: self.sites.values[name][row] for name in ("prevalence", "population")}
        if blank := [name for name, value in given.items() if np.isnan(value)]:
            return f"Its {blank[0]} is blank. Fill it in."
        if (status == Status.OUT_OF_REACH).any():
            most = np.floor(1000 * reached[status == Status.OUT_OF_REACH].min()) / 1000
            return (
                f"The model cannot reach a prevalence of {given['prevalence']:g} with this site's "
                f"nets, treatment and seasons. It reaches {most:g} at most, from an EIR of "
                f"{GREATEST_EIR:,}. Check the prevalence, net_use and treated."
            )
        if (status == Status.OUT_OF_ITERATIONS).any():
            return "No EIR was found for its prevalence. If that is all but 0, write 0."
        return Status(status.max()).message if status.any() else ""


def _signals(values: Columns) -> dict[str, Any]:
    from malariajax.programmes.model.problem import seasons

    signals = {"rain": seasons(values)}
    if f"{WARMTH}a0" in values:
        signals["temperature"] = seasons({name: values[WARMTH + name] for name in SEASONS})
    return signals


def _check_nets(given: Columns, sites: Sites) -> None:
    if any(name.startswith(("d0_", "r0_")) for name in (*given, *sites.values)):
        from malariajax.programmes.interventions.nets import check_efficacy

        check_efficacy(given | {name: column[:, None] for name, column in sites.values.items()})


def _mixed(given: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Unless it is given, gambiae makes up the rest of the mosquitoes."""
    others = [given[name] for name in ("arabiensis", "funestus") if name in given]
    if not others and "gambiae" not in given:
        return given
    rest = np.asarray(1 - sum(others))
    if (rest < -0.02).any() or (abs(given.get("gambiae", rest) - rest) > 0.02).any():
        raise InputError("The shares of gambiae, arabiensis and funestus must sum to 1.")
    return {"gambiae": np.maximum(rest, 0)} | given
