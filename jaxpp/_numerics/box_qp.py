"""Maximise slope · x − x · matrix · x / 2 between bounds, where the matrix is an arrowhead.

Curvature of the wrong sign is reversed, so the answer always points uphill. The bounds hold zero.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .arrowhead import EIGENVALUE_FLOOR, LARGE_BLOCK, Arrowhead, Vectors

_ACTIVE_SET_ROUNDS = 6
# Added to a singular block's unit diagonal.
_RIDGE = 1e-10
# Stands in for a missing lower bound, in units of about a standard error.
_FAR = 1e5


class BoxProblem(NamedTuple):
    """In units that give the matrix a diagonal of about 1."""

    slope: Vectors
    movable: Bool[np.ndarray, "batch size"]
    low: Vectors
    high: Vectors

    def part(self, index: Any) -> "BoxProblem":
        return BoxProblem(*(x[index] for x in self))


def solve_within(curvature: Arrowhead, unit: Vectors, added: Vectors, box: BoxProblem) -> Vectors:
    """The matrix is `curvature.rescaled(unit, added)`."""
    if curvature.blocks.shape[-1] >= LARGE_BLOCK:
        rows = zip(*curvature, unit, added, map(box.part, range(len(unit))), strict=True)
        return np.stack([_block_by_block(*row) for row in rows])
    matrix = curvature.rescaled(unit, added)
    if matrix.corner.size:
        return _all_at_once(matrix, box)
    # Blocks that share nothing settle, and drop out, one by one.
    separate = BoxProblem(*(x.reshape(-1, matrix.blocks.shape[-1]) for x in box))
    return _all_at_once(matrix.separated(), separate).reshape(unit.shape)


def _all_at_once(matrix: Arrowhead, box: BoxProblem) -> Vectors:
    """The primal-dual active set method: pin what crosses a bound, free what is pulled back."""
    slope, movable, low, high = box
    at_low, at_high = (low == 0) & (slope <= 0), np.zeros(slope.shape, bool)
    step, rows = np.zeros_like(slope), np.arange(len(slope))
    for _ in range(_ACTIVE_SET_ROUNDS):
        free = movable & ~at_low & ~at_high
        if free.all():
            trial = matrix.solve_as_positive(slope)
            new_low, new_high = trial < low, trial > high
        else:
            pinned = np.where(at_low, low, np.where(at_high, high, 0))
            pull = free * (slope - matrix.times(pinned))
            trial = np.where(free, matrix.restricted(free).solve_as_positive(pull), pinned)
            pull = slope - matrix.times(trial)
            new_low = np.where(free, trial < low, at_low & (pull <= 0))
            new_high = np.where(free, trial > high, at_high & (pull >= 0))
        step[rows] = trial
        changed = ((new_low != at_low) | (new_high != at_high)).any(1)
        if not changed.any():
            break
        at_low, at_high = new_low[changed], new_high[changed]
        if not changed.all():
            rows, matrix = rows[changed], Arrowhead(*(x[changed] for x in matrix))
            slope, movable, low, high = box.part(rows)
    return np.minimum(np.maximum(step, box.low), box.high)


def _block_by_block(
    blocks: np.ndarray,
    border: np.ndarray,
    corner: np.ndarray,
    unit: np.ndarray,
    added: np.ndarray,
    box: BoxProblem,
) -> Float[np.ndarray, " size"]:
    """For one problem with large blocks, most of whose coordinates may rest on a bound.

    Each block is solved exactly on the coordinates that could move. The shared coordinates then
    take a Newton step on the Schur complement, and the blocks are solved again.
    """
    groups, size, _ = blocks.shape
    shared, step = slice(groups * size, None), np.zeros_like(unit)
    is_open = box.movable & ((box.low < 0) | (box.slope > 0))
    complement = corner * np.outer(unit[shared], unit[shared]) + np.diag(added[shared])
    remainder, solved = box.slope[shared].copy(), []
    for group in range(groups):
        if not (own := np.flatnonzero(is_open[group * size : (group + 1) * size])).size:
            continue
        places = own + group * size
        matrix = blocks[group].take(own, 0).take(own, 1) * unit[places] * unit[places, None]
        matrix.flat[:: len(own) + 1] += added[places]
        block = _Block(matrix, box.low[places], box.high[places])
        step[places] = block.solve(box.slope[places])
        if corner.size:
            edge = border[group, own] * unit[places, None] * unit[shared]
            remainder -= step[places] @ edge
            complement -= edge[block.free].T @ block.solve_free(edge[block.free])
            solved.append((places, block, edge))
    if corner.size:
        alone = Arrowhead(
            complement[None, None], np.zeros((1, 1, len(corner), 0)), np.zeros((1, 0, 0))
        )
        step[shared] = _all_at_once(alone, box.part((None, shared))._replace(slope=remainder[None]))
    for places, block, edge in solved:
        step[places] = block.solve(box.slope[places] - edge @ step[shared])
    return step


class _Block:
    """A dense problem, which remembers the active set and the factor of its last solution."""

    def __init__(self, matrix: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self.matrix, self.low, self.high = matrix, low, high
        self.at_low, self.at_high = np.zeros((2, len(low)), bool)
        self.free, self.factor = ~self.at_low, _cholesky(matrix)
        if self.factor is None:
            self.matrix = _made_positive(matrix)
            self.factor = _nearest_cholesky(self.matrix)
        self.whole_factor = self.factor

    def solve_free(self, right: np.ndarray) -> np.ndarray:
        from scipy.linalg.lapack import dpotrs  # pyright: ignore

        return dpotrs(self.factor, right)[0] if len(right) else right

    def solve(self, slope: np.ndarray) -> np.ndarray:
        for _ in range(2 * _ACTIVE_SET_ROUNDS):
            step = np.where(self.at_low, self.low, np.where(self.at_high, self.high, 0))
            step[self.free] = self.solve_free((slope - self.matrix @ step)[self.free])
            pull = slope - self.matrix @ step
            at_low = np.where(self.free, step < self.low, self.at_low & (pull <= 0))
            at_high = np.where(self.free, step > self.high, self.at_high & (pull >= 0))
            if (at_low == self.at_low).all() and (at_high == self.at_high).all():
                return step
            self._pin(at_low, at_high)
        return self._by_least_squares(slope)

    def _pin(self, at_low: np.ndarray, at_high: np.ndarray) -> None:
        self.at_low, self.at_high, self.free = at_low, at_high, ~at_low & ~at_high
        self.factor = _nearest_cholesky(self.matrix.compress(self.free, 0).compress(self.free, 1))

    def _by_least_squares(self, slope: np.ndarray) -> np.ndarray:
        """Lawson and Hanson's method, which is slower but cannot cycle."""
        from scipy.linalg import solve_triangular
        from scipy.optimize import nnls

        root, low = np.triu(self.whole_factor), np.maximum(self.low, -_FAR)  # pyright: ignore
        target = solve_triangular(root, slope, trans=1) - root @ low
        step = low + nnls(root, target, maxiter=100 * len(low))[0]
        self._pin(step == self.low, step > self.high)
        return step * np.min(
            self.high / np.where(self.at_high, step, 1), where=self.at_high, initial=1
        )


def _cholesky(matrix: np.ndarray, margin: float = _RIDGE) -> np.ndarray | None:
    """In the upper triangle, if every pivot exceeds `margin`."""
    from scipy.linalg.lapack import dpotrf  # pyright: ignore

    if not matrix.size:
        return matrix
    factor, failure = dpotrf(matrix.T, clean=False)
    return None if failure or not factor.diagonal().min() ** 2 > margin else factor


def _nearest_cholesky(matrix: np.ndarray) -> np.ndarray:
    """Of a matrix that is positive but for rounding."""
    for ridge in (0, *_RIDGE * 100.0 ** np.arange(6)):
        ridged = matrix + ridge * np.abs(matrix).max() * np.eye(len(matrix)) if ridge else matrix
        if (factor := _cholesky(ridged, 0.0)) is not None:
            return factor
    return np.eye(len(matrix))


def _made_positive(matrix: np.ndarray) -> np.ndarray:
    ridged = matrix + _RIDGE * np.eye(len(matrix))
    if _cholesky(ridged, 100 * EIGENVALUE_FLOOR) is not None:
        return ridged
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(np.abs(values), _RIDGE * max(1, np.abs(values).max()))) @ vectors.T
