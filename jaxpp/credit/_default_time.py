"""Default at the first event of a Cox process."""

from functools import partial
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._data.interval import Interval
from .._numerics import limits
from .._numerics.extended import to_working_precision
from .._numerics.failure import nan_unless
from .._numerics.limits import whole_number
from .._numerics.loops import map_in_batches
from .._numerics.variates import Seed, child_seed, exponential, path_key, require_key, seed_from
from .._parts.fields.base import grid_size, grids_serve
from .._parts.parameters import Domain, as_parameter, as_scalar, is_in_domain
from .._runtime.cpu import on_cpu
from .._runtime.memory import chunk_size
from .._runtime.options import Tuning
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .._runtime.threads import in_parallel
from .._runtime.tracing import is_traced, is_tracing
from ._drivers import (
    Exposure,
    Sampling,
    as_driver,
    as_horizons,
    gridded,
    has_closed_form,
    is_random,
    reported,
)

_PATHS_AT_ONCE = 256


@final
class DefaultTime(eqx.Module):
    """τ = inf{t : loading · ∫₀ᵗ λ ≥ E}, for a unit exponential E and the driver's rate λ.

    Args:
        driver: one of `fields`, or a number or a `rates` object for a rate that is not random.
        loadings: a vector gives many borrowers, who are independent given the driver.
    """

    driver: Any = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    loadings: Float[Array, "*borrowers"] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

    def __init__(self, driver: Any, loadings: ArrayLike = 1.0) -> None:
        self.driver = as_driver(driver)
        self.loadings = as_parameter(loadings, "loadings", Domain.NON_NEGATIVE)
        if self.loadings.ndim > 1:
            raise ValueError(f"`loadings` must be a number or a vector; got {self.loadings.shape}.")

    @shardable
    def sample(
        self, key: PRNGKeyArray, horizon: ArrayLike, n: int | None = None
    ) -> Float[Array, "..."]:
        """Each borrower's default time, or infinity if it is after `horizon`. A pure function.

        With `n`, there is a first axis over that many independent paths of the driver.
        """
        horizon = as_scalar(horizon, "horizon", Domain.NON_NEGATIVE)
        paths = 1 if n is None else whole_number(n, "n", limits.CAPACITY)
        arguments = (gridded(to_working_precision(self), horizon), require_key(key), horizon)
        if paths > 1 and on_cpu() and not (is_traced(arguments) or is_tracing()):
            return _in_chunks(*arguments, paths)
        times = _sample(*arguments, np.arange(paths, dtype=np.int32))
        return times[0] if n is None else times

    @shardable
    def survival(
        self, t: ArrayLike, *, key: Any = None, n: int | None = None, return_error: bool = False
    ) -> Any:
        """P(τ > t) = E exp(−loading · ∫₀ᵗ λ), with a last axis over any borrowers.

        It is exact unless the driver is random and is neither `CIR` nor `MarkovChain`. Then it is a
        mean over `n` paths from `key`, by default 4096, and `return_error` adds its standard error.
        """
        is_needed = is_random(self.driver) and not has_closed_form(self.driver)
        sampling = Sampling.of(is_needed, key, n, return_error)
        t, model = as_horizons(t), to_working_precision(self)
        return reported(
            _survival(gridded(model, t) if is_needed else model, t, sampling), return_error
        )

    @shardable
    def count_pmf(
        self, t: ArrayLike, *, key: Any = None, n: int | None = None, return_error: bool = False
    ) -> Any:
        """The probability of 0, 1, ... defaults by `t`, along a last axis.

        It is exact given the driver's path. The mean over a random one is as for `survival`.
        """
        sampling = Sampling.of(is_random(self.driver), key, n, return_error)
        t, model = as_horizons(t), to_working_precision(self)
        return reported(_count_pmf(gridded(model, t), t, sampling), return_error)

    def _hazards(self, seed: Seed, t: Array) -> tuple[Float[Array, "times borrowers"], Array]:
        exposure = Exposure.of(self.driver, seed, jnp.max(t))
        shortest = jnp.min(t, where=t > 0, initial=jnp.inf).clip(max=jnp.max(t))
        is_fine = grids_serve(self.driver, Interval(0.0, jnp.max(t)), [Interval(0.0, shortest)])
        hazards = jnp.outer(exposure.upto(t.ravel()), self.loadings)
        return nan_unless(is_in_domain(self) & is_fine, hazards), exposure.score


def _in_chunks(model: DefaultTime, key: PRNGKeyArray, horizon: Array, paths: int) -> Array:
    """On every core, with one program for any number of paths."""
    numbers = grid_size(model.driver, Interval(0.0, horizon)) + model.loadings.size
    size, compiled = min(chunk_size(16 * numbers), 4096), _sample.tuned(Tuning.AMONG_THREADS)

    def draw(first: int) -> np.ndarray:
        return np.asarray(compiled(model, key, horizon, first + np.arange(size, dtype=np.int32)))

    return jax.device_put(np.concatenate(list(in_parallel(draw, range(0, paths, size))))[:paths])


@program
def _sample(model: DefaultTime, key: PRNGKeyArray, horizon: Array, paths: Array) -> Array:
    loadings = nan_unless(is_in_domain(model), model.loadings.ravel())

    def draw(index: Array) -> Array:
        seed = seed_from(path_key(key, index))
        exposure = Exposure.of(model.driver, child_seed(seed, 0), horizon)
        thresholds = exponential(seed, 0, jnp.arange(len(loadings)))
        return exposure.time_to_reach(thresholds, loadings, horizon).reshape(model.loadings.shape)

    return map_in_batches(draw, paths, _PATHS_AT_ONCE)


@program
def _survival(model: DefaultTime, t: Array, sampling: Sampling) -> tuple[Array, Array]:
    def given(seed: Seed) -> tuple[Array, Array]:
        hazards, score = model._hazards(seed, t)
        return jnp.exp(-hazards).reshape(t.shape + model.loadings.shape), score

    if not has_closed_form(model.driver):
        return sampling.mean(given)

    def exact(t: Array) -> Array:
        each = jax.vmap(partial(model.driver._laplace, t=t))(model.loadings.reshape(-1, 1, 1))
        return nan_unless(is_in_domain(model) & (t >= 0), each)

    values = jax.vmap(exact)(t.ravel()).reshape(t.shape + model.loadings.shape)
    return values, jnp.zeros_like(values)


@program
def _count_pmf(model: DefaultTime, t: Array, sampling: Sampling) -> tuple[Array, Array]:
    def add_borrower(pmf: Array, hazard: Array) -> tuple[Array, None]:
        one_more = jnp.pad(pmf[:, :-1], ((0, 0), (1, 0)))
        return pmf * jnp.exp(-hazard)[:, None] - one_more * jnp.expm1(-hazard)[:, None], None

    def given(seed: Seed) -> tuple[Array, Array]:
        hazards, score = model._hazards(seed, t)
        nobody = jnp.zeros((t.size, model.loadings.size + 1), t.dtype).at[:, 0].set(1)
        return lax.scan(add_borrower, nobody, hazards.T)[0].reshape(*t.shape, -1), score

    return sampling.mean(given)
