"""The baseline's value and derivatives, for the Hawkes objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._data.checks import type_count
from ..._numerics.arrays import take
from ..._numerics.extended import Extended
from ..._parts.parameters import as_function_of
from ..._parts.rates.baseline import Baseline
from ..._summation.packing import Windows

Derivatives = tuple[Float[Array, "*batch"], Array, Any]


def are_alike(rates: tuple[Any, ...]) -> bool:
    """Whether they differ only in their numbers, so that one program can serve them all."""
    shapes = [jax.tree.map(jnp.shape, jax.tree.leaves(x)) for x in rates]
    structures = [jax.tree.structure(x) for x in rates]
    return all(x[0] == y for x in (shapes, structures) for y in x)


class ConstantBaselines(NamedTuple):
    rates: Float[Array, " types"]

    def at(self, target: Int[Array, ""], times: None) -> tuple[Array, Array, Any]:
        """A type's rate, its gradient, and a function that sums its weighted Hessians, if any."""
        return self.rates[target], jnp.ones((1, 1)), None

    def integrals(self, windows: Windows) -> Derivatives:
        """Each type's integral over the windows, with its gradient and any Hessian."""
        lengths = jnp.sum(windows.ends[..., 1] - windows.ends[..., 0], axis=1)
        return self.rates * lengths, jnp.broadcast_to(lengths[:, None], (len(self.rates), 1)), None


class VaryingBaselines(NamedTuple):
    """The same methods as `ConstantBaselines`, by automatic differentiation.

    `names` are the free parameters' paths: within each rate if the rates `are_alike`, and otherwise
    within the tuple of rates.
    """

    immigrants: Baseline
    names: tuple[str, ...]
    are_alike: bool

    def at(self, target: Int[Array, ""], times: Float[Array, " height"]) -> tuple[Any, ...]:
        t = Extended(times, ())
        x, rate = self._function(target, lambda part, column: part.value_at(t)[:, column])

        def hessian(weights: Array) -> Array:
            return jax.hessian(lambda x: jnp.vdot(weights, rate(x), precision="highest"))(x)

        return rate(x), jax.jacfwd(rate)(x).T, hessian

    def integrals(self, windows: Windows) -> Derivatives:
        def column(target: Array) -> Array:
            return jnp.minimum(target, len(windows.count) - 1)

        def of_window(index: Array, target: Array) -> Derivatives:
            start, end = (Extended(x, ()) for x in jnp.unstack(windows.ends[column(target), index]))
            x, mass = self._function(
                target, lambda part, kind: part.cumulative(start, end[None])[0, kind]
            )
            return mass(x), jax.grad(mass)(x), jax.hessian(mass)(x)

        def of_type(target: Array) -> Derivatives:
            def add(index: Array, total: Derivatives) -> Derivatives:
                return jax.tree.map(jnp.add, total, of_window(index, target))

            size = self._function(target, jnp.sum)[0].size
            return lax.fori_loop(
                0,
                windows.count[column(target)],
                add,
                tuple(jnp.zeros((size,) * k) for k in range(3)),
            )

        return lax.map(of_type, jnp.arange(type_count(self.immigrants)))

    def _function(self, target: Array, evaluate: Callable[..., Array]) -> tuple[Array, Any]:
        """The free parameters, and `evaluate(baseline, target's column)` as a function of them."""
        rates = self.immigrants.varying
        if not self.are_alike:
            return as_function_of(self.names, rates, lambda x: evaluate(Baseline(x), target))
        own = take(jax.tree.map(lambda *x: jnp.stack(x), *rates), target)
        return as_function_of(self.names, own, lambda x: evaluate(Baseline(x), 0))
