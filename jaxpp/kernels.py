"""Excitation kernels: the rate h(t) at which an event has children, t after it."""

from ._parts.kernels import Delay, Exponential, SumExponential

__all__ = ["Delay", "Exponential", "SumExponential"]
