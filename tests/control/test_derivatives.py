"""Derivatives of the optimum, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import malariajax as mj
from tests.problems import tank, tank_optimum
from tests.support import by_model, same_worker

TIGHT = {"tolerance": 1e-13, "integration_tolerance": 1e-9}


@pytest.mark.parametrize(
    ("preset", "name"),
    [
        pytest.param("okosun", "beta", marks=by_model("okosun", thorough=True)),
        pytest.param("okosun-vaccine", "efficacy", marks=by_model("okosun-vaccine", thorough=True)),
        pytest.param("sitrs", "w_nets", marks=by_model("sitrs", thorough=True)),
        pytest.param("kenya-endemic", "w_treatment", marks=by_model("kenya", thorough=True)),
        pytest.param("osman", "b", marks=same_worker("osman")),
        pytest.param("district", "habitat", marks=same_worker("district")),
    ],
)
def test_every_model(preset, name):
    problem = mj.preset(preset)
    value = float(problem.parameters[name])

    tight = (mj.Sweep if preset == "district" else mj.Direct)(**TIGHT)

    def optimum(factor, method=tight):
        solution = mj.solve(problem.with_parameters(**{name: factor * value}), method)
        controls, states = (jnp.stack([*g.values()]) for g in (solution.controls, solution.states))
        return solution.objective, controls, states

    # Differences need the sweep's schedules, which are exact to many more digits.
    above, below = (optimum(1 + step, mj.Sweep(**TIGHT)) for step in (1e-4, -1e-4))
    expected = [np.ravel(high - low) / 2e-4 for high, low in zip(above, below, strict=True)]
    found = jax.jvp(optimum, (1.0,), (1.0,))[1]
    for slope, wanted, tolerance in zip(found, expected, (1e-5, 1e-3, 1e-3), strict=True):
        assert np.linalg.norm(np.ravel(slope) - wanted) <= tolerance * np.linalg.norm(wanted)
    # At the default tolerance, the objective's elasticity is as good as the docs say.
    (objective, *_), (slope, *_) = jax.jvp(lambda factor: optimum(factor, None), (1.0,), (1.0,))
    assert abs(slope - expected[0]) <= 1e-4 * objective


POINT = {"leak": 0.5, "weight": 0.4, "rain": 0.1, "level": 0.2, "upper": 1.0, "horizon": 4.0}


def tank_at(values):
    rain = mj.Series([0, 2, 4], values["rain"] * jnp.ones(3), span=(0, 5))
    problem = tank.with_parameters(leak=values["leak"], weight=values["weight"], rain=rain)
    problem = problem.with_initial_state(level=values["level"])
    return problem.with_bounds(pump=(0, values["upper"])).with_grid(horizon=values["horizon"])


def cost_and_levels(values):
    solution = mj.solve(tank_at(values), mj.Direct(**TIGHT))
    return jnp.append(solution.objective, solution.controls["pump"])


def exact_slopes(name):
    def exact(change):
        values = POINT | {name: POINT[name] + change}
        return np.append(*tank_optimum(times=np.linspace(0, values.pop("horizon"), 9), **values))

    return (exact(1e-6) - exact(-1e-6)) / 2e-6


@same_worker("tank")
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_every_kind_of_input_in_both_modes(jacobian):
    for name, slopes in jacobian(cost_and_levels)(POINT).items():
        np.testing.assert_allclose(slopes, exact_slopes(name), atol=2e-6, err_msg=name)


def cost_at(leak):
    return mj.solve(tank.with_parameters(leak=leak), mj.Direct(**TIGHT)).objective


def exact_cost(leak):
    return tank_optimum(leak)[0]


@same_worker("tank")
def test_jit_vmap_and_grad_compose():
    leaks = np.array([0.3, 0.5, 1.2])
    costs, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost_at)))(leaks)
    np.testing.assert_allclose(costs, [*map(exact_cost, leaks)], rtol=1e-8)
    expected = [(exact_cost(leak + 1e-6) - exact_cost(leak - 1e-6)) / 2e-6 for leak in leaks]
    np.testing.assert_allclose(slopes, expected, rtol=1e-5)


@same_worker("tank")
def test_the_second_derivative_of_the_cost():
    expected = (exact_cost(0.5001) - 2 * exact_cost(0.5) + exact_cost(0.4999)) / 1e-8
    assert jax.hessian(cost_at)(0.5) == pytest.approx(expected, rel=1e-4)


@same_worker("tank")
@pytest.mark.thorough
def test_second_derivatives_in_a_bound_and_of_the_schedule():
    along = lambda s: POINT | {"leak": 0.5 + s, "upper": 1 + s}

    def exact(s):
        values = along(s)
        del values["horizon"]
        return np.append(*tank_optimum(**values))

    expected = (exact(1e-4) - 2 * exact(0) + exact(-1e-4)) / 1e-8
    found = jax.jacfwd(jax.jacfwd(lambda s: cost_and_levels(along(s))))(0.0)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@same_worker("tank")
def test_a_failed_scenario_does_not_spoil_a_shared_gradient():
    def total(leak):
        batch = tank.with_parameters(leak=leak, target=[2, np.nan])
        return jnp.nansum(mj.solve(batch, mj.Direct(**TIGHT)).objective)

    assert jax.grad(total)(0.5) == pytest.approx(exact_slopes("leak")[0], rel=1e-5)


def test_a_value_that_the_model_closes_over():
    def cost(weight):
        return mj.solve(
            mj.Problem(
                lambda t, x, u, p: {"x": u.u},
                lambda t, x, u, p: weight * u.u**2,
                lambda x, p: (x.x - 1) ** 2,
                initial_state={"x": 0},
                controls={"u": (None, None)},
                horizon=1,
                intervals=2,
            )
        ).objective

    # The least cost is weight / (1 + weight).
    assert jax.value_and_grad(cost)(3.0) == pytest.approx((0.75, 1 / 16), rel=1e-3)
