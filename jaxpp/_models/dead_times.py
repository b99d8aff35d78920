"""A model's dead times, and the bounds that data puts on them."""

from typing import Any

from jaxtyping import Array, Float

from .._parts.parameters import Domain, leaves_of


def dead_times_of(model: Any) -> dict[str, Float[Array, ""]]:
    return {x.name: x.value for x in leaves_of(model) if x.domain is Domain.DEAD_TIME}


def longest_dead_times(model: Any, events: Any) -> dict[str, Float[Array, ""]]:
    """By path, the most that one sequence allows of each dead time that can be estimated."""
    return model.fit_specification().longest_dead_times(events)
