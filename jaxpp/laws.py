"""Laws of positive numbers, for gaps, offspring delays and marks, and the law of family sizes."""

from ._parts.laws.base import AbstractLaw
from ._parts.laws.borel import Borel
from ._parts.laws.dead_time import DeadTime
from ._parts.laws.exponential import Exponential
from ._parts.laws.gamma import Gamma
from ._parts.laws.gutenberg_richter import GutenbergRichter
from ._parts.laws.inverse_gaussian import InverseGaussian
from ._parts.laws.log_normal import LogNormal
from ._parts.laws.lomax import Lomax
from ._parts.laws.mixture import Mixture
from ._parts.laws.uniform import Uniform
from ._parts.laws.weibull import Weibull

__all__ = [
    "AbstractLaw",
    "Borel",
    "DeadTime",
    "Exponential",
    "Gamma",
    "GutenbergRichter",
    "InverseGaussian",
    "LogNormal",
    "Lomax",
    "Mixture",
    "Uniform",
    "Weibull",
]
