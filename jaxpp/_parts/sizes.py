"""Laws of the number of points in a cluster.

Each is a measure on a size and a weight, whose total is 1 unless it leaves out empty clusters.
"""

import abc
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from .._numerics.arrays import nonzero
from .._numerics.failure import nan_unless
from .._numerics.poisson_variates import poisson
from .._numerics.special import log1p_ratio
from .._numerics.variates import Seed, categorical, child_seed, exponential, uniform
from .._runtime.modules import Module
from .._runtime.tracing import is_traced
from .laws.base import AbstractLaw, require_law
from .laws.evaluation import invert, log_density_as_drawn, mean_of
from .laws.gamma import Gamma
from .laws.quadrature import quantile_rule
from .marking import Marking
from .parameters import Domain, as_parameter, as_scalar, unchecked

Indices = Int[Array, " clusters"]
Weights = Float[Array, " clusters"]
Excess = Inexact[Array, " clusters"]


class AbstractSizes(Module):
    @property
    def _activity(self) -> Float[Array, ""] | float:
        return 1.0

    @abc.abstractmethod
    def _factorial_moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Of N and of N (N − 1)."""

    @abc.abstractmethod
    def _draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        """Sizes, and the mean of each given its hidden choices."""

    @abc.abstractmethod
    def _log_density(self, size: Indices, weight: Weights) -> Weights:
        """Up to a term that is free of the parameters."""

    @abc.abstractmethod
    def _generating(self, excess: Excess, resolution: int) -> Excess:
        """∫ (1 + excess)ᴺ − 1."""


def _given_weights(seed: Seed, indices: Indices, weights: Array, extra: bool) -> Indices:
    return poisson(child_seed(seed, 0), indices, weights) + int(extra)


@final
class Poisson(AbstractSizes):
    """Poisson with this mean."""

    mean: Float[Array, ""] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

    def __init__(self, mean: ArrayLike) -> None:
        self.mean = as_scalar(mean, "mean", Domain.NON_NEGATIVE)

    def _factorial_moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return self.mean, self.mean**2

    def _draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        weights = jnp.broadcast_to(self.mean, indices.shape)
        return _given_weights(seed, indices, weights, size_biased), weights

    def _log_density(self, size: Indices, weight: Weights) -> Weights:
        return size.astype(weight.dtype) * jnp.log(nonzero(self.mean)) - self.mean

    def _generating(self, excess: Excess, resolution: int) -> Excess:
        return jnp.expm1(self.mean.astype(excess.dtype) * excess)


@final
class Table(AbstractSizes):
    """Any law on 0, 1, 2, ..., given by the probability of each size."""

    probabilities: Float[Array, " sizes"] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)

    def __init__(self, probabilities: ArrayLike) -> None:
        table = as_parameter(probabilities, "probabilities", Domain.NON_NEGATIVE)
        if table.ndim != 1 or (not is_traced(table) and abs(np.sum(np.asarray(table)) - 1) > 1e-3):
            raise ValueError(f"`probabilities` must be a list with a sum of 1; got {table}.")
        self.probabilities = table

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.sum(self.probabilities) > 0

    @property
    def _shares(self) -> tuple[Array, np.ndarray]:
        table = self.probabilities
        return table / jnp.sum(table), np.arange(len(table), dtype=table.dtype)

    def _factorial_moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        shares, sizes = self._shares
        return jnp.sum(shares * sizes), jnp.sum(shares * sizes * (sizes - 1))

    def _draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        shares, sizes = self._shares
        drawn = categorical(uniform(seed, 0, indices), shares * sizes if size_biased else shares)
        return drawn, jnp.broadcast_to(self._factorial_moments()[0], indices.shape)

    def _log_density(self, size: Indices, weight: Weights) -> Weights:
        return jnp.log(nonzero(self._shares[0]))[size]

    def _generating(self, excess: Excess, resolution: int) -> Excess:
        # sᴺ − 1 = (s − 1) Σ sᵏ over k < N, which keeps the digits of a small excess.
        tails = jnp.cumsum(self._shares[0][:0:-1]).astype(excess.dtype)
        return excess * jnp.polyval(tails, 1 + excess, unroll=1)


@final
class Mixed(AbstractSizes):
    """Poisson with a mean drawn from any of `laws`. A gamma law gives the negative binomial."""

    law: AbstractLaw

    def __init__(self, law: AbstractLaw) -> None:
        self.law = require_law(law, "law")

    def _factorial_moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return mean_of(self.law), self.law.moment(2.0)

    def _draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        if size_biased:
            weights = Marking(self.law, Partial(jnp.abs)).size_biased(uniform(seed, 0, indices))
        else:
            weights = invert(self.law, exponential(seed, 0, indices))
        return _given_weights(seed, indices, weights, size_biased), weights

    def _log_density(self, size: Indices, weight: Weights) -> Weights:
        return log_density_as_drawn(self.law, weight)

    def _generating(self, excess: Excess, resolution: int) -> Excess:
        means, shares = (
            x.astype(excess.dtype) for x in quantile_rule(self.law, 3 * resolution // 2)
        )
        return jnp.sum(shares[None] * jnp.expm1(jnp.outer(excess, means)), axis=1)


@final
class GammaProcess(AbstractSizes):
    """Infinitely many clusters, each Poisson with a mean γ of intensity ζ(γ) per unit parent rate.

        ζ(γ) = γ^(−1 − index) · exp(−rate · γ) / Γ(1 − index)

    Only finitely many have any points. Just those are drawn, so nothing is truncated.

    Args:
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
        return (self.index >= 0) & (self.index < 1)

    @property
    def _activity(self) -> Float[Array, ""]:
        return -self._generating(-jnp.ones_like(self.rate), 0)

    def _factorial_moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        mean = self.rate ** (self.index - 1)
        return mean, mean * (1 - self.index) / self.rate

    def _draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        """Lay a cluster's points along [0, 1]. Its first is at s, and tilts γ's law by e^(−γ s)."""
        spent = uniform(seed, 1, indices) * self._activity / self.rate**self.index
        first = (
            0.0 if size_biased else self.rate * jnp.expm1(spent * log1p_ratio(self.index * spent))
        )
        unit = unchecked(Gamma, shape=1 - self.index, rate=jnp.ones_like(self.rate))
        weights = invert(unit, exponential(seed, 0, indices)) / (self.rate + first)
        return _given_weights(seed, indices, weights * (1 - first), True), weights

    def _log_density(self, size: Indices, weight: Weights) -> Weights:
        return -xlogy(self.index, nonzero(weight)) - self.rate * weight - gammaln(1 - self.index)

    def _generating(self, excess: Excess, resolution: int) -> Excess:
        rate, index, divisor = (
            x.astype(excess.dtype) for x in (self.rate, self.index, nonzero(self.index))
        )
        logs = jnp.log1p(-excess / rate)
        value = -(rate**index) * jnp.where(
            self.index > 0, jnp.expm1(index * logs) / divisor, logs + index * logs**2 / 2
        )
        return nan_unless(excess.real < self.rate, value)
