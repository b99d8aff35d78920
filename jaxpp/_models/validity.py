"""Turn invalid input into a status or a NaN, inside the compiled programs of every model."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._data.checks import has_known_types
from .._data.events import Events
from .._data.realisation import emptied_unless, with_clean_padding
from .._data.regions.coordinates import is_resolved
from .._data.status import Status, first_failure
from .._parts.parameters import is_in_domain
from .._runtime.programs import program


def is_complete(events: Any) -> Bool[Array, ""]:
    return events.ok & (events.history or events).ok & events.window.is_valid()


@program
def is_usable(model: Any, events: Events) -> Bool[Array, ""]:
    """Whether the model and the events are valid together, so that a result need not be NaN."""
    return (
        is_in_domain(model)
        & is_complete(events)
        & has_known_types(model, events)
        & is_resolved(events.window, model)
    )


def scorable(events: Any) -> Any:
    """Empty incomplete events, so that they put no NaN into the gradient of a batch."""
    return emptied_unless(events, is_complete(events))


def finished(model: Any, events: Any) -> Any:
    """Clean the padding of what `draw` returned, and report any bad input in its status."""
    valid_model, valid_window = is_in_domain(model), events.window.is_valid()
    status = first_failure(
        (~valid_model, Status.INVALID_PARAMETERS),
        (~valid_window, Status.INVALID_WINDOW),
        (~is_resolved(events.window, model), Status.FUNCTION_UNRESOLVED),
        (~events.ok, events.status),
    )
    count = jnp.where(valid_model & valid_window, events.count, 0)
    return with_clean_padding(replace(events, count=count, status=status))
