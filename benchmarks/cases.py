"""The batches that solvers are timed on, and the independent score of their answers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks import equations
from malariajax.models.presets import PRESETS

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


@dataclass(frozen=True)
class Case:
    """Scenarios of one preset.

    Attributes:
        preset: Its name.
        varied: The parameters that differ from the preset's, with one value a scenario.
        size: How many scenarios there are.
    """

    preset: str
    varied: dict[str, np.ndarray] = field(default_factory=dict)
    size: int = 1

    @classmethod
    def draw(cls, preset: str, size: int) -> "Case":
        """The first `size` of a fixed random sequence of scenarios."""
        ranges = RANGES[preset]
        draws = np.random.default_rng(0).uniform(
            *np.transpose([*ranges.values()]), (size, len(ranges))
        )
        return cls(preset, dict(zip(ranges, draws.T, strict=True)), size)

    def rows(self, rows: slice) -> "Case":
        """Some of the scenarios."""
        varied = {name: values[rows] for name, values in self.varied.items()}
        return replace(self, varied=varied, size=len(range(self.size)[rows]))

    def pieces(self, count: int) -> list["Case"]:
        """The scenarios in up to `count` nearly equal runs."""
        edges = np.linspace(0, self.size, min(count, self.size) + 1).astype(int)
        return [self.rows(slice(*ends)) for ends in pairwise(edges)]

    def problem(self) -> Any:
        """The scenarios as a `malariajax.Problem`. One alone is not a batch."""
        values = {name: np.squeeze(column) for name, column in self.varied.items()}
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


def score(case: Case, schedules: np.ndarray, weather: Callable = equations.asendabo) -> np.ndarray:
    """The cost of schedules (scenarios, intervals, controls), by SciPy's DOP853 at rtol 1e-11."""
    p, usable = case.parameters(), np.isfinite(schedules).all(axis=(1, 2))
    schedules = np.where(usable[:, None, None], schedules.clip(0, case.upper), case.guess())

    def field(t: float, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        drive = equations.drive_at(t, p, weather=weather)
        slopes, cost = case.rates(drive, y.reshape(-1, case.size)[:-1], u, p)
        return np.ravel([*slopes, cost])

    y = np.repeat([*case.start, 0.0], case.size)
    for k, span in enumerate(zip(case.times[:-1], case.times[1:], strict=True)):
        levels = schedules[:, k].T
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
