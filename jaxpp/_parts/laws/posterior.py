"""The law of a Poisson rate Λ, given a count in a window of some measure.

A gamma prior gives a gamma posterior. Any other is integrated by Gauss's rule in log Λ, on panels
that narrow towards the peak.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.arrays import float_dtype
from ..._numerics.cubature import composite
from ..._numerics.loops import map_in_batches
from ..._numerics.tails import log_gamma_ratio
from ..._runtime.synonyms import formulas_of
from ..parameters import Domain, unchecked
from .base import AbstractLaw, density_jumps
from .evaluation import Values, log_survival, typical_value
from .exponential import Exponential
from .gamma import Gamma

Scalar = Float[Array, ""]

_ZOOMS, _SCAN = 3, 129
# Panels widen geometrically from this distance either side of the peak, in the rate's logarithm.
_NARROWEST, _PANELS_EACH_SIDE = 1e-5, 64


def posterior_of(prior: AbstractLaw, count: Scalar, measure: Scalar) -> AbstractLaw:
    """The law whose density is the prior's times Λ^count · exp(−Λ · measure), normalised."""
    if isinstance(prior, Posterior):
        prior, count, measure = prior.prior, prior.count + count, prior.measure + measure
    if isinstance(prior, Gamma | Exponential):
        shape = prior.shape if isinstance(prior, Gamma) else 1
        return unchecked(Gamma, shape=shape + count, rate=prior.rate + measure)
    return unchecked(Posterior, prior=prior, count=count, measure=measure)


def log_marginal(law: AbstractLaw, count: Scalar, measure: Scalar) -> Scalar:
    """log E Λ^count · exp(−Λ · measure), which is the likelihood of so many points."""
    law = posterior_of(law, 0 * count, 0 * measure)
    if isinstance(law, Posterior):
        return _rule(law, count, measure).log_mass_over(_rule(law))
    assert isinstance(law, Gamma)
    ratio = log_gamma_ratio(law.shape, count) - count * jnp.log(law.rate + measure)
    return ratio - law.shape * jnp.log1p(measure / law.rate)


def log_void(law: AbstractLaw, measure: Scalar) -> Scalar:
    """`log_marginal` of no points, which keeps its digits in however small a window."""
    law = posterior_of(law, 0 * measure, 0 * measure)
    if isinstance(law, Gamma):
        return -law.shape * jnp.log1p(measure / law.rate)
    assert isinstance(law, Posterior)
    rule = _rule(law)
    # The posterior's own rule serves until the peak has moved by about its width.
    is_near = measure * jnp.exp(rule.peak) < 0.5 * jnp.sqrt(law.count + 1)
    exponents = -jnp.where(is_near, measure, 0) * jnp.exp(rule.peak + rule.offsets)
    lost, kept = (jnp.sum(rule.weights * f(exponents)) for f in (jnp.expm1, jnp.exp))
    near = jnp.where(lost > -0.5, jnp.log1p(jnp.maximum(lost, -0.6)), jnp.log(kept + rule.head))
    return jnp.where(is_near, near, _rule(law, 0.0, measure).log_mass_over(rule))


@final
class Posterior(AbstractLaw):
    """f(Λ) ∝ prior(Λ) · Λ^count · exp(−Λ · measure)."""

    prior: AbstractLaw
    count: Scalar = eqx.field(metadata=Domain.CONSTANT.tag)
    measure: Scalar = eqx.field(metadata=Domain.CONSTANT.tag)

    def log_sf(self, t: Values) -> Values:
        whole = _rule(self)
        logs = map_in_batches(lambda x: _rule(self, lowest=x).log_mass_over(whole), t.ravel(), 256)
        return jnp.where(logs > 0, 0, logs).reshape(t.shape)

    def log_pdf(self, t: Values) -> Values:
        rule = _rule(self)
        logs = _log_integrand(self, rule.peak, jnp.log(t) - rule.peak)
        return logs - rule.log_total - jnp.log(t)

    def raw_moment(self, order: Scalar) -> Scalar:
        return jnp.exp(_rule(self, order).log_mass_over(_rule(self)))

    def support_end(self) -> Scalar | None:
        return formulas_of(self.prior).support_end()

    def _variance(self) -> Scalar:
        rule = _rule(self)
        excess = jnp.expm1(rule.offsets)
        mean = jnp.sum(rule.weights * excess) - rule.head
        spread = jnp.sum(rule.weights * (excess - mean) ** 2) + rule.head * (1 + mean) ** 2
        return jnp.exp(2 * rule.peak) * spread

    def _jumps(self) -> Float[Array, " jumps"]:
        return density_jumps(self.prior)

    def _is_batch(self) -> bool:
        return np.ndim(self.count) > 0

    def _typical(self) -> Scalar:
        return jnp.exp(_peak(self, _limit() * -jnp.ones_like(self.count)))


class _Rule(NamedTuple):
    """Nodes at log Λ = `peak` + `offsets`. Their weights and `head`, the mass at zero, add to 1."""

    law: Posterior
    peak: Scalar
    offsets: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]
    head: Scalar
    # Of `_log_integrand`.
    log_total: Scalar

    def log_mass_over(self, other: "_Rule") -> Scalar:
        """The log ratio of the two integrals, without forming either, which may be huge."""
        own, theirs, shift = self.law, other.law, self.peak - other.peak
        moved = (theirs.count + 1) * shift - theirs.measure * jnp.exp(other.peak) * jnp.expm1(shift)
        added = (own.count - theirs.count) * self.peak
        added -= (own.measure - theirs.measure) * jnp.exp(self.peak)
        return moved + added + (self.log_total - other.log_total)


def _limit() -> float:
    return 0.4 * float(np.log(np.finfo(float_dtype()).max))


def _log_integrand(law: Posterior, peak: Array, offsets: Array) -> Array:
    """Of the integral in log Λ, less the likelihood's part at the peak."""
    likelihood = (law.count + 1) * offsets - law.measure * jnp.exp(peak) * jnp.expm1(offsets)
    return likelihood + formulas_of(law.prior).log_pdf(jnp.exp(peak + offsets))


def _peak(law: Posterior, lowest: Scalar) -> Scalar:
    """Where the integrand is highest, by ever finer scans."""
    law, lowest = lax.stop_gradient((law, lowest))

    def zoom(peak: Scalar, width: Array) -> tuple[Scalar, None]:
        x = jnp.clip(peak + width * jnp.linspace(-1, 1, _SCAN), lowest, _limit())
        heights = jnp.nan_to_num(_log_integrand(law, peak, x - peak), nan=-jnp.inf)
        return x[jnp.argmax(heights)], None

    first = jnp.clip(jnp.log(typical_value(law.prior)), lowest, _limit())
    widths = 40 * (2 / (_SCAN - 1)) ** np.arange(_ZOOMS)
    return lax.stop_gradient(lax.scan(zoom, first, jnp.asarray(widths, first.dtype))[0])


def _rule(
    law: Posterior,
    count: Array | float = 0.0,
    measure: Array | float = 0.0,
    lowest: Array | None = None,
) -> _Rule:
    """For the law after a further `count` and `measure`, and for rates from `lowest` up."""
    law = unchecked(
        Posterior, prior=law.prior, count=law.count + count, measure=law.measure + measure
    )
    limit = _limit() + 0 * law.count
    floor = -limit if lowest is None else jnp.log(lowest)
    peak = _peak(law, floor)
    steps = np.geomspace(_NARROWEST, 2 * _limit(), _PANELS_EACH_SIDE).astype(float_dtype())
    jumps = jnp.log(density_jumps(law.prior)) - peak
    knots = jnp.sort(jnp.append(np.append(-steps[::-1], steps), jumps))
    knots = jnp.where(knots <= floor - peak, floor - peak, jnp.minimum(knots, limit - peak))
    offsets, widths = composite(knots, 8)
    logs = _log_integrand(law, peak, offsets)
    # It is finite even beyond the end of the support, where nothing has any mass.
    top = lax.stop_gradient(jnp.max(jnp.where(widths > 0, logs, -jnp.inf), initial=-1e30))
    masses, head = widths * jnp.exp(jnp.where(widths > 0, logs - top, 0)), 0 * peak
    if lowest is None:
        # Below the first knot only a count of zero is possible.
        below = -jnp.expm1(log_survival(law.prior, jnp.exp(-limit)))
        scale = law.measure * jnp.exp(peak) - peak - top
        has_head = (law.count == 0) & (below > 0)
        head = jnp.where(has_head, below * jnp.exp(jnp.where(has_head, scale, 0)), 0)
    total = jnp.sum(masses) + head
    return _Rule(law, peak, offsets, masses / total, head / total, top + jnp.log(total))
