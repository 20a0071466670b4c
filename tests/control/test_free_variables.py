"""A solve uses what the user's functions read now, and not what they read when first traced."""

import functools
import os
import sys
import types
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import malariajax as mj
from malariajax.control.system.free_variables import FreeVariables
from tests.support import compilations, same_worker

pytestmark = same_worker("free variables")

GAIN = 1.0
THIS_MODULE = sys.modules[__name__]


def dynamics(t, x, u, p):
    return {"x": u.u}


def stated(cost):
    return mj.Problem(
        dynamics, cost, initial_state={"x": 0.0}, controls={"u": (0, 10)}, horizon=1, intervals=2
    )


def cost_least_at(gain):
    """A cost whose optimum is u = gain()."""
    return lambda t, x, u, p: u.u**2 / 2 - gain() * u.u


def optimum(problem):
    solution = mj.solve(problem)
    assert solution.converged
    return pytest.approx(float(solution.controls["u"][0]), rel=1e-5)


def global_gain():
    return GAIN


def test_a_new_problem_reads_a_changed_global(backend, monkeypatch):
    cost = cost_least_at(global_gain)
    for gain in (1.0, 2.0, 1.0):
        monkeypatch.setattr(THIS_MODULE, "GAIN", gain)
        assert optimum(stated(cost)) == gain


def test_a_new_problem_reads_what_cannot_be_watched(monkeypatch):
    cost = cost_least_at(lambda: float(os.getenv("GAIN_IN_A_TEST")))
    for gain in (1.0, 2.0):
        monkeypatch.setenv("GAIN_IN_A_TEST", str(gain))
        assert optimum(stated(cost)) == gain


@pytest.mark.parametrize(
    "gain",
    [
        global_gain,
        jax.jit(global_gain),
        functools.partial(lax.cond, jnp.asarray(True), global_gain, global_gain),
    ],
    ids=["plain", "jit", "cond"],
)
def test_the_same_problem_reads_a_changed_global(gain, monkeypatch):
    problem = stated(cost_least_at(gain))
    assert optimum(problem) == 1
    monkeypatch.setattr(THIS_MODULE, "GAIN", 2.0)
    assert optimum(problem) == 2


def entry_of(container, key):
    return lambda: container[key], functools.partial(container.__setitem__, key)


def attribute_of(holder):
    holder.gain = 1.0
    return lambda: holder.gain, functools.partial(setattr, holder, "gain")


def cell_of_a_table():
    table = pd.DataFrame({"name": ["a"], "gain": [1.0]})
    return lambda: table.at[0, "gain"], functools.partial(table.at.__setitem__, (0, "gain"))


@dataclass(slots=True)
class Slotted:
    gain: float = 1.0


@pytest.mark.parametrize(
    ("read", "write"),
    [
        entry_of({"gain": 1.0}, "gain"),
        entry_of([1.0], 0),
        entry_of(np.ones(5000), 4000),
        attribute_of(types.SimpleNamespace()),
        attribute_of(types.ModuleType("settings")),
        attribute_of(type("Settings", (), {})),
        attribute_of(Slotted()),
        cell_of_a_table(),
    ],
    ids=["dict", "list", "array", "namespace", "module", "class", "slots", "table"],
)
def test_the_same_problem_reads_what_was_changed_in_place(read, write):
    problem = stated(cost_least_at(read))
    assert optimum(problem) == 1
    write(2.0)
    assert optimum(problem) == 2


def test_a_policy_and_a_constraint_read_a_changed_global(monkeypatch):
    problem = stated(cost_least_at(lambda: 5.0))
    ceiling = mj.Ceiling(lambda x, p: GAIN * x.x, 1.0, final=True)

    def policy(t, x):
        return {"u": GAIN}

    for gain in (1.0, 2.0):
        monkeypatch.setattr(THIS_MODULE, "GAIN", gain)
        assert mj.simulate(problem, policy).states["x"][-1] == pytest.approx(gain)
        held = mj.solve(problem, constraints=[ceiling])
        assert held.states["x"][-1] == pytest.approx(1 / gain, rel=1e-5)


def test_equations_that_are_unchanged_compile_once(backend):
    cost = cost_least_at(global_gain)
    mj.solve(stated(cost))
    with compilations() as compiled:
        assert optimum(stated(cost)) == 1
    assert compiled == []


def test_a_problem_is_traced_once_while_nothing_changes():
    calls = []
    problem = stated(cost_least_at(lambda: calls.append(None) or 1.0))
    mj.solve(problem)
    traces = len(calls)
    mj.solve(problem.with_initial_state(x=1.0))
    assert len(calls) == traces


@pytest.mark.parametrize("name", ["district", "kenya-endemic", "osman", "programme"])
def test_a_preset_has_nothing_to_watch(name):
    assert not FreeVariables(mj.preset(name)).may_exist
