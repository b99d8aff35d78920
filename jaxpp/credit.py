"""Default times and rating migration, driven by Cox processes."""

from ._edges.credit.default_time import DefaultTime
from ._edges.credit.estimation import GeneratorResult, fit_matrix, fit_paths
from ._edges.credit.migration import RatingMigration, RatingPath

__all__ = [
    "DefaultTime",
    "GeneratorResult",
    "RatingMigration",
    "RatingPath",
    "fit_matrix",
    "fit_paths",
]
