"""The links, which turn a drive of either sign into a rate."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.arrays import nonzero

Link = Literal["softplus", "relu", "exp"]
Values = Float[Array, "*shape"]

LINKS = {"softplus": jax.nn.softplus, "relu": jax.nn.relu, "exp": jnp.exp}


def log_linked(link: str, drive: Values) -> Values:
    """log link(drive), by hand, since strong inhibition makes the rate underflow."""
    is_exponential = {"exp": True, "relu": False, "softplus": drive < -36}[link]
    rates = LINKS[link](jnp.where(is_exponential, 1, drive))
    return jnp.where(is_exponential, drive, _log(rates))


def unlinked(link: str, rates: Values) -> Values:
    """The drive that gives these rates. For a rate of zero it is −∞, or with `"relu"` 0."""
    if link == "softplus":
        return rates + _log(-jnp.expm1(-rates))
    return _log(rates) if link == "exp" else rates


def driven(link: str, rates: Values, drive: Values) -> Values:
    """link(link⁻¹(rates) + drive), with the slope that a fit needs at a rate of zero."""
    if link == "relu":
        return jnp.where(rates + drive < 0, 0, rates + drive)
    if link == "exp":
        return rates * jnp.exp(drive)
    is_zero = rates == 0
    usual = jax.nn.softplus(unlinked(link, jnp.where(is_zero, 1, rates)) + drive)
    return jnp.where(is_zero, rates * jnp.exp(jnp.where(is_zero, drive, 0).clip(max=50)), usual)


def rectified_integral(level: Values, drive: Values, decay: Values, elapsed: Values) -> Values:
    """∫ max(level + drive · exp(−decay · t), 0) dt from 0 to `elapsed`."""
    # The sum crosses zero at most once.
    crosses = (level * drive < 0) & (jnp.abs(drive) > jnp.abs(level))
    ratio = jnp.where(crosses, jnp.abs(drive) / nonzero(jnp.abs(level)), 1)
    crossing = jnp.minimum(jnp.log(ratio) / decay, elapsed)

    def upto(t: Array) -> Array:
        return level * t - drive * jnp.expm1(-decay * t) / decay

    before, after = upto(crossing), upto(elapsed) - upto(crossing)
    return jnp.where(drive > 0, before, 0) + jnp.where(after > 0, after, 0)


def _log(x: Values) -> Values:
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))
