"""Notice data that was rounded coarsely enough to bias what is done with it."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from .._data.events import Events
from .._data.status import PrecisionWarning

# Fewer ties than either of these do no harm.
_TIED_SHARE, _FEWEST_TIES = 0.01, 5


def warn_of_tied_times(batch: Any, harm: str, stacklevel: int) -> None:
    """For a batch on the host."""
    if not isinstance(batch, Events):
        return
    live = np.arange(1, batch.capacity) < batch.count[:, None]
    # Rounding to the leading word can only add ties, and most data has none even so.
    if np.count_nonzero((batch.times[:, 1:] == batch.times[:, :-1]) & live) < _FEWEST_TIES:
        return
    gaps = np.diff(batch._times.to_numpy())[live]
    if (ties := np.count_nonzero(gaps == 0)) < max(_FEWEST_TIES, _TIED_SHARE * len(gaps)):
        return
    step = f"{gaps[gaps > 0].min():.3g}" if ties < len(gaps) else "resolution"
    warnings.warn(
        f"{ties / len(gaps):.0%} of the gaps are zero, as when times are rounded (here to {step}, "
        f"it seems). The model has no ties, so this rounding {harm}. Use "
        f"`events.spread_ties({step})`.",
        PrecisionWarning,
        stacklevel=stacklevel + 1,
    )


def warn_of_rounded_marks(excess: Float[np.ndarray, " events"] | None, stacklevel: int) -> None:
    """`excess` is the marks less the lower end of their law, which is being fitted.

    If the least rounded mark is at that end, the half of its cell below is lost, and the mean is
    low by half a step. That matters once it is half of the mean's standard error.
    """
    if excess is None or len(distinct := np.unique(excess)) < 3 or 2 * len(distinct) > len(excess):
        return
    step = np.diff(distinct).min()
    places = (distinct - distinct[0]) / step
    is_rounded = np.abs(places - np.round(places)).max() < 0.05
    shortfall = step / 2 - distinct[0]
    if is_rounded and shortfall > 0.5 * np.std(excess) / np.sqrt(len(excess)):
        warnings.warn(
            f"The marks are rounded to {step:.3g}, and the least is within half of that of the "
            f"lower end of their law. This rounding biases the law's fit by about "
            f"{shortfall / np.mean(excess):.0%}. Measure them from {step / 2:.3g} below the least: "
            "for `ETAS`, make that `m0`.",
            PrecisionWarning,
            stacklevel=stacklevel + 1,
        )
