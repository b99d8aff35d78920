"""Point processes in NumPyro's models. Needs the `numpyro` extra."""

from .._files.storage.pickling import publish as _publish
from .._runtime.extras import needing as _needing

with _needing("numpyro", "numpyro"):
    from ._distribution import PointProcess

__all__ = ["PointProcess"]

_publish(__name__)
