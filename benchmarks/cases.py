"""The batches that solvers are timed on, and the independent score of their answers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks import equations
from malariajax.presets import PRESETS

# Each is drawn evenly between its limits.
RANGES = {
    "kenya-endemic": {
        "beta": (0.03, 0.13),
        "mu_v": (0.02, 0.08),
        "w_nets": (10, 40),
        "w_treatment": (30, 130),
    },
    "district": {
        "warming": (0, 5),
        "rain_scale": (0.5, 1.5),
        "habitat": (4e7, 1.6e8),
        "w_nets": (0.125, 0.5),
    },
}


class Records(NamedTuple):
    """Monthly climates with a row for each scenario, on days from the start."""

    days: np.ndarray
    temperature: np.ndarray
    rain: np.ndarray

    def __call__(self, t: Any, _: Any = np) -> np.ndarray:
        """The temperature and rain of every scenario at one time, or of one at many."""
        left = np.clip(np.searchsorted(self.days, t) - 1, 0, len(self.days) - 2)
        share = np.clip((t - self.days[left]) / (self.days[left + 1] - self.days[left]), 0, 1)
        both = np.array(self[1:])
        both = both[:, 0] if np.ndim(t) else both
        return both[..., left] * (1 - share) + both[..., left + 1] * share


@dataclass(frozen=True)
class Case:
    """Scenarios of one preset.

    Attributes:
        preset: Its name.
        varied: The parameters that differ from the preset's, with one value a scenario.
        size: How many scenarios there are.
        records: Real climates, in place of the built-in one.
    """

    preset: str
    varied: dict[str, np.ndarray] = field(default_factory=dict)
    size: int = 1
    records: Records | None = None

    @classmethod
    def draw(cls, preset: str, size: int) -> "Case":
        """The first `size` of a fixed random sequence of scenarios."""
        ranges = RANGES[preset]
        draws = np.random.default_rng(0).uniform(
            *np.transpose([*ranges.values()]), (size, len(ranges))
        )
        return cls(preset, dict(zip(ranges, draws.T, strict=True)), size)

    @classmethod
    def real(cls, climate: Path, warmings: int) -> "Case":
        """`district` from 2014 at each site of a file, by warmings from 0 to 4 °C.

        The sites vary fastest, so that no two neighbours in the batch have the same seasons.
        """
        import malariajax as mj

        signals = mj.read_climate(climate).signals("2014-01-01", cls("district").times[-1])
        rows = [np.tile(signals[name].values, (warmings, 1)) for name in ("temperature", "rain")]
        size = len(rows[0])
        fixed = {n: np.full(size, PRESETS["district"].number(n)) for n in RANGES["district"]}
        varied = fixed | {"warming": np.repeat(np.linspace(0, 4, warmings), size // warmings)}
        return cls("district", varied, size, Records(np.asarray(signals["rain"].times), *rows))

    def rows(self, rows: slice | np.ndarray) -> "Case":
        """Some of the scenarios."""
        varied = {name: values[rows] for name, values in self.varied.items()}
        records = self.records and Records(self.records.days, *(a[rows] for a in self.records[1:]))
        return replace(self, varied=varied, size=len(np.arange(self.size)[rows]), records=records)

    def sample(self, size: int) -> np.ndarray:
        """The rows of `size` scenarios that are spread evenly through the batch."""
        return np.linspace(0, self.size - 1, min(size, self.size)).round().astype(int)

    @property
    def weather(self) -> Callable[..., Any]:
        """The temperature and rain, as a function of time."""
        return self.records or equations.asendabo

    def pieces(self, count: int) -> list["Case"]:
        """The scenarios in up to `count` nearly equal runs."""
        edges = np.linspace(0, self.size, min(count, self.size) + 1).astype(int)
        return [self.rows(slice(*ends)) for ends in pairwise(edges)]

    def problem(self) -> Any:
        """The scenarios as a `malariajax.Problem`. One alone is not a batch."""
        values = {name: np.squeeze(column) for name, column in self.varied.items()}
        if self.records:
            from malariajax import Series

            days, span = self.records.days, self.times[[0, -1]]
            for name in ("temperature", "rain"):
                values[name] = Series(days, np.squeeze(getattr(self.records, name)), span)
        return _preset_problem(self.preset).with_parameters(**values)

    def parameters(self, **values: Any) -> SimpleNamespace:
        """Every parameter, with `values` in place of the varied ones if given."""
        preset = PRESETS[self.preset]
        fixed = {name: preset.number(name) for name in preset.model.parameters}
        return SimpleNamespace(**fixed | (values or self.varied))

    @property
    def rates(self) -> Callable[..., equations.Rates]:
        """The model, from `benchmarks.equations`."""
        return equations.equations_of(self.preset)

    @property
    def times(self) -> np.ndarray:
        """The edges of the intervals."""
        preset = PRESETS[self.preset]
        return np.linspace(0, preset.number("horizon"), preset.intervals + 1)

    @property
    def start(self) -> np.ndarray:
        """The initial state."""
        preset = PRESETS[self.preset]
        return np.array([preset.number(name) for name in preset.model.states], float)

    @property
    def upper(self) -> np.ndarray:
        """The controls' upper bounds. The lower ones are 0."""
        preset = PRESETS[self.preset]
        return np.array([preset.bounds(name)[1] for name in preset.model.controls])

    def guess(self) -> np.ndarray:
        """The schedule that every solver starts from, of shape (intervals, controls)."""
        return np.tile(0.9 * self.upper, (len(self.times) - 1, 1))


@functools.cache
def _preset_problem(name: str) -> Any:
    return PRESETS[name].problem()


def score(case: Case, schedules: np.ndarray, weather: Callable | None = None) -> np.ndarray:
    """The cost of schedules (scenarios, intervals, controls), by SciPy's DOP853 at rtol 1e-11."""
    p, usable = case.parameters(), np.isfinite(schedules).all(axis=(1, 2))
    schedules = np.where(usable[:, None, None], schedules.clip(0, case.upper), case.guess())

    def field(t: float, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        drive = equations.drive_at(t, p, weather=weather or case.weather)
        slopes, cost = case.rates(drive, y.reshape(-1, case.size)[:-1], u, p)
        return np.ravel([*slopes, cost])

    y = np.repeat([*case.start, 0.0], case.size)
    # A record's corners are edges too, or the integrator would spend most of its steps on them.
    corners = case.records.days.clip(*case.times[[0, -1]]) if case.records else []
    for span in pairwise(np.union1d(case.times, corners)):
        levels = schedules[:, np.searchsorted(case.times, span[0], "right") - 1].T
        y = solve_ivp(field, span, y, "DOP853", rtol=1e-11, atol=1e-14, args=(levels,)).y[:, -1]
    return np.where(usable, y[-case.size :], np.inf)


def rk4(case: Case, drives: Any, length: float, x: Any, u: Any, p: Any) -> tuple[list[Any], Any]:
    """One classical step for the peers, given `drive` at its start, middle and end."""
    slopes, total, cost = [0] * len(x), list(x), 0
    for share, weight, drive in ((0, 1, 0), (0.5, 2, 1), (0.5, 2, 1), (1, 1, 2)):
        stage = [a + share * length * b for a, b in zip(x, slopes, strict=True)] if share else x
        slopes, running = case.rates(drives[drive], stage, u, p)
        total = [a + weight * length / 6 * b for a, b in zip(total, slopes, strict=True)]
        cost = cost + weight * length / 6 * running
    return total, cost
