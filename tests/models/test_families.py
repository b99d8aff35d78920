import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import jaxpp as pp
from jaxpp import laws
from jaxpp.kernels import Delay, Exponential

from ..helpers import SIGNIFICANCE, assert_mean

KEY = jax.random.key(0)


def check_consistent(families):
    count = int(families.events.count)
    parent, generation, family = (
        np.asarray(x)[:count] for x in (families.parent, families.generation, families.family)
    )
    child = np.flatnonzero(parent >= 0)
    assert np.all(parent[child] < child)
    assert_array_equal(generation[child], generation[parent[child]] + 1)
    assert_array_equal(family[child], family[parent[child]])
    assert_array_equal(generation == 0, parent == -1)
    assert_array_equal(family[parent == -1], np.flatnonzero(parent == -1))
    assert_array_equal(*np.unique(family, return_index=True))
    return parent, generation, family


def test_families_of_given_immigrants_have_borel_sizes_and_the_kernels_delays():
    immigrants = pp.Events.from_times(np.arange(5000) / 100, pp.Interval(0, 500))
    families = pp.grow_families(KEY, immigrants, Delay(0.6, laws.Weibull(2.0, 1.5)), capacity=16384)
    parent, _, family = check_consistent(families)
    times = families.events.to_numpy()
    assert_array_equal(times[parent == -1], immigrants.to_numpy())
    delays = (times - times[parent])[parent >= 0]
    assert stats.kstest(delays, stats.weibull_min(2, scale=1.5).cdf).pvalue > SIGNIFICANCE
    sizes = np.bincount(np.minimum(np.bincount(family)[parent[: family.max() + 1] == -1], 12))[1:]
    pmf = np.asarray(laws.Borel(0.6).pmf(np.arange(1, 12)))
    assert stats.chisquare(sizes, 5000 * np.append(pmf, 1 - pmf.sum())).pvalue > SIGNIFICANCE


def test_children_take_their_type_and_delay_from_their_own_pair():
    branching, decay = np.array([[0.1, 0.5], [0.3, 0.0]]), np.array([[1.0, 5.0], [20.0, 1.0]])
    model = pp.Hawkes([1.0, 0.5], Exponential(branching, decay))
    families = pp.simulate(KEY, model, pp.Interval(0, 8000), families=True)
    parent, _, _ = check_consistent(families)
    times, types = families.events.to_numpy(), np.asarray(families.events.types)[: len(parent)]
    for target, source in np.ndindex(2, 2):
        chosen = (parent >= 0) & (types == target) & (types[parent] == source)
        assert_mean(
            np.bincount(parent[chosen], minlength=len(parent))[types == source],
            branching[target, source],
        )
        if chosen.any():
            assert_mean((times - times[parent])[chosen], 1 / decay[target, source])


def by_thinning(rng, end):
    """Renewal Hawkes with Weibull(2, 1) gaps and Exponential(0.6, 2), driven by its intensity."""
    t, last_immigrant, excitation, times = 0.0, 0.0, 0.0, []
    while True:
        bound = 2 * (end - last_immigrant) + excitation
        t += (wait := rng.exponential(1 / bound))
        if t > end:
            return times
        excitation *= np.exp(-2 * wait)
        level, hazard = rng.uniform(0, bound), 2 * (t - last_immigrant)
        if level < hazard + excitation:
            times.append(t)
            excitation += 1.2
            last_immigrant = t if level < hazard else last_immigrant


def test_the_cluster_sampler_agrees_with_one_driven_by_the_intensity():
    model, rng = (
        pp.RenewalHawkes(laws.Weibull(2.0, 1.0), Exponential(0.6, 2.0)),
        np.random.default_rng(0),
    )
    ours = pp.simulate(KEY, model, pp.Interval(0, 5), n=8000).to_numpy()
    theirs = [by_thinning(rng, 5.0) for _ in range(8000)]
    for statistic in (len, sum, lambda times: np.diff([0, *times, 5]).max()):
        assert (
            stats.ks_2samp(
                *(list(map(statistic, x)) for x in (ours, theirs)), method="asymp"
            ).pvalue
            > SIGNIFICANCE
        )


@pytest.mark.slow
def test_a_stationary_hawkes_sample_has_the_exact_mean_and_variance():
    model = pp.Hawkes(0.5, Exponential(0.7, 0.5), start="stationary")
    families = pp.simulate(KEY, model, pp.Interval(0, 4), n=8000, families=True)
    assert sum(-2 in check_consistent(families[i])[0] for i in range(20)) > 10
    rate, gain, fade = 0.5 / 0.3, 1 / 0.3**2, 0.5 * 0.3
    for end in (0.2, 4.0):
        counts = np.asarray(families.events.count_in(pp.Interval(0, end)))
        assert_mean(counts, rate * end)
        assert_mean(
            (counts - rate * end) ** 2,
            rate * (end * gain + (gain - 1) * np.expm1(-fade * end) / fade),
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "rates"),
    [
        (lambda: pp.Hawkes(1.0, Delay(0.5, laws.Lomax(0.005, 1.0)), start="stationary"), [2.0]),
        (
            lambda: pp.Hawkes(
                [1.0, 0.0], Exponential([[0.2, 0.6], [0.5, 0.0]], 0.1), start="stationary"
            ),
            [2.0, 1.0],
        ),
        (
            lambda: pp.RenewalHawkes(laws.Gamma(2.0, 2.0), Exponential(0.5, 2.0), "stationary"),
            [2.0],
        ),
        (
            lambda: pp.RenewalHawkes(
                laws.Weibull(0.5, 0.5), Delay(0.5, laws.Lomax(0.3, 1.0)), "stationary"
            ),
            [2.0],
        ),
    ],
    ids=["heavy-tail", "types", "renewal", "renewal-heavy-tail"],
)
def test_the_stationary_mean_holds_from_the_first_instant(precision, make, rates):
    paths = jax.device_get(pp.simulate(KEY, make(), pp.Interval(0, 3), n=12_000))
    for end in (0.1, 3.0):
        inside = np.asarray(paths.mask) & (paths.times <= end)
        counts = [
            np.sum(inside & (np.asarray(paths.types) == kind), 1) for kind in range(len(rates))
        ]
        assert_mean(np.transpose(counts), end * np.array(rates))


@pytest.mark.slow
def test_a_fresh_start_converges_to_the_stationary_law():
    def counts(start, window):
        model = pp.RenewalHawkes(laws.Weibull(4.0, 1.0), Exponential(0.6, 0.5), start)
        return np.asarray(pp.simulate(KEY, model, window, n=12_000).count_in(pp.Interval(0, 3)))

    stationary, settled = (
        counts("stationary", pp.Interval(0, 3)),
        counts("fresh", pp.Interval(-60, 3)),
    )
    assert stats.ks_2samp(stationary, settled, method="asymp").pvalue > SIGNIFICANCE
    assert stats.levene(stationary, settled).pvalue > SIGNIFICANCE


@pytest.mark.slow
def test_a_stationary_start_without_a_stationary_regime_is_reported_under_jit():
    def draw(branching):
        model = pp.Hawkes(1.0, Exponential(branching, 1.0), start="stationary")
        return model.sample(KEY, pp.Interval(0, 1), capacity=32).status

    assert_array_equal(jax.vmap(draw)(np.array([0.5, 1.0, 3.0, np.nan])), [0, 8, 8, 2])
