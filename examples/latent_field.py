"""Infer the log-Gaussian field behind a pattern with NUTS, and draw it beside the true one.

    python examples/latent_field.py [PICTURE]

Needs the `numpyro` and `plot` extras.
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro.distributions import LogNormal, Normal, Uniform
from numpyro.infer import MCMC, NUTS

import jaxpp as pp

CELLS, WINDOW = 16, pp.Box([0, 0], [1, 1])


def program(points):
    field = pp.fields.LogGaussian(
        mean=numpyro.sample("mean", Normal(5, 3)),
        variance=numpyro.sample("variance", LogNormal(0, 1)),
        scale=numpyro.sample("scale", Uniform(0.07, 0.35)),
        cells=CELLS,
    )
    noise = numpyro.sample("noise", Normal().expand(field.noise_shape(WINDOW)).to_event())
    rate = field.from_noise(noise, WINDOW)
    numpyro.deterministic("rate", rate.values)
    numpyro.sample("points", pp.numpyro.PointProcess(pp.Poisson(rate)), obs=points)


truth = pp.Cox(pp.fields.LogGaussian(6.0, 1.0, 0.2, cells=CELLS))
points, hidden = truth.sample_with_field(jax.random.key(0), WINDOW, capacity=2048)
chain = MCMC(NUTS(program), num_warmup=400, num_samples=400, progress_bar=False)
chain.run(jax.random.key(1), points)

draws = chain.get_samples()
for name in ("mean", "variance", "scale"):
    low, high = np.quantile(draws[name], [0.05, 0.95])
    print(f"{name}: {low:.2f} to {high:.2f}; truly {getattr(truth.field, name):.2f}")
low, high = np.quantile(draws["rate"], [0.05, 0.95], axis=0)
covered = np.mean((low <= hidden.values) & (hidden.values <= high))
print(f"The 90% intervals cover the true rate in {covered:.0%} of the cells.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
pp.plot.pattern(points, field=hidden, ax=left).set_title("the true field")
inferred = pp.rates.Raster(draws["rate"].mean(0), WINDOW)
pp.plot.pattern(points, field=inferred, ax=right).set_title("its posterior mean")
right.images[0].set_clim(*left.images[0].get_clim())
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "field.png")
