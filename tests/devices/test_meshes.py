"""A caller's own mesh and `shard_map`. `test_scaling` runs these again on four devices."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import NamedSharding, P
from jax.sharding import Mesh

import jaxpp as pp

from ..helpers import assert_trees_close
from ..models.catalogue import IN_SPACE, MODELS
from .answers import estimates, hawkes, tail

KEY, WINDOW = jax.random.key(0), (2.0, 22.0)
slow = pytest.mark.slow


def sharded(function, model):
    """`function(model, key)` for a key on each device, and for the first without `shard_map`."""
    mesh, keys = (
        jax.make_mesh((jax.device_count(),), ("x",)),
        jax.random.split(KEY, jax.device_count()),
    )
    own = jax.shard_map(
        jax.vmap(function, (None, 0)), mesh=mesh, in_specs=(P(), P("x")), out_specs=P("x")
    )
    found = jax.jit(own)(model, jax.device_put(keys, NamedSharding(mesh, P("x"))))
    return jax.tree.map(lambda x: np.asarray(x)[-1], found), jax.jit(function)(model, keys[-1])


@pytest.mark.parametrize(
    "name",
    ["hawkes", *(pytest.param(x, marks=slow) for x in ("etas", "renewal-hawkes", "custom"))],
)
def test_the_core_runs_inside_shard_map(name):
    def run(model, key):
        events = model.sample(key, WINDOW, capacity=192)
        return model.log_likelihood(events), model.compensator(9.0, events.split(5.0)[1])

    assert_trees_close(*sharded(run, MODELS[name]()), rtol=1e-10)


@slow
def test_the_rest_of_the_core_runs_inside_shard_map():
    def mean(key, model):
        return pp.expectation(key, model, tail, WINDOW, 50, capacity=128).value

    def run(model, key):
        family = model.sample_families(key, WINDOW, capacity=128)
        own = hawkes(jax.random.uniform(key))
        thomas, window = IN_SPACE["thomas"]()
        points = thomas.sample(key, window, capacity=128)
        return (
            model.sample_parents(key, family.events),
            pp.thin(key, family.events, 0.5)[0].count,
            pp.laplace_functional(own, lambda t: t / 100, WINDOW),
            jax.grad(lambda x: mean(key, hawkes(x)))(own.baseline),
            pp.summaries.ripley_k(points, jnp.array([0.1, 0.2])),
            pp.laws.Gamma(2.0, 1.0).sample(key, (3,)),
            pp.credit.DefaultTime(0.5).sample(key, 50.0),
            pp.exclusion.Exclusion([(0.2, 0.8)]).sample(key, np.arange(6) % 2, [3.0]).current,
        )

    assert_trees_close(*sharded(run, hawkes()), rtol=1e-9)


@slow
def test_a_shared_models_gradient_is_summed_over_the_devices():
    mesh = Mesh(jax.devices(), "x")
    paths = pp.simulate(KEY, hawkes(), WINDOW, 8, mesh=mesh)
    slope = jax.grad(lambda model, paths: jax.vmap(model.log_likelihood)(paths).sum())
    inside = jax.shard_map(slope, mesh=mesh, in_specs=(P(), P("x")), out_specs=P())
    expected = slope(hawkes(), jax.device_get(paths))
    assert_trees_close(jax.jit(inside)(hawkes(), paths), expected, rtol=1e-10)


@slow
@pytest.mark.parametrize("how", ["last device", "two axes", "context"])
def test_the_verbs_take_any_mesh(how):
    count = jax.device_count()
    mesh = jax.make_mesh((-(-count // 2), min(count, 2)), ("a", "b"))
    mesh = Mesh(jax.devices()[-1:], "x") if how == "last device" else mesh

    def run(mesh):
        paths = pp.simulate(KEY, hawkes(), WINDOW, 12, mesh=mesh)

        def mean(model):
            return pp.expectation(KEY, model, tail, WINDOW, 101, capacity=256, mesh=mesh).value

        return paths.times.sharding.device_set, (
            paths[3].to_numpy(),
            paths.split(9.0)[1].count_in(pp.Interval(5.0, 15.0)),
            jax.vmap(hawkes().log_likelihood)(paths),
            pp.simulate(KEY, hawkes(), WINDOW, 7, mesh=mesh).count,
            estimates(pp.fit(hawkes(), paths, mesh=mesh)),
            estimates(pp.fit(hawkes(), paths[0], mesh=mesh)),
            pp.fit_each(hawkes(), paths, mesh=mesh).log_likelihood,
            pp.goodness_of_fit(hawkes(), paths).statistic,
            pp.forecast(KEY, hawkes(), paths[0], 3.0, 8, mesh=mesh).count,
            mean(hawkes()),
            jax.grad(mean)(hawkes()),
            jax.jit(jax.grad(mean))(hawkes()),
        )

    _, expected = run(Mesh(jax.devices()[:1], "x"))
    with jax.set_mesh(mesh) if how == "context" else contextlib.nullcontext():
        holders, found = run(None if how == "context" else mesh)
    assert holders == set(mesh.devices.flat)
    assert_trees_close(*jax.device_get((found, expected)), rtol=1e-9)


def test_a_list_of_devices_is_not_a_mesh():
    with pytest.raises(TypeError, match=r"must be a `jax\.sharding\.Mesh`"):
        pp.simulate(KEY, hawkes(), WINDOW, 4, mesh=jax.devices())


@slow
def test_batches_of_models_and_training_do_not_depend_on_the_devices():
    parts = pp.neural.Recurrent(4, key=KEY), pp.neural.LogNormalMixture(4, key=KEY)
    network = pp.neural.Model(*parts, key=KEY, dropout=0.2)
    models = jax.vmap(hawkes)(jnp.geomspace(0.05, 9.0, 11))

    def run(mesh):
        paths = pp.simulate_each(KEY, models, WINDOW, mesh=mesh)
        ahead = pp.forecast(KEY, hawkes(), paths, 2.0, 3, mesh=mesh)
        with pytest.warns(pp.FitWarning, match="limit of 20 steps"):
            result = pp.fit(
                network, paths[:7], validation=paths[7:], batch_size=3, max_steps=20, mesh=mesh
            )
        return paths.times, ahead.times, result.model, result.training.validation

    everywhere, first = Mesh(jax.devices(), "x"), Mesh(jax.devices()[:1], "x")
    assert_trees_close(jax.device_get(run(everywhere)), jax.device_get(run(first)), rtol=1e-7)
