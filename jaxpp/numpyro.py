"""Point processes in NumPyro's models. Needs the `numpyro` extra."""

from ._edges.extras import needing as _needing

with _needing("numpyro", "numpyro"):
    from ._edges.distribution import PointProcess

__all__ = ["PointProcess"]
