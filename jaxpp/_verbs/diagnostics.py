"""Check a model against data by time rescaling."""

from dataclasses import dataclass, field
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._data.datasets import Datasets
from .._data.events import Events
from .._data.io.tabulating import Library, frame_from, named
from .._data.realisation import with_clean_padding
from .._models.base import AbstractIntensityProcess, check_past
from .._numerics.arrays import take
from .._numerics.kolmogorov import distance_survival
from .inputs import model_and_batch
from .rounding import warn_of_rounded_times
from .tables import format_table

_MOST_LAGS = 10


def residuals(model: AbstractIntensityProcess, events: Events) -> Any:
    """The gaps between events on the compensator's scale: unit exponentials if the model is right.

    Returns a float64 array with an entry for each event, or a list with an array for each type.
    The sequences of a batch are laid end to end, so that the stretch after one's last event opens
    the next one's first gap. Dropping those stretches would favour short gaps.
    """
    streams = _residuals_by_type("residuals", model, events)
    return streams if model.type_shape else streams[0]


@final
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit:
    """Tests that the residuals are unit exponentials, and that they are independent.

    Each attribute is a number, or an array with an entry for each type, and is NaN for a type with
    too few events.

    Attributes:
        statistic, p_value: of the Kolmogorov-Smirnov test.
        independence_statistic, independence_p_value: of the Ljung-Box test on the residuals' ranks,
            over 10 lags, or a fifth of their number if that is less.
        count: the number of residuals.
        n: how many refitted simulations the p-values rest on, or 0 if they take the
            parameters as known.
    """

    statistic: Any
    p_value: Any
    independence_statistic: Any
    independence_p_value: Any
    count: Any
    labels: tuple[Any, ...] | None = field(default=None, metadata={"static": True})
    n: int = 0

    def to_frame(self, library: Library | None = None) -> Any:
        """A row for each type, under its label. `library` is as for `Events.to_frame`."""
        tests = ("statistic", "p_value", "independence_statistic", "independence_p_value")
        columns = {name: np.atleast_1d(getattr(self, name)) for name in ("count", *tests)}
        types = named(np.arange(np.size(self.count)), self.labels)
        return frame_from({"type": types} | columns, library)

    def __repr__(self) -> str:
        tests = (
            self.statistic,
            self.p_value,
            self.independence_statistic,
            self.independence_p_value,
        )
        counts, *columns = np.atleast_1d(self.count, *tests)
        names = ["all"] if np.ndim(self.count) == 0 else list(self.labels or ())
        names += [str(code) for code in range(len(names), len(counts))]
        cells = [
            ["-" if np.isnan(x) else format(x, style) for x in column]
            for column, style in zip(columns, (".4f", ".3g", ".2f", ".3g"), strict=True)
        ]
        header = ("type", "events", "KS statistic", "p-value", "Ljung-Box", "p-value")
        rows = list(zip(map(str, names), map(str, counts), *cells, strict=False))
        method = f", with p-values from {self.n} refitted simulations" * (self.n > 0)
        return f"Goodness of fit by time rescaling{method}\n{format_table(header, rows, '<>>>>>')}"


def goodness_of_fit(model: AbstractIntensityProcess, events: Events) -> GoodnessOfFit:
    """Test each type's `residuals`. A small p-value is evidence against the model.

    The p-values take the parameters as known. For a model fitted to the same events they are too
    large; use `bootstrap_goodness_of_fit`, or test on held-out events from `split`.
    """
    from scipy.special import chdtrc

    streams = _residuals_by_type("goodness_of_fit", model, events)
    if not any(map(len, streams)):
        raise ValueError("There are no events, so no residuals to test.")
    counts, (distance, serial) = np.array(list(map(len, streams))), statistics_of(streams)
    columns = (
        distance,
        np.array(list(map(distance_survival, distance, counts.tolist()))),
        serial,
        chdtrc(np.maximum(_lags(counts), 1), serial),
        counts,
    )
    shaped = [x if model.type_shape else x.item() for x in columns]
    return GoodnessOfFit(*shaped, labels=getattr(events, "labels", None))


def statistics_of(streams: list[np.ndarray]) -> Float[np.ndarray, "2 types"]:
    return np.array([[test(gaps) for gaps in streams] for test in (_distance, _ljung_box)])


def _distance(gaps: Float[np.ndarray, " events"]) -> float:
    if not len(gaps):
        return np.nan
    excess = -np.expm1(-np.sort(gaps)) - np.arange(len(gaps)) / len(gaps)
    return max(excess.max(), 1 / len(gaps) - excess.min())


def _lags(count: Any) -> Any:
    return np.minimum(count // 5, _MOST_LAGS)


def _ljung_box(gaps: Float[np.ndarray, " events"]) -> float:
    """On ranks, so that neither a wrong marginal law nor one huge gap can sway it."""
    size, lags = len(gaps), np.arange(1, _lags(len(gaps)) + 1)
    _, level, ties = np.unique(gaps, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties + size) / 2)[level]
    if not lags.size or not ranks.any():
        return np.nan
    correlations = np.array([ranks[lag:] @ ranks[:-lag] for lag in lags]) / (ranks @ ranks)
    return size * (size + 2) * np.sum(correlations**2 / (size - lags))


def _residuals_by_type(verb: str, model: Any, events: Any) -> list[Float[np.ndarray, " events"]]:
    # Gaps are differences of a growing total, which float32 could not resolve.
    with jax.enable_x64(True):
        model, batch = model_and_batch(verb, model, events, instead="`model.compensator`")
        check_past(model, batch)
        data = Datasets.of(batch, pooled=True, least=model.fit_specification().least_capacity)
        streams = streams_from(take(data.each(rescale, model), 0))
    warn_of_rounded_times(batch, "distorts the residuals", stacklevel=3)
    return streams


def streams_from(rescaled: tuple[np.ndarray, ...]) -> list[Float[np.ndarray, " events"]]:
    """Each type's residuals, from `rescale` of each sequence."""
    at_events, totals, types, live = rescaled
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


def rescale(model: AbstractIntensityProcess, events: Events) -> tuple[Array, ...]:
    """Each event's own compensator, every one at the end, the types, and which are scored."""
    events = with_clean_padding(events)
    times = events.exact_times.map(jnp.append, events.window.exact_end)
    compensators = model.cumulative_intensity(times, events).reshape(events.capacity + 1, -1)
    return (
        compensators[jnp.arange(events.capacity), events.types],
        compensators[-1],
        events.types,
        model.fit_specification().scored(events),
    )
