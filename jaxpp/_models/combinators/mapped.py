"""Move every event by an increasing function of its time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.status import Status, first_failure, first_of
from ..._numerics.arrays import is_traced, nan_unless
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.panels import nonzero
from ..._numerics.roots import increasing_root
from ..._numerics.scaled import Scaled
from ..._numerics.variates import Seed
from ..._parts.functions import UserFunction
from ..._parts.parameters import Domain
from ..base import AbstractProcess
from ..generating.weighting import Grid, Weighting
from .base import AbstractWrapper, operand, require_part

_CHECKED_POINTS = 257


class Mapped(AbstractWrapper):
    """Each event t of a model is moved to φ(t): G[z] = G_model[z ∘ φ].

    The model runs on the times that φ takes into the window, which are found by root finding.

    Args:
        fn: φ, a continuous and strictly increasing JAX function of one time, or such a module. It
            gets times in the working type, so in float32 keep them small.
    """

    model: Any
    _fn: UserFunction = eqx.field(metadata=Domain.REAL.tag)

    def __init__(self, model: AbstractProcess, fn: Callable[[Array], ArrayLike]) -> None:
        self.model, self._fn = require_part(model, "model"), _as_map(fn)

    @property
    def fn(self) -> Any:
        return self._fn.original

    def _draw_latent(self, seed: Seed, window: Interval, capacity: int) -> tuple[Events, PyTree]:
        source, valid = _preimage(self._fn, window)
        events, latent = self.model._draw_latent(seed, source, capacity)
        return _moved(events._with_clean_padding(), self._fn, window, valid), latent

    def _score(self, latent: PyTree) -> Float[Array, ""]:
        return self.model._score(latent)

    def _biased(self) -> Any:
        return eqx.tree_at(
            lambda x: x._fn, super()._biased(), jax.tree.map(lambda _: True, self._fn)
        )

    def _log_pgfl(self, z: Weighting, window: Interval, grid: Grid) -> Scaled:
        source, valid = _preimage(self._fn, window)
        breaks = z.breaks.clip(window._start, window._end).high
        ends = (
            jnp.broadcast_to(x, breaks.shape) for x in lax.stop_gradient((source.start, source.end))
        )
        moved = z.after(
            lambda t: _image(self._fn, t, window), Extended.of(_solve(self._fn, breaks, *ends))
        )
        # A layer keeps its share of the window.
        stretch = lax.stop_gradient(nonzero(source.measure) / nonzero(window.measure))
        result = self.model._log_pgfl(moved._replace(layer=z.layer * stretch), source, grid)
        return result._replace(factor=nan_unless(valid, result.factor))

    def _rough_count(self, window: Interval) -> tuple[float, float]:
        return self.model._rough_count(_preimage(self._fn, window)[0])


def map_times(events: Events, fn: Callable[[Array], ArrayLike]) -> Events:
    """The events and their window, moved by an increasing function as in `Mapped`. It is pure."""
    moved = _map_times(operand(events, "map_times"), to_working_precision(_as_map(fn)))
    if not is_traced(moved) and moved.status == Status.INVALID_MAP != events.status:
        raise ValueError(Status.INVALID_MAP.message)
    return moved


@jax.jit
def _map_times(events: Events, fn: UserFunction) -> Events:
    window = Interval(fn(events.window.start), fn(events.window.end))
    return _moved(events, fn, window, _is_increasing(fn, events.window))._with_clean_padding()


def _as_map(fn: Any) -> UserFunction:
    function = UserFunction(fn, "fn")
    if function.reads_marks:
        raise TypeError("`fn` must take one argument, the time.")
    return function


def _image(fn: UserFunction, t: Extended, window: Interval) -> Extended:
    return Extended.of(fn.each(t.high)).clip(window._start, window._end)


def _moved(events: Events, fn: UserFunction, window: Interval, valid: Array) -> Events:
    times = _image(fn, events._times, window)
    valid &= jnp.all(jnp.diff(times.high) >= 0)
    status = first_of(first_failure((~valid, Status.INVALID_MAP)), events.status)
    return replace(events, _times=times, window=window, status=status)


def _is_increasing(fn: UserFunction, window: Interval) -> Bool[Array, ""]:
    values = fn.each(jnp.linspace(window.start, window.end, _CHECKED_POINTS))
    steps = jnp.diff(values)
    return jnp.all(jnp.isfinite(values) & (steps.min() >= 0)) & (
        (window.measure == 0) | jnp.all(values[16::16] > values[:-16:16])
    )


@jax.jit
def _preimage(fn: UserFunction, window: Interval) -> tuple[Interval, Bool[Array, ""]]:
    """Bracket each end between powers of two. Searching from the right suits t² and log t too."""
    targets = jnp.stack([window.start, window.end])
    powers = 2.0 ** np.arange(-40, 60)
    ladder = jnp.asarray(np.concatenate([-powers[::-1], [0], powers]), targets.dtype)
    below = lax.stop_gradient(fn).each(ladder)[None] <= targets[:, None]
    rung = len(ladder) - 1 - jnp.argmax(below[:, ::-1], axis=1)
    bracketed = jnp.all(jnp.any(below, axis=1) & ~below[:, -1])
    ends = _solve(fn, targets, ladder[rung], ladder[rung + 1])
    source = Interval(*jnp.where(bracketed, ends, 0))
    return source, bracketed & _is_increasing(fn, source)


def _solve(fn: UserFunction, targets: Array, lower: Array, upper: Array) -> Array:
    scale = jnp.maximum(jnp.abs(lower), jnp.abs(upper))
    root = increasing_root(lambda x: fn.each(x) - targets, (lower + upper) / 2, lower, upper, scale)
    # A root at the bracket's end, such as 0 for t², may have no slope to converge by.
    exact = lax.stop_gradient(fn.each(lower) == targets)
    return root + lax.stop_gradient(jnp.where(exact, lower - root, 0))
