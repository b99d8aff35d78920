"""Test a model against a pattern by a summary at every distance at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, final

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from ..._data.checks import require_single
from ..._data.events import Events
from ..._data.io.tabulating import Library, frame_from
from ..._data.points import Points
from ..._models.base import AbstractProcess
from ..._numerics import limits
from ..._numerics.arrays import take
from ..._numerics.limits import whole_number
from ..._runtime.devices import own_mesh
from ..inputs import check_model
from ..simulate import simulate
from .second_order import as_distances, besag_l

Curve = Float[np.ndarray, " r"]


@final
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Envelope:
    """A global envelope. `p_value` is at most `level` if `observed` leaves it anywhere.

    Attributes:
        r: the distances.
        observed: the summary of the data at each.
        central: the mean of the simulated curves.
        lower, upper: NaN at any distance where some curve is not finite, which the test leaves out.
    """

    r: Curve
    observed: Curve
    central: Curve
    lower: Curve
    upper: Curve
    p_value: float
    level: float

    def to_frame(self, library: Library | None = None) -> Any:
        """A row for each distance. `library` is as for `Events.to_frame`."""
        curves = ("r", "observed", "central", "lower", "upper")
        return frame_from({name: getattr(self, name) for name in curves}, library)

    def __repr__(self) -> str:
        outside = np.sum((self.observed < self.lower) | (self.observed > self.upper))
        return (
            f"Global envelope test: p-value {self.p_value:.3g}. The curve leaves the "
            f"{1 - self.level:.0%} envelope at {outside} of {len(self.r)} distances."
        )


def envelope(
    key: PRNGKeyArray,
    model: AbstractProcess,
    points: Points | Events,
    r: ArrayLike,
    *,
    summary: Callable[[Any, Any], Any] = besag_l,
    n: int = 199,
    level: float = 0.05,
) -> Envelope:
    """Rank `summary(points, r)` among the curves of `n` simulations, by extreme rank length.

    This is the test of Myllymäki and others (2017). It is conservative for a model that was fitted
    to the same points.

    Args:
        key: a random key for the simulations.
        model: the process to test.
        points: one observed pattern, or one sequence of events.
        r: the distances at which to compare the curves.
        summary: a function of a pattern and the distances.
        n: the number of simulations.
        level: the test's significance level, which is at least 1 / (n + 1).

    Returns:
        The p-value and the envelope, which `plot.envelope` draws.
    """
    from scipy.stats import rankdata

    check_model("summaries.envelope", model, key, points, instead="a summary of `model.sample`")
    r, n = as_distances(r).ravel(), whole_number(n, "n", limits.REPLICATES)
    if not 1 / (n + 1) <= level < 1:
        raise ValueError(
            f"`level` must be below 1 and at least 1 / (n + 1); got {level}. Raise `n`."
        )
    drawn = jax.device_get(simulate(key, model, require_single(points).window, n, mesh=own_mesh()))
    patterns = [points, *(take(drawn, row) for row in range(n))]
    curves = np.array([np.ravel(summary(pattern, r)) for pattern in patterns], float)
    if not (usable := np.isfinite(curves).all(0)).any():
        raise ValueError(
            "At every distance the summary is NaN for some pattern. Use shorter distances, or a "
            "model that gives at least two points."
        )
    ranks = rankdata(curves[:, usable], axis=0)
    extremes = np.sort(np.minimum(ranks, n + 2 - ranks), axis=1)
    _, place, ties = np.unique(extremes, axis=0, return_inverse=True, return_counts=True)
    p_values = np.cumsum(ties)[place.ravel()] / (n + 1)
    typical = np.where(usable, curves[p_values > level], np.nan)
    bands = (curves[1:].mean(0), typical.min(0), typical.max(0))
    return Envelope(np.asarray(r), curves[0], *bands, float(p_values[0]), level)
