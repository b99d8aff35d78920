"""The drive Σ h(t − tₙ) that earlier events leave, for each kind of signed kernel."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics.extended import Extended
from ..._numerics.recurrence import linear_recurrence
from ..._parts.kernels.histogram import binned
from ..._parts.kernels.signed import (
    SignedExponential,
    SignedHistogram,
    SignedKernel,
    signed_weights,
)
from ..._summation.band import BandedSums
from ..._summation.timeline import Timeline

Scalar = Float[Array, ""]
# What each term of the kernel adds to each type's drive. A histogram's bins count as one term.
Terms = Float[Array, "*batch types terms"]
# How many events of each type are at least as old as each of the lags at which the kernel jumps.
Passed = Int[Array, "*batch lags types"]


def jump_lags(kernel: SignedKernel) -> Float[Array, " lags"]:
    if isinstance(kernel, SignedHistogram):
        return kernel.edges
    return jnp.zeros(1, kernel.decay.dtype)


def faded(kernel: SignedKernel, terms: Terms, elapsed: Scalar) -> Terms:
    """The terms of one time a little later, if no event has reached a jump in between."""
    if isinstance(kernel, SignedHistogram):
        return terms
    return terms * jnp.exp(-kernel.decay.reshape(1, -1) * elapsed)


def impulse(kernel: SignedKernel, kind: Int[Array, ""]) -> Terms:
    """What an event of this type adds to the terms of exponentials."""
    assert isinstance(kernel, SignedExponential)
    return signed_weights(kernel)[:, kind] * kernel.decay.reshape(1, -1)


def largest_drive(
    kernel: SignedKernel, terms: Terms, elapsed: Scalar
) -> tuple[Float[Array, " types"], Scalar]:
    """An upper bound on the sum of the `faded` terms from now on, and how much longer it holds."""
    if isinstance(kernel, SignedHistogram):
        return terms.sum(1), jnp.full_like(elapsed, jnp.inf)
    # Each term is monotone, so it is largest at one end of any stretch.
    lasts = jnp.maximum(1 / jnp.max(kernel.decay), elapsed)
    largest = jnp.maximum(faded(kernel, terms, elapsed), faded(kernel, terms, elapsed + lasts))
    return jnp.sum(largest + 8 * jnp.finfo(lasts.dtype).eps * jnp.abs(largest), axis=1), lasts


def binned_terms(kernel: SignedHistogram, passed: Passed) -> Terms:
    """From whole counts, so that an event which leaves a bin leaves no rounding behind."""
    heights = signed_weights(kernel) / jnp.diff(kernel.edges)[None, None]
    counts = (passed[..., :-1, :] - passed[..., 1:, :]).astype(heights.dtype)
    return jnp.einsum("...kj,ijk->...i", counts, heights, precision="highest")[..., None]


class BinnedDrive(NamedTuple):
    kernel: SignedHistogram
    timeline: Timeline

    def at(self, t: Extended) -> Float[Array, "times types"]:
        return BandedSums(binned(self.kernel.weights, self.kernel.edges)).at(self.timeline, t)

    def at_events(self) -> Float[Array, "slots types"]:
        features, _ = binned(self.kernel.weights, self.kernel.edges).precomputed_features(
            self.timeline
        )
        return jnp.einsum("njk,ijk->ni", features, signed_weights(self.kernel), precision="highest")

    def terms(self, passed: Passed, t: Extended) -> Terms:
        return binned_terms(self.kernel, passed)


class DecayingDrive(NamedTuple):
    kernel: SignedExponential
    timeline: Timeline
    # Just after each event.
    states: Terms

    def at(self, t: Extended) -> Float[Array, "times types"]:
        return self._after(self.timeline.count_before(t), t).sum(-1)

    def at_events(self) -> Float[Array, "slots types"]:
        return self.at(self.timeline.times)

    def terms(self, passed: Passed, t: Extended) -> Terms:
        return self._after(passed.sum((1, 2), dtype=jnp.int32), t)

    def _after(self, counts: Int[Array, " times"], t: Extended) -> Terms:
        last = jnp.maximum(counts - 1, 0)
        ages = t - self.timeline.times[last]
        kept = _kept(self.kernel, jnp.where(ages > 0, ages, 0))
        return jnp.where(counts[:, None, None] > 0, self.states[last] * kept, 0)


Drive = BinnedDrive | DecayingDrive


def drive_of(kernel: SignedKernel, timeline: Timeline) -> Drive:
    """The padding of the timeline must be clean."""
    if isinstance(kernel, SignedHistogram):
        return BinnedDrive(kernel, timeline)
    times = timeline.times
    added = signed_weights(kernel).swapaxes(0, 1)[timeline.codes] * kernel.decay.reshape(1, 1, -1)
    kept = _kept(kernel, jnp.pad(times[1:] - times[:-1], (1, 0)))
    states = linear_recurrence(jnp.broadcast_to(kept, added.shape), added)
    return DecayingDrive(kernel, timeline, states)


def _kept(kernel: SignedExponential, ages: Float[Array, " n"]) -> Float[Array, "n 1 terms"]:
    return jnp.exp(-kernel.decay.reshape(1, 1, -1) * ages[:, None, None])
