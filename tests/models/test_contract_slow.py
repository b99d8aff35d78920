"""The rest of what every model promises: each check here compiles a program of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxpp as pp
from jaxpp._data.realisation import columns_of, with_columns
from jaxpp._models.base import needs_draws
from jaxpp._numerics.arrays import concatenate, take
from jaxpp._numerics.extended import Extended
from jaxpp._parts.parameters import Domain, leaves_of

from ..helpers import (
    SIGNIFICANCE,
    accelerator_code,
    accelerator_variants,
    approx,
    assert_counts_follow,
    assert_mean,
    assert_trees_close,
)
from . import invariance
from .cases import (
    CAPACITY,
    DRAWS,
    END,
    ROWS,
    START,
    Case,
    case_fixture,
    is_approximate,
    parametrize_cases,
    places,
)
from .catalogue import WITHOUT_A_UNIT
from .long_run import LONG_RUN

pytestmark = pytest.mark.slow
cases, case = pytest.mark.cases, case_fixture()
KEY, TIMES = jax.random.key(3), np.array([2.1, 3.3, 9.0, 15.0, 22.0])
# For code that treats every model alike: one of each kind of likelihood, or of p.g.fl.
KINDS = ("hawkes-types", "etas", "custom", "renewal-hawkes", "mixed-poisson", "space-poisson")


# Between them, these use every algorithm that has another form for accelerators.
ALGORITHMS = (
    *("poisson-piecewise", "hawkes", "hawkes-sum-types", "hawkes-stationary", "hawkes-histogram"),
    *("etas", "nonlinear", "renewal", "renewal-hawkes", "cox-ou", "thomas", "space-time-etas"),
)


def pytest_generate_tests(metafunc):
    parametrize_cases(metafunc, lambda name: [])


def direction_for(case):
    return np.cos(np.arange(case.free[0].size) + 0.3)


def test_float32_gives_the_same_paths_and_the_same_numbers(case):
    data = take(case.data, slice(ROWS)) if "likelihood" in case.traits else None
    f, region = case.test_function(0.1, 0.05)[0], case.region(0.2, 0.7)
    expected = case.sample(), data and case.score(data)
    logs = case.log_laplace(f, region) if "functionals" in case.traits else None
    with jax.enable_x64(False):
        coarse = Case(case.name)
        paths = coarse.sample()
        found = data and coarse.score(
            coarse.scored(
                invariance.in_frame(invariance.narrowed(take(expected[0], slice(ROWS))), coarse)
            )
        )
        if logs is not None:
            f, region = coarse.test_function(0.1, 0.05)[0], coarse.region(0.2, 0.7)
            assert abs(coarse.log_laplace(f, region)[0] - logs[0]) < 1e-4 * abs(logs[0]) + logs[1]
    assert {x.dtype.name for x in jax.tree.leaves((found, columns_of(paths)[0]))} == {"float32"}
    assert (
        np.mean(np.isclose(places(paths), places(expected[0]), 1e-4, 1e-4).reshape(512, -1).all(1))
        > 0.95
    )
    if data:
        assert_allclose(found[0], expected[1][0], rtol=5e-6, atol=5e-5)
        assert_trees_close(found[2:], expected[1][2:], rtol=1e-4, atol=1e-5)
        slopes, exact = ({x.name: x.value for x in leaves_of(y[1])} for y in (found, expected[1]))
        for name in pp.unconstrain(case.model)[0]:
            assert_allclose(
                slopes[name], exact[name], rtol=1e-4, atol=1e-4 * np.abs(exact[name]).max() + 1e-4
            )


@pytest.mark.usefixtures("float32")
def test_those_programs_lower_for_accelerators(case):
    for program, *arguments in Case(case.name).programs():
        assert "stablehlo" in accelerator_code(program, *arguments)


@cases("dear units")
@pytest.mark.parametrize("unit", ["large", "small"])
def test_the_unit_changes_nothing(case, unit):
    invariance.check_frame(case.name, case.frames()[unit])


@pytest.mark.usefixtures("float32")
def test_the_invariances_hold_in_float32(case):
    for frame in case.frames().values():
        invariance.check_frame(case.name, frame)
    coarse = Case(case.name)
    invariance.check_longer_window(coarse)
    if "long run" in coarse.traits:
        invariance.check_long_run_functional(coarse)


@pytest.mark.usefixtures("float32")
def test_the_kind_of_key_changes_nothing(case):
    invariance.check_key(Case(case.name), "rbg")


# A key becomes a seed before any model sees it, and `space-cox` turns one into a key again.
@cases(among=(*KINDS, "space-cox"))
def test_nor_does_another_kind_in_float64(case):
    invariance.check_key(case, "unsafe_rbg")


@cases("long run")
@pytest.mark.usefixtures("float32")
def test_samples_of_a_long_window_have_the_closed_form_moments(case):
    check_long_window(case)


@cases("long run", among=ALGORITHMS)
def test_so_do_those_in_float64(case):
    check_long_window(case)


def check_long_window(case):
    own, (mean, variance) = Case(case.name), LONG_RUN[case.name]
    if not case.in_time:
        # A strip that is thousands of the model's scales long.
        paths = pp.simulate(KEY, own.model, pp.Box([0, 0], [600, 1]), 64)
        assert_mean(paths.count, 600 * mean)
        return
    paths = pp.simulate(KEY, own.model, invariance.long_window(own), 128)
    edges = START + np.linspace(0, invariance.LONG, 11)[1:]
    counts = np.ravel([np.diff(np.searchsorted(x, edges)) for x in paths.to_numpy()])
    length = edges[1] - edges[0]
    # A stretch is not a whole number of periods, and families cross its ends.
    assert_mean(counts, mean * length, slack=2e-3 * mean * length)
    assert_mean((counts - counts.mean()) ** 2, variance * length, slack=0.03 * variance * length)


def test_vmap_over_models_and_windows_matches_a_loop(case):
    has_density = "density" in case.traits

    def run(model, window, key):
        data = model.sample(key, window, capacity=CAPACITY)
        return data, model.log_likelihood(data) if has_density else None

    keys = jax.random.split(jax.random.key(2), 2048)[:3]
    models = [case.nudged(-0.02 * i) for i in range(3)]
    windows = [
        case.window_between(START, END - i)
        if case.in_time
        else invariance.shrunk(case.window, 1 - i / 10)
        for i in range(3)
    ]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *zip(models, windows, strict=True))
    paths, values = jax.device_get(jax.jit(jax.vmap(run))(*stacked, keys))
    for row, (model, window) in enumerate(zip(models, windows, strict=True)):
        alone = take(case.sample(model, window), np.array([row]))
        assert_trees_close(take(paths, np.array([row])), alone, rtol=1e-9, atol=1e-9)
        if values is not None:
            assert values[row] == approx(case.score(alone, model)[0][0], rel=1e-9)


@cases("intensity")
def test_split_scores_add_up_at_any_capacity_and_the_intensity_carries_on(case):
    @jax.jit
    def outputs(events):
        model = case.model
        return (
            model.log_likelihood(events),
            model.intensity(TIMES, events),
            model.compensator(TIMES, events),
        )

    def score(events):
        return case.score(take(events, None), t=np.resize(TIMES, (1, CAPACITY + 1)))

    events = take(case.data, 0)
    whole, _, intensity, compensator = take(score(events), 0)
    start, tolerance = events.window.to_numpy()[0], 1e-7 if is_approximate(case.model) else 1e-10
    for t in (start, 9.0, places(events)[7], END):
        past, future = jax.device_get(events.split(t))
        # With no padding at all in the history, whose room the two share.
        tight = invariance.resized_to_fit(future)
        later, later_intensity, later_compensator = outputs(tight)
        assert score(past)[0][0] + later == approx(whole, rel=tolerance)
        after = np.flatnonzero(t < TIMES)
        assert_allclose(later_intensity[after], intensity[after], rtol=tolerance)
        if t == TIMES[2]:
            assert_allclose(
                later_compensator[3], compensator[3] - compensator[2], rtol=10 * tolerance
            )


@jax.jit
def score_in_stretches(model, events):
    return *jax.value_and_grad(lambda x: x.log_likelihood(events))(model), model.compensator(
        events.window.end, events
    )


@cases("intensity")
def test_stretches_score_what_they_add_to_the_past_in_any_frame(case):
    stretches = np.array([(START + 0.1, 6.5), (9.0, 9.2), (13.0, END)])
    paths = take(case.paths, slice(1))
    # The likelihood and the compensator of the events up to each end.
    pasts = [case.scored(jax.device_get(paths.split(t)[0])) for t in stretches.ravel()]
    value, slopes, _, compensator = concatenate([case.score(x) for x in pasts])
    expected = jax.tree.map(
        lambda x: np.sum(x[1::2] - x[::2], 0), (value, slopes, compensator[:, -1])
    )
    events = take(case.scored(paths), 0).scored_in(stretches)
    tolerance = 1e-5 if is_approximate(case.model) else 1e-9

    def compared(value, slope, compensator):
        return value, [x.value for x in leaves_of(slope) if x.domain.is_estimated], compensator

    found = compared(*score_in_stretches(case.model, events))
    assert_trees_close(found, compared(*expected), rtol=tolerance, atol=tolerance)
    for frame in case.frames().values():
        if case.shares_programs(frame) and case.name not in WITHOUT_A_UNIT:
            moved = Case(case.name, frame)
            there = take(moved.scored(invariance.in_frame(paths, moved)), 0)
            found = score_in_stretches(moved.model, there.scored_in(frame.at(stretches)))[0]
            jacobian = int(events.scored.sum()) * case.dimension * np.log(frame.unit)
            assert found + jacobian == approx(expected[0], abs=1e-3)


@cases("likelihood", "parameters")
def test_derivatives_to_second_order_in_both_modes(case):
    (vector, rebuild), data, direction = case.free, take(case.data, 0), direction_for(case)

    def output(x):
        model = rebuild(x)
        if not case.has_intensity:
            return model.log_likelihood(data)
        others = model.intensity(TIMES, data) + model.compensator(TIMES, data) / 10
        return model.log_likelihood(data) + jnp.sum(others)

    @jax.jit
    def derivatives_at(x):
        def forward(x):
            return jax.jvp(output, (x,), (jnp.asarray(direction),))[::-1]

        (slope, value), bend = jax.value_and_grad(forward, has_aux=True)(x)
        return value, slope, bend

    value, slope, bend = derivatives_at(vector)
    up, down = (derivatives_at(vector + x * direction) for x in (1e-5, -1e-5))
    noise = 1e-4 if is_approximate(case.model) else 1e-7
    assert np.isfinite(value)
    assert slope == approx((up[0] - down[0]) / 2e-5, rel=1e-6, abs=noise)
    # Of fourth order, since a small network bends too sharply for a central difference.
    columns = [
        np.dot([-1, 8, -8, 1], [derivatives_at(vector + k * x)[1] for k in (2, 1, -1, -2)]) / 24e-5
        for x in 2e-5 * np.eye(vector.size)
    ]
    assert_allclose(bend, columns, rtol=1e-6, atol=noise)


@cases("density", "parameters", "curvature")
def test_fit_finds_the_parameters_with_the_errors_of_the_observed_information(case):
    data = take(case.data, slice(2 * ROWS))
    # A user's module has no start but its own, and this one's saturates if it moves far.
    result = pp.fit(case.nudged(-0.02 if case.name == "thinned-by-mark" else -0.2), data)
    assert result.converged
    assert result.log_likelihood == approx(case.score(data, result.model)[0].sum())
    # The truth is within the likelihood-ratio region, which no error can widen.
    excess = result.log_likelihood - case.score(data)[0].sum()
    assert -1e-6 < excess < case.free[0].size / 2 + 4 * np.sqrt(case.free[0].size / 2) + 2
    centre = np.asarray(ravel_pytree(pp.unconstrain(result.model)[0])[0])
    basis = np.eye(centre.size)

    def gradient(x):
        slopes = case.score(data, case.free[1](x))[1]
        return np.array([case.along(slopes, e, x).sum() for e in basis])

    def natural(x):
        names = pp.unconstrain(case.model)[0]
        return np.hstack([np.ravel(y.value) for y in leaves_of(case.free[1](x)) if y.name in names])

    information, jacobian = (
        np.array([f(centre + e) - f(centre - e) for e in 1e-3 * basis]) / 2e-3
        for f in (gradient, natural)
    )
    inverse = np.linalg.pinv(-information, rcond=1e-6, hermitian=True)
    covariance = jacobian.T @ inverse @ jacobian
    found = np.sqrt(np.diag(result.covariance))
    is_known = ~np.isnan(found)
    # Only an estimate of zero has no error, or one that moves along a flat direction.
    flat = (basis + inverse @ information) @ jacobian
    is_flat = np.linalg.norm(flat, axis=0) > 0.01 * np.linalg.norm(jacobian, axis=0)
    assert np.all(is_known | is_flat | (natural(centre) == 0))
    assert_allclose(found[is_known], np.sqrt(np.diag(covariance))[is_known], rtol=0.01)


@cases("intensity")
def test_a_forecast_continues_the_path_in_the_models_own_law(case):
    past, _ = case.paths[0].split(12.0)
    past = past.split(START + 0.05)[1] if case.is_stationary else past
    paths = pp.forecast(KEY, case.model, past, 10.0, 1000)
    assert paths[0].window.to_numpy() == (12, END)
    # Given its past, each continuation must rescale to a unit Poisson process.
    assert np.min(pp.goodness_of_fit(case.model, paths).p_value) > SIGNIFICANCE
    if "functionals" in case.traits:
        exact = pp.laplace_functional(case.model, 0.3, (12.0, 14.0), given=past)
        assert_mean(np.exp(-0.3 * np.asarray(paths.count_in(pp.Interval(12, 14)))), float(exact))


@cases(
    "density",
    "parameters",
    among=(
        *KINDS,
        "renewal-delayed",
        "hawkes-power",
        "space-poisson-log-linear",
        "space-time-etas",
    ),
)
def test_mle_reaches_the_maximum_of_fit(case):
    data = take(case.data, slice(2 * ROWS))
    found = pp.mle(case.nudged(-0.2), data)
    assert found.converged
    assert found.log_likelihood == approx(pp.fit(case.nudged(-0.2), data).log_likelihood, abs=1e-5)


def with_another_future(events, kept):
    """The same first events, and then fewer at other times, of other types and marks."""
    later = np.arange(events.capacity) >= kept
    times, types, marks, *_ = columns_of(events)
    times = Extended.of(np.where(later, (places(events) + END) / 2, places(events)))
    types = None if types is None else np.where(later, 1 - types, types)
    marks = None if marks is None else np.where(later, np.roll(marks, 1), marks)
    return with_columns(events, (times, types, marks), count=events.count - 2)


@cases("intensity")
def test_the_terms_add_up_and_neither_they_nor_the_predictions_see_the_future(case):
    @jax.jit
    def outputs(events):
        def total(model):
            terms = model.log_likelihood_terms(events)
            return sum(map(jnp.sum, terms)), terms

        return *jax.grad(total, has_aux=True)(case.model), pp.predict_next(case.model, events)

    # With a history, so that the first term is conditional.
    events = jax.device_get(case.paths[0].split(4.0)[1])
    slope, terms, predicted = outputs(events)
    past, tolerance = (
        take(case.paths, slice(1)).split(4.0)[0],
        1e-6 if is_approximate(case.model) else 1e-9,
    )
    if case.is_stationary:
        whole, before = case.model.log_likelihood(events), 0.0
    else:
        (whole, expected), (before, unwanted) = (
            take(case.score(x)[:2], 0) for x in (take(case.paths, slice(1)), past)
        )
        names = pp.unconstrain(case.model)[0]
        for found, a, b in zip(*map(leaves_of, (slope, expected, unwanted)), strict=True):
            if found.name in names:
                assert_allclose(found.value, a.value - b.value, 100 * tolerance, 100 * tolerance)
    assert sum(map(np.sum, terms)) == approx(whole - before, abs=tolerance)

    _, other_terms, other_predicted = outputs(with_another_future(events, 9))
    for own, other in zip(
        (*terms[:3], *predicted), (*other_terms[:3], *other_predicted), strict=True
    ):
        assert_allclose(own[:9], other[:9], rtol=tolerance, atol=tolerance)
    assert abs(terms.time[9] - other_terms.time[9]) > 1e-3
    check_predictions_against_continuations(case, events, take(predicted, 5), slot=5)


def check_predictions_against_continuations(case, events, predicted, slot):
    now = places(events)[slot]
    given, window = events.split(now)[0], case.window_between(now, now + 15)

    @jax.jit
    @jax.vmap
    def continued(key):
        return case.model.sample(key, window, capacity=CAPACITY, given=given)

    paths = jax.device_get(continued(jax.random.split(KEY, 4000)))
    assert paths.ok.all()
    waits = np.minimum(paths.time_to_next(), 15)
    if np.all(waits < 15):
        assert_mean(waits, predicted.mean_wait)
    assert_mean(waits < predicted.median_wait, 0.5)
    assert_mean(paths.types[:, 0] == 0, predicted.type_probabilities[0], slack=1e-6)


@cases(
    "intensity",
    among=(
        *KINDS,
        "renewal",
        "hawkes-stationary",
        "neural-attention",
        "own-family",
        "marked-by-time",
        "renewal-hawkes-types",
        "space-time-etas",
    ),
)
def test_the_gradient_of_an_expectation_given_a_history(case):
    (vector, rebuild), direction = case.free, direction_for(case) / 2
    given, window = case.paths[0].split(12.0)[0], case.window_between(12, 14)

    def mean(step, key, n):
        model = rebuild(vector + step * direction)
        return pp.expectation(key, model, lambda x: x.count, window, n, capacity=64, given=given)

    slope = jax.jit(jax.grad(lambda step, key: mean(step, key, 512).value))
    slopes = np.array([slope(0.0, key) for key in jax.random.split(KEY, 24)])
    up, down = (mean(x, KEY, 100_000) for x in (0.05, -0.05))
    error = np.hypot(up.standard_error, down.standard_error) / 0.1
    assert_mean(slopes, (up.value - down.value) / 0.1, slack=2 * error)
    assert slopes.std() / 24**0.5 < 0.25


@cases("functionals")
def test_the_law_of_a_count_matches_the_sampler(case):
    region = case.region(0.15, 0.6) if case.in_time else case.region(0.75, 1.5)
    # A map bends the region's edges across the cells, which costs the quadrature its order.
    options = {"resolution": 512 if case.name == "space-mapped" else 64, "return_error": True}
    more = [case.sample_from(x) for x in jax.random.split(KEY, (4, 512))]
    counts = np.asarray(concatenate([case.paths, *more]).count_in(region))
    pmf, errors = map(
        np.asarray, pp.count_pmf(case.model, case.window, 15, region=region, **options, **DRAWS)
    )
    assert errors.max() < 5e-3
    assert_counts_follow(counts, np.append(pmf, 1 - pmf.sum()))
    (mean, variance), errors = pp.count_moments(
        case.model, case.window, region=region, **options, **DRAWS
    )
    assert np.all(np.array(errors) < 0.05 * np.array([mean, variance]))
    assert_mean(
        np.c_[counts, (counts - float(mean)) ** 2], [mean, variance], slack=2 * np.array(errors)
    )


def discount(x):
    return 0.04 + 0.03 * jnp.cos(jnp.sum(x) / 3 if x.ndim == 0 else 2 * x[0] + x[1])


def discounted(sample):
    return jnp.exp(-pp.summaries.point_sum(sample, discount))


def holding_gamma_shapes(case, direction):
    """A gamma variate's slope in its shape holds the quantile, where a difference holds the key."""
    if not isinstance(getattr(case.model, "field", None), pp.fields.CIR):
        return direction
    # Logarithms of initial, mean, speed and volatility. The shape is speed · mean / volatility².
    return np.append(direction[:3], direction[1:3].sum() / 2)


@cases("functionals", "parameters")
def test_the_gradient_of_expectation_matches_the_exact_one(case):
    # These move the support, so `expectation` refuses their gradient.
    held = [x.name for x in leaves_of(case.model) if x.domain is Domain.DEAD_TIME]
    free, rebuild = pp.unconstrain(
        case.model, fixed=held + ["radius"] * hasattr(case.model, "radius")
    )
    vector, unflatten = ravel_pytree(free)
    resolution = 64 if case.in_time else 32

    @jax.jit
    @jax.value_and_grad
    def exact(x, key):
        options = {"resolution": resolution, "return_error": True, "key": key, "n": 512}
        return pp.laplace_functional(rebuild(unflatten(x)), discount, case.window, **options)[0]

    @jax.grad
    def estimate(x, key):
        model = rebuild(unflatten(x))
        return pp.expectation(key, model, discounted, case.window, 256, capacity=CAPACITY).value

    direction = holding_gamma_shapes(case, np.cos(np.arange(vector.size) + 0.3))
    up, down = (exact(vector + x * direction, KEY)[0] for x in (1e-5, -1e-5))
    assert exact(vector, KEY)[1] @ direction == approx(
        (up - down) / 2e-5, abs=1e-6 if case.in_time else 2e-5
    )
    assert "stablehlo" in accelerator_code(exact, vector, KEY)
    keys = jax.random.split(KEY, 40)
    if case.is_stationary:
        with pytest.raises(ValueError, match="would be biased"):
            estimate(vector, KEY)
        return
    # With a field the exact slope is a Monte Carlo mean too, so each key has its own.
    is_random = needs_draws(case.model, False)
    expected = np.array([exact(vector, key)[1] for key in (keys if is_random else keys[:1])])
    program = jax.jit(estimate)
    slopes = np.array([program(vector, key) for key in keys])
    assert "stablehlo" in accelerator_code(program, vector, KEY)
    assert_mean(slopes - expected, 0.0, slack=1e-7)
    assert np.linalg.norm((slopes - expected).mean(0)) < 0.2 * np.linalg.norm(expected.mean(0))


@cases("functionals", "parameters", "time")
def test_sampled_times_differentiate_with_their_count_held(case):
    (vector, rebuild), direction = case.free, holding_gamma_shapes(case, direction_for(case))

    def early_times(x):
        return jnp.sum(
            rebuild(x).sample(jax.random.key(1), case.window, capacity=96).times[:6] ** 2
        )

    @jax.jit
    def derivatives_at(x):
        return jax.jvp(jax.value_and_grad(early_times), (x,), (jnp.asarray(direction),))

    ((_, gradient), (_, bend)), (up, _), (down, _) = (
        derivatives_at(vector + x * direction) for x in (0, 1e-6, -1e-6)
    )
    assert gradient @ direction == approx((up[0] - down[0]) / 2e-6, rel=1e-5, abs=1e-5)
    assert_allclose(bend, (up[1] - down[1]) / 2e-6, rtol=1e-5, atol=1e-5)


@cases(among=(*KINDS, "space-time-etas"))
def test_is_a_numpyro_distribution(case):
    law = pp.numpyro.PointProcess(case.model, case.window, capacity=CAPACITY)
    assert law.log_prob(case.data[0]) == approx(case.scores[0][0])
    drawn = law.sample(jax.random.split(jax.random.key(2), 2048)[0])
    assert_trees_close(drawn, take(case.paths, 0), rtol=1e-12)


@cases(among=ALGORITHMS)
def test_accelerator_variants_give_the_same_values(case):
    has_score = "likelihood" in case.traits
    data = take(case.data, slice(ROWS))
    expected = case.sample(), has_score and case.score(data)
    with accelerator_variants():
        found = case.sample(), has_score and case.score(data)
    assert_trees_close(found, expected, rtol=1e-9, atol=1e-9)
