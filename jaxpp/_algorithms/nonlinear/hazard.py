"""The intensity after each event if no other comes, from one of its jumps to the next."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._numerics.arrays import take
from ..._numerics.extended import Extended
from ..._numerics.recurrence import running_counts
from ..._numerics.roots import last_holding
from ..._parts.kernels.signed import signed_weights
from ..._parts.rates.jumps import next_jump
from ..next_event import Hazard
from .drive import Drive, Scalar, faded, jump_lags
from .intensity import Intensity, Piece


def hazard_by_pieces(intensity: Intensity, drive: Drive) -> Hazard:
    timeline, lags = drive.timeline, jump_lags(intensity.kernel)
    types = len(signed_weights(intensity.kernel))
    counts = jnp.pad(running_counts(timeline.codes, types), ((1, 0), (0, 0)))

    def piece(slot: Int[Array, ""], wait: Scalar, limit: Scalar) -> tuple[Scalar, Callable]:
        seen = timeline.counts_at_ends[0] + slot + 1
        now, beyond = timeline.times[seen - 1], wait * (1 + 8 * jnp.finfo(wait.dtype).eps)

        def due(events: Array) -> Array:
            """The wait after which each of these events reaches one of the lags."""
            return jnp.where(events < seen, (timeline.times[events] - now) + lags, jnp.inf)

        passed = last_holding(lambda n: due(n - 1) <= beyond, lags.shape, timeline.size)
        far = now + Extended.of(2 * limit + 2.0**-50 * jnp.abs(now.high))
        jump = next_jump(intensity.baseline.varying, now + Extended.of(beyond), far) - now
        end = jnp.minimum(jnp.maximum(jnp.minimum(jnp.min(due(passed)), jump), beyond), limit)
        terms = take(drive.terms(counts[passed][None], now[None]), 0)
        own = Piece(now + Extended.of(wait), end - wait, faded(intensity.kernel, terms, wait))
        rates = jax.vmap(intensity.rates_within, (None, None, 0))
        return end, lambda waits: rates(own, intensity.baseline.value_at(own.middle), waits - wait)

    def rate(slot: Array, waits: Array) -> Array:
        return jax.vmap(lambda wait: piece(slot, wait, wait)[1](wait[None])[0])(waits)

    return Hazard(None, rate, types * len(lags), piece)
