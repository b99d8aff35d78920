"""Random rates, which drive `Cox` and the models of `credit`, and may be a `Thinned`'s `keep`."""

from ._parts.fields.base import Random
from ._parts.fields.diffusions import CIR, OrnsteinUhlenbeck
from ._parts.fields.gaussian import LogGaussian, LogitGaussian
from ._parts.fields.states import MarkovChain, Path

__all__ = [
    "CIR",
    "LogGaussian",
    "LogitGaussian",
    "MarkovChain",
    "OrnsteinUhlenbeck",
    "Path",
    "Random",
]
