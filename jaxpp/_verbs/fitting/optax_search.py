"""Search with an optax optimiser, and judge convergence on all the data."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._data.events import Events
from ..._numerics.arrays import take
from ..._numerics.arrowhead import Vectors
from ..._numerics.newton import OptimisationResult, QuadraticModel, maximise, newton_step
from ..._parts.parameters import unconstrain, with_values
from ..._runtime.devices import Devices
from ..._runtime.programs import program
from ..progress import progress_bar
from .dead_times import NEEDS_NEWTON, refuse_dead_times
from .loss import Loss, optax_step
from .minibatches import DeviceData, Minibatches, minibatches
from .search import Problem

# Close enough: within 0.05 standard errors of the maximum.
_NEAR = 1e-3
_STEPS_BETWEEN_CHECKS = 50
_FINISHING_STEPS = 100
# Level: so many checks in a row gain less than this much log-likelihood for each event.
_PATIENCE, _LEVEL = 3, 1e-4
# A search that never gained anything has arrived only if no slope for each event is above this.
_GENTLE = 1e-2


class Schedule(NamedTuple):
    optimizer: Any
    max_steps: Any
    batch_size: int | None = None
    progress: bool | None = None


@cache
def default_optimizer(in_batches: bool) -> Any:
    import optax  # Slow to import, and needed only here.

    return optax.adam(0.02) if in_batches else optax.lbfgs()


def search_by_optax(problem: Problem, schedule: Schedule) -> OptimisationResult:
    """Minimise minus the objective per event over `unconstrain`'s parameters.

    Where there is a Hessian, Newton steps then finish the fit: they put estimates on their
    boundary, which a logarithm never reaches, and make the standard errors those of the maximum.
    """
    refuse_dead_times(problem.model, problem.free, NEEDS_NEWTON)
    coordinates, data, optimizer = problem.coordinates, problem.data, schedule.optimizer
    everyone, best = np.arange(data.count), _BestSoFar(problem, _best_start(problem))
    loss = Loss(problem.model, problem.mask, problem.penalty)
    device_data, batches = (
        DeviceData.of(data, problem.counts),
        minibatches(data, schedule.batch_size, _STEPS_BETWEEN_CHECKS),
    )
    free, state = _begin(
        optimizer, problem.model, take(problem.values(best.position), device_data.rows)
    )
    steps, going = np.zeros(data.count, int), np.isfinite(best.here.value)

    with progress_bar("fit", "step", 0, schedule.max_steps, schedule.progress) as bar:
        while going.any():
            length = min(_STEPS_BETWEEN_CHECKS, schedule.max_steps - steps.max())
            rows = (free, state, device_data.sequences, device_data.events)
            free, state, values = _advance(
                optimizer, data.devices, loss, rows, next(batches), length
            )
            reached = coordinates.position(take(jax.device_get(values), everyone), data.count)
            going &= np.isfinite(reached).all(1)
            here = problem.quadratic_model(
                np.where(going[:, None], reached, best.position), everyone
            )
            going &= here.is_finite()
            best.update(reached, here, going)
            steps[going] += length
            bar.set_postfix(per_event=f"{np.mean(here.value / problem.counts):.5f}", refresh=False)
            bar.update(length)
            going &= ~best.has_arrived(schedule) & (steps < schedule.max_steps)

    arrived = best.has_arrived(schedule)
    if not problem.objective.has_curvature:
        diverging = np.zeros(best.position.shape, bool)
        return OptimisationResult(
            best.position, best.here, arrived, steps, diverging, best.position
        )
    optimum = maximise(
        problem.quadratic_model,
        best.position,
        problem.limits,
        tolerance=problem.tolerance,
        max_steps=arrived * _FINISHING_STEPS,
        noise=problem.objective.noise,
    )
    return optimum._replace(steps=steps + optimum.steps)


class _BestSoFar:
    """The best point that each search has been seen at."""

    def __init__(self, problem: Problem, start: Vectors) -> None:
        self.problem, self.position = problem, start
        self.here = problem.quadratic_model(start, np.arange(len(start)))
        self.first, self.last = self.here.value, self.here.value
        self.idle_checks = np.zeros(len(start), int)

    def update(
        self, position: Vectors, here: QuadraticModel, going: Bool[np.ndarray, " batch"]
    ) -> None:
        gain = np.where(going, here.value, -np.inf) - self.here.value
        self.idle_checks = np.where(
            gain > _LEVEL * self.problem.counts, 0, self.idle_checks + going
        )
        self.last = np.where(going, here.value, self.last)
        self.position, self.here = jax.tree.map(
            lambda new, old: np.where(gain > 0, new.T, old.T).T,
            (position, here),
            (self.position, self.here),
        )

    def has_arrived(self, schedule: Schedule) -> Bool[np.ndarray, " batch"]:
        problem = self.problem
        if not problem.objective.has_curvature:
            return self._is_level()
        near = self.here.is_finite()
        if near.any():
            here, position = take((self.here, self.position), near)
            near[near] = (
                newton_step(here, position, problem.limits.rows(near), np.zeros(near.sum()))[1]
                < _NEAR
            )
        # Noise, or a logarithm that is on its way to zero, keeps a search from ever getting near.
        return near | (self._is_level() & bool(schedule.batch_size or problem.penalty))

    def _is_level(self) -> Bool[np.ndarray, " batch"]:
        counts, best = self.problem.counts, self.here.value
        has_risen = best - self.first > _LEVEL * counts
        is_gentle = np.abs(self.here.gradient).max(1) < _GENTLE * counts
        is_steady = best - self.last < 100 * _LEVEL * counts
        return (self.idle_checks >= _PATIENCE) & is_steady & (has_risen | is_gentle)


def _best_start(problem: Problem) -> Vectors:
    starts, datasets = problem.data_starts()
    if not datasets.size:
        return problem.given_start()
    starts = np.concatenate([problem.given_start(), starts])
    datasets = np.concatenate([np.arange(problem.data.count), datasets])
    ranked = np.lexsort((-problem.quadratic_model(starts, datasets).value, datasets))
    return starts[ranked[np.unique(datasets[ranked], return_index=True)[1]]]


@program("optimizer")
def _begin(optimizer: Any, model: Any, values: dict[str, Array]) -> tuple[PyTree, PyTree]:
    def begin(values: dict[str, Array]) -> tuple[PyTree, PyTree]:
        everything, _ = unconstrain(with_values(model, values))
        free = {name: everything[name] for name in values}
        return free, optimizer.init(free)

    return jax.vmap(begin)(values)


@program("optimizer", "devices")
def _advance(
    optimizer: Any, devices: Devices, loss: Loss, rows: PyTree, batches: Minibatches, steps: Any
) -> tuple[PyTree, PyTree, dict[str, Array]]:
    """The devices share a pool's sequences, or else take whole datasets."""
    common, (free, state, sequences, events) = (loss, batches, steps), rows
    if len(events) == 1:
        free, state, events = take((free, state, events), 0)
        return take(_descend(optimizer, devices, common, (free, state, sequences, events)), None)
    return devices.map(jax.vmap(partial(_descend, optimizer, Devices()), (None, 0)), common, rows)


def _descend(
    optimizer: Any, devices: Devices, common: tuple[Loss, Minibatches, Any], row: PyTree
) -> tuple[PyTree, PyTree, dict[str, Array]]:
    (loss, batches, steps), (free, state, sequences, events) = common, row

    def loss_on(batch: Minibatches, free: PyTree) -> Float[Array, ""]:
        model = loss.model_at(free)
        total = jnp.sum(devices.map(_weighted_log_likelihood, model, (sequences, batch)))
        return (loss.penalty_of(model) - total) / events

    def step(index: Any, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        function = partial(loss_on, take(batches, index % len(batches.slots)))
        return optax_step(optimizer, function, *carry)[:2]

    free, state = lax.fori_loop(0, steps, step, (free, state))
    return free, state, loss.values_at(free)


def _weighted_log_likelihood(model: Any, own: tuple[Events, Minibatches]) -> Float[Array, "1"]:
    sequences, (slots, weights) = own
    return jnp.sum(weights * jax.vmap(model.log_likelihood)(take(sequences, slots)))[None]
