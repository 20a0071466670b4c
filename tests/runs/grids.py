"""One small grid, as Python and as a command."""

import numpy as np

import malariajax as mj
from tests.small_model import problem
from tests.support import ROOT

VARY = {"beta": np.linspace(0.2, 0.5, 6), "gamma": np.linspace(0.05, 0.1, 4)}
MODEL = f"{ROOT}/tests/small_model.py:problem"
LINE = f"solve {MODEL} --vary beta=0.2:0.5:6 --vary gamma=0.05:0.1:4 --chunk 4 --out run.zarr"


def run(out, **settings):
    return mj.run("solve", problem, out, **{"vary": VARY, "chunk": 4} | settings)


def assert_same(found, wanted):
    for name in set(wanted.variables) - {"scenario"}:
        np.testing.assert_equal(found[name].values.tolist(), wanted[name].values.tolist(), name)


def assert_truthful(path, whole):
    """Whatever the store calls converged is right. Returns how many that is."""
    try:
        stored = mj.load(path)
    except mj.InputError:
        return 0
    rows = np.flatnonzero(stored.converged)
    assert np.isin(np.flatnonzero(stored.status == 0), rows).all()
    assert_same(
        stored.drop_vars("status").isel(scenario=rows),
        whole.drop_vars("status").isel(scenario=rows),
    )
    return int((stored.status == 0).sum())
