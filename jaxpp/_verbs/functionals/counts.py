"""The law of a count, whose generating function E sᴺ is the p.g.fl. with z = s on what counts."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from ..._algorithms.pgfl.test_function import Discretisation, Factor
from ..._data.checks import type_count
from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.union import Regions
from ..._data.windows import Window
from ..._models.base import AbstractProcess
from ..._numerics import limits
from ..._numerics.arrays import float_dtype, parts_of, take
from ..._numerics.limits import whole_number
from ..._numerics.scaled import Scaled
from ..._numerics.taylor import coefficients
from ..._parts.laws.base import AbstractLaw
from ..._runtime.devices import fetched
from ..._runtime.tracing import is_traced, is_tracing
from .counting import Count, Types, pose_counts, product_of
from .problem import (
    FunctionalProblem,
    FunctionalResult,
    SolverOptions,
    compiled_functional,
    evaluate,
)

Scalar = Float[Array, ""]
Vector = Float[Array, " k"]
Pair = tuple[Scalar, Scalar]

# `_leading_pmf` rounds the number of probabilities up to a multiple of this.
_SHARED_SIZE = 96


def void_probability(
    model: AbstractProcess,
    window: Window,
    region: Regions | None = None,
    *,
    types: Types = None,
    given: Events | None = None,
    log: bool = False,
    resolution: int | None = None,
    return_error: bool = False,
    key: PRNGKeyArray | None = None,
    n: int | None = None,
) -> Scalar | tuple[Scalar, Scalar]:
    """P(N = 0), where N counts the events in `region` of a process run on `window`.

    Args:
        model: a process with exact functionals. For any other, use `expectation`.
        window: where the process runs.
        region: only the events in this part of the window count, or in any of a list of parts.
        types: the type or types that count. By default all do.
        given: observed events, on which to condition a later `window`.
        log: return the logarithm, which does not underflow.
        resolution: about how many panels to solve on; see `pgfl`.
        return_error: also return an estimate of the absolute error; see `pgfl`.
        key: for the draws of a random field, if the model has one.
        n: the number of those draws, by default 1024.

    Returns:
        A scalar. With `return_error`, (value, error).

    Examples:
        >>> model, window = pp.Poisson(2.0), pp.Interval(0, 1)
        >>> round(float(pp.void_probability(model, window, pp.Interval(0, 0.5))), 4)
        0.3679
    """
    pose = partial(pose_counts, "void_probability", model, window, given, (region, types))
    options = SolverOptions(resolution, return_error, key, n)
    return evaluate("void_probability", pose, partial(_void, log=log), options)


def count_pmf(
    model: AbstractProcess,
    window: Window,
    max_count: int,
    *,
    region: Regions | None = None,
    types: Types = None,
    given: Events | None = None,
    log: bool = False,
    resolution: int | None = None,
    return_error: bool = False,
    key: PRNGKeyArray | None = None,
    n: int | None = None,
) -> Vector | tuple[Vector, Vector]:
    """P(N = k) for k = 0, ..., `max_count`, where N counts the events in `region`.

    Mass beyond `max_count` does not disturb these, so P(N > `max_count`) is one less their sum.
    Rounding leaves an absolute error of about 1e-13 (1e-7 if traced in float32).

    Args:
        model: a process with exact functionals. For any other, use `expectation`.
        window: where the process runs.
        max_count: the largest k.
        region: only the events in this part of the window count, or in any of a list of parts.
        types: the type or types that count. By default all do.
        given: observed events, on which to condition a later `window`.
        log: return logarithms. The error is then relative to each probability however small, which
            takes longer.
        resolution: about how many panels to solve on; see `pgfl`.
        return_error: also return an estimate of the absolute error; see `pgfl`.
        key: for the draws of a random field, if the model has one.
        n: the number of those draws, by default 1024.

    Returns:
        A vector of `max_count + 1` probabilities. With `return_error`, (value, error).

    Examples:
        >>> model, window = pp.Poisson(2.0), pp.Interval(0, 1)
        >>> np.asarray(pp.count_pmf(model, window, 2)).round(4).tolist()
        [0.1353, 0.2707, 0.2707]
    """
    remedy = "For so many events, use `count_moments`, or `expectation` of the event of interest."
    size = whole_number(max_count, "max_count", limits.MAX_COUNT, 0, remedy) + 1
    pose = partial(pose_counts, "count_pmf", model, window, given, (region, types))
    options = SolverOptions(resolution, return_error, key, n)
    return evaluate("count_pmf", pose, partial(_leading_pmf, size=size, log=log), options)


def count_moments(
    model: AbstractProcess,
    window: Window,
    *,
    region: Regions | None = None,
    types: Types = None,
    given: Events | None = None,
    resolution: int | None = None,
    return_error: bool = False,
    key: PRNGKeyArray | None = None,
    n: int | None = None,
) -> Pair | tuple[Pair, Pair]:
    """The mean and the variance of N, the number of events in `region`.

    Args:
        model: a process with exact functionals. For any other, use `expectation`.
        window: where the process runs.
        region: only the events in this part of the window count, or in any of a list of parts.
        types: the type or types that count. By default all do.
        given: observed events, on which to condition a later `window`.
        resolution: about how many panels to solve on; see `pgfl`.
        return_error: also return an estimate of the absolute error; see `pgfl`.
        key: for the draws of a random field, if the model has one.
        n: the number of those draws, by default 1024.

    Returns:
        The pair (mean, variance). With `return_error`, that pair and the pair of their errors.

    Examples:
        >>> model, window = pp.Poisson(2.0), pp.Interval(0, 1)
        >>> [round(float(x), 4) for x in pp.count_moments(model, window)]
        [2.0, 2.0]
    """
    pose = partial(pose_counts, "count_moments", model, window, given, (region, types))
    options = SolverOptions(resolution, return_error, key, n)
    return evaluate("count_moments", pose, _moments, options, second_order=True)


def count_covariance(
    model: AbstractProcess,
    window: Window,
    first: Regions,
    second: Regions,
    *,
    types: tuple[Types, Types] = (None, None),
    given: Events | None = None,
    resolution: int | None = None,
    return_error: bool = False,
    key: PRNGKeyArray | None = None,
    n: int | None = None,
) -> Scalar | tuple[Scalar, Scalar]:
    """Cov(N(first), N(second)), the covariance of the numbers of events in two regions.

    Args:
        model: a process with exact functionals. For any other, use `expectation`.
        window: where the process runs.
        first: a part of the window, or a list for a union of parts.
        second: another part, which may overlap the first.
        types: a pair, with the type or types that count in each region. `None` means all.
        given: observed events, on which to condition a later `window`.
        resolution: about how many panels to solve on; see `pgfl`.
        return_error: also return an estimate of the absolute error; see `pgfl`.
        key: for the draws of a random field, if the model has one.
        n: the number of those draws, by default 1024.

    Returns:
        A scalar. With `return_error`, (value, error).
    """
    if not isinstance(types, tuple | list) or len(types) != 2:
        raise ValueError(f"`types` must be a pair, with an entry for each region; got {types!r}.")
    counts = zip((first, second), types, strict=True)
    pose = partial(pose_counts, "count_covariance", model, window, given, *counts)
    options = SolverOptions(resolution, return_error, key, n)
    return evaluate("count_covariance", pose, _covariance, options, second_order=True)


def factorial_moments(
    model: AbstractProcess,
    window: Window,
    order: int,
    *,
    region: Regions | None = None,
    types: Types = None,
    given: Events | None = None,
    log: bool = False,
    resolution: int | None = None,
    return_error: bool = False,
    key: PRNGKeyArray | None = None,
    n: int | None = None,
) -> Vector | tuple[Vector, Vector]:
    """E N (N − 1) ... (N − k + 1) for k = 0, ..., `order`, where N counts the events in `region`.

    Args:
        model: a process with exact functionals. For any other, use `expectation`.
        window: where the process runs.
        order: the largest k.
        region: only the events in this part of the window count, or in any of a list of parts.
        types: the type or types that count. By default all do.
        given: observed events, on which to condition a later `window`.
        log: return the logarithm, which does not underflow.
        resolution: about how many panels to solve on; see `pgfl`.
        return_error: also return an estimate of the absolute error; see `pgfl`.
        key: for the draws of a random field, if the model has one.
        n: the number of those draws, by default 1024.

    Returns:
        A vector in which entry 1 is the mean. With `return_error`, (value, error).
    """
    compute = partial(
        _factorial_moments, size=whole_number(order, "order", limits.ORDER) + 1, log=log
    )
    pose = partial(pose_counts, "factorial_moments", model, window, given, (region, types))
    options = SolverOptions(resolution, return_error, key, n)
    return evaluate("factorial_moments", pose, compute, options)


@compiled_functional("log")
def _void(
    problem: FunctionalProblem, counts: list[Count], resolution: int, log: bool
) -> FunctionalResult:
    zero = jnp.zeros((), float_dtype())
    z = counts[0].test_function(Factor(zero, zero - 1), problem.window)
    return problem.pgfl_with_error(z, resolution, log)


def _generating_function(
    problem: FunctionalProblem, count: Count, resolution: int, factor: Callable[[Array], Factor]
) -> Callable[[Array], Scaled]:
    """x ↦ E sᴺ with s = factor(x), for a vector of x, on the fine and the coarse grid."""

    def series(points: Array) -> Scaled:
        return problem.fine_and_coarse(
            lambda grid: jax.vmap(
                lambda x: problem.pgfl(count.test_function(factor(x), problem.window), grid)
            )(points),
            resolution,
        )

    return series


def _leading_pmf(
    problem: FunctionalProblem, counts: list[Count], resolution: int, size: int, log: bool
) -> FunctionalResult:
    """`_pmf`, cut from a longer one if that lets everyday values of `max_count` share a program.

    More probabilities cost little beside compiling for one type without marks, if a law has to be
    integrated.
    """
    model, is_in_time = problem.model, isinstance(problem.window, Interval)
    is_cheap = is_in_time and type_count(model) == 1 and not (log or model.has_marks)
    if (
        not (is_cheap and parts_of(model, AbstractLaw))
        or is_traced((problem, counts))
        or is_tracing()
    ):
        return _pmf(problem, counts, resolution=resolution, size=size, log=log)
    shared = _SHARED_SIZE * -(-size // _SHARED_SIZE)
    longer = _pmf(problem, counts, resolution=resolution, size=shared, log=log)
    return jax.device_put(take(fetched(longer), slice(size)))


@compiled_functional("size", "log")
def _pmf(
    problem: FunctionalProblem, counts: list[Count], resolution: int, size: int, log: bool
) -> FunctionalResult:
    series = _generating_function(problem, counts[0], resolution, lambda s: Factor(s, s - 1))
    scaled, error = coefficients(series, size, relative=log)
    if log:
        return _with_relative_error(scaled, error, log, problem.tolerance)
    value, error = scaled.value(), error * jnp.exp(lax.stop_gradient(scaled.exponent))
    accurate = error <= problem.tolerance * (jnp.abs(value) + 1e-2)
    # Rounding can leave a probability just below zero.
    return FunctionalResult(value - lax.stop_gradient(jnp.minimum(value, 0)), error, accurate)


@compiled_functional("size", "log")
def _factorial_moments(
    problem: FunctionalProblem, counts: list[Count], resolution: int, size: int, log: bool
) -> FunctionalResult:
    series = _generating_function(problem, counts[0], resolution, lambda u: Factor(1 + u, u))
    scaled, error = coefficients(series, size, relative=True)
    factorials = gammaln(jnp.arange(1, size + 1, dtype=error.dtype))
    return _with_relative_error(scaled.times(Scaled.exp(factorials)), error, log, problem.tolerance)


def _with_relative_error(
    scaled: Scaled, error: Array, log: bool, tolerance: float
) -> FunctionalResult:
    """A result whose every entry must be accurate relative to its own size."""
    size, exponent = lax.stop_gradient((jnp.abs(scaled.factor), scaled.exponent))
    if log:
        error = jnp.where(error == 0, 0, error / size)
        return FunctionalResult(scaled.log(), error, error <= 10 * tolerance)
    error, size = error * jnp.exp(exponent), size * jnp.exp(exponent)
    return FunctionalResult(scaled.value(), error, error <= tolerance * size + 1e-12)


def _cumulants(
    problem: FunctionalProblem, counts: list[Count], resolution: int
) -> tuple[Array, Array]:
    """The first count's mean and its covariance with the last, from log E exp(Σ u N) at u = 0."""
    zero = jnp.zeros((), float_dtype())

    def generating(u: Array, v: Array, grid: Discretisation) -> Array:
        exponents = [u + v] if len(counts) == 1 else [u, v]
        factors = [Factor(jnp.exp(x), jnp.expm1(x)) for x in exponents]
        return problem.pgfl(product_of(counts, factors, problem), grid).log()

    def slopes(grid: Discretisation) -> tuple[Array, Array]:
        def mean(v: Array) -> Array:
            return jax.jvp(lambda u: generating(u, v, grid), (zero,), (zero + 1,))[1]

        return jax.jvp(mean, (zero,), (zero + 1,))

    return problem.fine_and_coarse(slopes, resolution)


@compiled_functional()
def _moments(problem: FunctionalProblem, counts: list[Count], resolution: int) -> FunctionalResult:
    both = jnp.stack(_cumulants(problem, counts, resolution), axis=1)
    error, accurate = _covariance_error(both, both[0, 0], problem.tolerance)
    return FunctionalResult(tuple(both[0]), tuple(error), jnp.all(accurate))


@compiled_functional()
def _covariance(
    problem: FunctionalProblem, counts: list[Count], resolution: int
) -> FunctionalResult:
    mean, both = _cumulants(problem, counts, resolution)
    return FunctionalResult(both[0], *_covariance_error(both, mean[0], problem.tolerance))


def _covariance_error(both: Array, mean: Array, tolerance: float) -> tuple[Array, Array]:
    """The error, and whether it is small beside the value or, as that may be zero, the mean."""
    (fine, coarse), mean = lax.stop_gradient((both, mean))
    error = jnp.abs(fine - coarse) + 8 * jnp.finfo(fine.dtype).eps * jnp.abs(fine)
    return error, error <= tolerance * (jnp.abs(fine) + 0.01 * mean) + 1e-30
