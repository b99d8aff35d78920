"""Slow, obvious versions of the mathematics, and small test utilities."""

import contextlib
import io
import re

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special, stats

import jaxpp as pp

# Seeded tests reject below this p-value. Wrong samplers give p-values far smaller.
SIGNIFICANCE = 1e-3


def pair_tables(model):
    """Baseline [d], and branching and decay [d, d, k], of any exponential Hawkes model."""
    baseline = np.atleast_1d(np.asarray(model.baseline, float))
    branching, decay = (np.asarray(x, float) for x in (model.kernel.branching, model.kernel.decay))
    if isinstance(model.kernel, pp.kernels.Exponential):
        branching, decay = branching[..., None], decay[..., None]
    shape = (len(baseline), len(baseline), branching.shape[-1])
    return baseline, np.broadcast_to(branching, shape), np.broadcast_to(decay, shape)


def direct_intensity(model, t, times, types):
    baseline, branching, decay = pair_tables(model)
    past = times < t
    lags = (t - times[past])[None, :, None]
    a, b = branching[:, types[past]], decay[:, types[past]]
    return baseline + (a * b * np.exp(-b * lags)).sum((1, 2))


def direct_compensator(model, start, t, times, types):
    baseline, branching, decay = pair_tables(model)
    past = times < t
    first, last = (np.maximum(x - times[past], 0)[None, :, None] for x in (start, t))
    a, b = branching[:, types[past]], decay[:, types[past]]
    return baseline * (t - start) + (a * (np.exp(-b * first) - np.exp(-b * last))).sum((1, 2))


def direct_log_likelihood(model, times, types, start, end):
    """Events before `start` excite and are not scored."""
    scored = zip(times[times >= start], types[times >= start], strict=True)
    logs = sum(np.log(direct_intensity(model, t, times, types)[kind]) for t, kind in scored)
    return logs - direct_compensator(model, start, end, times, types).sum()


def quadratic_filter(times, end, shape, scale, branching, decay):
    """The log-likelihood of Weibull renewal Hawkes, keeping every candidate."""
    law, resets, logs = stats.weibull_min(shape, scale=scale), np.append(0.0, times), np.zeros(1)
    for seen, t in enumerate(times, 1):
        ages = (t - resets[:seen]) / scale
        new = special.logsumexp(
            logs + np.log(shape / scale) + (shape - 1) * np.log(ages) - ages**shape
        )
        excitation = np.log(branching * decay) + np.logaddexp.reduce(
            -decay * scale * ages[1:], initial=-np.inf
        )
        logs = np.append(logs + excitation, new)
    return (
        special.logsumexp(logs + law.logsf(end - resets))
        + branching * np.expm1(-decay * (end - times)).sum()
    )


def approx(expected, **tolerances):
    return pytest.approx(float(expected), **tolerances)


def assert_trees_close(actual, expected, **tolerances):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, equal_nan=False, **tolerances)


def through_equinox(tree, like=None):
    """Saved and loaded again, by default into a copy that is all zeros."""
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, tree)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, like or jax.tree.map(jax.numpy.zeros_like, tree))


def assert_mean(samples, expected, sigmas=4.0, slack=1e-12):
    samples = np.asarray(samples, float)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    # NumPy's comparison lets NaN on both sides pass.
    assert np.isfinite(error).all()
    np.testing.assert_array_less(np.abs(samples.mean(0) - expected), sigmas * error + slack)


@contextlib.contextmanager
def counting_compilations():
    """Yields a list that gains an entry for each program compiled."""
    compiled = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_counts_follow(counts, pmf):
    """A chi-squared test, in cells of about 5% each."""
    cell = np.minimum(np.cumsum(pmf) // 0.05, 18).astype(int)
    expected = np.bincount(cell, pmf)
    expected[-1] += 1 - expected.sum()
    observed = np.bincount(cell[np.minimum(counts, len(pmf) - 1)], minlength=len(expected))
    used = expected > 0
    assert stats.chisquare(observed[used], expected[used] * len(counts)).pvalue > SIGNIFICANCE


def free_vector(model):
    free, rebuild = pp.unconstrain(model)
    vector, unflatten = ravel_pytree(free)
    return vector, lambda x: rebuild(unflatten(x))


def central_differences(f, x, step):
    return np.stack([(f(x + step * e) - f(x - step * e)) / (2 * step) for e in np.eye(x.size)], -1)


def accelerator_code(program, *arguments):
    """What it lowers to for CUDA and TPU, with no host callback and no reduced precision."""
    # `export` itself refuses a callback.
    code = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", code)
    assert not (coarse := [x for x in products if "HIGHEST" not in x]), coarse[0]
    return code


@contextlib.contextmanager
def accelerator_variants():
    """Run on the CPU what an accelerator would, though in chunks that suit this machine."""

    def default_branch(*arguments, default, **_):
        return default(*arguments)

    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", default_branch)
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setenv("JAXPP_CHUNK_BYTES", str(2**21))
        try:
            yield
        finally:
            jax.clear_caches()
