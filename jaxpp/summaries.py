"""Summaries of one pattern. They take `Points` or `Events`, and all but the tests are pure."""

from ._files.storage.pickling import publish as _publish
from ._verbs.summaries.distances import empty_space_f, nearest_neighbour_g, smoothed_rate
from ._verbs.summaries.envelope import Envelope, envelope, random_labelling
from ._verbs.summaries.second_order import besag_l, pair_correlation, ripley_k
from ._verbs.summaries.sums import pair_sum, point_sum, tuple_sum

__all__ = [
    "Envelope",
    "besag_l",
    "empty_space_f",
    "envelope",
    "nearest_neighbour_g",
    "pair_correlation",
    "pair_sum",
    "point_sum",
    "random_labelling",
    "ripley_k",
    "smoothed_rate",
    "tuple_sum",
]

_publish(__name__)
