"""Sample a posterior with NumPyro, whose gradients run through `simulate`. Needs numpyro."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import malariajax as mj

mj.configure()
outbreak = mj.preset("osman").with_grid(horizon=70, intervals=10)
outbreak = outbreak.with_initial_state(S_h=900.0, S_v=500.0, I_v=50.0)


def weekly_cases(b):
    return mj.simulate(outbreak.with_parameters(b=b), rtol=1e-5, atol=1e-7).outputs["infections"]


def model(counts):
    b = numpyro.sample("b", dist.Uniform(0.1, 1))
    reporting = numpyro.sample("reporting", dist.Uniform(0, 1))
    numpyro.sample("counts", dist.NegativeBinomial2(reporting * weekly_cases(b), 50), obs=counts)


means = 0.6 * np.asarray(weekly_cases(0.39))
counts = np.random.default_rng(0).negative_binomial(50, 50 / (50 + means))
# With few unknowns, forward mode compiles and runs sooner than reverse mode.
kernel = numpyro.infer.NUTS(model, forward_mode_differentiation=True, dense_mass=True)
sampler = numpyro.infer.MCMC(kernel, num_warmup=200, num_samples=300, progress_bar=False)
sampler.run(jax.random.key(0), counts)
samples = sampler.get_samples()
print("The true b is 0.39, and the true share reported 0.6.")
sampler.print_summary(0.95)
