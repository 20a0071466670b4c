"""Each method against problems whose answers are known."""

import numpy as np
import optax
import pytest

import malariajax as mj
from tests import problems
from tests.problems import tank, tank_optimum
from tests.support import same_worker

both = pytest.mark.parametrize("method", [mj.Sweep(), mj.Direct()], ids=["sweep", "direct"])


@both
def test_fishing(method):
    solution = mj.solve(problems.fishing, method)
    assert solution.converged
    assert solution.objective == pytest.approx(problems.FISHING_OPTIMUM, abs=2e-5)


@same_worker("catalyst")
@both
def test_catalyst_cost(method):
    solution = mj.solve(problems.catalyst, method)
    assert solution.converged
    assert solution.objective == pytest.approx(problems.CATALYST_OPTIMUM, abs=1e-6)


@same_worker("catalyst")
def test_catalyst_arcs():
    solution = mj.solve(problems.catalyst)
    arcs = solution.arcs("mix")
    assert [arc.kind for arc in arcs] == ["upper", "singular", "lower"]
    assert arcs[1].start == pytest.approx(0.1363, abs=0.006)
    assert arcs[1].end == pytest.approx(0.7252, abs=0.006)
    assert solution.controls["mix"][40:130].mean() == pytest.approx(0.2271, abs=1e-3)
    exact = mj.solve(problems.catalyst, mj.Sweep(tolerance=1e-12))
    np.testing.assert_allclose(exact.controls["mix"][40:130], 0.2271, atol=1e-3)
    switching = exact.switching["mix"]
    assert (switching[:20] < -1e-5).all()
    assert (switching[160:] > 1e-5).all()
    np.testing.assert_allclose(switching[40:130], 0, atol=1e-6)


@both
def test_hager(method):
    solution = mj.solve(problems.hager, method)
    times = solution.times
    assert solution.converged
    assert solution.objective == pytest.approx(problems.HAGER_OPTIMUM, rel=1e-5)
    middles = (times[:-1] + times[1:]) / 2
    np.testing.assert_allclose(solution.controls["u"], problems.hager_control(middles), atol=2e-4)
    np.testing.assert_allclose(solution.costates["x"], np.sinh(1 - times) / np.cosh(1), atol=2e-4)
    assert [arc.kind for arc in solution.arcs("u")] == ["interior"]


@same_worker("tank")
@pytest.mark.parametrize(
    "method",
    [mj.Sweep(), mj.Direct(), mj.RelaxedSweep(0.2), mj.Direct(optax.lbfgs())],
    ids=["sweep", "direct", "relaxed", "optax-lbfgs"],
)
def test_a_bounded_problem_with_an_exact_answer(method):
    cost, levels = tank_optimum()
    solution = mj.solve(tank, method)
    assert solution.converged
    assert solution.objective == pytest.approx(cost, rel=2e-6)
    np.testing.assert_allclose(solution.controls["pump"], levels, atol=1e-3)
    assert solution.controls["pump"].max() <= 1


@same_worker("tank")
def test_the_relaxed_sweep_says_when_it_cycles():
    solution = mj.solve(tank.with_parameters(weight=0.01, target=1), mj.RelaxedSweep(1.0))
    assert solution.status == mj.Status.CYCLING
    assert "relaxation" in solution.message


@same_worker("tank")
def test_marginal_cost_and_benefit():
    solution = mj.solve(tank)
    levels, times = solution.controls["pump"], solution.times
    miss = 2 - solution.states["level"][-1]
    benefit = 2 * miss * np.diff(np.exp(-0.5 * (4 - times))) / 0.5 / np.diff(times)
    np.testing.assert_allclose(solution.marginal_cost["pump"], 0.8 * levels, rtol=1e-9)
    np.testing.assert_allclose(solution.marginal_benefit["pump"], benefit, rtol=1e-4)
    assert [arc.kind for arc in solution.arcs("pump")] == ["interior", "upper"]


@same_worker("tank")
def test_history_runs_from_the_guess_to_the_answer():
    solution = mj.solve(tank, guess={"pump": 0.0}, history=True)
    count = int(solution.iterations) + 1
    objective, residual = solution.history
    idle = (2 - 0.2 * np.exp(-2) - 0.2 * (1 - np.exp(-2))) ** 2
    assert objective[0] == pytest.approx(idle, rel=1e-4)
    assert objective[count - 1] == pytest.approx(float(solution.objective), rel=1e-4)
    assert residual[count - 1] == solution.residual
    assert np.isnan(objective[count:]).all()


@same_worker("tank")
def test_a_warm_start_saves_iterations():
    cold = mj.solve(tank)
    assert mj.solve(tank, guess=cold).iterations == 0
    batch = tank.with_parameters(target=[2.0, 2.001])
    assert (mj.solve(batch, guess=cold).iterations < cold.iterations).all()


def test_several_starts_escape_a_poor_local_optimum():
    wells = mj.Problem(
        lambda t, x, u, p: {"x": u.u},
        terminal_cost=lambda x, p: (x.x**2 - 1) ** 2 + 0.1 * (x.x - p.best) ** 2,
        initial_state={"x": 0},
        controls={"u": (-2, 2)},
        parameters={"best": 1},
        horizon=1,
        intervals=1,
    ).with_parameters(best=[1, -1])
    assert mj.solve(wells, guess={"u": 1.1}).objective[1] > 0.3
    best = mj.solve(wells, guess={"u": 1.1}, starts=4)
    np.testing.assert_allclose(best.controls["u"][:, 0], [1, -1], atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: mj.Sweep(tolerance=0),
        lambda: mj.RelaxedSweep(1.5),
        lambda: mj.Direct("adam"),
        lambda: mj.solve(tank, "sweep"),
        lambda: mj.solve(tank, starts=0),
    ],
)
def test_bad_settings_are_refused(build):
    with pytest.raises(mj.InputError):
        build()
