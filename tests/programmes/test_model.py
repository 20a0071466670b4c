"""The programme model against a separate transcription; its invariants and its gradients."""

import jax
import numpy as np
import pytest

import malariajax as mj
from benchmarks import programme_numpy
from malariajax.programmes.catalogue import BUILT_IN
from malariajax.programmes.model.people import COMPARTMENTS
from malariajax.programmes.model.problem import problem_of, seasons
from malariajax.programmes.model.structure import Structure
from malariajax.programmes.months import MONTH
from malariajax.programmes.values import SPECIES

MONTHS = 36
VACCINES = ("r21", "rtss")
SEASON = {
    "a0": 0.284596,
    "a1": -0.317878,
    "b1": -0.331361,
    "a2": -0.0017527,
    "b2": 0.293128,
    "a3": 0.116455,
    "b3": -0.0617547,
}
TIGHT = {"rtol": 1e-8, "atol": 1e-11}


def rounds(by_month):
    return np.array([by_month.get(month, 0.0) for month in range(MONTHS)])


PLANS = {
    "nothing": {},
    "nets": {
        "pyrethroid": rounds({0: 0.5}),
        "pbo": rounds({5: 0.8}),
        "chlorfenapyr": rounds({5: 0.3, 29: 0.6}),
    },
    "spray": {"actellic": rounds({4: 0.8, 17: 0.5})},
    "smc": {"smc": rounds({6: 0.8, 7: 0.8, 8: 0.5, 9: 0.8, 19: 0.8, 21: 0.8})},
    "vaccine": {"r21": rounds(dict.fromkeys(range(2, MONTHS), 0.8))},
}
PLANS["all but the vaccine"] = PLANS["nets"] | PLANS["spray"] | PLANS["smc"]
PLANS["everything"] = PLANS["all but the vaccine"] | PLANS["vaccine"]


def site(**values):
    return problem_of(Structure(), MONTHS).with_parameters(population=1, **values)


def simulated(problem, plan, **tolerances):
    run = mj.simulate(problem, plan, **TIGHT | tolerances)
    assert run.converged
    return run


def transcription_errors(plan, eir=30.0, months_in_a_total=1, **values):
    """The greatest relative error of each outcome in any month, or run of months."""
    problem = site(eir=eir, net_use=0.3, rain=seasons(SEASON), **values)
    ours = dict(simulated(problem, plan).outputs)
    ours["prevalence"] = ours["prevalence_days"] / MONTH
    theirs = programme_numpy.simulate(eir, list(SEASON.values()), plan, **TIGHT, net_use=0.3)
    totals = lambda monthly: np.asarray(monthly).reshape(-1, months_in_a_total).sum(axis=1)
    return {
        name: np.max(np.abs(totals(ours[name] - value)) / np.maximum(totals(value), 1e-300))
        for name, value in theirs._asdict().items()
    }


@pytest.mark.parametrize(
    "plan",
    [
        "all but the vaccine",
        *(
            pytest.param(name, marks=pytest.mark.thorough)
            for name in ("nothing", "nets", "spray", "smc")
        ),
    ],
)
def test_each_month_matches_the_transcription(plan):
    errors = transcription_errors(PLANS[plan], fastest_infection=1e9)
    assert max(errors.values()) < 1e-5, errors


def at_mid_month(protection):
    return lambda t, coverage: protection(MONTH * (len(coverage) - 0.5), coverage)


def test_each_month_matches_it_with_the_vaccine_held_at_mid_month(monkeypatch):
    held = at_mid_month(programme_numpy.vaccine_protection)
    monkeypatch.setattr(programme_numpy, "vaccine_protection", held)
    errors = transcription_errors(PLANS["everything"], fastest_infection=1e9)
    assert max(errors.values()) < 1e-4, errors


@pytest.mark.thorough
@pytest.mark.parametrize("plan", ["vaccine", "everything"])
def test_holding_the_vaccine_at_mid_month_changes_totals_little(plan):
    errors = transcription_errors(PLANS[plan], months_in_a_total=MONTHS)
    assert max(errors.values()) < 1e-3, errors


@pytest.mark.thorough
def test_the_cap_on_infections_changes_little():
    errors = transcription_errors({}, eir=200.0)
    assert max(errors.values()) < 2e-3, errors


def random_values(rng):
    """Most parameters scattered within their ranges, with any mix of species."""
    values = {
        name: np.clip(each.value * rng.uniform(0.8, 1.25), each.quantity.low, each.quantity.high)
        for name, each in BUILT_IN.parameters.items()
        if not name.startswith(("population", "Phi", "l_", "k_"))  # These are tied to each other.
    }
    return (
        values
        | dict(zip(SPECIES, rng.dirichlet(np.ones(len(SPECIES))), strict=True))
        | {
            "eir": np.exp(rng.uniform(np.log(0.1), np.log(300))),
            "net_use": rng.uniform(0, 0.8),
            "treated": rng.uniform(),
            "resistance": rng.uniform(),
        }
    )


def assert_people_are_kept(states):
    by_cell = sum(np.asarray(states[name]) for name in COMPARTMENTS)
    assert by_cell[0].sum() == pytest.approx(1, abs=1e-12)
    assert np.abs(by_cell / by_cell[0] - 1).max() < 1e-9
    for name, values in states.items():
        assert np.min(values) > -TIGHT["atol"], name
    assert np.all(states["Sv"] + states["Iv"] <= states["M"])
    assert np.all(np.sum(states["insecticide"], axis=1) <= states["nets"] + 1e-12)
    assert np.max(states["nets"]) <= 1


@pytest.mark.parametrize("seed", range(10))
def test_people_are_conserved_and_no_state_is_negative(seed):
    rng = np.random.default_rng(seed)
    rain = seasons({name: rng.uniform(-0.8, 0.8) for name in list(SEASON)[1:]})
    plan = {
        name: rng.uniform(0, 0.8, MONTHS) * (rng.uniform(size=MONTHS) < rng.uniform(0, 0.3))
        for name in Structure().products
    }
    assert_people_are_kept(simulated(site(rain=rain, **random_values(rng)), plan).states)


@pytest.mark.thorough
def test_two_vaccines_at_once_reach_no_more_than_every_child():
    problem = problem_of(Structure(products=VACCINES), MONTHS)
    states = simulated(problem, dict.fromkeys(VACCINES, 0.8)).states
    assert np.sum(states["vaccinated"], axis=1).max() == pytest.approx(1)
    assert_people_are_kept(states)


@pytest.mark.parametrize("seed", range(10))
def test_the_equilibrium_is_stationary_under_steady_nets_and_mixed_species(seed):
    values = random_values(np.random.default_rng(seed)) | {"net_supply": 1, "rain_scale": 1}
    assert_stationary(site(**values))


def test_the_usual_equilibrium_is_stationary():
    assert_stationary(site())


def assert_stationary(problem):
    run = simulated(problem, {}, rtol=1e-11, atol=1e-15)  # Some cells hold very few people.
    for name in run.states.keys() - {"day"}:
        values = np.asarray(run.states[name])
        assert np.allclose(values, values[0], rtol=1e-6, atol=1e-10), name
    assert float(np.sum(run.outputs["bites"])) == pytest.approx(
        MONTHS / 12 * float(problem.parameters["eir"]), rel=1e-6
    )


def gradient_errors():
    """The relative error of the slope of the objective in each product and some parameters."""
    values = {"eir": 30.0, "treated": 0.4, "resistance": 0.5, "net_use": 0.3, "funestus": 0.4}
    values |= {"sigma2": 1.67, "smc_shape": 4.3, "warming": 0.5}
    plan = {name: 0.02 + 0.9 * levels for name, levels in PLANS["everything"].items()}
    problem, rng = site(rain=seasons(SEASON)), np.random.default_rng(0)

    def dalys(point):
        changed = problem.with_parameters(**{name: point[name] for name in values})
        run = mj.simulate(changed, {name: point[name] for name in plan}, rtol=1e-10, atol=1e-13)
        return run.outputs["dalys"].sum()

    point, errors = values | plan, {}
    for name, slope in jax.grad(dalys)(point).items():
        step = 1e-4 * (rng.uniform(size=MONTHS) if name in plan else point[name])
        up, down = (float(dalys(point | {name: point[name] + way * step})) for way in (1, -1))
        errors[name] = abs(float(np.sum(slope * step)) / ((up - down) / 2) - 1)
    return errors


@pytest.mark.thorough
def test_gradients_match_central_differences():
    errors = gradient_errors()
    assert all(error < 1e-4 for error in errors.values()), errors
