"""A finite mixture of laws."""

from collections.abc import Callable, Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..._runtime.synonyms import formulas_of
from ..parameters import Domain, InitialValues, as_parameter, prefixed
from .base import (
    AbstractLaw,
    components_of,
    density_jumps,
    initial_values_from_moments,
    log_overshoot,
    require_law,
    variance_of,
)
from .evaluation import Values, log_density_at_zero, mean_of, typical_value, unchecked_log_hazard


@final
class Mixture(AbstractLaw):
    """A finite mixture: f(t) = Σ weights[k] · components[k].density(t).

    Args:
        weights: positive, and summing to 1.
        components: a list with a law for each weight.
    """

    weights: Float[Array, " components"] = eqx.field(metadata=Domain.SIMPLEX.tag)
    components: tuple[AbstractLaw, ...] = eqx.field(metadata=Domain.REAL.tag)

    def __init__(self, weights: ArrayLike, components: Sequence[AbstractLaw]) -> None:
        if not isinstance(components, Sequence) or not all(
            isinstance(x, AbstractLaw) for x in components
        ):
            raise TypeError(f"`components` must be a list of laws; got {components!r}.")
        self.weights = as_parameter(weights, "weights", Domain.SIMPLEX)
        self.components = tuple(require_law(x, "components") for x in components)
        if self.weights.shape != (len(components),):
            raise ValueError(
                f"Mismatched lengths: `weights` has shape {self.weights.shape}, but there are "
                f"{len(components)} components."
            )

    def _each(self, function: Callable[[AbstractLaw], Array]) -> tuple[Array, Array]:
        """The weights, and `function` of each component, along a first axis."""
        values = jnp.stack([function(law) for law in self.components])
        return (self.weights / jnp.sum(self.weights)).reshape(-1, *(1,) * (values.ndim - 1)), values

    def _log_mean(self, function: Callable[[AbstractLaw], Array]) -> Array:
        """log Σ weights[k] · exp(function(components[k]))."""
        weights, logs = self._each(function)
        top = lax.stop_gradient(jnp.max(logs, axis=0))
        finite = jnp.isfinite(top)
        total = jnp.sum(weights * jnp.exp(jnp.where(finite[None], logs - top[None], 0)), axis=0)
        return top + jnp.log(total)

    def log_sf(self, t: Values) -> Values:
        weights, logs = self._each(lambda law: formulas_of(law).log_sf(t))
        cdf = jnp.sum(weights * -jnp.expm1(logs), axis=0)
        early = cdf < 0.5
        return jnp.where(
            early,
            jnp.log1p(-jnp.where(early, cdf, 0)),
            self._log_mean(lambda law: formulas_of(law).log_sf(t)),
        )

    def log_pdf(self, t: Values) -> Values:
        return self._log_mean(lambda law: formulas_of(law).log_pdf(t))

    def _log_hazard(self, t: Values) -> Values:
        survival = self.log_sf(t)
        return self._log_mean(
            lambda law: (formulas_of(law).log_sf(t) - survival) + unchecked_log_hazard(law, t)
        ) - self._log_mean(lambda law: formulas_of(law).log_sf(t) - survival)

    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]:
        return _dot(*self._each(lambda law: formulas_of(law).raw_moment(order)))

    def _variance(self) -> Float[Array, ""]:
        weights, means = self._each(mean_of)
        _, within = self._each(variance_of)
        between = (means - _dot(weights, means)) ** 2
        return _dot(weights, within + jnp.where(jnp.all(jnp.isfinite(means)), between, 0))

    def _log_density_at_zero(self) -> Float[Array, ""]:
        return self._log_mean(log_density_at_zero)

    def _log_overshoot(self, t: Values) -> Values:
        return self._log_mean(lambda law: log_overshoot(law, t))

    def _jumps(self) -> Float[Array, " jumps"]:
        return jnp.concatenate([density_jumps(law) for law in self.components])

    def _mixed_laws(self) -> tuple[AbstractLaw, ...]:
        return tuple(x for law in self.components for x in components_of(law))

    def _typical(self) -> Float[Array, ""]:
        return jnp.exp(_dot(*self._each(lambda law: jnp.log(typical_value(law)))))

    def _initial_values(self, mean: np.ndarray, variation: np.ndarray) -> InitialValues:
        # The components keep the order of size that the user gave them.
        rank = np.argsort(np.argsort([float(typical_value(law)) for law in self.components]))
        sizes = (2 + 3 * variation[:, None] ** 2) ** rank
        means = mean[:, None] * sizes / sizes.mean(1, keepdims=True)
        initial = {"weights": np.full(sizes.shape, 1 / len(rank))}
        for index, law in enumerate(self.components):
            own = initial_values_from_moments(law, means[:, index], np.clip(variation, 0.3, 1.2))
            initial |= prefixed(f"components.{index}", own)
        return initial


def _dot(weights: Array, values: Array) -> Array:
    return jnp.vdot(weights, values, precision="highest")
