"""A solve uses what the user's functions read now, and not what they read when first traced."""

import array
import functools
import importlib
import logging
import os
import sys
import types
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax import lax

import malariajax as mj
from malariajax.config import using_backend
from malariajax.control.system import cache
from malariajax.control.system.free_variables import FreeVariables
from malariajax.control.system.separation import separate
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


class ReadsWhenMade:
    def __init__(self):
        self.gain = GAIN


class TupleWithAMethod(NamedTuple):
    factor: float

    def __call__(self):
        return self.factor * GAIN


@functools.wraps(mj.solve)
def named_like_the_package():
    return GAIN


LONG_LIST = [0.0] * 3000
READERS_OF_THE_GLOBAL = {
    "plain": global_gain,
    "jit": jax.jit(global_gain),
    "cond": functools.partial(lax.cond, jnp.asarray(True), global_gain, global_gain),
    "grad": functools.partial(jax.grad(lambda a: a * GAIN), 1.0),
    "constructor": lambda: ReadsWhenMade().gain,
    "named tuple": TupleWithAMethod(1.0),
    "wraps": named_like_the_package,
    "by name": lambda: globals()["GAIN"],
    "behind a long list": lambda: LONG_LIST[0] + global_gain(),
}


@pytest.mark.parametrize("reader", READERS_OF_THE_GLOBAL)
def test_the_same_problem_reads_a_changed_global(reader, monkeypatch):
    problem = stated(cost_least_at(READERS_OF_THE_GLOBAL[reader]))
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


class InheritsSlots(Slotted):
    __slots__ = ()


class DictionaryWithAttributes(dict):
    pass


def labels_of_a_table():
    table = pd.DataFrame({"gain": [1.0], "other": [2.0]})
    return lambda: table.at[0, "gain"], lambda _: setattr(table, "columns", ["other", "gain"])


def variable_of_a_dataset():
    data = xr.Dataset({"gain": 1.0})
    return lambda: float(data["gain"]), functools.partial(data.__setitem__, "gain")


def mask_of_an_array():
    gains = np.ma.array([0.0, 2.0], mask=False)
    return lambda: float(gains.mean()), lambda _: gains.__setitem__(0, np.ma.masked)


def module_within_an_object():
    holder = types.SimpleNamespace(settings=types.ModuleType("settings"))
    write = attribute_of(holder.settings)[1]
    return lambda: holder.settings.gain, write


def entry_through(view):
    settings = {"gain": 1.0}
    look_up = view(settings)
    return lambda: look_up("gain"), functools.partial(settings.__setitem__, "gain")


CHANGES_IN_PLACE = {
    "dict": entry_of({"gain": 1.0}, "gain"),
    "list": entry_of([1.0], 0),
    "long list": entry_of([1.0] * 5000, 4000),
    "list too long to watch": entry_of([1.0] * 100_000, 99_000),
    "array": entry_of(np.ones(5000), 4000),
    "array too large to watch": entry_of(np.ones(2_000_000), -1),
    "python array": entry_of(array.array("d", [1.0]), 0),
    "table that cannot be pickled": entry_of(pd.Series([1.0, lambda: None]), 0),
    "namespace": attribute_of(types.SimpleNamespace()),
    "module": attribute_of(types.ModuleType("settings")),
    "module within an object": module_within_an_object(),
    "class": attribute_of(type("Settings", (), {})),
    "function": attribute_of(lambda: None),
    "slots": attribute_of(Slotted()),
    "inherited slots": attribute_of(InheritsSlots()),
    "attribute of a dict": attribute_of(DictionaryWithAttributes()),
    "method of a dict": entry_through(lambda settings: settings.get),
    "read-only view": entry_through(lambda settings: types.MappingProxyType(settings).get),
    "table": cell_of_a_table(),
    "labels": labels_of_a_table(),
    "dataset": variable_of_a_dataset(),
    "mask": mask_of_an_array(),
}


@pytest.mark.parametrize("change", CHANGES_IN_PLACE)
def test_the_same_problem_reads_what_was_changed_in_place(change):
    read, write = CHANGES_IN_PLACE[change]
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


def test_a_module_that_is_imported_within_a_function_is_watched(monkeypatch):
    settings = types.ModuleType("settings_of_a_test")
    settings.gain = 1.0
    monkeypatch.setitem(sys.modules, settings.__name__, settings)

    def gain():
        from settings_of_a_test import gain

        return gain

    problem = stated(cost_least_at(gain))
    assert optimum(problem) == 1
    settings.gain = 2.0
    assert optimum(problem) == 2


def test_a_model_that_is_installed_as_a_package_is_watched(tmp_path, monkeypatch):
    folder = tmp_path / "site-packages"
    folder.mkdir()
    source = "GAIN = 1.0\ndef cost(t, x, u, p): return u.u**2 / 2 - GAIN * u.u"
    (folder / "installed_model.py").write_text(source)
    monkeypatch.syspath_prepend(folder)
    model = importlib.import_module("installed_model")
    problem = stated(model.cost)
    assert optimum(problem) == 1
    model.GAIN = 2.0
    assert optimum(problem) == 2


@dataclass
class Cost:
    """Two of these are equal if their gains are, and none can be hashed."""

    gain: float | np.ndarray

    def __call__(self, t, x, u, p):
        return u.u**2 / 2 - np.mean(self.gain) * u.u


@pytest.mark.parametrize("changed", [0, 1])
def test_one_of_two_equal_models_can_change(changed):
    problems = [stated(Cost(1.0)), stated(Cost(1.0))]
    assert [optimum(problem) for problem in problems] == [1, 1]
    problems[changed].running_cost.gain = 2.0
    assert optimum(problems[changed]) == 2
    assert optimum(problems[1 - changed]) == 1


def test_models_that_hold_arrays_need_not_be_comparable():
    for gain in (1.0, 2.0):
        assert optimum(stated(Cost(np.full(2, gain)))) == gain


def test_a_policy_need_not_be_hashable():
    @dataclass
    class Policy:
        level: float

        def __call__(self, t, x):
            return {"u": self.level}

    problem = stated(cost_least_at(lambda: 5.0))
    policy = Policy(1.0)
    for level in (1.0, 2.0):
        policy.level = level
        assert mj.simulate(problem, policy).states["x"][-1] == pytest.approx(level)


def test_xla_reads_a_whole_array_that_was_changed_in_place():
    gains = np.ones(2)
    problem = stated(lambda t, x, u, p: jnp.mean(u.u * gains))
    with using_backend("xla"):
        for gain in (1.0, 2.0):
            gains[:] = gain
            assert mj.simulate(problem, {"u": 1.0}).objective == pytest.approx(gain)


def test_an_array_that_is_no_longer_read_can_change():
    first = np.ones(2)
    gains = first
    problem = stated(lambda t, x, u, p: u.u**2 / 2 - jnp.mean(u.u * gains))
    separate(problem, 1)
    gains = first.copy()
    separate(problem, 1)
    first[:] = 2.0
    assert optimum(problem) == 1


def test_a_derivative_that_is_written_by_hand_reads_a_changed_global(monkeypatch):
    same = jax.custom_jvp(lambda a: a)
    same.defjvps(lambda change, _, a: GAIN * change)
    problem = stated(lambda t, x, u, p: same(u.u))

    def marginal_cost():
        system, inputs = separate(problem, 1)
        return system.reported_rates((), jnp.ones(1), jnp.ones(1), inputs.parameters)[1]

    assert marginal_cost() == 1
    monkeypatch.setattr(THIS_MODULE, "GAIN", 2.0)
    assert marginal_cost() == 2


class Level(mj.Signal):
    def __call__(self, t):
        return GAIN + 0 * t


def test_a_signal_a_bound_and_a_first_state_read_a_changed_global(monkeypatch):
    problem = mj.Problem(
        dynamics,
        lambda t, x, u, p: u.u**2 / 2 - p.gain(t) * u.u - u.v,
        initial_state=lambda p: {"x": GAIN},
        controls={"u": (0, 10), "v": (0, lambda t, p: GAIN)},
        parameters={"gain": Level()},
        horizon=1,
        intervals=2,
    )
    for gain in (1.0, 2.0):
        monkeypatch.setattr(THIS_MODULE, "GAIN", gain)
        solution = mj.solve(problem)
        found = [solution.controls["u"][0], solution.controls["v"][0], solution.states["x"][0]]
        assert found == pytest.approx([gain] * 3, rel=1e-3)


def test_the_spacing_of_a_signal_reads_a_changed_global(monkeypatch):
    class Spaced(mj.Signal):
        def __call__(self, t):
            return 1 + 0 * t

        def spacing(self):
            return GAIN

    problem = mj.Problem(
        dynamics,
        lambda t, x, u, p: u.u**2 / 2 - p.gain(t) * u.u,
        initial_state={"x": 0.0},
        controls={"u": (0, 10)},
        parameters={"gain": Spaced()},
        horizon=1,
        intervals=2,
    )
    first = separate(problem, 1)[0]
    monkeypatch.setattr(THIS_MODULE, "GAIN", 0.1)
    assert separate(problem, 1)[0] is not first  # Programs are cached on the system.


def test_a_gradient_reads_a_changed_global(monkeypatch):
    problem = stated(lambda t, x, u, p: u.u**2 / 2 + GAIN * x.x)

    def least_cost(start):
        return mj.solve(problem.with_initial_state(x=start)).objective

    for gain in (1.0, 2.0):
        monkeypatch.setattr(THIS_MODULE, "GAIN", gain)
        assert jax.grad(least_cost)(0.0) == pytest.approx(gain)


def test_an_analysis_reads_an_array_that_was_changed_in_place():
    contacts = np.ones(2)

    def flows(t, x, u, p):
        new = jnp.sum(contacts * x.S * x.I)
        return [mj.Flow("S", "I", new, infection=True), mj.Flow("I", "S", x.I)]

    problem = mj.Problem(
        mj.Compartments(flows),
        lambda t, x, u, p: x.I,
        initial_state={"S": 0.9, "I": 0.1},
        controls={"u": (0, 1)},
        horizon=1,
    )
    before = mj.reproduction_number(problem).r0
    contacts *= 2
    assert mj.reproduction_number(problem).r0 == pytest.approx(2 * before)


@pytest.fixture
def traces(monkeypatch):
    """The systems that are traced during a test."""
    made = []

    class Counted(cache.System):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            made.append(self)

    monkeypatch.setattr(cache, "System", Counted)
    return made


def test_a_global_with_the_name_of_a_parameter_is_not_watched(traces, monkeypatch):
    problem = mj.Problem(
        dynamics,
        lambda t, x, u, p: p.GAIN * u.u + p["GAIN"],
        initial_state={"x": 0.0},
        controls={"u": (0, 10)},
        parameters={"GAIN": 1.0},
        horizon=1,
    )
    for gain in (1.0, 2.0, 3.0):
        monkeypatch.setattr(THIS_MODULE, "GAIN", gain)
        separate(problem.with_parameters(GAIN=gain), 1)
    assert len(traces) == 1


def test_common_globals_are_not_traced_at_every_solve(traces):
    log = logging.getLogger("a model")
    preset = mj.preset("district")
    table = pd.DataFrame({"site": ["a"], "gain": [1.0]})
    data = xr.Dataset({"gain": ("site", [1.0])}, {"site": ["a"]})
    exp = jnp.exp
    missing = float("nan")

    def gain():
        log.debug("%s", missing)
        return exp(preset.horizon * table["gain"][0] * float(data["gain"].sel(site="a")))

    problem = stated(cost_least_at(gain))
    for number in range(3):
        logging.getLogger(f"another {number}")
        separate(problem, 1)
    assert len(traces) == 1
