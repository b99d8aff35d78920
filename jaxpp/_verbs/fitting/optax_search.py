"""Search with the user's optax optimiser, and judge convergence as Newton's method does."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._data.events import Events
from ..._numerics.arrays import take
from ..._numerics.arrowhead import Vectors
from ..._numerics.newton import Summit, maximise, newton_step
from ..._parts.parameters import free_names, leaves_of, unconstrain, with_values
from .search import Problem

# Close enough: within 0.05 standard errors of the maximum.
_NEAR = 1e-3
_STEPS_BETWEEN_CHECKS = 50
_FINISHING_STEPS = 30


def search_by_optax(problem: Problem, optimizer: Any, max_steps: int) -> Summit:
    """Minimise minus the log-likelihood per event over `unconstrain`'s parameters.

    Once that is near a maximum, Newton steps finish it: they put estimates on their boundary,
    which a logarithm never reaches, and make the standard errors those of the maximum.
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must come from optax, such as `optax.adam(0.05)`; got {optimizer!r}."
        )
    coordinates, data = problem.coordinates, problem.data
    everyone, position = np.arange(data.count), _best_start(problem)
    sequences = jax.tree.map(data.grouped, data.sequences)
    free, state = _begin(optimizer, problem.model, problem.values(position))
    steps, near = np.zeros(data.count, int), np.zeros(data.count, bool)
    going = ~near

    while going.any():
        length = min(_STEPS_BETWEEN_CHECKS, max_steps - steps.max())
        free, state, values = _advance(optimizer, problem.model, free, state, sequences, length)
        reached = coordinates.position(jax.device_get(values), data.count)
        going &= np.isfinite(reached).all(1)
        here = problem.expand(np.where(going[:, None], reached, position), everyone)
        going &= here.is_finite()
        position[going], steps[going] = reached[going], steps[going] + length
        if going.any():
            near[going] = (
                newton_step(
                    take(here, going), position[going], coordinates.limits, np.zeros(going.sum())
                )[1]
                < _NEAR
            )
        going &= ~near & (steps < max_steps)

    summit = maximise(
        problem.expand,
        position,
        coordinates.limits,
        tolerance=problem.tolerance,
        max_steps=near * _FINISHING_STEPS,
    )
    return summit._replace(steps=steps + summit.steps)


def _best_start(problem: Problem) -> Vectors:
    starts, datasets = problem.data_starts()
    starts = np.concatenate([problem.given_start(), starts])
    datasets = np.concatenate([np.arange(problem.data.count), datasets])
    ranked = np.lexsort((-problem.expand(starts, datasets).value, datasets))
    return starts[ranked[np.unique(datasets[ranked], return_index=True)[1]]]


@partial(jax.jit, static_argnums=0)
def _begin(optimizer: Any, model: Any, values: dict[str, Array]) -> tuple[PyTree, PyTree]:
    def begin(values: dict[str, Array]) -> tuple[PyTree, PyTree]:
        everything, _ = unconstrain(with_values(model, values))
        free = {name: everything[name] for name in values}
        return free, optimizer.init(free)

    return jax.vmap(begin)(values)


@partial(jax.jit, static_argnums=0)
def _advance(
    optimizer: Any, model: Any, free: PyTree, state: PyTree, sequences: Events, steps: Any
) -> tuple[PyTree, PyTree, dict[str, Array]]:
    import optax  # Slow to import, and needed only here.

    optimizer = optax.with_extra_args_support(optimizer)
    _, rebuild = unconstrain(model, fixed=set(free_names(model, ())) - set(free))

    def advance(
        free: PyTree, state: PyTree, batch: Events
    ) -> tuple[PyTree, PyTree, dict[str, Array]]:
        def loss(free: PyTree) -> Array:
            total = jnp.sum(jax.vmap(rebuild(free).log_likelihood)(batch))
            return -total / jnp.sum(batch.count).astype(total.dtype)

        def step(_: Any, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            free, state = carry
            value, grad = jax.value_and_grad(loss)(free)
            updates, state = optimizer.update(
                grad, state, free, value=value, grad=grad, value_fn=loss
            )
            return optax.apply_updates(free, updates), state

        free, state = lax.fori_loop(0, steps, step, (free, state))
        return free, state, {x.name: x.value for x in leaves_of(rebuild(free)) if x.name in free}

    return jax.vmap(advance)(free, state, sequences)
