"""What a functional is asked about, and the loop that answers to a known accuracy."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, PyTree

from ..._data.datasets import Datasets
from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.status import PrecisionWarning
from ..._data.windows import as_window
from ..._models.base import AbstractForecastingProcess, AbstractGeneratingProcess, is_usable
from ..._models.checks import require_sequence
from ..._models.generating.weighting import Draws, Grid
from ..._numerics.arrays import float_dtype, is_traced, is_tracing, nan_unless, whole_number
from ..._numerics.extended import to_working_precision
from ..._numerics.scaled import Scaled
from ..._numerics.sharding import shardable
from ..._numerics.variates import require_key, seed_from
from ..._parts.functions import zero_unless_any_jumps
from ..._parts.parameters import check_domains, is_in_domain
from ..inputs import accurate_enough, model_and_batch, require_model

_RESOLUTIONS, _RESOLUTIONS_IN_SPACE = (64, 256, 1024), (64, 128, 256)
_DRAWS, _GROUPS = 1024, 16


class Answer(NamedTuple):
    value: PyTree
    error: PyTree
    accurate: Bool[Array, "..."]


class Effort(NamedTuple):
    """The user's say on how a functional is computed."""

    resolution: int | None
    return_error: bool
    key: Any
    n: int | None


class Question(NamedTuple):
    model: Any
    window: Any
    given: Events | None
    draws: Draws | None = None

    @classmethod
    def of(cls, verb: str, model: Any, window: Any, given: Events | None) -> Self:
        require_model(verb, model)
        if not isinstance(model, AbstractGeneratingProcess):
            raise TypeError(
                f"{type(model).__name__} has no exact functionals. Estimate one with `expectation`."
            )
        window = as_window(window)
        model._check_window(window)
        if not is_traced(model):
            check_domains(model)
        if given is not None:
            model = _ready_to_continue(verb, model, given, window)
        return cls(*to_working_precision((model, window, given)))

    def solve(self, z: Any, grid: Grid) -> Scaled:
        model, window, given, _ = self
        valid = is_in_domain(model) & window._is_valid()
        if given is None:
            result = model._log_pgfl(z, window, grid)
        else:
            now = given.window._end
            valid &= is_usable(model, given) & (window._start - now >= -_slack(window))
            ahead = Interval(now, window._end)
            result = model._log_pgfl_next(z.within(window), model._outlook(given), ahead, grid)
        return result._replace(factor=nan_unless(valid, result.factor))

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


def answer(
    verb: str,
    ask: Callable[[], tuple[Question, PyTree]],
    compute: Callable[..., Answer],
    effort: Effort,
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
        resolutions = (8 * max(2, -(-whole_number(effort.resolution, "resolution") // 8)),)
    if is_random := asked[0].model._needs_draws(second_order):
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
    if not is_traced(result.accurate) and np.all(result.accurate):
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
    return jax.tree.map(lambda x: nan_unless(result.accurate, x), result.value)


@shardable
def _at_resolution(compute: Callable[..., Answer], asked: tuple[Any, Any], x: int) -> Answer:
    return compute(*asked, resolution=x)


def _by_monte_carlo(
    compute: Callable[..., Answer],
    n: int | None,
    key: Any,
    question: Question,
    argument: Any,
    resolution: int,
) -> Answer:
    """With a standard error by the jackknife. Only the last sum differs between its estimates."""
    n = whole_number(_DRAWS if n is None else n, "n", _GROUPS)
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


def _refine(compute: Callable[[int], Answer], resolutions: tuple[int, ...]) -> Answer:
    result = compute(resolutions[0])
    for resolution in resolutions[1:]:
        if is_traced(result.accurate) or np.all(result.accurate):
            break
        result = compute(resolution)
    return result


def _narrowed(x: Array) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(x).astype(jax.dtypes.canonicalize_dtype(x.dtype))


def _slack(window: Interval) -> Any:
    """A window made from `events.window.end` may have been rounded to float32."""
    return float(np.finfo(np.float32).eps) * abs(window.start)


def _ready_to_continue(verb: str, model: Any, given: Events, window: Interval) -> Any:
    if not isinstance(model, AbstractForecastingProcess):
        raise TypeError(
            f"{type(model).__name__} has no conditional intensity, so it cannot take `given`."
        )
    model._check_columns(require_sequence(given))
    if is_tracing() or is_traced((given, window)):
        return model
    if window.to_numpy()[0] < given.window.to_numpy()[1] - _slack(window):
        raise ValueError(
            f"`window`, {window}, must not start before the end of the events given, "
            f"{given.window}. Use `events.split(t)[0]` to condition on fewer."
        )
    if is_traced(model):
        return model
    model, batch = model_and_batch(verb, model, given, instead="")
    return accurate_enough(model, Datasets.of(batch, pooled=True))
