"""Pictures, on matplotlib. Each draws on `ax`, or on a new figure, and returns the axes.

Needs the `plot` extra. Your labels are shown as they are, and never read as mathematics.
"""

from .._files.storage.pickling import publish as _publish
from .._runtime.extras import needing as _needing

with _needing("matplotlib", "plot"):
    from ._counts import count_distribution, forecast_fan
    from ._events import family_tree, intensity, raster, residual_qq
    from ._kernels import branching_matrix, kernel
    from ._maps import count_map
    from ._space import envelope, pattern

__all__ = [
    "branching_matrix",
    "count_distribution",
    "count_map",
    "envelope",
    "family_tree",
    "forecast_fan",
    "intensity",
    "kernel",
    "pattern",
    "raster",
    "residual_qq",
]

_publish(__name__)
