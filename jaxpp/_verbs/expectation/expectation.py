"""The mean of any statistic, by Monte Carlo."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from ..._data.records import as_capacity
from ..._data.status import Status
from ..._data.windows import Window, as_window
from ..._models.base import AbstractProcess
from ..._numerics.arrays import is_traced
from ..._numerics.closures import Closure
from ..._numerics.extended import to_working_precision
from ..._numerics.variates import require_key
from ..._parts.parameters import check_domains
from ..inputs import require_model, whole_number
from ..paths import GROWTH, MAX_EVENTS, first_capacity
from .bias import zero_unless_biased
from .estimator import Plan, Task, moments


class Estimate(eqx.Module):
    """A Monte Carlo mean. It unpacks as `value, standard_error`.

    Attributes:
        value, standard_error: shaped like the statistic, and NaN unless every path was ok.
        ok, status: whether every path was, and if not the `Status` of one that was not.
    """

    value: PyTree
    standard_error: PyTree
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == int(Status.OK)

    def __iter__(self) -> Iterator[PyTree]:
        return iter((self.value, self.standard_error))

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.status) or self.status.ndim or self.ok:
            return eqx.tree_pformat(self, short_arrays=is_traced(self))
        return f"Estimate(not ok: {Status(int(self.status)).message})"


def expectation(
    key: PRNGKeyArray,
    model: AbstractProcess,
    statistic: Callable[[Any], PyTree],
    window: Window,
    n: int,
    *,
    capacity: int | None = None,
) -> Estimate:
    """E statistic(events), over the `n` paths that `simulate` draws, in constant memory.

    The gradient of `value` is unbiased in the model's parameters and the statistic's own. Where it
    would not be, differentiating raises an error, or gives NaN for those parameters.

    Args:
        statistic: a JAX function of one sequence or pattern, returning any pytree of arrays. It
            must ignore the padding, by using `events.mask`.
        capacity: of each path. If one overflows, the result is NaN and not `ok`. By default it is
            chosen and raised as needed, which `jit` and `vmap` over models do not allow.
    """
    require_model("expectation", model)
    if not callable(statistic):
        raise TypeError(f"`statistic` must be a function of one sample; got {statistic!r}.")
    if not is_traced(model):
        check_domains(model)
    key, n = require_key(key), whole_number(n, "n", 2)
    model, window = to_working_precision((model, as_window(window)))
    model._check_window(window)
    room = _first_capacity(model, window) if capacity is None else as_capacity(capacity)
    while True:
        example = jax.eval_shape(partial(type(model).sample, capacity=room), model, key, window)
        task = Task(key, model, Closure(statistic, example), window)
        mean, variance, status = moments(Plan(n, room), task)
        may_grow = capacity is None and not is_traced(status) and room < MAX_EVENTS
        if not (may_grow and status == Status.OVERFLOW):
            break
        room *= GROWTH
    if is_traced(task):
        zero = zero_unless_biased(task, room, example)
        mean = jax.tree.map(lambda x: x + zero.astype(x.dtype), mean)
    return Estimate(mean, jax.tree.map(partial(_standard_error, n), variance), status)


def _first_capacity(model: AbstractProcess, window: Window) -> int:
    with jax.ensure_compile_time_eval():
        model, window = jax.tree.map(lambda x: lax.stop_gradient(x), (model, window))
        if is_traced((model, window)):
            raise TypeError(
                "Under `jit` or `vmap`, `expectation` cannot see the model to size its paths. Give "
                "a `capacity`, such as that of `simulate(key, model, window, n)`."
            )
        return first_capacity(model, model._rough_count(window), MAX_EVENTS)


def _standard_error(n: int, variance: Array) -> Array:
    constant = variance <= 0
    return jnp.where(constant, 0, jnp.sqrt(jnp.where(constant, 1, variance) / n))
