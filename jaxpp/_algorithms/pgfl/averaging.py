"""Monte Carlo means over a random field, with unbiased gradients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._data.windows import Window
from ..._numerics.failure import nan_unless
from ..._numerics.loops import map_in_batches
from ..._numerics.scaled import Scaled
from ..._numerics.variates import Seed, child_seed
from ..._parts.fields.base import AbstractField, sampler_of
from .test_function import Discretisation, Draws


def over_field(
    field: AbstractField,
    window: Window,
    grid: Discretisation,
    given: Callable[[Any, Discretisation], Scaled],
) -> Scaled:
    """E `given(rate, grid)` over a field's rate. A field inside `given` gets one draw for each."""
    assert grid.draws is not None
    draw = sampler_of(field, window).prepare()

    def one(seed: Seed) -> tuple[Scaled, Array]:
        rate, status, log_probability = draw(seed)
        inner = grid._replace(draws=Draws(child_seed(seed, 2**21), jnp.ones(1)))
        factor, exponent = given(rate, inner)
        return Scaled(nan_unless(status == 0, factor), exponent), log_probability

    return monte_carlo_mean(one, grid.draws)[0]


def monte_carlo_mean(
    function: Callable[[Seed], tuple[Scaled, Array]], draws: Draws, at_once: int = 1
) -> tuple[Scaled, Scaled]:
    """The weighted mean of a function of a seed, and its value for each draw.

    `function` also returns the log probability of its choices that do not move smoothly with the
    parameters. That leaves the mean as it is, and adds the score-function term to its gradient.
    """
    one = jax.checkpoint(lambda index: function(child_seed(draws.seed, index)))
    indices = jnp.arange(len(draws.weights))
    values, logs = lax.map(one, indices) if at_once == 1 else map_in_batches(one, indices, at_once)
    weights = draws.weights * jnp.exp(logs - lax.stop_gradient(logs))
    return weighted_mean(
        weights / jnp.sum(weights) if len(weights) > 1 else weights, values
    ), values


def weighted_mean(weights: Float[Array, " draws"], values: Scaled) -> Scaled:
    """Σ weights · values along the first axis, without overflow. Factors may have more axes."""
    dtype = values.exponent.dtype
    top = lax.stop_gradient(jnp.max(values.exponent.real)).astype(dtype)
    scales = weights.astype(dtype) * jnp.exp(values.exponent - top)
    scales = jnp.expand_dims(scales, range(1, values.factor.ndim))
    return Scaled(jnp.sum(scales * values.factor, 0), top)
