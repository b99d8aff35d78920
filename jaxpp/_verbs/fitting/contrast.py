"""Fit a model by matching its K function to the data's, with errors by a parametric bootstrap."""

import warnings
from dataclasses import dataclass, field
from functools import partial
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
from ..._numerics.arrays import concatenate, parts_of, standard_size, take
from ..._numerics.arrowhead import Arrowhead
from ..._numerics.devices import fetched, own_mesh
from ..._numerics.extended import to_working_precision
from ..._numerics.limits import whole_number
from ..._numerics.newton import Expansion, Limits, maximise
from ..._numerics.variates import require_key
from ..._parts.fields.base import AbstractField
from ..._parts.parameters import free_names, leaves_of, unconstrain, with_values
from ..._runtime.programs import program
from ..inputs import model_and_batch
from ..simulate import compile_simulation, simulate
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
# The longest step in an unconstrained parameter, and a gain too small to take one for.
_REACH, _TOLERANCE = 2.0, 1e-15
_AT_ONCE = 32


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


class _Estimates(NamedTuple):
    """One, or a batch."""

    model: Any
    contrast: Any
    converged: Any
    at_step_limit: Any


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

    def solve(self, starts: list[Any], curves: np.ndarray, rates: np.ndarray) -> _Estimates:
        """From each start, for the curve and the rate in the same row, by Gauss and Newton."""
        targets = curves**self.power
        sizes = np.linalg.norm(targets, axis=1, keepdims=True)
        with np.errstate(divide="ignore"):
            wanted, scales = np.c_[targets, np.log(rates)], np.ones((len(starts), len(self.r) + 1))
        scales[:, :-1] = np.where(sizes > 0, sizes, np.nan)

        def misfit(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
            values, slopes, models = self._curves(x, starts[0])
            residuals = (values - wanted[rows]) / scales[rows]
            return residuals, np.nan_to_num(slopes) / scales[rows, :, None], models

        def expand(among: np.ndarray, x: np.ndarray, rows: np.ndarray) -> Expansion:
            residuals, slopes, _ = misfit(x, among[rows])
            own = np.zeros((len(x), 1, x.shape[1], 0))
            curvature = Arrowhead((slopes.mT @ slopes)[:, None], own, own[:, 0, :0])
            gradient = -(residuals[:, None] @ slopes)[:, 0]
            return Expansion(-np.vecdot(residuals, residuals) / 2, gradient, curvature)

        vectors = {id(x): x for x in starts}
        vectors = {name: np.asarray(_free_vector(x, self.free)) for name, x in vectors.items()}
        x, everyone = np.stack([vectors[id(x)] for x in starts]), np.arange(len(starts))
        limits = Limits(*(np.full(x.shape[1], y) for y in (-np.inf, _REACH, False)))
        rows, settled, steps = everyone, np.zeros(len(x), bool), np.zeros(len(x), int)
        with np.errstate(invalid="ignore", over="ignore"):
            for weight in _RATE_WEIGHTS:
                scales[rows, -1] = 1 / weight
                summit = maximise(
                    partial(expand, rows),
                    x[rows],
                    limits,
                    tolerance=np.full(len(rows), _TOLERANCE),
                    max_steps=self.max_steps,
                )
                x[rows], settled[rows], steps[rows] = (
                    summit.position,
                    summit.converged,
                    summit.steps,
                )
                # A parameter that sets the rate alone, as is usual, has matched it already.
                if not (rows := rows[np.abs(misfit(x[rows], rows)[0][:, -1]) > 1e-9]).size:
                    break
            residuals, slopes, models = misfit(x, everyone)
            contrast = sizes[:, 0] ** 2 * np.mean(residuals[:, :-1] ** 2, axis=1)
        is_pinned = np.linalg.svd(np.nan_to_num(slopes), compute_uv=False).min(1) > _FLAT
        at_step_limit = is_pinned & ~settled & (steps >= self.max_steps)
        return _Estimates(
            models,
            np.nan_to_num(contrast, nan=np.inf, posinf=np.inf),
            settled & is_pinned,
            at_step_limit,
        )

    def _curves(self, x: np.ndarray, model: Any) -> tuple[np.ndarray, np.ndarray, Any]:
        def some(first: int) -> Any:
            own = x[first : first + _AT_ONCE]
            arguments = (model, self.r, self.power, self.free, self.dimension)
            found = _curves(np.resize(own, (_AT_ONCE, x.shape[1])), len(own), *arguments)
            return take(fetched(found), slice(len(own)))

        return concatenate([some(first) for first in range(0, len(x), _AT_ONCE)])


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
        # A field's grid, and so its program, depends on the estimates.
        if n and not parts_of(model, AbstractField):
            first = patterns[0]
            compile_simulation(key, model, first.window, n, int(first.count), own_mesh())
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
        starts = [*(with_values(model, x) for x in free_guesses), model]
        found = matching.solve(starts, np.tile(curve, (len(starts), 1)), np.full(len(starts), rate))
        estimate = take(found, np.round(np.log(found.contrast + 1e-300), 6).argmin())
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
    contrast, converged = float(estimate.contrast), bool(estimate.converged)
    return ContrastResult(fitted, errors, covariance, names, contrast, converged, message, count)


def _each_of(batch: Any) -> list[Any]:
    """At one capacity for small patterns, so that the data and its copies share their programs."""
    batch = fetched(batch)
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
    matching: _Matching, estimate: _Estimates, patterns: list[Any], n: int, key: PRNGKeyArray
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
    curves, rates = map(np.array, zip(*(matching.observed(list(x)) for x in copies), strict=True))
    refits = matching.solve([estimate.model] * n, curves, rates)
    values = [x.value.reshape(n, -1) for x in leaves_of(refits.model) if x.name in matching.free]
    values = np.hstack(values)[refits.converged]
    found = f"from the {len(values)} of {n} simulations whose refits converged"
    return values, f"Converged. The standard errors are {found}."


def _flattened(model: Any, free: tuple[str, ...]) -> tuple[Array, Any]:
    values, rebuild = unconstrain(model, fixed=set(free_names(model, ())) - set(free))
    flat, unflatten = ravel_pytree(values)
    return flat, lambda x: rebuild(unflatten(x))


@program("free")
def _free_vector(model: Any, free: tuple[str, ...]) -> Array:
    return _flattened(model, free)[0]


@program("free", "dimension")
def _curves(
    rows: Array, count: Any, model: Any, r: Array, power: Any, free: tuple[str, ...], dimension: int
) -> tuple[Array, Array, Any]:
    """K(r)^power and then the log mean rate; their Jacobian; and the model. For so many rows."""

    def values(x: Array) -> tuple[Array, Any]:
        moved = _flattened(model, free)[1](x)
        curve = jnp.pad(moved.ripley_k(r[1:], dimension) ** power, (1, 0))
        both = jnp.append(curve, jnp.log(moved._mean_rate(jnp.zeros((1, dimension)))))
        return both, (both, moved)

    def add(row: Array, found: Any) -> Any:
        slopes, (both, moved) = jax.jacfwd(values, has_aux=True)(rows[row])
        return jax.tree.map(lambda x, new: x.at[row].set(new), found, (both, slopes, moved))

    shapes = (np.zeros(len(r) + 1), np.zeros((len(r) + 1, rows.shape[1])), model)
    blank = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(len(rows), *x.shape)), shapes)
    return jax.lax.fori_loop(0, count, add, blank)


@program("count")
def _split(key: PRNGKeyArray, count: int) -> list[PRNGKeyArray]:
    return list(jax.random.split(key, count))
