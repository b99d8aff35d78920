"""Refuse the derivatives for which the score-function estimator would be biased."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ..._data.interval import Interval
from ..._models.base import biased_parameters
from ..._numerics.arrays import float_dtype
from ..._numerics.derivatives import is_moving
from ..._numerics.extended import Extended
from ..._numerics.failure import nan_along
from ..._numerics.jumps import zero_unless_jumping
from ..._parts.functions import zero_unless_any_jumps
from ..._parts.parameters import leaves_of
from ..._runtime.tracing import is_traced
from .estimator import Task

_PILOT_PATHS = 64
_SMOOTH = "Smooth the jump, for instance with `jax.nn.sigmoid`."


def zero_unless_biased(task: Task, capacity: int, examples: tuple[Any, ...]) -> Float[Array, ""]:
    """Zero, whose derivative raises or is NaN wherever that of the mean would be biased."""
    zero = zero_unless_jumping(
        task.statistic,
        examples,
        Partial(partial(_pilot, capacity=capacity), task),
        "`statistic` jumps as its own parameters move, as a hard threshold does, so its gradient "
        f"would be biased. {_SMOOTH}",
    )
    now = task.past and task.past.events.window.exact_end
    if not is_traced((task.model, task.window, now)):
        return zero
    zero += zero_unless_any_jumps(task.model, task.window, _SMOOTH)
    return zero + _support_guard(task.model, task.window, now)


def _pilot(task: Task, capacity: int) -> tuple[Any, ...]:
    """A few paths on which to look for jumps of the statistic."""
    indices = jnp.arange(_PILOT_PATHS, dtype=jnp.uint32)
    return jax.vmap(lambda index: task.arguments(index, task.draw(index, capacity)[0]))(indices)


@jax.custom_jvp
def _support_guard(model: Any, window: Interval, now: Extended | None) -> Array:
    """Zero, whose derivative is refused in whatever would move the support of the paths' law.

    `now` is where any history ends.
    """
    return jnp.zeros((), float_dtype())


@partial(_support_guard.defjvp, symbolic_zeros=True)
def _support_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    if any(map(is_moving, jax.tree.leaves(tangents[1:]))):
        raise ValueError(
            "The gradient of `expectation` in the window's ends would be biased. Use an exact "
            "functional, or a longer window with a smooth cut-off in `statistic`."
        )
    (model, window, now), moves = lax.stop_gradient(primals), jax.tree.leaves(tangents[0])
    flags = jax.tree.leaves(biased_parameters(model, None if now is None else window))
    asked = {
        x.name: y for x, y, z in zip(leaves_of(model), flags, moves, strict=True) if is_moving(z)
    }
    if asked and not is_traced(asked) and all(map(np.all, asked.values())):
        raise ValueError(
            f"The gradient of `expectation` in {list(asked)} would be biased. It is so for a "
            "parameter on the edge of its domain, for the position of a jump, for a cluster's "
            "radius, for a map or a sampler of your own, with `start='stationary'`, and with "
            "`given` for lags too short for the window to resolve. Try an exact functional."
        )
    return _support_guard(*primals), nan_along(moves, flags)
