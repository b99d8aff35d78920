"""Point processes in JAX: exact samplers, differentiable likelihoods and fast fits."""

from . import kernels, rates
from ._data.events import Events
from ._data.interval import Interval
from ._data.stacking import stack
from ._data.status import PrecisionWarning, Status
from ._models.hawkes.model import Hawkes
from ._models.poisson import Poisson
from ._parts.parameters import unconstrain
from ._verbs.diagnostics import GoodnessOfFit, goodness_of_fit, residuals
from ._verbs.fitting.fit import fit, fit_each
from ._verbs.fitting.result import FitResult, FitWarning
from ._verbs.simulate import simulate

__all__ = [
    "Events",
    "FitResult",
    "FitWarning",
    "GoodnessOfFit",
    "Hawkes",
    "Interval",
    "Poisson",
    "PrecisionWarning",
    "Status",
    "fit",
    "fit_each",
    "goodness_of_fit",
    "kernels",
    "rates",
    "residuals",
    "simulate",
    "stack",
    "unconstrain",
]
