"""Fit a model by matching its K function to the data's, with errors by a parametric bootstrap."""

import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from ..._data.events import Events
from ..._data.points import as_points
from ..._data.stacking import resized
from ..._data.tabulating import Library, entry_name, frame_from
from ..._models.second_order import AbstractSecondOrderProcess
from ..._numerics import limits
from ..._numerics.arrays import standard_size, take
from ..._numerics.devices import fetched, own_mesh
from ..._numerics.extended import to_working_precision
from ..._numerics.limits import whole_number
from ..._numerics.variates import require_key
from ..._parts.parameters import free_names, leaves_of, unconstrain, with_values
from ..._runtime.programs import program
from ..inputs import model_and_batch
from ..simulate import simulate
from ..summaries.second_order import ripley_k
from ..tables import format_table
from .result import FitWarning

Model = TypeVar("Model")

_DISTANCES, _LEAST_POINTS = 513, 256
# Starting scales, as shares of the largest distance.
_STARTING_SCALES = (0.05, 0.2, 0.6)
# The mean rate is matched by a residual that in the end outweighs the others. So heavy a weight
# makes a narrow, curved valley, so a light one finds the way first.
_RATE_WEIGHTS = (0.01, 3.0, 1e3)
# If an e-fold change moves the curve by less than this share, a parameter is running off.
_FLAT = 1e-5


@final
@dataclass(frozen=True, kw_only=True, eq=False)
class Contrast:
    """Minimise the mean over 0 ≤ r ≤ `max_distance` of (K̂(r)^power − K(r)^power)².

    Attributes:
        max_distance: by default a quarter of the shortest side of the window's bounds.
        correction: of K̂. By default it is isotropic, or translation above two dimensions.
        n: how many patterns to simulate and refit for the standard errors. 0 gives none.
        key: for those simulations. By default it is `jax.random.key(0)`.
    """

    max_distance: float | None = None
    power: float = 0.25
    correction: str | None = None
    n: int = 100
    key: PRNGKeyArray | None = None


@final
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class ContrastResult(Generic[Model]):
    """Estimates by minimum contrast. Its `log_likelihood`, `aic` and `bic` are None.

    Attributes:
        standard_errors, covariance: over the refitted simulations, or NaN if there are none.
        contrast: the value that was minimised.
    """

    model: Model
    standard_errors: Model
    covariance: Float[np.ndarray, "parameters parameters"]
    parameter_names: tuple[str, ...] = field(metadata={"static": True})
    contrast: float
    converged: bool
    message: str = field(metadata={"static": True})
    count: int
    method: str = field(default="minimum contrast", metadata={"static": True})
    log_likelihood: None = None
    aic: None = None
    bic: None = None

    def to_frame(self, library: Library | None = None) -> Any:
        """With the columns of `FitResult.to_frame`."""
        rows = self._rows()
        headings = ("parameter", "estimate", "standard_error", "note")
        columns = dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True))
        return frame_from(columns | {"converged": [self.converged] * len(rows)}, library)

    def _rows(self) -> list[tuple[str, float, float, str]]:
        rows = []
        for leaf, error in zip(leaves_of(self.model), leaves_of(self.standard_errors), strict=True):
            for index in np.ndindex(leaf.value.shape) if leaf.domain.is_estimated else ():
                name = entry_name(leaf.name, index)
                note = "" if name in self.parameter_names else "fixed"
                rows.append((name, float(leaf.value[index]), float(error.value[index]), note))
        return rows

    def __repr__(self) -> str:
        rows = [
            (name, f"{value:.6g}", note or f"{error:.4g}".replace("nan", "-"))
            for name, value, error, note in self._rows()
        ]
        table = format_table(("parameter", "estimate", "std. error"), rows, "<>>")
        title = f"{type(self.model).__name__} fitted to {self.count} points by {self.method}"
        return f"{title}\n{table}\n{self.message}"


class _Estimate(NamedTuple):
    model: Any
    contrast: float
    converged: bool
    at_step_limit: bool = False


class _Matching(NamedTuple):
    free: tuple[str, ...]
    r: np.ndarray
    power: float
    correction: Any
    dimension: int
    max_steps: int

    def observed(self, patterns: list[Any]) -> tuple[np.ndarray, float]:
        """The K function, pooled by the numbers of pairs, and the mean rate."""
        counts = np.array([int(x.count) for x in patterns], float)
        pairs, pooled = counts * (counts - 1), np.zeros_like(self.r)
        for pattern, weight in zip(patterns, pairs, strict=True):
            if weight:
                curve = ripley_k(pattern, self.r, correction=self.correction)
                pooled += weight / pairs.sum() * np.asarray(curve)
        return pooled, counts.sum() / sum(float(x.window._host_measure()) for x in patterns)

    def best(self, starts: list[Any], curve: np.ndarray, rate: float) -> _Estimate:
        estimates = [self._from(start, curve, rate) for start in starts]
        return min(estimates, key=lambda x: round(float(np.log(x.contrast + 1e-300)), 6))

    def _from(self, start: Any, curve: np.ndarray, rate: float) -> _Estimate:
        from scipy.optimize import least_squares

        target, size = curve**self.power, np.linalg.norm(curve**self.power)
        x = np.asarray(_free_vector(start, self.free))

        # The solver asks for the Jacobian at the point whose residuals it has just had.
        @lru_cache(1)
        def expand(point: bytes) -> tuple[Any, Any, Any]:
            arguments = (start, self.r, self.power, self.free, self.dimension)
            return fetched(_curve(np.frombuffer(point), *arguments))

        def residuals(x: np.ndarray, weight: float) -> np.ndarray:
            values = expand(x.tobytes())[0]
            return np.append((values[:-1] - target) / size, weight * (values[-1] - np.log(rate)))

        def jacobian(x: np.ndarray, weight: float) -> np.ndarray:
            slopes = np.nan_to_num(expand(x.tobytes())[1])
            return np.vstack([slopes[:-1] / size, weight * slopes[-1]])

        if not 0 < size < np.inf or not np.isfinite(residuals(x, 1.0)).all():
            return _Estimate(start, np.inf, False)

        def solve(x: Any, weight: float) -> Any:
            return least_squares(
                residuals,
                x,
                jacobian,  # pyright: ignore
                args=(weight,),
                ftol=1e-13,
                xtol=1e-11,
                gtol=1e-13,
                max_nfev=self.max_steps,
            )

        found = solve(x, _RATE_WEIGHTS[0])
        # A parameter that sets the rate alone, as is usual, has matched it already.
        for weight in _RATE_WEIGHTS[1:] if abs(found.fun[-1]) > 1e-10 else ():
            found = solve(found.x, weight)
        is_pinned = np.linalg.svd(found.jac, compute_uv=False).min() > _FLAT
        contrast = size**2 * np.mean(found.fun[:-1] ** 2)
        converged = bool(found.success and is_pinned)
        fitted = expand(found.x.tobytes())[2]
        return _Estimate(fitted, contrast, converged, bool(is_pinned and not found.success))


def fit_by_contrast(
    model: Any, data: Any, fixed: Any, max_steps: int | None, settings: Contrast
) -> ContrastResult:
    n = whole_number(settings.n, "n", limits.REPLICATES, 0)
    key = jax.random.key(0) if settings.key is None else require_key(settings.key)
    with jax.enable_x64(True):
        model, batch = model_and_batch(
            "fit", model, data, instead="`model.ripley_k`", needs=AbstractSecondOrderProcess
        )
        patterns = _each_of(batch)
        matching = _matching(model, patterns, free_names(model, fixed), max_steps, settings)
        curve, rate = matching.observed(patterns)
        if not np.isfinite(curve).all():
            raise ValueError(
                f"K cannot be estimated from r = {matching.r[~np.isfinite(curve)][0]:.3g}. "
                "Give `Contrast` a shorter `max_distance`, or another `correction`."
            )
        guesses = [model._contrast_starts(rate, x * matching.r[-1]) for x in _STARTING_SCALES]
        free_guesses = [
            {k: np.asarray(x) for k, x in own.items() if k in matching.free} for own in guesses
        ]
        estimate = matching.best(
            [*(with_values(model, x) for x in free_guesses), model], curve, rate
        )
        refits, message = _bootstrap(matching, estimate, patterns, n, key)

    free = {x.name: x.value for x in leaves_of(estimate.model) if x.name in matching.free}
    names = tuple(entry_name(k, index) for k, x in free.items() for index in np.ndindex(x.shape))
    covariance = (
        np.cov(refits.T).reshape(len(names), -1)
        if len(refits) > 1
        else np.full((len(names),) * 2, np.nan)
    )
    errors = np.split(np.sqrt(np.diag(covariance)), np.cumsum([x.size for x in free.values()]))
    shaped = {
        k: error.reshape(x.shape) for (k, x), error in zip(free.items(), errors, strict=False)
    }
    blank = jax.tree.map(np.zeros_like, estimate.model)
    fitted, errors = jax.device_put(
        to_working_precision((estimate.model, with_values(blank, shaped)))
    )
    if not estimate.converged:
        warnings.warn(message, FitWarning, stacklevel=3)
    count = int(batch.count.sum())
    return ContrastResult(
        fitted, errors, covariance, names, estimate.contrast, estimate.converged, message, count
    )


def _each_of(batch: Any) -> list[Any]:
    """At one capacity for small patterns, so that the data and its copies share their programs."""
    batch = jax.device_get(batch)
    if batch.history is None:
        batch = resized(batch, standard_size(max(_LEAST_POINTS, batch.count.max())))
    return [take(batch, row) for row in range(len(batch))]


def _matching(
    model: Any,
    patterns: list[Any],
    free: tuple[str, ...],
    max_steps: int | None,
    settings: Contrast,
) -> _Matching:
    if not free:
        raise ValueError("The model has no free parameter to fit. Hold fewer with `fixed`.")
    if max(x.count for x in patterns) < 2:
        raise ValueError("A fit by minimum contrast needs a pattern with at least two points.")
    windows = [(as_points(x) if isinstance(x, Events) else x).window for x in patterns]
    shortest = min(float(np.min(np.subtract(*x._host_bounds()[::-1]))) for x in windows)
    reach = shortest / 4 if settings.max_distance is None else settings.max_distance
    if not (0 < reach < np.inf and settings.power > 0):
        raise ValueError(
            f"`max_distance` and `power` must be positive; got {reach} and {settings.power}."
        )
    dimension = windows[0].dimension
    correction = settings.correction or ("isotropic" if dimension <= 2 else "translation")
    steps = whole_number(300 if max_steps is None else max_steps, "max_steps", limits.STEPS)
    return _Matching(
        free, np.linspace(0, reach, _DISTANCES), settings.power, correction, dimension, steps
    )


def _bootstrap(
    matching: _Matching, estimate: _Estimate, patterns: list[Any], n: int, key: PRNGKeyArray
) -> tuple[np.ndarray, str]:
    """The free parameters of each refit that converged, and the message of the whole fit."""
    if estimate.at_step_limit:
        reason = f"the search reached its limit of {matching.max_steps} steps"
        return np.zeros(0), f"Not converged: {reason}. Raise `max_steps`."
    if not estimate.converged:
        return np.zeros(0), (
            "Not converged: the contrast has no clear minimum. The pattern may not be clustered, "
            "or K may not tell some parameters apart; hold those with `fixed`."
        )
    if not n:
        return np.zeros(0), "Converged. No standard errors were asked for."
    keys = _split(key, len(patterns))
    try:
        drawn = [
            simulate(key, estimate.model, x.window, n, mesh=own_mesh())
            for key, x in zip(keys, patterns, strict=True)
        ]
    except (ValueError, RuntimeError) as error:
        message = (
            f"Converged, but with no standard errors, since the fit cannot be simulated. {error}"
        )
        warnings.warn(message, FitWarning, stacklevel=4)
        return np.zeros(0), message
    copies = zip(*map(_each_of, drawn), strict=True)
    refits = [matching.best([estimate.model], *matching.observed(list(x))) for x in copies]
    values = [
        np.hstack([np.ravel(x.value) for x in leaves_of(refit.model) if x.name in matching.free])
        for refit in refits
        if refit.converged
    ]
    found = f"from the {len(values)} of {n} simulations whose refits converged"
    return np.array(values), f"Converged. The standard errors are {found}."


def _flattened(model: Any, free: tuple[str, ...]) -> tuple[Array, Any]:
    values, rebuild = unconstrain(model, fixed=set(free_names(model, ())) - set(free))
    flat, unflatten = ravel_pytree(values)
    return flat, lambda x: rebuild(unflatten(x))


@program("free")
def _free_vector(model: Any, free: tuple[str, ...]) -> Array:
    return _flattened(model, free)[0]


@program("free", "dimension")
def _curve(
    x: Array, model: Any, r: Array, power: Any, free: tuple[str, ...], dimension: int
) -> tuple[Array, Array, Any]:
    """K(r)^power and then the logarithm of the mean rate; their Jacobian; and the model at `x`."""

    def values(x: Array) -> tuple[Array, Any]:
        moved = _flattened(model, free)[1](x)
        curve = jnp.pad(moved.ripley_k(r[1:], dimension) ** power, (1, 0))
        both = jnp.append(curve, jnp.log(moved._mean_rate(jnp.zeros((1, dimension)))))
        return both, (both, moved)

    slopes, (both, moved) = jax.jacfwd(values, has_aux=True)(x)
    return both, slopes, moved


@program("count")
def _split(key: PRNGKeyArray, count: int) -> list[PRNGKeyArray]:
    return list(jax.random.split(key, count))
