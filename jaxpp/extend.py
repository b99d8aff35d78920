"""Base classes and helpers for a process, a kernel, a law, a rate or a region of your own.

A subclass is an Equinox module. It declares its fields with `parameter` or `constant`, and defines
the few methods that state its mathematics. Any subclass may also define `is_valid()`, for a
condition that the domains of its fields cannot express, such as an order.
"""

from ._data.queries import count_before, joined_to_history
from ._data.regions.base import AbstractRegion
from ._files.storage.pickling import publish as _publish
from ._models.base import AbstractIntensityProcess, AbstractLikelihoodProcess, AbstractProcess
from ._models.fit_specification import specify_fit
from ._numerics.extended import Extended
from ._parts.kernels.base import AbstractKernel
from ._parts.laws.base import AbstractLaw
from ._parts.parameters import constant
from ._parts.rates.base import AbstractRate
from ._parts.rates.spatial import AbstractSpatialRate
from ._summation.base import PastEvents, Summation, exponential_summation

__all__ = [
    "AbstractIntensityProcess",
    "AbstractKernel",
    "AbstractLaw",
    "AbstractLikelihoodProcess",
    "AbstractProcess",
    "AbstractRate",
    "AbstractRegion",
    "AbstractSpatialRate",
    "Extended",
    "PastEvents",
    "Summation",
    "constant",
    "count_before",
    "exponential_summation",
    "joined_to_history",
    "specify_fit",
]

_publish(__name__)
