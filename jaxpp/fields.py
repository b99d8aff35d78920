"""Random rates, which drive `Cox` and may serve as the `keep` of `Thinned`."""

from ._parts.fields.base import Random
from ._parts.fields.gaussian import LogGaussian, LogitGaussian

__all__ = ["LogGaussian", "LogitGaussian", "Random"]
