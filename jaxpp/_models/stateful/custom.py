"""A user's own model, from a module with four methods."""

from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._algorithms.objective import AbstractObjective, GradientObjective
from ..._data.interval import Interval
from ..._data.regions.coordinates import AbstractLocated
from ..._numerics.arrays import float_dtype
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import nan_unless
from ..._parts.functions import AbstractUserModule, arrays_and_rest, changes_little, probed_places
from ..._parts.parameters import check_domains, leaves_of
from ..._runtime.tracing import is_traced
from ..fit_specification import FitSpecification
from .base import AbstractStatefulProcess, Scalar, StatefulFit

_METHODS = ("initial_state", "update", "intensity", "bound")
# A Hessian costs a gradient for each parameter.
_MOST_FOR_NEWTON = 64
# The fraction of the rate by which the drift of a module's own clock may change it.
_LARGEST_DRIFT = 0.01


class _Module(AbstractUserModule, AbstractLocated):
    """The user's module, split into its arrays and everything else."""

    def __init__(self, module: Any) -> None:
        self.arrays, self._static = arrays_and_rest(module)

    def _probe(self) -> Partial:
        return Partial(_after_one_event, self)

    def _relative_to(self, origin: Extended) -> Self:
        return self

    def _is_resolved(self, window: Interval) -> Bool[Array, ""]:
        """Whether rounding the time leaves the intensity nearly unchanged in this window.

        A module that reads `start` keeps the time in one float32, and adds each wait to it.
        """
        module = jax.lax.stop_gradient(self).original

        def rate_from(start: Scalar) -> Scalar:
            wait = jax.lax.stop_gradient(window.measure) * 2.0**-20
            return _as_floats(module.intensity(_first_state(module, start), wait)).sum()

        starts = jnp.append(jax.lax.stop_gradient(window.start), probed_places(window))
        sides = jnp.stack([starts, jnp.nextafter(starts, jnp.inf)])
        here, beside = jax.vmap(jax.vmap(rate_from))(sides)
        # Rounding waits of mean m to a spacing s loses (s / m)² / 24 of the time.
        rate = jnp.minimum(here[0], jnp.nanmean(here))
        lost = jnp.minimum((jnp.max(sides[1] - starts) * rate) ** 2 / 24, 1)
        variation = 1 - jnp.nanmin(here) / jnp.nanmax(here)
        return changes_little(beside - here, here) & ~(lost * variation > _LARGEST_DRIFT)


@final
class Custom(AbstractStatefulProcess):
    """A process in time that an Equinox module of yours defines. Its floats are the parameters.

    The module has these methods, in JAX. A state is any pytree of arrays, and `elapsed` is the time
    since it was last updated.

    - `initial_state(start)`, at the window's start. In float32 that is one rounded number, so if
      the intensity depends on it, keep times small. Where they are too large, a sample has the
      status `FUNCTION_UNRESOLVED` and a likelihood is NaN.
    - `update(state, elapsed, kind)`: the state just after an event of type `kind`.
    - `intensity(state, elapsed)`: a number, or a vector with one for each type.
    - `bound(state, elapsed)`: a number that the total intensity stays below from `elapsed` until
      the next event, or a pair of such a number and how much longer it holds.
    - optionally `compensator(state, elapsed)`: the integral of `intensity` from 0 to `elapsed`.
      Otherwise that comes from adaptive quadrature, and is NaN if it does not converge.

    Args:
        module: an instance with those methods.

    Examples:
        >>> import equinox as eqx
        >>> class Steady(eqx.Module):
        ...     rate: jax.Array
        ...
        ...     def initial_state(self, start):
        ...         return ()
        ...
        ...     def update(self, state, elapsed, kind):
        ...         return state
        ...
        ...     def intensity(self, state, elapsed):
        ...         return self.rate
        ...
        ...     bound = intensity
        >>> model = pp.Custom(Steady(jnp.array(2.0)))
        >>> float(model.intensity(1.5, pp.Events.from_times([1.0], pp.Interval(0, 2))))
        2.0
    """

    _module: _Module = eqx.field(metadata={"name": ""})
    _shape: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(self, module: Any) -> None:
        missing = [name for name in _METHODS if not callable(getattr(module, name, None))]
        if missing or isinstance(module, type):
            raise TypeError(
                f"`module` must be an instance with the methods {_METHODS}; {module!r:.60} "
                + (f"lacks {missing}." if missing else "is a class.")
            )
        self._module = _Module(module)
        self._shape = _checked_shape(to_working_precision(self._module))
        if not is_traced(self._module):
            check_domains(self._module)

    @property
    def module(self) -> Any:
        """The module that you gave, with the model's present parameters."""
        return self._module.original

    @property
    def type_shape(self) -> tuple[int, ...]:
        return self._shape

    def _initial_state(self, start: Scalar) -> PyTree:
        return _first_state(self.module, start)

    def _updated(self, state: PyTree, elapsed: Scalar, kind: Int[Array, ""]) -> PyTree:
        return _like(self.module.update(state, elapsed, kind), state)

    def _rates(self, state: PyTree, elapsed: Scalar) -> Float[Array, " types"]:
        rates = _as_floats(self.module.intensity(state, elapsed))
        return nan_unless(rates >= 0, rates)

    def _bound(self, state: PyTree, elapsed: Scalar) -> tuple[Scalar, Scalar]:
        bound = self.module.bound(state, elapsed)
        level, lasts = bound if isinstance(bound, tuple | list) else (bound, jnp.inf)
        return _as_floats(level).sum(), _as_floats(lasts).min()

    @property
    def _has_integral(self) -> bool:
        return hasattr(self.module, "compensator")

    def _integral(self, state: PyTree, elapsed: Scalar) -> Float[Array, " types"]:
        return _as_floats(self.module.compensator(state, elapsed))

    def fit_specification(self) -> FitSpecification:
        return _CustomFit(self, by_quadrature=not self._has_integral)


class _CustomFit(StatefulFit[Custom]):
    def objective(self, free: tuple[str, ...]) -> AbstractObjective:
        if sum(x.value.size for x in leaves_of(self.model) if x.name in free) > _MOST_FOR_NEWTON:
            return GradientObjective(free)
        return super().objective(free)


def _as_floats(value: Any) -> Float[Array, " size"]:
    return jnp.asarray(value, float_dtype()).ravel()


def _like(state: PyTree, example: PyTree) -> PyTree:
    return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), state, example)


def _first_state(module: Any, start: Scalar) -> PyTree:
    """The initial state, in the dtypes that an update gives, so that it may begin as a plain 0."""
    state = jax.tree.map(jnp.asarray, module.initial_state(start))
    updated = jax.eval_shape(lambda: module.update(state, start, jnp.zeros((), jnp.int32)))
    before, after = (jax.tree.map(jnp.shape, x) for x in (state, updated))
    if before != after:
        raise ValueError(
            f"`update` must keep the state's structure and shapes, {before}; it gave {after}."
        )
    return _like(state, updated)


def _checked_shape(module: _Module) -> tuple[int, ...]:
    """The shape of the intensity, which is () for one type."""

    def outputs(module: _Module) -> list[Array]:
        one, original = jnp.ones((), float_dtype()), module.original
        methods = [original.intensity, getattr(original, "compensator", original.intensity)]
        return [jnp.asarray(method(_first_state(original, one), one)) for method in methods]

    intensity, compensator = (x.shape for x in jax.eval_shape(outputs, module))
    if len(intensity) > 1 or intensity != compensator:
        raise ValueError(
            "`intensity` must return a number or a vector, and any `compensator` the same; got "
            f"shapes {intensity} and {compensator}."
        )
    return intensity


def _after_one_event(module: _Module, t: Scalar, lag: Scalar) -> Array:
    """The intensity `lag` after a first event, which itself comes `lag` after a start at `t`."""
    original = module.original
    state = original.update(_first_state(original, t), lag, jnp.zeros((), jnp.int32))
    return jnp.asarray(original.intensity(state, lag))
