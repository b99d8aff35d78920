"""A fit in words and in a table."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._parts.parameters import leaves_of
from ..tables import format_table

if TYPE_CHECKING:
    from .result import FitResult

_MOST_ROWS = 60
_MOST_NAMES = 4


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def message(result: "FitResult") -> str:
    details = result._details
    steps = f"{result.steps} step{'s' * (result.steps != 1)}"
    if not result.count:
        return "Not fitted: the sequence has no events."
    if result.converged and not result._has_curvature:
        sentences = [
            f"Levelled off after {steps}. There are too many parameters for a Hessian, so this is "
            "not known to be a maximum, and there are no standard errors."
        ]
    elif result.converged:
        sentences = [f"Converged in {steps}."]
    elif details.uncertainty.at_saddle and not details.at_step_limit:
        sentences = ["Not converged: the search ended at a saddle point. Start from other values."]
    elif details.at_step_limit:
        sentences = [
            f"Not converged: the search reached its limit of {steps}. Raise `max_steps`, or "
            "change `optimizer` if you gave one."
        ]
    else:
        sentences = [
            f"Not converged: after {steps}, no step raised the log-likelihood. Start from other "
            "values, hold some parameters with `fixed`, or lower an optimiser's learning rate."
        ]
    if not result.stationary and result._ratio_is_observed:
        sentences.append(
            f"At the marks observed, the branching ratio is {details.branching_ratio:.4g}, so the "
            "model would not be stationary if they were typical."
        )
    elif not result.stationary:
        sentences.append(
            f"The model is not stationary: its branching ratio (spectral radius) is "
            f"{details.branching_ratio:.4g}. A trend in the data can cause this."
        )
    if names := _flagged(result.on_boundary):
        sentences.append(f"On the boundary, so without a standard error: {names}.")
    if names := _flagged(result.unidentified):
        sentences.append(f"Unidentified, since other values fit as well: {names}.")
    return " ".join(sentences)


def batch_message(result: "FitResult") -> str:
    uncertainty, empty = result._details.uncertainty, result.count == 0
    findings = {
        "Not fitted, having no events": empty,
        "Not converged": ~result.converged & ~empty,
        "Not stationary": ~result.stationary & ~empty,
        "With an estimate on the boundary": uncertainty.on_boundary.any(1) & ~empty,
        "With an unidentified estimate": uncertainty.unidentified.any(1) & ~empty,
    }
    sentences = [f"{result.converged.sum()} of {len(result)} fits converged."]
    sentences += [
        f"{finding}: {_listed(np.flatnonzero(rows).tolist())}."
        for finding, rows in findings.items()
        if rows.any()
    ]
    return " ".join(sentences + ["See `result[i].message`."] * (len(sentences) > 1))


def table(result: "FitResult") -> str:
    rows = []
    for name, is_free, (value, error, on_boundary, unidentified) in _entries(result):
        notes = {
            "on boundary": on_boundary,
            "unidentified": unidentified,
            "fixed": not is_free,
            "masked": error == 0 and value == 0,
        }
        note = next((text for text, applies in notes.items() if applies), "")
        rows.append(
            (name, f"{value:.6g}", "-" if note or np.isnan(error) else f"{error:.4g}", note)
        )
    return "\n".join(
        [
            f"{type(result.model).__name__} fitted to {result.count} events by {result.method}",
            _format(result, ("parameter", "estimate", "std. error", ""), rows, "<>><"),
            f"log-likelihood {result.log_likelihood:.4f}   "
            f"AIC {result.aic:.4f}   BIC {result.bic:.4f}"
            + f"   penalty {result.penalty:.4f}"
            * bool(result.penalty),
            result.message,
        ]
    )


def batch_table(result: "FitResult") -> str:
    rows = []
    for name, is_free, (values, errors, _, _) in _entries(result):
        cells = [
            *_quantiles(values, [0.5, 0.05, 0.95]),
            *(_quantiles(errors, [0.5]) if is_free else ["fixed"]),
        ]
        rows.append((name, *cells))
    return "\n".join(
        [
            f"{type(result.model).__name__} fitted to each of {len(result)} sequences",
            _format(
                result, ("parameter", "median", "5%", "95%", "median std. error"), rows, "<>>>>"
            ),
            result.message,
        ]
    )


def _entries(result: "FitResult") -> Iterator[tuple[str, bool, list[Any]]]:
    """Each number's name, whether it was free, and its value, error and flags."""
    trees = (result.model, result.standard_errors, result.on_boundary, result.unidentified)
    batch_axes = np.ndim(result.log_likelihood)
    for leaf, *others in zip(*map(leaves_of, trees), strict=True):
        if leaf.domain.is_estimated:
            arrays = [np.asarray(x.value) for x in (leaf, *others)]
            for index in np.ndindex(arrays[0].shape[batch_axes:]):
                yield (
                    entry_name(leaf.name, index),
                    leaf.name in result._columns,
                    [x[..., *index] for x in arrays],
                )


def _format(result: "FitResult", header: tuple[str, ...], rows: list[Any], align: str) -> str:
    lines = [format_table(header, rows[:_MOST_ROWS], align)]
    if len(rows) > _MOST_ROWS:
        lines.append(f"... and {len(rows) - _MOST_ROWS} more, in `.model` and `.standard_errors`")
    if result._labels:
        lines.append(
            "types: " + ", ".join(f"{code} = {x}" for code, x in enumerate(result._labels))
        )
    return "\n".join(lines)


def _quantiles(values: np.ndarray, levels: list[float]) -> list[str]:
    known = values[np.isfinite(values)]
    return [f"{np.quantile(known, level):.4g}" if known.size else "-" for level in levels]


def _flagged(flags: Any) -> str:
    return _listed(
        [
            entry_name(x.name, tuple(index))
            for x in leaves_of(flags)
            for index in np.argwhere(x.value).tolist()
        ]
    )


def _listed(items: list[Any]) -> str:
    more = f" and {len(items) - _MOST_NAMES} more" if len(items) > _MOST_NAMES else ""
    return ", ".join(map(str, items[:_MOST_NAMES])) + more
