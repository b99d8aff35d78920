"""Penalties for `fit`, which maximises the log-likelihood less their sum."""

from ._parts.penalties import L1, L2

__all__ = ["L1", "L2"]
