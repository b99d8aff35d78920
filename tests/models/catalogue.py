"""The models that run through the contract. A new model, kernel or rate adds a row here."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxpp as pp


class Wave(eqx.Module):
    level: jax.Array
    amplitude: jax.Array

    def __call__(self, t):
        return jnp.exp(self.level + self.amplitude * jnp.sin(t))


BRANCHING = [[0.3, 0.15], [0.25, 0.1]]

# Each has about 40 events on the contract's window, [2, 22].
MODELS = {
    "poisson": lambda: pp.Poisson(2.0),
    "poisson-types": lambda: pp.Poisson([1.5, 0.5]),
    "poisson-piecewise": lambda: pp.Poisson(
        pp.rates.PiecewiseConstant([6.0, 15.5], [3.0, 0.5, 3.5])
    ),
    "poisson-log-linear": lambda: pp.Poisson(pp.rates.LogLinear(0.5, 0.08, origin=10.0)),
    "poisson-function": lambda: pp.Poisson(pp.rates.Function(Wave(0.5, 0.8), panels=64)),
    "poisson-thinned": lambda: pp.Poisson(pp.rates.Function(Wave(0.5, 0.8), bound=6.0, panels=64)),
    "hawkes": lambda: pp.Hawkes(1.0, pp.kernels.Exponential(0.5, 2.0)),
    "hawkes-types": lambda: pp.Hawkes([0.7, 0.5], pp.kernels.Exponential(BRANCHING, 1.5)),
    "hawkes-per-pair": lambda: pp.Hawkes(
        [0.7, 0.5], pp.kernels.Exponential(BRANCHING, [[3.0, 0.7], [1.0, 2.0]])
    ),
    "hawkes-sum": lambda: pp.Hawkes(1.0, pp.kernels.SumExponential([0.3, 0.25], [0.6, 4.0])),
    "hawkes-sum-types": lambda: pp.Hawkes(
        [0.7, 0.5],
        pp.kernels.SumExponential(
            [[[0.2, 0.1], [0.05, 0.1]], [[0.05, 0.2], [0.1, 0.05]]], [0.6, 4.0]
        ),
    ),
}

# These take the costly tests in a quick run too.
PRINCIPAL = {"hawkes", "hawkes-types"}
