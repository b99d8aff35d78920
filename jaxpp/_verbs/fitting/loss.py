"""A model as a function of its unconstrained parameters, and an optax step on those."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._parts.parameters import free_names, leaves_of, unconstrain, with_values
from .coordinates import Mask
from .penalty import Penalty

Free = dict[str, Array]


class Loss(NamedTuple):
    """All that an optimiser's loss depends on, beside the data and the free parameters."""

    model: Any
    mask: Mask
    penalty: Penalty | None

    def values_at(self, free: Free) -> dict[str, Array]:
        """The natural values of the free parameters."""
        _, rebuild = unconstrain(self.model, fixed=set(free_names(self.model, ())) - set(free))
        values = {x.name: x.value for x in leaves_of(rebuild(free)) if x.name in free}
        return {name: jnp.where(self.mask.get(name, True), x, 0) for name, x in values.items()}

    def model_at(self, free: Free) -> Any:
        return with_values(self.model, self.values_at(free))

    def penalty_of(self, model: Any) -> Float[Array, ""] | float:
        return self.penalty(model) if self.penalty else 0.0


def check_optimizer(optimizer: Any) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must come from optax, such as `optax.adam(0.05)`; got {optimizer!r}."
        )


def optax_step(
    optimizer: Any, loss: Callable[[Free], Array], free: Free, state: PyTree
) -> tuple[Free, PyTree, Float[Array, ""]]:
    """The parameters and the optimiser's state after one step, and the loss before it."""
    import optax  # Slow to import, and needed only here.

    value, grad = jax.value_and_grad(loss)(free)
    # optax mixes integers with floats.
    with jax.numpy_dtype_promotion("standard"):
        updates, state = optax.with_extra_args_support(optimizer).update(
            grad, state, free, value=value, grad=grad, value_fn=loss
        )
    return optax.apply_updates(free, updates), state, value  # pyright: ignore
