"""Under `jit`, bad input gives NaN from every pure function, and stays in its own row of a batch.

The contract does the same for each model's own methods.
"""

import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density

import jaxpp as pp
from jaxpp import constructions, credit, fields, kernels, laws, rates, summaries

from ..helpers import approx, assert_trees_close

pytestmark = pytest.mark.usefixtures("float32")
KEY, TIME = jax.random.key(0), (0.0, 5.0)


def square():
    return pp.Box([0, 0], [1, 1])


def has_failed(result):
    """A number is NaN, a whole number is negative, and a sample is not `ok`."""
    if hasattr(result := getattr(result, "events", result), "ok"):
        return ~jnp.any(result.ok)
    if isinstance(result, tuple):
        return jnp.all(jnp.array([has_failed(x) for x in result]))
    return jnp.all(jnp.isnan(result) if eqx.is_inexact_array(result) else result < 0)


def hawkes(x):
    return pp.Hawkes(1.0, kernels.Exponential(0.5, x))


def events():
    return pp.Poisson(2.0).sample(KEY, TIME, capacity=32)


def points():
    return pp.Poisson(20.0).sample(KEY, square(), capacity=64)


FUNCTIONALS = {
    "pgfl": lambda m, w, **o: pp.pgfl(m, 0.5, w, **o),
    "laplace_functional": lambda m, w, **o: pp.laplace_functional(m, 0.5, w, **o),
    "expected_sum": lambda m, w, **o: pp.expected_sum(m, 1.0, w, **o),
    "void_probability": pp.void_probability,
    "count_pmf": lambda m, w, **o: pp.count_pmf(m, w, 3, **o),
    "count_moments": pp.count_moments,
    "count_covariance": lambda m, w, **o: pp.count_covariance(m, w, w, w, **o),
    "factorial_moments": lambda m, w, **o: pp.factorial_moments(m, w, 2, **o),
}
# Each is right for x = 1, and has an invalid parameter or window for x = −1.
OF_A_NUMBER = {
    **{name: lambda x, f=f: f(pp.Poisson(x), TIME) for name, f in FUNCTIONALS.items()},
    "count_moments in space": lambda x: pp.count_moments(pp.Poisson(x), square()),
    "count_moments of a map": lambda x: pp.count_moments(
        pp.Mapped(pp.Poisson(1.0), lambda t: x * t), TIME
    ),
    "a backward window": lambda x: pp.count_moments(pp.Poisson(1.0), pp.Interval(0, x)),
    "a backward region": lambda x: pp.count_moments(
        pp.Poisson(1.0), TIME, region=pp.Interval(0, x)
    ),
    "a negative test rate": lambda x: pp.expected_sum(
        pp.Poisson(1.0), rates.Periodic(1.0, [x]), TIME
    ),
    "expectation": lambda x: (
        pp.expectation(KEY, pp.Poisson(x), lambda e: e.count, TIME, 8, capacity=32).value
    ),
    "expected_pair_sum": lambda x: pp.expected_pair_sum(pp.Poisson(x), jnp.minimum, TIME).value,
    "joint_count_pmf": lambda x: pp.joint_count_pmf(pp.Poisson(x), TIME, [(0, 1), None], 2),
    "a backward part": lambda x: (
        pp.count_moments(pp.Poisson(1.0), TIME, region=[(0, 1), pp.Interval(2, 2 + x)]),
        events().count_in([(0, 1), pp.Interval(2, 2 + x)]),
    ),
    "mecke_integral": lambda x: (
        pp.mecke_integral(KEY, pp.Poisson(x), lambda t, e: e.count, TIME, 8, capacity=32).value
    ),
    "mle": lambda x: pp.mle(pp.Poisson(x), events()).model.rate,
    "predict_next": lambda x: tuple(y[0] for y in pp.predict_next(hawkes(x), events())),
    "thin": lambda x: pp.thin(KEY, events(), x),
    "mark": lambda x: pp.mark(KEY, events(), laws.Uniform(0.0, x)),
    "map_times": lambda x: pp.map_times(events(), lambda t: x * t),
    "map_points": lambda x: pp.map_points(points(), jnp.sqrt, pp.Ball([0, 0], x)),
    "add_satellites": lambda x: pp.add_satellites(
        KEY, events(), pp.Poisson(1.0), span=pp.Interval(0, x), capacity=64
    ),
    "grow_families": lambda x: pp.grow_families(
        KEY, events(), kernels.Exponential(0.1, x), capacity=64
    ),
    "count_in": lambda x: (
        events().count_in(pp.Interval(0, x)),
        points().count_in(pp.Ball([0, 0], x)),
    ),
    "regions": lambda x: (
        pp.Ball([0, 0], x).measure,
        pp.Box([0, 0], [x, x]).measure,
        pp.Ball([0], x).sample(KEY, 2),
        pp.Box([0], [x]).quadrature(2),
    ),
    "laws": lambda x: (
        laws.Weibull(x, 1.0).cdf(1.0),
        laws.InverseGaussian(1.0, x).mean,
        laws.GutenbergRichter(1.0, x).survival(0.5),
        laws.Uniform(0.0, x).survival(2.0),
        laws.Borel(x / 2).mean,
        laws.Borel(x / 2).variance,
    ),
    "kernels": lambda x: (
        kernels.Exponential(x, 1.0)(1.0),
        kernels.Histogram([1.0], jnp.array([0, x])).integral(0.5),
        kernels.SignedExponential(1.0, x)(1.0),
    ),
    "rates": lambda x: (
        rates.PiecewiseConstant([1.0], jnp.array([x, 1]))(2.0),
        rates.PiecewiseConstant(jnp.array([0, x]), [1, 2, 3])(2.0),
        rates.Harmonic(x, 0.0, 1.0, 1.0)(2.0),
        rates.Raster(jnp.array([[x, 1]]), square())([0.5, 0.7]),
    ),
    "fields": lambda x: (
        fields.CIR(1, 1, x, 1).sample(KEY, TIME)(1.0),
        fields.CIR(1, 1, x, 1).sample_states(KEY, TIME),
        fields.LogGaussian(0, 1, 1, smoothness=x, cells=16).sample(KEY, TIME)(1.0),
        fields.LogGaussian(0, x, 1, cells=8).from_noise(np.ones(16), TIME)(1.0),
    ),
    "a chain": lambda x: pp.Cox(fields.MarkovChain(jnp.array([[-x, x], [1, -1]]), [1, 2])).sample(
        KEY, TIME, capacity=32
    ),
    "stationary Hawkes": lambda x: (
        hawkes(x).spectral_radius,
        hawkes(x).stationary_rate,
        hawkes(x).spectrum(1.0),
        hawkes(x).covariance_density(1.0),
    ),
    "stationary clocks": lambda x: (
        pp.Renewal(laws.Weibull(1.0, x)).stationary_rate,
        pp.RenewalHawkes(laws.Weibull(1.0, x), hawkes(1.0).kernel).stationary_rate,
        pp.RenewalHawkes(laws.Weibull(1.0, 1.0), hawkes(x).kernel).spectral_radius,
    ),
    "shot noise": lambda x: (
        (drawn := pp.Thomas(3.0, x, 0.1).sample_with_field(KEY, square(), capacity=64))[0],
        drawn[1]([0.5, 0.5]),
    ),
    "pairs": lambda x: (
        pp.Thomas(1.0, x, 1.0).ripley_k(1.0),
        pp.Thomas(1.0, 1.0, x).pair_correlation(1.0),
    ),
    "renewal_function": lambda x: pp.Renewal(laws.Exponential(x)).renewal_function(
        1.0, resolution=256
    ),
    "penalties": lambda x: pp.penalties.L1(x)(hawkes(1.0)),
    "coupled": lambda x: constructions.coupled(KEY, x, TIME, capacity=32),
    "endless": lambda x: constructions.endless(KEY, 1.0, TIME, capacity=32, block=x),
    "nearest": lambda x: constructions.nearest(KEY, x, [0, 0], 3),
    "from_measure": lambda x: constructions.from_measure(KEY, x, jax.random.normal, capacity=16),
    "distances": lambda x: (
        summaries.ripley_k(points(), x / 4),
        summaries.nearest_neighbour_g(points(), x / 8),
        summaries.smoothed_rate(points(), [0.5, 0.5], x),
    ),
    "credit": lambda x: (
        credit.DefaultTime(x).survival(1.0),
        credit.DefaultTime(1.0, x).count_pmf(1.0),
        credit.DefaultTime(x).sample(KEY, 99.0),
        credit.RatingMigration(jnp.array([[-x, x], [0, 0]])).transition_matrix(1.0),
        credit.RatingMigration([[-1, 1], [0, 0]], x).sample(KEY, 0, 1.0),
    ),
    "exclusion": lambda x: (
        pp.exclusion.Exclusion(jnp.array([x, 2])).sample(KEY, [1, 0], [1.0]),
        pp.exclusion.Exclusion(jnp.array([x, 2])).arrows(KEY, 2, 1.0, capacity=32),
    ),
}
OF_EVENTS = {
    **{
        name: lambda x, f=f: f(pp.Poisson(1.0), (5.0, 6.0), given=x)
        for name, f in FUNCTIONALS.items()
    },
    "mle": lambda x: pp.mle(pp.Poisson(1.0), x).model.rate,
    "predict_next": lambda x: tuple(y[0] for y in pp.predict_next(hawkes(1.0), x)),
    "terms": lambda x: (
        hawkes(1.0).log_likelihood_terms(x).time[0],
        hawkes(1.0).log_likelihood_terms(x).tail,
    ),
    "sample given": lambda x: hawkes(1.0).sample(KEY, pp.Interval(5, 6), capacity=32, given=x),
    "thin": lambda x: pp.thin(KEY, x, 0.5),
    "mark": lambda x: pp.mark(KEY, x, laws.Exponential(1.0)),
    "superpose": lambda x: pp.superpose(x, x),
    "map_times": lambda x: pp.map_times(x, jnp.exp),
    "add_satellites": lambda x: pp.add_satellites(KEY, x, pp.Poisson(0.1), capacity=64),
    "grow_families": lambda x: pp.grow_families(KEY, x, kernels.Exponential(0.1, 1.0), capacity=64),
    "methods": lambda x: (x.count_in(pp.Interval(0, 1)), x.time_to_next(), x.split(1.0)),
    "declustering": lambda x: (
        hawkes(1.0).immigrant_probability(x),
        hawkes(1.0).sample_parents(KEY, x)[:2].sum() + 4,
    ),
    "tuple_sum": lambda x: summaries.tuple_sum(x, lambda s, t, u: s * t * u, 3),
    "sums": lambda x: (summaries.point_sum(x, jnp.sin), summaries.pair_sum(x, jnp.minimum)),
}
OF_POINTS = {
    "map_points": lambda x: pp.map_points(x, jnp.sqrt, square()),
    "count_in": lambda x: x.count_in(square()),
    "ripley_k": lambda x: summaries.ripley_k(x, 0.2),
    "besag_l": lambda x: summaries.besag_l(x, 0.2),
    "pair_correlation": lambda x: summaries.pair_correlation(x, 0.2),
    "nearest_neighbour_g": lambda x: summaries.nearest_neighbour_g(x, 0.1),
    "empty_space_f": lambda x: summaries.empty_space_f(x, 0.1, resolution=8),
    "smoothed_rate": lambda x: summaries.smoothed_rate(x, [0.5, 0.5], 0.2),
}
VERBS = {
    *("bootstrap_goodness_of_fit", "envelope", "fit", "fit_each", "forecast", "goodness_of_fit"),
    *("parameter", "residuals", "simulate", "stack", "stream", "unconstrain"),
    *("load", "minibatches", "prediction_scores", "read_events", "read_points", "save"),
    *("random_labelling", "simulate_each"),
}


def rows(table, quick):
    return [pytest.param(x, marks=[pytest.mark.slow] * (x not in quick)) for x in table]


def assert_only_the_second_fails(function, good, bad):
    def check(x):
        results = function(x)
        return [has_failed(y) for y in (results if isinstance(results, tuple) else [results])]

    program = jax.jit(check)
    assert not any(program(good))
    assert all(program(bad))


def test_every_pure_function_is_tried():
    modules = (pp, summaries, constructions)
    functions = {x for m in modules for x in m.__all__ if inspect.isfunction(getattr(m, x))}
    assert functions - VERBS - {*OF_A_NUMBER, *OF_EVENTS, *OF_POINTS} == {"pair_sum", "point_sum"}


@pytest.mark.parametrize("name", rows(OF_A_NUMBER, {"count_moments", "regions", "rates", "laws"}))
def test_invalid_parameters_give_nan(name):
    assert_only_the_second_fails(OF_A_NUMBER[name], jnp.ones(()), -jnp.ones(()))


@pytest.mark.parametrize("name", rows(OF_EVENTS, {"count_moments", "methods"}))
def test_incomplete_events_give_nan(name):
    complete, overflowed = (pp.Poisson(x).sample(KEY, TIME, capacity=16) for x in (1.0, 50.0))
    assert_only_the_second_fails(OF_EVENTS[name], complete, overflowed)


@pytest.mark.parametrize("name", rows(OF_POINTS, {"count_in"}))
def test_incomplete_patterns_give_nan(name):
    complete, overflowed = (pp.Poisson(x).sample(KEY, square(), capacity=64) for x in (30.0, 500.0))
    assert_only_the_second_fails(OF_POINTS[name], complete, overflowed)


@pytest.mark.parametrize(
    "score",
    [
        lambda model, x: model.log_likelihood(x),
        pytest.param(lambda model, x: model.compensator(4.0, x), marks=pytest.mark.slow),
        pytest.param(lambda model, x: model.immigrant_probability(x)[1], marks=pytest.mark.slow),
        lambda model, x: summaries.point_sum(x, lambda t: model.baseline * t),
        pytest.param(
            lambda model, x: pp.void_probability(model, (5.0, 6.0), given=x), marks=pytest.mark.slow
        ),
    ],
    ids=["likelihood", "compensator", "declustering", "sum", "functional"],
)
def test_paths_that_overflowed_can_be_masked_out_of_a_gradient(score):
    model = hawkes(2.0)
    batch = jax.vmap(lambda key: model.sample(key, TIME, capacity=12))(jax.random.split(KEY, 16))
    assert 0 < batch.ok.sum() < 16

    @jax.jit
    @jax.grad
    def slope(model, batch, wanted):
        return jnp.where(wanted, jax.vmap(score, (None, 0))(model, batch), 0).sum()

    good = batch[np.where(batch.ok, np.arange(16), np.argmax(batch.ok))]
    assert_trees_close(slope(model, batch, batch.ok), slope(model, good, batch.ok), rtol=1e-5)
    assert np.isnan(slope(model, batch, jnp.ones(16, bool)).baseline)


@pytest.mark.parametrize("way", ["method", "handler", "both", "subsample", "index"])
def test_numpyro_masks_and_subsamples_a_batch(way):
    batch = pp.simulate(KEY, pp.Poisson(2.0), TIME, 6)
    kept, size = (
        np.array([True, False, True, False, False, True]),
        3 if way in ("subsample", "index") else None,
    )

    def program(rate):
        law = pp.numpyro.PointProcess(pp.Poisson(rate))
        law = law.mask(kept) if way in ("method", "both") else law
        mask = kept if way in ("handler", "both") else True
        with numpyro.plate("rows", 6, subsample_size=size) as rows, handlers.mask(mask=mask):
            seen = batch[rows] if way == "index" else numpyro.subsample(batch, event_dim=0)
            numpyro.sample("events", law, obs=seen)

    def density(rate):
        chosen = handlers.substitute(
            program, {"rows": jnp.array(np.flatnonzero(kept))} if size else {}
        )
        return log_density(handlers.seed(chosen, 0), (rate,), {}, {})[0]

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        value, slope = jax.jit(jax.value_and_grad(density))(2.0)
    count, scale = np.asarray(batch.count)[kept].sum(), 2 if size else 1
    assert value == approx(scale * (count * np.log(2) - 30), rel=1e-5)
    assert_allclose(slope, scale * (count / 2 - 15), atol=1e-4)
