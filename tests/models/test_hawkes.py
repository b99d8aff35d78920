import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxpp as pp
from jaxpp._algorithms.hawkes import single
from jaxpp._runtime.threads import Shard
from jaxpp._summation.timeline import Timeline
from jaxpp.kernels import Exponential, SumExponential

from .. import helpers
from ..helpers import approx
from .catalogue import MODELS

KEY = jax.random.key(0)


def three_types():
    branching, decay = np.random.default_rng(0).uniform(0.1, 1, (2, 3, 3, 2))
    return pp.Hawkes([0.3, 0.05, 0.6], SumExponential(branching / 5, decay * 5))


EVERY_SHAPE = pytest.mark.parametrize(
    "make",
    [
        pytest.param(MODELS["hawkes"], id="hawkes"),
        pytest.param(three_types, id="three-types-per-pair"),
        *(
            pytest.param(MODELS[name], id=name, marks=pytest.mark.slow)
            for name in ("hawkes-types", "hawkes-per-pair", "hawkes-sum", "hawkes-sum-types")
        ),
    ],
)


def tied_events(model, count=60):
    """Rounded times, with ties within and across types and at both ends of the window."""
    rng = np.random.default_rng(1)
    times = np.sort([0, 0, 20, 20, *np.round(rng.uniform(0, 20, count) * 2) / 2])
    types = rng.integers(0, model.baseline.size, len(times))
    return times, types, pp.Events.from_times(times, pp.Interval(0, 20), types=types)


@EVERY_SHAPE
def test_methods_match_the_quadratic_sums_with_ties_and_history(make):
    model = make()
    times, types, events = tied_events(model)
    queries = np.array([7.5, 7.75, 20.0, 23.0, *times[-9:]])
    for start, part in [(0, events), (7.25, events.split(3)[1].split(7.25)[1])]:
        expected = helpers.direct_log_likelihood(model, times, types, start, 20)
        assert model.log_likelihood(part) == approx(expected, rel=1e-12)
        intensity = [helpers.direct_intensity(model, t, times, types) for t in queries]
        assert_allclose(model.intensity(queries, part), np.squeeze(intensity), rtol=1e-12)
        compensator = [helpers.direct_compensator(model, start, t, times, types) for t in queries]
        assert_allclose(model.compensator(queries, part), np.squeeze(compensator), rtol=1e-11)


@pytest.mark.parametrize("decay", [1e-7, 0.01, 30.0])
def test_the_blocked_pass_matches_the_plain_one_across_blocks(decay):
    # Ties straddle the blocks' edges, and the capacity is no multiple of their length.
    times = np.round(np.random.default_rng(0).uniform(0, 2000, 100_000), 1)
    events = pp.Events.from_times(times, pp.Interval(0, 2000), capacity=140_001).split(700.0)[1]
    arguments = (jnp.array([20.0, 0.5, decay]), Timeline.of(events))
    value, gradient, curvature = jax.jit(single.derivatives, static_argnums=2)(*arguments, 2)
    assert value == approx(float(jax.jit(single._plain)(*arguments)), rel=1e-11)
    assert_allclose(gradient, jax.jit(jax.grad(single._plain))(*arguments), rtol=1e-8)
    assert_allclose(curvature, -jax.jit(jax.hessian(single._plain))(*arguments), rtol=1e-8)


@pytest.mark.parametrize("decay", [1e-7, 0.01, 30.0])
@pytest.mark.parametrize("parts", [2, 7])
def test_each_cores_share_of_a_long_sequence_adds_up_to_the_whole(decay, parts):
    times = np.round(np.random.default_rng(5).uniform(0, 2e4, 50_000))
    _, events = pp.Events.from_times(times, pp.Interval(0, 2e4)).split(3000.5)
    quadratic_model = jax.jit(single.derivatives, static_argnums=2)
    given = (jnp.array([0.7, 0.4, decay]), Timeline.of(events), 2)
    shares = [
        quadratic_model(*given, Shard(np.int32(part), np.int32(parts))) for part in range(parts)
    ]
    for pieces, whole in zip(zip(*shares, strict=True), quadratic_model(*given), strict=True):
        assert_allclose(sum(pieces), whole, rtol=1e-9)


@pytest.mark.slow
def test_the_likelihood_differentiates_in_the_times_too():
    model = MODELS["hawkes"]()

    def score(baseline):
        source = pp.Hawkes(baseline, model.kernel)
        return source.log_likelihood(source.sample(KEY, pp.Interval(0, 10), capacity=64))

    difference = (score(1 + 1e-6) - score(1 - 1e-6)) / 2e-6
    assert jax.grad(score)(1.0) == approx(difference, rel=1e-6)


@pytest.mark.parametrize("name", ["hawkes", "hawkes-per-pair"])
def test_accelerators_get_a_likelihood_without_loops(float32, name):
    model = MODELS[name]()
    program = jax.jit(jax.value_and_grad(lambda m, events: m.log_likelihood(events)))
    arguments = (model, tied_events(model)[2])
    assert (
        "stablehlo.while" in jax.export.export(program, platforms=["cpu"])(*arguments).mlir_module()
    )
    assert (
        "stablehlo.while"
        not in jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()
    )


@EVERY_SHAPE
def test_mean_counts_solve_the_moment_equations(make):
    model, length = make(), 6.0
    baseline, branching, decay = helpers.pair_tables(model)
    # The state is each term's mean excitation, then each type's mean count, then the constant 1.
    types, terms = len(baseline), branching.size
    target, source, _ = np.indices(branching.shape).reshape(3, -1)
    rates = np.hstack(
        [target == np.arange(types)[:, None], np.zeros((types, types)), baseline[:, None]]
    )
    system = np.vstack([(branching * decay).reshape(-1, 1) * rates[source], rates, 0 * rates[:1]])
    system[range(terms), range(terms)] -= decay.ravel()
    paths = pp.simulate(KEY, model, pp.Interval(0, length), n=20_000)
    counts = np.stack([np.sum((paths.types == kind) & paths.mask, 1) for kind in range(types)], 1)
    helpers.assert_mean(counts, linalg.expm(system * length)[terms:-1, -1])


@pytest.mark.slow
def test_both_samplers_agree_in_law():
    window, one_term = pp.Interval(0, 5), pp.Hawkes(1.0, Exponential(1.1, 2.0))
    halves = pp.Hawkes(1.0, SumExponential([0.55, 0.55], [2.0, 2.0]))
    counts = [
        pp.simulate(jax.random.key(i), m, window, n=4000).count
        for i, m in enumerate([one_term, halves])
    ]
    assert stats.ks_2samp(*counts, method="asymp").pvalue > helpers.SIGNIFICANCE


@pytest.mark.parametrize(
    "kernel",
    [
        Exponential(0.5, 1.0),
        pytest.param(SumExponential([0.2, 0.2], [1.0, 2.0]), marks=pytest.mark.slow),
    ],
)
def test_no_immigrants_means_no_events_and_finite_gradients(kernel):
    def draw(baseline):
        return pp.Hawkes(baseline, kernel).sample(KEY, pp.Interval(0, 5), capacity=8)

    assert (draw(0.0).ok, draw(0.0).count) == (True, 0)
    assert jax.grad(lambda baseline: draw(baseline).times.sum())(0.0) == 0
    assert (
        pp.Hawkes(0.0, kernel).log_likelihood(pp.Events.from_times([1], pp.Interval(0, 5)))
        == -np.inf
    )


@pytest.mark.slow
def test_a_million_events_at_unix_times_in_float32():
    window = (1562198400.0, 1562198400.0 + 5e5)
    with jax.enable_x64(False):
        model = MODELS["hawkes"]()
        events = pp.simulate(KEY, model, pp.Interval(*window))
        # Three float32 words are finer than float64 here, so give both modes the same times.
        events = pp.Events.from_times(events.to_numpy(), events.window)
        value, slope = jax.value_and_grad(lambda m: m.log_likelihood(events))(model)
        assert pp.goodness_of_fit(model, events).p_value > helpers.SIGNIFICANCE
    exact, exact_slope = jax.value_and_grad(lambda m: m.log_likelihood(events))(MODELS["hawkes"]())
    assert float(value) == approx(float(exact), rel=1e-6)
    # Each slope is a difference of two sums of about a million.
    assert_allclose(jax.tree.leaves(slope), jax.tree.leaves(exact_slope), atol=1.0)


@pytest.mark.usefixtures("float32")
def test_rounded_event_times_give_the_left_limit_or_a_warning():
    model = MODELS["hawkes"]()
    events = pp.Events.from_times(np.arange(1, 17) / 7, pp.Interval(0, 3))
    assert_allclose(
        model.intensity(events.times, events), model.intensity(events.to_numpy(), events)
    )
    crowded = pp.Events.from_times(1e9 + np.arange(16), pp.Interval(1e9, 2e9))
    with pytest.warns(pp.PrecisionWarning, match="to_numpy"):
        model.intensity(crowded.times, crowded)


def test_unknown_and_missing_types_are_errors_or_nan():
    model, window = MODELS["hawkes-types"](), pp.Interval(0, 5)
    events = pp.Events.from_times([1, 2, 3], window, types=["a", "b", "c"])
    with pytest.raises(ValueError, match=r"Unknown type 2 \('c'\): the events need 3.*has 2"):
        model.log_likelihood(events)
    with pytest.raises(ValueError, match="Unknown type 2"):
        pp.fit(model, events)
    assert np.isnan(jax.jit(lambda events: model.log_likelihood(events))(events))
    with pytest.raises(ValueError, match="events have none"):
        model.log_likelihood(pp.Events.from_times([1], window))
    with pytest.raises(ValueError, match="name only"):
        model.log_likelihood(pp.Events.from_times([1], window, types=["sell"]))
    with pytest.raises(ValueError, match="one model"):
        pp.residuals(jax.vmap(lambda x: pp.Hawkes(x, Exponential(x, x)))(jnp.ones(3)), events)
    with pytest.raises(ValueError, match="vmap"):
        model.log_likelihood(pp.stack([events, events]))
    with pytest.raises(TypeError, match="from_times"):
        model.log_likelihood(np.ones(3))
