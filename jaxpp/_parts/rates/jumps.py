"""Where rates in time jump, and step functions that lie above them."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._data.interval import Interval
from ..._data.status import Status, first_failure
from ..._numerics import chebyshev
from ..._numerics.arrays import float_dtype
from ..._numerics.extended import Extended, search_sorted
from ..._numerics.quadrature import partition
from ..parameters import unchecked
from .base import USER_CELLS, AbstractRate, guarded
from .constant import Constant
from .covariates import Covariates
from .function import Function
from .log_linear import LogLinear
from .periodic import AbstractPeriodic, Harmonic, Periodic, cell_end, steps_above
from .piecewise import PiecewiseConstant

# A rate that comes with no bound is taken to stay below this multiple of its values nearby.
_MARGIN = 1.5
# An exponential gets two steps for each of so many e-folds below its highest value.
_E_FOLDS = 64


def is_stepped(rate: AbstractRate) -> bool:
    """Whether it is constant between its jumps."""
    return isinstance(rate, Constant | Covariates | Periodic | PiecewiseConstant)


def repeats(rate: AbstractRate) -> bool:
    """Whether it has endless cells, whose ends `next_jump` finds and `listed_jumps` omits."""
    return isinstance(rate, AbstractPeriodic)


def listed_jumps(rates: Sequence[AbstractRate]) -> Extended:
    """The `jump_times` of all the rates, in no order."""
    return Extended.of(np.zeros(0)).map(lambda *x: jnp.hstack(x), *(x.jump_times() for x in rates))


def next_jump(rates: Sequence[AbstractRate], t: Extended, limit: Extended) -> Extended:
    """The first time after each `t` at which one of the rates jumps, or `limit` if sooner."""
    for rate in rates:
        if isinstance(rate, AbstractPeriodic):
            jump = cell_end(rate, t)
        elif size := (jumps := rate.jump_times()).shape[0]:
            passed = search_sorted(jumps, t, inclusive=True)
            jump = jumps[passed].where(passed < size, limit)
        else:
            continue
        limit = jump.where(limit - jump > 0, limit)
    return limit


def even_cuts(rates: Sequence[AbstractRate], others: int) -> Float[np.ndarray, " cuts"]:
    """Further cuts for an integral that has so many `others`, as shares of its range.

    They keep a narrow peak from going unseen, and any piece from holding most of the periods.
    """

    def wanted(rate: AbstractRate) -> int:
        if isinstance(rate, Function):
            return rate.panels // 2
        if repeats(rate):
            return max(others // 2, 32)
        return 1 if guarded(rate) is rate else USER_CELLS

    cells = max(map(wanted, rates), default=1)
    return np.arange(1, cells, dtype=float_dtype()) / cells


def envelope(rate: AbstractRate, window: Interval) -> tuple[AbstractRate, Int[Array, ""]]:
    """A stepped rate that this one stays below in the window, and a status if none was found."""
    ok, start, length = first_failure(), window.exact_start, window.measure
    if is_stepped(rate):
        return rate, ok
    if isinstance(rate, Harmonic):
        return steps_above(rate), ok
    if isinstance(rate, LogLinear):
        steps = jnp.minimum(jnp.arange(0.5, _E_FOLDS, 0.5) / jnp.abs(rate.slope), length)
        knots = jnp.where(rate.slope > 0, length - steps[::-1], steps)
        return _above_samples(rate, start, _with_ends(knots, length)), ok
    if (bound := rate.upper_bound(window)) is not None:
        return Constant(jnp.asarray(bound, length.dtype)), ok
    if isinstance(rate, Function):
        edges, converged = partition(
            lambda x: rate.value_at(Extended.of(x)), window.start, window.end, rate.panels
        )
        steps = _above_samples(rate, Extended.of(0.0), edges)
        is_valid = jnp.all(steps.values >= 0)
        return steps, first_failure(
            (~is_valid, Status.INVALID_RATE), (~converged, Status.INTEGRAL_UNRESOLVED)
        )
    knots = jnp.append(length * even_cuts([rate], 0), (rate.jump_times() - start).clip(0, length))
    edges = _with_ends(jnp.sort(knots), length)
    steps, times = _above_samples(rate, start, edges), start + Extended.of(edges)
    # A peak that fits between the samples still shows in the rate's own integral.
    masses = jax.vmap(rate.cumulative)(times[:-1], times[1:])
    is_hidden = jnp.any(masses > steps.values * jnp.diff(edges) + 1e-5 * jnp.sum(masses))
    return steps, first_failure((is_hidden, Status.BOUND_EXCEEDED))


def _with_ends(knots: Float[Array, " knots"], length: Float[Array, ""]) -> Float[Array, " knots+2"]:
    return jnp.hstack([0 * length, knots, length])


def _above_samples(rate: AbstractRate, origin: Extended, edges: Array) -> PiecewiseConstant:
    """Steps between these offsets from `origin`, at a multiple of the largest sample in each."""
    nodes = chebyshev.NODES.astype(edges.dtype)[None]
    offsets = edges[:-1, None] * (1 - nodes) + edges[1:, None] * nodes
    largest = jnp.max(guarded(rate).value_at(origin + Extended.of(offsets)), axis=1)
    # Rounding may put an edge on either side of a jump, so a step covers its neighbours too.
    beside = jnp.pad(largest, 1)
    largest = jnp.maximum(largest, jnp.maximum(beside[:-2], beside[2:]))
    breaks = origin + Extended.of(edges[1:-1])
    return unchecked(PiecewiseConstant, _breaks=breaks, values=_MARGIN * largest)
