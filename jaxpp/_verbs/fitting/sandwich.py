"""Standard errors for an objective that is not a true likelihood."""

import warnings

import numpy as np

from ..._algorithms.binned.likelihood import ScoreMoments
from ..._numerics.newton import OptimisationResult
from .coordinates import Coordinates
from .result import FitWarning
from .uncertainty import Uncertainty

# A bias of half a standard error takes the coverage of 95% intervals down to 92%.
_HARMLESS_BIAS = 0.5


def sandwiched(
    uncertainty: Uncertainty,
    optimum: OptimisationResult,
    coordinates: Coordinates,
    score: ScoreMoments,
) -> Uncertainty:
    """Turn the inverse H⁻¹ of a dense curvature into H⁻¹ V H⁻¹, for the score's variance V."""
    # An unidentified estimate has no scale, but it still moves with the others.
    curvature = np.abs(optimum.quadratic.curvature.diagonal())
    scale = coordinates.jacobian(optimum.position) / np.sqrt(np.where(curvature > 0, curvature, 1))
    weights = coordinates.normalised(coordinates.natural(optimum.position))
    for columns in coordinates.simplices:
        scale[:, columns] = weights[:, columns]
    scale = np.where(
        np.isnan(uncertainty.scale), scale * ~uncertainty.on_boundary, uncertainty.scale
    )
    bread = uncertainty.inverse.blocks[:, 0] * scale[:, None]
    inverse = uncertainty.inverse._replace(blocks=(bread @ score.variance @ bread.mT)[:, None])
    is_judged = (uncertainty.scale > 0) & optimum.converged[:, None]
    bias = np.abs(np.matvec(bread, score.mean)) / np.sqrt(
        np.where(is_judged, inverse.diagonal(), np.inf)
    )
    if np.any(bias > _HARMLESS_BIAS):
        warnings.warn(
            "The sequences are short beside the time that a burst of events lasts, which biases "
            f"Whittle's estimates by about {np.nanmax(bias):.1f} standard errors. Use longer "
            "sequences, and join any that follow each other.",
            FitWarning,
            stacklevel=5,
        )
    return uncertainty._replace(inverse=inverse)
