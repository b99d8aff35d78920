"""Particles that jump on a lattice at Poisson times, at most one to a site."""

from ._edges.exclusion.model import Arrows, Exclusion, Trajectory

__all__ = ["Arrows", "Exclusion", "Trajectory"]
