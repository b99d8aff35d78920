"""Amortised inference: train a network once on simulations, then read off any sequence's posterior.

Parameters are drawn from a prior, and each gets one path. The network learns a Gaussian posterior
by maximising its density at the true parameters. If it is calibrated, its 90% intervals cover 90%.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import jaxpp as pp

WINDOW, WIDTH, STEPS, BATCH_SIZE = pp.Interval(0, 20), 12, 1200, 48
NAMES = ("baseline", "branching", "decay")


def hawkes(z):
    """The prior makes z standard normal."""
    baseline, branching, decay = (
        jnp.exp(0.3 * z[0]),
        0.6 * jax.nn.sigmoid(1.5 * z[1]),
        4 * jnp.exp(0.7 * z[2]),
    )
    return pp.Hawkes(baseline, pp.kernels.Exponential(branching, decay))


def simulations(key, n):
    prior_key, path_key = jax.random.split(key)
    z = jax.random.normal(prior_key, (n, 3))
    return z, pp.simulate_each(path_key, jax.vmap(hawkes)(z), WINDOW)


class Posterior(eqx.Module):
    embed: eqx.nn.Linear
    encoder: pp.neural.StateSpace
    head: eqx.nn.MLP

    def __init__(self, key):
        keys = jax.random.split(key, 3)
        self.embed = eqx.nn.Linear(1, WIDTH, key=keys[0])
        self.encoder = pp.neural.StateSpace(WIDTH, key=keys[1], layers=1)
        self.head = eqx.nn.MLP(WIDTH + 1, 6, 32, 2, jax.nn.silu, key=keys[2])

    def __call__(self, events):
        """The mean and the standard deviation of each z."""
        x = jnp.tanh(jax.vmap(self.embed)(jnp.log(events.gaps + 1e-3)[:, None] + 1.5))
        summaries = jnp.where(events.mask[:, None], self.encoder(x, events.gaps), 0)
        count = 1.0 + events.count
        mean, log_deviation = jnp.split(
            self.head(jnp.append(summaries.sum(0) / count, jnp.log(count / 32))), 2
        )
        return mean, jnp.exp(log_deviation)


@eqx.filter_jit
def step(posterior, state, z, paths, key):
    def loss(posterior):
        rows = jax.random.choice(key, len(z), (BATCH_SIZE,))
        return -jax.scipy.stats.norm.logpdf(z[rows], *jax.vmap(posterior)(paths[rows])).mean()

    updates, state = optimizer.update(eqx.filter_grad(loss)(posterior), state)
    return eqx.apply_updates(posterior, updates), state


keys = jax.random.split(jax.random.key(0), 4)
posterior, optimizer = Posterior(keys[0]), optax.adam(optax.cosine_decay_schedule(0.01, STEPS))
state, (z, paths) = (
    optimizer.init(eqx.filter(posterior, eqx.is_array)),
    simulations(keys[1], 15_000),
)
for key in jax.random.split(keys[2], STEPS):
    posterior, state = step(posterior, state, z, paths, key)

z, paths = simulations(keys[3], 2000)
mean, deviation = eqx.filter_jit(eqx.filter_vmap(posterior))(paths)
# If the posterior is right, the truth's quantile in it is uniform.
quantiles = stats.norm.cdf(z, mean, deviation)
print("parameter  error / prior's  covered by 50%  by 90%")
for k, name in enumerate(NAMES):
    error = np.std(mean[:, k] - z[:, k])
    half, most = (np.mean(np.abs(quantiles[:, k] - 0.5) < level / 2) for level in (0.5, 0.9))
    print(f"{name:10} {error:15.2f} {half:15.2f} {most:7.2f}")
