"""Default times and rating migration, driven by Cox processes."""

from .._files.storage.pickling import publish as _publish
from ._default_time import DefaultTime
from ._estimation import GeneratorResult, fit_matrix, fit_paths
from ._migration import RatingMigration
from ._rating_path import RatingPath

__all__ = [
    "DefaultTime",
    "GeneratorResult",
    "RatingMigration",
    "RatingPath",
    "fit_matrix",
    "fit_paths",
]

_publish(__name__)
