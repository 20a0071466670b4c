"""The models' equations, their invariants and their descriptions."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import malariajax as mj
from benchmarks import equations
from malariajax.presets import PRESETS
from tests.support import by_model

ONE_OF_EACH = ["okosun", "okosun-vaccine", "sitrs", "kenya-endemic", "osman", "district"]
seeded = settings(derandomize=True, deadline=None, max_examples=10, database=None)
seeds = st.integers(0, 2**32 - 1)


class Values(dict):
    __getattr__ = dict.__getitem__


def scattered(name, draw, size=None):
    """Each parameter and starting state times a random factor, within its range."""
    preset, values = PRESETS[name], {}
    for key in (*preset.model.parameters, *preset.model.states):
        value, quantity = preset.number(key), preset.model.quantities[key]
        if not np.isnan(value) and key != "mass_action":
            values[key] = np.clip(value * draw(0.3, 2, size), quantity.low, quantity.high)
    return values


def random_point(name, seed):
    draw, problem = np.random.default_rng(seed).uniform, mj.preset(name)
    values = scattered(name, draw)
    x = Values({key: values.pop(key) + draw() for key in problem.state_names})
    u = Values({key: draw(*PRESETS[name].bounds(key)) for key in problem.control_names})
    return problem, draw(0, 1000), x, u, Values(problem.parameters | values)


@pytest.mark.parametrize(
    "name", [name for name in PRESETS if name not in ("asendabo-trend", "programme")]
)
@seeded
@given(seeds)
def test_the_equations_match_a_second_transcription(name, seed):
    problem, t, x, u, p = random_point(name, seed)
    plain = SimpleNamespace(**p)
    drive = equations.drive_at(t, plain)
    slopes, cost = equations.equations_of(name)(drive, [*x.values()], [*u.values()], plain)
    np.testing.assert_allclose([*problem.dynamics(t, x, u, p).values()], slopes, rtol=1e-9)
    assert problem.running_cost(t, x, u, p) == pytest.approx(cost, rel=1e-12)


@pytest.mark.parametrize("name", ONE_OF_EACH)
@seeded
@given(seeds)
def test_an_empty_compartment_cannot_shrink(name, seed):
    problem, t, x, u, p = random_point(name, seed)
    for state in x:
        assert problem.dynamics(t, Values(x | {state: 0.0}), u, p)[state] >= 0


@pytest.mark.parametrize("name", ONE_OF_EACH)
@seeded
@given(seeds)
def test_populations_balance(name, seed):
    problem, t, x, u, p = random_point(name, seed)
    slopes = problem.dynamics(t, x, u, p)
    people, mosquitoes = (sum(x[s] for s in x if s.endswith(host)) for host in "hv")
    gained = [sum(slopes[s] for s in x if s.endswith(host)) for host in "hv"]

    births = p.Lambda_h * (1 - u.vaccination if name == "sitrs" else 1)
    fatality = p[next(key for key in ("delta_h", "delta", "mu_d", "psi") if key in p)]
    deaths = fatality * (x.I_h + x.get("T_h", 0))
    assert problem.outputs(t, x, u, p)["deaths"] == pytest.approx(deaths)
    assert gained[0] == pytest.approx(births - p.get("mu_h", p.get("mu")) * people - deaths)

    if name == "district":
        _, emergence, mortality = equations.drive_at(t, SimpleNamespace(**p))
        arriving, death = p.habitat * emergence, mortality + p.mu_max * u.nets + u.spray
    else:
        arriving, death = p.Lambda_v - p.get("delta_v", 0) * x.I_v, p.get("mu_v", p.get("eta"))
        death += (1 - p.p) * u.spray if "p" in p else 0
        death += p.kill_nets * u.nets + p.kill_spray * u.spray if "kill_nets" in p else 0
    assert gained[1] == pytest.approx(arriving - death * mosquitoes)


@pytest.mark.parametrize("name", [pytest.param(n, marks=by_model(n)) for n in ONE_OF_EACH])
@settings(seeded, max_examples=3)
@given(seeds)
def test_optimal_states_stay_non_negative(name, seed):
    problem, values = mj.preset(name), scattered(name, np.random.default_rng(seed).uniform, 8)
    problem = problem.with_initial_state(**{s: values.pop(s) for s in problem.state_names})
    solution = mj.solve(problem.with_parameters(**values))
    assert solution.converged.all()
    for states in solution.states.values():
        assert (states >= 0).all()


@pytest.mark.parametrize("preset", PRESETS.values(), ids=PRESETS)
def test_every_value_is_described_sourced_and_in_range(preset):
    for name in (*preset.model.parameters, *preset.model.states):
        quantity = preset.model.quantities[name]
        assert all((quantity.description, quantity.unit, preset.values[name].source))
        quantity.check(name, preset.number(name))


def test_ones_own_flows_give_the_peoples_infections_and_deaths():
    def flows(t, x, u, p):
        return [
            mj.Flow("well", "ill", 2.0, infection=True),
            mj.Flow("clean", "carrier", 30.0, infection=True),
            mj.Flow("ill", "grave", 0.5, fatal=True),
        ]

    assert mj.Compartments(flows).outputs(0, {}, {}, {}) == {"infections": 2, "deaths": 0.5}
