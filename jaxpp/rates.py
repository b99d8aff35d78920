"""Rates that vary in time. Call one with times to get its values."""

from ._parts.rates.function import Function
from ._parts.rates.log_linear import LogLinear
from ._parts.rates.piecewise import PiecewiseConstant

__all__ = ["Function", "LogLinear", "PiecewiseConstant"]
