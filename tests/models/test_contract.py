"""What every model promises, in time and in space, checked with four programs for each.

`.ci/run` runs all of this. The checks that need programs of their own are in test_contract_slow.
"""

import dataclasses
import inspect
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxpp as pp
from jaxpp._data.interval import during
from jaxpp._data.realisation import columns_of, with_columns
from jaxpp._numerics.arrays import take
from jaxpp._parts.parameters import Domain, leaves_of, with_values

from ..helpers import (
    SIGNIFICANCE,
    assert_mean,
    assert_trees_close,
    counting_compilations,
    through_equinox,
)
from . import invariance
from .cases import (
    CAPACITY,
    END,
    NAMES,
    ROWS,
    START,
    Case,
    case_fixture,
    floats,
    is_approximate,
    parametrize_cases,
    places,
)

QUICK = {"poisson", "hawkes", "space-poisson"}
cases, case = pytest.mark.cases, case_fixture()


def pytest_generate_tests(metafunc):
    parametrize_cases(metafunc, lambda name: [pytest.mark.core] * (name not in QUICK))


def test_every_public_model_and_part_is_in_the_catalogue():
    def classes_in(node):
        children = jax.tree.leaves(
            node, is_leaf=lambda x: x is not node and isinstance(x, eqx.Module)
        )
        return {type(node)}.union(*(classes_in(x) for x in children if isinstance(x, eqx.Module)))

    covered = set().union(*(classes_in(Case(name).model) for name in NAMES))
    modules = (pp.kernels, pp.rates, pp.laws, pp.fields)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    public += [x for x in vars(pp).values() if inspect.isclass(x) and hasattr(x, "draw")]
    public += [getattr(pp.neural, x) for x in pp.neural.__all__ if not x.startswith("Abstract")]
    assert set(public) - covered == {pp.kernels.AbstractKernel, pp.laws.AbstractLaw, pp.laws.Borel}


def test_is_a_pytree_of_arrays_that_can_be_saved(case):
    saved = (case.model, jax.device_put(take(case.paths, 0)))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(case.model))
    assert eqx.tree_equal(pickle.loads(pickle.dumps(saved)), through_equinox(saved), saved)


def test_samples_are_inside_their_window_and_finitely_padded(case):
    paths = case.paths
    assert paths.ok.all()
    assert 20 < paths.count.mean() < 60
    assert all(np.isfinite(x).all() for x in floats(paths))
    if case.has_places:
        assert case.area.contains(paths.coords[:ROWS]).all()
    if not case.in_time:
        assert case.window.contains(paths.coords[:ROWS]).all()
        return
    for times in paths.to_numpy()[:ROWS]:
        assert times[0] >= START
        assert np.all(np.diff([*times, END]) > 0)


def test_overflow_is_reported_and_more_capacity_gives_the_same_realisation(case):
    roomy = take(case.paths, slice(512))
    capacity = int(np.median(roomy.count)) - isinstance(case.model, pp.Binomial)
    tight = case.sample(capacity=capacity)
    assert_array_equal(np.unique(tight.status[tight.status != 0]), [pp.Status.OVERFLOW])
    assert not np.any((tight.status == 0) & (roomy.count > capacity))
    if "density" in case.traits and not isinstance(case.model, pp.Thinned | pp.Mapped):
        # Other models need room for what they do not show, too.
        assert_array_equal(tight.status != 0, roomy.count > capacity)
        assert_array_equal(tight.count, np.minimum(roomy.count, capacity))
    if (rows := np.flatnonzero(tight.status == 0)).size:
        assert_array_equal(tight.count[rows], roomy.count[rows])
        found, wanted = (jax.tree.leaves(columns_of(take(x, rows))) for x in (tight, roomy))
        for short, long in zip(found, wanted, strict=True):
            assert_allclose(short, long[:, :capacity], rtol=1e-12, atol=1e-14)


def test_new_values_do_not_recompile(case):
    other = case.nudged(-0.05)
    case.sample()
    with counting_compilations() as compiled:
        paths = case.sample(other)
    assert not compiled
    assert paths.ok.all()


def invalid_models(case):
    """With each parameter in turn NaN, and negative if it may not be."""
    for leaf in leaves_of(case.model):
        if eqx.is_inexact_array(leaf.value):
            is_signed = leaf.domain in (Domain.REAL, Domain.CONSTANT, Domain.EDGE)
            for value in [np.nan] + [1.5 * leaf.domain.floor - 1] * (not is_signed):
                yield with_values(case.model, {leaf.name: np.full_like(leaf.value, value)})


def backwards(window):
    """A window that only `jit` could have let through."""
    if isinstance(window, pp.Interval):
        return during(window, window.exact_end, window.exact_start)
    return jax.tree.map(lambda x: x * np.nan, window)


def test_bad_input_is_reported_by_the_sampler(case):
    for model in invalid_models(case):
        assert_array_equal(case.sample(model).status, pp.Status.INVALID_PARAMETERS)
    assert_array_equal(case.sample(window=backwards(case.window)).status, pp.Status.INVALID_WINDOW)


@cases("functionals")
def test_functionals_match_the_sampler(case):
    x, live = places(case.paths), np.asarray(case.paths.mask)
    # The strong one needs a region of few points, or paths too rare to draw make up its mean.
    last = (0.9 if case.in_time else 0.82, 2)
    # Weak and strong test functions, which see the first moments and the chance of few points.
    for level, slope, ends in [
        (0.03, 0.03, (0, 2)),
        (0.2, -0.05, (0.15, 0.6)),
        (1.5, 0, last),
    ]:
        (f, on_host), region = case.test_function(level, slope), case.region(*ends)
        if case.in_time:
            inside = (x >= region.to_numpy()[0]) & (x <= region.to_numpy()[1])
        else:
            inside = np.all((x >= region.lower[None, None]) & (x <= region.upper[None, None]), -1)
        drawn = np.exp(-np.sum(on_host(x), axis=1, where=live & inside))
        logs, error = case.log_laplace(f, region)
        spread = np.hypot(drawn.std() / np.sqrt(len(drawn)), error * np.exp(logs))
        assert abs(drawn.mean() - np.exp(logs)) < 4 * spread
        assert error < 0.02 * abs(logs)


@cases("functionals")
def test_bad_input_gives_nan_from_a_functional(case):
    f, region = case.test_function(0.1, 0.0)[0], case.region(0.2, 0.7)
    assert np.isnan(case.log_laplace(f, region, next(invalid_models(case)))).all()
    assert np.isnan(case.log_laplace(f, region, list(invalid_models(case))[-1])).all()
    assert np.isnan(case.log_laplace(f, region, window=backwards(case.window))).all()


@cases("density", "intensity")
def test_rescaled_samples_are_unit_poisson_and_a_wrong_model_is_not(case):
    # A wrong hidden clock moves the residuals least, and takes more paths to show.
    is_faint = isinstance(case.model, pp.RenewalHawkes)
    data = case.scored(case.paths) if is_faint else case.data

    def streams(compensator):
        totals = compensator.reshape(*compensator.shape[:2], -1)
        joined = totals[:, :-1] + (np.cumsum(totals[:, -1], 0) - totals[:, -1])[:, None]
        scored = np.asarray(data.mask) & (places(data) > START)
        own = [scored & (np.asarray(data.types) == kind) for kind in range(totals.shape[-1])]
        return [np.diff(joined[..., kind][x], prepend=0) for kind, x in enumerate(own)]

    for gaps in streams((case.score(data) if is_faint else case.scores)[3]):
        assert stats.kstest(gaps, "expon").pvalue > SIGNIFICANCE
        assert stats.pearsonr(gaps[1:], gaps[:-1]).pvalue > SIGNIFICANCE
    wrong = case.score(data, case.nudged(np.resize([0.15, 0.02], case.free[0].size)))
    assert min(stats.kstest(gaps, "expon").pvalue for gaps in streams(wrong[3])) < 1e-6


@cases("density", "parameters")
def test_the_likelihood_is_the_density_of_the_samples(case):
    """The mean score is zero, and so is the mean of a likelihood ratio less one."""
    for direction in np.eye(case.free[0].size):
        assert_mean(case.along(case.scores[1], direction), 0.0, slack=1e-7)
    other = case.score(case.data, case.nudged(np.resize([0.03, -0.02], case.free[0].size)))
    assert_mean(np.exp(other[0] - case.scores[0]), 1.0)


@cases("likelihood", "parameters")
def test_the_gradient_is_the_slope_of_the_likelihood(case):
    data, slopes = take(case.data, slice(ROWS)), take(case.scores[1], slice(ROWS))
    for direction in np.eye(case.free[0].size):
        values = [case.score(data, case.nudged(x * 2e-5 * direction))[0] for x in (2, 1, -1, -2)]
        expected = np.dot([-1, 8, -8, 1], values) / (12 * 2e-5)
        noise = 1e-4 if is_approximate(case.model) else 1e-7
        assert_allclose(case.along(slopes, direction), expected, rtol=1e-6, atol=noise)


@cases("intensity")
def test_the_likelihood_is_the_log_intensities_less_the_compensator(case):
    data, (value, _, intensity, compensator) = case.data, case.scores
    if case.has_places:
        intensity = jax.vmap(case.model.intensity_at)(data.times, data.coords, data)
    rates = intensity[:, :CAPACITY].reshape(*data.times.shape, -1)
    own = np.take_along_axis(rates, np.asarray(data.types)[..., None], -1)[..., 0]
    scored = np.asarray(data.mask) & (places(data) > START)
    expected = np.log(np.where(scored, own, 1)).sum(1) - compensator[:, -1].reshape(
        len(data), -1
    ).sum(1)
    if case.name == "custom-marked":
        stress = 0.6 * (places(data) - START) - 0.28 * (np.cumsum(data.marks, 1) - data.marks)
        law = stats.weibull_min(2, scale=1 + np.tanh(stress) / 4)
        expected += np.sum(law.logpdf(data.marks), axis=1, where=scored)
    elif case.name == "marked-by-time":
        law = stats.weibull_min(2, scale=np.exp(0.1 + 0.3 * np.sin(places(data) / 3)))
        expected += np.sum(law.logpdf(data.marks), axis=1, where=scored)
    elif case.name == "thinned-by-mark":
        kept = special.expit(3 * (data.marks - 0.5 - 0.02 * places(data)) + 1)
        joint = 3 * stats.weibull_min.pdf(data.marks, 1.5) * kept
        expected += np.sum(np.log(np.where(scored, joint / own, 1)), axis=1)
    elif data.marks is not None:
        law = next(
            filter(None, (getattr(case.model, x, 0) for x in ("marks", "magnitudes", "law")))
        )
        logs = law.log_density(data.marks - float(getattr(case.model, "m0", 0)))
        expected += np.sum(np.asarray(logs), axis=1, where=scored)
    assert_allclose(value, expected, rtol=1e-10, atol=1e-6 if is_approximate(case.model) else 1e-10)


@cases("intensity")
def test_the_compensator_is_the_integral_of_the_intensity(case):
    # Gauss-Legendre panels that end at every half unit, for rates that jump, and that shrink
    # towards every event, for intensities that are infinite there.
    events = take(case.data, 0)
    start, kinks = (
        events.window.to_numpy()[0],
        getattr(getattr(case.model, "kernel", None), "edges", []),
    )
    # A histogram is constant on each panel, and a node near its end could count as on the edge.
    lags = kinks if len(kinks) else 0.25 ** np.arange(1, 22)
    graded = np.add.outer([START, *case.paths[0].to_numpy()], [0, *lags]).ravel()
    # Where a relu bends is not among the edges, so it gets narrow panels.
    bends = getattr(case.model, "link", "") == "relu"
    even = np.arange(START, END + 0.1, 1 / 64 if bends else 0.5)
    edges = np.unique(np.clip([*graded, *even], start, END))
    nodes, weights = np.polynomial.legendre.leggauss(1 if len(kinks) else 12)
    half = np.diff(edges)[:, None] / 2

    def at(t):
        rows = np.resize(t, (-(-t.size // (CAPACITY + 1)), CAPACITY + 1))
        outputs = case.score(take(case.data, np.zeros(len(rows), int)), t=rows)[2:]
        return [x.reshape(rows.size, -1)[: t.size].reshape(*t.shape, -1) for x in outputs]

    panels = np.einsum("pn,pnk->pk", half * weights, at(edges[:-1, None] + half * (nodes + 1))[0])
    tolerance = 1e-5 if bends else 1e-8
    assert_allclose(at(edges[1:])[1], np.cumsum(panels, 0), rtol=tolerance, atol=tolerance)


@cases("likelihood")
def test_padding_changes_nothing(case):
    data = take(case.data, slice(ROWS))
    t = np.c_[places(data), data.window.to_numpy()[1]] if case.has_intensity else None
    for filler in (-1e30, 5.0, 1e30):

        def spoil(x, filler=filler):
            live = np.asarray(data.mask).reshape(ROWS, -1, *(1,) * (x.ndim - 2))
            return np.where(live, x, filler if x.dtype.kind == "f" else 99).astype(x.dtype)

        spoiled = with_columns(data, jax.tree.map(spoil, columns_of(data)))
        assert_trees_close(case.score(spoiled, t=t), take(case.scores, slice(ROWS)), rtol=1e-13)


@cases("intensity")
def test_no_events_score_minus_the_compensator(case):
    data = take(case.data, slice(ROWS))
    value, slopes, _, compensator = case.score(dataclasses.replace(data, count=0 * data.count))
    assert_allclose(value, -compensator[:, -1].reshape(ROWS, -1).sum(1), rtol=1e-8)
    assert all(np.isfinite(x).all() for x in floats(slopes))


@cases("likelihood")
def test_bad_input_gives_nan_from_every_score_and_stays_in_its_row(case):
    data = take(case.data, slice(ROWS))
    for model in invalid_models(case):
        value, _, *others = case.score(data, model)
        assert all(np.isnan(x).all() for x in (value, *others))
    # As an overflow leaves them: the first few events alone.
    is_cut = np.arange(ROWS) % 2 == 1
    status = np.where(is_cut, pp.Status.OVERFLOW, 0).astype(np.int32)
    cut = dataclasses.replace(data, count=np.where(is_cut, 3, data.count), status=status)
    t = np.c_[places(data), data.window.to_numpy()[1]] if case.has_intensity else None
    value, _, *others = found = case.score(cut, t=t)
    assert all(np.isnan(x[is_cut]).all() for x in (value, *others))
    assert_trees_close(
        take(found, ~is_cut), take(case.scores, np.flatnonzero(~is_cut)), rtol=1e-8, atol=1e-9
    )


def test_the_origin_changes_nothing(case):
    invariance.check_frame(case.name, case.frames()["far"])


@cases("free units")
@pytest.mark.parametrize("unit", ["large", "small"])
def test_the_unit_changes_nothing(case, unit):
    invariance.check_frame(case.name, case.frames()[unit])


def test_a_longer_window_changes_nothing_in_a_region(case):
    invariance.check_longer_window(case)


@cases("long run")
def test_a_long_window_gives_the_closed_form_moments(case):
    invariance.check_long_run_functional(case)
