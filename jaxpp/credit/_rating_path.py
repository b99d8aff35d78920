"""A borrower's history of ratings."""

from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._data.events import Events
from .._data.interval import Interval
from .._numerics.extended import Extended, to_working_precision
from .._numerics.failure import nan_unless


@final
class RatingPath(eqx.Module):
    """A borrower's ratings, or those of a batch of borrowers along leading axes.

    Attributes:
        initial: the rating at the window's start.
        events: the moves, whose `types` are the new ratings.
        default: the number of the last rating, which absorbs.
    """

    initial: Int[Array, "*batch"]
    events: Events
    default: int = eqx.field(static=True)

    @classmethod
    def from_times(
        cls, times: Sequence[float], ratings: Sequence[int], end: float, *, default: int
    ) -> Self:
        """Builds one borrower's path from a history of ratings.

        Args:
            times: when each rating was given. Observation starts at the first.
            ratings: the ratings, numbered from 0. One that repeats the last is not a move.
            end: when observation stops.
            default: the number of the last rating, which absorbs.

        Returns:
            The path, whose events are the changes of rating.
        """
        if not len(times):
            raise ValueError("A history needs at least one rating.")
        listed = Events.from_times(times, Interval(np.min(times), end), types=ratings)
        moments, held = listed.to_numpy(), np.asarray(listed.types)[: len(times)]
        moved = np.flatnonzero(np.diff(held)) + 1
        if held.max() > default or np.any(held[moved - 1] == default):
            raise ValueError(
                f"Ratings must be from 0 to `default`, {default}, and stay there; got {held}."
            )
        events = Events.from_times(moments[moved], listed.window, types=held[moved])
        return cls(jnp.asarray(held[0]), events, default)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether each path is complete, as for `Events`."""
        return self.events.ok

    @property
    def default_time(self) -> Float[Array, "*batch"]:
        """When each borrower defaults: infinity if not in the window, and NaN if not `ok`.

        Like `events.times`, it is rounded to the working type. `events.to_numpy()` is not.
        """
        events = self.events
        first = jnp.min(
            events.times, -1, where=events.mask & (events.types == self.default), initial=jnp.inf
        )
        return nan_unless(
            self.ok, jnp.where(self.initial == self.default, events.window.start, first)
        )

    def rating_at(self, t: ArrayLike) -> Int[Array, "..."]:
        """The rating that each borrower holds at given times.

        Args:
            t: times, in any shape. A move at exactly such a time has already happened.

        Returns:
            The ratings, with the axes of `t` last: −1 outside the window or if a path is not `ok`.
        """
        events, moments = to_working_precision(self.events), Extended.of(t)
        times = moments.map(lambda x: jnp.broadcast_to(x.ravel(), (*self.initial.shape, x.size)))
        is_past = times[..., None] - events.exact_times[..., None, :] >= 0
        moves = jnp.sum(events.mask[..., None, :] & is_past, -1)
        ratings = jnp.take_along_axis(
            jnp.concatenate([self.initial[..., None], events.types], -1), moves, -1
        )
        window = jax.tree.map(lambda x: x[..., None], events.window)
        known = self.ok[..., None] & window.indicator(times)
        return jnp.where(known, ratings, -1).reshape(self.initial.shape + moments.shape)
