"""Replace each event of one process with an independent copy of another."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._data.events import Events
from ..._data.interval import Interval, as_interval
from ..._data.records import as_capacity
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.scaled import Scaled
from ..._numerics.variates import Seed, child_seed, require_key, seed_from
from ..._parts.parameters import Domain, parts_of
from ..._parts.rates.base import AbstractRate
from ..base import AbstractProcess, finished
from ..checks import check_types
from ..generating.weighting import Factor, Grid, Marks, Weighting
from .base import CLUSTERING, PART, AbstractCombinator, operand, require_part
from .satellites import Satellites, offsets_within

# The satellites' time scale is not known, so grade the mesh down to this share of the window.
_LAYER = 1e-5
_CENTRES_AT_ONCE = 16


class Cluster(AbstractCombinator):
    """Each centre y has its own satellites, shifted by y: G[z] = G_centres[y ↦ G_sat[z(y + ·)]].

    A sample's `capacity` must hold the centres too.

    Args:
        centres: any model.
        satellites: a model of the times since a centre, such as `Poisson(rates.LogLinear(a, -b))`
            or `SingleFamily(kernel)`. The result has its types and marks.
        span: the interval of such times, which may start below zero. The centres then run on a
            wider window, so that none that matters is missed. By default they run on the window
            itself, and satellites from their centre to the window's end.
        keep_centres: whether the centres are events too.
    """

    centres: Any
    satellites: Any
    span: Interval | None = eqx.field(metadata=Domain.EDGE.tag)
    keep_centres: bool = eqx.field(static=True)

    def __init__(
        self,
        centres: AbstractProcess,
        satellites: AbstractProcess,
        *,
        span: Interval | None = None,
        keep_centres: bool = False,
    ) -> None:
        self.centres = require_part(centres, "centres")
        self.satellites = require_part(satellites, "satellites")
        self.span = None if span is None else as_interval(span, "span")
        self.keep_centres = bool(keep_centres)
        if keep_centres:
            _check_alike(
                centres._type_shape == satellites._type_shape, centres._has_marks, satellites
            )

    @property
    def _type_shape(self) -> tuple[int, ...]:
        return self.satellites._type_shape

    @property
    def _has_marks(self) -> bool:
        return self.satellites._has_marks

    def _wider(self, window: Interval) -> Interval:
        """Where the centres run."""
        if self.span is None:
            return window
        zero = Extended.of(0.0)
        back = self.span._end.where(self.span.end > 0, zero)
        ahead = self.span._start.where(self.span.start < 0, zero)
        return Interval(window._start + -back, window._end + -ahead)

    def _draw_latent(self, seed: Seed, window: Interval, capacity: int) -> tuple[Events, PyTree]:
        wider, own = self._wider(window), child_seed(seed, CLUSTERING)
        centres, latent = self.centres._draw_latent(child_seed(seed, PART), wider, capacity)
        satellites = Satellites(self.satellites, self.span, own, centres, window)
        return satellites.draw(capacity, self.keep_centres), (latent, own, centres, window)

    def _score(self, latent: PyTree) -> Float[Array, ""]:
        inner, *rest = latent
        return self.centres._score(inner) + Satellites(self.satellites, self.span, *rest).score()

    def _log_pgfl(self, z: Weighting, window: Interval, grid: Grid) -> Scaled:
        z = z.within(window)

        def around(centre: Extended) -> Factor:
            shifted = z.after(lambda t: t + centre, z.breaks + -centre)
            reach = offsets_within(self.span, centre, window)
            return Factor.of(self.satellites._log_pgfl(shifted, reach, grid))

        def at(t: Extended, _: Marks) -> Factor:
            size = min(_CENTRES_AT_ONCE, t.shape[0])
            rows = t.map(lambda x: jnp.pad(x, (0, -len(x) % size), "edge").reshape(-1, size))
            values = lax.map(jax.checkpoint(jax.vmap(around)), rows)
            values = values.map(lambda x: x.reshape(-1, 1)[: t.shape[0]])
            return values.times(z.at(t, None)) if self.keep_centres else values

        # Where a jump of the satellites' rate meets one of z, the average has a kink.
        kinks = Extended.of(np.zeros(1)).map(
            lambda *x: jnp.hstack(x),
            *([self.span._start, self.span._end] if self.span else []),
            *(rate._jumps() for rate in parts_of(self.satellites, AbstractRate)),
        )

        def probe(t: Extended, _: Marks) -> Array:
            moved = (t[:, None] + kinks[None]).map(jnp.ravel)
            return z.probe(moved, jnp.ones_like(moved.high)).reshape(*t.shape, -1)

        breaks = (z.breaks[:, None] + -kinks[None]).map(jnp.ravel)
        outer = Weighting(at, breaks, (probe,) * bool(z.probes), layer=_LAYER * window.measure)
        return self.centres._log_pgfl(outer, self._wider(window), grid)

    def _rough_count(self, window: Interval) -> tuple[float, float]:
        start, end = window.to_numpy()
        centres, spread = self.centres._rough_count(self._wider(window))
        size, variance = self.satellites._rough_count(self.span or Interval(0.0, end - start))
        size += self.keep_centres
        return centres * max(size, 1), centres * variance + spread * max(size, 1) ** 2

    def _offspring(self) -> Float[Array, "types types"]:
        return block_diag(self.centres._offspring(), self.satellites._offspring())


def add_satellites(
    key: PRNGKeyArray,
    centres: Events,
    satellites: AbstractProcess,
    *,
    capacity: int,
    span: Interval | None = None,
    keep_centres: bool = False,
) -> Events:
    """The satellites of given centres that fall in their window, as in `Cluster`. It is pure."""
    centres, satellites = operand(centres, "add_satellites"), require_part(satellites, "satellites")
    if keep_centres:
        alike = (centres._types is None) == (not satellites._type_shape)
        _check_alike(alike, centres.marks is not None, satellites)
        check_types(satellites, centres)
    parts = to_working_precision((satellites, None if span is None else as_interval(span, "span")))
    return _add(require_key(key), centres, *parts, as_capacity(capacity), bool(keep_centres))


@partial(jax.jit, static_argnames=("capacity", "keep_centres"))
def _add(
    key: PRNGKeyArray, centres: Events, model: Any, span: Any, capacity: int, keep_centres: bool
) -> Events:
    satellites = Satellites(
        model, span, child_seed(seed_from(key), CLUSTERING), centres, centres.window
    )
    return finished(model, satellites.draw(capacity, keep_centres))


def _check_alike(same_types: bool, marked_centres: bool, satellites: AbstractProcess) -> None:
    if not same_types or marked_centres or satellites._has_marks:
        raise ValueError(
            "With `keep_centres`, the centres and satellites must have the same types and no "
            "marks. Mark the result instead."
        )
