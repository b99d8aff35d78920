"""The independent renewal clocks of a model: one for each type, or one for all its events."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self, TypeVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._data.interval import Interval
from ..._numerics.arrays import take
from ..._numerics.extended import Extended
from ..._numerics.failure import or_nan
from ..._numerics.recurrence import running_sum
from ..._numerics.scaled import Scaled
from ..._numerics.variates import Seed, child_seed
from ..._numerics.walk import Walk
from ..._parts.laws.base import AbstractLaw, require_law
from ..._parts.laws.evaluation import mean_of, support_start
from ..._parts.parameters import is_in_domain
from ..._runtime.modules import PrivateModule
from ..._runtime.programs import program
from ..pgfl.mesh import Mesh
from ..pgfl.renewals import FirstGap, shortest_gap
from ..pgfl.test_function import Discretisation, Factor, TestFunction
from .clock import Clock

StartName = Literal["fresh", "event", "delayed", "stationary"]
Laws = AbstractLaw | tuple[AbstractLaw, ...]
# The type that a clock drives, or `None` if the model has no types.
Kind = Int[Array, ""] | None
Result = TypeVar("Result")

# Beyond the tags that the cluster sampler uses.
_FIRST_TAG = 16


class Clocks(PrivateModule):
    """`first` is any law that the first gaps have of their own: one for all, or one for each."""

    gaps: Laws
    start: str = eqx.field(static=True)
    first: Laws | None

    @classmethod
    def of(cls, gaps: Laws, start: str | Laws) -> Self:
        return cls(gaps, start, None) if isinstance(start, str) else cls(gaps, "fresh", start)

    @classmethod
    def checked(cls, gaps: Any, start: Any) -> Self:
        """From a constructor's arguments."""
        gaps = _as_laws(gaps, "gaps")
        if isinstance(start, AbstractLaw | list | tuple):
            start = _as_laws(start, "start")
        elif not isinstance(start, str) or start not in get_args(StartName):
            raise ValueError(
                f"`start` must be one of {get_args(StartName)}, or the law of the first gap; got "
                f"{start!r}."
            )
        clocks = cls.of(gaps, start)
        if isinstance(start, tuple) and (len(start),) != clocks.type_shape:
            raise ValueError(
                f"Mismatched lengths: `start` lists {len(start)} laws. Give one law, or a list as "
                "long as `gaps`."
            )
        for clock in clocks.each:
            clock.check()
        return clocks

    @property
    def type_shape(self) -> tuple[int, ...]:
        return (len(self.gaps),) if isinstance(self.gaps, tuple) else ()

    @property
    def each(self) -> list[Clock]:
        gaps = self.gaps if isinstance(self.gaps, tuple) else (self.gaps,)
        firsts = self.first if isinstance(self.first, tuple) else (self.first,) * len(gaps)
        return [Clock(x, self.start, first) for x, first in zip(gaps, firsts, strict=True)]

    def path(self, field: str, kind: int) -> str:
        """The dotted path in a model of one clock's `gaps` or `first`."""
        name = "start" if field == "first" else field
        return f"{name}.{kind}" if isinstance(getattr(self, field), tuple) else name

    def map(self, function: Callable[..., Result], *rows: Any) -> Result:
        """`function(clock, kind, *row)` for each type, with the results along a first axis.

        Clocks whose laws are of the same classes share a loop, and so are compiled once.
        """
        clocks = self.each
        if not self.type_shape:
            return take(function(clocks[0], None, *take(rows, 0)), None)
        alike: dict[Any, list[int]] = {}
        for kind, clock in enumerate(clocks):
            leaves, structure = jax.tree.flatten(clock)
            alike.setdefault((structure, *map(jnp.shape, leaves)), []).append(kind)

        def over(kinds: list[int]) -> Result:
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *(clocks[k] for k in kinds))
            numbers = np.array(kinds, np.int32)
            return lax.map(lambda x: function(*x), (stacked, numbers, *take(rows, numbers)))

        order = np.argsort(np.concatenate(list(alike.values())))
        return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *map(over, alike.values()))

    def is_possible(self) -> Bool[Array, ""]:
        """False if a clock is delayed but its gaps have no finite mean."""
        if not self.each[0].is_delayed:
            return jnp.array(True)
        return jnp.all(self.map(lambda clock, _: clock.is_possible()))

    def rates(self) -> Float[Array, " types"]:
        """The long-run rate of each clock."""
        return self.map(lambda clock, _: 1 / mean_of(clock.gaps))

    def with_dead_times(self, z: TestFunction, window: Interval) -> TestFunction:
        """z with a break one dead time before each of its own, where the p.g.fl. has a corner."""
        starts = [x for clock in self.each if (x := support_start(clock.gaps)) is not None]
        ends = z.with_breaks(window.exact_end).breaks
        return z.with_breaks(*(ends + Extended.of(-x) for x in starts)) if starts else z

    def shortest_gap(self) -> Float[Array, ""]:
        return jnp.min(self.map(lambda clock, _: shortest_gap(clock.gaps)))

    def rough_counts(self, window: Interval) -> tuple[np.ndarray, np.ndarray]:
        """Each clock's mean number of renewals, and their variance over their mean."""
        means, dispersions = np.transpose([clock.rough_count(window) for clock in self.each])
        return means, dispersions

    def renewals(self, draw: Callable[..., Walk], seed: Seed, *rows: Any) -> Walk:
        """Join each `draw(clock, seed, *row)`, one type after another. The types are the labels."""
        walks = self.map(lambda clock, kind, *row: draw(clock, seed_of(seed, kind), *row), *rows)
        if not self.type_shape:
            return take(walks, 0)
        capacity, ends = walks.positions.shape[1], running_sum(walks.count)
        slots = jnp.arange(capacity, dtype=jnp.int32)
        kinds = jnp.sum(slots[:, None] >= ends[None, :-1], axis=1, dtype=jnp.int32)
        positions = walks.positions[kinds, slots - (ends - walks.count)[kinds]]
        overflowed = jnp.any(walks.overflowed) | (ends[-1] > capacity)
        return Walk(positions, kinds, jnp.minimum(ends[-1], capacity), overflowed)

    def pgfl(self, first: FirstGap | None, mesh: Mesh, g: Factor, grid: Discretisation) -> Scaled:
        """The p.g.fl. of all the renewals, if one of type k at s contributes the factor gₖ(s).

        `first` has a row for each clock. Without it, the clocks start with the mesh.
        """

        def of_type(clock: Clock, _: Kind, g: Factor, first: FirstGap | None) -> Scaled:
            return clock.pgfl(first or clock.fresh_gap(), mesh, g, grid)

        return self.map(of_type, g.map(lambda x: jnp.moveaxis(x, -1, 0)), first).product()


@program
def long_run_rates(clocks: Clocks) -> Float[Array, " types"]:
    return or_nan(is_in_domain(clocks), clocks.rates())


def seed_of(seed: Seed, kind: Kind) -> Seed:
    """The seed of one type's own random choices."""
    return seed if kind is None else child_seed(seed, _FIRST_TAG + kind)


def _as_laws(given: AbstractLaw | Sequence[AbstractLaw], name: str) -> Laws:
    if not isinstance(given, list | tuple):
        return require_law(given, name)
    if not given:
        raise ValueError(f"`{name}` is empty. Give one law, or a list with one for each type.")
    return tuple(require_law(law, name) for law in given)
