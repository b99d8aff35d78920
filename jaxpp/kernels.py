"""Excitation kernels: the rate h(t) at which an event has children, t after it."""

from ._parts.kernels import Exponential, SumExponential

__all__ = ["Exponential", "SumExponential"]
