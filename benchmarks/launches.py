"""What one iteration of `district` would ask of a GPU, counted in the program that XLA compiles.

A GPU waits for the host at each test of a loop whose count depends on data, and at each branch.
Each other operation is a launch. The program is the XLA back end's, compiled for whatever device
is present. A CPU's compiler fuses less than a GPU's, so there the launches are only a guide.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import malariajax as mj
from malariajax.control.integrate.adjoint import Sensitivities
from malariajax.control.integrate.forward import unset_path
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.optimise.methods.base import Point
from malariajax.control.system.separation import separate

_LANES, _INTERVALS = 64, 156
_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")
_OPERATION = re.compile(r" = .*? ([a-z][a-z\-]*)\(")


class Count(NamedTuple):
    """Waits for the host, and launches."""

    waits: int
    launches: int


def measure() -> list[dict[str, Any]]:
    """For an iteration whose first trial is accepted, at two numbers of steps an interval."""
    computations, rows = _computations(_program_text()), []
    for steps in (2, 7):
        # The line search, its intervals and their steps; then on the way back an interval's
        # stretches, the steps that they integrate again, and those that they rewind.
        turns = iter([1, _INTERVALS, steps, 1, 0, steps])
        found = count(computations, "ENTRY", turns)
        assert next(turns, None) is None, "The program's loops have changed."
        rows.append({"steps_an_interval": steps} | found._asdict())
    return rows


def count(computations: dict[str, list[str]], name: str, turns: Iterator[int]) -> Count:
    """Of one computation. `turns` gives the count of each loop that depends on data, in order."""
    waits = launches = 0
    for line in computations[name]:
        operation = _OPERATION.search(line)[1]
        called = lambda role, line=line: re.search(rf"{role}=%?([\w.\-]+)", line)[1]
        if operation == "while":
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            times = int(known[1]) if known else next(turns)
            body, tests = count(computations, called("body"), turns), 0 if known else times + 1
            test = count(computations, called("condition"), turns)
            waits += tests + times * body.waits
            launches += tests * test.launches + times * body.launches
        elif operation == "call":
            inner = count(computations, called("to_apply"), turns)
            waits, launches = waits + inner.waits, launches + inner.launches
        elif operation not in _FREE:
            waits, launches = waits + (operation == "conditional"), launches + 1
    return Count(waits, launches)


def _program_text() -> str:
    system, inputs = separate(mj.preset("district"), _LANES)

    def blank(inputs: Any) -> tuple:
        scenario = Scenario.of(system, inputs, 2**20)
        path = unset_path(scenario)
        point = Point(path, Sensitivities.unset(path), path.controls)
        return scenario, point, mj.Sweep().init(scenario, point), jnp.asarray(False)

    arguments = jax.eval_shape(jax.vmap(blank), inputs)
    return jax.jit(jax.vmap(mj.Sweep().step)).lower(*arguments).compile().as_text()


def _computations(text: str) -> dict[str, list[str]]:
    found = re.findall(r"^(ENTRY|%?[\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE)
    return {name.lstrip("%"): body.splitlines() for name, body in found}
