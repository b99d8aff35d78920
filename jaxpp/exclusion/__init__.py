"""Particles that jump on a lattice at Poisson times, at most one to a site."""

from ._model import Arrows, Exclusion, Trajectory

__all__ = ["Arrows", "Exclusion", "Trajectory"]
