"""A command on a grid, as something that any process can run on any of its scenarios."""

import functools
import json
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import xarray as xr

import malariajax as mj
from malariajax.analysis.transmission import by_scenario
from malariajax.config import chosen_backend, using_backend
from malariajax.control.problem.arrays import working_dtype
from malariajax.control.problem.statement import Problem
from malariajax.control.system.separation import separate
from malariajax.control.transforms.costs import burden_only
from malariajax.decisions.budget import Budget
from malariajax.decisions.strategies import strategies_of
from malariajax.labelled import dataset
from malariajax.labelled.axes import summaries
from malariajax.runs.fingerprint import described, hash_of
from malariajax.studies import execute, limits
from malariajax.studies.grid import Grid
from malariajax.studies.operations import JOINT

# Enough scenarios to hide the work of labelling a chunk, unless their results would be too large.
_SCENARIOS_IN_A_CHUNK, _CHUNK_BYTES = 2176, 2**27


@dataclass(frozen=True)
class Task:
    """What to do with each scenario of a grid.

    Attributes:
        command: The name of a function of the library.
        options: Its keyword arguments; and perhaps `burden_only` and `calendar`.
        keep: `all` or `summaries`.
    """

    command: str
    grid: Grid
    options: dict[str, Any] = field(default_factory=dict)
    keep: str = "all"
    float64: bool = field(default_factory=lambda: working_dtype() == np.float64)
    backend: str = field(default_factory=chosen_backend)

    @property
    def total(self) -> int:
        """How many scenarios there are."""
        return self.grid.total

    @property
    def is_joint(self) -> bool:
        """Whether the scenarios depend on each other."""
        return self.command in JOINT

    def __call__(self, rows: np.ndarray, width: int = 0) -> xr.Dataset:
        """The results of these scenarios. They are padded to `width`, to share one program."""
        grid = self.grid.part(np.pad(rows, (0, max(width - len(rows), 0)), "edge"))
        with jax.enable_x64(self.float64), using_backend(self.backend):
            problem, levels = execute.problem_of(grid)
            result = execute.labelled(grid, problem, self._compute(grid, problem, levels))
        if self.keep == "summaries":
            result = summaries(result)
        return result.isel(scenario=slice(len(rows)))

    def chunk(self) -> int:
        """How many scenarios to take at a time."""
        if self.command in JOINT:
            return self.grid.total
        plans = 1
        if self.command == "compare":
            plans = len(
                strategies_of(execute.first_problem(self.grid), self.options.get("strategies"))
            )
        most = min(_SCENARIOS_IN_A_CHUNK, _CHUNK_BYTES // limits.plan_bytes(self.grid))
        return max(most // plans, 1)

    def inputs(self) -> dict[str, Any]:
        """All that decides the results. Files count by their content, not their names."""
        study = json.loads(self.grid.study.to_json(self.grid.source.file))
        problem = self.grid.source.problem()
        return {
            **{key: value for key, value in study.items() if key not in ("scenarios", "climate")},
            "source": None if self.grid.source.file else study["source"],
            "sha256": list(study["sha256"].values()),
            "scenarios": hash_of(
                [(name, np.asarray(v)) for a in self.grid.axes for name, v in a.items()]
            ),
            "model": [separate(problem, problem.scenarios or 1)[0].stored_hash(), hash_of(problem)],
            "command": self.command,
            "keep": self.keep,
            "float64": self.float64,
            "version": mj.__version__,
            **{key: described(value) for key, value in self.options.items()},
        }

    def complete(self, result: xr.Dataset) -> xr.Dataset:
        """Add what all chunks share."""
        study = self.grid.study.to_json(self.grid.source.file)
        options = json.dumps(described(self.options))
        return execute.with_climate(self.grid, result).assign_attrs(study=study, options=options)

    def _compute(self, grid: Grid, problem: Problem, levels: execute.Levels) -> xr.Dataset:
        options, command = dict(self.options), self.command
        if command in ("simulate", "analyze"):
            levels = execute.constant_levels(grid, problem, levels)
            if command == "analyze":
                return mj.analyze(problem, options.pop("controls", {}) | levels, **options)
            given, levels = options.pop("controls", {}), by_scenario(problem, levels)
            run = mj.simulate(problem, given | levels if levels else given, **options)
            return dataset.against_no_control(run)

        problem, decisions = execute.held(problem, levels), grid.decisions
        problem = burden_only(problem) if options.pop("burden_only", False) else problem
        if "budget" in decisions:
            options["constraints"] = [*options.get("constraints", ()), Budget(decisions["budget"])]
        alike = command in JOINT and problem.scenarios is None  # The rows differ in name alone.
        if alike:
            problem = problem.with_strategy([_in_use(problem)] * grid.size)
        if command == "allocate":
            options["population"] = decisions.get("population")
        plan = None if command == "solve" else getattr(mj, command)
        if period := options.pop("calendar", None):
            result = mj.calendar_plan(problem, grid.start, period, plan, **options)  # pyright: ignore[reportArgumentType]
        else:
            result = (plan or functools.partial(_solve, whole=self.keep == "all"))(
                problem, **options
            )
        return result.drop_vars("strategy") if alike else result


def _in_use(problem: Problem) -> list[str]:
    return [name for name, flag in problem.in_use.items() if flag]


def _solve(problem: Problem, whole: bool, **options: Any) -> xr.Dataset:
    solution = mj.solve(problem, **options)
    return dataset.with_uncontrolled(dataset.labelled_result(solution, whole), solution.problem)
