"""Check a model against data by time rescaling."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._data.datasets import Datasets
from .._data.events import Events
from .._models.base import AbstractIntensityProcess
from .._numerics.arrays import take
from .inputs import accurate_enough, model_and_batch
from .tables import format_table


def residuals(model: AbstractIntensityProcess, events: Events) -> Any:
    """The gaps between events on the compensator's scale: unit exponentials if the model is right.

    Returns a float64 array with an entry for each event, or a list with an array for each type.
    The sequences of a batch are laid end to end, so that the stretch after one's last event opens
    the next one's first gap. Dropping those stretches would favour short gaps.
    """
    streams = _residuals_by_type("residuals", model, events)
    return streams if model._type_shape else streams[0]


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit:
    """Kolmogorov-Smirnov tests of the residuals against the unit exponential law.

    `statistic`, `p_value` and `count` are numbers, or arrays with an entry for each type. A type
    with no events has NaN for the first two.
    """

    statistic: Any
    p_value: Any
    count: Any
    labels: tuple[Any, ...] | None = None

    def __repr__(self) -> str:
        columns = np.atleast_1d(self.count, self.statistic, self.p_value)
        names = ["all"] if np.ndim(self.count) == 0 else list(self.labels or ())
        names += [str(code) for code in range(len(names), len(columns[0]))]
        rows = [
            (
                str(name),
                str(count),
                *((f"{statistic:.4f}", f"{p_value:.3g}") if count else ("-", "-")),
            )
            for name, count, statistic, p_value in zip(names, *columns, strict=False)
        ]
        table = format_table(("type", "events", "KS statistic", "p-value"), rows, "<>>>")
        return f"Goodness of fit by time rescaling\n{table}"


def goodness_of_fit(model: AbstractIntensityProcess, events: Events) -> GoodnessOfFit:
    """Test each type's `residuals`. A small p-value is evidence against the model.

    The p-values take the parameters as known. For a model fitted to the same events they are too
    large; test on held-out events from `split` to avoid that.
    """
    from scipy import stats  # Takes longer to import than all the rest.

    streams = _residuals_by_type("goodness_of_fit", model, events)
    if not any(map(len, streams)):
        raise ValueError("There are no events, so no residuals to test.")
    tests = [
        stats.ks_1samp(-np.expm1(-gaps), lambda x: x) if len(gaps) else (np.nan, np.nan)
        for gaps in streams
    ]
    columns = (*np.array(tests, float).T, np.array([len(gaps) for gaps in streams]))
    statistic, p_value, count = (x if model._type_shape else x.item() for x in columns)
    return GoodnessOfFit(statistic, p_value, count, getattr(events, "labels", None))


def _residuals_by_type(verb: str, model: Any, events: Any) -> list[Float[np.ndarray, " events"]]:
    # Gaps are differences of a growing total, which float32 could not resolve.
    with jax.enable_x64(True):
        model, batch = model_and_batch(verb, model, events, instead="`model.compensator`")
        model._check_past(batch)
        data = Datasets.of(batch, pooled=True)
        at_events, totals, types, live = take(data.each(_rescale, accurate_enough(model, data)), 0)
    if not np.isfinite(totals).all():
        raise ValueError(
            "The model's compensator is not finite on this window. Check that its rate is finite "
            "and not negative there, that a `rates.Function` has enough `panels`, and "
            "whether tied events need `spread_ties`."
        )
    earlier = np.cumsum(totals, axis=0) - totals
    sequence = np.nonzero(live)[0]
    types, joined = types[live], at_events[live] + earlier[sequence, types[live]]
    return [
        np.maximum(np.diff(joined[types == kind], prepend=0.0), 0)
        for kind in range(totals.shape[1])
    ]


def _rescale(model: AbstractIntensityProcess, events: Events) -> tuple[Array, ...]:
    """Each event's own compensator, every one at the end, the types, and which are scored."""
    events = events._with_clean_padding()
    times = events._times.map(jnp.append, events.window._end)
    compensators = model._compensator(times, events).reshape(events.capacity + 1, -1)
    return (
        compensators[jnp.arange(events.capacity), events.types],
        compensators[-1],
        events.types,
        model._scored(events),
    )
