"""A model of one's own: Ross and Macdonald's, with nets, and a drug that arrives on day 60.

Run this file, or `malariajax solve examples/own_model.py:problem --vary biting=0.2:0.4:5`.
"""

import jax.numpy as jnp

import malariajax as mj


def dynamics(t, x, u, p):
    bites = p.biting * (1 - u.nets) * (1 + 0.5 * jnp.sin(2 * jnp.pi * t / 365))
    return {
        "people": 2.0 * bites * x.mosquitoes * (1 - x.people) - (0.01 + 0.05 * u.drug) * x.people,
        "mosquitoes": 0.3 * bites * x.people * (1 - x.mosquitoes) - 0.12 * x.mosquitoes,
    }


problem = mj.Problem(
    dynamics,
    running_cost=lambda t, x, u, p: x.people + p.w_nets * u.nets**2 + p.w_drug * u.drug**2,
    terminal_cost=lambda x, p: 30 * x.people,
    initial_state={"people": 0.3, "mosquitoes": 0.05},  # The shares that are infected.
    controls={"nets": (0, 0.8), "drug": (0, lambda t, p: jnp.where(t < 60, 0, 1))},
    parameters={"biting": 0.3, "w_nets": 0.5, "w_drug": 0.2},
    horizon=360,
    intervals=36,
)

if __name__ == "__main__":
    mj.configure()
    solution = mj.solve(problem)
    print(f"{solution.message} The least cost is {solution.objective:.4f}.")
    print(*solution.arcs("drug"), sep="\n")
