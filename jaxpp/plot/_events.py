"""Pictures of events in time."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from .._data.checks import require_events, require_sequence
from .._data.events import Events
from .._data.families import BEFORE_WINDOW, Families
from .._data.interval import Interval, as_interval
from .._data.io.tabulating import named
from .._data.realisation import live_rows, require_ok
from .._data.scoring import region_in_numbers
from .._data.stretches import pairs_of, stretches_of
from .._models.base import AbstractIntensityProcess
from .._numerics.arrays import take
from .._runtime.memory import standard_size
from .._verbs.diagnostics import residuals
from .._verbs.fitting.result import FitResult
from .._verbs.inputs import model_and_batch
from ._axes import (
    MOST_ENTRIES,
    add_to_legend,
    axes_for,
    model_of,
    name_ticks,
    require_probability,
    type_names,
)
from ._time_axis import shade, time_axis, unscored

_GRID = 1500
# The fraction of the axes' height that the events' ticks take.
_RUG = 0.06
_MOST_EMPTY_ROWS, _COLOURS = 64, 10


def intensity(
    model: AbstractIntensityProcess | FitResult,
    events: Events,
    *,
    region: Interval | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the conditional intensity λ(t) of each type, above a tick for each event.

    Time in which no type is scored is grey, and a type's curve is drawn only where it is scored.

    Args:
        model: a model with a conditional intensity, or a fit of one.
        events: one sequence.
        region: the stretch to draw, as an `Interval` or a pair of dates. By default it is all.
        log: whether the axis is logarithmic, as suits aftershocks.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    process = model_of(model)
    model_and_batch(
        "plot.intensity", process, require_sequence(events), instead="`model.intensity`"
    )
    region = (
        events.window
        if region is None
        else as_interval(region_in_numbers(events, region), "region")
    )
    start, end = region.to_numpy()
    times, types = events.to_numpy(), live_rows(events, events.types)
    times, types = take((times, types), (start <= times) & (times <= end))
    # Each jump is drawn from both sides, so that no peak is missed.
    after = np.minimum(times + max(1e-6 * (end - start), np.spacing(abs(end))), end)
    # So is each end of a stretch, and a time between them breaks the curve at even a short gap.
    edges = np.sort(np.clip(np.vstack(pairs_of(events)), start, end), None)
    special = np.concatenate([times, after, edges, (edges[1:] + edges[:-1]) / 2])
    grid = np.linspace(start, end, standard_size(_GRID + len(special)) - len(special))
    t = np.sort(np.append(grid, special))
    rates = np.asarray(process.intensity(t, events)).reshape(len(t), -1)
    if (stretches := stretches_of(events)) is not None:
        kinds = np.arange(rates.shape[1])[None]
        rates = np.where(np.isnan(stretches.around(0 * kinds, kinds, t[:, None])[0]), np.nan, rates)

    ax, entries = axes_for(ax), []
    for code, name in enumerate(type_names(rates.shape[1], events.labels)):
        (line,) = ax.plot(t, rates[:, code], linewidth=1)
        rug = ax.get_xaxis_transform()
        ax.vlines(times[types == code], 0, _RUG, line.get_color(), linewidth=0.8, transform=rug)
        entries.append((line, name))
    add_to_legend(ax, entries if len(entries) > 1 else [])
    ax.set(ylabel="intensity", yscale="log" if log else "linear")
    low, top = ax.get_ylim()
    ax.set_ylim(low * (low / top) ** _RUG if log else -1.5 * _RUG * top, top)
    shade(ax, unscored(events))
    time_axis(ax, events, region)
    return ax


def raster(events: Events, *, ax: Axes | None = None) -> Axes:
    """Draw a tick for each event, in a row for each type, or for each sequence of a batch.

    Time that is not scored is grey. Sequences with `ids` are named by them.

    Args:
        events: one sequence, or a batch.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> events = pp.Events.from_times([1.0, 2.5, 3.0], pp.Interval(0, 5))
        >>> pp.plot.raster(events, ax=Figure().subplots()).get_xlabel()
        'time'
    """
    require_ok(require_events(events))
    times, types = live_rows(events, events.exact_times.to_numpy()), live_rows(events, events.types)
    # Types that are identifiers, with far more numbers unused than used, get no empty rows.
    codes, size = np.unique(types), max(len(events.labels or ()), types.max(initial=0) + 1)
    if events.labels or size <= max(_MOST_EMPTY_ROWS, 2 * len(codes)):
        codes = np.arange(size)
    names, ranks = [str(x) for x in named(codes, events.labels)], np.searchsorted(codes, types)
    counts = np.ravel(events.count)
    rows = np.arange(counts.size).repeat(counts) if events.ndim else ranks
    ax, entries = axes_for(ax), []
    # Beyond what a legend holds, the types that share a colour are drawn together.
    colours = ranks if len(names) <= MOST_ENTRIES else ranks % _COLOURS
    for colour, name in enumerate(names if len(names) <= MOST_ENTRIES else names[:_COLOURS]):
        own = colours == colour
        ticks = ax.vlines(times[own], rows[own] - 0.4, rows[own] + 0.4, f"C{colour}", linewidth=0.8)
        entries += [(ticks, name)] * (len(names) <= MOST_ENTRIES)
    if events.ndim:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if events.ndim == 1 and events.ids and len(set(events.ids)) > 1:
            name_ticks(ax.yaxis, list(map(str, events.ids)))
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        add_to_legend(ax, entries if len(entries) > 1 else [], **beside)
    else:
        name_ticks(ax.yaxis, names)
    height = counts.size if events.ndim else len(names)
    if stretches_of(events) is not None:
        if events.ndim:
            on_host = jax.device_get(events)
            gaps = [unscored(take(on_host, index)) for index in np.ndindex(events.shape)]
        else:
            gaps = [unscored(events, code) for code in codes.tolist()]
        for row, own in enumerate(gaps):
            shade(ax, own, row)
    ax.set(ylabel="sequence" if events.ndim else "type", ylim=(height - 0.5, -0.5))
    time_axis(ax, events)
    return ax


def residual_qq(
    model: AbstractIntensityProcess | FitResult,
    events: Events,
    *,
    coverage: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw each type's sorted `residuals` against the quantiles of a unit exponential.

    The bands are pointwise, so a few points may leave them; `goodness_of_fit` tests a whole curve.

    Args:
        model: a model with a conditional intensity, or a fit of one.
        events: one sequence, or a batch.
        coverage: the probability that each point is in its band, under the right model.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    from scipy.stats import beta

    tail = (1 - require_probability(coverage, "coverage")) / 2
    by_type = residuals(model_of(model), events)
    by_type = by_type if isinstance(by_type, list) else [by_type]
    names = type_names(len(by_type), getattr(events, "labels", None))
    ax, entries = axes_for(ax, (4.5, 4.5)), []
    for gaps, name in zip(by_type, names, strict=True):
        rank = np.arange(1, len(gaps) + 1)
        # exp(−the kth smallest of n unit exponentials) has a beta law.
        low, middle, high = -np.log(beta.isf([[tail], [0.5], [1 - tail]], rank[::-1], rank))
        (dots,) = ax.plot(middle, np.sort(gaps), ".", markersize=4)
        band = ax.fill_between(middle, low, high, color=dots.get_color(), alpha=0.18, linewidth=0)
        entries += [(dots, name if len(by_type) > 1 else "residuals")]
        entries += [(band, f"{100 * coverage:g}% pointwise band")] * (len(entries) == len(by_type))
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8, zorder=1)
    ax.set(xlabel="unit exponential quantile", ylabel="residual")
    add_to_legend(ax, entries, loc="upper left")
    return ax


def family_tree(families: Families, *, ax: Axes | None = None) -> Axes:
    """Draw each event at its time and generation, joined to its parent.

    Each family has a colour. A dotted line comes from a parent before the window.

    Args:
        families: one sequence, from `simulate(..., families=True)` or `model.sample_families`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(families, Families):
        raise TypeError(
            f"`families` must be `Families`, from `simulate(..., families=True)` or "
            f"`model.sample_families`; got {type(families).__name__}."
        )
    events = require_sequence(families.events)
    descent = (families.parent, families.generation, families.family)
    parent, generation, family = (live_rows(events, x) for x in descent)
    times = events.to_numpy()
    colours = np.array([f"C{x % _COLOURS}" for x in np.unique(family, return_inverse=True)[1]], str)
    places: Any = np.column_stack([times, generation])
    origins = np.column_stack([np.full_like(times, events.window.to_numpy()[0]), generation - 1])
    origins[parent >= 0] = places[parent[parent >= 0]]

    ax = axes_for(ax)
    for children, style in ((parent >= 0, "solid"), (parent == BEFORE_WINDOW, "dotted")):
        links: Any = np.stack([origins[children], places[children]], axis=1)
        ax.add_collection(
            LineCollection(links, colors=list(colours[children]), linewidths=1, linestyles=style)
        )
    ax.scatter(times, generation, s=14, color=list(colours) or None, zorder=3)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(ylabel="generation", ylim=(-0.5, generation.max(initial=0) + 0.5))
    time_axis(ax, events)
    return ax
