"""Any function of time or of position as a rate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._data.interval import Interval
from ..._data.regions.base import AbstractRegion
from ..._data.regions.sections import Coords
from ..._data.status import Status
from ..._numerics import limits
from ..._numerics.extended import Extended, search_sorted
from ..._numerics.failure import nan_unless
from ..._numerics.limits import whole_number
from ..._numerics.quadrature import Partition, integrate_panel, partition
from ..._numerics.roots import increasing_root
from ..._numerics.variates import Seed
from ..functions import UserFunction
from ..parameters import Domain, as_scalar
from .base import AbstractBuiltInRate, non_negative
from .spatial import AbstractBuiltInSpatialRate, SpatialAlgorithms
from .thinning import thinned_times
from .time_change import Arrivals, time_change


@final
class Function(AbstractBuiltInRate, AbstractBuiltInSpatialRate):
    """rate(t) = fn(t), for a JAX function from one time to one non-negative number.

    The integral is by adaptive quadrature, to an estimated relative error of 1e-10 (1e-5 in
    float32), and is NaN where that is not reached. `fn` gets times in the working type. Rounding
    them adds an error of at most the rate's total variation times their resolution, and the
    integral is NaN if that exceeds 1e-7 of it (1e-3 in float32). So in float32, keep times small.

    In space `fn` takes one point's coordinates. Its integral is by a rule of about 8 · `panels`
    nodes, and is NaN if a coarser one differs by 1e-4 of it. Samples are always by thinning, from
    1.5 times the largest value on that rule unless there is a `bound`. A peak that fits between
    the nodes, which by default are about 1% of a plane window's side apart, can go unseen. Calling
    this object takes times, so evaluate it in space with `at_coords`.

    Args:
        fn: a function, or an Equinox module. A module's floats are parameters, with paths such as
            `"rate.fn.amplitude"`.
        bound: if given, samples come from thinning a process of this rate, and one that is too low
            is reported. Otherwise they come from inverting the integral.
        panels: the quadrature's budget, at 17 evaluations each. Half are spread evenly, so a peak
            under about 1 / (5 · panels) of the window wide can go unseen. Each jump uses about 30.

    Examples:
        >>> float(pp.rates.Function(lambda t: 1 + t**2)(2.0))
        5.0
    """

    _fn: UserFunction = eqx.field(metadata=Domain.REAL.tag)
    bound: Float[Array, ""] | None = eqx.field(metadata=Domain.CONSTANT.tag)
    panels: int = eqx.field(static=True)
    _has_closed_integral: ClassVar[bool] = False

    def __init__(
        self,
        fn: Callable[[Array], ArrayLike],
        bound: ArrayLike | None = None,
        *,
        panels: int = 2048,
    ) -> None:
        self._fn = UserFunction(fn, "fn")
        if self._fn.reads_marks:
            raise TypeError("`fn` must take one argument, the time or the position.")
        self.bound = None if bound is None else as_scalar(bound, "bound", Domain.NON_NEGATIVE)
        self.panels = whole_number(panels, "panels", limits.PANELS, 2)

    @property
    def fn(self) -> Any:
        """The function or module, with its present parameters."""
        return self._fn.original

    def is_valid(self) -> Bool[Array, ""] | bool:
        return self.bound is None or self.bound >= 0

    def _values(self, t: Float[Array, "*times"]) -> Float[Array, "*times"]:
        values = self._fn.each(t.ravel())
        if values.size != t.size:
            raise ValueError(
                f"`fn` must return one number for one time; got shape {values.shape[1:]}."
            )
        return non_negative(values).reshape(t.shape)

    def value_at(self, t: Extended) -> Float[Array, "*times"]:
        return self._values(t.high)

    def value_at_points(self, x: Coords) -> Float[Array, " points"]:
        values = self._fn.each(x)
        if values.size != len(x):
            raise ValueError(
                f"`fn` must return one number for one point; got shape {values.shape[1:]}."
            )
        return non_negative(values).ravel()

    def upper_bound(self, window: Interval | AbstractRegion, /) -> Float[Array, ""] | None:
        if self.bound is not None or isinstance(window, Interval):
            return self.bound
        return self._algorithms.grid_bound(window)

    @property
    def _algorithms(self) -> SpatialAlgorithms:
        return SpatialAlgorithms(self, max(8, round((8 * self.panels) ** 0.5)))

    def _partition(self, lower: Array, upper: Array) -> Partition:
        return partition(self._values, lower, upper, self.panels)

    def cumulative(self, start: Extended, t: Extended) -> Float[Array, "*times"]:
        if not t.high.size:
            return jnp.zeros_like(t.high)
        ends = t.map(jnp.append, start)
        lowest, highest = ends[jnp.argmin(ends.high)], ends[jnp.argmax(ends.high)]
        # The ends of the range move with `ends` below, not with the panels.
        edges, converged = self._partition(*lax.stop_gradient((lowest.high, highest.high)))
        totals = jnp.pad(
            jnp.cumsum(integrate_panel(self._values, edges[:-1], jnp.diff(edges))), (1, 0)
        )
        panel = search_sorted(Extended(edges[1:-1], ()), Extended(ends.high, ()))
        rest = integrate_panel(self._values, edges[panel], ends - Extended.of(edges[panel]))
        integral = (totals[panel[:-1]] - totals[panel[-1]]) + (rest[:-1] - rest[-1])
        return nan_unless(converged, integral.reshape(t.shape))

    def _weights(self, window: Interval, edges: Extended) -> Float[Array, "panels nodes"]:
        cuts, converged = self._partition(window.start, window.end)
        knots = cuts - lax.stop_gradient(window.start)
        return nan_unless(converged, self._weights_between(window, edges, knots))

    def _arrivals(self, seed: Seed, window: Interval, capacity: int) -> Arrivals:
        if self.bound is not None:
            return thinned_times(seed, self.value_at, self.bound, window, capacity)
        cuts, converged = self._partition(window.start, window.end)
        edges = window.exact_end.where(
            cuts == window.end, window.exact_start.where(cuts == window.start, Extended.of(cuts))
        )
        widths = edges[1:] - edges[:-1]
        masses = integrate_panel(self._values, cuts[:-1], widths)

        def invert(cell: Array, mass: Array) -> Array:
            left, width = cuts[cell], widths[cell]
            return increasing_root(
                lambda offset: integrate_panel(self._values, left, offset) - mass,
                width * mass / jnp.where(masses > 0, masses, 1)[cell],
                jnp.zeros_like(width),
                width,
                width,
            )

        arrivals = time_change(seed, edges, masses, invert, capacity)
        unresolved = ~converged & (arrivals.status != int(Status.INVALID_RATE))
        return replace(
            arrivals, status=jnp.where(unresolved, int(Status.INTEGRAL_UNRESOLVED), arrivals.status)
        )
