"""Summaries of one pattern. They take `Points` or `Events`, and all but `envelope` are pure."""

from ._verbs.summaries.distances import empty_space_f, kernel_rate, nearest_neighbour_g
from ._verbs.summaries.envelope import Envelope, envelope
from ._verbs.summaries.second_order import besag_l, pair_correlation, ripley_k
from ._verbs.summaries.sums import pair_sum, point_sum

__all__ = [
    "Envelope",
    "besag_l",
    "empty_space_f",
    "envelope",
    "kernel_rate",
    "nearest_neighbour_g",
    "pair_correlation",
    "pair_sum",
    "point_sum",
    "ripley_k",
]
