"""What a random field must supply, and one from a user's sampler."""

import abc
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self, TypeVar, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._data.interval import Interval
from ..._data.regions.coordinates import AbstractLocated, is_resolved, relative_to
from ..._data.status import Status, first_failure
from ..._data.windows import Window, as_window
from ..._numerics.arrays import float_dtype, parts_of, replaced
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import nan_unless, or_nan
from ..._numerics.variates import Seed, child_seed, require_key, seed_from
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.tracing import concrete, eagerly
from ..functions import AbstractUserModule, arrays_and_rest
from ..parameters import Domain, is_in_domain, leaves_of, with_values
from ..rates.base import AbstractRandomRate, AbstractRate
from ..rates.constant import Constant
from ..rates.spatial import AbstractSpatialRate

Tree = TypeVar("Tree")


class AbstractField(AbstractRandomRate):
    """A random rate."""

    @shardable
    def sample(self, key: PRNGKeyArray, window: Window) -> Any:
        """One realisation, as a `rates` object. It is NaN if it cannot be drawn."""
        field, window = to_working_precision((self, as_window(window)))
        return _sample(with_grids(field, window), require_key(key), window)

    @abc.abstractmethod
    def _realiser(self, window: Window) -> tuple[Callable[[Seed], Any], Int[Array, ""]]:
        """From a seed to a rate, and a status that all realisations share."""

    def _with_grids(self, window: Window) -> Self:
        """With a default grid fitted to its scale on this window. Both must be concrete."""
        return self

    def _refined_for(self, window: Interval, region: Interval, given: Any) -> Self:
        """After that, with any default grid of the field `given` fine enough for a short region."""
        return self

    def _serves(self, window: Interval, region: Interval) -> Bool[Array, ""] | bool:
        """False if its default grid could not be refined, and is too coarse for a short region."""
        return True

    def _grid_size(self, window: Window) -> int:
        """About how many numbers a realisation takes."""
        return 0

    def _grid_status(self, window: Window) -> Int[Array, ""]:
        return first_failure()

    def _score(self, seed: Seed, window: Window) -> Float[Array, ""]:
        """The log probability of any choices in a realisation that do not move smoothly."""
        return jnp.zeros((), float_dtype())

    @property
    def _failure(self) -> Status:
        """What a realisation that is NaN means."""
        return Status.INVALID_RATE


class AbstractGriddedField(AbstractField):
    """One that is drawn on a grid, whose shape is static and so cannot follow traced values."""

    # Whether the grid was judged on concrete values, where a coarse one got a warning.
    _is_judged: bool = eqx.field(static=True, repr=False)

    @abc.abstractmethod
    def _is_too_coarse(self, window: Any) -> Bool[Array, ""]: ...

    def _grid_status(self, window: Window) -> Int[Array, ""]:
        if self._is_judged:
            return first_failure()
        field, window = jax.lax.stop_gradient((self, window))
        return first_failure((field._is_too_coarse(window), Status.GRID_TOO_COARSE))


def with_grids(model: Tree, window: Window, regions: Sequence[Interval] = ()) -> Tree:
    """A model or a field, with its grids fitted to the window if no value is hidden by `jit`.

    They must also suit any `regions` in time that are asked about.
    """
    if not parts_of(model, AbstractField) or (known := concrete((model, window))) is None:
        return model
    given, window = known

    def refined(region: Interval, node: Any, given: Any) -> Any:
        return node._refined_for(cast(Interval, window), region, given) if _is_field(node) else node

    with eagerly():
        fitted = cast(Any, given)._with_grids(window)
        for region in concrete(regions) or ():
            fitted = jax.tree.map(partial(refined, region), fitted, given, is_leaf=_is_field)
    return jax.tree.unflatten(jax.tree.structure(fitted), jax.tree.leaves(model))


def grids_serve(model: Any, window: Any, regions: Sequence[Interval]) -> Bool[Array, ""] | bool:
    serve = True
    for field, region in itertools.product(parts_of(model, AbstractField), regions):
        held, *intervals = jax.lax.stop_gradient((field, window, region))
        serve &= held._serves(*intervals)
    return serve


def _is_field(node: Any) -> bool:
    return isinstance(node, AbstractField)


def grid_size(model: Any, window: Window) -> int:
    return sum(field._grid_size(window) for field in parts_of(model, AbstractField))


class _Sampler(AbstractUserModule):
    def __init__(self, fn: Any) -> None:
        self.arrays, self._static = arrays_and_rest(fn)

    def __call__(self, seed: Seed) -> Any:
        rate = self.original(seed)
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


class _TranslatedSampler(eqx.Module):
    sampler: Any
    origin: Extended = eqx.field(metadata=Domain.CONSTANT.tag)

    def __call__(self, seed: Seed) -> Any:
        return relative_to(self.origin, self.sampler(seed))


@final
class Random(AbstractField, AbstractLocated):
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

    def _relative_to(self, origin: Extended) -> Self:
        return replaced(self, _fn=_TranslatedSampler(self._fn, origin))

    def _is_resolved(self, window: Window) -> Bool[Array, ""]:
        return is_resolved(window, jax.lax.stop_gradient(self._fn)(jnp.zeros(2, jnp.uint32)))


def realised(field: AbstractField, seed: Seed, window: Window) -> tuple[Any, Int[Array, ""]]:
    draw, status = field._realiser(window)
    rate = draw(seed)
    invalid = ~is_in_domain(rate)
    return rate, first_failure((status != 0, status), (invalid, field._failure))


def _value_somewhere(sampler: _Sampler, place: Array, number: Array) -> Array:
    tag = jax.lax.bitcast_convert_type(number.astype(jnp.float32), jnp.uint32)
    rate = sampler(child_seed(jnp.zeros(2, jnp.uint32), tag))
    return (
        rate.value_at_points(place[None]) if place.ndim else rate.value_at(Extended.of(place[None]))
    )


@program
def _sample(field: AbstractField, key: PRNGKeyArray, window: Window) -> Any:
    rate, status = realised(field, seed_from(key), window)
    return spoiled_unless((status == 0) & is_in_domain(field) & window.is_valid(), rate)


def spoiled_unless(valid: Bool[Array, ""], rate: Any) -> Any:
    spoiled = {x.name: or_nan(valid, x.value) for x in leaves_of(rate) if x.domain.is_estimated}
    return with_values(rate, spoiled)
