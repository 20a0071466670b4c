"""A model that compiles quickly, for tests of all that lies around the solver."""

import malariajax as mj


def flows(t, x, u, p):
    new = p.beta * (1 - u.nets) * x.S_h * x.I_h
    return [mj.Flow("S_h", "I_h", new, infection=True), mj.Flow("I_h", "S_h", p.gamma * x.I_h)]


problem = mj.Problem(
    mj.Compartments(flows),
    lambda t, x, u, p: x.I_h + 0.5 * u.nets**2,
    initial_state={"S_h": 0.9, "I_h": 0.1},
    controls={"nets": (0, 0.8)},
    parameters={"beta": 0.3, "gamma": 0.1},
    horizon=100,
    intervals=20,
)
