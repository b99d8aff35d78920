"""What every model promises.

Compilation dominates the cost, so a quick run takes a selection, and `-m slow` takes the rest.
"""

import dataclasses
import functools
import inspect
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxpp as pp
from jaxpp._parts.parameters import leaves_of

from ..helpers import (
    SIGNIFICANCE,
    accelerator_code,
    accelerator_variants,
    approx,
    assert_counts_follow,
    assert_mean,
    assert_trees_close,
    central_differences,
    counting_compilations,
    free_vector,
    through_equinox,
)
from .catalogue import IN_SPACE, MODELS, PRINCIPAL, QUICK, STATEFUL, UNSCORED

START, END, CAPACITY = 2.0, 22.0, 192
# For a model with a random field, enough that their error is small beside that of the paths.
DRAWS = {"key": jax.random.key(9), "n": 8192}
REGION = (5.0, 14.5)
TIMES = np.array([2.1, 3.3, 9.0, 15.0, 22.0])


def pytest_generate_tests(metafunc):
    if "make" in metafunc.fixturenames:
        marked = metafunc.definition.get_closest_marker
        quick = PRINCIPAL if marked("costly") else QUICK
        rows = [
            pytest.param(
                name,
                marks=[pytest.mark.xdist_group(name), *[pytest.mark.slow] * (name not in quick)],
            )
            for name in MODELS
            if (marked("sampling") or name not in UNSCORED)
            and not (marked("explicit") and name in STATEFUL)
        ]
        metafunc.parametrize("make", rows, indirect=True, scope="module")


@pytest.fixture(scope="module")
def make(request):
    yield MODELS[request.param]
    jax.clear_caches()


@pytest.fixture
def model(make):
    return make()


@pytest.fixture
def events(model):
    return draw(model, jax.random.key(1))


def draw(model, key, end=END, capacity=CAPACITY):
    return model.sample(key, pp.Interval(START, end), capacity=capacity)


@functools.cache
def many_paths(make):
    return jax.vmap(draw, (None, 0))(make(), jax.random.split(jax.random.key(2), 3000))


def rebuilt(events, **changes):
    """The same events as a user would bring them."""
    types = np.asarray(events.types)[np.asarray(events.mask)]
    arguments = {"times": events.to_numpy(), "window": events.window, "types": types, **changes}
    if events.marks is not None:
        arguments["marks"] = np.asarray(events.marks)[: len(arguments["times"])]
    if events._types is None:
        del arguments["types"]
    return pp.Events.from_times(**arguments)


def nudged(model, by):
    vector, rebuild = free_vector(model)
    return rebuild(vector + by)


@jax.jit
def everything(model, events):
    """Every method that reads events, and the gradient."""
    if not hasattr(model, "intensity"):
        return events.gaps
    if getattr(model, "start", None) == "stationary":
        _, events = events.split(START + 0.05)
    value, gradient = jax.value_and_grad(lambda m: m.log_likelihood(events))(model)
    return value, gradient, model.intensity(TIMES, events), model.compensator(TIMES, events)


def accuracy(model, exact):
    """Power laws and quadrature have a stated error. All else is `exact` but for rounding."""
    by_sum = isinstance(getattr(model, "kernel", None), pp.kernels.PowerLaw | pp.kernels.Omori)
    return max(exact, 1e-8) if by_sum or not getattr(model, "_has_integral", True) else exact


def test_every_public_model_and_part_is_in_the_catalogue():
    def classes_in(node):
        children = jax.tree.leaves(
            node, is_leaf=lambda x: x is not node and isinstance(x, eqx.Module)
        )
        return {type(node)}.union(*(classes_in(x) for x in children if isinstance(x, eqx.Module)))

    covered = set().union(*(classes_in(make()) for make in MODELS.values()))
    covered = covered.union(*(classes_in(make()[0]) for make in IN_SPACE.values()))
    public = [
        getattr(module, name)
        for module in (pp.kernels, pp.rates, pp.laws, pp.fields)
        for name in module.__all__
    ]
    public += [x for x in vars(pp).values() if inspect.isclass(x) and hasattr(x, "_draw")]
    assert set(public) - covered == {pp.kernels.AbstractKernel, pp.laws.AbstractLaw, pp.laws.Borel}


@pytest.mark.sampling
def test_is_a_pytree_of_arrays_that_can_be_saved(model, events):
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(model))
    assert eqx.tree_equal(pickle.loads(pickle.dumps((model, events))), (model, events))
    assert eqx.tree_equal(through_equinox((model, events)), (model, events))


@pytest.mark.costly
def test_is_a_numpyro_distribution(model, events):
    if getattr(model, "start", None) == "stationary":
        _, events = events.split(START + 0.05)
    law = pp.numpyro.PointProcess(model, (START, END), capacity=CAPACITY)
    assert law.log_prob(events) == approx(everything(model, events)[0])
    assert eqx.tree_equal(law.sample(jax.random.key(1)), draw(model, jax.random.key(1)))


@pytest.mark.sampling
def test_sample_is_sorted_inside_its_window_and_finitely_padded(events):
    times = events.to_numpy()
    assert events.ok
    assert 10 < len(times) == int(events.count) == int(events.mask.sum())
    assert times[0] >= START
    assert np.all(np.diff([*times, END]) > 0)
    assert np.isfinite(events.times).all()


@pytest.mark.costly
@pytest.mark.sampling
def test_more_capacity_gives_the_same_realisation(model, events):
    roomy = draw(model, jax.random.key(1), capacity=1100)
    np.testing.assert_allclose(roomy.to_numpy(), events.to_numpy(), rtol=1e-14)
    np.testing.assert_array_equal(roomy.types[roomy.mask], events.types[events.mask])


@pytest.mark.costly
def test_overflow_is_reported_exactly_when_it_happens(make, model):
    counts = many_paths(make).count
    capacity = int(np.median(counts))
    keys = jax.random.split(jax.random.key(2), 3000)
    tight = jax.vmap(lambda key: draw(model, key, capacity=capacity))(keys)
    np.testing.assert_array_equal(tight.status, np.where(counts > capacity, pp.Status.OVERFLOW, 0))
    np.testing.assert_array_equal(tight.count, np.minimum(counts, capacity))
    np.testing.assert_array_equal(np.isnan(jax.vmap(model.log_likelihood)(tight)), ~tight.ok)


@pytest.mark.costly
@pytest.mark.sampling
def test_vmap_over_keys_parameters_and_windows_matches_a_loop(model):
    def run(model, key, end):
        events = draw(model, key, end)
        return events, everything(model, events)

    cases = [(nudged(model, -0.05 * i), jax.random.key(i), jnp.array(END - i)) for i in range(3)]
    batched = jax.jit(jax.vmap(run))(*jax.tree.map(lambda *x: jnp.stack(x), *cases))
    looped = jax.tree.map(lambda *x: jnp.stack(x), *(run(*case) for case in cases))
    assert_trees_close(batched, looped, rtol=1e-9, atol=1e-9)


def test_padding_changes_nothing(model, events):
    expected = everything(model, events)
    for filler in (-1e30, 5.0, 1e30):
        spoiled = eqx.tree_at(
            lambda e: e.times, events, jnp.where(events.mask, events.times, filler)
        )
        if events._types is not None:
            spoiled = dataclasses.replace(spoiled, _types=jnp.where(events.mask, events.types, 99))
        if events.marks is not None:
            marks = jnp.where(events.mask, events.marks, filler)
            spoiled = dataclasses.replace(spoiled, marks=marks)
        assert_trees_close(everything(model, spoiled), expected, rtol=1e-14)


@pytest.mark.costly
def test_capacity_changes_nothing(model, events):
    full = rebuilt(events, capacity=int(events.count))
    assert_trees_close(everything(model, full), everything(model, events), rtol=1e-11, atol=1e-12)


def test_no_events_score_minus_the_compensator(model, events):
    empty = rebuilt(events, times=[], types=[], capacity=CAPACITY)
    value, gradient, _, compensator = everything(model, empty)
    assert value == approx(-compensator[-1].sum(), rel=accuracy(model, 1e-12))
    assert np.isfinite(ravel_pytree(gradient)[0]).all()


def test_invalid_parameters_are_reported_under_jit(model, events):
    broken = nudged(model, jnp.nan)
    assert draw(broken, jax.random.key(1)).status == pp.Status.INVALID_PARAMETERS
    value, _, intensity, compensator = everything(broken, events)
    assert all(np.isnan(x).all() for x in (value, intensity, compensator))
    backwards = jax.jit(pp.Interval)(END, START)
    assert (
        model.sample(jax.random.key(1), backwards, capacity=CAPACITY).status
        == pp.Status.INVALID_WINDOW
    )


@pytest.mark.costly
def test_likelihood_is_the_log_intensities_less_the_compensator(model, events):
    times, types = events.to_numpy(), np.asarray(events.types[events.mask])
    own = np.asarray(model.intensity(times, events)).reshape(len(times), -1)[
        range(len(times)), types
    ]
    value, _, _, compensator = everything(model, events)
    own = own[np.asarray(model._scored(events))[: len(own)]]
    if events.marks is not None:
        value -= model._marking.log_density_of(events)
    assert value == approx(np.log(own).sum() - compensator[-1].sum(), rel=accuracy(model, 1e-11))


def test_compensator_is_the_integral_of_the_intensity(model, events):
    # Gauss-Legendre panels that end at every half unit, for rates that jump, and that shrink
    # towards every event, for intensities that are infinite there.
    kinks = getattr(getattr(model, "kernel", None), "edges", [])
    graded = np.add.outer(
        [START, *events.to_numpy()], [0, *0.25 ** np.arange(1, 22), *kinks]
    ).ravel()
    edges = np.unique([*graded[graded < END], *np.arange(START, END + 0.1, 0.5), *TIMES])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    values = model.intensity(edges[:-1, None] + half * (nodes + 1), events)
    panels = np.einsum("pn,pn...->p...", half * weights, values)
    expected = [panels[edges[1:] <= t].sum(0) for t in TIMES]
    np.testing.assert_allclose(
        everything(model, events)[3], expected, rtol=accuracy(model, 1e-9), atol=1e-12
    )


@pytest.mark.costly
def test_split_scores_add_up_and_the_intensity_carries_on(model, events):
    whole, _, intensity, compensator = everything(model, events)
    for t in (START, 9.0, events.to_numpy()[7], END):
        past, future = events.split(t)
        later, _, later_intensity, later_compensator = everything(model, future)
        earlier, *_ = everything(model, past)
        assert earlier + later == approx(whole, rel=accuracy(model, 1e-10))
        after = np.flatnonzero(t < TIMES)
        np.testing.assert_allclose(
            later_intensity[after], intensity[after], rtol=accuracy(model, 1e-10)
        )
        if t == TIMES[2]:
            np.testing.assert_allclose(
                later_compensator[3], compensator[3] - compensator[2], rtol=accuracy(model, 1e-9)
            )


@pytest.mark.costly
def test_derivatives_to_second_order_in_both_modes(model, events):
    vector, rebuild = free_vector(model)

    def outputs(x):
        model = rebuild(x)
        others = jnp.sum(model.intensity(TIMES, events) + model.compensator(TIMES, events) / 10)
        return jnp.stack([model.log_likelihood(events), others])

    forward, reverse = jax.jit(jax.jacfwd(outputs)), jax.jit(jax.jacrev(outputs))
    first = central_differences(jax.jit(outputs), vector, 1e-5)
    np.testing.assert_allclose(forward(vector), first, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(reverse(vector), forward(vector), rtol=1e-9, atol=1e-11)
    second = central_differences(reverse, vector, 1e-5)
    for hessian in (jax.jacfwd(reverse), jax.jacrev(forward)):
        np.testing.assert_allclose(jax.jit(hessian)(vector), second, rtol=1e-6, atol=1e-7)


def draws_gamma_variates(model):
    """Their slope holds the quantile fixed, where a finite difference holds the key."""
    return isinstance(getattr(model, "field", None), pp.fields.CIR)


@pytest.mark.costly
@pytest.mark.sampling
@pytest.mark.explicit
@pytest.mark.slow
def test_sampled_times_differentiate_with_their_count_held(model):
    if draws_gamma_variates(model):
        pytest.skip("finite differences do not apply")
    vector, rebuild = free_vector(model)

    def early_times(x):
        return jnp.sum(draw(rebuild(x), jax.random.key(1), capacity=64).times[:6] ** 2)

    gradient = jax.jit(jax.grad(early_times))
    first = central_differences(jax.jit(early_times), vector, 1e-6)
    np.testing.assert_allclose(gradient(vector), first, rtol=1e-5, atol=1e-5)
    second = central_differences(gradient, vector, 1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(gradient))(vector), second, rtol=1e-5, atol=1e-5)


def test_rescaled_samples_are_unit_poisson_and_a_wrong_model_is_not(make, model):
    paths = many_paths(make)
    assert np.min(pp.goodness_of_fit(model, paths).p_value) > SIGNIFICANCE
    wrong = nudged(model, np.resize([0.1, 0.02], free_vector(model)[0].size))
    assert np.min(pp.goodness_of_fit(wrong, paths).p_value) < 1e-6
    gaps = pp.residuals(model, paths)
    for stream in gaps if isinstance(gaps, list) else [gaps]:
        assert stats.pearsonr(stream[1:], stream[:-1]).pvalue > SIGNIFICANCE


@pytest.mark.costly
def test_a_forecast_continues_the_path_in_the_models_own_law(make, model):
    past, _ = many_paths(make)[0].split(12.0)
    paths = pp.forecast(jax.random.key(3), model, past, 10.0, 1500)
    assert paths[0].window.to_numpy() == (12, END)
    # Given its past, each continuation must rescale to a unit Poisson process.
    assert np.min(pp.goodness_of_fit(model, paths).p_value) > SIGNIFICANCE
    surprise = jax.vmap(lambda x: model.compensator(13.0, x).sum())(paths)
    assert_mean(np.asarray(paths.count_in(pp.Interval(12, 13))) - np.asarray(surprise), 0.0)


def test_mean_score_is_zero(make, model):
    vector, rebuild = free_vector(model)
    score = jax.grad(lambda x, events: rebuild(x).log_likelihood(events))
    assert_mean(jax.jit(jax.vmap(score, (None, 0)))(vector, many_paths(make)), 0.0)


@pytest.mark.costly
def test_float32_gives_the_same_path_and_the_same_numbers(make, events):
    expected = everything(make(), events)
    with jax.enable_x64(False):
        coarse = draw(make(), jax.random.key(1))
        actual = everything(make(), rebuilt(events))
    assert {leaf.dtype.name for leaf in jax.tree.leaves((actual, coarse.times))} == {"float32"}
    np.testing.assert_allclose(coarse.to_numpy(), events.to_numpy(), rtol=1e-4)
    assert actual[0] == approx(float(expected[0]), abs=5e-5)
    np.testing.assert_allclose(actual[2:], expected[2:], rtol=2e-5, atol=1e-6)
    slopes, exact = ({x.name: x.value for x in leaves_of(tree[1])} for tree in (actual, expected))
    for name in pp.unconstrain(make())[0]:
        np.testing.assert_allclose(slopes[name], exact[name], rtol=1e-4, atol=1e-4)


@pytest.mark.sampling
def test_new_parameter_values_do_not_recompile(model):
    def use(model, key):
        return everything(model, draw(model, key))

    other, keys = nudged(model, 0.1), list(jax.random.split(jax.random.key(0)))
    use(model, keys[0])
    with counting_compilations() as compiled:
        use(other, keys[1])
    assert not compiled


@pytest.mark.costly
def test_fit_finds_the_parameters_that_made_the_data(make, model):
    data = many_paths(make)[:256]
    result = pp.fit(nudged(model, -0.2), data)
    assert result.converged
    assert result.log_likelihood == approx(jax.vmap(result.model.log_likelihood)(data).sum())
    estimate, truth, error = (
        ravel_pytree(x)[0] for x in (result.model, model, result.standard_errors)
    )
    assert np.all(np.abs(estimate - truth) <= 4 * error)


def discount(t):
    return 0.04 + 0.03 * jnp.cos(t / 3)


def discounted(events):
    return jnp.exp(-jnp.sum(jnp.where(events.mask, discount(events.times), 0)))


@pytest.mark.sampling
@pytest.mark.explicit
def test_laplace_functional_matches_the_sampler(make, model):
    exact = pp.laplace_functional(model, discount, (START, END), **DRAWS)
    assert_mean(jax.vmap(discounted)(many_paths(make)), float(exact))


@pytest.mark.costly
@pytest.mark.sampling
@pytest.mark.explicit
def test_count_distribution_matches_the_sampler_and_the_moments(make, model):
    counts = np.asarray(many_paths(make).count_in(pp.Interval(*REGION)))
    pmf = np.asarray(pp.count_pmf(model, (START, END), 15, region=REGION, **DRAWS))
    assert_counts_follow(counts, np.append(pmf, 1 - pmf.sum()))
    mean, variance = map(float, pp.count_moments(model, (START, END), region=REGION, **DRAWS))
    assert_mean(np.c_[counts, (counts - mean) ** 2], [mean, variance])


@pytest.mark.costly
@pytest.mark.explicit
def test_functionals_given_the_past_match_a_forecast(make, model):
    past, _ = many_paths(make)[0].split(12.0)
    paths = pp.forecast(jax.random.key(3), model, past, 10.0, 1500)
    exact = pp.laplace_functional(model, 0.3, (12.0, 14.0), given=past)
    assert_mean(np.exp(-0.3 * np.asarray(paths.count_in(pp.Interval(12, 14)))), float(exact))


@pytest.mark.costly
@pytest.mark.sampling
@pytest.mark.explicit
@pytest.mark.slow
def test_gradient_of_expectation_matches_the_exact_one(model):
    vector, rebuild = free_vector(model)

    def exact(x):
        return pp.laplace_functional(rebuild(x), discount, (START, END), **DRAWS)

    def estimate(x, key):
        return pp.expectation(key, rebuild(x), discounted, (START, END), 400, capacity=CAPACITY)

    slope = jax.jit(jax.grad(exact))(vector)
    if not draws_gamma_variates(model):
        np.testing.assert_allclose(slope, central_differences(exact, vector, 1e-4), atol=1e-6)
    keys, gradient = (
        jax.random.split(jax.random.key(4), 40),
        jax.grad(lambda *x: estimate(*x).value),
    )
    if getattr(model, "start", None) == "stationary":
        with pytest.raises(ValueError, match="would be biased"):
            gradient(vector, keys[0])
        return
    slopes = jax.lax.map(functools.partial(gradient, vector), keys)
    assert_mean(slopes, slope)
    assert np.linalg.norm(slopes.mean(0) - slope) < 0.2 * np.linalg.norm(slope)


def sampled_and_scored(model, key):
    events = draw(model, key)
    return events, everything(model, events)


@pytest.mark.usefixtures("float32")
@pytest.mark.sampling
def test_sampler_and_likelihood_lower_for_accelerators(make):
    assert "stablehlo" in accelerator_code(sampled_and_scored, make(), jax.random.key(0))


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.sampling
def test_functionals_and_their_gradients_lower_for_accelerators(make):
    def program(model, key):
        total = pp.expectation(key, model, discounted, (START, END), 64, capacity=64).value
        if not hasattr(model, "_log_pgfl"):
            return total, None
        total += pp.laplace_functional(model, discount, (START, END), key=key)
        return total, pp.count_pmf(model, (START, END), 7, key=key)

    vector, rebuild = free_vector(make())
    unbiased = getattr(make(), "start", None) != "stationary"
    slope = jax.grad(lambda x, key: program(rebuild(x), key), has_aux=True)
    arguments = (slope, vector) if unbiased else (program, make())
    assert "stablehlo" in accelerator_code(*arguments, jax.random.key(0))


@pytest.mark.slow
@pytest.mark.sampling
def test_accelerator_variants_give_the_same_values(model):
    expected = sampled_and_scored(model, jax.random.key(1))
    with accelerator_variants():
        found = sampled_and_scored(model, jax.random.key(1))
    assert_trees_close(found, expected, rtol=1e-9, atol=1e-11)
