"""Sums over points and over pairs, and their means by the formulas of Campbell and Mecke."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ..._data.checks import require_single
from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.points import Points, as_box
from ..._data.realisation import with_clean_padding
from ..._data.rearranging import selected
from ..._data.regions.area import geometry_of
from ..._data.regions.ball import to_direction
from ..._data.regions.base import local_origin
from ..._data.regions.coordinates import localised
from ..._data.status import Status, first_failure
from ..._data.windows import Window, as_window, warn_if_places_are_rounded
from ..._models.base import AbstractProcess
from ..._models.second_order import AbstractSecondOrderProcess
from ..._models.validity import scorable
from ..._numerics.arrays import float_dtype, take
from ..._numerics.closures import Closure
from ..._numerics.cubature import norm, unit_ball_volume
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import or_nan
from ..._numerics.jumps import zero_unless_jumping
from ..._numerics.loops import map_in_batches
from ..._parts.functions import takes_marks
from ..._parts.parameters import check_domains, is_in_domain
from ..._parts.rates.baseline import Baseline
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.tracing import is_traced
from ..expectation.estimate import Estimate
from ..inputs import require_model
from .neighbours import plain_places

_PAIRS_AT_ONCE = 2**16
_SHIFTS, _SOBOL_POWER = 16, 15
# Distances are followed from the window's diameter down this far.
_E_FOLDS, _RADII = 18, 256


@shardable
def point_sum(points: Points | Events, f: Callable[..., Any], *, others: bool = False) -> Array:
    """Σ f(x) over the points or times, or Σ f(x, mark) if `f` takes two arguments.

    Args:
        points: one pattern, or one sequence of events.
        f: a JAX function, which may return an array.
        others: whether to sum f(x, the pattern without x), as in the formula of Slivnyak and Mecke.

    Returns:
        The sum, with the shape of one value of `f`. It is NaN if the points are not `ok`.
    """
    points, places = _ready(points)

    def term(slot: Array) -> Array:
        if others:
            return f(places[slot], selected(points, jnp.arange(points.capacity) != slot))
        return f(places[slot], take(points.marks, slot)) if takes_marks(f) else f(places[slot])

    # Padding repeats the first point, at which `f` is known to be defined.
    slots = jnp.where(points.mask, jnp.arange(points.capacity), 0)
    size = max(1, _PAIRS_AT_ONCE // points.capacity) if others else points.capacity
    return _total(map_in_batches(jax.checkpoint(term), slots, size), points.mask, points.ok)


@shardable
def pair_sum(points: Points | Events, f: Callable[[Array, Array], Any]) -> Array:
    """Σ f(x, y) over ordered pairs of distinct points, in quadratic time and linear memory.

    Args:
        points: one pattern, or one sequence of events.
        f: a JAX function of two points or times, which may return an array.

    Returns:
        The sum, with the shape of one value of `f`. It is NaN if the points are not `ok`.
    """
    points, places = _ready(points)
    slots, apart = jnp.arange(points.capacity), jnp.stack([places[0], places[0] + 1])
    ends = jnp.concatenate([jnp.where(points.count > 1, places[jnp.arange(2)], apart), places])

    def row(slot: Array) -> Array:
        wanted = points.mask & (slots != slot) & points.mask[slot]
        # The pairs that do not count repeat the first one that does.
        first, second = ends[jnp.where(wanted, slot + 2, 0)], ends[jnp.where(wanted, slots + 2, 1)]
        return _total(jax.vmap(f)(first, second), wanted, points.ok)

    rows = map_in_batches(jax.checkpoint(row), slots, max(1, _PAIRS_AT_ONCE // len(slots)))
    return jnp.sum(rows, axis=0)


@shardable
def expected_pair_sum(
    model: AbstractProcess, f: Callable[[Array, Array], Any], window: Window
) -> Estimate:
    """E `pair_sum` = ∫∫ f(x, y) λ(x) λ(y) g(|x − y|), by 16 shifts of 32,768 of Sobol's points.

    Args:
        model: a process with a known rate λ and pair correlation g.
        f: a JAX function of two points or times, which may return an array.
        window: the window in which both points lie.

    Returns:
        The estimate, with its standard error over the shifts.
    """
    require_model("expected_pair_sum", model)
    if not is_traced(model):
        check_domains(model)
    model, window = to_working_precision((model, as_window(window)))
    model.check_window(window)
    if not isinstance(model, AbstractSecondOrderProcess):
        raise TypeError(f"{type(model).__name__} has no pair correlation. Use `expectation`.")
    place = jnp.zeros(() if isinstance(window, Interval) else (window.dimension,), float_dtype())
    closure = Closure(f, place, place)
    warn_if_places_are_rounded(window)
    means = _pair_integrals(model, closure, window)
    means += _zero_unless_pairs_jump(closure, window)
    status = first_failure(
        (~is_in_domain(model), Status.INVALID_PARAMETERS),
        (~window.is_valid(), Status.INVALID_WINDOW),
    )
    value, error = (or_nan(status == 0, x) for x in (means.mean(0), means.std(0, ddof=1)))
    return Estimate(value, error / _SHIFTS**0.5, status, _SHIFTS << _SOBOL_POWER)


def _ready(points: Any) -> tuple[Any, Array]:
    points = with_clean_padding(scorable(to_working_precision(require_single(points))))
    return points, plain_places(points)


def _total(values: Array, wanted: Array, ok: Array) -> Array:
    values = values if jnp.iscomplexobj(values) else values.astype(float_dtype())
    # A failed sum takes in its padding, which carries the NaN to whatever `f` closes over.
    wanted = (wanted | ~ok).reshape(-1, *(1,) * (values.ndim - 1))
    return or_nan(ok, jnp.sum(jnp.where(wanted, values, 0), axis=0))


def _region_of(window: Window) -> tuple[Any, Callable[[Array], Array]]:
    """The window as a region near the origin, and the map back to the user's places."""
    if isinstance(window, Interval):
        return as_box(window), lambda x: window.start + x[:, 0]
    return localised(window, window), lambda x: x + local_origin(window).high[None]


def _zero_unless_pairs_jump(f: Closure, window: Window) -> Array:
    message = "`f` jumps as its parameters move, so its gradient would be biased. Smooth the jump."
    example = jax.eval_shape(lambda: take(_some_pairs(window), 0))
    return zero_unless_jumping(f, example, Partial(_some_pairs, window), message)


def _some_pairs(window: Window) -> tuple[Array, Array]:
    region, outward = _region_of(window)
    first, second = jnp.split(outward(region.sample(jax.random.key(0), 8192)), 2)
    return first, second


@program
def _pair_integrals(model: Any, f: Closure, window: Window) -> Float[Array, "shifts ..."]:
    from scipy.stats import qmc

    (region, outward), model = _region_of(window), localised(window, model)
    geometry = geometry_of(region)
    width = 2 * geometry.cube_dimension
    sobol = qmc.Sobol(width, rng=0).random_base2(_SOBOL_POWER).astype(float_dtype())

    def rate(x: Array) -> Array:
        if isinstance(window, Interval) and hasattr(model, "conditional_intensity"):
            # Only a Poisson process has both an intensity and a pair correlation.
            return Baseline(model.rate).value_at(window.exact_start + Extended.of(x[:, 0])).sum(1)
        return model.mean_rate(x)

    def mean(x: Array, y: Array, weights: Array) -> Array:
        values = jax.vmap(f)(outward(x), outward(y)).astype(x.dtype)
        return jnp.tensordot(rate(x) * rate(y) * weights, values, 1, precision="highest") / len(x)

    def integral(shift: Array) -> Array:
        """Uniform pairs give the 1 in g. They would miss a narrow peak, so g − 1 has its own."""
        u, v = jnp.split((sobol + shift[None, 1:]) % 1, 2, axis=1)
        (x, x_weights), (y, y_weights) = map(geometry.weighted_points, (u, v))
        dimension = region.dimension
        folds = _E_FOLDS * (jnp.arange(_RADII, dtype=x.dtype) + shift[0]) / _RADII
        radii = norm(region.bounds[1] - region.bounds[0]) * jnp.exp(-folds)
        shells = _E_FOLDS * dimension * unit_ball_volume(dimension) * radii**dimension
        shells *= model.excess_pairs(radii, dimension, False)
        radii, shells = (jnp.repeat(each, len(x) // _RADII) for each in (radii, shells))
        near = x + radii[:, None] * to_direction(v[:, :dimension])
        inside = region.indicator(near)
        near, shells = jnp.where(inside[:, None], near, y), jnp.where(inside, shells, 0)
        return mean(x, y, x_weights * y_weights) + mean(x, near, x_weights * shells)

    return lax.map(
        integral, np.random.default_rng(0).random((_SHIFTS, 1 + width)).astype(float_dtype())
    )
