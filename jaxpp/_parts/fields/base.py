"""What a random field must supply, and one from a user's sampler."""

import abc
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._data.status import Status, first_failure
from ..._data.windows import Window, as_window
from ..._numerics.arrays import float_dtype, nan_unless
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.sharding import shardable
from ..._numerics.variates import Seed, child_seed, key_from, require_key, seed_from
from ..functions import AbstractUserModule, arrays_and_rest
from ..parameters import is_in_domain
from ..rates.base import AbstractRate
from ..rates.constant import Constant
from ..rates.spatial import AbstractSpatialRate


class AbstractField(eqx.Module):
    """A random rate."""

    @shardable
    def sample(self, key: PRNGKeyArray, window: Window) -> Any:
        """One realisation, as a `rates` object. It is NaN if it cannot be drawn."""
        field, window = to_working_precision((self, as_window(window)))
        return _sample(field, require_key(key), window)

    @abc.abstractmethod
    def _realiser(self, window: Window) -> tuple[Callable[[Seed], Any], Int[Array, ""]]:
        """From a seed to a rate, and a status that all realisations share."""

    def _check_window(self, window: Window) -> None:
        """Warn if a realisation there would be far from the field."""

    def _score(self, seed: Seed, window: Window) -> Float[Array, ""]:
        """The log probability of any choices in a realisation that do not move smoothly."""
        return jnp.zeros((), float_dtype())

    @property
    def _failure(self) -> Status:
        """What a realisation that is NaN means."""
        return Status.INVALID_RATE


class _Sampler(AbstractUserModule):
    def __init__(self, fn: Any) -> None:
        self.arrays, self._static = arrays_and_rest(fn)

    def __call__(self, seed: Seed) -> Any:
        rate = self.original(key_from(seed))
        if isinstance(rate, AbstractRate | AbstractSpatialRate):
            return rate
        if callable(rate) or jnp.ndim(rate):
            raise TypeError(
                "`fn` must return a number or a `rates` object, such as "
                "`rates.Raster(values, box)` or `rates.Function(f, bound)`."
            )
        value = jnp.asarray(rate, float_dtype())
        return Constant(nan_unless(value >= 0, value))

    def _probe(self) -> Partial:
        return Partial(_value_somewhere, self)


@final
class Random(AbstractField):
    """Any random field, from a sampler of your own.

    Args:
        fn: a JAX function from a key to a number or a `rates` object. If it is an Equinox module,
            its floats are parameters, and for a fixed key the rate must be continuous in them.
    """

    _fn: _Sampler

    def __init__(self, fn: Callable[[PRNGKeyArray], Any]) -> None:
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of a key; got {fn!r:.80}.")
        self._fn = _Sampler(fn)

    @property
    def fn(self) -> Any:
        return self._fn.original

    def _realiser(self, window: Window) -> tuple[Callable[[Seed], Any], Int[Array, ""]]:
        return lambda seed: self._fn(seed), first_failure()


def realised(field: AbstractField, seed: Seed, window: Window) -> tuple[Any, Int[Array, ""]]:
    draw, status = field._realiser(window)
    rate = draw(seed)
    invalid = ~is_in_domain(rate)
    return rate, first_failure((status != 0, status), (invalid, field._failure))


def _value_somewhere(sampler: _Sampler, place: Array, number: Array) -> Array:
    tag = jax.lax.bitcast_convert_type(number.astype(jnp.float32), jnp.uint32)
    rate = sampler(child_seed(jnp.zeros(2, jnp.uint32), tag))
    return rate._at_points(place[None]) if place.ndim else rate._at(Extended.of(place[None]))


@jax.jit
def _sample(field: AbstractField, key: PRNGKeyArray, window: Window) -> Any:
    return realised(field, seed_from(key), window)[0]
