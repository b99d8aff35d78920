"""Excitation kernels."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .laws.base import AbstractLaw, require_law
from .laws.evaluation import invert, log_survival
from .parameters import Domain, Guess, as_parameter, prefixed


class Exponentials(NamedTuple):
    """h[i, j](t) = Σ_k branching[i, j, k] · decay[i, j, k] · exp(−decay[i, j, k] t).

    A decay that all pairs of types share has leading axes of length one.
    """

    branching: Float[Array, "types types terms"]
    decay: Float[Array, "#types #types terms"]

    @property
    def types(self) -> int:
        return self.branching.shape[0]

    @property
    def shares_decay(self) -> bool:
        return self.decay.shape[0] == 1

    def hazard(self, term: Int[Array, " n"], age: Float[Array, " n"]) -> Float[Array, " n"]:
        """The cumulative hazard of a term's delay."""
        return age * self._decay_of(term)

    def age(self, term: Int[Array, " n"], hazard: Float[Array, " n"]) -> Float[Array, " n"]:
        """Its inverse."""
        return hazard / self._decay_of(term)

    def rough_decay(self) -> np.ndarray:
        return np.asarray(self.decay, float)

    def _decay_of(self, term: Int[Array, " n"]) -> Float[Array, " n"]:
        return self.decay.ravel()[term % self.decay.size]


class Delays(NamedTuple):
    """h[i, j](t) = branching[i, j, 0] · law.density(t)."""

    branching: Float[Array, "types types 1"]
    law: AbstractLaw

    def hazard(self, term: Int[Array, " n"], age: Float[Array, " n"]) -> Float[Array, " n"]:
        return -log_survival(self.law, age)

    def age(self, term: Int[Array, " n"], hazard: Float[Array, " n"]) -> Float[Array, " n"]:
        return invert(self.law, hazard)

    def rough_decay(self) -> np.ndarray:
        return 1 / np.asarray(self.law._typical(), float)


# A kernel as the algorithms see it. A `term` is an index into the flattened `branching`.
Terms = Exponentials | Delays


class AbstractKernel(eqx.Module):
    """The rate h(t) at which an event has children, t after it."""

    branching: eqx.AbstractVar[Float[Array, "..."]]
    # How many of its last axes are over terms, and not over pairs of types.
    _term_axes: ClassVar[int] = 0

    @property
    def _type_shape(self) -> tuple[int, ...]:
        """() for one type, or (types,)."""
        return self.branching.shape[: self.branching.ndim - self._term_axes][:1]

    def _is_batch(self) -> bool:
        return self.branching.ndim - self._term_axes not in (0, 2)

    @abc.abstractmethod
    def _terms(self) -> Terms: ...

    @abc.abstractmethod
    def _guess(self, decay: Float[np.ndarray, "datasets terms"]) -> Guess:
        """Values for the fields that shape the delays, given ascending rates of decay."""


class Exponential(AbstractKernel):
    """h(t) = branching · decay · exp(−decay · t).

    Args:
        branching: the mean number of children of an event. With several types it is a matrix, and
            `branching[i, j]` is the mean number of type-i children of a type-j event.
        decay: one over the mean delay. A number that all pairs share, or a matrix like `branching`.
    """

    branching: Float[Array, "*pairs"] = eqx.field(metadata=Domain.RATIO.tag)
    decay: Float[Array, "*#pairs"] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, branching: ArrayLike, decay: ArrayLike) -> None:
        self.branching = as_parameter(branching, "branching", Domain.RATIO)
        self.decay = as_parameter(decay, "decay", Domain.POSITIVE)
        _check_shapes(self.branching.shape, self.decay.shape, term_axes=0)

    def _terms(self) -> Exponentials:
        return _with_pair_axes(self.branching[..., None], self.decay[..., None])

    def _guess(self, decay: Float[np.ndarray, "datasets terms"]) -> Guess:
        return {"decay": np.repeat(decay, self.decay.size, axis=1)}


class SumExponential(AbstractKernel):
    """h(t) = Σ_k branching[k] · decay[k] · exp(−decay[k] · t).

    Args:
        branching: `[k]`, the mean number of children through each term, or `[types, types, k]` with
            the child's type first.
        decay: `[k]`, shared by all pairs of types, or `[types, types, k]`.
    """

    branching: Float[Array, "*pairs terms"] = eqx.field(metadata=Domain.RATIO.tag)
    decay: Float[Array, "*#pairs terms"] = eqx.field(metadata=Domain.POSITIVE.tag)
    _term_axes: ClassVar[int] = 1

    def __init__(self, branching: ArrayLike, decay: ArrayLike) -> None:
        self.branching = as_parameter(branching, "branching", Domain.RATIO)
        self.decay = as_parameter(decay, "decay", Domain.POSITIVE)
        _check_shapes(self.branching.shape, self.decay.shape, term_axes=1)

    def _terms(self) -> Exponentials:
        return _with_pair_axes(self.branching, self.decay)

    def _guess(self, decay: Float[np.ndarray, "datasets terms"]) -> Guess:
        # Terms keep the order of speed that the user gave them.
        given = np.reshape(self.decay, (-1, decay.shape[1]))
        return {"decay": np.tile(decay[:, np.argsort(np.argsort(given.mean(0)))], len(given))}


class Delay(AbstractKernel):
    """h(t) = branching · law.density(t). Its likelihood takes time quadratic in the events.

    Args:
        branching: the mean number of children, or a matrix with the child's type first.
        law: of the delay from parent to child, from `laws`. All pairs of types share it.
    """

    branching: Float[Array, "*pairs"] = eqx.field(metadata=Domain.RATIO.tag)
    law: AbstractLaw

    def __init__(self, branching: ArrayLike, law: AbstractLaw) -> None:
        self.branching = as_parameter(branching, "branching", Domain.RATIO)
        self.law = require_law(law, "law")
        _check_shapes(self.branching.shape, (), term_axes=0)

    def _terms(self) -> Delays:
        return Delays(self.branching.reshape(*(self.branching.shape or (1, 1)), 1), self.law)

    def _guess(self, decay: Float[np.ndarray, "datasets terms"]) -> Guess:
        return prefixed("law", self.law._guess(1 / decay[:, 0], np.ones(len(decay))))


def require_kernel(kernel: Any) -> AbstractKernel:
    if not isinstance(kernel, AbstractKernel):
        hint = " Wrap a law as `kernels.Delay(branching, law)`." * isinstance(kernel, AbstractLaw)
        raise TypeError(f"`kernel` must be a kernel, from `kernels`; got {kernel!r}.{hint}")
    return kernel


def _with_pair_axes(branching: Array, decay: Array) -> Exponentials:
    return Exponentials(*(x if x.ndim == 3 else x[None, None] for x in (branching, decay)))


def _check_shapes(branching: tuple[int, ...], decay: tuple[int, ...], term_axes: int) -> None:
    pairs, terms = branching[: len(branching) - term_axes], branching[len(branching) - term_axes :]
    if len(terms) != term_axes or 0 in branching or pairs not in ((), pairs[:1] * 2):
        expected = "[k] or [types, types, k]" if term_axes else "a number or [types, types]"
        raise ValueError(
            f"`branching` must be {expected}; got shape {branching}. For a batch of models, build "
            "them under `jax.vmap`."
        )
    if decay not in (terms, branching):
        per_pair = f" to share it, or {branching} for one per pair" if pairs else ""
        raise ValueError(
            f"Mismatched shapes: `decay` has {decay} and `branching` has {branching}. Give `decay` "
            f"shape {terms}{per_pair}."
        )
