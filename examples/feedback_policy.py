"""Train a neural feedback policy through `simulate`, and compare it with the optimal schedules."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import malariajax as mj

mj.configure()
outbreaks = mj.preset("osman").with_initial_state(E_h=[3.0, 10.0, 30.0], I_h=[2.0, 5.0, 15.0])
least = mj.solve(outbreaks).objective


class Policy(eqx.Module):
    """Chooses both controls from what a programme can watch."""

    network: eqx.nn.MLP

    def __call__(self, t, x):
        seen = jnp.arcsinh(jnp.array([x.E_h, x.I_h, 30 * x.I_v]))
        nets, treatment = jax.nn.sigmoid(self.network(seen))
        return {"nets": nets, "treatment": treatment}


def excess(policy):
    """The mean cost above the optimum, as a share of it."""
    run = mj.simulate(outbreaks.with_grid(intervals=1), policy, rtol=1e-6, atol=1e-8)
    return jnp.mean(run.objective / least - 1)


@eqx.filter_jit
def train(policy, state):
    loss, gradient = eqx.filter_value_and_grad(excess)(policy)
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(policy, updates), state, loss


policy = Policy(eqx.nn.MLP(3, 2, 16, 1, jnp.tanh, key=jax.random.key(0)))
optimizer = optax.adam(0.05)
state, losses = optimizer.init(eqx.filter(policy, eqx.is_array)), []
for _ in range(200):
    policy, state, loss = train(policy, state)
    losses.append(float(loss))
print(f"Above the optimum: {losses[0]:.1%} before training, {losses[-1]:.2%} after.")
