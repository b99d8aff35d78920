"""A user's law works under the present names of its methods and under those of version 0.1.0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpp as pp

TIMES, END = np.array([0.5, 1.25, 3.0]), 4.0
RAYLEIGH = stats.rayleigh(scale=1.5)
NAMES = {
    "log_sf": "_log_survival",
    "log_pdf": "_log_density",
    "invert_hazard": "_invert",
    "raw_moment": "_moment",
    "support_end": "_support",
}


class Rayleigh(pp.laws.AbstractLaw):
    scale: jax.Array = pp.parameter("positive")

    def log_sf(self, t):
        return -((t / self.scale) ** 2) / 2


class OldRayleigh(pp.laws.AbstractLaw):
    scale: jax.Array = pp.parameter("positive")

    def _log_survival(self, t):
        return -((t / self.scale) ** 2) / 2

    def _log_density(self, t):
        return super()._log_density(t)

    def _invert(self, hazard):
        return super()._invert(hazard)


class FasterNewOnOld(OldRayleigh):
    """Four times the hazard, which halves the scale."""

    def log_sf(self, t):
        return 4 * super().log_sf(t)


class FasterOldOnNew(Rayleigh):
    def _log_survival(self, t):
        return 4 * super()._log_survival(t)


@pytest.mark.parametrize(
    ("kind", "scale"),
    [(Rayleigh, 1.5), (OldRayleigh, 1.5), (FasterNewOnOld, 3.0), (FasterOldOnNew, 3.0)],
)
def test_samples_gaps_and_delays(kind, scale):
    law, key = kind(scale), jax.random.key(0)
    assert stats.kstest(law.sample(key, 2000), RAYLEIGH.cdf).pvalue > 1e-3

    events = pp.Events.from_times(TIMES, pp.Interval(0.0, END))
    expected = RAYLEIGH.logpdf(np.diff(TIMES, prepend=0)).sum() + RAYLEIGH.logsf(END - TIMES[-1])
    assert_allclose(pp.Renewal(law).log_likelihood(events), expected, rtol=1e-10)

    rates = 1 + 0.5 * RAYLEIGH.pdf(TIMES[:, None] - TIMES).sum(1)
    expected = np.log(rates).sum() - END - 0.5 * RAYLEIGH.cdf(END - TIMES).sum()
    hawkes = pp.Hawkes(1.0, pp.kernels.Delay(0.5, law))
    assert_allclose(hawkes.log_likelihood(events), expected, rtol=1e-10)


@pytest.mark.parametrize("names", [list(NAMES), list(NAMES.values())], ids=["new", "old"])
def test_each_formula_is_used_in_place_of_its_default(names):
    # They contradict each other on purpose, so that no default could give the same numbers.
    formulas = [
        lambda self, t: -t,
        lambda self, t: -2 * t,
        lambda self, hazard: 3 * hazard,
        lambda self, order: 4 * order,
        lambda self: jnp.array(5.0),
    ]
    law = type("Own", (pp.laws.AbstractLaw,), dict(zip(names, formulas, strict=True)))()
    found = [law.log_survival(1.0), law.log_density(1.0), law.inverse_cumulative_hazard(1.0)]
    assert_allclose([*found, law.mean, law.support_end()], [-1, -2, 3, 4, 5])


def test_a_law_without_a_survival_function_names_what_it_lacks():
    class Empty(pp.laws.AbstractLaw):
        pass

    with pytest.raises(TypeError, match="log_sf"):
        Empty()


def test_a_released_name_may_come_from_a_plain_mixin():
    class Tail:
        def _log_survival(self, t):
            return -t / self.scale

    class Law(Tail, pp.laws.AbstractLaw):
        scale: jax.Array = pp.parameter("positive")

    assert_allclose(Law(2.0).log_density(1.0), -0.5 - np.log(2.0))


def test_a_class_written_for_the_first_release_keeps_its_own_meaning_of_the_new_names():
    class Law(pp.laws.AbstractLaw):
        scale: jax.Array = pp.parameter("positive")

        def _log_survival(self, t):
            return -t / self.scale

        def log_sf(self, t):
            return self.log_survival(t)

        def log_pdf(self, t):
            return self.log_density(t)

        def raw_moment(self, order):
            return -1.0

        def is_valid(self, x):
            return x > 0

    class Flat(pp.kernels.AbstractKernel):
        support_end: jax.Array = pp.parameter("positive")

        def _integral(self, t):
            return t / 4

        def _support(self):
            return self.support_end

        def cumulative(self, t):
            return self.integral(t)

        def summation(self, events):
            return "mine"

    class Inherited(Law):
        pass

    for law in (Law(2.0), Inherited(2.0), pp.laws.Mixture([0.5, 0.5], [Law(2.0), Law(2.0)])):
        found = [law.log_survival(1.0), law.log_density(1.0), law.mean]
        assert_allclose(found, [-0.5, -0.5 - np.log(2.0), 2.0])
    assert_allclose(Law(2.0).log_pdf(1.0), -0.5 - np.log(2.0))
    assert_allclose(Flat(1.0).cumulative(3.0), 0.25)
    value = pp.Hawkes(1.0, Flat(1.0)).log_likelihood(pp.Events.from_times(TIMES, (0, END)))
    assert_allclose(value, np.log(1.25) - END - 0.75)
