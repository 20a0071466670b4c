"""The examples do what they say."""

import runpy

import pytest

import malariajax as mj
from tests.support import ROOT, same_worker


def run(name):
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@same_worker("example")
def test_own_model():
    made = run("own_model.py")
    solution = made["solution"]
    assert solution.converged
    assert solution.arcs("drug")[0] == ("fixed", 0, 60)
    again = mj.simulate(made["problem"], solution).objective
    assert again == pytest.approx(float(solution.objective), rel=1e-6)


@same_worker("osman")
def test_recover_weights():
    made = run("recover_weights.py")
    assert made["weights"] == pytest.approx(made["true_weights"], rel=1e-2)


@same_worker("osman")
def test_feedback_policy():
    losses = run("feedback_policy.py")["losses"]
    assert losses[0] > 0.2
    assert -1e-2 < losses[-1] < 1e-2
