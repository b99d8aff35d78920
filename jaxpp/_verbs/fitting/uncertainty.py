"""Standard errors from the observed information, and which estimates can have none."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.arrowhead import (
    EIGENVALUE_FLOOR,
    LARGE_BLOCK,
    Arrowhead,
    Vectors,
    cholesky_if_clear,
    join,
)
from ..._numerics.newton import Bounds, OptimisationResult
from .coordinates import Coordinates

Flags = Bool[np.ndarray, "batch size"]

# A direction is flat if its curvature is this small, in units where each parameter's own is 1.
_FLAT = 10 * EIGENVALUE_FLOOR
# Flat directions make a parameter unidentified if it has this share of their squared length.
_LOADING = 1e-6
# A logarithm with a larger standard error is running off to a limit, or might as well be.
_LARGEST_LOG_ERROR = 100.0
# Curvature below this is a saddle, and not merely what is left of the slope along a ridge.
_SADDLE = -1e-4
# The most log-likelihood that doubling a parameter along a flat direction may gain unseen.
_LARGEST_HIDDEN = 1e-3


class Factored(NamedTuple):
    """The matrix block_diag(blocks) + bridge · shared · bridgeᵀ: the inverse of an arrowhead."""

    blocks: Float[np.ndarray, "batch groups own own"]
    bridge: Float[np.ndarray, "batch size shared"]
    shared: Float[np.ndarray, "batch shared shared"]

    def diagonal(self) -> Vectors:
        own = join(np.einsum("bgii->bgi", self.blocks), np.zeros(self.shared.shape[:2]))
        return own + np.vecdot(self.bridge @ self.shared, self.bridge)

    def dense(self) -> Float[np.ndarray, "batch size size"]:
        matrix = self.bridge @ self.shared @ self.bridge.mT
        _, groups, own, _ = self.blocks.shape
        for group in range(groups):
            span = slice(group * own, (group + 1) * own)
            matrix[:, span, span] += self.blocks[:, group]
        return matrix


class Uncertainty(NamedTuple):
    """The covariance diag(scale) · inverse · diag(scale). `scale` is NaN for a flagged estimate."""

    inverse: Factored
    scale: Vectors
    on_boundary: Flags
    unidentified: Flags
    at_saddle: Bool[np.ndarray, " batch"]

    def standard_errors(self) -> Vectors:
        return self.scale * np.sqrt(np.maximum(self.inverse.diagonal(), 0))

    def covariance(self) -> Float[np.ndarray, "batch size size"]:
        return self.inverse.dense() * self.scale[:, :, None] * self.scale[:, None, :]


def uncertainty_at(
    optimum: OptimisationResult, coordinates: Coordinates, limits: Bounds
) -> Uncertainty:
    """Invert the information of the estimates inside their domains, holding the others still."""
    position, here = optimum.position, optimum.quadratic
    diagonal = here.curvature.diagonal()
    on_boundary = ((position == limits.lower) | (position == limits.upper)) & (here.gradient != 0)
    on_boundary |= limits.kinked & (position == 0)
    inside = coordinates.free & ~on_boundary
    unit = inside / np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1))
    held = (~inside).astype(float)
    inverse, flat, at_saddle = _inverted(here.curvature.rescaled(unit, held))
    # A ridge that bends seems curved in proportion to what is left of the slope across it.
    size = np.where(coordinates.is_logarithmic(position), 1, position - limits.lower)
    bend = 4 * np.abs(here.gradient) * unit**2 / np.maximum(size, np.where(inside, unit, 1))
    bend = np.where(inside & optimum.converged[:, None], bend, 0)
    if np.any(is_bent := np.vecdot(bend, inverse.diagonal()) > 1):
        bend *= is_bent[:, None]
        inverse, flat, _ = _inverted(here.curvature.rescaled(unit, held - bend))
    diverging = coordinates.is_logarithmic(position) & (
        unit**2 * inverse.diagonal() > _LARGEST_LOG_ERROR**2
    )
    unidentified = inside & (flat | diverging | optimum.diverging)
    poles = limits.poles(here, position)
    on_boundary, unidentified = on_boundary & ~poles, unidentified | poles
    scale = np.where(on_boundary | unidentified, np.nan, unit * coordinates.jacobian(position))
    for columns in coordinates.simplices:
        # Only dense objectives have weights. Go from their ratios to the weights themselves.
        weights = coordinates.normalised(coordinates.natural(position))[:, columns]
        to_weights = np.tile(np.eye(position.shape[1]), (len(position), 1, 1))
        to_weights[:, columns[:, None], columns] = (np.eye(len(columns)) - weights[:, None]) * unit[
            :, None, columns
        ]
        inverse = inverse._replace(
            blocks=to_weights[:, None] @ inverse.blocks @ to_weights.mT[:, None]
        )
        unidentified[:, columns] = unidentified[:, columns].any(1, keepdims=True)
        scale[:, columns] = np.where(unidentified[:, columns], np.nan, weights)
    return Uncertainty(inverse, scale, on_boundary, unidentified, at_saddle)


def _inverted(matrix: Arrowhead) -> tuple[Factored, Flags, Bool[np.ndarray, " batch"]]:
    """The inverse along curved directions, the parameters in flat ones, and saddles."""
    own, own_flat, own_saddle = _invert(matrix.blocks)
    coupling = own @ matrix.border
    shared, shared_flat, shared_saddle = _invert(matrix.complement(coupling))
    batch, groups, size, width = coupling.shape
    bridge = np.concatenate(
        [
            -coupling.reshape(batch, groups * size, width),
            np.broadcast_to(np.eye(width), shared.shape),
        ],
        axis=1,
    )
    flat = Factored(own_flat, bridge, shared_flat).diagonal() > _LOADING
    return Factored(own, bridge, shared), flat, own_saddle.any(1) | shared_saddle


def is_beyond_precision(
    optimum: OptimisationResult, coordinates: Coordinates, unidentified: Flags
) -> np.ndarray:
    """Where a direction seems flat only because rounding in far steeper ones hides its slope.

    That is how a search ends if the likelihood is unbounded, as when a law narrows onto one gap.
    """
    size = np.where(coordinates.is_logarithmic(optimum.position), 1, optimum.position)
    with np.errstate(over="ignore", invalid="ignore"):
        hidden = _FLAT * np.abs(optimum.quadratic.curvature.diagonal()) * size**2
    return np.any(unidentified & (hidden > _LARGEST_HIDDEN), axis=1)


def unknown_uncertainty(batch: int, is_free: Bool[np.ndarray, " size"]) -> Uncertainty:
    """Standard errors of NaN, for a fit that had no Hessian."""
    size = len(is_free)
    ones = Factored(
        np.ones((batch, size, 1, 1)), np.zeros((batch, size, 0)), np.zeros((batch, 0, 0))
    )
    scale, no = np.where(is_free, np.nan, np.zeros((batch, size))), np.zeros((batch, size), bool)
    return Uncertainty(ones, scale, no, no, no[:, 0])


def _invert(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverse along curved directions, the projection onto flat ones, and saddles."""
    if matrices.shape[-1] < LARGE_BLOCK:
        return _invert_whole(matrices)
    # Most of a large block may be held still, and those rows are the identity's already.
    inverse, flat = matrices.copy(), np.zeros(matrices.shape)
    saddle = np.zeros(matrices.shape[:-2], bool)
    for index in np.ndindex(saddle.shape):
        matrix = matrices[index]
        used = np.flatnonzero((np.count_nonzero(matrix, 1) > 1) | (matrix.diagonal() != 1))
        part = np.ix_(used, used)
        inverse[index][part], flat[index][part], saddle[index] = _invert_whole(matrix[part])
    return inverse, flat, saddle


def _invert_whole(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if cholesky_if_clear(matrices, 1e-6) is not None:
        return np.linalg.inv(matrices), np.zeros_like(matrices), np.zeros(matrices.shape[:-2], bool)
    values, vectors = np.linalg.eigh(matrices)
    flat = values < _FLAT
    reciprocals = ~flat / np.where(flat, 1, values)
    inverse, projection = ((vectors * x[..., None, :]) @ vectors.mT for x in (reciprocals, flat))
    return inverse, projection, values.min(-1) < _SADDLE
