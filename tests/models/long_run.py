"""The mean and variance of a count per unit of a very large window, by formulas alone."""

import numpy as np
from scipy.special import gamma

from .catalogue import BRANCHING, SUM_BRANCHING


def branching(baseline, children, keep=1.0, impact=(1.0, 1.0), dispersion=1.0):
    """Each event adds its own noise, and that of its impact, times what its family counts for."""
    baseline, (mean, square) = np.atleast_1d(baseline), impact
    children, keep = np.atleast_2d(children), np.broadcast_to(keep, baseline.shape)
    totals = np.linalg.inv(np.eye(len(baseline)) - mean * children)
    rates, worth = totals @ baseline, keep @ totals
    noise = worth**2 + keep * (1 - keep) + (square - mean**2) * (worth @ children) ** 2
    of_clocks = (np.asarray(dispersion) - 1) * baseline @ worth**2
    return np.array([keep @ rates, noise @ rates + of_clocks])


def renewal(first, second, children=0.0):
    """From the first two moments of a gap."""
    size = 1 / (1 - children)
    return np.array([size, children * size**3 + (second / first**2 - 1) * size**2]) / first


def weibull(shape, scale):
    return scale * gamma(1 + 1 / shape), scale**2 * gamma(1 + 2 / shape)


def clusters(parents, size, square):
    return np.array([parents * size, parents * square])


def poisson(rate):
    return np.array([rate, rate])


ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)
HARMONICS = [np.cos(ANGLES), np.cos(2 * ANGLES), np.sin(ANGLES), np.sin(2 * ANGLES)]
STEPS = np.linspace(0, 2, 5)
SATELLITES = 2 * (np.exp(0.5) - np.exp(-1.5))
CLOCKS = np.transpose([renewal(*weibull(0.8, 1.2)), renewal(*weibull(2.5, 2.2))])

# Left out are the rates that run off or end, fixed grids, and tails too heavy for any such window.
LONG_RUN = {
    "poisson": poisson(2.0),
    "poisson-types": poisson(2.0),
    "poisson-piecewise": poisson(3.5),
    "poisson-periodic": poisson(2.0),
    "poisson-harmonic": poisson(np.exp(0.5 + np.dot([0.6, 0.2, -0.4, 0.3], HARMONICS)).mean()),
    "poisson-covariates": poisson(np.e),
    "hawkes": branching(1.0, 0.5),
    "hawkes-types": branching([0.7, 0.5], BRANCHING),
    "hawkes-per-pair": branching([0.7, 0.5], BRANCHING),
    "hawkes-sum": branching(1.0, 0.55),
    "hawkes-sum-types": branching([0.7, 0.5], np.sum(SUM_BRANCHING, -1)),
    "hawkes-delay": branching([0.7, 0.5], BRANCHING),
    "hawkes-power": branching(1.0, 0.5),
    "hawkes-histogram": branching(1.0, 0.5),
    "hawkes-own-kernel": branching(1.0, 0.5),
    "hawkes-marked": branching([0.7, 0.5], BRANCHING, impact=(gamma(1.6), gamma(2.2))),
    "hawkes-rounded-marks": branching(
        [0.7, 0.5],
        BRANCHING,
        impact=[np.average(np.exp(x * STEPS), weights=10 ** (-0.3 * STEPS)) for x in (0.2, 0.4)],
    ),
    "hawkes-stationary": branching([0.7, 0.5], BRANCHING),
    "renewal": renewal(0.5, 0.375),
    "renewal-event": renewal(np.exp(-1 + 0.245), np.exp(-2 + 0.98)),
    "renewal-dead-time": renewal(0.5, 0.25 + 8 / 20**2),
    "renewal-delayed": renewal(0.7 / 6 + 0.3 * 3.5 / 3, 0.7 / 18 + 0.3 * 3.5**2 / 3),
    "renewal-hawkes": renewal(*weibull(0.8, 0.9), 0.5),
    "renewal-hawkes-event": renewal(1.0, 1.25, 0.5),
    "renewal-hawkes-delayed": renewal(1.0, 3.0, 0.5),
    "renewal-types": renewal(*weibull(2.0, 1.0))
    + renewal(np.exp(-0.3 + 0.18), np.exp(-0.6 + 0.72)),
    "renewal-hawkes-types": branching(
        CLOCKS[0], BRANCHING, impact=(gamma(1.6), gamma(2.2)), dispersion=CLOCKS[1] / CLOCKS[0]
    ),
    # The rate's variance is π₀ π₁ (λ₁ − λ₀)², and it forgets at the rate 0.8.
    "markov-modulated": poisson(2.125) + np.array([0, 2 * 15 / 64 * 3.8**2 / 0.8]),
    "cox-path": poisson(1.5**1.5),
    "thomas": clusters(0.8, 2.5, 2.5 + 2.5**2),
    "superposed": branching(0.5, 0.5) + renewal(*weibull(2.0, 1.0)),
    "thinned": branching([1.0, 0.7], BRANCHING, keep=[0.8, 0.5]),
    "marked": poisson(2.0),
    "mapped": branching(1.0, 0.5),
    "cluster": clusters(0.8, SATELLITES, SATELLITES + SATELLITES**2),
    "cluster-of-families": branching(1.0, 0.5),
    "cluster-of-fixed-size": clusters(0.7, 3, 9),
    "space-poisson": poisson(15.0),
    "space-thomas": clusters(5.0, 3, 12),
    "space-neyman-scott": clusters(7.0, 2, 5),
    "space-gamma-process": clusters(9.0, 0.5**-0.7, 0.5**-0.7 * (1 + 0.7 / 0.5)),
    "space-cluster": clusters(4.0, 4, 19),
}
