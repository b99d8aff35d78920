"""The Poisson process in time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._data.datasets import Datasets
from .._data.events import Events
from .._data.interval import Interval
from .._numerics.extended import Extended
from .._numerics.variates import Seed, categorical, uniform
from .._parts.parameters import Domain, as_parameter, prefixed
from .._parts.rates.base import AbstractRate
from .._parts.rates.constant import Constant
from .base import AbstractIntensityProcess, Start

_TYPE_STREAM = 2


class Poisson(AbstractIntensityProcess):
    """Events that do not depend on each other: λ(t) = rate(t).

    Args:
        rate: a number, a `rates` object, or a vector with a constant rate for each type.
    """

    rate: Float[Array, "*types"] | AbstractRate = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

    def __init__(self, rate: ArrayLike | AbstractRate) -> None:
        if isinstance(rate, AbstractRate):
            self.rate = rate
            return
        if callable(rate):
            raise TypeError("Wrap a function of time as `rate=rates.Function(fn)`.")
        self.rate = as_parameter(rate, "rate", Domain.NON_NEGATIVE)
        if self.rate.ndim > 1 or not self.rate.size:
            raise ValueError(
                f"`rate` must be a number or one for each type; got shape {self.rate.shape}."
            )

    @property
    def _type_shape(self) -> tuple[int, ...]:
        return () if isinstance(self.rate, AbstractRate) else self.rate.shape

    @property
    def _total_rate(self) -> AbstractRate:
        return self.rate if isinstance(self.rate, AbstractRate) else Constant(jnp.sum(self.rate))

    def _draw(self, seed: Seed, window: Interval, capacity: int) -> Events:
        arrivals = self._total_rate._arrivals(seed, window, capacity)
        types = None
        if not isinstance(self.rate, AbstractRate) and self.rate.ndim:
            types = categorical(uniform(seed, _TYPE_STREAM, jnp.arange(capacity)), self.rate)
        return Events(arrivals.times, arrivals.count, window, arrivals.status, types)

    def _draw_next(self, seed: Seed, outlook: None, window: Interval, capacity: int) -> Events:
        return self._draw(seed, window, capacity)

    def _log_likelihood(self, events: Events) -> Float[Array, ""]:
        if isinstance(self.rate, AbstractRate):
            # Padding takes a time at which the rate is known to be finite.
            times = events._times.where(events.mask, events.window._end)
            logs = self.rate._sum_of_logs(times, events.mask)
        else:
            counts = events._counts_by_type(self.rate.size).astype(self.rate.dtype)
            logs = jnp.sum(counts * jnp.log(jnp.where(counts > 0, self.rate.ravel(), 1)))
        return logs - self._total_rate._integral(events.window._start, events.window._end)

    def _intensity(self, t: Extended, events: Events) -> Float[Array, "times *types"]:
        if isinstance(self.rate, AbstractRate):
            return self.rate._at(t)
        return jnp.broadcast_to(self.rate, (*t.shape, *self.rate.shape))

    def _compensator(self, t: Extended, events: Events) -> Float[Array, "times *types"]:
        if isinstance(self.rate, AbstractRate):
            return self.rate._integral(events.window._start, t)
        return jnp.outer(t - events.window._start, self.rate)

    def _rough_count(self, window: Interval) -> tuple[float, float]:
        mean = float(_mean_count(self, window))
        return mean, mean

    def _starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        if isinstance(self.rate, AbstractRate):
            values = prefixed("rate", self.rate._guess(data))
        else:
            counts, length = data.counts_by_type(self.rate.size), data.length()
            values = {"rate": (counts / length[:, None]).reshape(-1, *self.rate.shape)}
        return [Start(values, np.ones(data.count, bool))] if values else []


@jax.jit
def _mean_count(model: Poisson, window: Interval) -> Array:
    return model._total_rate._integral(window._start, window._end)
