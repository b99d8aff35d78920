"""A few hundred frequencies from which a spectrum is interpolated, and its aliases are summed.

Frequencies are in radians for each bin. On each panel of the grid, a function is taken to be a
polynomial in the logarithm of the frequency. Interpolation and aliasing are then both linear maps
of its values at the nodes, which are worked out once, on the host.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial import legendre

NODES_EACH = 12
FIRST_PANELS = 20
# So many aliases on each side are added one by one. The midpoint rule turns the rest into an
# integral, which is right to 1e-10 of their size.
_EXPLICIT = 512


@dataclass(frozen=True)
class FrequencyGrid:
    """Panels between `edges`, of which π is one. The base band is the part below π."""

    edges: tuple[float, ...]

    @classmethod
    def for_bins(cls, bins: int) -> Self:
        """From the lowest Fourier frequency of so many bins, until 1e-7 of the weight is left."""
        low, high = np.geomspace(2 / bins, 0.25, 7), 4.0 ** np.arange(1, 12)
        return cls(tuple((np.pi * np.hstack([low, 0.5, 1, 2, high])).tolist()))

    @cached_property
    def nodes(self) -> Float[np.ndarray, " nodes"]:
        logs = np.log(self.edges)
        return np.exp(logs[:-1, None] + np.diff(logs)[:, None] * (_rule()[0] + 1) / 2).ravel()

    @property
    def base_band(self) -> Float[np.ndarray, " base"]:
        return self.nodes[: self.edges.index(np.pi) * NODES_EACH]

    def split(self, panels: np.ndarray) -> Self:
        """The grid with these panels cut in two."""
        edges = np.array(self.edges)
        middles = np.sqrt(edges[panels] * edges[panels + 1])
        return type(self)(tuple(np.sort(np.append(edges, middles)).tolist()))

    def errors(
        self, values: Inexact[np.ndarray, "nodes *shape"]
    ) -> Float[np.ndarray, "panels *shape"]:
        """Each panel's error of interpolation, overestimated by its last two Legendre terms."""
        by_panel = values.reshape(-1, NODES_EACH, *values.shape[1:])
        return np.abs(np.einsum("kn,pn...->kp...", _rule()[1][-2:], by_panel)).sum(0)

    @lru_cache(4)  # noqa: B019, since a grid is a few numbers
    def to_fourier(self, bins: int) -> Any:
        """The sparse matrix from the base band to each 2πj / bins, for 0 < j ≤ bins/2."""
        from scipy.sparse import csr_array

        x = 2 * np.pi * np.arange(1, bins // 2 + 1) / bins
        columns, weights = self._basis(x, len(self.base_band) // NODES_EACH)
        starts, shape = NODES_EACH * np.arange(len(x) + 1), (len(x), len(self.base_band))
        return csr_array((weights.ravel(), columns.ravel(), starts), shape)

    @lru_cache(2)  # noqa: B019
    def aliasing(self) -> Float[np.ndarray, "2 base nodes"]:
        """The matrices that give Σₖ sinc²(ω/2 + πk) g(ω + 2πk) in the base band, over all k.

        The first acts on the real part of g, which is even, and the second on its imaginary part,
        which is odd. Beyond the last edge, g is taken to be constant.
        """
        points, weights = legendre.leggauss(48)
        far = (_EXPLICIT + 0.5) * np.exp(10 * (points + 1))
        k = np.append(np.arange(1, _EXPLICIT + 1), far)
        weights = np.append(np.ones(_EXPLICIT), 10 * weights * far)
        band, size = self.base_band, len(self.nodes)
        sides = np.zeros((2, len(band), size))
        for row, omega in enumerate(band):
            for side, x in zip(sides, (2 * np.pi * k + omega, 2 * np.pi * k - omega), strict=True):
                columns, basis = self._basis(x, len(self.edges) - 1)
                shares = weights * (2 * np.sin(omega / 2) / x) ** 2
                side[row] = np.bincount(columns.ravel(), (basis * shares[:, None]).ravel(), size)
        np.einsum("ii->i", sides[0, :, : len(band)])[...] += np.sinc(band / (2 * np.pi)) ** 2
        # In place, since a fine grid's matrices are large.
        sides[0] += sides[1]
        sides[1] *= -2
        sides[1] += sides[0]
        return sides

    def _basis(self, x: np.ndarray, panels: int) -> tuple[np.ndarray, np.ndarray]:
        """For each x, the nodes of its panel among the first few, and their Lagrange weights."""
        logs = np.log(self.edges[: panels + 1])
        place = np.interp(np.log(x), logs, np.arange(panels + 1))
        panel = np.minimum(place.astype(int), panels - 1)
        terms = legendre.legvander(2 * (place - panel) - 1, NODES_EACH - 1)
        return panel[:, None] * NODES_EACH + np.arange(NODES_EACH), np.einsum(
            "xk,kn->xn", terms, _rule()[1]
        )


@lru_cache(1)
def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes, and the matrix from values there to Legendre coefficients."""
    nodes, _ = legendre.leggauss(NODES_EACH)
    return nodes, np.linalg.inv(legendre.legvander(nodes, NODES_EACH - 1))
