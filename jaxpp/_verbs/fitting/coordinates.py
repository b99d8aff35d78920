"""The coordinates in which a fit searches.

A positive parameter is searched by its logarithm. A non-negative one is searched as it is, so that
it can reach zero exactly; a ratio turns logarithmic above 1, so that it can run far in few steps.
Weights that sum to 1 are searched by their logarithms with the first held still. A probability is
searched by its log odds, which count here as a logarithm. A dead time is searched as it is too,
and a number above 1 by the logarithm of its excess.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._algorithms.objective import AbstractObjective
from ..._numerics.arrowhead import Vectors
from ..._numerics.newton import Bounds, QuadraticModel
from ..._parts.parameters import Domain, leaves_of

# Which entries of some parameters may be other than zero.
Mask = dict[str, Bool[np.ndarray, "..."]]

# The most that a logarithm may change in one step.
_MAX_STEP = 1.5
# A probability that is given as 0 or 1 starts this far inside, where its log odds have a slope.
_INSIDE = 0.01


@dataclass(frozen=True)
class Coordinates:
    """Parameters are numbered in pytree order; `order` lists them as the objective wants them."""

    numbers: dict[str, Int[np.ndarray, "..."]]
    free_names: tuple[str, ...]
    given: Float[np.ndarray, " parameters"]
    order: Int[np.ndarray, " size"]
    domains: np.ndarray
    free: Bool[np.ndarray, " size"]
    simplices: list[Int[np.ndarray, " weights"]]
    # The entries that a mask holds at zero, in pytree order.
    masked: Bool[np.ndarray, " parameters"]

    @classmethod
    def of(
        cls, model: Any, free_names: tuple[str, ...], objective: AbstractObjective, mask: Mask
    ) -> Self:
        leaves = [leaf for leaf in leaves_of(model) if leaf.domain.is_estimated]
        sizes = [np.size(leaf.value) for leaf in leaves]
        numbers = {
            leaf.name: np.arange(end - size, end).reshape(np.shape(leaf.value))
            for leaf, size, end in zip(leaves, sizes, np.cumsum(sizes), strict=True)
        }
        order = np.concatenate([part.ravel() for part in objective.layout(numbers)])
        given = np.concatenate([np.ravel(leaf.value) for leaf in leaves])
        domains = np.repeat([leaf.domain.name for leaf in leaves], sizes)[order]
        masked = np.zeros(given.size, bool)
        for name, allowed in mask.items():
            masked[numbers[name]] = ~allowed
        free = (np.repeat([leaf.name in free_names for leaf in leaves], sizes) & ~masked)[order]
        simplices = [
            np.flatnonzero(np.isin(order, numbers[leaf.name]))
            for leaf in leaves
            if leaf.domain is Domain.SIMPLEX and leaf.name in free_names
        ]
        free[[columns[0] for columns in simplices]] = False
        return cls(numbers, free_names, given, order, domains, free, simplices, masked)

    def _is(self, *domains: Domain) -> Bool[np.ndarray, " size"]:
        """Which free coordinates have one of these domains. A fixed one is never transformed."""
        if domains not in self._known:
            self._known[domains] = np.any([self.domains == x.name for x in domains], 0) & self.free
        return self._known[domains]

    @cached_property
    def _known(self) -> dict[tuple[Domain, ...], np.ndarray]:
        return {}

    @property
    def is_signed(self) -> Bool[np.ndarray, " size"]:
        return self._is(Domain.REAL)

    @cached_property
    def _is_always_logarithmic(self) -> Bool[np.ndarray, " size"]:
        return self._is(*(x for x in Domain if x.is_logarithmic))

    @property
    def limits(self) -> Bounds:
        lower = np.where(self._is(*(x for x in Domain if x.includes_zero_as_bound)), 0.0, -np.inf)
        max_step = np.where(self._is_always_logarithmic | self._is(Domain.RATIO), _MAX_STEP, np.inf)
        return Bounds(lower, np.where(self.free, max_step, 0.0), self._is(Domain.NON_NEGATIVE))

    def is_logarithmic(self, position: Vectors) -> Bool[np.ndarray, "batch size"]:
        return self._is_always_logarithmic | (self._is(Domain.RATIO) & (position > 1))

    def position(self, values: dict[str, np.ndarray], batch: int) -> Vectors:
        """Map natural values to a position. Parameters left out keep the model's values."""
        flat = np.tile(self.given, (batch, 1))
        for name in values.keys() & self.free_names:
            flat[:, self.numbers[name].ravel()] = values[name].reshape(batch, -1)
        natural = np.where(self.masked, 0, flat)[:, self.order]
        logged, chances = self.is_logarithmic(natural), self._is(Domain.PROBABILITY)
        given = natural[:, chances]
        inside = np.where((given == 0) | (given == 1), given.clip(_INSIDE, 1 - _INSIDE), given)
        natural[:, chances] = inside / (1 - inside)
        natural -= self._is(Domain.ABOVE_ONE)
        with np.errstate(divide="ignore"):
            return np.where(
                logged, np.log(np.where(logged, natural, 1)) + self._is(Domain.RATIO), natural
            )

    def natural(self, position: Vectors) -> Vectors:
        """Map a position to natural values, before any weights are normalised."""
        logged = self.is_logarithmic(position)
        values = np.where(
            logged, np.exp(np.where(logged, position - self._is(Domain.RATIO), 0)), position
        )
        chances = self._is(Domain.PROBABILITY)
        values[:, chances] /= 1 + values[:, chances]
        return values + self._is(Domain.ABOVE_ONE)

    def _chances(self, natural: Vectors) -> Vectors:
        """The probabilities among natural values, and 0 elsewhere."""
        return np.where(self._is(Domain.PROBABILITY), natural, 0)

    def normalised(self, natural: Vectors) -> Vectors:
        natural = natural.copy()
        for columns in self.simplices:
            natural[:, columns] /= natural[:, columns].sum(1, keepdims=True)
        return natural

    def jacobian(self, position: Vectors) -> Vectors:
        """The derivative of each natural value in its coordinate."""
        natural = self.natural(position) - self._is(Domain.ABOVE_ONE)
        return np.where(self.is_logarithmic(position), natural * (1 - self._chances(natural)), 1)

    def by_name(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """Cut vectors in the objective's order into the free parameters' shapes."""
        flat = np.zeros((len(vectors), self.given.size), vectors.dtype)
        flat[:, self.order] = vectors
        return {name: flat[:, self.numbers[name]] for name in self.free_names}

    def pull_back(self, natural: QuadraticModel, position: Vectors) -> QuadraticModel:
        """Carry a quadratic model from natural values to these coordinates, by the chain rule."""
        logged = self.is_logarithmic(position)
        values = self.natural(position) - self._is(Domain.ABOVE_ONE)
        chances = self._chances(values)
        jacobian = np.where(logged, values * (1 - chances), self.free)
        with np.errstate(invalid="ignore", over="ignore"):
            gradient = natural.gradient * jacobian
            curvature = natural.curvature.rescaled(jacobian, -gradient * logged * (1 - 2 * chances))
        return QuadraticModel(natural.value, gradient, curvature)


def as_mask(mask: Any, model: Any) -> Mask:
    if mask is None:
        return {}
    if not isinstance(mask, dict):
        if model.fit_specification().links is None:
            raise ValueError(
                f"This {type(model).__name__} has no `branching` for `mask` to cover. Give a "
                "dictionary from dotted paths to masks."
            )
        mask = {model.fit_specification().links: mask}
    leaves = {leaf.name: leaf for leaf in leaves_of(model) if leaf.domain.is_estimated}
    checked = {}
    for name, given in mask.items():
        leaf, allowed = leaves.get(name), np.asarray(given)
        if leaf is None or not leaf.domain.contains(np.zeros(1)).all():
            usable = [x.name for x in leaves.values() if x.domain.contains(np.zeros(1)).all()]
            raise ValueError(f"`mask` names {name!r}, but only {usable} can be held at zero.")
        shape = np.shape(leaf.value)
        if allowed.shape not in (shape, shape[:2]) or not np.isin(allowed, (0, 1)).all():
            raise ValueError(
                f"`mask` must be true or false for each entry of {name!r}, of shape {shape}; got "
                f"{allowed.dtype} of shape {allowed.shape}."
            )
        # A mask over pairs of types covers all of a pair's terms.
        checked[name] = np.broadcast_to(allowed.astype(bool).T, shape[::-1]).T
    return checked
