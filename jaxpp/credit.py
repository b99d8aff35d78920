"""Default times and rating migration, driven by Cox processes."""

from ._applications.credit.default_time import DefaultTime
from ._applications.credit.estimation import GeneratorFit, fit_histories, fit_matrix
from ._applications.credit.migration import RatingMigration, RatingPath

__all__ = [
    "DefaultTime",
    "GeneratorFit",
    "RatingMigration",
    "RatingPath",
    "fit_histories",
    "fit_matrix",
]
