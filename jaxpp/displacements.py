"""Laws of the step from a parent to its child, in any dimension."""

from ._parts.displacements import Gaussian, Radial, Sampled, UniformBall

__all__ = ["Gaussian", "Radial", "Sampled", "UniformBall"]
