"""The picture of a forecast's map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._data.events import Events
from .._verbs.space_time.maps import CountMap
from .._verbs.space_time.residuals import places
from ._axes import add_to_legend, axes_for
from ._space import draw_window


def count_map(
    expected: CountMap, observed: Events | None = None, *, ax: Axes | None = None
) -> Axes:
    """The mean count in each cell on a logarithmic scale, with any events that then happened.

    A cell that no path reached is left blank.

    Args:
        expected: the result of `spacetime.count_map`.
        observed: one sequence with places, to draw on top.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(expected, CountMap):
        raise TypeError(
            f"`expected` must come from `spacetime.count_map`; got {type(expected).__name__}."
        )
    coords = None if observed is None else places(observed).to_numpy()
    counts, least = np.asarray(expected.counts), 1 / expected.n
    scale = LogNorm(counts.min(where=counts > 0, initial=1), max(counts.max(), 10 * least))

    ax = axes_for(ax, (5.5, 4.5))
    values = np.ma.masked_equal(counts.T, 0)
    mesh = ax.pcolormesh(expected.x_edges, expected.y_edges, values, cmap="YlOrBr", norm=scale)
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="mean count in a cell")
    if coords is not None:
        dots = ax.scatter(*coords.T, s=8, facecolors="none", edgecolors="C0", linewidths=0.6)
        add_to_legend(ax, [(dots, f"{len(coords)} observed")])
    draw_window(ax, expected.region)
    return ax
