"""What the credit models need of a driver: its integral, and means over its paths."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._algorithms.pgfl.averaging import with_scores
from .._data.interval import Interval
from .._data.status import PrecisionWarning
from .._numerics import limits
from .._numerics.arrays import float_dtype, nonzero, replaced
from .._numerics.extended import Extended, search_sorted
from .._numerics.failure import nan_unless
from .._numerics.limits import whole_number
from .._numerics.loops import map_in_batches
from .._numerics.recurrence import running_sum
from .._numerics.roots import finest_scale, increasing_root
from .._numerics.variates import Seed, child_seed, require_key, seed_from
from .._parts.fields.base import AbstractField, realised, with_grids
from .._parts.fields.states import AbstractState, Path
from .._parts.parameters import Domain, as_parameter, as_scalar
from .._parts.rates.base import AbstractRate
from .._parts.rates.constant import Constant
from .._parts.rates.piecewise import PiecewiseConstant
from .._parts.rates.spatial import in_time
from .._runtime.tracing import concrete, is_traced

_DRAWS, _DRAWS_AT_ONCE = 4096, 64


def as_driver(driver: Any) -> Any:
    if isinstance(driver, AbstractField):
        return driver
    if isinstance(driver, AbstractRate):
        return in_time(driver)
    if callable(driver):
        raise TypeError(
            "`driver` must be a number, one of `rates` or one of `fields`. Wrap a function of time "
            "as `rates.Function(fn)`."
        )
    return as_scalar(driver, "driver", Domain.NON_NEGATIVE)


def as_horizons(t: Any, name: str = "t") -> Array:
    return as_parameter(t, name, Domain.NON_NEGATIVE)


def gridded(model: Any, horizons: Array, *, share_a_path: bool = True) -> Any:
    """With the driver's grid fitted to the horizons, if they are known.

    If they `share_a_path`, that is drawn to the longest, and its grid must resolve the shortest.
    """
    if (known := concrete(horizons)) is None or not known.size:
        return model
    known = np.asarray(known, float)
    shortest, longest = known.min(where=known > 0, initial=known.max()), known.max()
    regions = [Interval(0.0, shortest)] if share_a_path and shortest < longest else []
    driver = with_grids(model.driver, Interval(0.0, longest), regions)
    return replaced(model, driver=driver)


def is_random(driver: Any) -> bool:
    return isinstance(driver, AbstractField) and not isinstance(driver, Path)


def has_closed_form(driver: Any) -> bool:
    return isinstance(driver, AbstractState) and type(driver)._laplace is not AbstractState._laplace


class Exposure(NamedTuple):
    """One realisation of a driver from time 0."""

    rate: AbstractRate
    valid: Array
    score: Array

    @classmethod
    def of(cls, driver: Any, seed: Seed, horizon: Array) -> "Exposure":
        window, zero = Interval(0.0, horizon), jnp.zeros((), float_dtype())
        if not isinstance(driver, AbstractField):
            rate = driver if isinstance(driver, AbstractRate) else Constant(driver)
            return cls(rate, horizon >= 0, zero)
        rate, status = realised(driver, seed, window)
        return cls(rate, (status == 0) & (horizon >= 0), driver._score(seed, window))

    def upto(self, t: Array) -> Array:
        return nan_unless(
            self.valid & (t >= 0), self.rate.cumulative(Extended.of(0.0), Extended.of(t))
        )

    def time_to_reach(self, wanted: Array, loadings: Array, horizon: Array) -> Array:
        """When each loading times the integral reaches its wanted value, or else infinity."""
        if isinstance(self.rate, Constant):
            values, edges = self.rate.value[None], jnp.hstack([0, horizon])
        elif isinstance(self.rate, PiecewiseConstant):
            values = self.rate.values
            edges = jnp.hstack([0, self.rate.breaks.clip(0, horizon), horizon])
        else:
            return time_to_reach(lambda t: loadings * self.upto(t), wanted, horizon)
        totals = running_sum(jnp.pad(values * jnp.diff(edges), (1, 0)))
        most = nan_unless(self.valid, loadings * totals[-1])
        reached = wanted < most
        mass = jnp.where(reached, wanted / jnp.where(reached, loadings, 1), 0)
        piece = search_sorted(Extended(totals[1:-1], ()), Extended(mass, ()))
        piece = piece if len(values) > 1 else 0
        times = jnp.minimum(edges[piece] + (mass - totals[piece]) / nonzero(values[piece]), horizon)
        return jnp.where(reached, times, jnp.where(jnp.isnan(most), jnp.nan, jnp.inf))


def time_to_reach(total: Callable[[Array], Array], wanted: Array, horizon: Array) -> Array:
    """When an increasing `total` reaches each wanted value, or infinity if not by the horizon."""
    end = jnp.broadcast_to(horizon, wanted.shape)
    most = total(end)
    reached = wanted < most
    guess = lax.stop_gradient(end * jnp.where(reached, wanted / jnp.where(reached, most, 1), 0.5))

    def excess(t: Array) -> Array:
        # The rest settle at once. A `total` that is flat would keep everyone bisecting.
        return jnp.where(reached, total(t) - wanted, t - guess)

    times = increasing_root(excess, guess, 0 * end, end, finest_scale(guess))
    return jnp.where(reached, times, jnp.where(jnp.isnan(most), jnp.nan, jnp.inf))


class Sampling(NamedTuple):
    """How to take a mean over a driver's paths."""

    seed: Seed
    draws: np.ndarray

    @classmethod
    def of(cls, is_needed: bool, key: Any, n: int | None, return_error: bool) -> "Sampling":
        if is_needed and key is None and not return_error:
            warnings.warn(
                "This is a Monte Carlo mean over the driver. Get its error with "
                "`return_error=True`, or pass a `key` to accept that.",
                PrecisionWarning,
                stacklevel=3,
            )
        count = whole_number(_DRAWS if n is None else n, "n", limits.DRAWS, 2) if is_needed else 1
        seed = seed_from(jax.random.key(0) if key is None else require_key(key))
        return cls(seed, np.arange(count, dtype=np.int32))

    def mean(self, function: Callable[[Seed], tuple[Array, Array]]) -> tuple[Array, Array]:
        """And its standard error. `function` gives a value and the score of its draw."""
        n = len(self.draws)
        one = jax.checkpoint(lambda index: function(child_seed(self.seed, index)))
        values, scores = map_in_batches(one, self.draws, _DRAWS_AT_ONCE)
        weights = with_scores(jnp.full(n, 1 / n, values.dtype), scores)
        error = jnp.std(lax.stop_gradient(values), axis=0) / max(n - 1, 1) ** 0.5
        return jnp.tensordot(weights, values, 1, precision="highest"), error


def reported(result: tuple[Array, Array], return_error: bool) -> Any:
    if not is_traced(result) and np.isnan(result[0]).any():
        raise ValueError(
            "The result is NaN. A rate from the driver or the generator is negative or not finite, "
            "a `MarkovChain` needs more `jumps`, or a Gaussian field needs more `padding` since "
            "its `scale` is long for the horizon."
        )
    return result if return_error else result[0]
