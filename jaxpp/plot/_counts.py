"""Pictures of the law of a count."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._data.checks import require_events, require_sequence
from .._data.columns import as_numbers
from .._data.events import Events
from .._data.metadata import calendar_of
from .._data.points import Points
from .._data.realisation import AbstractRealisation, require_ok
from .._numerics import limits
from .._numerics.limits import check_limit
from ._axes import add_to_legend, axes_for, require_probability
from ._time_axis import shade, time_axis, unscored

_STEPS = 400


def forecast_fan(
    paths: Events,
    *,
    observed: Events | None = None,
    coverage: float | Sequence[float] = (0.5, 0.8, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """Draw the median number of events so far over a batch of paths, within central bands.

    Args:
        paths: a batch from `forecast` or `simulate`.
        observed: what happened. Only its events after the paths' start are counted.
        coverage: the probability within each band, at each time on its own.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    coverages = sorted(
        (require_probability(x, "coverage") for x in np.ravel(coverage)), reverse=True
    )
    start, end = require_events(paths).window.to_numpy()
    t = np.linspace(start.min(), end.min(), _STEPS)
    levels = [0.5, *(0.5 + side * x / 2 for x in coverages for side in (-1, 1))]
    median, *ends = paths.count_quantiles(np.array(levels), t)

    ax = axes_for(ax)
    (line,) = ax.step(t, median, where="post")
    entries: list[tuple[Any, str]] = [(line, "median")]
    for rank, (level, low, high) in enumerate(zip(coverages, ends[::2], ends[1::2], strict=True)):
        style = {"color": line.get_color(), "alpha": 0.12 + 0.18 * rank / len(coverages)}
        band = ax.fill_between(t, low, high, step="post", linewidth=0, **style)
        entries.append((band, f"{100 * level:g}%"))
    if observed is not None:
        scale, shift = _rescaling(require_sequence(observed), paths)
        times = observed.to_numpy() * scale + shift
        last = np.clip(observed.window.to_numpy()[1] * scale + shift, t[0], t[-1])
        shade(ax, unscored(observed) * scale + shift)
        times = times[(times > t[0]) & (times <= last)]
        counts = np.minimum(np.arange(len(times) + 2), len(times))
        (seen,) = ax.step([t[0], *times, last], counts, where="post", color="black")
        entries.append((seen, "observed"))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(ylabel="events so far", ylim=(0, None))
    time_axis(ax, paths)
    add_to_legend(ax, entries, loc="upper left")
    return ax


def _rescaling(events: Events, onto: Events) -> tuple[float, float]:
    """The factor and the shift from one's times to the other's, if both came as dates."""
    own, other = (x and x.common() for x in map(calendar_of, (events, onto)))
    if not (own and other):
        return 1.0, 0.0
    seconds = (own.seconds - other.seconds) + (own.nanoseconds - other.nanoseconds) / 1e9
    return own.unit / other.unit, float(seconds) / other.unit


def count_distribution(
    pmf: ArrayLike | None = None,
    *,
    observed: Events | Points | ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw exact probabilities of a count as dots, observed frequencies as bars, or both.

    Args:
        pmf: P(N = k) for k = 0, 1, ..., as from `count_pmf`.
        observed: a batch of sequences or patterns, or their counts.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if isinstance(pmf, AbstractRealisation) or (pmf is None and observed is None):
        raise TypeError(
            "Give probabilities as `pmf`, a batch or its counts as `observed`, or both."
        )
    probabilities = None if pmf is None else as_numbers(pmf, "`pmf`")
    if probabilities is not None and not (
        probabilities.ndim == 1 and 0 <= probabilities.min() <= probabilities.max() <= 1
    ):
        raise ValueError("`pmf` must be a vector of probabilities. Give counts as `observed`.")
    counts = None if observed is None else _as_counts(observed)

    ax, entries = axes_for(ax), []
    if counts is not None:
        frequencies = np.bincount(counts - counts.min()) / counts.size
        edges = counts.min() - 0.5 + np.arange(len(frequencies) + 1)
        entries.append((ax.stairs(frequencies, edges, fill=True, alpha=0.4), "observed"))
    if probabilities is not None:
        (dots,) = ax.plot(
            np.arange(len(probabilities)), probabilities, ".-", markersize=5, linewidth=0.6
        )
        entries.append((dots, "exact"))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="count", ylabel="probability", ylim=(0, None))
    add_to_legend(ax, entries if len(entries) > 1 else [])
    return ax


def _as_counts(observed: Any) -> np.ndarray:
    if isinstance(observed, AbstractRealisation):
        require_ok(observed)
        observed = observed.count
    counts = as_numbers(observed, "`observed`").ravel()
    if not counts.size or not np.all((counts >= 0) & (counts == np.floor(counts))):
        raise ValueError("`observed` must be a batch, or one or more whole numbers from 0 up.")
    check_limit(
        int(np.ptp(counts)), "The range of `observed`", limits.PICTURE, "Draw a histogram of it."
    )
    return counts.astype(int)
