"""Draw the clusters that reach a window, a block at a time, with room only for the points in it.

If steps have a limit, parents are drawn on the window's bounds widened by that. If not, each point
of a Poisson process of the right mean is given a parent and a size-biased cluster, which is kept
with a probability of one over its number of points in the window. That counts every cluster that
reaches the window once, however far away its parent is. Any thinning of the children comes last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._data.points import Points
from .._data.regions.base import AbstractRegion, interior_point, uniform_in
from .._data.regions.box import Box
from .._data.regions.sections import Coords
from .._data.status import Status, first_failure
from .._numerics.arrays import float_dtype, nonzero
from .._numerics.blocks import Buffer, fold_blocks, fold_members
from .._numerics.extended import Extended
from .._numerics.failure import nan_unless
from .._numerics.poisson_variates import LARGEST_MEAN
from .._numerics.recurrence import continued_sum, no_total, running_sum
from .._numerics.variates import Seed, child_seed, uniform, uniform_rows
from .._parts.functions import UserFunction
from .._parts.rates.spatial import AbstractSpatialRate, checked_integral, proposal_from
from .._parts.size_laws import SizeLaw
from .._parts.step_laws import StepLaw
from .._parts.stretching import Scalings
from .._runtime.vector_math import log_of_positive

State = TypeVar("State")
# The points so far and, if children are thinned, the highest probability of keeping one.
_Kept = tuple[Buffer, Any]

_CANDIDATES, _PLACES, _SIZES, _STEPS, _RETENTION = range(5)
_PARENTS_AT_ONCE, _CHILDREN_AT_ONCE = 128, 256


class Retention(NamedTuple):
    """A child at x is kept with the probability rate(x) / bound."""

    rate: AbstractSpatialRate
    bound: Float[Array, ""]


class ClusterSpecification(NamedTuple):
    """Poisson parents, each with a random number of children at independent steps from it."""

    parent_rate: AbstractSpatialRate
    sizes: SizeLaw
    steps: StepLaw
    stretch: UserFunction | None
    retention: Retention | None = None

    def stretch_at(self, parents: Coords) -> Scalings:
        """What multiplies each parent's steps, or NaN if it is singular or could lengthen one."""
        if self.stretch is None:
            return Scalings(jnp.ones_like(parents[:, 0]))
        values, (count, dimension) = self.stretch.each(parents), parents.shape
        if values.size != count and values.shape[1:] != (dimension, dimension):
            raise ValueError(
                f"`stretch` must return a number or a {dimension} × {dimension} matrix; got shape "
                f"{values.shape[1:]}."
            )
        values = values.ravel() if values.size == count else values
        is_valid = Scalings(values).are_contractions().reshape(-1, *(1,) * (values.ndim - 1))
        return Scalings(jnp.where(is_valid, values, jnp.nan))


class _Parents(NamedTuple):
    """A block of candidate parents, of which the `live` ones are real."""

    # Where a parent is, or its first child if the steps have no limit.
    place: Coords
    coords: Coords
    live: Bool[Array, " block"]
    size: Int[Array, " block"]
    weight: Float[Array, " block"]
    stretch: Scalings
    # The random numbers of a cluster's steps are addressed from here on.
    first_child: Int[Array, " block"]
    number: Int[Array, " block"]


class _Children(NamedTuple):
    """A block of children, of which the `live` ones are real."""

    # The row of each one's parent.
    group: Int[Array, " block"]
    coords: Coords
    steps: Coords
    live: Bool[Array, " block"]
    inside: Bool[Array, " block"]
    address: Int[Array, " block"]


class ClusterSampler(NamedTuple):
    """One realisation, fixed by its seed, which can be drawn again whenever it is needed."""

    clusters: ClusterSpecification
    seed: Seed
    window: AbstractRegion

    @property
    def _is_unbounded(self) -> bool:
        return self.clusters.steps.reach is None

    @property
    def _parent_region(self) -> AbstractRegion:
        """Where candidates are drawn: parents, or first children if steps have no limit."""
        if (reach := self.clusters.steps.reach) is None:
            return self.window
        lower, upper = self.window.bounds
        return Box(lower - reach, upper + reach)

    def _clusters_per_parent(self, sizes: SizeLaw) -> Any:
        return sizes.factorial_moments()[0] if self._is_unbounded else sizes.total_mass

    def draw(self, capacity: int, with_parents: bool) -> tuple[Points, Points | None]:
        """The points and, if asked for, the parents, whose slots are then the points' marks."""
        window, slot = self.window, jnp.zeros((), jnp.int32)

        def visit(state: tuple[_Kept, Any], parents: _Parents) -> tuple[_Kept, Any]:
            points, seen = state
            if self._is_unbounded:
                kept = self._chosen_once(parents)
                parents = parents._replace(live=kept, size=jnp.where(kept, parents.size, 0))
            slots = seen and seen.places(parents.live)

            def add(so_far: _Kept, children: _Children) -> _Kept:
                (points, highest), kept = so_far, children.inside
                if (retention := self.clusters.retention) is not None:
                    chance = _chances(retention, children)
                    kept, highest = self._retained(children), jnp.maximum(highest, chance.max())
                rows = (children.coords, slots[children.group] if seen else None)
                return points.extended(rows, kept), highest

            points = self._fold_children(add, points, parents, lambda x: x[0].overflowed)
            return points, seen and seen.extended((parents.coords, parents.weight), parents.live)

        empty = Buffer.empty((interior_point(window), slot if with_parents else None), capacity)
        start = (
            (empty, self._highest_probe()),
            Buffer.empty((interior_point(window), window.measure), capacity)
            if with_parents
            else None,
        )
        found, status = self._fold_parents(visit, start, lambda x: x[0][0].overflowed)
        (points, highest), seen = found
        if highest is not None:
            status = first_failure(
                (jnp.isnan(highest), Status.INVALID_RATE),
                (highest > 1, Status.BOUND_EXCEEDED),
                (status != 0, status),
            )
        overflowed = points.overflowed | (seen.overflowed if seen else False)
        status = first_failure(
            (overflowed & (status != int(Status.INVALID_RATE)), Status.OVERFLOW),
            (status != 0, status),
        )
        drawn = Points(
            points.columns[0],
            jnp.minimum(points.size, capacity),
            window,
            status,
            points.columns[1],
        )
        if seen is None:
            return drawn, None
        (coords, weights), count = seen.columns, jnp.minimum(seen.size, capacity)
        listed = jnp.where(
            (jnp.arange(capacity, dtype=jnp.int32) < count)[:, None],
            coords,
            interior_point(window)[None],
        )
        corners = jnp.vstack([listed, *self._parent_region.bounds])
        return drawn, Points(listed, count, Box(corners.min(0), corners.max(0)), status, weights)

    def log_density(self, other: ClusterSpecification) -> Float[Array, ""]:
        """The log density, under `other` parameters, of every choice in this realisation."""

        def visit(total: Array, parents: _Parents) -> Array:
            stretch = other.stretch_at(parents.coords)
            inverses, log_volumes = stretch.inverses(), stretch.log_volumes(self.window.dimension)

            def add(total: Array, children: _Children) -> Array:
                steps = inverses.rows(children.group).applied(children.steps)
                logs = other.steps.log_density(steps) - log_volumes[children.group]
                if other.retention is not None:
                    chance = _chances(other.retention, children)
                    logs += jnp.log(jnp.where(self._retained(children), chance, 1 - chance))
                return total + jnp.sum(jnp.where(children.live, logs, 0))

            logs = jnp.log(nonzero(other.parent_rate.value_at_points(parents.place)))
            logs += other.sizes.at(parents.coords).log_density(parents.size, parents.weight)
            total += jnp.sum(jnp.where(parents.live, logs, 0))
            return self._fold_children(add, total, parents)

        mass = checked_integral(other.parent_rate, self._parent_region)
        return self._fold_parents(visit, -mass * self._clusters_per_parent(other.sizes))[0]

    def _retained(self, children: _Children) -> Bool[Array, " block"]:
        assert self.clusters.retention is not None
        heights = uniform(child_seed(self.seed, _RETENTION), 0, children.address)
        return heights < _chances(self.clusters.retention, children)

    def _highest_probe(self) -> Any:
        """A bound that is far too low would leave too few children to expose it."""
        if (retention := self.clusters.retention) is None:
            return None
        x = uniform_in(self.window, self.seed, -1 - jnp.arange(_CHILDREN_AT_ONCE))
        return jnp.max(retention.rate.value_at_points(x) / retention.bound)

    def _chosen_once(self, parents: _Parents) -> Bool[Array, " block"]:
        """Keeps each cluster with a probability of one over its number of points in the window."""

        def count(totals: Array, children: _Children) -> Array:
            return totals.at[children.group].add(children.inside.astype(totals.dtype))

        in_window = self._fold_children(count, jnp.zeros_like(parents.weight), parents)
        chance = uniform(child_seed(self.seed, _CANDIDATES), 2, parents.number)
        return parents.live & (chance * in_window < 1)

    def _steps(self, addresses: Array, stretch: Scalings) -> Coords:
        seed, dimension = child_seed(self.seed, _STEPS), self.window.dimension
        return stretch.applied(self.clusters.steps.draw(seed, addresses, dimension))

    def _fold_parents(
        self, visit: Callable[[State, _Parents], State], state: State, stop: Any = lambda _: False
    ) -> tuple[State, Int[Array, ""]]:
        """Folds `visit` over the blocks of parents. Returns the last state, and a status."""
        clusters, zero = self.clusters, jnp.zeros((), jnp.int32)
        mean, propose = proposal_from(
            clusters.parent_rate, child_seed(self.seed, _PLACES), self._parent_region
        )
        # Children that are dropped fill no capacity, so only this check would end the work.
        work = mean * clusters.sizes.factorial_moments()[0] if clusters.retention else 0
        mean *= self._clusters_per_parent(clusters.sizes)
        is_loose = (mean > LARGEST_MEAN) | (work > LARGEST_MEAN)

        # The candidates are the arrivals of a unit Poisson process by then, so no count is drawn.
        end = Extended.of(lax.stop_gradient(jnp.where((mean < jnp.inf) & ~is_loose, mean, 0)))

        def each(carry: tuple[State, Array, Array, Extended], index: Array, live: Array) -> Any:
            (state, children, highest, last), (place, chance) = carry, propose(index)
            waits, heights = uniform_rows(child_seed(self.seed, _CANDIDATES), index, 2)
            last, arrivals = continued_sum(last, -log_of_positive(waits))
            live, stretch = live & (end - arrivals > 0), clusters.stretch_at(place)
            size, weight = clusters.sizes.at(place).draw(
                child_seed(self.seed, _SIZES), index, self._is_unbounded
            )
            is_valid = ~jnp.isnan(weight + stretch.values.reshape(len(index), -1)[:, 0])
            highest = jnp.maximum(
                highest, jnp.max(jnp.where(live, nan_unless(is_valid, chance), 0))
            )
            live &= (heights < chance) & is_valid
            size = jnp.where(live, size, 0)
            ends = children + running_sum(size)
            coords = place - self._steps(ends - size, stretch) if self._is_unbounded else place
            parents = _Parents(place, coords, live, size, weight, stretch, ends - size, index)
            return visit(state, parents), ends[-1], highest, last

        def is_over(carry: tuple[State, Array, Array, Extended]) -> Array:
            return stop(carry[0]) | (end - carry[3] <= 0)

        start = (
            state,
            zero,
            lax.stop_gradient(jnp.max(propose(-1 - jnp.arange(_PARENTS_AT_ONCE))[1])),
            no_total(float_dtype()),
        )
        most = jnp.int32(1.05 * LARGEST_MEAN)
        state, _, highest, _ = fold_blocks(each, start, most, _PARENTS_AT_ONCE, is_over)
        return state, first_failure(
            (jnp.isnan(highest) | ~jnp.isfinite(mean), Status.INVALID_RATE),
            (highest > 1 + 64 * jnp.finfo(float_dtype()).eps, Status.BOUND_EXCEEDED),
            (is_loose, Status.BOUND_TOO_LOOSE),
        )

    def _fold_children(
        self,
        visit: Callable[[State, _Children], State],
        state: State,
        parents: _Parents,
        stop: Any = lambda _: False,
    ) -> State:
        """Folds `visit` over the blocks of these parents' children."""

        def each(state: State, group: Array, rank: Array, live: Array) -> State:
            address = parents.first_child[group] + rank
            steps = self._steps(address, parents.stretch.rows(group))
            x = parents.coords[group] + steps
            if self._is_unbounded:
                x = jnp.where((rank == 0)[:, None], parents.place[group], x)
            inside = live & self.window.indicator(x)
            return visit(state, _Children(group, x, steps, live, inside, address))

        return fold_members(each, state, parents.size, _CHILDREN_AT_ONCE, stop)


def _chances(retention: Retention, children: _Children) -> Float[Array, " block"]:
    """The probability of keeping each child, which is 0 outside the window."""
    rates = retention.rate.value_at_points(children.coords)
    return jnp.where(children.inside, rates / retention.bound, 0)
