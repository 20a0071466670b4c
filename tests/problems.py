"""Problems with known answers, stated through the public interface alone."""

import numpy as np

import malariajax as mj

FISHING_OPTIMUM, CATALYST_OPTIMUM, HAGER_OPTIMUM = 1.34408, -0.048056, np.tanh(1) / 2

# From mintOC. It has a singular arc.
fishing = mj.Problem(
    lambda t, x, u, p: {
        "prey": x.prey - x.prey * x.predator - 0.4 * x.prey * u.fishing,
        "predator": -x.predator + x.prey * x.predator - 0.2 * x.predator * u.fishing,
    },
    lambda t, x, u, p: (x.prey - 1) ** 2 + (x.predator - 1) ** 2,
    initial_state={"prey": 0.5, "predator": 0.7},
    controls={"fishing": (0, 1)},
    horizon=12,
    intervals=600,
)

# From COPS. Its control is bang, singular, bang.
catalyst = mj.Problem(
    lambda t, x, u, p: {
        "a": u.mix * (10 * x.b - x.a),
        "b": u.mix * (x.a - 10 * x.b) - (1 - u.mix) * x.b,
    },
    terminal_cost=lambda x, p: x.a + x.b - 1,
    initial_state={"a": 1, "b": 0},
    controls={"mix": (0, 1)},
    horizon=1,
    intervals=200,
)

# From Hager (2000). It has no bounds.
hager = mj.Problem(
    lambda t, x, u, p: {"x": x.x / 2 + u.u},
    lambda t, x, u, p: (1.25 * x.x**2 + x.x * u.u + u.u**2) / 2,
    initial_state={"x": 1},
    controls={"u": (None, None)},
    horizon=1,
    intervals=200,
)


def hager_control(t):
    return -np.cosh(1 - t) * (np.tanh(1 - t) + 0.5) / np.cosh(1)


# Linear-quadratic, so that `tank_optimum` can solve it exactly.
tank = mj.Problem(
    lambda t, x, u, p: {"level": u.pump - p.leak * x.level + p.rain(t)},
    lambda t, x, u, p: p.weight * u.pump**2,
    lambda x, p: (x.level - p.target) ** 2,
    initial_state={"level": 0.2},
    controls={"pump": (0, 1)},
    parameters={
        "leak": 0.5,
        "weight": 0.4,
        "target": 2.0,
        "rain": mj.Series([0, 2, 4], [0.1, 0.1, 0.1]),
    },
    horizon=4,
    intervals=8,
)


def tank_optimum(
    leak=0.5, weight=0.4, target=2.0, rain=0.1, level=0.2, lower=0.0, upper=1.0, times=None
):
    """The least cost and its schedule, by SciPy's bounded least squares on the exact solution."""
    from scipy.optimize import lsq_linear

    times = np.linspace(0, 4, 9) if times is None else np.asarray(times)
    gains = np.diff(np.exp(-leak * (times[-1] - times))) / leak
    shortfall = target - level * np.exp(-leak * times[-1]) - rain * gains.sum()
    matrix = np.vstack([gains, np.diag(np.sqrt(weight * np.diff(times)))])
    wanted = np.append(shortfall, np.zeros(len(gains)))
    found = lsq_linear(matrix, wanted, (lower, np.add(upper, 1e-300)), "bvls", tol=1e-14)
    return 2 * found.cost, found.x
