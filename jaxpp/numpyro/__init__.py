"""Point processes in NumPyro's models. Needs the `numpyro` extra."""

from .._runtime.extras import needing as _needing

with _needing("numpyro", "numpyro"):
    from ._distribution import PointProcess

__all__ = ["PointProcess"]
