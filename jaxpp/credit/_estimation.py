"""Estimate a constant generator."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, final

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from .._data.columns import as_numbers
from .._data.io.tabulating import Library, frame_from
from .._data.realisation import require_ok, type_codes
from .._parts.parameters import Domain, as_scalar
from ._migration import RatingMigration
from ._rating_path import RatingPath

Table = Float[np.ndarray, "ratings ratings"]

_ROUNDING = 2e-3


@final
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GeneratorResult:
    """A fitted generator. A measure of fit that its method does not give is `None`.

    Attributes:
        model: the `RatingMigration` with the fitted generator, and no driver.
        standard_errors: from `fit_paths`, that of each entry. It is 0 for a move never seen.
        distance: from `fit_matrix`, the largest difference between its matrix and the model's.
    """

    model: RatingMigration
    standard_errors: Table | None = None
    distance: float | None = None

    def to_frame(self, library: Library | None = None) -> Any:
        """The estimates as a data frame.

        Args:
            library: the library of the frame, as for `Events.to_frame`.

        Returns:
            A row for each move, with its `source`, `target`, `estimate` and any `standard_error`.
        """
        generator = np.asarray(self.model.generator)
        moves = np.nonzero(~np.eye(len(generator), dtype=bool)[:-1])
        columns = {"source": moves[0], "target": moves[1], "estimate": generator[moves]}
        if self.standard_errors is not None:
            columns["standard_error"] = self.standard_errors[moves]
        return frame_from(columns, library)


def fit_paths(paths: RatingPath | Iterable[RatingPath]) -> GeneratorResult:
    """Estimates a constant generator from histories of ratings, by maximum likelihood.

    The rate from i to j is the number of such moves, over the total time spent in i.

    Args:
        paths: a path or a batch of them, or several of either, all with the same `default`.

    Returns:
        The fitted model, with standard errors.

    Examples:
        >>> path = pp.credit.RatingPath.from_times([0.0, 4.0], [0, 1], end=5.0, default=1)
        >>> float(pp.credit.fit_paths(path).model.generator[0, 1])
        0.25
    """
    paths = [paths] if isinstance(paths, RatingPath) else list(paths)
    if not paths or not all(
        isinstance(x, RatingPath) and x.default == paths[0].default for x in paths
    ):
        raise TypeError("`paths` must be one or more `RatingPath`s with the same `default`.")
    size = paths[0].default + 1
    counts, exposure = np.zeros((size, size)), np.zeros(size)
    for path in jax.device_get(paths):
        events = path.events
        require_ok(events)
        start, end = (x[..., None] for x in events.window.to_numpy())
        live = np.arange(events.capacity) < events.count[..., None]
        ratings = np.concatenate(
            [path.initial[..., None], np.where(live, type_codes(events), 0)], -1
        )
        knots = np.concatenate([start, np.where(live, events.exact_times.to_numpy(), end), end], -1)
        np.add.at(exposure, ratings, np.diff(knots))
        np.add.at(counts, (ratings[..., :-1][live], ratings[..., 1:][live]), 1)
    if (unseen := np.flatnonzero(exposure[:-1] == 0)).size:
        raise ValueError(
            f"No borrower spent any time in rating {unseen[0]}, so its row cannot be estimated. "
            "Merge it with another."
        )
    time = np.append(exposure[:-1], 1)[:, None]
    errors = np.sqrt(counts + np.diag(counts.sum(1))) / time
    return GeneratorResult(RatingMigration(_with_diagonal(counts / time)), standard_errors=errors)


def fit_matrix(matrix: ArrayLike, t: float = 1.0) -> GeneratorResult:
    """Finds the generator Q for which exp(t Q) is nearest, by least squares, to a given matrix.

    Observed matrices seldom have an exact generator, so look at the result's `distance`.

    Args:
        matrix: transition probabilities, whose rows sum to 1. The last rating is default.
        t: the period that they cover.

    Returns:
        The fitted model, with its distance from the matrix.
    """
    from scipy.linalg import expm, expm_frechet
    from scipy.optimize import least_squares

    given, t = _as_transitions(matrix), float(as_scalar(t, "t", Domain.POSITIVE))
    free = ~np.eye(len(given), dtype=bool) & (np.arange(len(given)) < len(given) - 1)[:, None]

    def generator(rates: np.ndarray) -> Table:
        moves = np.zeros_like(given)
        moves[free] = rates
        return _with_diagonal(moves)

    def slopes(rates: np.ndarray) -> np.ndarray:
        each = [expm_frechet(generator(rates), generator(x))[1] for x in np.eye(len(rates))]
        return np.reshape(each, (len(rates), -1)).T

    # Start from the rates that would hold if no borrower moved twice.
    staying = np.clip(np.diag(given), 1e-3, 1 - 1e-9)[:, None]
    found = least_squares(
        lambda rates: (expm(generator(rates)) - given).ravel(),
        (given * np.log(staying) / (staying - 1))[free] + 1e-9,
        slopes,  # pyright: ignore
        bounds=(0, np.inf),
        ftol=1e-12,
        xtol=1e-14,
        gtol=1e-14,
    )
    if not found.success:
        raise RuntimeError(
            "The search for a generator did not converge. Try a shorter period's matrix."
        )
    rates = np.where(found.x > 1e-10, found.x, 0)
    distance = float(np.abs(expm(generator(rates)) - given).max())
    return GeneratorResult(RatingMigration(generator(rates) / t), distance=distance)


def _with_diagonal(moves: Table) -> Any:
    return moves - np.diag(moves.sum(1))


def _as_transitions(matrix: Any) -> Table:
    table = as_numbers(matrix, "`matrix`").astype(float)
    if table.ndim != 2 or table.shape[0] != table.shape[1] or len(table) < 2:
        raise ValueError(f"`matrix` must be square, with default last; got shape {table.shape}.")
    for row, chances in enumerate(table):
        if not (chances.min() >= 0 and abs(chances.sum() - 1) <= _ROUNDING):
            raise ValueError(
                f"Row {row} of `matrix` must be probabilities that sum to 1; it sums to "
                f"{chances.sum():.4g}, and its least is {chances.min():.4g}."
            )
    if table[-1, :-1].any():
        raise ValueError(f"Row {len(table) - 1} of `matrix` is default, so must never leave it.")
    return table / table.sum(1, keepdims=True)
