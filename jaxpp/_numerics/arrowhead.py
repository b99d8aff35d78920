"""Batches of symmetric matrices made of independent blocks and a few shared rows, on the host."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Vectors = Float[np.ndarray, "batch size"]

# Below this, an eigenvalue of a matrix with a unit diagonal cannot be told from rounding.
EIGENVALUE_FLOOR = 1e-14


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
        return join(np.einsum("bgii->bgi", self.blocks), np.einsum("bii->bi", self.corner))

    def times(self, vectors: Vectors) -> Vectors:
        own, shared = self.split(vectors)
        return join(
            np.matvec(self.blocks, own) + np.matvec(self.border, shared[:, None]),
            np.vecmat(own, self.border).sum(1) + np.matvec(self.corner, shared),
        )

    def rescaled(self, scale: Vectors, added: Vectors) -> "Arrowhead":
        """diag(scale) · self · diag(scale) + diag(added)."""
        own, shared = self.split(scale)
        blocks = self.blocks * own[..., :, None]
        blocks *= own[..., None, :]
        corner = self.corner * shared[:, :, None] * shared[:, None, :]
        for matrix, extra in zip((blocks, corner), self.split(added), strict=True):
            np.einsum("...ii->...i", matrix)[...] += extra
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
        solved = _solve_as_positive(self.blocks, np.concatenate([own[..., None], self.border], -1))
        direct, coupling = solved[..., 0], solved[..., 1:]
        remainder = shared - np.vecmat(direct, self.border).sum(1)
        shared = _solve_as_positive(self.complement(coupling), remainder[..., None])[..., 0]
        return join(direct - np.matvec(coupling, shared[:, None]), shared)

    def complement(self, coupling: np.ndarray) -> Float[np.ndarray, "batch shared shared"]:
        """The Schur complement of the blocks, given coupling = blocks⁻¹ · border."""
        return self.corner - (self.border.mT @ coupling).sum(1)


def join(own: np.ndarray, shared: np.ndarray) -> np.ndarray:
    return np.concatenate([own.reshape(len(own), own.shape[1] * own.shape[2]), shared], axis=1)


def cholesky_if_clear(matrices: np.ndarray, margin: float) -> np.ndarray | None:
    """The Cholesky factors, if every pivot exceeds `margin`: far cheaper than eigenvalues."""
    try:
        factors = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return None
    return factors if np.all(np.einsum("...ii->...i", factors) ** 2 > margin) else None


def _solve_as_positive(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    if (factors := cholesky_if_clear(matrices, 100 * EIGENVALUE_FLOOR)) is not None:
        return _substitute(factors, right)
    values, vectors = np.linalg.eigh(matrices)
    return vectors @ (vectors.mT @ right / np.maximum(np.abs(values), EIGENVALUE_FLOOR)[..., None])


def _substitute(factors: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve L Lᵀ x = right across the whole batch, for which NumPy has no routine."""
    x = right.mT.copy()
    for i in range(x.shape[-1]):
        x[..., i] -= np.matvec(x[..., :i], factors[..., i, :i])
        x[..., i] /= factors[..., i, i, None]
    for i in reversed(range(x.shape[-1])):
        x[..., i] /= factors[..., i, i, None]
        x[..., :i] -= x[..., i, None] * factors[..., i, None, :i]
    return x.mT
