"""Point processes in JAX: exact samplers, differentiable likelihoods and fast fits."""

from . import kernels, laws, rates
from ._data.events import Events
from ._data.families import Families
from ._data.interval import Interval
from ._data.stacking import stack
from ._data.status import PrecisionWarning, Status
from ._models.families.sampler import grow_families
from ._models.hawkes.model import Hawkes
from ._models.poisson import Poisson
from ._models.renewal.renewal import Renewal
from ._models.renewal.renewal_hawkes import RenewalHawkes
from ._parts.parameters import parameter, unconstrain
from ._verbs.diagnostics import GoodnessOfFit, goodness_of_fit, residuals
from ._verbs.fitting.fit import fit, fit_each
from ._verbs.fitting.result import FitResult, FitWarning
from ._verbs.forecast import forecast
from ._verbs.simulate import simulate

__all__ = [
    "Events",
    "Families",
    "FitResult",
    "FitWarning",
    "GoodnessOfFit",
    "Hawkes",
    "Interval",
    "Poisson",
    "PrecisionWarning",
    "Renewal",
    "RenewalHawkes",
    "Status",
    "fit",
    "fit_each",
    "forecast",
    "goodness_of_fit",
    "grow_families",
    "kernels",
    "laws",
    "parameter",
    "rates",
    "residuals",
    "simulate",
    "stack",
    "unconstrain",
]
