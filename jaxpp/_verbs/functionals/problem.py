"""What a functional is asked about, and the loop that answers to a known accuracy."""

import warnings
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, PyTree

from ..._algorithms.pgfl.test_function import Draws, Grid
from ..._data.checks import require_sequence
from ..._data.events import Events
from ..._data.interval import Interval, time_resolution
from ..._data.regions.coordinates import is_resolved, localised
from ..._data.status import PrecisionWarning
from ..._data.windows import Window, as_part_of, as_window
from ..._models.base import (
    AbstractForecastingProcess,
    AbstractGeneratingProcess,
    is_usable,
    log_pgfl,
    log_pgfl_next,
    needs_draws,
    prepared,
    scorable,
)
from ..._numerics import limits
from ..._numerics.arrays import float_dtype, parts_of
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import or_nan
from ..._numerics.limits import whole_number
from ..._numerics.scaled import Scaled
from ..._numerics.variates import require_key, seed_from
from ..._parts.fields.base import AbstractField, grids_serve
from ..._parts.functions import zero_unless_any_jumps
from ..._parts.parameters import check_domains, is_in_domain
from ..._parts.rates.spatial import AnyRate
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.tracing import is_traced, is_tracing
from ..inputs import model_and_batch, require_model

_RESOLUTIONS, _RESOLUTIONS_IN_SPACE = (64, 256, 1024), (64, 128, 256)
_DRAWS, _GROUPS = 1024, 16


class FunctionalResult(NamedTuple):
    value: PyTree
    error: PyTree
    accurate: Bool[Array, "..."]


class SolverOptions(NamedTuple):
    """The user's say on how a functional is computed."""

    resolution: int | None
    return_error: bool
    key: Any
    n: int | None


class FunctionalProblem(NamedTuple):
    model: Any
    window: Any
    given: Events | None
    # The stretches of time that are asked about, which a field's grid must resolve.
    regions: tuple[Interval, ...] = ()
    draws: Draws | None = None

    @classmethod
    def of(cls, verb: str, model: Any, window: Any, given: Events | None, *regions: Any) -> Self:
        require_model(verb, model)
        if not isinstance(model, AbstractGeneratingProcess):
            raise TypeError(
                f"{type(model).__name__} has no exact functionals. Estimate one with `expectation`."
            )
        if not is_traced(model):
            check_domains(model)
        parts = [as_part_of(x, as_window(window)) for x in regions if x is not None]
        regions = to_working_precision(tuple(x for x in parts if isinstance(x, Interval)))
        # Without a field they would only make another program.
        regions = regions if parts_of(model, AbstractField) else ()
        model, window = prepared(model, window, regions)
        if given is not None:
            model = _ready_to_continue(verb, model, given, window)
        return cls(*to_working_precision((model, window, given)), regions)

    def is_valid(self) -> Bool[Array, ""]:
        model, window, given, regions, _ = self
        valid = is_in_domain(model) & window.is_valid() & is_resolved(window, model)
        valid &= grids_serve(model, window, regions)
        if given is None:
            return valid
        return valid & is_usable(model, given) & _follows(window, given.window.exact_end)

    def solve(self, z: Any, grid: Grid) -> Scaled:
        model, window, given, *_ = self
        if given is None:
            return log_pgfl(model, z, window, grid)
        forecast_state, ahead = (
            model.forecast_state(scorable(given)),
            Interval(given.window.exact_end, window.exact_end),
        )
        return log_pgfl_next(model, z.within(window), forecast_state, ahead, grid)

    def fine_and_coarse(self, compute: Callable[[Grid], PyTree], resolution: int) -> PyTree:
        """Both results along a first axis. In time they come from one compiled program."""
        if isinstance(self.window, Interval):
            fine = jnp.array([True, False])
            return lax.map(lambda fine: compute(Grid(resolution, fine, self.draws)), fine)
        both = (compute(Grid(resolution // k, jnp.array(True), self.draws)) for k in (1, 2))
        return jax.tree.map(lambda *x: jnp.stack(x), *both)

    @property
    def tolerance(self) -> float:
        """For the difference between the two, which is nearly all the coarse one's error."""
        return 1e-5 if float_dtype() == np.float64 and isinstance(self.window, Interval) else 1e-3


def functional(
    *static: str,
) -> Callable[[Callable[..., FunctionalResult]], Callable[..., FunctionalResult]]:
    """Compile `compute(question, argument, ...)`, near the origin and with NaN for bad input."""

    def decorate(compute: Callable[..., FunctionalResult]) -> Callable[..., FunctionalResult]:
        @program("resolution", *static)
        @wraps(compute)
        def checked(question: FunctionalProblem, argument: Any, **options: Any) -> FunctionalResult:
            valid = question.is_valid() & is_resolved(question.window, argument)
            valid &= is_in_domain(parts_of(argument, Window | AnyRate))
            value, error, accurate = compute(
                *localised(question.window, (question, argument)), **options
            )
            value, error = jax.tree.map(partial(or_nan, valid), (value, error))
            return FunctionalResult(value, error, accurate & valid)

        return checked

    return decorate


def answer(
    verb: str,
    ask: Callable[[], tuple[FunctionalProblem, PyTree]],
    compute: Callable[..., FunctionalResult],
    effort: SolverOptions,
    *,
    breaks_move: bool = False,
    second_order: bool = False,
) -> Any:
    """`compute(*ask(), resolution)`, in float64 and at ever higher resolutions if values allow.

    If `breaks_move`, the user has said where the test function jumps, so it may. If only the
    p.g.fl.'s `second_order` matters, a log-Gaussian field needs no Monte Carlo.
    """
    asked = ask()
    resolutions = _RESOLUTIONS if isinstance(asked[0].window, Interval) else _RESOLUTIONS_IN_SPACE
    if effort.resolution is not None:
        wanted = whole_number(effort.resolution, "resolution", limits.RESOLUTION)
        resolutions = (8 * max(2, -(-wanted // 8)),)
    if is_random := needs_draws(asked[0].model, second_order):
        compute = Partial(partial(_by_monte_carlo, compute, effort.n), effort.key)
    # Under `jit` even constants give a traced result, which must keep the working precision.
    widen = float_dtype() != np.float64 and not (is_tracing() or is_traced((asked, effort.key)))
    with jax.enable_x64(widen or float_dtype() == np.float64):
        if widen:
            with jax.numpy_dtype_promotion("standard"):
                asked = ask()
        result = _refine(partial(_at_resolution, compute, asked), resolutions)
    if widen:
        result = jax.device_put(jax.tree.map(_narrowed, result))
    if is_traced(asked):
        remedy = "Give its position in `breaks` or `region`, or smooth the jump."
        zero = zero_unless_any_jumps(asked[0] if breaks_move else asked, asked[0].window, remedy)
        result = result._replace(
            value=jax.tree.map(lambda x: x + zero.astype(x.dtype), result.value)
        )

    if effort.return_error:
        return result.value, result.error
    if is_random and effort.key is None:
        warnings.warn(
            f"`{verb}` is a Monte Carlo mean over a random field. Get its error with "
            "`return_error=True`, or pass a `key` to accept that.",
            PrecisionWarning,
            stacklevel=3,
        )
    if not is_traced(result.accurate) and np.asarray(result.accurate).all():
        return result.value
    if not is_traced(result.accurate):
        warnings.warn(
            f"`{verb}` is NaN where it did not reach its tolerance at a resolution of "
            f"{resolutions[-1]}. Raise `resolution`, name any jumps in `breaks` or `region`, or "
            "see the error with `return_error=True`. If it is NaN even then, it may be infinite, "
            "or a rate, map, field or probability is invalid in the window.",
            PrecisionWarning,
            stacklevel=3,
        )
    return jax.tree.map(partial(or_nan, result.accurate), result.value)


@shardable
def _at_resolution(
    compute: Callable[..., FunctionalResult], asked: tuple[Any, Any], x: int
) -> FunctionalResult:
    return compute(*asked, resolution=x)


def _by_monte_carlo(
    compute: Callable[..., FunctionalResult],
    n: int | None,
    key: Any,
    question: FunctionalProblem,
    argument: Any,
    resolution: int,
) -> FunctionalResult:
    """With a standard error by the jackknife. Only the last sum differs between its estimates."""
    n = whole_number(_DRAWS if n is None else n, "n", limits.DRAWS, _GROUPS)
    seed = seed_from(jax.random.key(0) if key is None else require_key(key))
    used = np.arange(-1, _GROUPS)[:, None] != np.arange(n) % _GROUPS
    weights = (used / used.sum(1, keepdims=True)).astype(float_dtype())
    each = jax.vmap(
        lambda x: compute(question._replace(draws=Draws(seed, x)), argument, resolution=resolution)
    )(weights)

    def error(values: Array, errors: Array) -> Array:
        variance = (_GROUPS - 1) * jnp.var(lax.stop_gradient(values[1:]), axis=0)
        return jnp.sqrt(variance + errors[0] ** 2)

    whole = jax.tree.map(lambda x: x[0], each)
    return whole._replace(error=jax.tree.map(error, each.value, each.error))


def _refine(
    compute: Callable[[int], FunctionalResult], resolutions: tuple[int, ...]
) -> FunctionalResult:
    result = compute(resolutions[0])
    for resolution in resolutions[1:]:
        if is_traced(result.accurate) or np.asarray(result.accurate).all():
            break
        result = compute(resolution)
    return result


def _narrowed(x: Array) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(x).astype(jax.dtypes.canonicalize_dtype(x.dtype))


@program
def _follows(window: Interval, now: Extended) -> Bool[Array, ""]:
    """A window made from `events.window.end` may start a little early, by rounding to float32."""
    early = now - window.exact_start
    rounded = lax.reduce_precision(now.high, exponent_bits=8, mantissa_bits=23)
    is_rounding = jnp.abs(window.exact_start - Extended.of(rounded)) <= time_resolution(window)
    return (early <= time_resolution(window)) | (is_rounding & (early <= 1e-3 * window.measure))


def _ready_to_continue(verb: str, model: Any, given: Events, window: Interval) -> Any:
    if not isinstance(model, AbstractForecastingProcess):
        raise TypeError(
            f"{type(model).__name__} has no conditional intensity, so it cannot take `given`."
        )
    model.check_data(require_sequence(given))
    if is_tracing() or is_traced((given, window)):
        return model
    if not _follows(window, to_working_precision(given.window).exact_end):
        raise ValueError(
            f"`window`, {window}, must not start before the end of the events given, "
            f"{given.window}. Use `events.split(t)[0]` to condition on fewer."
        )
    if is_traced(model):
        return model
    return model_and_batch(verb, model, given, instead="")[0]
