"""Laws of the number of points in a cluster."""

from ._parts.sizes import GammaProcess, Mixed, Poisson, Table

__all__ = ["GammaProcess", "Mixed", "Poisson", "Table"]
