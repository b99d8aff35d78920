"""A law's formulas, extended from t > 0 to the whole line, for use inside compiled code.

Unlike the law's final methods, these neither convert their arguments nor check the parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.arrays import float_dtype
from ..._numerics.lattice import slack
from ..._runtime.synonyms import formulas_of

Values = Float[Array, "*shape"]


class Formulas(Protocol):
    """The methods of `AbstractLaw` that this module calls."""

    def log_sf(self, t: Values) -> Values: ...
    def log_pdf(self, t: Values) -> Values: ...
    def invert_hazard(self, hazard: Values) -> Values: ...
    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]: ...
    def _log_hazard(self, t: Values) -> Values: ...
    def _log_density_at_zero(self) -> Float[Array, ""]: ...
    def support_end(self) -> Float[Array, ""] | None: ...
    def _support_start(self) -> Float[Array, ""] | None: ...
    def _lattice_step(self) -> Float[Array, ""] | None: ...
    def _first_moment(self) -> Float[Array, ""]: ...
    def _typical(self) -> Float[Array, ""]: ...


def typical_value(law: Formulas) -> Float[Array, ""]:
    """A constant at which the law's formulas are well behaved, to put in unused slots."""
    return lax.stop_gradient(law._typical())  # noqa: SLF001


def lattice_step(law: Formulas) -> Float[Array, ""] | None:
    """The step of a law whose atoms are at 0, step, 2 · step, ..., or `None` if it has a density.

    For such a law, every "density" is a probability.
    """
    return law._lattice_step()  # noqa: SLF001


def support_start(law: Formulas) -> Float[Array, ""] | None:
    """The dead time with which a law begins, or `None` if it has none."""
    return law._support_start()  # noqa: SLF001


def log_density_at_zero(law: Formulas) -> Float[Array, ""]:
    """The limit of log f(t) as t falls to zero, which may be infinite."""
    return law._log_density_at_zero()  # noqa: SLF001


def unchecked_log_hazard(law: Formulas, t: Values) -> Values:
    """log f(t) − log P(X > t) for finite t > 0, without cancellation if the law can avoid it."""
    return law._log_hazard(t)  # noqa: SLF001


def _on_positives(
    law: Formulas, formula: Callable[[Values], Values], t: Values, at_infinity: float
) -> Values:
    """`formula(t)` for finite t > 0, with NaN for t ≤ 0 and no NaN in the gradient."""
    ordinary = (t > 0) & (t < jnp.inf)
    values = formula(jnp.where(ordinary, t, typical_value(law)))
    return jnp.where(ordinary, values, jnp.where(t > 0, at_infinity, jnp.nan))


def _with_zero_inside(law: Formulas, t: Values) -> Values:
    """Move an atom at zero, however it was rounded, to where the formulas are defined."""
    if (step := lattice_step(law)) is None:
        return t
    near = slack(jnp.zeros_like(step), step)
    return jnp.where(jnp.abs(t) <= near, near / 2, t)


def log_survival(law: Formulas, t: Values) -> Values:
    t = _with_zero_inside(law, t)
    return jnp.where(t <= 0, 0, _on_positives(law, formulas_of(law).log_sf, t, -np.inf))


def log_density(law: Formulas, t: Values) -> Values:
    t = _with_zero_inside(law, t)
    return _extended_to_zero(law, t, _on_positives(law, formulas_of(law).log_pdf, t, -np.inf))


def log_density_as_drawn(
    law: Formulas, x: Values, floor: Any = None, ceiling: Any = None
) -> Values:
    """The log density of a draw, censored below `floor` and from `ceiling` onwards.

    A sampler moves or rounds such extreme values, so their density would bias a score-function
    gradient. Each gets the log probability of its whole tail instead. By default the limits are
    those of the working type. The floor is measured from any dead time.
    """
    if lattice_step(law) is not None:
        return log_density(law, x)
    info = np.finfo(x.dtype)
    floor = float(info.tiny) ** 0.45 if floor is None else floor
    ceiling = float(info.max) ** 0.45 if ceiling is None else ceiling
    if (start := support_start(law)) is not None:
        # Adding the dead time rounds the shortest waits away.
        floor += lax.stop_gradient(start) * (1 + 64 * float(info.eps))
    below, above, typical = x < floor, x >= ceiling, typical_value(law)
    # Only two values of the survival function are needed, and it can be dear.
    ends = jnp.stack(
        [jnp.where(jnp.any(y), z, typical) for y, z in ((below, floor), (above, ceiling))]
    )
    tails = log_survival(law, ends)
    head = jnp.log(jnp.where(jnp.any(below), -jnp.expm1(tails[0]), 1))
    body = log_density(law, jnp.where(below | above, typical, x))
    return jnp.where(below, head, jnp.where(above, tails[1], body))


def log_hazard(law: Formulas, t: Values) -> Values:
    formula, t = partial(unchecked_log_hazard, law), _with_zero_inside(law, t)
    return _extended_to_zero(law, t, _on_positives(law, formula, t, np.nan))


def _extended_to_zero(law: Formulas, t: Values, values: Values) -> Values:
    return jnp.where(t < 0, -jnp.inf, jnp.where(t == 0, log_density_at_zero(law), values))


def power_at_zero(shape: Float[Array, ""], level: Float[Array, ""]) -> Float[Array, ""]:
    """log f(0) for a density like t^(shape − 1) near zero, given its `level` if `shape` is 1."""
    return jnp.where(shape == 1, level, jnp.where(shape < 1, jnp.inf, -jnp.inf))


def invert(law: Formulas, hazard: Values) -> Values:
    """The t with −log P(X > t) = `hazard`. It is NaN for a negative hazard."""
    ordinary, extreme = (hazard > 0) & (hazard < jnp.inf), hazard
    if (start := support_start(law)) is not None:
        extreme += start
    if lattice_step(law) is not None and (end := law.support_end()) is not None:
        extreme = jnp.minimum(extreme, end)
    return jnp.where(
        ordinary,
        formulas_of(law).invert_hazard(jnp.where(ordinary, hazard, 1)),
        jnp.where(hazard >= 0, extreme, jnp.nan),
    )


def mean_of(law: Formulas) -> Float[Array, ""]:
    return law._first_moment()  # noqa: SLF001


def hazard_rule() -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Nodes and log weights for a mean over a unit exponential: the double-exponential rule."""
    step = 1 / 16
    grid = np.arange(-3.5, 5.35 if float_dtype() == np.float64 else 3.9, step)
    hazards = np.exp(grid - np.exp(-grid))
    log_weights = np.log(step * hazards * (1 + np.exp(-grid))) - hazards
    return jnp.asarray(hazards, float_dtype()), jnp.asarray(log_weights, float_dtype())


def mean_over_hazards(log_value: Callable[[Array], Array]) -> Float[Array, ""]:
    """E exp(log_value(E)) for a unit exponential E, by double-exponential quadrature.

    It is infinite if the integrand has not died away by E = 200 (50 in float32). Further out,
    second derivatives overflow.
    """
    hazards, log_weights = hazard_rule()
    terms = jnp.exp(log_value(hazards) + log_weights)
    total = jnp.sum(terms)
    return jnp.where(terms[-1] > total * np.finfo(float_dtype()).eps ** 0.5, jnp.inf, total)
