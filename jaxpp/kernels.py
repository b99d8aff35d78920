"""Excitation kernels: the rate h(t) at which an event has children, t after it."""

from ._parts.kernels.base import AbstractKernel
from ._parts.kernels.delay import Delay
from ._parts.kernels.exponential import Exponential, SumExponential
from ._parts.kernels.histogram import Histogram
from ._parts.kernels.power import Omori, PowerLaw
from ._parts.kernels.signed import SignedExponential, SignedHistogram

__all__ = [
    "AbstractKernel",
    "Delay",
    "Exponential",
    "Histogram",
    "Omori",
    "PowerLaw",
    "SignedExponential",
    "SignedHistogram",
    "SumExponential",
]
