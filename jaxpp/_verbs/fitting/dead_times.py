"""Estimate a dead time, which the data bounds: no gap may be shorter."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._data.datasets import Datasets
from ..._models.dead_times import dead_times_of, longest_dead_times
from ..._numerics.arrays import float_dtype
from ..._numerics.newton import MARGIN
from ..._parts.parameters import InitialValues
from .coordinates import Coordinates

NEEDS_NEWTON = (
    "only Newton's method keeps it below the shortest gap, and that takes no `optimizer`, "
    "`batch_size` or options for training"
)


def refuse_dead_times(model: Any, free: Any, reason: str) -> None:
    """Raise if any of the `free` parameters is a dead time."""
    if names := [x for x in dead_times_of(model) if x in free]:
        raise ValueError(
            f"Cannot estimate {', '.join(names)}: {reason}. Hold it with `fixed={names}`, and "
            "compare the log-likelihoods of a few values."
        )


def check_bounded(model: Any, free: tuple[str, ...], longest: dict[str, Any]) -> None:
    reason = (
        "the likelihood can jump or peak wherever a dead time passes a lag or a mark. One is "
        "estimated only if all the gaps of a `Renewal` process begin with it"
    )
    refuse_dead_times(model, set(free) - longest.keys(), reason)


def upper_bounds(
    model: Any, data: Datasets, coordinates: Coordinates
) -> Float[np.ndarray, "datasets size"] | float:
    """The most that each coordinate may be. It raises if a dead time cannot serve."""
    if not (given := dead_times_of(model)):
        return np.inf
    longest = {name: x.min(1) for name, x in data.each(longest_dead_times, model).items()}
    check_bounded(model, coordinates.free_names, longest)
    upper = np.full((data.count, coordinates.given.size), np.inf)
    for name, limits in longest.items():
        if name in coordinates.free_names:
            upper[:, coordinates.numbers[name]] = limits * (1 - MARGIN)
        elif limits.min() < (value := float(given[name])):
            raise ValueError(
                f"The data is impossible: {name} is held at {value:.9g}, but a gap leaves room for "
                f"only {limits.min():.9g}. Lower it, or leave it out of `fixed`."
            )
    return upper[:, coordinates.order]


def rounded_down(model: Any, values: InitialValues) -> InitialValues:
    """With dead times that stay below the shortest gap when both are rounded to float32."""
    if float_dtype() == np.float64:
        return values
    share = 1 - 2 * float(np.finfo(np.float32).eps)
    return values | {x: values[x] * share for x in dead_times_of(model) if x in values}
