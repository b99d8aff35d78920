"""Batches of symmetric matrices made of independent blocks and a few shared rows, on the host."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Vectors = Float[np.ndarray, "batch size"]

# Below this, an eigenvalue of a matrix with a unit diagonal cannot be told from rounding.
EIGENVALUE_FLOOR = 1e-14
# From this size on, blocks are worth taking one by one, without the coordinates that are held.
LARGE_BLOCK = 20


class Arrowhead(NamedTuple):
    """The matrix [[block_diag(blocks), border], [borderᵀ, corner]].

    A network's likelihood has this curvature: a block for the parameters of each target type,
    and a corner for those that all types share. A dense matrix is one block and no corner.
    """

    blocks: Float[Any, "*batch groups own own"]
    border: Float[Any, "*batch groups own shared"]
    corner: Float[Any, "*batch shared shared"]

    def split(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        batch, groups, own, _ = self.blocks.shape
        return vectors[:, : groups * own].reshape(batch, groups, own), vectors[:, groups * own :]

    def diagonal(self) -> Vectors:
        return join(self.blocks.diagonal(0, 2, 3), self.corner.diagonal(0, 1, 2))

    def times(self, vectors: Vectors) -> Vectors:
        own, shared = self.split(vectors)
        within = inner(self.blocks, own[..., None, :])
        if not shared.size:
            return within.reshape(vectors.shape)
        return join(
            within + np.matvec(self.border, shared[:, None]),
            np.vecmat(own, self.border).sum(1) + np.matvec(self.corner, shared),
        )

    def rescaled(self, scale: Vectors, added: Vectors) -> "Arrowhead":
        """diag(scale) · self · diag(scale) + diag(added)."""
        own, shared = self.split(scale)
        blocks = self.blocks * own[..., :, None]
        blocks *= own[..., None, :]
        on_blocks, on_corner = self.split(added)
        np.einsum("...ii->...i", blocks)[...] += on_blocks
        if not shared.size:
            return Arrowhead(blocks, self.border, self.corner)
        corner = self.corner * shared[:, :, None] * shared[:, None, :]
        np.einsum("...ii->...i", corner)[...] += on_corner
        return Arrowhead(blocks, self.border * own[..., None] * shared[:, None, None], corner)

    def restricted(self, kept: Bool[np.ndarray, "batch size"]) -> "Arrowhead":
        """Replace the other rows and columns with those of the identity."""
        return self.rescaled(kept.astype(float), (~kept).astype(float))

    def separated(self) -> "Arrowhead":
        """With no corner, the batch of all the blocks."""
        blocks = self.blocks.reshape(-1, 1, *self.blocks.shape[2:])
        return Arrowhead(blocks, blocks[..., :0], np.zeros((len(blocks), 0, 0)))

    def solve_as_positive(self, vectors: Vectors) -> Vectors:
        """Solve, with curvature of the wrong sign reversed, so that the answer points uphill."""
        own, shared = self.split(vectors)
        if not shared.size:
            return _solve_as_positive(self.blocks, own[..., None]).reshape(vectors.shape)
        solved = _solve_as_positive(self.blocks, np.concatenate([own[..., None], self.border], -1))
        direct, coupling = solved[..., 0], solved[..., 1:]
        remainder = shared - np.vecmat(direct, self.border).sum(1)
        shared = _solve_as_positive(self.complement(coupling), remainder[..., None])[..., 0]
        return join(direct - np.matvec(coupling, shared[:, None]), shared)

    def complement(self, coupling: np.ndarray) -> Float[np.ndarray, "batch shared shared"]:
        """The Schur complement of the blocks, given coupling = blocks⁻¹ · border."""
        return self.corner - (self.border.mT @ coupling).sum(1)


def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`np.vecdot` without BLAS, whose threads would then spin on the cores that XLA needs next."""
    return np.einsum("...i,...i->...", first, second)


def join(own: np.ndarray, shared: np.ndarray) -> np.ndarray:
    return np.concatenate([own.reshape(len(own), own.shape[1] * own.shape[2]), shared], axis=1)


def cholesky_if_clear(matrices: np.ndarray, margin: float) -> np.ndarray | None:
    """The Cholesky factors, if every pivot exceeds `margin`: far cheaper than eigenvalues."""
    try:
        factors = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return None
    return factors if (factors.diagonal(0, -2, -1) ** 2 > margin).all() else None


def _solve_as_positive(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    if cholesky_if_clear(matrices, 100 * EIGENVALUE_FLOOR) is not None:
        return np.linalg.solve(matrices, right)
    values, vectors = np.linalg.eigh(matrices)
    return vectors @ (vectors.mT @ right / np.maximum(np.abs(values), EIGENVALUE_FLOOR)[..., None])
