"""Quadrature against a law's density, however singular, peaked or heavy-tailed it is."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..._numerics.arrays import float_dtype
from ..._numerics.cuts import find_cuts
from ..._numerics.failure import nan_unless
from ..._numerics.oscillatory import oscillatory_integral
from ..._numerics.panels import DEGREE, gauss
from ..._runtime.synonyms import formulas_of
from .atoms import Atoms
from .base import AbstractLaw, density_jumps
from .evaluation import invert, lattice_step, log_survival


class LawRule(NamedTuple):
    """Knots between which `log_rule` integrates the density well.

    Attributes:
        head: the probability below the first knot.
        accurate: whether the rule finds the probability that the distribution function gives.
    """

    knots: Float[Array, " knots"]
    head: Float[Array, ""]
    accurate: Bool[Array, ""]

    @classmethod
    def of(
        cls,
        law: AbstractLaw,
        lower: Array,
        upper: Array,
        pieces: int,
        cuts: int,
        log_tails: Float[Array, "2"] | None = None,
    ) -> Self:
        """A rule on [lower, upper], from `pieces` of equal ratio and `cuts` adaptive knots.

        `log_tails` is the log survival at both ends, for a caller that has compiled it anyway.
        """
        lower, upper = lax.stop_gradient((lower, upper))
        jumps = jnp.clip(density_jumps(law), lower, upper)
        even = jnp.linspace(jnp.log(lower), jnp.log(upper), pieces + 1)
        eps = np.finfo(float_dtype()).eps
        found = find_cuts(
            lambda t: jnp.exp(t + formulas_of(law).log_pdf(jnp.exp(t)))[:, None],
            jnp.sort(jnp.append(even, jnp.log(jumps))),
            64 * eps,
            cuts=cuts,
            scan=256,
            # The misfit is judged against the peak's height, and a narrow peak has little mass.
            strictness=1e4,
        )
        inner = jnp.clip(jnp.exp(jnp.append(even[1:-1], found.places)), lower, upper)
        knots = jnp.sort(jnp.hstack([lower, inner, jumps, upper]))
        x, spacing = log_rule(knots[:-1], knots[1:])
        if log_tails is None:
            log_tails = log_survival(law, jnp.stack([lower, upper]))
        below = -jnp.expm1(log_tails)
        missed = jnp.sum(spacing * jnp.exp(formulas_of(law).log_pdf(x))) - (below[1] - below[0])
        tolerance = 1e-8 if float_dtype() == np.float64 else 1e-4
        return cls(knots, below[0], jnp.abs(missed) <= tolerance * below[1] + eps**2)

    @classmethod
    def whole(cls, law: AbstractLaw, pieces: int, cuts: int) -> Self:
        """A rule that covers all but a negligible part of the probability."""
        lower, upper = rough_quantiles(law, [1e-16, 40.0])
        return cls.of(law, lower / 2, upper, pieces, cuts)


def quantile_rule(
    law: AbstractLaw, size: int
) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """Values and weights for a smooth integrand, by the double-exponential rule in the hazard.

    A larger rule reaches further into both tails, so that two sizes differ if the tails matter.
    """
    if lattice_step(law) is not None:
        atoms = Atoms.of(law, 40.0, 4 * size)
        return atoms.values, atoms.weights
    far = 1.0 if float_dtype() == np.float64 else 0.75
    grid = np.linspace(-1, 1, size) * far * (5.5 - 12 / size**0.6)
    hazards = np.exp(grid - np.exp(-grid))
    weights = hazards * (1 + np.exp(-grid)) * np.exp(-hazards)
    values = invert(law, jnp.asarray(hazards, float_dtype()))
    largest = float(np.finfo(float_dtype()).max) ** 0.45
    return jnp.minimum(values, largest), jnp.asarray(weights / weights.sum(), float_dtype())


def fourier_transform(law: AbstractLaw, frequency: Float[Array, ""]) -> Complex[Array, ""]:
    """E exp(−i · frequency · X), to about 1e-8."""
    rule, edges = fourier_cells(law)
    integral = oscillatory_integral(
        lambda x: jnp.exp(formulas_of(law).log_pdf(x)), edges, frequency
    )
    return nan_unless(rule.accurate, integral + rule.head.astype(integral.dtype))


def fourier_cells(law: AbstractLaw) -> tuple[LawRule, Float[Array, " cells+1"]]:
    """A rule, and finer edges between which the density is close to a polynomial."""
    rule = LawRule.whole(law, 48, 32)
    fractions = np.arange(8, dtype=float_dtype()) / 8
    left = rule.knots[:-1, None] * (rule.knots[1:] / rule.knots[:-1])[:, None] ** fractions[None]
    return rule, jnp.append(left.ravel(), rule.knots[-1])


def log_rule(
    left: Float[Array, " cells"], right: Float[Array, " cells"]
) -> tuple[Float[Array, "cells points"], Float[Array, "cells points"]]:
    """Points and weights of Gauss's rule in log x, in which a power of x is smooth."""
    points, weights = gauss(DEGREE)
    growth = jnp.log1p((right - left) / left)[:, None]
    x = left[:, None] * jnp.exp(growth * points[None])
    return x, x * growth * weights[None]


def rough_quantiles(law: AbstractLaw, hazards: list[float]) -> Float[Array, " levels"]:
    """For each cumulative hazard, the first power of two at which the law has reached it."""
    reach = 200 if float_dtype() == np.float64 else 50
    powers = jnp.asarray(2.0 ** np.arange(-reach, reach + 1), float_dtype())
    cumulative = -log_survival(lax.stop_gradient(law), powers)
    # Far from a law's bulk its formulas may give NaN, so look for the last power below each.
    below = cumulative[None] < np.array(hazards, float_dtype())[:, None]
    return 2 * jnp.max(jnp.where(below, powers[None], powers[0]), axis=1)
