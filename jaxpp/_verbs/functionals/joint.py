"""The joint law of several counts, whose generating function is E Π sᵢ^Nᵢ."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._algorithms.pgfl.test_function import Discretisation, Factor
from ..._data.events import Events
from ..._data.union import Regions
from ..._data.windows import Window
from ..._models.base import AbstractProcess
from ..._numerics import limits
from ..._numerics.limits import check_limit, whole_number
from ..._numerics.scaled import Scaled
from ..._numerics.taylor import joint_coefficients
from .counting import Count, Types, pose_counts, product_of
from .problem import (
    FunctionalProblem,
    FunctionalResult,
    SolverOptions,
    compiled_functional,
    evaluate,
)

Table = Float[Array, "*counts"]


def joint_count_pmf(
    model: AbstractProcess,
    window: Window,
    regions: Sequence[Regions | None],
    max_count: int | Sequence[int],
    *,
    types: Sequence[Types] | None = None,
    given: Events | None = None,
    resolution: int | None = None,
    return_error: bool = False,
    key: PRNGKeyArray | None = None,
    n: int | None = None,
) -> Table | tuple[Table, Table]:
    """P(N₁ = k₁, N₂ = k₂, ...), where Nᵢ counts the events in the ith region.

    The regions may overlap, and mass beyond `max_count` does not disturb the result. Rounding
    leaves an absolute error under 1e-8 for two regions and 1e-7 for three (1e-4 if traced in
    float32). For d regions, it evaluates the p.g.fl. about 3ᵈ / 2 times for each entry.

    Args:
        model: a process with exact functionals. For any other, use `expectation`.
        window: where the process runs.
        regions: up to four. Each is a part of the window, a list for a union of parts, or `None`
            for the whole window.
        max_count: the largest count, or one for each region.
        types: for each region, the type or types that count in it. `None` means all.
        given: observed events, on which to condition a later `window`.
        resolution: about how many panels to solve on; see `pgfl`.
        return_error: also return an estimate of the absolute error; see `pgfl`.
        key: for the draws of a random field, if the model has one.
        n: the number of those draws, by default 1024.

    Returns:
        Probabilities, with an axis of length `max_count + 1` for each region. With `return_error`,
        (value, error).

    Examples:
        >>> model, window = pp.Poisson(1.0), pp.Interval(0, 2)
        >>> table = pp.joint_count_pmf(model, window, [pp.Interval(0, 1), window], 1)
        >>> np.asarray(table, float).round(4).tolist()
        [[0.1353, 0.1353], [0.0, 0.1353]]
    """
    if not isinstance(regions, list | tuple) or not 1 <= len(regions) <= limits.JOINT_COUNTS:
        raise ValueError(
            f"`regions` must be a list of 1 to {limits.JOINT_COUNTS} regions, one for each count; "
            f"got {regions!r:.80}. To count types, give `[None, None]` and `types=[0, 1]`."
        )
    types = [None] * len(regions) if types is None else types
    largest = max_count if isinstance(max_count, list | tuple) else [max_count] * len(regions)
    for name, each in (("types", types), ("max_count", largest)):
        if not isinstance(each, list | tuple | np.ndarray) or len(each) != len(regions):
            raise ValueError(f"`{name}` must have an entry for each region; got {each!r}.")
    shape = tuple(whole_number(x, "max_count", limits.MAX_COUNT, 0) + 1 for x in largest)
    remedy = "Lower `max_count`, or use `count_covariance` or `expectation`."
    check_limit(math.prod(shape), "The number of probabilities", limits.MAX_COUNT, remedy)
    counts = zip(regions, types, strict=True)
    pose = partial(pose_counts, "joint_count_pmf", model, window, given, *counts)
    options = SolverOptions(resolution, return_error, key, n)
    return evaluate("joint_count_pmf", pose, partial(_joint_pmf, shape=shape), options)


@compiled_functional("shape")
def _joint_pmf(
    problem: FunctionalProblem, counts: list[Count], resolution: int, shape: tuple[int, ...]
) -> FunctionalResult:
    def series(points: Array) -> Scaled:
        def at(s: Array, grid: Discretisation) -> Scaled:
            return problem.pgfl(product_of(counts, [Factor(x, x - 1) for x in s], problem), grid)

        return problem.fine_and_coarse(lambda x: jax.vmap(partial(at, grid=x))(points), resolution)

    value, error = joint_coefficients(series, shape)
    accurate = error <= problem.tolerance * (jnp.abs(value) + 0.1)
    # Rounding can leave a probability just below zero.
    return FunctionalResult(value - lax.stop_gradient(jnp.minimum(value, 0)), error, accurate)
