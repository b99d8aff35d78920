"""The mean of a p.g.fl. over a random field, by Monte Carlo over the field alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._data.windows import Window
from ..._numerics.failure import nan_unless
from ..._numerics.scaled import Scaled
from ..._numerics.variates import child_seed
from ..._parts.fields.base import AbstractField
from ..._parts.parameters import is_in_domain
from .test_function import Draws, Grid


def over_field(
    field: AbstractField, window: Window, grid: Grid, given: Callable[[Any, Grid], Scaled]
) -> Scaled:
    """E `given(rate, grid)`. Any field inside that gets one fresh draw for each of this one's."""
    assert grid.draws is not None
    (seed, weights), (draw, status) = grid.draws, field._realiser(window)

    def one(index: Any) -> tuple[Scaled, Any]:
        own = child_seed(seed, index)
        rate, inner = draw(own), grid._replace(draws=Draws(child_seed(own, 2**21), jnp.ones(1)))
        factor, exponent = given(rate, inner)
        factor = nan_unless(is_in_domain(rate) & (status == 0), factor)
        return Scaled(factor, exponent), field._score(own, window)

    values, scores = lax.map(jax.checkpoint(one), jnp.arange(len(weights)))
    return weighted_mean(with_scores(weights, scores), values)


def with_scores(weights: Any, scores: Any) -> Any:
    """The same weights, but moving as the probabilities of their draws do."""
    tilted = weights * jnp.exp(scores - lax.stop_gradient(scores))
    return tilted / jnp.sum(tilted) if len(weights) > 1 else tilted


def weighted_mean(weights: Any, values: Scaled) -> Scaled:
    dtype = values.exponent.dtype
    top = lax.stop_gradient(jnp.max(values.exponent.real)).astype(dtype)
    return Scaled(
        jnp.sum(weights.astype(dtype) * values.factor * jnp.exp(values.exponent - top)), top
    )
