"""Path i depends on the key and on i alone, whatever the kind of key and JAX's settings."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp

from ..helpers import assert_mean

pytestmark = pytest.mark.usefixtures("float32")
KINDS = pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])


class Yule(eqx.Module):
    def initial_state(self, start):
        return 1.0

    def update(self, state, elapsed, kind):
        return state + 1

    def intensity(self, state, elapsed):
        return state

    def bound(self, state, elapsed):
        return state


@pytest.mark.core
@KINDS
def test_an_overflowed_path_is_not_drawn_afresh(impl):
    paths = pp.simulate(jax.random.key(0, impl=impl), pp.Custom(Yule()), (0, 5), 1000)
    assert_mean(paths.count, np.expm1(5))


@KINDS
def test_every_verb_draws_the_path_of_the_folded_key(impl):
    key, model = jax.random.key(7, impl=impl), pp.Poisson(3.0)
    paths = pp.simulate(key, model, (0, 5), 20)
    alone = model.sample(jax.random.fold_in(key, 13), (0, 5), capacity=64)
    assert_allclose(paths[13].to_numpy(), alone.to_numpy())
    mean = pp.expectation(key, model, lambda x: x.count, (0, 5), 20).value
    assert_allclose(mean, np.mean(np.asarray(paths.count)), rtol=1e-6)


@KINDS
@pytest.mark.parametrize(
    "draw",
    [
        lambda key: pp.laws.Exponential(1.0).sample(key, 3),
        lambda key: pp.constructions.from_measure(key, 2.0, jax.random.normal, capacity=8).values,
        lambda key: pp.exclusion.Exclusion([(1, 2)]).arrows(key, 4, 1.0, capacity=32).events.marks,
        pytest.param(
            lambda key: pp.credit.DefaultTime(1.0).sample(key, 50.0, 3), marks=pytest.mark.slow
        ),
    ],
    ids=["law", "measure", "arrows", "default"],
)
def test_a_draw_under_vmap_is_the_draw_alone(impl, draw):
    keys = jax.random.split(jax.random.key(1, impl=impl), 3)
    assert_allclose(jax.vmap(draw)(keys)[2], draw(keys[2]), rtol=1e-6)


def random_rate(key):
    return jnp.exp(jax.random.normal(key, (3,))[1])


@pytest.mark.core
@pytest.mark.parametrize(
    "make", [lambda: pp.Poisson(3.0), lambda: pp.Cox(pp.fields.Random(random_rate))]
)
def test_worker_threads_keep_the_callers_settings(make):
    with jax.threefry_partitionable(False):
        few, many = (pp.simulate(jax.random.key(0), make(), (0, 5), n) for n in (4, 20_000))
    assert_array_equal(many.count[:4], few.count)


def test_an_old_style_key_of_another_kind_reaches_the_worker_threads():
    with jax.default_prng_impl("rbg"):
        few, many = (
            pp.simulate(jax.random.PRNGKey(0), pp.Poisson(3.0), (0, 5), n) for n in (4, 20_000)
        )
    assert_array_equal(many.count[:4], few.count)
