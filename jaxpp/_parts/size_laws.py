"""The mathematics behind `sizes`: how to draw cluster sizes, and their generating function."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jax.tree_util import Partial
from jaxtyping import Array, Float, Inexact, Int

from .._data.regions.sections import Coords
from .._numerics.arrays import float_dtype, nonzero
from .._numerics.failure import nan_unless
from .._numerics.poisson_variates import poisson
from .._numerics.special import log1p_ratio
from .._numerics.variates import Seed, categorical, child_seed, exponential, uniform
from .._runtime.modules import PrivateModule
from .by_place import VaryingLaw, zero_unless_support_moves
from .laws.base import AbstractLaw
from .laws.evaluation import invert, log_density_as_drawn, mean_of
from .laws.gamma import Gamma
from .laws.quadrature import quantile_rule
from .marking import Marking
from .parameters import Domain, is_in_domain, unchecked

Indices = Int[Array, " clusters"]
Weights = Float[Array, " clusters"]
Excess = Inexact[Array, " clusters"]


class SizeLaw(PrivateModule):
    """A measure on a cluster's size N and its weight, the mean of N given any hidden choices."""

    @property
    def total_mass(self) -> Float[Array, ""] | float:
        """The clusters drawn per unit parent rate. It is 1 unless empty ones are left out."""
        return 1.0

    def at(self, centres: Coords) -> "SizeLaw":
        """The law for these centres, one for each entry of its methods' arguments."""
        return self

    def scaled(self, factor: Float[Array, ""]) -> tuple[Any, "SizeLaw"]:
        """With every weight times `factor`: what multiplies the parent rate, and the new law."""
        raise NotImplementedError

    def weights(self, seed: Seed, indices: Indices, lost: Array) -> tuple[Any, Weights]:
        """How many candidate weights to draw per unit parent rate, and one for each index.

        Those that are not zero follow the measure of the weights, whatever their sizes, but for
        small ones that hold at most the share `lost` of the mean.
        """
        return 1.0, self.draw(seed, indices, False)[1]

    @abc.abstractmethod
    def factorial_moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The integrals of N and of N (N − 1)."""

    @abc.abstractmethod
    def draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        """A size and a weight for each index. If `size_biased`, the law is tilted by N."""

    @abc.abstractmethod
    def log_density(self, size: Indices, weight: Weights) -> Weights:
        """The log density of each size and weight, up to a term that is free of the parameters."""

    @abc.abstractmethod
    def pgf_excess(self, excess: Excess, resolution: int) -> Excess:
        """The integral of (1 + excess)ᴺ − 1, which for a probability law is its p.g.f. less 1."""


def _poisson_sizes(seed: Seed, indices: Indices, weights: Array, extra: bool) -> Indices:
    """Poisson counts with these means, plus one for an `extra` point that is known to be there."""
    return poisson(child_seed(seed, 0), indices, weights) + int(extra)


class PoissonSizes(SizeLaw):
    mean: Float[Array, ""]

    def factorial_moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return self.mean, self.mean**2

    def scaled(self, factor: Float[Array, ""]) -> tuple[Any, SizeLaw]:
        return 1.0, PoissonSizes(self.mean * factor)

    def draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        weights = jnp.broadcast_to(self.mean, indices.shape)
        return _poisson_sizes(seed, indices, weights, size_biased), weights

    def log_density(self, size: Indices, weight: Weights) -> Weights:
        return size.astype(weight.dtype) * jnp.log(nonzero(self.mean)) - self.mean

    def pgf_excess(self, excess: Excess, resolution: int) -> Excess:
        return jnp.expm1(self.mean.astype(excess.dtype) * excess)


class TabulatedSizes(SizeLaw):
    probabilities: Float[Array, " sizes"]

    @property
    def _pmf(self) -> tuple[Array, np.ndarray]:
        table = self.probabilities
        return table / jnp.sum(table), np.arange(len(table), dtype=table.dtype)

    def factorial_moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        shares, sizes = self._pmf
        return jnp.sum(shares * sizes), jnp.sum(shares * sizes * (sizes - 1))

    def draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        shares, sizes = self._pmf
        drawn = categorical(uniform(seed, 0, indices), shares * sizes if size_biased else shares)
        return drawn, jnp.broadcast_to(self.factorial_moments()[0], indices.shape)

    def log_density(self, size: Indices, weight: Weights) -> Weights:
        return jnp.log(nonzero(self._pmf[0]))[size]

    def pgf_excess(self, excess: Excess, resolution: int) -> Excess:
        # sᴺ − 1 = (s − 1) Σ sᵏ over k < N, which keeps the digits of a small excess.
        tails = jnp.cumsum(self._pmf[0][:0:-1]).astype(excess.dtype)
        return excess * jnp.polyval(tails, 1 + excess, unroll=1)


class MixedSizes(SizeLaw):
    law: AbstractLaw

    def factorial_moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return mean_of(self.law), self.law.moment(2.0)

    def scaled(self, factor: Float[Array, ""]) -> tuple[Any, SizeLaw]:
        return 1.0, _ScaledSizes(self, factor)

    def draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        if size_biased:
            weights = Marking(self.law, Partial(jnp.abs)).size_biased(uniform(seed, 0, indices))
        else:
            weights = invert(self.law, exponential(seed, 0, indices))
        return _poisson_sizes(seed, indices, weights, size_biased), weights

    def log_density(self, size: Indices, weight: Weights) -> Weights:
        return log_density_as_drawn(self.law, weight)

    def pgf_excess(self, excess: Excess, resolution: int) -> Excess:
        means, shares = (
            x.astype(excess.dtype) for x in quantile_rule(self.law, 3 * resolution // 2)
        )
        return jnp.sum(shares[None] * jnp.expm1(jnp.outer(excess, means)), axis=1)


class _ScaledSizes(SizeLaw):
    """Mixed sizes with a larger mean. Its weights are those before the scaling."""

    sizes: MixedSizes
    factor: Float[Array, ""] = eqx.field(metadata=Domain.CONSTANT.tag)

    def factorial_moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        size, pairs = self.sizes.factorial_moments()
        return size * self.factor, pairs * self.factor**2

    def draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        weights = self.sizes.draw(seed, indices, size_biased)[1]
        return _poisson_sizes(seed, indices, weights * self.factor, size_biased), weights

    def log_density(self, size: Indices, weight: Weights) -> Weights:
        return self.sizes.log_density(size, weight)

    def pgf_excess(self, excess: Excess, resolution: int) -> Excess:
        return self.sizes.pgf_excess(excess * self.factor.astype(excess.dtype), resolution)


class VaryingSizes(SizeLaw):
    """Poisson sizes whose mean, or its law, is a function of the centre. Use it through `at`."""

    source: VaryingLaw
    centres: Coords | None = None

    def at(self, centres: Coords) -> SizeLaw:
        return VaryingSizes(self.source, centres)

    def _each(
        self, function: Callable[..., tuple[Any, Array]], *columns: Array
    ) -> tuple[Any, Array]:
        """`function(sizes, *columns)` for each centre. Its second result is NaN for a bad law."""

        def at(centre: Array, *row: Array) -> tuple[Any, Array]:
            given = self.source.at(centre)
            if isinstance(given, AbstractLaw):
                own, is_valid = MixedSizes(given), is_in_domain(given)
            elif eqx.is_array_like(given) and jnp.size(given) == 1:
                own = PoissonSizes(jnp.asarray(given, float_dtype()).reshape(()))
                is_valid = Domain.NON_NEGATIVE.contains(own.mean)
            else:
                raise TypeError(
                    f"`weights` must return one of `laws` or a number; got {given!r:.60}."
                )
            first, second = jax.tree.map(jnp.squeeze, function(own, *(x[None] for x in row)))
            return first, nan_unless(is_valid, second)

        assert self.centres is not None
        return jax.vmap(at)(self.centres, *columns)

    def factorial_moments(self) -> tuple[Weights, Weights]:
        return self._each(lambda own: own.factorial_moments())

    def draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        return self._each(lambda own, x: own.draw(seed, x, size_biased), indices)

    def log_density(self, size: Indices, weight: Weights) -> Weights:
        def of_centre(own: SizeLaw, *row: Array) -> tuple[None, Array]:
            return None, own.log_density(*row) + zero_unless_support_moves(own)

        return self._each(of_centre, size, weight)[1]

    def pgf_excess(self, excess: Excess, resolution: int) -> Excess:
        return self._each(lambda own, x: (None, own.pgf_excess(x, resolution)), excess)[1]


class GammaProcessSizes(SizeLaw):
    rate: Float[Array, ""]
    index: Float[Array, ""] = eqx.field(metadata=Domain.CONSTANT.tag)

    @property
    def total_mass(self) -> Float[Array, ""]:
        return -self.pgf_excess(-jnp.ones_like(self.rate), 0)

    def factorial_moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        mean = self.rate ** (self.index - 1)
        return mean, mean * (1 - self.index) / self.rate

    def scaled(self, factor: Float[Array, ""]) -> tuple[Any, SizeLaw]:
        return factor**self.index, GammaProcessSizes(self.rate / factor, self.index)

    def draw(self, seed: Seed, indices: Indices, size_biased: bool) -> tuple[Indices, Weights]:
        """Lays a cluster's points along [0, 1]. The first is at s, which tilts γ by e^(−γ s)."""
        mass = uniform(seed, 1, indices) * self.total_mass / self.rate**self.index
        first = 0.0 if size_biased else self.rate * jnp.expm1(mass * log1p_ratio(self.index * mass))
        unit = unchecked(Gamma, shape=1 - self.index, rate=jnp.ones_like(self.rate))
        weights = invert(unit, exponential(seed, 0, indices)) / (self.rate + first)
        return _poisson_sizes(seed, indices, weights * (1 - first), True), weights

    def weights(self, seed: Seed, indices: Indices, lost: Array) -> tuple[Any, Weights]:
        """Thins u^(−1 − index) below u = rate · γ = 1, and exp(−u) above it."""
        index = self.index
        depth = -(jnp.log(lost) + gammaln(2 - index)) / (1 - index)
        below = jnp.where(index > 0, jnp.expm1(index * depth) / nonzero(index), depth)
        total = below + np.exp(-1.0).item()
        mass = uniform(seed, 0, indices) * total
        small = jnp.exp(-mass * log1p_ratio(index * mass))
        u = jnp.where(mass < below, small, 1 + exponential(seed, 1, indices))
        is_kept = uniform(seed, 2, indices) < jnp.where(
            mass < below, jnp.exp(-u), u ** (-1 - index)
        )
        candidates = total * self.rate**index * jnp.exp(-gammaln(1 - index))
        return candidates, jnp.where(is_kept, u / self.rate, 0)

    def log_density(self, size: Indices, weight: Weights) -> Weights:
        return -xlogy(self.index, nonzero(weight)) - self.rate * weight - gammaln(1 - self.index)

    def pgf_excess(self, excess: Excess, resolution: int) -> Excess:
        rate, index, divisor = (
            x.astype(excess.dtype) for x in (self.rate, self.index, nonzero(self.index))
        )
        logs = jnp.log1p(-excess / rate)
        value = -(rate**index) * jnp.where(
            self.index > 0, jnp.expm1(index * logs) / divisor, logs + index * logs**2 / 2
        )
        return nan_unless(excess.real < self.rate, value)
