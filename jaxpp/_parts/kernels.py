"""Excitation kernels."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from .parameters import Domain, as_parameter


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


class AbstractKernel(eqx.Module):
    """The rate h(t) at which an event has children, t after it."""

    @property
    @abc.abstractmethod
    def _type_shape(self) -> tuple[int, ...]:
        """() for one type, or (types,)."""

    @abc.abstractmethod
    def _exponentials(self) -> Exponentials: ...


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

    @property
    def _type_shape(self) -> tuple[int, ...]:
        return self.branching.shape[:1]

    def _exponentials(self) -> Exponentials:
        return _with_pair_axes(self.branching[..., None], self.decay[..., None])


class SumExponential(AbstractKernel):
    """h(t) = Σ_k branching[k] · decay[k] · exp(−decay[k] · t).

    Args:
        branching: `[k]`, the mean number of children through each term, or `[types, types, k]` with
            the child's type first.
        decay: `[k]`, shared by all pairs of types, or `[types, types, k]`.
    """

    branching: Float[Array, "*pairs terms"] = eqx.field(metadata=Domain.RATIO.tag)
    decay: Float[Array, "*#pairs terms"] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, branching: ArrayLike, decay: ArrayLike) -> None:
        self.branching = as_parameter(branching, "branching", Domain.RATIO)
        self.decay = as_parameter(decay, "decay", Domain.POSITIVE)
        _check_shapes(self.branching.shape, self.decay.shape, term_axes=1)

    @property
    def _type_shape(self) -> tuple[int, ...]:
        return self.branching.shape[:-1][:1]

    def _exponentials(self) -> Exponentials:
        return _with_pair_axes(self.branching, self.decay)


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
