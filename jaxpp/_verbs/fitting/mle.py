"""Maximum likelihood in the pure core."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from ..._algorithms.objective import scored_log_density
from ..._data.checks import require_data
from ..._data.events import Events
from ..._data.points import Points
from ..._data.stacking import stack
from ..._models.base import AbstractLikelihoodProcess, check_past
from ..._models.dead_times import dead_times_of, longest_dead_times
from ..._models.validity import is_usable, scorable
from ..._numerics import limits
from ..._numerics.arrays import float_dtype, take
from ..._numerics.extended import to_working_precision
from ..._numerics.failure import nan_slope_unless, or_nan
from ..._numerics.limits import check_limit, whole_number
from ..._numerics.loops import in_groups, sum_over
from ..._numerics.newton import MARGIN
from ..._numerics.traced_newton import Space, local_maximum
from ..._parts.parameters import (
    Domain,
    Leaf,
    check_domains,
    free_names,
    into_domain,
    leaves_of,
    with_values,
)
from ..._runtime.memory import chunk_bytes, largest_array
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.tracing import is_traced
from ..inputs import require_free, require_kind
from .dead_times import check_bounded

Model = TypeVar("Model", bound=AbstractLikelihoodProcess)

# The largest array of one group of sequences has this many numbers, or more on an accelerator. Its
# Hessian can hold hundreds of such arrays at once.
_NUMBERS_AT_ONCE, _CHUNK_BYTES_A_NUMBER = 2**19, 256


class MLEResult(NamedTuple, Generic[Model]):
    """What `mle` returns.

    Attributes:
        model: the model at the maximum. If the search did not converge, it is the best that was
            found, and its derivatives are NaN. Its estimates are NaN if the input was invalid.
        converged: whether that is a strict local maximum, perhaps on a boundary. It is false on a
            ridge, along which other values fit as well.
        log_likelihood: its log-likelihood.
        steps: how many Newton steps were taken.
    """

    model: Model
    converged: Bool[Array, ""]
    log_likelihood: Float[Array, ""]
    steps: Int[Array, ""]


@shardable
def mle(
    model: Model,
    data: Events | Points | Sequence[Events] | Sequence[Points],
    *,
    fixed: str | Iterable[str] = (),
    max_steps: int = 200,
) -> MLEResult[Model]:
    """Climb from `model` to a local maximum of the likelihood, as a pure function.

    It runs Newton's method on the device in JAX's own precision, under `jit` and `vmap`. Estimates
    are differentiable in the data and in the `fixed` parameters: where the score g(θ, x) is zero,
    dθ/dx = −(∂g/∂θ)⁻¹ ∂g/∂x. They do not depend on the start, nor does one that is on its boundary
    move. For starts from the data, standard errors and warnings, use `fit`.

    Args:
        model: sets the form, and is the start.
        data: one sequence or pattern, or a batch that shares its parameters.
        fixed: dotted paths, such as `"kernel.decay"`, of parameters that keep the model's values.
        max_steps: the most steps to take.

    Returns:
        The fitted model, and whether the search converged.

    Examples:
        The estimate is 4 / end, whose slope in the window's end is −4 / end²:

        >>> def rate(end):
        ...     events = pp.Events.from_padded(jnp.array([0.5, 1, 2.5, 3]), 4, pp.Interval(0, end))
        ...     return pp.mle(pp.Poisson(1.0), events).model.rate
        >>> [round(float(x), 4) for x in jax.value_and_grad(rate)(8.0)]
        [0.5, -0.0625]
    """
    require_kind("mle", model, AbstractLikelihoodProcess)
    given: Any = data
    batch = require_data(stack(given) if isinstance(data, list | tuple) else data)
    if batch.ndim > 1:
        raise ValueError(
            f"`mle` takes one sequence or a batch with one axis; got the shape {batch.shape}. "
            "For separate fits, map it with `jax.vmap`."
        )
    free = require_free(free_names(model, fixed))
    size = sum(x.value.size for x in leaves_of(model) if x.name in free)
    check_limit(size, "The number of free parameters", limits.HESSIAN, "Use `fit`, or `fixed`.")
    if not is_traced(model):
        check_domains(model)
    model.check_data(batch)
    check_past(model, batch)
    model.fit_specification().check(batch, free)
    steps = whole_number(max_steps, "max_steps", limits.STEPS)
    return _mle(*to_working_precision((model, batch)), free, steps)


@program("free", "max_steps")
def _mle(model: Any, data: Any, free: tuple[str, ...], max_steps: int) -> MLEResult:
    def each(function: Any, data: Any) -> Any:
        return jax.vmap(function)(data) if data.ndim else function(data)

    is_valid, data = jnp.all(each(lambda x: is_usable(model, x), data)), each(scorable, data)
    leaves = [x for x in leaves_of(model) if x.name in free]
    longest = {}
    if dead_times_of(model).keys() & free:
        longest = each(partial(longest_dead_times, model), data)
        check_bounded(model, free, longest)
        longest = {name: jnp.min(x) for name, x in longest.items() if name in free}
    start, unflatten = ravel_pytree([_coordinates(x, longest.get(x.name)) for x in leaves])

    def values_at(position: Array) -> dict[str, Array]:
        pairs = zip(leaves, unflatten(position), strict=True)
        return {x.name: _natural(y, x.domain, longest.get(x.name)) for x, y in pairs}

    def of_group(group: Any, values: dict[str, Array]) -> Array:
        sequences, is_real = group
        scores = each(partial(scored_log_density, with_values(model, values)), sequences)
        return jnp.sum(jnp.where(is_real, scores, 0))

    groups = _grouped(model, data)

    def log_likelihood_of(values: dict[str, Array]) -> Array:
        return sum_over(partial(of_group, values=values), groups)

    terms = jnp.sum(data.count).astype(float_dtype())
    found = local_maximum(
        lambda group, position: of_group(group, values_at(position)),
        groups,
        lax.stop_gradient(start),
        _space(leaves),
        terms,
        max_steps,
    )
    values = {name: or_nan(is_valid, x) for name, x in values_at(found.position).items()}
    value = or_nan(is_valid, log_likelihood_of(values_at(found.position)))
    converged = found.converged & is_valid
    for name, shortest_gap in longest.items():
        # The likelihood is unbounded if the density is infinite where the dead time ends.
        converged &= log_likelihood_of(values | {name: shortest_gap}) != jnp.inf
    if longest:
        values = {name: nan_slope_unless(converged, x) for name, x in values.items()}
    return MLEResult(with_values(model, values), converged, value, found.steps)


def _grouped(model: Any, data: Any) -> Any:
    """The sequences in groups, and a mask of those that are not there just to fill a group.

    A likelihood bounds its memory for one sequence, so `vmap` must not take too many at once.
    """
    if data.shape in ((), (1,)):
        return take(data, None), np.ones((1, *data.shape), bool)
    numbers = max(_NUMBERS_AT_ONCE, chunk_bytes() // _CHUNK_BYTES_A_NUMBER)
    each = largest_array(scored_log_density, model, take(data, 0))
    groups = in_groups(data, max(1, numbers // each))
    return groups, np.arange(groups.count.size).reshape(groups.count.shape) < data.count.size


def _coordinates(leaf: Leaf, longest: Array | None) -> Array:
    """As in `fit`, what may be zero is searched as it is, so that it can reach zero exactly."""
    if longest is not None:
        root = jnp.sqrt(jnp.where(leaf.value < longest, leaf.value / longest, 0.9)).clip(0.1)
        return (1 - root) / (1 + root)
    if leaf.domain is Domain.PROBABILITY:
        return jax.scipy.special.logit(jnp.clip(leaf.value, 1e-6, 1 - 1e-6))
    return jnp.log(leaf.value - leaf.domain.floor) if leaf.domain.is_logarithmic else leaf.value


def _natural(x: Array, domain: Domain, longest: Array | None) -> Array:
    if longest is not None:
        # A search has only lower bounds. So a dead time is longest at 0, and touches zero at 1.
        margin = max(MARGIN, 2 * float(np.finfo(x.dtype).eps))
        return longest * (1 - margin) * ((1 - x) / (1 + x)) ** 2
    return into_domain(x, domain) if domain.is_logarithmic else x


def _space(leaves: list[Leaf]) -> Space:
    def flags(holds: Any) -> np.ndarray:
        return np.concatenate([np.broadcast_to(holds(x), x.value.size) for x in leaves])

    # Weights that add up to 1 have one degree of freedom fewer, so the first stays still.
    return Space(
        flags(lambda x: (x.domain is not Domain.SIMPLEX) | (np.arange(x.value.size) > 0)),
        flags(lambda x: x.domain.is_logarithmic),
        flags(lambda x: x.domain.includes_zero_as_bound),
    )
