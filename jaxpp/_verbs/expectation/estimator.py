"""A mean over paths in constant memory, and its score-function derivative.

    ∇ E F = E[(F − b) ∇ log p] + E ∇F

holds for any baseline b that does not depend on the path. Here b is the mean of the other paths.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._data.events import Events
from ..._data.points import restored
from ..._data.regions.coordinates import localised
from ..._data.status import first_of
from ..._models.base import log_density_next
from ..._models.continuation import Past, seen_in
from ..._models.validity import finished, scorable
from ..._numerics.arrays import float_dtype, take
from ..._numerics.derivatives import is_moving, jvp_of_moving
from ..._numerics.failure import nan_unless
from ..._numerics.variates import path_key, seed_from
from ..._runtime.devices import Devices
from ..._runtime.memory import chunk_size, standard_size
from ..._runtime.programs import program
from ..paths import draw_each

# The memory for each slot of a path, and what each further type adds to that in a gradient.
_DRAWN_BYTES, _GRADIENT_BYTES = 16, 32


class Plan(NamedTuple):
    """The static sizes of a Monte Carlo run."""

    paths: int
    capacity: int
    devices: Devices
    # How many numbers the random fields or the history of one path hold.
    grid: int
    types: int

    @property
    def chunk(self) -> int:
        """How many paths a device draws at once."""
        return self._chunk_for(_DRAWN_BYTES)

    @property
    def gradient_chunk(self) -> int:
        """The chunk for a gradient, which keeps each type's part of the intensity at each event."""
        return self._chunk_for(_DRAWN_BYTES + _GRADIENT_BYTES * (self.types - 1))

    def _chunk_for(self, bytes_per_slot: int) -> int:
        most = standard_size(self.paths / self.devices.count)
        return min(chunk_size(bytes_per_slot * self.capacity + self.grid), most)


class Task(NamedTuple):
    """What is averaged: `statistic` of the paths of `model` on `window`, after any `past`."""

    key: PRNGKeyArray
    model: Any
    statistic: Any
    window: Any
    past: Past | None = None
    # If the statistic takes uniforms after a path, an array of their shape.
    extras: tuple[Any, ...] = ()

    def draw(self, index: Array, capacity: int) -> tuple[Events, PyTree]:
        """Path `index` of `simulate`, and the latent variables behind it.

        Nothing that is drawn has derivatives, but a history keeps its own.
        """
        model, window = lax.stop_gradient((self.model, self.window))
        seed = seed_from(path_key(self.key, index))
        if self.past is not None:
            drawn = lax.stop_gradient(self.past).draw(model, seed, window, capacity)
            events = self.past.as_history_of(drawn)
            return seen_in(window, events), events
        local_model, local_window = localised(window, (model, window))
        events, latent = local_model.draw_latent(seed, local_window, capacity)
        return finished(model, restored(events, window)), latent

    def log_density(self, latent: PyTree) -> Array:
        if self.past is not None:
            return log_density_next(self.model, scorable(latent))
        return localised(self.window, self.model).latent_log_density(latent)

    def arguments(self, index: Array, events: Events) -> tuple[Any, ...]:
        def uniforms(like: Array) -> Array:
            key = path_key(path_key(self.key, index), jnp.zeros_like(index))
            return jax.random.uniform(key, like.shape, like.dtype)

        return events, *map(uniforms, self.extras)

    def measure(self, index: Array, events: Events) -> PyTree:
        return jax.tree.map(_as_inexact, self.statistic(*self.arguments(index, events)))


class Moments(NamedTuple):
    """A mean, and the variance about it with the number of paths as divisor."""

    mean: PyTree
    variance: PyTree
    status: Int[Array, ""]


def pooled(
    fractions: Float[Any, " parts"], means: PyTree, variances: PyTree
) -> tuple[PyTree, PyTree]:
    """The mean and variance of the whole from those of its parts, in NumPy or in JAX."""

    def average(x: Any) -> Any:
        # About the first part, so that a constant stays exactly that.
        return x[0] + (
            (x - x[:1]).T * fractions.astype(x.dtype).reshape((1,) * (x.ndim - 1) + (-1,))
        ).T.sum(0)

    mean = jax.tree.map(average, means)
    spreads = jax.tree.map(lambda v, x, m: v + abs(x - m[None]) ** 2, variances, means, mean)
    return mean, jax.tree.map(average, spreads)


@program("chunk", "capacity", "devices")
def moments_between(
    chunk: int, capacity: int, devices: Devices, task: Task, ends: Int[Any, "2"]
) -> Moments:
    """The moments of the paths from `ends[0]` to `ends[1]` inclusive. NaN unless all are ok."""
    first, last = ends
    each = (last - first) // devices.count + 1
    firsts = first + each * jnp.arange(devices.count, dtype=jnp.uint32)
    sizes = jnp.where(firsts > last, 0, jnp.minimum(each, last - firsts + 1))

    def own_moments(task: Task, rows: tuple[Array, Array]) -> Moments:
        return take(_moments(chunk, capacity, task, *take(rows, 0)), None)

    # A device with no paths of its own repeats one, which counts for nothing.
    parts = devices.map(own_moments, task, (jnp.minimum(firsts, last), jnp.maximum(sizes, 1)))
    sizes, status = sizes.astype(float_dtype()), first_of(*devices.gathered(parts.status))
    whole = pooled(sizes / jnp.sum(sizes), *devices.gathered((parts.mean, parts.variance)))
    mean, variance = jax.tree.map(partial(nan_unless, status == 0), whole)
    return Moments(mean, variance, status)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def moments(plan: Plan, task: Task) -> Moments:
    """The moments of all the paths, with score-function derivatives."""
    ends = np.array([0, plan.paths - 1], np.uint32)
    return moments_between(plan.chunk, plan.capacity, plan.devices, task, ends)


@partial(moments.defjvp, symbolic_zeros=True)
def _moments_rule(
    plan: Plan, primals: tuple[Task], tangents: tuple[Task]
) -> tuple[Moments, Moments]:
    result, (task,) = moments(plan, *primals), tangents
    model_moves = any(map(is_moving, jax.tree.leaves((task.model, task.past))))
    surrogate = partial(_surrogate, plan, model_moves, known=lax.stop_gradient(result))
    _, slopes = jvp_of_moving(surrogate, primals, tangents)
    return result, Moments(slopes[0], slopes[1], zero_from_primal(result.status))


def _moments(chunk: int, capacity: int, task: Task, first: Array, size: Array) -> Moments:
    """The moments of `size` paths from `first` on, drawn a chunk at a time on one device."""

    @jax.jit
    def one(index: Array) -> tuple[PyTree, Array]:
        events, _ = task.draw(index, capacity)
        return task.measure(index, events), events.status

    # Sums are taken about the first chunk's mean, so that a large mean costs no digits.
    def add(step: Array, state: Any) -> Any:
        (centre, sums, status), offsets = state, step * chunk + jnp.arange(chunk, dtype=jnp.uint32)
        # Spare rows repeat the last path, so they bring no NaN of their own.
        indices, wanted = first + jnp.minimum(offsets, size - 1), offsets < size
        values, statuses = draw_each(one, indices, capacity, task.window)
        centre = jax.tree.map(lambda old, x: jnp.where(step == 0, x.mean(0), old), centre, values)
        sums = jax.tree.map(
            lambda old, x: old + _masked_sum(x, wanted), sums, _deviations(values, centre)
        )
        return centre, sums, first_of(status, jnp.max(statuses))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, first)[0])
    start = (zeros, (zeros, jax.tree.map(jnp.real, zeros)), jnp.zeros((), jnp.int32))
    centre, sums, status = lax.fori_loop(jnp.uint32(0), (size - 1) // chunk + 1, add, start)
    shift, squares = jax.tree.map(lambda x: x / size.astype(x.dtype), sums)
    variance = jax.tree.map(lambda x, y: y - abs(x) ** 2, shift, squares)
    return Moments(jax.tree.map(jnp.add, centre, shift), variance, status)


@program("plan", "model_moves")
def _surrogate(plan: Plan, model_moves: bool, task: Task, known: Moments) -> tuple[PyTree, PyTree]:
    """Functions whose derivatives of every order estimate those of the mean and the variance."""
    devices = plan.devices
    steps = -(-plan.paths // (plan.gradient_chunk * devices.count))

    def own_sums(common: tuple[Task, Moments], device: Array) -> PyTree:
        firsts = (device[0] * steps + jnp.arange(steps, dtype=jnp.uint32)) * plan.gradient_chunk
        return take(_surrogate_sums(plan, model_moves, *common, firsts), None)

    parts = devices.map(own_sums, (task, known), jnp.arange(devices.count, dtype=jnp.uint32))
    return jax.tree.map(lambda x: nan_unless(known.status == 0, x.sum(0)), parts)


def _surrogate_sums(
    plan: Plan, model_moves: bool, task: Task, known: Moments, firsts: Array
) -> PyTree:
    n, means = plan.paths, (jax.tree.map(jnp.zeros_like, known.mean), known.variance)

    def one(index: Array) -> tuple[PyTree, Array]:
        events, latent = task.draw(index, plan.capacity)
        logs = task.log_density(latent) if model_moves else jnp.zeros(())
        return task.measure(index, events), jnp.exp(logs - lax.stop_gradient(logs))

    # Reverse mode draws each chunk again.
    @jax.checkpoint
    def add(sums: Any, first: Array) -> tuple[Any, None]:
        indices = first + jnp.arange(plan.gradient_chunk, dtype=jnp.uint32)
        values, ratios = jax.vmap(one)(jnp.minimum(indices, np.uint32(n - 1)))

        def add_weighted(total: Array, x: Array, mean: Array) -> Array:
            others = mean[None] + (mean[None] - lax.stop_gradient(x)) / (n - 1.0)
            weights = ratios.reshape(-1, *(1,) * mean.ndim).astype(x.dtype)
            return total + _masked_sum((x - others) * weights, indices < np.uint32(n)) / float(n)

        return jax.tree.map(add_weighted, sums, _deviations(values, known.mean), means), None

    return lax.scan(add, jax.tree.map(jnp.zeros_like, means), firsts)[0]


def _deviations(values: PyTree, centre: PyTree) -> tuple[PyTree, PyTree]:
    """The deviations of the values from `centre`, and their squared magnitudes."""
    deviations = jax.tree.map(lambda x, c: x - c[None], values, centre)
    return deviations, jax.tree.map(lambda x: (x * jnp.conj(x)).real, deviations)


def _masked_sum(values: Array, wanted: Bool[Array, " chunk"]) -> Array:
    return jnp.sum(jnp.where(wanted.reshape(-1, *(1,) * (values.ndim - 1)), values, 0), axis=0)


def _as_inexact(value: Any) -> Array:
    value = jnp.asarray(value)
    return value if jnp.iscomplexobj(value) else value.astype(float_dtype())
