"""A mean over paths in constant memory, and its score-function derivative.

    ∇ E F = E[(F − b) ∇ log p] + E ∇F

holds for any baseline b that does not depend on the path. Here b is the mean of the other paths.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from ..._data.events import Events
from ..._data.status import first_of
from ..._models.base import finished
from ..._numerics.arrays import float_dtype, nan_unless
from ..._numerics.jumps import is_moving
from ..._numerics.threads import chunk_size
from ..._numerics.variates import seed_from


class Plan(NamedTuple):
    paths: int
    capacity: int


class Task(NamedTuple):
    key: PRNGKeyArray
    model: Any
    statistic: Any
    window: Any

    def draw(self, index: Array, capacity: int) -> tuple[Events, PyTree]:
        """Path `index` of `simulate`, held still, and the choices behind it."""
        model, window = lax.stop_gradient((self.model, self.window))
        seed = seed_from(jax.random.fold_in(self.key, index))
        events, latent = model._draw_latent(seed, window, capacity)
        return finished(model, events), latent

    def measure(self, events: Events) -> PyTree:
        return jax.tree.map(_as_inexact, self.statistic(events))


class Moments(NamedTuple):
    mean: PyTree
    variance: PyTree
    status: Int[Array, ""]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def moments(plan: Plan, task: Task) -> Moments:
    """NaN unless every path is ok."""
    return _moments(plan, task)


@partial(moments.defjvp, symbolic_zeros=True)
def _moments_rule(
    plan: Plan, primals: tuple[Task], tangents: tuple[Task]
) -> tuple[Moments, Moments]:
    (task,), result = primals, moments(plan, *primals)
    leaves, structure = jax.tree.flatten(task)
    moving = {index: x for index, x in enumerate(jax.tree.leaves(tangents)) if is_moving(x)}
    scored = any(map(is_moving, jax.tree.leaves(tangents[0].model)))

    def surrogate(values: dict[int, Array]) -> tuple[PyTree, PyTree]:
        moved = jax.tree.unflatten(structure, [values.get(*x) for x in enumerate(leaves)])
        return _surrogate(plan, scored, moved, lax.stop_gradient(result))

    _, slopes = jax.jvp(surrogate, ({index: leaves[index] for index in moving},), (moving,))
    return result, Moments(slopes[0], slopes[1], zero_from_primal(result.status))


@partial(jax.jit, static_argnums=0)
def _moments(plan: Plan, task: Task) -> Moments:
    def one(index: Array) -> tuple[PyTree, Array]:
        events, _ = task.draw(index, plan.capacity)
        return task.measure(events), events.status

    # Sums are taken about the first chunk's mean, so that a large mean costs no digits.
    def add(state: Any, outcome: tuple[PyTree, Array], wanted: Array, is_first: Array) -> Any:
        (centre, sums, status), (values, statuses) = state, outcome
        size = jnp.sum(wanted)
        centre = jax.tree.map(
            lambda old, x: jnp.where(is_first, _total(x, wanted) / size.astype(x.dtype), old),
            centre,
            values,
        )
        sums = jax.tree.map(lambda old, x: old + _total(x, wanted), sums, _powers(values, centre))
        return centre, sums, first_of(status, jnp.max(jnp.where(wanted, statuses, 0)))

    one = jax.jit(one)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, jnp.uint32(0))[0])
    start = (zeros, (zeros, jax.tree.map(jnp.real, zeros)), jnp.zeros((), jnp.int32))
    centre, (first, second), status = _fold(plan, one, add, start)
    n, ok = plan.paths, status == 0
    return Moments(
        jax.tree.map(lambda c, x: nan_unless(ok, c + x / n), centre, first),
        jax.tree.map(lambda x, y: nan_unless(ok, (y - abs(x) ** 2 / n) / (n - 1)), first, second),
        status,
    )


@partial(jax.jit, static_argnums=(0, 1))
def _surrogate(plan: Plan, scored: bool, task: Task, known: Moments) -> tuple[PyTree, PyTree]:
    """Functions whose derivatives of every order estimate those of the mean and the variance."""
    n = plan.paths

    def one(index: Array) -> tuple[PyTree, Array]:
        events, latent = task.draw(index, plan.capacity)
        logs = task.model._score(latent) if scored else jnp.zeros(())
        return task.measure(events), jnp.exp(logs - lax.stop_gradient(logs))

    def add(sums: Any, outcome: tuple[PyTree, Array], wanted: Array, _: Array) -> Any:
        values, ratios = outcome

        def weighed(total: Array, x: Array, mean: Array) -> Array:
            others = mean[None] + (mean[None] - lax.stop_gradient(x)) / (n - 1)
            weights = ratios.reshape(-1, *(1,) * mean.ndim).astype(x.dtype)
            return total + _total((x - others) * weights, wanted) / n

        return jax.tree.map(weighed, sums, _powers(values, known.mean), means)

    means = (jax.tree.map(jnp.zeros_like, known.mean), known.variance)
    slopes = _fold(plan, one, add, jax.tree.map(jnp.zeros_like, means))
    return jax.tree.map(partial(nan_unless, known.status == 0), slopes)


def _fold(plan: Plan, one: Callable[[Array], Any], add: Callable[..., Any], state: Any) -> Any:
    """`add(state, outcomes, wanted, is_first)` for each chunk. Reverse mode draws it again."""
    size = min(chunk_size(2 * plan.capacity), plan.paths)

    @jax.checkpoint
    def step(state: Any, first: Array) -> tuple[Any, None]:
        indices = first + jnp.arange(size, dtype=jnp.uint32)
        # Spare rows repeat the last path, so they bring no NaN of their own.
        outcomes = jax.vmap(one)(jnp.minimum(indices, plan.paths - 1))
        return add(state, outcomes, indices < plan.paths, first == 0), None

    return lax.scan(step, state, jnp.arange(0, plan.paths, size, dtype=jnp.uint32))[0]


def _powers(values: PyTree, centre: PyTree) -> tuple[PyTree, PyTree]:
    deviations = jax.tree.map(lambda x, c: x - c[None], values, centre)
    return deviations, jax.tree.map(lambda x: (x * jnp.conj(x)).real, deviations)


def _total(values: Array, wanted: Bool[Array, " chunk"]) -> Array:
    return jnp.sum(jnp.where(wanted.reshape(-1, *(1,) * (values.ndim - 1)), values, 0), axis=0)


def _as_inexact(value: Any) -> Array:
    value = jnp.asarray(value)
    return value if jnp.iscomplexobj(value) else value.astype(float_dtype())
