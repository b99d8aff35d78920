"""Rates that vary in time or in space. Call one with times, or use its `at_coords` in space."""

from ._parts.rates.covariates import Covariates
from ._parts.rates.function import Function
from ._parts.rates.log_linear import LogLinear
from ._parts.rates.periodic import Harmonic, Periodic
from ._parts.rates.piecewise import PiecewiseConstant
from ._parts.rates.raster import Raster, RasterCovariates
from ._parts.rates.shot_noise import ShotNoise

__all__ = [
    "Covariates",
    "Function",
    "Harmonic",
    "LogLinear",
    "Periodic",
    "PiecewiseConstant",
    "Raster",
    "RasterCovariates",
    "ShotNoise",
]
