"""Laws of the number of points in a cluster."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._runtime.modules import Module
from .._runtime.tracing import is_traced
from .by_place import VaryingLaw
from .laws.base import AbstractLaw, require_law
from .parameters import Domain, as_parameter, as_scalar
from .size_laws import (
    GammaProcessSizes,
    MixedSizes,
    PoissonSizes,
    SizeLaw,
    TabulatedSizes,
    VaryingSizes,
)


class AbstractSizes(Module):
    """The parameters of a law of cluster sizes. `size_law` gives its mathematics."""


@final
class Poisson(AbstractSizes):
    """Poisson sizes: P(N = k) = exp(−mean) meanᵏ / k!.

    Args:
        mean: the mean size.
    """

    mean: Float[Array, ""] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

    def __init__(self, mean: ArrayLike) -> None:
        self.mean = as_scalar(mean, "mean", Domain.NON_NEGATIVE)


@final
class Table(AbstractSizes):
    """Any law on 0, 1, 2, ...: P(N = k) = probabilities[k].

    Args:
        probabilities: the probability of each size from 0 up. They must sum to 1.
    """

    probabilities: Float[Array, " sizes"] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

    def __init__(self, probabilities: ArrayLike) -> None:
        table = as_parameter(probabilities, "probabilities", Domain.NON_NEGATIVE)
        if table.ndim != 1 or (not is_traced(table) and abs(np.sum(np.asarray(table)) - 1) > 1e-3):
            raise ValueError(f"`probabilities` must be a list with a sum of 1; got {table}.")
        self.probabilities = table

    def is_valid(self) -> Bool[Array, ""]:
        """Whether some size has a positive probability."""
        return jnp.sum(self.probabilities) > 0


@final
class Mixed(AbstractSizes):
    """Poisson sizes with a random mean γ: P(N = k) = E exp(−γ) γᵏ / k!.

    Args:
        law: the law of γ, from `laws`. A gamma law gives negative binomial sizes.
    """

    law: AbstractLaw

    def __init__(self, law: AbstractLaw) -> None:
        self.law = require_law(law, "law")


@final
class GammaProcess(AbstractSizes):
    """Infinitely many clusters, each Poisson with a mean γ of intensity ζ(γ) per unit parent rate.

        ζ(γ) = γ^(−1 − index) · exp(−rate · γ) / Γ(1 − index)

    Only finitely many have any points. Just those are drawn, so nothing is truncated.

    Args:
        rate: how fast large means become rare.
        index: from 0, for the gamma process, to below 1. It is never estimated.
    """

    rate: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    index: Float[Array, ""] = eqx.field(metadata=Domain.CONSTANT.tag)

    def __init__(self, rate: ArrayLike, index: ArrayLike = 0.0) -> None:
        self.rate = as_scalar(rate, "rate", Domain.POSITIVE)
        self.index = as_scalar(index, "index", Domain.NON_NEGATIVE)
        if not is_traced(self.index) and float(self.index) >= 1:
            raise ValueError(f"`index` must be below 1; got {index}.")

    def is_valid(self) -> Bool[Array, ""]:
        """Whether `index` is in [0, 1)."""
        return (self.index >= 0) & (self.index < 1)


def size_law(sizes: AbstractSizes | AbstractLaw | VaryingLaw) -> SizeLaw:
    """The object that draws these sizes. One of `laws` stands for `Mixed` of it."""
    match sizes:
        case Poisson():
            return PoissonSizes(sizes.mean)
        case VaryingLaw():
            return VaryingSizes(sizes)
        case Table():
            return TabulatedSizes(sizes.probabilities)
        case Mixed():
            return MixedSizes(sizes.law)
        case GammaProcess():
            return GammaProcessSizes(sizes.rate, sizes.index)
    return MixedSizes(require_law(sizes, "sizes"))
