"""The models that run through the contract. A new model, kernel or rate adds a row here."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxpp as pp
from jaxpp import laws
from jaxpp.kernels import Delay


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
    "hawkes-delay": lambda: pp.Hawkes([0.7, 0.5], Delay(BRANCHING, laws.Lomax(2.5, 1.0))),
    "renewal": lambda: pp.Renewal(laws.Gamma(2.0, 4.0)),
    "renewal-event": lambda: pp.Renewal(laws.LogNormal(-1.0, 0.7), "event"),
    "renewal-delayed": lambda: pp.Renewal(
        laws.Mixture([0.7, 0.3], [laws.Exponential(6.0), laws.Lomax(4.0, 3.5)]), "delayed"
    ),
    "renewal-hawkes": lambda: pp.RenewalHawkes(
        laws.Weibull(0.8, 0.9), pp.kernels.Exponential(0.5, 2.0)
    ),
    "renewal-hawkes-event": lambda: pp.RenewalHawkes(
        laws.InverseGaussian(1.0, 4.0), Delay(0.5, laws.Weibull(2.0, 0.3)), "event"
    ),
    "renewal-hawkes-delayed": lambda: pp.RenewalHawkes(
        laws.Lomax(4.0, 3.0), pp.kernels.Exponential(0.5, 2.0), "delayed"
    ),
    "hawkes-stationary": lambda: pp.Hawkes(
        [0.7, 0.5], pp.kernels.Exponential(BRANCHING, 0.3), start="stationary"
    ),
    "renewal-hawkes-stationary": lambda: pp.RenewalHawkes(
        laws.Weibull(2.0, 1.1), Delay(0.5, laws.Lomax(0.8, 1.0)), "stationary"
    ),
}

# These have no likelihood without a history, so they take only the tests of sampling.
STATIONARY = {"hawkes-stationary", "renewal-hawkes-stationary"}
# A quick run gives the first every test, and the others all but the costly ones.
PRINCIPAL = {"hawkes"}
QUICK = PRINCIPAL | {
    "poisson",
    "poisson-function",
    "hawkes-types",
    "renewal-hawkes",
}
