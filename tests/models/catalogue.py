"""The models that run through the contract. A new model, kernel or rate adds a row here."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxpp as pp
from jaxpp import displacements, fields, laws, sizes
from jaxpp.kernels import Delay


class Wave(eqx.Module):
    level: jax.Array
    amplitude: jax.Array

    def __call__(self, t):
        return jnp.exp(self.level + self.amplitude * jnp.sin(t))


class Threshold(eqx.Module):
    level: jax.Array
    drift: jax.Array

    def __call__(self, t, mark):
        return jax.nn.sigmoid(3 * (mark - self.level - self.drift * t) + 1)


class Rayleigh(pp.kernels.AbstractKernel):
    branching: jax.Array = pp.parameter("non-negative")
    scale: jax.Array = pp.parameter("positive")

    def _integral(self, t):
        return self.branching * -jnp.expm1(-((t / self.scale) ** 2) / 2)


class Bump(pp.kernels.AbstractKernel):
    branching: jax.Array = pp.parameter("non-negative")

    def _integral(self, t):
        return self.branching * (t / 3) ** 2 * (3 - 2 * t / 3)

    def _support(self):
        return 3.0


class Power(eqx.Module):
    exponent: jax.Array

    def __call__(self, mark):
        return mark**self.exponent


class SelfCorrecting(eqx.Module):
    """λ = exp(growth · t − relief · the count so far)."""

    growth: jax.Array = pp.parameter("positive")
    relief: jax.Array = pp.parameter("positive")

    def initial_state(self, start):
        return 0.0

    def update(self, state, elapsed, kind):
        return state + self.growth * elapsed - self.relief

    def intensity(self, state, elapsed):
        return jnp.exp(state + self.growth * elapsed)

    def bound(self, state, elapsed):
        return self.intensity(state, elapsed + 0.5), 0.5


def wobble(t):
    return t + jnp.sin(t) / 2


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
    "poisson-periodic": lambda: pp.Poisson(pp.rates.Periodic(4.5, [3.0, 0.5, 2.5], origin=0.5)),
    "poisson-harmonic": lambda: pp.Poisson(pp.rates.Harmonic(7.0, 0.5, [0.6, 0.2], [-0.4, 0.3])),
    "poisson-covariates": lambda: pp.Poisson(
        pp.rates.Covariates([6, 11, 15.5], [[1, 0], [-1, 1], [0, -1], [2, 1]], 0.5, [0.4, -0.3])
    ),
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
    "hawkes-varying": lambda: pp.Hawkes(
        [pp.rates.PiecewiseConstant([9.5], [1.2, 0.4]), pp.rates.LogLinear(-1.0, 0.03)],
        pp.kernels.Exponential(BRANCHING, 1.5),
    ),
    "hawkes-power": lambda: pp.Hawkes(1.0, pp.kernels.PowerLaw(0.5, 0.3, 1.2)),
    "hawkes-omori": lambda: pp.Hawkes(
        [0.7, 0.5], pp.kernels.Omori(jnp.array(BRANCHING) / 7, 0.1, 1.3)
    ),
    "hawkes-histogram": lambda: pp.Hawkes(
        1.0, pp.kernels.Histogram([0.3, 0.05, 0.15], [0.0, 0.5, 1.0, 2.5])
    ),
    "hawkes-own-kernel": lambda: pp.Hawkes(1.0, Rayleigh(0.5, 0.4)),
    "hawkes-marked": lambda: pp.Hawkes(
        [0.7, 0.5],
        pp.kernels.Exponential(BRANCHING, 1.5),
        marks=laws.Weibull(2.0, 1.0),
        impact=Power(1.2),
    ),
    "etas": lambda: pp.ETAS(1.0, 0.06, 1.0, 0.1, 1.3, 3.0, laws.GutenbergRichter(1.0, 2.5)),
    "nonlinear": lambda: pp.NonlinearHawkes(
        [1.0, 0.4], pp.kernels.SignedExponential([[-0.8, 0.5], [0.4, -0.3]], 2.0)
    ),
    "nonlinear-relu": lambda: pp.NonlinearHawkes(
        4.0, pp.kernels.SignedExponential(-0.9, 3.0), "relu"
    ),
    "nonlinear-exp": lambda: pp.NonlinearHawkes(
        1.2, pp.kernels.SignedExponential([-0.5, 0.1], [1.0, 6.0]), "exp"
    ),
    "custom": lambda: pp.Custom(SelfCorrecting(0.6, 0.3)),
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
    "binomial": lambda: pp.Binomial(30, pp.rates.PiecewiseConstant([9.0], [1.0, 2.5])),
    "mixed-poisson": lambda: pp.MixedPoisson(laws.Gamma(12.0, 6.0)),
    "cox-cir": lambda: pp.Cox(fields.CIR(0.5, 2.0, 0.6, 1.5, steps=16)),
    "cox-ou": lambda: pp.Cox(fields.OrnsteinUhlenbeck([0.5, 2.0], 0.3, 0.3, 0.2, steps=16)),
    "cox-chain": lambda: pp.Cox(
        fields.MarkovChain([[-0.3, 0.3], [0.5, -0.5]], [1.0, 3.5], jumps=32)
    ),
    "cox-path": lambda: pp.Cox(fields.Path([7.0, 13.5], [1.0, 2.0, 1.5], Power(1.5))),
    "thomas": lambda: pp.Thomas(0.8, 2.5, 0.7),
    "superposed": lambda: pp.Superposed(
        pp.Hawkes(0.5, pp.kernels.Exponential(0.5, 2.0)), pp.Renewal(laws.Weibull(2.0, 1.0))
    ),
    "thinned": lambda: pp.Thinned(
        pp.Hawkes([1.0, 0.7], pp.kernels.Exponential(BRANCHING, 1.5)), [0.8, 0.5]
    ),
    "marked": lambda: pp.Marked(pp.Poisson(2.0), laws.Uniform(0.5, 2.0)),
    "thinned-by-mark": lambda: pp.Thinned(
        pp.Marked(pp.Poisson(3.0), laws.Weibull(1.5, 1.0)), Threshold(0.5, 0.02)
    ),
    "mapped": lambda: pp.Mapped(pp.Hawkes(1.0, pp.kernels.Exponential(0.5, 2.0)), wobble),
    "cluster": lambda: pp.Cluster(
        pp.Poisson(0.8), pp.Poisson(pp.rates.LogLinear(0.0, -0.5)), span=pp.Interval(-1.0, 3.0)
    ),
    "cluster-of-families": lambda: pp.Cluster(
        pp.Poisson(1.0), pp.SingleFamily(pp.kernels.Exponential(0.5, 2.0))
    ),
}

# These have no likelihood, or none without a history, so they take only the tests of sampling.
UNSCORED = {
    "hawkes-stationary",
    "renewal-hawkes-stationary",
    "binomial",
    "mixed-poisson",
    "cox-cir",
    "cox-ou",
    "cox-chain",
    "cox-path",
    "thomas",
    "superposed",
    "thinned",
    "marked",
    "thinned-by-mark",
    "mapped",
    "cluster",
    "cluster-of-families",
}
# These are drawn by thinning from a moving bound, and have no exact functionals.
STATEFUL = {"nonlinear", "nonlinear-relu", "nonlinear-exp", "custom"}

# A quick run gives the first every test, and the others all but the costly ones.
PRINCIPAL = {"hawkes"}
QUICK = PRINCIPAL | {
    "poisson",
    "hawkes-types",
}


class Hill(eqx.Module):
    height: jax.Array
    width: jax.Array

    def __call__(self, x):
        return self.height * jnp.exp(-jnp.sum((x / self.width) ** 2))


class Tilted(eqx.Module):
    spread: jax.Array

    def __call__(self, key):
        return pp.rates.LogLinear(2.5, self.spread * jax.random.normal(key, (2,)), origin=[1, 0.5])


def square():
    return pp.Box([0, 0], [2, 1])


def disc():
    return pp.Ball([1, 0.5], 0.8)


def notched():
    hole = [(0.2, 0.7), (0.4, 0.7), (0.3, 0.9)]
    return pp.Polygon([(0, 0), (2, 0), (2, 1), (1.3, 0.55), (1, 1), (0, 1)], [hole])


def raster():
    return np.cos(np.arange(24.0)).reshape(4, 3, 2), pp.Box([-1, -1], [3, 2])


# Each model in space, with its window. All have about 30 points there.
IN_SPACE = {
    "poisson": lambda: (pp.Poisson(15.0), square()),
    "poisson-log-linear": lambda: (pp.Poisson(pp.rates.LogLinear(2.5, [0.6, -0.5])), disc()),
    "poisson-function": lambda: (pp.Poisson(pp.rates.Function(Hill(35.0, 1.2))), notched()),
    "poisson-raster": lambda: (
        pp.Poisson(pp.rates.Raster(15 + 9 * raster()[0][..., 0], raster()[1])),
        disc(),
    ),
    "poisson-covariates": lambda: (
        pp.Poisson(pp.rates.RasterCovariates(*raster(), 2.6, [0.5, -0.3])),
        square(),
    ),
    "poisson-3d": lambda: (pp.Poisson(15.0), pp.Ball([1, 0.5, 0.5], 0.8)),
    "binomial": lambda: (pp.Binomial(30, Hill(1.0, 1.2)), notched()),
    "mixed-poisson": lambda: (pp.MixedPoisson(laws.LogNormal(2.6, 0.3)), disc()),
    "log-gaussian": lambda: (
        pp.Cox(fields.LogGaussian(2.4, 0.5, 0.2, "matern", cells=(24, 14))),
        square(),
    ),
    "cox": lambda: (pp.Cox(fields.Random(Tilted(0.5))), disc()),
    "thomas": lambda: (pp.Thomas(5.0, 3.0, 0.15), square()),
    "matern": lambda: (pp.MaternCluster(pp.rates.LogLinear(1.4, [0.3, 0]), 3.0, 0.3), notched()),
    "neyman-scott": lambda: (
        pp.NeymanScott(
            7.0, sizes.Table([0.1, 0.2, 0.3, 0.4]), displacements.Radial(laws.Lomax(1.2, 0.2))
        ),
        disc(),
    ),
    "shot-noise": lambda: (
        pp.ShotNoiseCox(
            5.0, laws.Weibull(2.0, 3.0), displacements.Gaussian(0.15), stretch=Hill(0.9, 2.0)
        ),
        square(),
    ),
    "gamma-process": lambda: (
        pp.ShotNoiseCox(9.0, sizes.GammaProcess(0.5, 0.3), displacements.Gaussian(0.15)),
        square(),
    ),
    "superposed": lambda: (pp.Superposed(pp.Poisson(8.0), pp.Binomial(12)), notched()),
    "thinned-by-field": lambda: (
        pp.Thinned(pp.Poisson(25.0), fields.LogitGaussian(0.5, 1.0, 0.15, "gaussian", cells=20)),
        square(),
    ),
    "thinned-by-mark": lambda: (
        pp.Thinned(
            pp.Marked(pp.Poisson(25.0), laws.Exponential(1.0)), lambda x, m: jnp.tanh(m + x[0] / 4)
        ),
        square(),
    ),
    "mapped": lambda: (
        pp.Mapped(
            pp.Poisson(30.0),
            lambda x: jnp.array([2 * x[0], x[1] ** 2]),
            source=pp.Box([0, 0], [1, 1]),
        ),
        square(),
    ),
    "cluster": lambda: (
        pp.Cluster(
            pp.Poisson(4.0),
            pp.Poisson(12.0),
            span=pp.Box([-0.2, -0.1], [0.3, 0.4]),
            keep_centres=True,
        ),
        square(),
    ),
}
