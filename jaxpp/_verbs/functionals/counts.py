"""The law of a count, whose generating function E sᴺ is the p.g.fl. with z = s on what counts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool

from ..._algorithms.pgfl.spatial_test_function import Patch, SpatialTestFunction
from ..._algorithms.pgfl.test_function import Factor, Grid, Marks, TestFunction
from ..._data.checks import type_count
from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.regions.overlap import overlap
from ..._data.windows import Window, as_part_of
from ..._models.base import AbstractProcess
from ..._numerics import limits
from ..._numerics.arrays import float_dtype, parts_of, take
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.limits import whole_number
from ..._numerics.scaled import Scaled
from ..._numerics.taylor import coefficients
from ..._parts.laws.base import AbstractLaw
from ..._runtime.devices import fetched
from ..._runtime.tracing import is_traced, is_tracing
from .problem import FunctionalProblem, FunctionalResult, SolverOptions, answer, functional
from .transforms import judged

Types = int | Sequence[int] | None

_SHARED_SIZE = 96


def void_probability(
    model: AbstractProcess,
    window: Window,
    region: Window | None = None,
    *,
    types: Types = None,
    given: Events | None = None,
    log: bool = False,
    resolution: int | None = None,
    return_error: bool = False,
    key: Any = None,
    n: int | None = None,
) -> Any:
    """P(N = 0), where N counts the events in `region` of a process run on `window`.

    Args:
        region: by default the whole window.
        types: the type or types that count. By default all do.
        given, log, resolution, return_error, key, n: as for `pgfl`.
    """
    ask = partial(_ask, "void_probability", model, window, given, (region, types))
    return answer(
        "void_probability",
        ask,
        partial(_void, log=log),
        SolverOptions(resolution, return_error, key, n),
    )


def count_pmf(
    model: AbstractProcess,
    window: Window,
    max_count: int,
    *,
    region: Window | None = None,
    types: Types = None,
    given: Events | None = None,
    log: bool = False,
    resolution: int | None = None,
    return_error: bool = False,
    key: Any = None,
    n: int | None = None,
) -> Any:
    """P(N = k) for k = 0, ..., `max_count`. The other arguments are those of `void_probability`.

    Mass beyond `max_count` does not disturb these, so P(N > `max_count`) is one less their sum.
    Rounding leaves an absolute error of about 1e-13 (1e-7 if traced in float32). With `log`, the
    error is relative to each probability however small, which takes longer.
    """
    remedy = "For so many events, use `count_moments`, or `expectation` of the event of interest."
    size = whole_number(max_count, "max_count", limits.MAX_COUNT, 0, remedy) + 1
    ask = partial(_ask, "count_pmf", model, window, given, (region, types))
    return answer(
        "count_pmf",
        ask,
        partial(_leading_pmf, size=size, log=log),
        SolverOptions(resolution, return_error, key, n),
    )


def count_moments(
    model: AbstractProcess,
    window: Window,
    *,
    region: Window | None = None,
    types: Types = None,
    given: Events | None = None,
    resolution: int | None = None,
    return_error: bool = False,
    key: Any = None,
    n: int | None = None,
) -> Any:
    """The mean and the variance of N. The arguments are those of `void_probability`."""
    ask = partial(_ask, "count_moments", model, window, given, (region, types))
    return answer(
        "count_moments",
        ask,
        _moments,
        SolverOptions(resolution, return_error, key, n),
        second_order=True,
    )


def count_covariance(
    model: AbstractProcess,
    window: Window,
    first: Window,
    second: Window,
    *,
    types: tuple[Types, Types] = (None, None),
    given: Events | None = None,
    resolution: int | None = None,
    return_error: bool = False,
    key: Any = None,
    n: int | None = None,
) -> Any:
    """Cov(N(first), N(second)), for regions that may overlap. `types` has an entry for each."""
    if not isinstance(types, tuple | list) or len(types) != 2:
        raise ValueError(f"`types` must be a pair, with an entry for each region; got {types!r}.")
    counts = zip((first, second), types, strict=True)
    ask = partial(_ask, "count_covariance", model, window, given, *counts)
    return answer(
        "count_covariance",
        ask,
        _covariance,
        SolverOptions(resolution, return_error, key, n),
        second_order=True,
    )


def factorial_moments(
    model: AbstractProcess,
    window: Window,
    order: int,
    *,
    region: Window | None = None,
    types: Types = None,
    given: Events | None = None,
    log: bool = False,
    resolution: int | None = None,
    return_error: bool = False,
    key: Any = None,
    n: int | None = None,
) -> Any:
    """E N (N − 1) ... (N − k + 1) for k = 0, ..., `order`, so that entry 1 is the mean.

    The other arguments are those of `void_probability`.
    """
    compute = partial(
        _factorial_moments, size=whole_number(order, "order", limits.ORDER) + 1, log=log
    )
    ask = partial(_ask, "factorial_moments", model, window, given, (region, types))
    return answer(
        "factorial_moments", ask, compute, SolverOptions(resolution, return_error, key, n)
    )


class _Count(NamedTuple):
    region: Any
    types: Bool[Array, " #types"]

    @classmethod
    def of(cls, question: FunctionalProblem, region: Any, types: Types) -> Self:
        region = (
            None if region is None else to_working_precision(as_part_of(region, question.window))
        )
        known = np.arange(type_count(question.model))
        chosen = known if types is None else np.asarray(types)
        if chosen.dtype.kind not in "iu" or not np.isin(chosen, known).all():
            raise ValueError(f"`types` must be numbers from 0 to {known[-1]}; got {types!r}.")
        return cls(region, jax.device_put(np.isin(known, chosen)))

    def weighting(self, s: Factor, window: Window) -> Any:
        if not isinstance(window, Interval):
            return SpatialTestFunction((Patch(overlap(self.region or window, window), s.excess),))

        def at(t: Extended, marks: Marks) -> Factor:
            return s.only_where(jnp.broadcast_to(self.types, (*t.shape, len(self.types))))

        z = TestFunction(at, Extended.of(np.zeros(0)))
        return z if self.region is None else z.within(self.region)


def _ask(
    verb: str, model: Any, window: Any, given: Any, *counts: Any
) -> tuple[FunctionalProblem, Any]:
    question = FunctionalProblem.of(verb, model, window, given, *(region for region, _ in counts))
    return question, [_Count.of(question, *x) for x in counts]


@functional("log")
def _void(
    question: FunctionalProblem, counts: list[_Count], resolution: int, log: bool
) -> FunctionalResult:
    zero = jnp.zeros((), float_dtype())
    z = counts[0].weighting(Factor(zero, zero - 1), question.window)
    return judged(
        question.fine_and_coarse(partial(question.solve, z), resolution), log, question.tolerance
    )


def _series(
    question: FunctionalProblem, count: _Count, resolution: int, factor: Callable[[Array], Factor]
) -> Callable[[Array], Scaled]:
    def series(points: Array) -> Scaled:
        return question.fine_and_coarse(
            lambda grid: jax.vmap(
                lambda x: question.solve(count.weighting(factor(x), question.window), grid)
            )(points),
            resolution,
        )

    return series


def _leading_pmf(
    question: FunctionalProblem, counts: list[_Count], resolution: int, size: int, log: bool
) -> FunctionalResult:
    """Everyday values of `max_count` share a program, where more cost little beside compiling.

    That is so for one type without marks, if a law has to be integrated.
    """
    model, is_in_time = question.model, isinstance(question.window, Interval)
    is_cheap = is_in_time and type_count(model) == 1 and not (log or model.has_marks)
    if (
        not (is_cheap and parts_of(model, AbstractLaw))
        or is_traced((question, counts))
        or is_tracing()
    ):
        return _pmf(question, counts, resolution=resolution, size=size, log=log)
    shared = _SHARED_SIZE * -(-size // _SHARED_SIZE)
    longer = _pmf(question, counts, resolution=resolution, size=shared, log=log)
    return jax.device_put(take(fetched(longer), slice(size)))


@functional("size", "log")
def _pmf(
    question: FunctionalProblem, counts: list[_Count], resolution: int, size: int, log: bool
) -> FunctionalResult:
    series = _series(question, counts[0], resolution, lambda s: Factor(s, s - 1))
    scaled, error = coefficients(series, size, relative=log)
    if log:
        return _relative(scaled, error, log, question.tolerance)
    value, error = scaled.value(), error * jnp.exp(lax.stop_gradient(scaled.exponent))
    accurate = error <= question.tolerance * (jnp.abs(value) + 1e-2)
    # Rounding can leave a probability just below zero.
    return FunctionalResult(value - lax.stop_gradient(jnp.minimum(value, 0)), error, accurate)


@functional("size", "log")
def _factorial_moments(
    question: FunctionalProblem, counts: list[_Count], resolution: int, size: int, log: bool
) -> FunctionalResult:
    series = _series(question, counts[0], resolution, lambda u: Factor(1 + u, u))
    scaled, error = coefficients(series, size, relative=True)
    factorials = gammaln(jnp.arange(1, size + 1, dtype=error.dtype))
    return _relative(scaled.times(Scaled.exp(factorials)), error, log, question.tolerance)


def _relative(scaled: Scaled, error: Array, log: bool, tolerance: float) -> FunctionalResult:
    size, exponent = lax.stop_gradient((jnp.abs(scaled.factor), scaled.exponent))
    if log:
        error = jnp.where(error == 0, 0, error / size)
        return FunctionalResult(scaled.log(), error, error <= 10 * tolerance)
    error, size = error * jnp.exp(exponent), size * jnp.exp(exponent)
    return FunctionalResult(scaled.value(), error, error <= tolerance * size + 1e-12)


def _cumulants(
    question: FunctionalProblem, counts: list[_Count], resolution: int
) -> tuple[Array, Array]:
    """The first count's mean, and its covariance with the last: slopes of log E exp(Σ u N) at 0."""
    zero = jnp.zeros((), float_dtype())

    def generating(u: Array, v: Array, grid: Grid) -> Array:
        exponents = [u + v] if len(counts) == 1 else [u, v]
        first, *rest = (
            count.weighting(Factor(jnp.exp(x), jnp.expm1(x)), question.window)
            for count, x in zip(counts, exponents, strict=True)
        )
        return question.solve(first.times(*rest) if rest else first, grid).log()

    def slopes(grid: Grid) -> tuple[Array, Array]:
        def mean(v: Array) -> Array:
            return jax.jvp(lambda u: generating(u, v, grid), (zero,), (zero + 1,))[1]

        return jax.jvp(mean, (zero,), (zero + 1,))

    return question.fine_and_coarse(slopes, resolution)


@functional()
def _moments(
    question: FunctionalProblem, counts: list[_Count], resolution: int
) -> FunctionalResult:
    both = jnp.stack(_cumulants(question, counts, resolution), axis=1)
    error, accurate = _difference(both, both[0, 0], question.tolerance)
    return FunctionalResult(tuple(both[0]), tuple(error), jnp.all(accurate))


@functional()
def _covariance(
    question: FunctionalProblem, counts: list[_Count], resolution: int
) -> FunctionalResult:
    mean, both = _cumulants(question, counts, resolution)
    return FunctionalResult(both[0], *_difference(both, mean[0], question.tolerance))


def _difference(both: Array, mean: Array, tolerance: float) -> tuple[Array, Array]:
    """A covariance may be near zero, so it is judged against the mean too."""
    (fine, coarse), mean = lax.stop_gradient((both, mean))
    error = jnp.abs(fine - coarse) + 8 * jnp.finfo(fine.dtype).eps * jnp.abs(fine)
    return error, error <= tolerance * (jnp.abs(fine) + 0.01 * mean) + 1e-30
