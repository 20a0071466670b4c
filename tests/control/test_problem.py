"""Mistakes in a problem are named before anything is compiled."""

import jax.numpy as jnp
import numpy as np
import pytest

import malariajax as mj
from tests.problems import tank
from tests.support import compilations

district = mj.preset("district")


def own(**changes):
    parts = {
        "dynamics": lambda t, x, u, p: {"x": u.u},
        "running_cost": lambda t, x, u, p: x.x**2,
        "initial_state": {"x": 1},
        "controls": {"u": (0, 1)},
        "horizon": 1,
    }
    return mj.Problem(**parts | changes)


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: mj.preset("distrct"), "Did you mean 'district'"),
        (lambda: district.with_parameters(warmng=1), "Did you mean 'warming'"),
        (lambda: district.with_parameters(I_h=1), "with_initial_state"),
        (lambda: district.with_parameters(mu_h=[0.1, -1]), "mu_h is -1 at position 1"),
        (lambda: district.with_parameters(warming="hot"), "warming must be a number"),
        (lambda: district.with_parameters(warming=[]), "warming must be one number"),
        (lambda: district.with_parameters(temperature=25), "needs a Series"),
        (lambda: district.with_parameters(warming=[1, 2], tau=[1, 2, 3]), "tau has 3 but warming"),
        (lambda: district.with_bounds(nets=(0.9, 0.1)), "lower bound of nets"),
        (lambda: district.with_bounds(nets=(0, 2)), "outside its valid range"),
        (lambda: district.with_strategy(["net"]), "Did you mean 'nets'"),
        (lambda: district.with_grid(intervals=2.5), "whole number"),
        (lambda: district.with_grid(horizon=-1), "horizon must be"),
        (lambda: district.with_grid(times=[0, 2, 1]), "increasing"),
        (lambda: tank.with_grid(horizon=9), "rain covers times 0 to 4"),
        (lambda: own(running_cost=None), "needs a running_cost"),
        (lambda: own(parameters={"x": 1}), "'x' names two things"),
        (lambda: own(dynamics=lambda t, x, u, p: {"y": 0}), "derivatives of x; it returned y"),
        (lambda: own(dynamics=lambda t, x, u, p: {"x": p.rate}), "Unknown parameter 'rate'"),
        (lambda: own(running_cost=lambda t, x, u, p: jnp.stack([t, t])), r"shape \(2,\)"),
    ],
)
def test_mistakes(build, complaint):
    with compilations() as seen, pytest.raises(mj.InputError, match=complaint):
        mj.solve(build())
    assert seen == []


def test_a_change_leaves_the_original_alone():
    values = np.array([1.0, 2.0])
    changed = district.with_parameters(warming=values)
    values[0] = 9
    assert changed.parameters["warming"].tolist() == [1, 2]
    assert (changed.scenarios, district.scenarios) == (2, None)


def test_parameters_can_be_asked_for_and_may_have_any_name():
    def growth(t, x, u, p):
        assert hasattr(p, "rate")
        assert not hasattr(p, "absent")
        return {"x": p.get("rate", 0) + p.get("absent", 10) + p.values + p.items + p["keys"]}

    values = {"rate": 1, "values": 100, "items": 1000, "keys": 10_000}
    problem = own(dynamics=growth, parameters=values)
    for each in (problem, mj.discounted(problem, 0.1)):
        assert mj.simulate(each).states["x"][-1] == pytest.approx(1 + 11_111)


def test_a_transform_hides_nothing_among_the_users_parameters():
    seen = set()

    def drift(t, x, u, p):
        seen.update(p)
        return {"x": -u.u}

    problem = own(
        dynamics=drift,
        running_cost=lambda t, x, u, p: x.x**2 + u.u**2,
        terminal_cost=lambda x, p: x.x,
        parameters={"a": 1},
    )
    solution = mj.solve(mj.discounted(problem, 0.1), constraints=[mj.Budget(0.05)])
    assert solution.converged
    assert seen == set(solution.problem.parameters) == {"a", "discount"}
