"""Kernels written outside the package: their own fast sums, and both names of each method."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpp as pp
from jaxpp.extend import Summation, exponential_summation
from jaxpp.kernels import AbstractKernel

from ..helpers import approx, assert_trees_close
from .test_kernels import KEY, PAIRS, example, marked_model


class Erlang(AbstractKernel):
    branching: jax.Array = pp.parameter("non-negative")
    decay: jax.Array = pp.parameter("positive")

    def cumulative(self, t):
        x = self.decay * t
        return self.branching * (-jnp.expm1(-x) - x * jnp.exp(-x))


class ErlangSummation(Summation):
    def at_events(self, events):
        decay, branching = self.kernel.decay, jnp.atleast_2d(self.kernel.branching)

        def step(sums, event):
            (zeroth, first), (gap, weight, kind) = sums, event
            factor = jnp.exp(-decay * gap)
            first = factor * (first + gap * zeroth)
            return ((factor * zeroth).at[kind].add(weight), first), branching[kind] @ first

        start = (jnp.zeros(len(branching)),) * 2
        return decay**2 * jax.lax.scan(step, start, (events.gaps, events.weights, events.types))[1]


class FastErlang(Erlang):
    def summation(self):
        return ErlangSummation(self)


class RiseAndFall(AbstractKernel):
    branching: jax.Array = pp.parameter("non-negative")
    decay: jax.Array = pp.parameter("positive")

    def cumulative(self, t):
        return self.branching * jnp.expm1(-self.decay * t) ** 2


class FastRiseAndFall(RiseAndFall):
    def summation(self):
        branching = jnp.stack([2 * self.branching, -self.branching], -1)
        return exponential_summation(self, branching, self.decay * jnp.array([1.0, 2.0]))


@pytest.mark.parametrize(("fast", "plain"), [(FastErlang, Erlang), (FastRiseAndFall, RiseAndFall)])
def test_a_users_summation_matches_the_direct_sums(fast, plain):
    future = example(2)[3].split(6.0)[1]

    @jax.jit
    def results(model):
        gradient = jax.grad(lambda x: x.log_likelihood(future))(model).kernel
        at = [f([7.0, 11.5, 30.0], future) for f in (model.intensity, model.compensator)]
        return model.log_likelihood(future), gradient.branching, gradient.decay, at

    found, expected = (results(marked_model(x(PAIRS, 1.5))) for x in (fast, plain))
    assert_trees_close(found, expected, rtol=1e-10)


def test_a_fit_uses_a_users_summation(monkeypatch):
    times = example(1)[0]
    events, calls = pp.Events.from_times(times, (0, 30)), []
    models = [pp.Hawkes(1.0, x(0.4, 9.0)) for x in (FastErlang, Erlang)]
    at_events = ErlangSummation.at_events
    monkeypatch.setattr(ErlangSummation, "at_events", lambda *x: calls.append(1) or at_events(*x))
    fast, plain = (pp.fit(x, events) for x in models)
    assert calls
    assert fast.log_likelihood == approx(plain.log_likelihood, rel=1e-9)
    assert_allclose(fast.covariance, plain.covariance, rtol=1e-5)


def test_negative_terms_are_kept_out_of_parents_and_forecasts():
    events = pp.Events.from_times(example(1)[0], (0, 30))

    @jax.jit
    def results(model):
        return model.sample_parents(KEY, events), model.forecast_state(events)

    found, expected = (results(pp.Hawkes(0.4, x(0.5, 1.5))) for x in (FastRiseAndFall, RiseAndFall))
    assert_trees_close(found, expected, rtol=1e-12)


def test_the_default_summation_is_the_direct_sum():
    class Delegating(Summation):
        def at_events(self, events):
            return super().at_events(events)

    class Kernel(Erlang):
        def summation(self):
            return Delegating(self)

    # The constructor compares it with the direct sum.
    Kernel(PAIRS, 1.5)


def test_bad_summations():
    class Unweighted(ErlangSummation):
        def at_events(self, events):
            return super().at_events(eqx.tree_at(lambda x: x.weights, events, events.weights**0))

    class Total(Summation):
        def at_events(self, events):
            return jnp.sum(events.weights)

    class Kernel(Erlang):
        make: object = eqx.field(static=True)

        def summation(self):
            return self.make(self)

    for make, error, message in [
        (Unweighted, ValueError, "disagrees with the direct sum"),
        (Total, ValueError, "one number for each slot"),
        (lambda _: Summation, TypeError, "must return an instance"),
        (lambda x: exponential_summation(x, 0.5, 1.0), ValueError, "a last axis over the terms"),
    ]:
        with pytest.raises(error, match=message):
            Kernel(0.5, 1.5, make)


class OldNames(AbstractKernel):
    rate: jax.Array = pp.parameter("non-negative")
    support: float = eqx.field(static=True)

    def _integral(self, t):
        return self.rate * t

    def _rate(self, t):
        return super()._rate(t)

    def _support(self):
        return super()._support() or self.support


class NewNames(AbstractKernel):
    rate: jax.Array = pp.parameter("non-negative")
    support: float = eqx.field(static=True)

    def cumulative(self, t):
        return self.rate * t

    def value_at(self, t):
        return super().value_at(t)

    def support_end(self):
        return super().support_end() or self.support


class NewOverOld(OldNames):
    def support_end(self):
        return super().support_end() / 2


class OldOverNew(NewNames):
    def _support(self):
        return super()._support() / 2


@pytest.mark.parametrize(
    ("kind", "support"), [(OldNames, 2.0), (NewNames, 2.0), (NewOverOld, 4.0), (OldOverNew, 4.0)]
)
def test_a_kernel_may_use_either_name_of_each_method(kind, support):
    kernel, one = kind(0.25, support), jnp.array(1.0)
    assert_allclose(kernel(np.array([1.0, 3.0])), [0.25, 0])
    assert kernel._integral(one) == kernel.cumulative(one) == 0.25
    assert kernel._rate(one) == kernel.value_at(one) == 0.25
    assert kernel._support() == kernel.support_end() == 2
