"""Learn when to sell, by differentiating through simulated bids.

Bids arrive at rate 1 on [0, 1], each uniform on [0, 1], and a refused bid is gone for good. The
best rule takes the first bid above (1 − t) / (3 − t), and earns 1/3 on average.
"""

import jax
import jax.numpy as jnp
import optax

import jaxpp as pp

BIDS = pp.Marked(pp.Poisson(1.0), pp.laws.Uniform(0.0, 1.0))
WINDOW, KNOTS, STEPS = pp.Interval(0.0, 1.0), jnp.linspace(0, 1, 5), 300


def earnings(key, curve, softness, n):
    """A hard threshold has no unbiased gradient, so training accepts a bid with a probability."""

    def statistic(bids):
        margin = bids.marks - jnp.interp(bids.times, KNOTS, curve)
        accepted = bids.mask * (jax.nn.sigmoid(margin / softness) if softness else margin > 0)
        unsold = jnp.cumprod(jnp.append(1.0, 1 - accepted[:-1]))
        return jnp.sum(unsold * accepted * bids.marks)

    return pp.expectation(key, BIDS, statistic, WINDOW, n, capacity=16)


optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))


@jax.jit
def step(curve, state, key):
    slope = jax.grad(lambda curve: -earnings(key, curve, 0.02, 4096).value)(curve)
    updates, state = optimizer.update(slope, state)
    return optax.apply_updates(curve, updates), state


curve = jnp.full(len(KNOTS), 0.5)
state = optimizer.init(curve)
for key in jax.random.split(jax.random.key(0), STEPS):
    curve, state = step(curve, state, key)

print("time  learned   best")
for t, level in zip(KNOTS, curve, strict=True):
    print(f"{t:4.2f} {level:8.3f} {(1 - t) / (3 - t):6.3f}")
value, error = earnings(jax.random.key(1), curve, 0, 8_000_000)
print(f"The learned threshold earns {value:.4f} ± {error:.4f}; the best earns {1 / 3:.4f}.")
