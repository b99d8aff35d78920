"""Let `pickle` open what version 0.1.0 wrote, which names the private modules of that release.

This is all that remembers them. An import hook makes an empty module for each one that has gone,
and lets each one answer for the names that it had. No entry says where anything lives now.
"""

import functools
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An old module, then the names in it that a pickle can hold. Public ones are paths below `jaxpp`.
_LAYOUT = """
_data.events Events
_data.families Families
_data.interval Interval
_data.points Points
_data.realisation AbstractRealisation
_data.regions.ball Ball
_data.regions.base AbstractRegion
_data.regions.box Box
_data.regions.polygon Polygon
_data.stacking stack
_data.status PrecisionWarning Status
_edges.credit.default_time credit.DefaultTime
_edges.credit.estimation credit.GeneratorResult credit.fit_matrix credit.fit_paths
_edges.credit.migration credit.RatingMigration credit.RatingPath
_edges.distribution numpyro.PointProcess _Complete
_edges.exclusion.model exclusion.Arrows exclusion.Exclusion exclusion.Trajectory
_edges.plot.counts plot.count_distribution plot.forecast_fan
_edges.plot.events plot.family_tree plot.intensity plot.raster plot.residual_qq
_edges.plot.kernels plot.branching_matrix plot.kernel
_edges.plot.space plot.envelope plot.pattern
_models.base AbstractIntensityProcess AbstractLikelihoodProcess AbstractProcess
_models.branching AbstractBranchingProcess
_models.combinators.cluster Cluster add_satellites
_models.combinators.mapped Mapped map_points map_times
_models.combinators.marked Marked mark
_models.combinators.superposed Superposed superpose
_models.combinators.thinned Thinned thin
_models.families.sampler grow_families
_models.hawkes.etas ETAS
_models.hawkes.model Hawkes
_models.poisson Poisson
_models.renewal.renewal Renewal
_models.renewal.renewal_hawkes RenewalHawkes
_models.second_order AbstractSecondOrderProcess
_models.single_family SingleFamily
_models.spatial.binomial Binomial
_models.spatial.clustered AbstractNeymanScott
_models.spatial.constructions constructions.Sample constructions.coupled constructions.endless
_models.spatial.constructions constructions.from_measure constructions.nearest
_models.spatial.cox Cox
_models.spatial.mixed MixedPoisson
_models.spatial.neyman_scott MaternCluster NeymanScott ShotNoiseCox Thomas
_models.stateful.custom Custom _Module
_models.stateful.nonlinear NonlinearHawkes
_numerics.extended Extended
_parts.displacements displacements.Gaussian displacements.Radial displacements.Sampled
_parts.displacements displacements.UniformBall
_parts.fields.base fields.Random AbstractField _Sampler
_parts.fields.diffusions fields.CIR fields.OrnsteinUhlenbeck
_parts.fields.gaussian fields.LogGaussian fields.LogitGaussian AbstractGaussianField
_parts.fields.states fields.MarkovChain fields.Path AbstractState
_parts.functions UserFunction
_parts.kernels.base kernels.AbstractKernel
_parts.kernels.delay kernels.Delay
_parts.kernels.exponential kernels.Exponential kernels.SumExponential
_parts.kernels.histogram kernels.Histogram
_parts.kernels.power kernels.Omori kernels.PowerLaw
_parts.kernels.signed kernels.SignedExponential
_parts.laws.base laws.AbstractLaw
_parts.laws.borel laws.Borel
_parts.laws.exponential laws.Exponential
_parts.laws.gamma laws.Gamma
_parts.laws.gutenberg_richter laws.GutenbergRichter
_parts.laws.inverse_gaussian laws.InverseGaussian
_parts.laws.log_normal laws.LogNormal
_parts.laws.lomax laws.Lomax
_parts.laws.mixture laws.Mixture
_parts.laws.uniform laws.Uniform
_parts.laws.weibull laws.Weibull
_parts.parameters parameter unconstrain
_parts.penalties penalties.L1 penalties.L2 AbstractPenalty
_parts.rates.base AbstractRate
_parts.rates.constant Constant
_parts.rates.covariates rates.Covariates
_parts.rates.function rates.Function
_parts.rates.log_linear rates.LogLinear
_parts.rates.periodic rates.Harmonic rates.Periodic
_parts.rates.piecewise rates.PiecewiseConstant
_parts.rates.raster rates.Raster rates.RasterCovariates AbstractGridRate
_parts.rates.spatial AbstractSpatialRate
_parts.sizes sizes.GammaProcess sizes.Mixed sizes.Poisson sizes.Table
_verbs.bootstrap bootstrap_goodness_of_fit
_verbs.diagnostics GoodnessOfFit goodness_of_fit residuals
_verbs.expectation.estimate Estimate Interrupted
_verbs.expectation.expectation expectation
_verbs.fitting.contrast Contrast ContrastResult
_verbs.fitting.fit fit fit_each
_verbs.fitting.result FitResult FitWarning Details
_verbs.fitting.uncertainty Factored Uncertainty
_verbs.forecast forecast
_verbs.functionals.counts count_covariance count_moments count_pmf factorial_moments
_verbs.functionals.counts void_probability
_verbs.functionals.transforms expected_sum laplace_functional pgfl
_verbs.simulate simulate stream
_verbs.summaries.distances summaries.empty_space_f summaries.nearest_neighbour_g
_verbs.summaries.distances summaries.smoothed_rate
_verbs.summaries.envelope summaries.Envelope summaries.envelope
_verbs.summaries.second_order summaries.besag_l summaries.pair_correlation summaries.ripley_k
_verbs.summaries.sums expected_pair_sum summaries.pair_sum summaries.point_sum
"""
_TAGS = {
    "Constant": "constant rate",
    "Details": "fit details",
    "Extended": "exact",
    "Factored": "factored matrix",
    "Uncertainty": "uncertainty",
    "UserFunction": "function",
    "_Module": "module",
    "_Sampler": "sampler",
}
# The fields that classes have gained since, and what an old object holds in them.
_GAINED: dict[str, dict[str, Any]] = {
    **{name: {"_low": ()} for name in ("Ball", "Box", "Points", "Polygon")},
    **{
        name: {"_is_judged": False}
        for name in ("CIR", "LogGaussian", "LogitGaussian", "OrnsteinUhlenbeck")
    },
    "Custom": {"marks": None},
    "Events": {"_stretches": None, "_coords": None},
    "FitResult": {"training": None, "_is_whittle": False, "ids": None},
    "GutenbergRichter": {"step": None},
    "Renewal": {"_first_gap": None},
    "RenewalHawkes": {"_first_gap": None, "_impact": None, "marks": None},
}
# The fields that have another name now.
_RENAMED = {
    "Marked": {"law": "_law"},
    "Renewal": {"start": "_start"},
    "RenewalHawkes": {"start": "_start"},
    "ShotNoiseCox": {"weights": "_weights"},
}
_CHANGED = _GAINED.keys() | _RENAMED.keys()

_NAMES: dict[str, dict[str, str]] = {}
for _module, *_entries in map(str.split, _LAYOUT.strip().splitlines()):
    _NAMES.setdefault(f"jaxpp.{_module}", {}).update({x.rpartition(".")[2]: x for x in _entries})
_PACKAGES = {x.rsplit(".", up)[0] for x in _NAMES for up in range(1, x.count("."))}


def install() -> None:
    """Call this before any of those modules is imported."""
    sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in _NAMES and name not in _PACKAGES:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        found = (x.find_spec(name, path, target) for x in later if hasattr(x, "find_spec"))
        # A folder that is left with nothing but `__pycache__` has no origin.
        spec = next((x for x in found if x and x.origin), None) or ModuleSpec(name, None)
        spec.loader = _Loader(spec.loader)  # pyright: ignore
        return spec


class _Loader:
    """Runs the module as usual, if it still exists, and then adds the old names."""

    def __init__(self, usual: Any) -> None:
        self.usual = usual

    def __getattr__(self, name: str) -> Any:
        return getattr(self.usual, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if self.usual:
            self.usual.exec_module(module)
        contents = vars(module)
        if module.__name__ in _PACKAGES:
            contents.setdefault("__path__", [])
        contents.setdefault("__getattr__", functools.partial(_successor, module.__name__))
        for name in _NAMES.get(module.__name__, {}).keys() & contents.keys() & _CHANGED:
            _upgrade(contents[name], name)


def _successor(module: str, name: str) -> Any:
    if not (entry := _NAMES.get(module, {}).get(name)):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    from .names import named

    if entry.startswith("Abstract"):
        return _Base(name, (), {})
    if entry == "_Complete":
        return type(named("jaxpp.numpyro.PointProcess").support)
    found = named(_TAGS.get(entry, f"jaxpp.{entry}"))
    if name in _CHANGED:
        _upgrade(found, name)
    return found


@functools.cache
def _upgrade(kind: Any, name: str) -> None:
    """Have a class take the state of an old object, as well as that of a new one."""
    usual = getattr(kind, "__setstate__", lambda self, state: vars(self).update(state))
    gained, renamed = _GAINED.get(name, {}), _RENAMED.get(name, {})

    def restore(self: Any, state: dict[str, Any]) -> None:
        usual(self, gained | {renamed.get(field, field): x for field, x in state.items()})

    kind.__setstate__ = restore


class _Base(type):
    """Stands in for a private base class, which a pickled method names as its owner."""

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("_") and name != "__call__":
            raise AttributeError(name)

        def method(self: Any, *args: Any, **kwargs: Any) -> Any:
            return getattr(self, name)(*args, **kwargs)

        return method
