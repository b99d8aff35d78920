"""Penalties that treat each entry of a parameter separately."""

import abc
from collections.abc import Iterable
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._numerics.failure import or_nan
from .parameters import Domain, as_parameter, leaves_of, names_under


class AbstractPenalty(eqx.Module):
    """A sum over the entries of some parameters. Calling it with a model gives its value."""

    strength: Float[Array, "..."]
    on: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, strength: ArrayLike, *, on: str | Iterable[str] | None = None) -> None:
        self.strength = as_parameter(strength, "strength", Domain.NON_NEGATIVE)
        self.on = None if on is None else (on,) if isinstance(on, str) else tuple(on)

    def __call__(self, model: Any) -> Float[Array, ""]:
        values = {leaf.name: leaf.value for leaf in leaves_of(model)}
        terms = [
            jnp.sum(strength.astype(values[name].dtype) * self._size(values[name]))
            for name, strength in strengths_by_name(self, model).items()
        ]
        return or_nan(jnp.all(self.strength >= 0), jnp.sum(jnp.stack(terms)))

    @abc.abstractmethod
    def _size(self, values: Array) -> Array: ...


@final
class L1(AbstractPenalty):
    """The lasso penalty Σ strength · |x|, which sets weak entries to exactly zero.

    Args:
        strength: in units of the whole log-likelihood. A number, or one for each entry.
        on: dotted paths of the parameters x. By default they are the kernel's `branching` or its
            like, and all the parameters of a model that has none.

    Examples:
        >>> float(pp.penalties.L1(10.0)(pp.Hawkes(1.0, pp.kernels.Exponential(0.5, 2.0))))
        5.0
    """

    def _size(self, values: Array) -> Array:
        return jnp.abs(values)


@final
class L2(AbstractPenalty):
    """The ridge penalty Σ strength · x², with no factor of a half.

    Args:
        strength: in units of the whole log-likelihood. A number, or one for each entry.
        on: dotted paths of the parameters x. By default they are the kernel's `branching` or its
            like, and all the parameters of a model that has none.
    """

    def _size(self, values: Array) -> Array:
        return values**2


def strengths_by_name(penalty: AbstractPenalty, model: Any) -> dict[str, Array]:
    """The strength for each parameter that the penalty acts on, in that parameter's shape."""
    links = model.fit_specification().links if hasattr(model, "fit_specification") else None
    names = names_under(model, penalty.on or links, "on")
    shapes = {x.name: np.shape(x.value) for x in leaves_of(model) if x.name in names}
    for name, shape in shapes.items():
        if penalty.strength.shape not in ((), shape):
            raise ValueError(
                f"`strength` must be a number or have the shape of {name!r}, {shape}; got "
                f"{penalty.strength.shape}."
            )
    return {name: jnp.broadcast_to(penalty.strength, shape) for name, shape in shapes.items()}
