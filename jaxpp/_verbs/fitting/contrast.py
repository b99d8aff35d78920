"""Fit a model by matching its K function to the data's, with errors by a parametric bootstrap."""

import warnings
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, final

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._data.events import Events
from ..._data.io.tabulating import Library, entry_name, frame_from
from ..._data.points import as_points
from ..._data.regions.base import host_bounds
from ..._data.stacking import resized
from ..._models.second_order import AbstractSecondOrderProcess
from ..._numerics import limits
from ..._numerics.arrays import parts_of, take
from ..._numerics.extended import to_working_precision
from ..._numerics.limits import whole_number
from ..._numerics.variates import require_key
from ..._parts.fields.base import AbstractField
from ..._parts.parameters import free_names, leaves_of, with_values
from ..._runtime.devices import fetched, own_mesh
from ..._runtime.memory import standard_size
from ..._runtime.programs import program
from ..inputs import model_and_batch, require_free
from ..simulate import compile_simulation, simulate
from ..tables import format_table
from .contrast_problem import ContrastProblem, Estimates
from .intervals import ConfidenceIntervals, intervals_of, normal_quantile, wald_limits
from .result import FitWarning

Model = TypeVar("Model")

_DISTANCES, _LEAST_POINTS = 513, 256
# Starting scales, as shares of the largest distance.
_STARTING_SCALES = (0.05, 0.2, 0.6)


@final
@dataclass(frozen=True, kw_only=True, eq=False)
class Contrast:
    """Minimise the mean over 0 ≤ r ≤ `max_distance` of (K̂(r)^power − K(r)^power)².

    Attributes:
        max_distance: by default a quarter of the shortest side of the window's bounds.
        power: the exponent, which evens out the variance of K̂ over the distances.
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
        model: the fitted model.
        standard_errors: shaped like the model. They are the standard deviations over the refitted
            simulations, or NaN if there are none.
        covariance: over the same simulations, in the order of `parameter_names`.
        contrast: the value that was minimised.
        converged: whether the estimates are a clear minimum. `message` says more.
        count: the number of points.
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

    def confidence_intervals(self, level: float = 0.95) -> ConfidenceIntervals[Model]:
        """Wald's interval for each parameter, from the standard errors of the bootstrap.

        Args:
            level: the confidence level.

        Returns:
            The pair `(lower, upper)`, as from `FitResult.confidence_intervals`.
        """
        limits = wald_limits(self.model, self.standard_errors, normal_quantile(level))
        return intervals_of(self.model, limits)

    def to_frame(self, library: Library | None = None) -> Any:
        """Make a table with a row for each number of the model.

        Args:
            library: as for `Events.to_frame`.

        Returns:
            A frame with the columns of `FitResult.to_frame`.
        """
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
        problem = _contrast_problem(model, patterns, free_names(model, fixed), max_steps, settings)
        problem.compile_ahead(model)
        # A field's grid, and so its program, depends on the estimates.
        if n and not parts_of(model, AbstractField):
            first = patterns[0]
            compile_simulation(key, model, first.window, n, int(first.count), own_mesh())
        curve, rate = problem.observed(patterns)
        if not np.isfinite(curve).all():
            raise ValueError(
                f"K cannot be estimated from r = {problem.r[~np.isfinite(curve)][0]:.3g}. "
                "Give `Contrast` a shorter `max_distance`, or another `correction`."
            )
        proposals = [
            model.fit_specification().contrast_starts(rate, x * problem.r[-1])
            for x in _STARTING_SCALES
        ]
        free_proposals = [
            {k: np.asarray(x) for k, x in own.items() if k in problem.free} for own in proposals
        ]
        starts = [*(with_values(model, x) for x in free_proposals), model]
        found = problem.solve(starts, curve[None], np.array([rate]))
        estimate = take(found, np.round(np.log(found.contrast + 1e-300), 6).argmin())
        refits, message = _bootstrap(problem, estimate, patterns, n, key)

    free = {x.name: x.value for x in leaves_of(estimate.model) if x.name in problem.free}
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
    """Split a batch into patterns. Small ones get one capacity, so that they share programs."""
    batch = fetched(batch)
    if batch.history is None:
        batch = resized(batch, standard_size(max(_LEAST_POINTS, batch.count.max())))
    return [take(batch, row) for row in range(len(batch))]


def _contrast_problem(
    model: Any,
    patterns: list[Any],
    free: tuple[str, ...],
    max_steps: int | None,
    settings: Contrast,
) -> ContrastProblem:
    require_free(free)
    if max(x.count for x in patterns) < 2:
        raise ValueError("A fit by minimum contrast needs a pattern with at least two points.")
    windows = [(as_points(x) if isinstance(x, Events) else x).window for x in patterns]
    shortest = min(float(np.min(np.subtract(*host_bounds(x)[::-1]))) for x in windows)
    longest = shortest / 4 if settings.max_distance is None else settings.max_distance
    if not (0 < longest < np.inf and settings.power > 0):
        raise ValueError(
            f"`max_distance` and `power` must be positive; got {longest} and {settings.power}."
        )
    dimension = windows[0].dimension
    correction = settings.correction or ("isotropic" if dimension <= 2 else "translation")
    steps = whole_number(300 if max_steps is None else max_steps, "max_steps", limits.STEPS)
    return ContrastProblem(
        free, np.linspace(0, longest, _DISTANCES), settings.power, correction, dimension, steps
    )


def _bootstrap(
    problem: ContrastProblem, estimate: Estimates, patterns: list[Any], n: int, key: PRNGKeyArray
) -> tuple[np.ndarray, str]:
    """The free parameters of each refit that converged, and the message of the whole fit."""
    if estimate.at_step_limit:
        reason = f"the search reached its limit of {problem.max_steps} steps"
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
    curves, rates = map(np.array, zip(*(problem.observed(list(x)) for x in copies), strict=True))
    refits = problem.solve([estimate.model], curves, rates)
    values = [x.value.reshape(n, -1) for x in leaves_of(refits.model) if x.name in problem.free]
    values = np.hstack(values)[refits.converged]
    found = f"from the {len(values)} of {n} simulations whose refits converged"
    return values, f"Converged. The standard errors are {found}."


@program("count")
def _split(key: PRNGKeyArray, count: int) -> list[PRNGKeyArray]:
    return list(jax.random.split(key, count))
