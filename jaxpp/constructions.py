"""Other ways to build a Poisson process than `Poisson.sample`, all with the same law."""

from ._files.storage.pickling import publish as _publish
from ._models.spatial.constructions import Sample, coupled, endless, from_measure, nearest

__all__ = ["Sample", "coupled", "endless", "from_measure", "nearest"]

_publish(__name__)
