"""Calibration, on counts simulated from known values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import malariajax as mj
from malariajax.calibration import likelihood
from malariajax.calibration.linearised import Linearised
from tests.support import same_worker

pytestmark = same_worker("calibration")

# Quick to run, with an epidemic's rise and plateau.
MODEL = mj.Problem(
    lambda t, x, u, p: {"I": p.bites * p.chance * (1 - u.nets) * x.I * (1 - x.I) - 0.05 * x.I},
    lambda t, x, u, p: x.I,
    initial_state={"I": 0.02},
    controls={"nets": (0, 1)},
    parameters={"bites": 0.2, "chance": 0.5},
    outputs=lambda t, x, u, p: {"infections": 2000 * x.I},
    horizon=1,
)
EDGES = np.datetime64("2020-01-06") + 7 * np.arange(41)
FIT = {"bites": (0.11, 0.5), "I": (1e-4, 0.2)}


def counts(bites, seed=0):
    """From the logistic curve's integral, with I(0) 0.005, reporting 0.1 and dispersion 20."""
    beta, days = np.asarray(bites)[:, None] / 2, 7.0 * np.arange(41)
    growth = beta - 0.05
    integral = np.log1p(0.005 * beta / growth * np.expm1(growth * days)) / beta
    means = 0.1 * 2000 * np.diff(integral)
    drawn = np.random.default_rng(seed).negative_binomial(20, 20 / (20 + means))
    return mj.Cases(tuple(map(str, range(len(beta)))), EDGES, drawn)


def test_the_likelihood_is_scipys():
    y, means = np.array([[0, 3, 40, np.nan]]), np.array([[0.5, 4, 30, 1]])
    expected = stats.nbinom.logpmf(y, 2.5, 2.5 / (2.5 + means))[0, :3].sum()
    assert likelihood.log_likelihood(y, means, np.array([2.5]))[0] == pytest.approx(expected)


def test_slopes_are_those_of_the_closed_form(backend):
    def weekly(values):
        beta, first, days = values[0] / 2, values[1], 7.0 * np.arange(41)
        growth = beta - 0.05
        return 2000 * jnp.diff(jnp.log1p(first * beta / growth * jnp.expm1(growth * days)) / beta)

    trials = np.random.default_rng(0).uniform([0.15, 0.001], [0.4, 0.1], (11, 2))
    problem = MODEL.with_grid(horizon=280, intervals=40)
    found = Linearised(problem, ("bites", "I"), "infections", {})(np.zeros(11, int), trials)
    for ours, exact in zip(found, (weekly, jax.jacfwd(weekly)), strict=True):
        expected = jax.vmap(exact)(trials)
        np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-6 * expected.max())


def test_values_are_recovered_and_intervals_cover_them_as_often_as_they_should():
    bites = np.linspace(0.17, 0.25, 400)
    found = mj.calibrate(MODEL, counts(bites), FIT, spin_up=0, starts=2)
    assert found.converged.all()
    assert np.median(found.dispersion) == pytest.approx(20, rel=0.2)
    for name, truth in {"bites": bites, "I": 0.005, "reporting": 0.1}.items():
        low, high = found.intervals[name].T
        assert np.median(found.values[name] / truth) == pytest.approx(1, abs=0.03)
        # Three standard errors of a share of 400.
        assert np.mean((low <= truth) & (truth <= high)) == pytest.approx(0.95, abs=0.033)
    assert np.mean([bool(said) for said in found.warnings]) < 0.05


def test_a_site_without_counts_fails_alone_and_draws_match_the_interval():
    cases = counts([0.2, 0.2])
    cases.counts[0] = np.nan
    found = mj.calibrate(MODEL, cases, FIT, spin_up=0, hold_out=0.25)
    assert found.converged.tolist() == [False, True]
    assert "too few counts" in found.warnings[0][0]
    assert found.held_out_error[1] == pytest.approx(
        np.abs(found.expected - cases.counts)[1, 30:].mean()
    )
    table = found.table(4000)
    assert set(table.site) == {"1"}
    np.testing.assert_allclose(
        table.bites.quantile([0.025, 0.975]), found.intervals["bites"][1], rtol=0.01
    )
    plateau = 1 - 0.1 / found.values["bites"][1]
    assert found.table(states_on=EDGES[-1]).I[0] == pytest.approx(plateau, rel=1e-2)


def test_parameters_that_only_appear_as_a_product_are_flagged():
    problem = MODEL.with_initial_state(I=0.005)
    found = mj.calibrate(problem, counts([0.2]), {"bites": (0.1, 1), "chance": (0.1, 1)}, spin_up=0)
    assert "cannot tell bites and chance apart" in found.warnings[0][0]
    assert found.values["bites"] * found.values["chance"] == pytest.approx(0.1, rel=0.05)


@same_worker("district")
def test_one_observation_sets_the_habitat():
    district = mj.preset("district")
    found = mj.match_burden(district, prevalence=[0.05, 0.2, 0.9])
    assert found.converged.tolist() == [True, True, False]
    assert found.reachable[2, 1] < 0.9
    decade = district.with_grid(times=np.linspace(-3652.5, 0, 521))
    run = mj.simulate(decade.with_parameters(habitat=found.values["habitat"][:2]))
    people = sum(run.states[name] for name in ("S_h", "I_h", "R_h"))[:, -52:]
    np.testing.assert_allclose(
        (run.states["I_h"][:, -52:] / people).mean(1), [0.05, 0.2], rtol=1e-4
    )
    yearly = 1000 * run.outputs["infections"][:, -52:].sum(1) / people.mean(1)
    again = mj.match_burden(district, incidence=yearly)
    np.testing.assert_allclose(again.values["habitat"], found.values["habitat"][:2], rtol=1e-2)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("name", ["fit.nc", "fit.csv", "fit.zarr"])
def test_a_fit_is_a_result_like_any_other(name, tmp_path):
    cases = counts([0.2, 0.2])
    cases.counts[0] = np.nan
    found = mj.calibrate(MODEL, cases, FIT, spin_up=0, hold_out=0.25)
    assert found.status.tolist() == [mj.Status.TOO_FEW_COUNTS, mj.Status.CONVERGED]
    mj.save(found, tmp_path / name)
    again = mj.load(tmp_path / name)
    assert again.kind == "calibration"
    np.testing.assert_array_equal(again.status, found.status)
    np.testing.assert_allclose(again.fitted.sel(unknown="bites"), found.values["bites"])
    if name != "fit.csv":
        np.testing.assert_allclose(again.expected, found.expected)
    mj.write_report(again, tmp_path / "fit.html")
    assert "too few counts" in (tmp_path / "fit.html").read_text("utf-8")


def test_counts_by_the_quarter(tmp_path):
    edges = np.arange("2020-01", "2022-04", 3, dtype="datetime64[M]").astype("datetime64[D]")
    beta, days = 0.065, (edges - edges[0]).astype(float)
    integral = np.log1p(0.005 * beta / (beta - 0.05) * np.expm1((beta - 0.05) * days)) / beta
    rows = [f"{2020 + k // 4}Q{k % 4 + 1},{2000 * n:.0f}" for k, n in enumerate(np.diff(integral))]
    (tmp_path / "a.csv").write_text("\n".join(["period,cases", *rows]))
    cases = mj.read_cases(tmp_path / "a.csv")
    found = mj.calibrate(MODEL, cases, FIT, reporting=1, spin_up=0, hold_out=0.25)
    assert found.values["bites"] == pytest.approx(2 * beta, rel=1e-3)


@pytest.mark.parametrize("reporting", [1, (0.01, 1)])
def test_a_parameter_called_reporting_is_not_taken_for_the_share(reporting):
    model = mj.Problem(
        lambda t, x, u, p: {"I": 0.1 * (1 - u.nets) * x.I * (1 - x.I) - 0.05 * x.I},
        lambda t, x, u, p: x.I,
        initial_state={"I": 0.005},
        controls={"nets": (0, 1)},
        parameters={"reporting": 0.3},
        outputs=lambda t, x, u, p: {"infections": 2000 * p.reporting * x.I},
        horizon=1,
    )
    with pytest.raises(mj.InputError, match="rename it"):
        mj.calibrate(model, counts([0.2]), {"reporting": (0.01, 1)}, reporting=reporting)


def test_the_jacobian_follows_the_moment_at_which_a_threshold_is_crossed():
    # The state grows at `speed`, and cases come at a rate of 1 once it has passed 1.
    problem = mj.Problem(
        lambda t, x, u, p: {"x": p.speed},
        lambda t, x, u, p: u.idle,
        initial_state={"x": 0.0},
        controls={"idle": (0, 1)},
        parameters={"speed": 0.5},
        outputs=lambda t, x, u, p: {"cases": jnp.where(x.x > 1, 1.0, 0.0)},
        horizon=4,
        intervals=1,
    )
    found = Linearised(problem, ("speed",), "cases", {})(np.zeros(1, int), np.array([[0.4]]))
    assert found.totals.item() == pytest.approx(4 - 1 / 0.4, rel=1e-3)
    assert found.jacobian.item() == pytest.approx(1 / 0.4**2, rel=1e-3)
