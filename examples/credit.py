"""Calibrate a CIR default rate to a survival curve, and see what it means for a portfolio.

    python examples/credit.py [PICTURE]

Needs the `plot` extra.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxpp as pp

BORROWERS, HORIZON = 100, 5.0
# Made-up quotes.
years, quotes = (
    jnp.array([1.0, 2, 3, 5, 7, 10]),
    jnp.array([0.976, 0.947, 0.915, 0.852, 0.790, 0.705]),
)
free, rebuild = pp.unconstrain(
    pp.credit.DefaultTime(pp.fields.CIR(0.2, 0.1, 0.15, 0.05)),
    fixed=["loadings", "driver.volatility"],
)
optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 1000))


def step(carry, _):
    slope = jax.grad(lambda x: jnp.sum((rebuild(x).survival(years) - quotes) ** 2))(carry[0])
    updates, state = optimizer.update(slope, carry[1])
    return (optax.apply_updates(carry[0], updates), state), None


borrower = rebuild(jax.lax.scan(step, (free, optimizer.init(free)), length=1000)[0][0])
driver, key = borrower.driver, jax.random.key(0)
print(f"speed {driver.speed:.3f}, mean {driver.mean:.4f}, initial {driver.initial:.4f}")
print(f"Largest miss: {jnp.abs(borrower.survival(years) - quotes).max():.4f}")

figure, (curves, losses) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
t = np.linspace(0, 10, 51)
ratings = pp.credit.RatingMigration([[-0.12, 0.115, 0.005], [0.1, -0.18, 0.08], [0, 0, 0]])
curves.plot(t, borrower.survival(t), label="calibrated CIR")
curves.plot(years, quotes, "o", color="black", label="quotes")
curves.plot(
    t, 1 - ratings.transition_matrix(t)[:, :2, 2], "--", label=["high rating", "low rating"]
)
curves.set(xlabel="years", ylabel="survival")
curves.legend()

steady = -jnp.log(borrower.survival(HORIZON)) / HORIZON
for name, rate in {"one shared CIR rate": driver, "independent": steady}.items():
    pmf = pp.credit.DefaultTime(rate, np.ones(BORROWERS)).count_pmf(HORIZON, key=key)
    losses.step(np.arange(61), pmf[:61], where="mid", label=name)
    print(f"99% quantile of the defaults, {name}: {np.searchsorted(np.cumsum(pmf), 0.99)}")
losses.set(xlabel=f"defaults among {BORROWERS} in {HORIZON:g} years", ylabel="probability")
losses.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "credit.png")
