"""Merge and select the events of single sequences, keeping their columns aligned."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics.extended import search_sorted
from .._numerics.recurrence import running_sum
from .realisation import columns_of, with_columns
from .status import Status, first_failure, first_of


def selected(events: Any, wanted: Bool[Array, " capacity"]) -> Any:
    """Keep the `wanted` events, in their order and at the same capacity."""
    wanted &= events.mask
    rank = running_sum(wanted.astype(jnp.int32))
    places = jnp.where(wanted, rank - 1, events.capacity)
    columns = jax.tree.map(lambda x: x.at[places].set(x, mode="drop"), columns_of(events))
    return with_columns(events, columns, count=rank[-1])


def merged(parts: list[Any], capacity: int) -> Any:
    """Merge realisations in the first one's window. Tied events keep the order of the parts."""

    def merge(first: Any, second: Any) -> Any:
        def places(own: Any, other: Any, is_later: bool) -> Array:
            before = other.count * int(is_later)
            if hasattr(own, "exact_times"):
                times = (other.exact_times, own.exact_times)
                before = search_sorted(*times, inclusive=is_later, count=other.count)
            return jnp.where(own.mask, jnp.arange(own.capacity, dtype=jnp.int32) + before, capacity)

        where = jnp.append(places(first, second, False), places(second, first, True))

        def join(a: Array, b: Array) -> Array:
            both = jnp.concatenate([a, b])
            return jnp.zeros((capacity, *a.shape[1:]), both.dtype).at[where].set(both, mode="drop")

        count = first.count + second.count
        overflow = first_failure((count > capacity, Status.OVERFLOW))
        return with_columns(
            first,
            jax.tree.map(join, columns_of(first), columns_of(second)),
            count=jnp.minimum(count, capacity),
            status=first_of(first.status, second.status, overflow),
        )

    if len(parts) == 1 and parts[0].capacity != capacity:
        parts = [*parts, selected(parts[0], jnp.zeros(parts[0].capacity, bool))]
    return reduce(merge, parts)
