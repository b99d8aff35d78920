"""Draw paths without choosing a capacity."""

from typing import Any

from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from .._data.events import Events
from .._data.families import Families
from .._data.interval import Interval
from .._data.windows import Window, as_window
from .._models.base import AbstractProcess
from .._numerics.extended import to_working_precision
from .inputs import check_model
from .paths import MAX_BYTES, MAX_EVENTS, draw_paths


def simulate(
    key: PRNGKeyArray,
    model: AbstractProcess,
    window: Window,
    n: int | None = None,
    *,
    max_events: int = MAX_EVENTS,
    max_bytes: int = MAX_BYTES,
    families: bool = False,
) -> Any:
    """Draw `n` independent paths as a batch, or a single path if `n` is `None`.

    Path i is `model.sample(jax.random.fold_in(key, i), window, capacity=...)`, whatever `n` is. One
    that overflows is drawn again from the same key with more room, so the law is exact.

    Args:
        max_events: the most events that one path may have.
        max_bytes: the most memory that the result may take.
        families: return `Families`, from the model's `sample_families`, in place of `Events`.

    Raises:
        RuntimeError: if a limit is reached, as it will be for an explosive model.
    """
    check_model("simulate", model, key, window, instead="`model.sample(key, window, capacity=...)`")
    model, window = to_working_precision((model, as_window(window)))
    model._check_window(window)
    if isinstance(window, Interval):
        window._check()
    if families and not hasattr(model, "sample_families"):
        raise TypeError(
            f"{type(model).__name__} has no families. Give it some with `grow_families`."
        )
    path = Partial(_sample_families if families else _sample, model, window)
    return draw_paths(
        key, path, model, window, n, max_events, max_bytes, model._rough_count(window)
    )


def _sample(model: AbstractProcess, window: Interval, key: PRNGKeyArray, capacity: int) -> Events:
    return model.sample(key, window, capacity=capacity)


def _sample_families(model: Any, window: Interval, key: PRNGKeyArray, capacity: int) -> Families:
    return model.sample_families(key, window, capacity=capacity)
