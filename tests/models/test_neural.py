"""Encoders and decoders against plain formulas, and whole models on awkward input."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import jaxpp as pp
from jaxpp import neural

from ..helpers import accelerator_variants, approx, assert_mean

slow, core, KEYS = pytest.mark.slow, pytest.mark.core, jax.random.split(jax.random.key(0), 4)
ENCODERS = {
    "recurrent": lambda: neural.Recurrent(6, key=KEYS[0]),
    "attention": lambda: neural.Attention(6, key=KEYS[0], context=4),
    "attention-in-blocks": lambda: neural.Attention(6, key=KEYS[0], context=3),
    "state-space": lambda: neural.StateSpace(6, key=KEYS[0]),
}
DECODERS = {"mixture": neural.LogNormalMixture, "intensity": neural.Intensity}
RANDOM = np.random.default_rng(0)
X, WAITS, SUMMARY = RANDOM.normal(size=(11, 6)), RANDOM.exponential(size=11), RANDOM.normal(0, 6, 6)


def build(encoder="state-space", decoder="mixture", **options):
    parts = ENCODERS[encoder](), DECODERS[decoder](6, key=KEYS[1], types=3)
    return neural.Model(*parts, key=KEYS[2], **options)


@pytest.mark.parametrize("name", ENCODERS)
def test_a_whole_sequence_is_encoded_as_by_steps_which_cannot_see_ahead(name):
    encoder = ENCODERS[name]()
    by_steps = jax.jit(neural.AbstractEncoder.__call__)(encoder, X, WAITS)
    whole = jax.jit(type(encoder).__call__)
    assert_allclose(whole(encoder, X, WAITS), by_steps, atol=1e-12)
    assert (
        np.abs(whole(encoder, X * (np.arange(11) != 5)[:, None], WAITS) - by_steps)[6].max() > 1e-3
    )


@slow
def test_an_accelerators_associative_scan_gives_the_same_summaries():
    encoder = ENCODERS["state-space"]()
    expected = encoder(X, WAITS)
    with accelerator_variants():
        assert "while" not in jax.jit(lambda *x: encoder(*x)).lower(X, WAITS).as_text()
        assert_allclose(encoder(X, WAITS), expected, atol=1e-12)


@pytest.mark.parametrize("name", DECODERS)
def test_a_decoders_compensator_is_the_integral_of_its_intensity(name):
    decoder = DECODERS[name](6, key=KEYS[1], types=3)
    rates = jax.jit(lambda x: jnp.exp(decoder.log_intensity(SUMMARY, jnp.exp(x)) + x))
    expected = integrate.quad_vec(rates, -60, np.log(2.5), epsabs=1e-10, points=np.arange(-9, 1))[0]
    assert_allclose(decoder.compensator(SUMMARY, 2.5), expected, rtol=1e-8)


def test_the_mixture_is_of_log_normals_and_one_exponential():
    decoder = neural.LogNormalMixture(6, key=KEYS[1], components=2)
    weights, means, widths = np.split(np.append(SUMMARY, 1) @ np.asarray(decoder.to_components), 3)
    each = [stats.expon(scale=np.exp(means[0]))]
    each += [stats.lognorm(1e-3 + np.exp(widths[k]), scale=np.exp(means[k])) for k in (1, 2)]
    for wait in (0.0, 1e-3, 0.7, 1e6):
        density, survival = (
            special.softmax(weights) @ [getattr(x, name)(wait) for x in each]
            for name in ("pdf", "sf")
        )
        assert decoder.log_intensity(SUMMARY, wait)[0] == approx(np.log(density / survival))


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("decoder", DECODERS)
@pytest.mark.parametrize("encoder", [pytest.param(x, marks=core) for x in ENCODERS])
def test_awkward_gaps_give_a_finite_loss_and_gradient(encoder, decoder):
    # An event at the start, ties, and gaps from a millisecond to ten years, in Unix time.
    times = 1.7e9 + np.cumsum([0, 0, 1e-3, 0, 0, 3e8, 2e-3, 60, 3e7])
    events = pp.Events.from_times(times, (times[0], times[-1]), types=np.arange(9) % 3)
    slope = jax.jit(jax.value_and_grad(lambda model: model.log_likelihood(events)))
    for scale in (1e-3, 1.0, 4e7):
        assert all(
            np.isfinite(x).all()
            for x in jax.tree.leaves(slope(build(encoder, decoder, time_scale=scale)))
        )


def test_dropout_applies_only_with_a_key_and_ignores_the_padding():
    model, times = build(dropout=0.3), [0.5, 1.0, 2.5]
    short, long = (pp.Events.from_times(times, (0, 3), types=[0, 2, 1], capacity=n) for n in (4, 9))
    assert model.log_likelihood(short) == build().log_likelihood(short)
    first, second = (model.with_dropout(x) for x in KEYS[:2])
    assert first.log_likelihood(short) == approx(first.log_likelihood(long))
    assert len({float(x.log_likelihood(short)) for x in (model, first, second)}) == 3
    kept = neural._layers.dropped(jnp.ones((2000, 4)), 0.3, KEYS[0], 0)
    assert_mean(kept, 1.0)
    assert_mean(kept == 0, 0.3)


@core
@pytest.mark.usefixtures("float32")
def test_a_loop_of_ones_own_trains_it_and_a_file_opens_without_any_code(tmp_path):
    data = pp.simulate(KEYS[3], pp.Poisson([1.0, 0.2, 0.05]), (0, 8), 64)
    model, optimizer = build(), optax.adam(0.05)

    @eqx.filter_jit
    def step(model, state, batch):
        loss, slope = eqx.filter_value_and_grad(lambda x: -jax.vmap(x.log_likelihood)(batch).sum())(
            model
        )
        with jax.numpy_dtype_promotion("standard"):
            updates, state = optimizer.update(slope, state)
        return eqx.apply_updates(model, updates), state, loss

    state, losses = optimizer.init(model), []
    for key in jax.random.split(KEYS[0], 10):
        losses.append(0.0)
        for batch in pp.minibatches(key, data, 16):
            model, state, loss = step(model, state, batch)
            losses[-1] += float(loss)
    assert losses[-1] < 0.8 * losses[0]
    assert model.time_scale == 1
    pp.save(tmp_path / "model.jaxpp", model)
    assert_array_equal(
        pp.load(tmp_path / "model.jaxpp").log_likelihood(data[0]), model.log_likelihood(data[0])
    )


def test_bad_parts():
    encoder, decoder = neural.Recurrent(4, key=KEYS[0]), neural.Intensity(4, key=KEYS[0])
    for call, error, message in [
        (lambda: neural.Model(decoder, encoder, key=KEYS[0]), TypeError, "an encoder and then"),
        (lambda: neural.Model(ENCODERS["recurrent"](), decoder, key=KEYS[0]), ValueError, "width"),
        (lambda: neural.Model(encoder, decoder, key=KEYS[0], dropout=1), ValueError, "`dropout`"),
        (lambda: neural.Model(encoder, decoder, key=KEYS[0], time_scale=0), ValueError, "positive"),
        (lambda: neural.Attention(5, key=KEYS[0]), ValueError, "must divide"),
        (lambda: neural.StateSpace(0, key=KEYS[0]), ValueError, "`width`"),
        (lambda: neural.Intensity(4, key=0), TypeError, "single key"),
        (lambda: build().log_likelihood(pp.Events.from_times([1], (0, 2))), ValueError, "3 types"),
    ]:
        with pytest.raises(error, match=message):
            call()
