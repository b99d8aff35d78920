"""Kernels that fall as a power of the lag."""

import abc
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..._numerics.arrays import nonzero
from ..._numerics.special import expm1_ratio, log1p_ratio
from ..._runtime.vector_math import log1p
from ..laws.lomax import Lomax
from ..parameters import Domain, InitialValues, as_parameter, as_scalar, unchecked
from .base import Lags
from .terms import Delays
from .truncated import Truncated
from .weighted import AbstractSharedShape


class Power(NamedTuple):
    """height · (1 + t / scale)^−power."""

    height: Float[Array, ""]
    scale: Float[Array, ""]
    power: Float[Array, ""]


class AbstractPowerKernel(AbstractSharedShape):
    @property
    @abc.abstractmethod
    def _power(self) -> Power: ...

    def _shape(self, lag: Lags) -> Lags:
        height, scale, power = self._power
        return height * jnp.exp(-power * log1p(lag / scale))

    def _area(self, lower: Lags, upper: Lags) -> Lags:
        # In this form it is smooth through a power of 1, and keeps its digits at long lags.
        _, scale, power = self._power
        growth = log1p((upper - lower) / (scale + lower))
        return self._shape(lower) * (scale + lower) * growth * expm1_ratio((1 - power) * growth)


@final
class PowerLaw(AbstractPowerKernel):
    """h(t) = branching · exponent / scale · (1 + t / scale)^−(1 + exponent).

    Args:
        branching: the mean number of children, or a matrix with the child's type first.
        scale: the lag at which the power takes over. All pairs of types share it.
        exponent: a share (1 + t / scale)^−exponent of the children come later than t.
    """

    branching: Float[Array, "*pairs"] = eqx.field(metadata=Domain.RATIO.tag)
    scale: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    exponent: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, branching: ArrayLike, scale: ArrayLike, exponent: ArrayLike) -> None:
        self.branching = as_parameter(branching, "branching", Domain.RATIO)
        self.scale = as_scalar(scale, "scale", Domain.POSITIVE)
        self.exponent = as_scalar(exponent, "exponent", Domain.POSITIVE)
        self._check()

    @property
    def _power(self) -> Power:
        return Power(self.exponent / self.scale, self.scale, 1 + self.exponent)

    def _terms(self, longest: Any = None) -> Delays:
        law = unchecked(Lomax, shape=self.exponent, scale=self.scale)
        return Delays.sharing(self.branching, law)

    def _initial_values(self, offspring: np.ndarray, decay: np.ndarray | None) -> InitialValues:
        shape = {} if decay is None else {"scale": 1 / decay, "exponent": np.ones_like(decay)}
        return {"branching": offspring} | shape


@final
class Omori(AbstractPowerKernel):
    """h(t) = K · (t + c)^−p.

    An event has K · c^(1 − p) / (p − 1) children on average, or infinitely many if p ≤ 1. Only a
    stationary regime needs that to be finite.

    Args:
        K: a number, or a matrix with the child's type first.
        c, p: positive numbers that all pairs of types share.
    """

    K: Float[Array, "*pairs"] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    c: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    p: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, K: ArrayLike, c: ArrayLike, p: ArrayLike) -> None:
        self.K = as_parameter(K, "K", Domain.NON_NEGATIVE)
        self.c = as_scalar(c, "c", Domain.POSITIVE)
        self.p = as_scalar(p, "p", Domain.POSITIVE)
        self._check()

    @property
    def _strengths(self) -> str:
        return "K"

    @property
    def _power(self) -> Power:
        return Power(self.c**-self.p, self.c, self.p)

    def _terms(self, longest: Float[Array, ""] | None = None) -> Delays:
        if longest is None:
            spare = nonzero(self.p - 1)
            branching = self.K * self.c**-spare / spare
            branching = jnp.where((self.p > 1) | (self.K == 0), branching, jnp.inf)
            return Delays.sharing(branching, unchecked(Lomax, shape=spare, scale=self.c))
        first, end = jnp.zeros((), jnp.int32), lax.stop_gradient(2 * nonzero(longest))
        law = Truncated(self._unit(), first, first, end)
        return Delays.sharing(self.K * law.mass, law)

    def _unit(self) -> Self:
        return unchecked(type(self), K=jnp.ones_like(self.c), c=self.c, p=self.p)

    def _lag_at(self, law: Truncated, spent: Lags) -> Lags:
        area = spent / (self.K * self.c ** (1 - self.p))
        used = jnp.maximum((1 - self.p) * area, jnp.finfo(area.dtype).epsneg - 1)
        return self.c * jnp.expm1(area * log1p_ratio(used))

    def _initial_values(self, offspring: np.ndarray, decay: np.ndarray | None) -> InitialValues:
        c, p = (np.full((len(offspring), 1), x) for x in (self.c, self.p))
        if decay is not None:
            c, p = 0.1 / decay, np.full_like(decay, 1.2)
        # The children are to come within 10,000 c.
        area = c ** (1 - p) * np.mean(1e4 ** ((1 - p) * np.linspace(0, 1, 9)), 1)[:, None] * 9.2
        return {"K": offspring / area[..., None], "c": c, "p": p}
