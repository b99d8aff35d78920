"""Laws of the step from a parent to its child, in any dimension."""

from ._parts.displacements import Gaussian, PowerLaw, Radial, Sampled, UniformBall

__all__ = ["Gaussian", "PowerLaw", "Radial", "Sampled", "UniformBall"]
