"""Dots that are coloured by their type."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from .._data.io.tabulating import named
from .._data.points import Points
from .._data.realisation import live_rows
from ._axes import MOST_ENTRIES, add_to_legend


def scatter_by_type(ax: Axes, points: Points, sizes: Any, **style: Any) -> None:
    """Draw one pattern in the plane, with a legend of its types unless there are too many."""
    types = live_rows(points, points.types)
    codes, ranks, counts = np.unique(types, return_inverse=True, return_counts=True)
    # By its number, so that a type has one colour in every picture.
    colours = to_rgba_array([f"C{code}" for code in codes])
    # The rarest come last, where the others cannot hide them.
    order = np.argsort(-counts[ranks], kind="stable")
    sizes = np.broadcast_to(sizes, types.shape)[order]
    ax.scatter(*points.to_numpy()[order].T, s=sizes, c=colours[ranks[order]], **style)
    if len(codes) <= MOST_ENTRIES:
        dots = [Line2D([], [], color=colour, marker="o", linestyle="") for colour in colours]
        entries = list(zip(dots, map(str, named(codes, points.labels)), strict=True))
        # Beside the window, unless a field's colour bar is there.
        beside = {} if ax.images else {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        add_to_legend(ax, entries, **beside)
