"""Sample a Hawkes process's posterior with NUTS, and set it beside the errors of `fit`.

Needs the `numpyro` extra.
"""

import jax
import numpyro
from numpyro.distributions import LogNormal, Uniform
from numpyro.infer import MCMC, NUTS

import jaxpp as pp

jax.config.update("jax_enable_x64", True)


def program(events):
    baseline = numpyro.sample("baseline", LogNormal(0, 3))
    branching = numpyro.sample("branching", Uniform(0, 1))
    decay = numpyro.sample("decay", LogNormal(0, 3))
    model = pp.Hawkes(baseline, pp.kernels.Exponential(branching, decay))
    numpyro.sample("events", pp.numpyro.PointProcess(model), obs=events)


truth = pp.Hawkes(1.0, pp.kernels.Exponential(0.5, 2.0))
events = pp.simulate(jax.random.key(0), truth, pp.Interval(0, 2000))
chain = MCMC(NUTS(program, dense_mass=True), num_warmup=500, num_samples=2000, progress_bar=False)
chain.run(jax.random.key(1), events)

result = pp.fit(truth, events)
estimates, errors = (jax.tree.leaves(x) for x in (result.model, result.standard_errors))
print("parameter  posterior mean  deviation  estimate  std. error")
for name, estimate, error in zip(
    ("baseline", "branching", "decay"), estimates, errors, strict=True
):
    draws = chain.get_samples()[name]
    print(f"{name:9} {draws.mean():15.4f} {draws.std():10.4f} {estimate:9.4f} {error:11.4f}")
