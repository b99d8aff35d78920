import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpp as pp
from jaxpp.kernels import Exponential, SumExponential
from jaxpp.rates import Function, LogLinear, PiecewiseConstant

from ..helpers import assert_trees_close


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Exponential(0.5, -1.0), "`decay` must be positive"),
        (lambda: Exponential(0.5, 0.0), "`decay` must be positive"),
        (lambda: Exponential([[0.1, -0.2], [0, 0]], 1.0), r"`branching`.*-0.2.* at index \[0, 1\]"),
        (lambda: Exponential([0.1, 0.2], 1.0), r"\[types, types\]"),
        (lambda: Exponential(np.ones((2, 2)), [1.0, 2.0]), "Mismatched shapes"),
        (lambda: SumExponential(0.5, 1.0), r"\[k\]"),
        (lambda: SumExponential([0.1, 0.2], [1.0]), "Mismatched shapes"),
        (lambda: pp.Hawkes(-1.0, Exponential(0.5, 1.0)), "`baseline` must be non-negative"),
        (lambda: pp.Hawkes([1.0, 1.0], Exponential(0.5, 1.0)), "Mismatched shapes"),
        (lambda: pp.Hawkes(1.0, 0.5), "`kernel` must be a kernel"),
        (lambda: pp.Poisson(np.nan), "`rate`.*nan"),
        (lambda: pp.Poisson(np.inf), "`rate`.*inf"),
        (lambda: pp.Poisson("fast"), "`rate` must be numeric"),
        (lambda: pp.Poisson(jnp.exp), "rates.Function"),
        (lambda: PiecewiseConstant([0, 1, 2], [1, 1]), "one more value than breaks"),
        (lambda: PiecewiseConstant([2, 1], [1, 1, 1]), "increasing"),
        (lambda: LogLinear(0.0, np.nan), "`slope` must be finite"),
        (lambda: Function(jnp.exp, bound=-1.0), "`bound`"),
        (lambda: Function(2.0), "`fn` must be a function"),
    ],
)
def test_constructors_name_what_is_wrong(precision, build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_constructors_let_tracers_through_to_be_reported_as_data():
    def draw(decay):
        model = pp.Hawkes(1.0, Exponential(0.5, decay))
        return model.sample(jax.random.key(0), pp.Interval(0, 3), capacity=32).ok

    np.testing.assert_array_equal(
        jax.vmap(draw)(jnp.array([1, -1, jnp.nan, jnp.inf])), [1, 0, 0, 0]
    )


def test_verbs_check_models_that_were_edited():
    model = eqx.tree_at(lambda m: m.kernel.decay, pp.Hawkes(1.0, Exponential(0.5, 1.0)), -2.0)
    with pytest.raises(ValueError, match=r"`kernel\.decay` must be positive"):
        pp.simulate(jax.random.key(0), model, pp.Interval(0, 1))


def test_unconstrain_round_trips_and_skips_constants(precision):
    model = pp.Poisson(PiecewiseConstant([1.0], [0.0, 3.0]))
    free, rebuild = pp.unconstrain(model)
    assert list(free) == ["rate.values"]
    assert np.isfinite(free["rate.values"]).all()
    assert_trees_close(rebuild(free), model, rtol=1e-6, atol=1e-18)


def test_unconstrain_serves_a_users_own_optax_loop():
    events = pp.Events.from_times(np.arange(10), pp.Interval(0, 20))
    free, rebuild = pp.unconstrain(pp.Hawkes(5.0, Exponential(0.0, 1.0)), fixed="kernel")
    optimizer = optax.sgd(0.02)
    state = optimizer.init(free)
    gradient = jax.jit(jax.grad(lambda free: -rebuild(free).log_likelihood(events)))
    for _ in range(80):
        updates, state = optimizer.update(gradient(free), state)
        free = optax.apply_updates(free, updates)
    assert rebuild(free).baseline == pytest.approx(0.5)
