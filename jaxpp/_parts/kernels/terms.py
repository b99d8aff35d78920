"""A kernel as a mixture: mean numbers of children, and the laws of their delays.

`branching` is indexed by the child's type, the parent's type and a *layer*, which is one of the
laws. A *term* is an index into the flattened `branching`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float, Int

from ..._numerics.arrays import spectral_radius
from ..._runtime.programs import program
from ..laws.base import AbstractLaw
from ..laws.evaluation import invert, log_survival
from ..laws.quadrature import rough_quantiles
from .transforms import delay_transform

# An explosive model is sized as one with this branching ratio, and the buffer grows from there.
_NEARLY_CRITICAL = 0.98
# exp(-36) is lost in the rounding of 1.
FULLY_DECAYED = 36.0


class Exponentials(NamedTuple):
    """h[i, j](t) = Σ_k branching[i, j, k] · decay[i, j, k] · exp(−decay[i, j, k] t).

    A decay that all pairs of types share has leading axes of length one.
    """

    branching: Float[Array, "types types terms"]
    decay: Float[Array, "#types #types terms"]

    @property
    def types(self) -> int:
        return self.branching.shape[0]

    @property
    def shares_decay(self) -> bool:
        return self.decay.shape[0] == 1

    def hazard(self, term: Int[Array, " n"], age: Float[Array, " n"]) -> Float[Array, " n"]:
        """The cumulative hazard of a term's delay."""
        return age * self._decay_of(term)

    def age(self, term: Int[Array, " n"], hazard: Float[Array, " n"]) -> Float[Array, " n"]:
        """The delay at which a term's cumulative hazard reaches `hazard`."""
        return hazard / self._decay_of(term)

    def rough_offspring(self, length: float) -> Float[np.ndarray, "types types"]:
        """About how many children fall within a window, made subcritical. It runs on the host."""
        branching = np.asarray(self.branching, float)
        reach = np.minimum(np.asarray(self.decay, float) * length, 1e9)
        radius = spectral_radius(branching.sum(-1))
        return (branching * reach / (reach + 2)).sum(-1) / max(radius, 1)

    def time_scales(self) -> tuple[Array, Array, Array]:
        """A short delay, a typical one, and one so long that none is longer."""
        slowest = 1 / jnp.min(self.decay)
        return 0.25 / jnp.max(self.decay), slowest, FULLY_DECAYED * slowest

    def delay_transforms(self, frequency: Array) -> Complex[Array, "#types #types layers"]:
        """E exp(−i · frequency · delay) for each term."""
        return 1 / lax.complex(jnp.ones_like(self.decay), frequency / self.decay)

    def _decay_of(self, term: Int[Array, " n"]) -> Float[Array, " n"]:
        return self.decay.ravel()[term % self.decay.size]


class Delays(NamedTuple):
    """h[i, j](t) = Σ_k branching[i, j, k] · law_of(k).density(t), with `Exponentials`' methods."""

    branching: Float[Array, "types types layers"]
    law_of: Partial

    @classmethod
    def sharing(cls, branching: Float[Array, "*pairs"], law: AbstractLaw) -> Self:
        return cls(branching.reshape(*(branching.shape or (1, 1)), 1), Partial(_same_law, law))

    def for_each_layer(self, function: Callable[..., Any], *rows: Any) -> Any:
        """Stack `function(law, *row)` over the layers, each with its own law and its own rows."""
        layers = jnp.arange(self.branching.shape[-1], dtype=jnp.int32)
        return jax.vmap(lambda layer, *row: function(self.law_of(layer), *row))(layers, *rows)

    def hazard(self, term: Int[Array, " n"], age: Float[Array, " n"]) -> Float[Array, " n"]:
        return -self._by_term(log_survival, term, age)

    def age(self, term: Int[Array, " n"], hazard: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._by_term(invert, term, hazard)

    def rough_offspring(self, length: float) -> Float[np.ndarray, "types types"]:
        offspring = np.minimum(np.asarray(_born_within(self, length / 3), float), 1e9)
        return offspring / max(spectral_radius(offspring) / _NEARLY_CRITICAL, 1)

    def time_scales(self) -> tuple[Array, Array, Array]:
        scales = self.for_each_layer(lambda x: rough_quantiles(x, [0.01, 1.0, FULLY_DECAYED]))
        return jnp.min(scales[:, 0]), jnp.max(scales[:, 1]), jnp.max(scales[:, 2])

    def delay_transforms(self, frequency: Array) -> Complex[Array, "1 1 layers"]:
        return self.for_each_layer(lambda x: delay_transform(x, frequency))[None, None]

    def _by_term(self, function: Callable[..., Array], term: Array, x: Array) -> Array:
        layers = self.branching.shape[-1]
        return jax.vmap(lambda term, x: function(self.law_of(term % layers), x))(term, x)


Terms = Exponentials | Delays


def scaled(terms: Terms, factor: Any) -> Terms:
    return terms._replace(branching=terms.branching * factor)


def _same_law(law: AbstractLaw, layer: Array) -> AbstractLaw:
    return law


@program
def _born_within(terms: Delays, lag: Array) -> Float[Array, "types types"]:
    shares = terms.for_each_layer(lambda law: -jnp.expm1(log_survival(law, lag)))
    return jnp.sum(terms.branching * shares[None, None], axis=-1)
