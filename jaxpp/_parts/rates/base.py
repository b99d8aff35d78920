"""What a rate must supply."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._data.datasets import Datasets
from ..._data.interval import Interval
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import or_nan
from ..._numerics.panels import weights_for
from ..._numerics.variates import Seed
from ..._runtime.modules import Module
from ..._runtime.programs import program
from ..parameters import InitialValues, is_in_domain


class Arrivals(eqx.Module):
    """Poisson times, of which the first `count` are in the window."""

    times: Extended
    count: Int[Array, ""]
    status: Int[Array, ""]


class AbstractRandomRate(Module):
    """A field, which must not be given where a known rate is wanted."""


class AbstractRate(Module):
    """A deterministic rate in time. Calling it with times gives its values."""

    def __call__(self, t: ArrayLike) -> Float[Array, "*times"]:
        return _at_times(to_working_precision(self), Extended.of(t))

    @abc.abstractmethod
    def value_at(self, t: Extended) -> Float[Array, "*times"]: ...

    @abc.abstractmethod
    def cumulative(self, start: Extended, t: Extended) -> Float[Array, "*times"]:
        """∫ rate from one `start` to each `t`, or NaN where that is not known to tolerance."""

    @abc.abstractmethod
    def _arrivals(self, seed: Seed, window: Interval, capacity: int) -> Arrivals: ...

    def _sum_of_logs(self, t: Extended, mask: Bool[Array, " times"]) -> Float[Array, ""]:
        return jnp.sum(jnp.log(jnp.where(mask, self.value_at(t), 1)))

    def jump_times(self) -> Extended:
        """The times at which it is known to jump."""
        return Extended.of(np.zeros(0))

    def _weights(self, window: Interval, edges: Extended) -> Float[Array, "panels nodes"]:
        """∫ rate · each node's polynomial, on panels measured from the window's start."""
        return self._weights_between(window, edges, self.jump_times() - window.exact_start)

    def _weights_between(
        self, window: Interval, edges: Extended, knots: Float[Array, " knots"]
    ) -> Float[Array, "panels nodes"]:
        return weights_for(
            lambda x: self.value_at(window.exact_start + Extended.of(x)), edges.high, knots
        )

    def _initial_values(
        self, data: Datasets, share: Float[np.ndarray, " datasets"]
    ) -> InitialValues:
        """Rough values for any of the fields, to account for a `share` of each dataset's events."""
        return {}


@program
def _at_times(rate: AbstractRate, t: Extended) -> Array:
    return or_nan(is_in_domain(rate) & ~jnp.isnan(t.high), rate.value_at(t))


def panel_weights(
    rate: AbstractRate, window: Interval, edges: Extended
) -> Float[Array, "panels nodes"]:
    return rate._weights(window, edges)
