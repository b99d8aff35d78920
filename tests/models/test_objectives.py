"""The hand-written expansions against automatic differentiation of the likelihood."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxpp as pp
from jaxpp import laws
from jaxpp._algorithms.objective import AutomaticObjective
from jaxpp._data.checks import type_count
from jaxpp._data.datasets import Datasets
from jaxpp._data.stretches import ScoredStretches
from jaxpp._summation import features
from jaxpp._verbs.fitting import search
from jaxpp._verbs.fitting.fit import FitStructure
from jaxpp._verbs.inputs import model_and_batch
from jaxpp.kernels import Exponential, Histogram, Omori, PowerLaw, SumExponential

from ..helpers import accelerator_variants, assert_trees_close

LINKS = np.random.default_rng(0).uniform(0.02, 0.2, (3, 3, 2))
DECAYS = np.random.default_rng(1).uniform(0.5, 5, (3, 3, 2))
RATES = [0.3, 0.05, 0.6]
TRENDS = [pp.rates.LogLinear(-k / 2, 0.02 * k - 0.01) for k in range(3)]


class Impact(eqx.Module):
    slope: float = 0.4
    floor: float = 0.3

    def __call__(self, mark):
        return jnp.exp(self.slope * mark) + self.floor**2


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def etas(*law):
    return pp.ETAS(0.4, 0.05, 0.9, 0.03, 1.1, 0.0, *law)


CASES = [
    pytest.param(lambda: pp.Hawkes(0.7, Exponential(0.4, 1.5)), (), id="single"),
    pytest.param(lambda: pp.Hawkes(RATES, SumExponential(LINKS, DECAYS)), (), id="per-pair"),
    pytest.param(
        lambda: pp.Hawkes(RATES, Exponential(LINKS[..., 0], DECAYS[..., 0])), (), id="one-per-pair"
    ),
    pytest.param(lambda: pp.Hawkes(RATES, Exponential(LINKS[..., 0], 2.0)), (), id="shared"),
    pytest.param(
        lambda: pp.Hawkes(RATES, SumExponential(LINKS, DECAYS[0, 0])), "kernel.decay", id="fixed"
    ),
    pytest.param(lambda: etas(pp.laws.GutenbergRichter(1.0)), (), id="etas"),
    slow(etas, ("c", "alpha"), id="etas-held"),
    slow(etas, ("c", "p", "alpha"), id="etas-linear"),
    slow(lambda: pp.Hawkes(0.7, SumExponential([0.2, 0.3], [1.0, 9.0])), (), id="sum"),
    slow(lambda: pp.Hawkes(RATES, SumExponential(LINKS, DECAYS)), "kernel.decay", id="pairs-fixed"),
    slow(lambda: pp.Hawkes(TRENDS[0], Exponential(0.4, 1.5)), (), id="trend"),
    slow(lambda: pp.Hawkes(TRENDS[0], Omori(0.1, 0.2, 0.9)), (), id="trend-omori"),
    slow(
        lambda: pp.Hawkes(TRENDS, PowerLaw(LINKS[..., 0], 0.3, 1.2), impact=Impact()),
        "baseline.1.slope",
        id="trends-power-marks",
    ),
    slow(
        lambda: pp.Hawkes(
            [*TRENDS[:2], pp.rates.PiecewiseConstant([9.0], [0.4, 0.7])],
            Exponential(LINKS[..., 0], DECAYS[..., 0]),
            marks=pp.laws.Gamma(2.0, 2.0),
            impact=Impact(),
        ),
        (),
        id="unlike-rates-pairs-marks",
    ),
    slow(
        lambda: pp.Hawkes(TRENDS, SumExponential(LINKS, DECAYS[0, 0]), impact=Impact()),
        "baseline",
        id="held-trends-sum-marks",
    ),
    slow(
        lambda: pp.Hawkes(RATES, Histogram(LINKS, [0.0, 0.5, 2.0]), impact=lambda m: 1 + m),
        (),
        id="histogram-marks",
    ),
]


def awkward_batch(types):
    """With histories, an empty sequence, and ties within and across types and at the ends."""
    rng, sequences = np.random.default_rng(1), []
    for count, now in [(60, 4.0), (0, 1.0), (3, 0.0), (25, 7.5)]:
        times = np.sort([0, 0, 20, 20, *np.round(rng.uniform(0, 20, count) * 2) / 2])[:count]
        columns = {"types": rng.integers(0, types, count), "marks": rng.exponential(size=count)}
        events = pp.Events.from_times([*times[:-1], 20.0][:count], pp.Interval(0, 20), **columns)
        sequences.append(events.split(now)[1])
    return pp.stack(sequences)


def dense_expansion(problem):
    """Value, gradient and curvature of the free parameters, in pytree order, for each dataset."""
    datasets, coordinates = np.arange(problem.data.count), problem.coordinates
    value, gradient, curvature = problem.quadratic_model(problem.given_start(), datasets)
    order = np.argsort(coordinates.order)
    order = order[coordinates.free[order]]
    matrices = []
    for blocks, border, corner in zip(*curvature, strict=True):
        border = border.reshape(blocks.shape[0] * blocks.shape[1], len(corner))
        matrices.append(np.block([[linalg.block_diag(*blocks), border], [border.T, corner]]))
    return value, gradient[:, order], np.stack(matrices)[:, order][:, :, order]


# They touch, end at ties, begin within a history, and lie outside a window. One type has none.
STRETCHES = [[(0, 2), (3.5, 6), (6, 7.5), (9.2, 9.3), (12, 20)], [(5, 14.5)], []]


def in_stretches(batch, types):
    each = [np.reshape(x, (-1, 2)) for x in STRETCHES[:types]]
    return replace(batch, _stretches=ScoredStretches.of([each] * len(batch)))


@pytest.mark.parametrize(("make", "fixed"), CASES)
def test_expansions_match_automatic_ones_pooled_and_apart(make, fixed, monkeypatch):
    check_expansions(make(), awkward_batch(type_count(make())), fixed, monkeypatch)


IN_STRETCHES = ("single", "per-pair", "shared", "fixed", "etas", "trends-power-marks")
IN_STRETCHES += ("unlike-rates-pairs-marks", "histogram-marks")


@pytest.mark.slow
@pytest.mark.parametrize(("make", "fixed"), [x for x in CASES if x.id in IN_STRETCHES])
def test_so_do_those_in_each_types_own_stretches(make, fixed, monkeypatch):
    types = type_count(make())
    check_expansions(make(), in_stretches(awkward_batch(types), types), fixed, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("decay", [2.0, DECAYS[..., 0]], ids=["shared", "per-pair"])
def test_and_in_stretches_that_the_types_share(decay, monkeypatch):
    model = pp.Hawkes(RATES, Exponential(LINKS[..., 0], decay))
    check_expansions(model, in_stretches(awkward_batch(3), 1), (), monkeypatch)


def check_expansions(model, batch, fixed, monkeypatch):
    # Blocks of 32 events, and a lone row shared among the cores.
    monkeypatch.setenv("JAXPP_CHUNK_BYTES", "1024")
    monkeypatch.setattr(search, "_THOROUGH_WORK", 0)
    model, batch = model_and_batch("fit", model, batch, instead="")
    apart, pooled = (
        FitStructure(fixed, None, None).problem(model, Datasets.of(batch, pooled=x))
        for x in (False, True)
    )
    assert not isinstance(apart.objective, AutomaticObjective)
    automatic = replace(apart)
    vars(automatic)["objective"] = AutomaticObjective(apart.free)
    expected = dense_expansion(automatic)
    # A power is a sum of exponentials to 1e-8, and each derivative in its scale costs 1.5 digits.
    is_power = isinstance(model.kernel, PowerLaw | Omori)
    tolerances = (1e-8, 1e-6, 3e-5) if is_power else (1e-10,) * 3
    for problem, wanted in [
        (apart, expected),
        (pooled, jax.tree.map(lambda x: x.sum(0, keepdims=True), expected)),
    ]:
        for *pair, tolerance in zip(dense_expansion(problem), wanted, tolerances, strict=True):
            np.testing.assert_allclose(*pair, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_an_accelerators_groups_of_targets_give_the_same_expansion(monkeypatch):
    def expansion():
        model = pp.Hawkes(RATES, Exponential(LINKS[..., 0], DECAYS[..., 0]))
        model, batch = model_and_batch("fit", model, awkward_batch(3), instead="")
        return dense_expansion(
            FitStructure((), None, None).problem(model, Datasets.of(batch, pooled=True))
        )

    expected = expansion()
    # The second group is half padding.
    monkeypatch.setattr(features, "_TARGETS_AT_ONCE", 2)
    with accelerator_variants():
        assert_trees_close(expansion(), expected, rtol=1e-10, atol=1e-10)


def renewal_hawkes(gaps=None, kernel=None, start="fresh"):
    return pp.RenewalHawkes(gaps or laws.Weibull(0.7, 1.5), kernel or Exponential(0.5, 2.0), start)


def unlike_clocks():
    return [laws.Weibull(0.7, 1.5), laws.LogNormal(0.0, 1.0), laws.Weibull(1.2, 4.0)]


RENEWAL_CASES = [
    pytest.param(renewal_hawkes, (), id="weibull"),
    slow(lambda: renewal_hawkes(kernel=Exponential(0.0, 2.0)), (), id="no-children"),
    slow(lambda: renewal_hawkes(kernel=Exponential(1e-12, 2.0)), "gaps", id="held-gaps"),
    slow(lambda: renewal_hawkes(laws.Gamma(2.0, 1.5), start="delayed"), "kernel", id="delayed"),
    slow(lambda: renewal_hawkes(laws.LogNormal(0.0, 1.0), start="event"), (), id="founded"),
    slow(lambda: renewal_hawkes(kernel=PowerLaw(0.5, 0.3, 1.2)), (), id="power"),
    slow(lambda: renewal_hawkes(kernel=SumExponential([0.2, 0.3], [1.0, 9.0])), (), id="sum"),
    slow(
        lambda: renewal_hawkes(kernel=Histogram([0.1, 0.0, 0.2, *[0.02] * 5], np.arange(9) / 8)),
        (),
        id="histogram",
    ),
    slow(lambda: renewal_hawkes(start=laws.Lomax(2.0, 3.0)), (), id="first-gap"),
    slow(
        lambda: pp.RenewalHawkes(
            unlike_clocks(),
            Exponential(LINKS[..., 0], DECAYS[..., 0]),
            laws.Exponential(0.3),
            marks=laws.Weibull(1.2, 1.0),
            impact=Impact(),
        ),
        "gaps.2.shape",
        id="types-pairs-marks",
    ),
    slow(
        lambda: renewal_hawkes(unlike_clocks(), SumExponential(LINKS, DECAYS[0, 0]), "event"),
        (),
        id="types-founded-sum",
    ),
]


@pytest.mark.parametrize(("make", "fixed"), RENEWAL_CASES)
def test_the_renewal_hawkes_expansion_matches_the_automatic_one(make, fixed):
    check_renewal_expansion(make, fixed, in_stretches=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "fixed"), [x for x in RENEWAL_CASES if x.id in ("weibull", "types-founded-sum")]
)
def test_so_does_the_renewal_hawkes_one_in_stretches(make, fixed):
    check_renewal_expansion(make, fixed, in_stretches=True)


def check_renewal_expansion(make, fixed, in_stretches):
    """With a burst of several blocks, and windows that open at a block's edge and inside one."""
    rng = np.random.default_rng(2)
    times = np.sort(np.append(rng.uniform(0, 100, 120), 40 + rng.exponential(0.3, 200)))
    types, marks = rng.integers(0, type_count(make()), 320), rng.exponential(size=320)
    whole = [
        pp.Events.from_times(times[:n], pp.Interval(0, 100), types=types[:n], marks=marks[:n])
        for n in (320, 200, 128, 1, 0)
    ]
    if in_stretches:
        # They touch at an event, hold no event, and end within the burst.
        first = [(0, times[9]), (times[9], 20), (20.01, 20.02), (times[70], 40.2), (40.4, 100)]
        own = dict(enumerate([first, [(30, 60)], []][: type_count(make())]))
        whole = [x.scored_in(own if len(own) > 1 else first) for x in whole]
    opens = [(times[63] + times[64]) / 2, 40.1, 0.0, 99.0, 1.0]
    batch = pp.stack([x.split(t)[1] for x, t in zip(whole, opens, strict=True)])
    model, batch = model_and_batch("fit", make(), batch, instead="")
    problem = FitStructure(fixed, None, None).problem(model, Datasets.of(batch, pooled=False))
    automatic = replace(problem)
    vars(automatic)["objective"] = AutomaticObjective(problem.free)
    for found, expected in zip(*map(dense_expansion, (problem, automatic)), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)
