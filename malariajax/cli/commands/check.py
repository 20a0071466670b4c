"""`malariajax check`: whether this machine gets each preset's known optimum, and how fast."""

import time
from typing import Annotated, NamedTuple

import numpy as np
import typer

import malariajax as mj
from malariajax.cli import bundles, terminal
from malariajax.cli.output import SOME_FAILED, Output
from malariajax.errors import require_known
from malariajax.models.optima import LEAST_COSTS
from malariajax.results.digest import Digest, Table

PLACE = 120
EXAMPLE = "district --copies 4096"

# The relative error allowed in a cost: the sum of the default tolerances on optimality and on
# integration. For float32 that sum is rounded up.
_ALLOWED_ERROR = 2e-6
_ALLOWED_ERROR_IN_FLOAT32 = 1e-4


class PresetCheck(NamedTuple):
    """How one preset fared. The fields are the keys of `--json`."""

    name: str
    backend: str
    known_cost: float
    worst_error: float
    """The largest relative error of any copy's cost."""
    passed: bool
    first_run_s: float
    ms_a_scenario: float
    """The second run's milliseconds for each copy. Only the first run compiles."""


@bundles.bundling
def check(
    output: Output,
    names: Annotated[
        list[str] | None, typer.Argument(help="Presets; by default all but programme.")
    ] = None,
    copies: Annotated[
        int, typer.Option(min=1, max=2**20, help="How many copies of each to solve as one batch.")
    ] = 64,
    float32: Annotated[bool, typer.Option("--float32", help="Compute in float32.")] = False,
) -> int:
    """Solve each preset on this machine's device, against its known optimum, and time it."""
    for name in names or ():
        require_known("preset", name, LEAST_COSTS)
    mj.configure()
    import jax

    allowed_error = _ALLOWED_ERROR_IN_FLOAT32 if float32 else _ALLOWED_ERROR
    checks = []
    for name in names or LEAST_COSTS:
        with terminal.busy(f"Solving {name}"), jax.enable_x64(not float32):
            checks.append(_check_preset(name, copies, allowed_error))

    devices = [device.device_kind for device in jax.local_devices()]
    title = f"{copies:,} copies of each preset on {', '.join(devices)}"
    digest = _digest(checks, title, allowed_error)
    output.show(digest, {"devices": devices, "presets": [row._asdict() for row in checks]})
    output.write_page(digest)
    return 0 if all(row.passed for row in checks) else SOME_FAILED


def _check_preset(name: str, copies: int, allowed_error: float) -> PresetCheck:
    """Solve a batch of copies of a preset twice, and compare each cost with the known optimum."""
    problem = mj.preset(name)
    # Giving each scenario its own list of all the controls makes a batch of identical copies.
    batch = problem.with_strategy([problem.control_names] * copies)
    # The first run compiles, so the second is the one that measures the speed.
    _, first_seconds = _timed_solve(batch)
    solution, warm_seconds = _timed_solve(batch)

    known_cost = LEAST_COSTS[name]
    costs = np.asarray(solution.objective, float)
    worst_error = float(np.abs(costs / known_cost - 1).max())
    all_converged = bool(np.asarray(solution.converged).all())
    return PresetCheck(
        name=name,
        backend=solution.backend,
        known_cost=known_cost,
        worst_error=worst_error,
        passed=all_converged and worst_error <= allowed_error,
        first_run_s=first_seconds,
        ms_a_scenario=1e3 * warm_seconds / copies,
    )


def _timed_solve(problem: "mj.Problem") -> tuple["mj.Solution", float]:
    """The solution, and the seconds that it took."""
    start = time.perf_counter()
    solution = mj.solve(problem)
    solution.objective.block_until_ready()  # JAX may return before it has finished computing.
    return solution, time.perf_counter() - start


def _digest(checks: list[PresetCheck], title: str, allowed_error: float) -> Digest:
    """A table with a row for each preset, and a verdict on the device."""
    columns = {
        "preset": [row.name for row in checks],
        "right": ["yes" if row.passed else "NO" for row in checks],
        "worst error": [f"{row.worst_error:.0e}" for row in checks],
        "back end": [row.backend for row in checks],
        "first run, s": [row.first_run_s for row in checks],
        "ms a scenario": [row.ms_a_scenario for row in checks],
    }
    failed = [row.name for row in checks if not row.passed]
    if failed:
        verdict = (
            f"Not converged, or further than {allowed_error:g} from the known least cost: "
            f"{', '.join(failed)}. Do not trust this device's results; please report this table."
        )
    else:
        verdict = f"Every copy converged, to within {allowed_error:g} of the known least cost."
    caveat = "Copies never wait for each other, so a batch of unlike scenarios is slower."
    return Digest(title, findings=[verdict, caveat], tables=[Table("Presets", columns)])
