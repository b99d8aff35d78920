"""A law that begins after a dead time."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._runtime.synonyms import formulas_of
from ..parameters import Domain, InitialValues, as_scalar, prefixed, unchecked
from .base import (
    AbstractLaw,
    components_of,
    density_jumps,
    initial_values_from_moments,
    log_overshoot,
    require_law,
    variance_of,
)
from .evaluation import (
    Values,
    hazard_rule,
    log_density,
    log_density_at_zero,
    log_hazard,
    log_survival,
    mean_of,
    support_start,
    typical_value,
)


@final
class DeadTime(AbstractLaw):
    """X = dead_time + a draw from `law`, so f(t) = law.density(t − dead_time).

    It gives a neuron its refractory period, or a counter the time that it takes to recover. `fit`
    estimates the dead time of a `Renewal` process, which is at most its shortest gap. In any other
    model, hold it with `fixed`.

    Args:
        dead_time: the least value, which is not negative.
        law: of the wait that follows the dead time, from `laws`.

    Examples:
        >>> gaps = pp.laws.DeadTime(0.5, pp.laws.Exponential(2.0))
        >>> round(float(gaps.mean), 6), float(gaps.survival(0.4))
        (1.0, 1.0)
    """

    dead_time: Float[Array, ""] = eqx.field(metadata=Domain.DEAD_TIME.tag)
    law: AbstractLaw

    def __init__(self, dead_time: ArrayLike, law: AbstractLaw) -> None:
        self.dead_time = as_scalar(dead_time, "dead_time", Domain.DEAD_TIME)
        self.law = require_law(law, "law")

    def log_sf(self, t: Values) -> Values:
        return log_survival(self.law, t - self.dead_time)

    def log_pdf(self, t: Values) -> Values:
        return log_density(self.law, t - self.dead_time)

    def _log_hazard(self, t: Values) -> Values:
        return log_hazard(self.law, t - self.dead_time)

    def _log_density_at_zero(self) -> Float[Array, ""]:
        return jnp.where(self.dead_time > 0, -jnp.inf, log_density_at_zero(self.law))

    def invert_hazard(self, hazard: Values) -> Values:
        return self.dead_time + formulas_of(self.law).invert_hazard(hazard)

    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]:
        # The law's own moment has the whole of a heavy tail, which leaves a lighter one to sum.
        own, info = formulas_of(self.law).raw_moment(order), np.finfo(order.dtype)

        def gain(hazard: Array) -> Array:
            """(dead_time + x)ᵏ − xᵏ."""
            x = formulas_of(self.law).invert_hazard(hazard).clip(info.tiny**0.4, info.max**0.4)
            share = -jnp.expm1(-order * jnp.log1p(self.dead_time / x))
            return (self.dead_time + x) ** order * share

        hazards, log_weights = hazard_rule()
        return own + jnp.sum(gain(hazards) * jnp.exp(log_weights))

    def _first_moment(self) -> Float[Array, ""]:
        return self.dead_time + mean_of(self.law)

    def support_end(self) -> Float[Array, ""] | None:
        end = formulas_of(self.law).support_end()
        return None if end is None else self.dead_time + end

    def _support_start(self) -> Float[Array, ""]:
        inner = support_start(self.law)
        return self.dead_time if inner is None else self.dead_time + inner

    def _variance(self) -> Float[Array, ""]:
        return variance_of(self.law)

    def _log_overshoot(self, t: Values) -> Values:
        wait = t - self.dead_time
        later = log_overshoot(self.law, jnp.where(wait > 0, wait, typical_value(self.law)))
        return jnp.where(wait > 0, later, jnp.log(mean_of(self.law) - jnp.where(wait > 0, 0, wait)))

    def _jumps(self) -> Float[Array, " jumps"]:
        return self.dead_time + jnp.append(0, density_jumps(self.law))

    def _mixed_laws(self) -> tuple[AbstractLaw, ...]:
        return tuple(
            unchecked(DeadTime, dead_time=self.dead_time, law=x) for x in components_of(self.law)
        )

    def _typical(self) -> Float[Array, ""]:
        return self.dead_time + typical_value(self.law)

    def _initial_values(self, mean: np.ndarray, variation: np.ndarray) -> InitialValues:
        spread, dead_time = mean * variation, np.broadcast_to(self.dead_time, mean.shape)
        wait = np.maximum(mean - dead_time, spread / 4)
        own = initial_values_from_moments(self.law, wait, np.maximum(spread / wait, 0.05))
        return {"dead_time": dead_time} | prefixed("law", own)
