"""Magnitudes on a lattice, against plain sums over a geometric law."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxpp as pp
from jaxpp import laws
from jaxpp._numerics.lattice import summation_rule
from jaxpp._parts.laws.means import mean_under
from jaxpp._parts.marking import Marking
from jaxpp.kernels import Exponential

from ..helpers import approx, assert_counts_follow, assert_mean

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::jaxpp.FitWarning", "error::jaxpp.PrecisionWarning")
KEY, LOG_TEN = jax.random.key(0), np.log(10)


def geometric(b, limit, step):
    """The values, and the probability of each."""
    values = step * np.arange(int((120 if limit is None else limit) / step + 1e-6) + 1)
    return values, 10 ** (-b * values) / np.sum(10 ** (-b * values))


def etas(m0=3.1, limit=None, step=0.1, alpha=1.0, **options):
    law = laws.GutenbergRichter(1.0, limit, step)
    return pp.ETAS(0.5, 0.02, alpha, 0.05, 1.5, m0, law, **options)


def catalogue(least=3.1, step=0.1, size=400):
    """Clustered times with magnitudes in float32, and the Tinti-Mulargia b with its error."""
    rng = np.random.default_rng(3)
    times = np.cumsum(rng.exponential(rng.choice([0.1, 2.0], size)))
    steps = rng.geometric(1 - 10**-step, size) - 1
    marks = np.round(least + step * steps, 2).astype(np.float32)
    ratio = 1 + 1 / steps.mean()
    error = (ratio - 1) / (LOG_TEN * step * np.sqrt(size * ratio))
    events = pp.Events.from_times(times, (0, times[-1] + 1), marks=marks)
    return events, np.log10(ratio) / step, error


def productivity(m):
    return jnp.exp(0.8 * m)


class Steady(eqx.Module):
    level: jax.Array = pp.parameter("positive")

    def initial_state(self, start):
        return 0.0

    def update(self, state, elapsed, kind, mark):
        return state

    def intensity(self, state, elapsed):
        return self.level + state

    def compensator(self, state, elapsed):
        return self.level * elapsed


@pytest.mark.parametrize("limit", [None, 0.7, pytest.param(0.75, marks=slow)])
def test_the_law_is_geometric(limit, precision):
    law, (values, masses) = laws.GutenbergRichter(0.9, limit, 0.1), geometric(0.9, limit, 0.1)
    first, cdf = values[:8], np.cumsum(masses)[:8]
    tolerance = {"rtol": 1e-12 if precision == "float64" else 1e-5}
    assert_allclose(law.density(first), masses[:8], **tolerance)
    assert_array_equal(law.density(first + 0.003), 0)
    for t in (first, first + 0.06, first - 2e-7):
        assert_allclose(law.cdf(t), cdf, **tolerance)
    assert_array_equal(law.cdf(first - 0.71), 0)
    typed = np.round(first, 1).astype(precision)
    for probabilities in (cdf.clip(max=1), cdf - masses[:8] / 2):
        assert_array_equal(law.quantile(probabilities), typed)
    mean = masses @ values
    expected = [mean, masses @ (values - mean) ** 2, masses @ values**0.5]
    assert_allclose([law.mean, law.variance, law.moment(0.5)], expected, **tolerance)
    drawn = np.asarray(law.sample(KEY, 20_000))
    assert_array_equal(drawn, np.round(drawn.astype(float), 1).astype(precision))
    assert_counts_follow(np.round(10 * drawn).astype(int), masses)


@pytest.mark.parametrize("count", [1, 95, 96, 97, 98, 99, 1000, 12345])
def test_a_long_sum_in_few_terms(count):
    rule = jax.jit(summation_rule, static_argnums=1)
    nodes, weights = map(np.asarray, rule(jnp.array(float(count)), 96))
    assert_array_equal(nodes, np.round(nodes))
    assert weights @ (nodes + 1) ** 3 == approx((count * (count + 1) / 2) ** 2, rel=1e-12)
    assert weights @ (nodes < 60) == min(count, 60)


def marked_models():
    law, kernel = laws.GutenbergRichter(1.3, step=0.1), Exponential(0.2, 3.0)
    return {
        "marked": pp.Marked(pp.Poisson(1.0), law),
        "hawkes": pp.Hawkes(1.0, kernel, marks=law, impact=productivity),
        "renewal-hawkes": pp.RenewalHawkes(laws.Exponential(1.0), kernel, marks=law),
        "custom": pp.Custom(Steady(1.0), marks=law),
    }


@pytest.mark.parametrize(
    "name",
    ["marked", *(pytest.param(x, marks=slow) for x in ("hawkes", "renewal-hawkes", "custom"))],
)
def test_b_is_that_of_tinti_and_mulargia(name):
    (events, b, error), model = catalogue(0.0), marked_models()[name]
    result = pp.fit(model, events)
    fitted = (result.model, result.standard_errors, pp.mle(result.model, events).model)
    found = [getattr(x, "law" if name == "marked" else "marks").b for x in fitted]
    assert_allclose(found, [b, error, b], rtol=1e-5)


@pytest.mark.parametrize(("m0", "step"), [(3.1, 0.1), (2.95, 0.05), (-0.7, 0.01)])
def test_etas_reads_magnitudes_in_float32(m0, step, precision):
    events, b, error = catalogue(m0, step)
    result = pp.fit(etas(m0, step=step), events, fixed=("K", "alpha", "c", "p"))
    found = [x.magnitudes.b for x in (result.model, result.standard_errors)]
    assert_allclose(found, [b, error], rtol=1e-5)
    assert result.model.log_likelihood(events) == approx(result.log_likelihood, rel=1e-5)


def test_marks_off_the_lattice_are_refused():
    events, _, _ = catalogue()
    for model in (
        etas(3.05),
        etas(step=0.2),
        pp.Marked(pp.Poisson(1.0), etas(step=0.3).magnitudes),
    ):
        with pytest.raises(ValueError, match=r"multiple of the law's `step`.*least rounded"):
            pp.fit(model, events)
    for model in (etas(3.2), etas(limit=0.55)):
        with pytest.raises(ValueError, match="law of the marks runs from"):
            pp.fit(model, events)


def test_a_lattice_is_only_for_marks():
    law = laws.GutenbergRichter(1.0, step=0.1)
    for build in [
        pp.Renewal,
        pp.MixedPoisson,
        pp.displacements.Radial,
        lambda x: pp.Renewal(laws.Exponential(1.0), x),
        lambda x: pp.RenewalHawkes([x], Exponential([[0.5]], 1.0)),
        lambda x: pp.kernels.Delay(0.5, x),
        lambda x: laws.Mixture([1.0], [x]),
        lambda x: laws.DeadTime(1.0, x),
    ]:
        with pytest.raises(ValueError, match=r"needs a law with a density.*`step`"):
            build(law)
    with pytest.raises(ValueError, match="`step` must be positive"):
        laws.GutenbergRichter(1.0, step=0.0)
    assert np.isnan(jax.jit(lambda x: laws.GutenbergRichter(1.0, step=x).cdf(1.0))(-0.1))


@pytest.mark.parametrize("limit", [None, pytest.param(3.0, marks=slow)])
def test_the_branching_ratio_is_a_sum(limit, precision):
    children = 0.02 * 0.05**-0.5 / 0.5
    for step, alpha in [(0.1, 1.0), (0.5, 2.25), (0.01, 2.0), (1e-4, 2.0)]:
        if limit is None:
            mean = np.expm1(-LOG_TEN * step) / np.expm1((alpha - LOG_TEN) * step)
        else:
            values, masses = geometric(1.0, limit, step)
            mean = masses @ np.exp(alpha * values)
        found = etas(3.1, limit, step, alpha).spectral_radius
        assert found == approx(children * mean, rel=1e-10 if precision == "float64" else 1e-4)
    assert np.isinf(etas(limit=limit, alpha=2.4).spectral_radius) == (limit is None)


def test_ancestors_are_drawn_in_proportion_to_their_impact():
    marking = Marking(laws.GutenbergRichter(1.0, 2.0, 0.5), jax.tree_util.Partial(productivity))
    values, masses = geometric(1.0, 2.0, 0.5)
    impacts = jax.jit(Marking.size_biased)(marking, jax.random.uniform(KEY, (20_000,)))
    steps = np.log(impacts) / 0.4
    assert_allclose(steps, np.round(steps), atol=1e-12)
    tilted = masses * np.exp(0.8 * values)
    assert_counts_follow(np.round(steps).astype(int), tilted / tilted.sum())


def test_a_mean_over_atoms_is_exact_or_nan():
    @jax.jit
    def tail(step, threshold):
        law = laws.GutenbergRichter(1.0, step=step)
        return mean_under(law, lambda x: 1.0 * (x >= threshold)[:, None].astype(x.dtype))[0]

    assert_allclose([tail(0.1, 2.3), tail(0.01, 2.3)], 10**-2.3, rtol=1e-9)
    assert np.isnan(tail(1e-4, 2.3))


@slow
@pytest.mark.parametrize("start", ["fresh", "stationary"])
def test_simulated_catalogues(start, precision):
    model = pp.ETAS(
        0.5, 0.01, 1.5, 0.2, 3.0, 2.5, laws.GutenbergRichter(1.0, 2.5, 0.5), start=start
    )
    paths = pp.simulate(KEY, model, (0, 4), n=40_000)
    marks, (values, masses) = np.asarray(paths.marks)[paths.mask], geometric(1.0, 2.5, 0.5)
    assert_array_equal(np.unique(marks), 2.5 + values)
    assert_counts_follow(np.round(2 * marks - 5).astype(int), masses)
    assert_mean(0.8 ** np.asarray(paths.count), pp.pgfl(model, lambda t: 0.8, (0, 4)))
    if start == "stationary":
        assert_mean(paths.count, 2 / (1 - 0.125 * masses @ np.exp(1.5 * values)))


@slow
def test_forecast_magnitudes_are_the_decimals_that_a_user_types(precision):
    events, _, _ = catalogue()
    paths = pp.forecast(KEY, etas(), events, 20.0, n=2000)
    marks = np.asarray(paths.marks)[paths.mask]
    assert_array_equal(marks, np.round(marks.astype(float), 1).astype(precision))
    assert_counts_follow(np.round(10 * marks - 31).astype(int), geometric(1.0, None, 0.1)[1])


@slow
@pytest.mark.parametrize("step", [0.1, 0.01])
def test_the_chance_of_no_large_event(step, precision):
    """With no aftershocks it is that of a Poisson process, and the threshold is an atom."""
    model = pp.ETAS(0.5, 0.0, 1.0, 0.05, 1.5, 2.5, laws.GutenbergRichter(1.0, step=step))
    marked = pp.Marked(pp.Poisson(0.5), model.magnitudes)
    for each, least in [(model, 4.8), (marked, 2.3)]:
        found = pp.pgfl(each, lambda t, m, least=least: jnp.where(m >= least, 0.0, 1.0), (0, 100))
        assert found == approx(np.exp(-50 * 10**-2.3), rel=1e-9 if precision == "float64" else 1e-5)


@slow
def test_a_thinned_catalogue_has_a_likelihood():
    (events, _, _), (values, masses) = catalogue(0.0), geometric(1.0, None, 0.1)
    marked = pp.Marked(pp.Poisson(2.0), laws.GutenbergRichter(1.0, step=0.1))
    model = pp.Thinned(marked, lambda t, m: jax.nn.sigmoid(4 * m - 1))
    kept = 2 * masses * special.expit(4 * values - 1)
    steps = np.round(10 * np.asarray(events.marks)[events.mask]).astype(int)
    expected = np.log(kept[steps]).sum() - kept.sum() * events.window.measure
    assert model.log_likelihood(events) == approx(expected, rel=1e-7)


@slow
def test_gradients_in_b():
    def model(b):
        law = laws.GutenbergRichter(b, 2.0, 0.5)
        return pp.Hawkes(1.0, Exponential(0.3, 2.0), marks=law, impact=productivity)

    def exact(b):
        values, masses = geometric(b, 2.0, 0.5)
        ratio = 0.3 * masses @ np.exp(0.8 * values)
        fade = 2 * (1 - ratio)
        return (3 + ratio * np.expm1(-3 * fade) / fade) / (1 - ratio)

    window, slope = pp.Interval(0, 3), (exact(0.8 + 1e-5) - exact(0.8 - 1e-5)) / 2e-5
    solved = jax.value_and_grad(lambda b: pp.count_moments(model(b), window)[0])(0.8)
    assert_allclose(solved, [exact(0.8), slope], rtol=1e-6)

    def sampled(b, key):
        return pp.expectation(key, model(b), lambda x: x.count, window, 4000, capacity=64).value

    slopes = [jax.grad(sampled)(0.8, key) for key in jax.random.split(KEY, 10)]
    assert_mean(slopes, slope)
    assert np.std(slopes) < abs(slope) / 3


def test_rounded_and_unrounded_marks_together_have_no_likelihood():
    parts = [pp.Marked(pp.Poisson(1.0), pp.laws.GutenbergRichter(1.0, step=x)) for x in (0.1, None)]
    events = pp.Events.from_times([1.0], (0, 2), marks=[0.3])
    with pytest.raises(TypeError, match="some of its marks have a `step`"):
        pp.Thinned(pp.Superposed(*parts), 0.5).log_likelihood(events)
    assert hasattr(pp.Superposed(parts[0], parts[0]), "log_likelihood")
