"""A law's formulas, extended to the edges of its support, for use inside compiled code."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.arrays import float_dtype

if TYPE_CHECKING:
    from .base import AbstractLaw

Values = Float[Array, "*shape"]


def typical_value(law: "AbstractLaw") -> Float[Array, ""]:
    return lax.stop_gradient(law._typical())


def _on_positives(
    law: "AbstractLaw", formula: Callable[[Values], Values], t: Values, at_infinity: float
) -> Values:
    ordinary = (t > 0) & (t < jnp.inf)
    values = formula(jnp.where(ordinary, t, typical_value(law)))
    return jnp.where(ordinary, values, jnp.where(t > 0, at_infinity, jnp.nan))


def log_survival(law: "AbstractLaw", t: Values) -> Values:
    return jnp.where(t <= 0, 0, _on_positives(law, law.log_sf, t, -np.inf))


def log_density(law: "AbstractLaw", t: Values) -> Values:
    return _down_to_zero(law, t, _on_positives(law, law.log_pdf, t, -np.inf))


def log_density_as_drawn(
    law: "AbstractLaw", x: Values, floor: Any = None, ceiling: Any = None
) -> Values:
    """For the score of a draw, of which nothing is known beyond these limits but that it is there.

    A sampler moves or rounds such values, so their density would give a biased score. By default
    the limits are those of the working type.
    """
    info = np.finfo(x.dtype)
    floor = float(info.tiny) ** 0.45 if floor is None else floor
    ceiling = float(info.max) ** 0.45 if ceiling is None else ceiling
    below, above, typical = x < floor, x >= ceiling, typical_value(law)
    # Only two values of the survival function are needed, and it can be dear.
    ends = jnp.stack(
        [jnp.where(jnp.any(y), z, typical) for y, z in ((below, floor), (above, ceiling))]
    )
    tails = log_survival(law, ends)
    head = jnp.log(jnp.where(jnp.any(below), -jnp.expm1(tails[0]), 1))
    body = log_density(law, jnp.where(below | above, typical, x))
    return jnp.where(below, head, jnp.where(above, tails[1], body))


def log_hazard(law: "AbstractLaw", t: Values) -> Values:
    return _down_to_zero(law, t, _on_positives(law, law._log_hazard, t, np.nan))


def _down_to_zero(law: "AbstractLaw", t: Values, values: Values) -> Values:
    return jnp.where(t < 0, -jnp.inf, jnp.where(t == 0, law._log_density_at_zero(), values))


def power_at_zero(shape: Float[Array, ""], level: Float[Array, ""]) -> Float[Array, ""]:
    """The logarithm at zero of a density that is like t^(shape − 1) there."""
    return jnp.where(shape == 1, level, jnp.where(shape < 1, jnp.inf, -jnp.inf))


def invert(law: "AbstractLaw", hazard: Values) -> Values:
    ordinary = (hazard > 0) & (hazard < jnp.inf)
    return jnp.where(
        ordinary,
        law.invert_hazard(jnp.where(ordinary, hazard, 1)),
        jnp.where(hazard >= 0, hazard, jnp.nan),
    )


def mean_of(law: "AbstractLaw") -> Float[Array, ""]:
    return law.raw_moment(jnp.ones((), float_dtype()))


def mean_over_hazards(log_value: Callable[[Array], Array]) -> Float[Array, ""]:
    """E exp(log_value(E)) for a unit exponential E, by double-exponential quadrature.

    It is infinite if the integrand has not died away by E = 200 (50 in float32). Further out,
    second derivatives overflow.
    """
    step = 1 / 16
    grid = np.arange(-3.5, 5.35 if float_dtype() == np.float64 else 3.9, step)
    hazards = np.exp(grid - np.exp(-grid))
    log_weights = np.log(step * hazards * (1 + np.exp(-grid))) - hazards
    terms = jnp.exp(
        log_value(jnp.asarray(hazards, float_dtype())) + log_weights.astype(float_dtype())
    )
    total = jnp.sum(terms)
    return jnp.where(terms[-1] > total * np.finfo(float_dtype()).eps ** 0.5, jnp.inf, total)
