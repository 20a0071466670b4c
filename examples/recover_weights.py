"""Which cost weights would make an observed schedule optimal? Descend through `solve` to see."""

import jax
import jax.numpy as jnp
import optax

import malariajax as mj

mj.configure()
problem = mj.preset("osman")
true_weights = {"w_nets": 4.0, "w_treatment": 25.0}
observed = mj.solve(problem.with_parameters(**true_weights)).controls


def misfit(log_weights):
    solution = mj.solve(problem.with_parameters(**jax.tree.map(jnp.exp, log_weights)))
    return sum(jnp.mean((solution.controls[name] - observed[name]) ** 2) for name in observed)


optimizer = optax.adam(optax.cosine_decay_schedule(0.2, 150), b1=0.7)
log_weights = {"w_nets": jnp.log(10.0), "w_treatment": jnp.log(10.0)}
state = optimizer.init(log_weights)
gradient = jax.jit(jax.grad(misfit))
for _ in range(150):
    updates, state = optimizer.update(gradient(log_weights), state)
    log_weights = optax.apply_updates(log_weights, updates)

weights = {name: float(jnp.exp(value)) for name, value in log_weights.items()}
print(f"Recovered {weights}; the true weights are {true_weights}.")
