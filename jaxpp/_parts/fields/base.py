"""What a random field must supply, and one from a user's sampler."""

import abc
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..._data.interval import Interval
from ..._data.regions.coordinates import AbstractLocated, is_resolved, relative_to
from ..._data.status import Status, first_failure
from ..._data.windows import Window, as_window
from ..._numerics.arrays import float_dtype, parts_of, replaced
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import nan_unless, or_nan
from ..._numerics.variates import Seed, as_seed, child_seed, require_key, seed_from
from ..._runtime.modules import PrivateModule
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.tracing import concrete, eagerly
from ..functions import AbstractUserModule, arrays_and_rest
from ..parameters import Domain, is_in_domain, leaves_of, with_values
from ..rates.base import AbstractRandomRate, AbstractRate
from ..rates.constant import Constant
from ..rates.spatial import AbstractSpatialRate

Tree = TypeVar("Tree")


class FieldDraw(NamedTuple):
    """One realisation of a field."""

    rate: Any
    status: Int[Array, ""]
    # Of the random choices that do not move smoothly with the parameters.
    log_probability: Float[Array, ""]


class FieldSampler(PrivateModule):
    """A field on a window: how to draw it there, and how fine a grid that takes.

    A grid's shape is static, so it can be fitted only where the field and the window are concrete.
    """

    field: Any
    window: Any

    # What a realisation with an invalid rate means.
    failure: ClassVar[Status] = Status.INVALID_RATE

    @abc.abstractmethod
    def prepare(self) -> Callable[[Seed], FieldDraw]:
        """Does the work that all realisations share, and returns the function that draws one."""

    def as_draw(self, rate: Any, status: Array, log_probability: ArrayLike = 0.0) -> FieldDraw:
        """A realisation whose status also reports an invalid rate."""
        status = first_failure((status != 0, status), (~is_in_domain(rate), self.failure))
        return FieldDraw(rate, status, jnp.asarray(log_probability, float_dtype()))

    @property
    def size(self) -> int:
        """About how many numbers a realisation takes."""
        return 0

    def fitted(self) -> Any:
        """The field, with any default grid fitted to its scale on the window."""
        return self.field

    def refined(self, fitted: Any, region: Interval) -> Any:
        """A field from `fitted`, with any default grid made fine enough for a short region."""
        return fitted

    def resolves(self, region: Interval) -> Bool[Array, ""] | bool:
        """False if a default grid could not be refined, and is too coarse for a short region."""
        return True

    def grid_status(self) -> Int[Array, ""]:
        """`GRID_TOO_COARSE` if the grid is too coarse and no warning could say so, or else `OK`."""
        return first_failure()


class GridSampler(FieldSampler):
    """The sampler of a field that is only approximated on its grid."""

    is_judged: bool = eqx.field(static=True)

    @abc.abstractmethod
    def is_too_coarse(self) -> Bool[Array, ""]: ...

    def grid_status(self) -> Int[Array, ""]:
        if self.is_judged:
            return first_failure()
        return first_failure((lax.stop_gradient(self).is_too_coarse(), Status.GRID_TOO_COARSE))


class AbstractField(AbstractRandomRate):
    """A random rate. It holds the parameters, and its `FieldSampler` does the work."""

    @final
    @shardable
    def sample(self, key: PRNGKeyArray, window: Window) -> AbstractRate | AbstractSpatialRate:
        """Draws one realisation of the field.

        Args:
            key: a JAX random key.
            window: the interval or region that it must cover.

        Returns:
            A `rates` object, whose values are NaN if the field cannot be drawn.
        """
        field, window = to_working_precision((self, as_window(window)))
        return _sample(with_grids(field, window), require_key(key), window)

    @abc.abstractmethod
    def _sampler(self, window: Window) -> FieldSampler: ...


class AbstractGriddedField(AbstractField):
    """A field that is approximated on a grid, and so has a `GridSampler`."""

    # Whether the grid was judged on concrete values, where a coarse one got a warning.
    _is_judged: bool = eqx.field(static=True, repr=False)


class AbstractWindowChanger(abc.ABC):
    """A model whose parts run on other windows than its own, which their grids must follow."""

    @abc.abstractmethod
    def _with_grids(self, window: Window) -> Self:
        """A copy with `fitted_grids` applied to each part, on the window where that part runs."""


def sampler_of(field: AbstractField, window: Window) -> FieldSampler:
    """The one way to a field's workings from outside its class."""
    return field._sampler(window)  # noqa: SLF001


def realised(field: AbstractField, seed: Seed, window: Window) -> FieldDraw:
    """The realisation of a field that this seed gives."""
    return sampler_of(field, window).prepare()(seed)


def fitted_grids(tree: Tree, window: Window) -> Tree:
    """A concrete model or field, with each field's grid fitted to the window that it runs on."""

    def fit(node: Any) -> Any:
        if isinstance(node, AbstractWindowChanger):
            return node._with_grids(window)  # noqa: SLF001
        return sampler_of(node, window).fitted() if _is_field(node) else node

    return jax.tree.map(
        fit, tree, is_leaf=lambda node: isinstance(node, AbstractField | AbstractWindowChanger)
    )


def with_grids(model: Tree, window: Window, regions: Sequence[Interval] = ()) -> Tree:
    """Fits a model's or a field's grids to the window, unless `jit` or `vmap` hides a value.

    The grids are also refined for any `regions` in time that will be asked about.
    """
    if not parts_of(model, AbstractField) or (known := concrete((model, window))) is None:
        return model
    given, window = known

    def refined(region: Interval, node: Any, given: Any) -> Any:
        return sampler_of(given, window).refined(node, region) if _is_field(node) else node

    with eagerly():
        fitted = fitted_grids(given, window)
        for region in concrete(regions) or ():
            fitted = jax.tree.map(partial(refined, region), fitted, given, is_leaf=_is_field)
    return jax.tree.unflatten(jax.tree.structure(fitted), jax.tree.leaves(model))


def grids_serve(model: Any, window: Any, regions: Sequence[Interval]) -> Bool[Array, ""] | bool:
    """Whether every field's grid is fine enough for each of these regions in time."""
    serve = True
    for field, region in itertools.product(parts_of(model, AbstractField), regions):
        sampler, region = lax.stop_gradient((sampler_of(field, window), region))
        serve &= sampler.resolves(region)
    return serve


def _is_field(node: Any) -> bool:
    return isinstance(node, AbstractField)


def grid_size(model: Any, window: Window) -> int:
    """About how many numbers it takes to draw every field in a model."""
    return sum(sampler_of(field, window).size for field in parts_of(model, AbstractField))


class _Sampler(AbstractUserModule):
    """A user's function from a key to a number or a rate, made to return a rate."""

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
    """Any random field, from a sampler of your own: Z = fn(key).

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
    def fn(self) -> Callable[[PRNGKeyArray], Any]:
        """The function that was given."""
        return self._fn.original

    def _sampler(self, window: Window) -> FieldSampler:
        return _FunctionSampler(self, window, self._fn)

    def _relative_to(self, origin: Extended) -> Self:
        return replaced(self, _fn=_TranslatedSampler(self._fn, origin))

    def _is_resolved(self, window: Window) -> Bool[Array, ""]:
        return is_resolved(window, lax.stop_gradient(self._fn)(as_seed(jnp.zeros(2, jnp.uint32))))


class _FunctionSampler(FieldSampler):
    fn: Callable[[Seed], Any]

    def prepare(self) -> Callable[[Seed], FieldDraw]:
        return lambda seed: self.as_draw(self.fn(seed), first_failure())


def _value_somewhere(sampler: _Sampler, place: Array, number: Array) -> Array:
    """The rate at a place, in the realisation whose seed is made from `number`."""
    tag = lax.bitcast_convert_type(number.astype(jnp.float32), jnp.uint32)
    rate = sampler(child_seed(as_seed(jnp.zeros(2, jnp.uint32)), tag))
    return (
        rate.value_at_points(place[None]) if place.ndim else rate.value_at(Extended.of(place[None]))
    )


@program
def _sample(field: AbstractField, key: PRNGKeyArray, window: Window) -> Any:
    rate, status, _ = realised(field, seed_from(key), window)
    return nan_rate_unless((status == 0) & is_in_domain(field) & window.is_valid(), rate)


def nan_rate_unless(valid: Bool[Array, ""], rate: Any) -> Any:
    """The rate if `valid`, and otherwise a copy whose parameters are NaN."""
    values = {x.name: or_nan(valid, x.value) for x in leaves_of(rate) if x.domain.is_estimated}
    return with_values(rate, values)
