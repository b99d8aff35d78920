"""The likelihood and the compensator, from a window cut wherever the intensity jumps.

A cut where an event reaches a lag of the kernel says which event and which lag. Counting those in
order gives the drive on every piece, however many events the kernel remembers.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._numerics.extended import Extended
from ..._numerics.recurrence import extended_running_sum, running_counts
from ..._numerics.sorting import argsort
from ..._parts.kernels.signed import signed_weights
from ..._parts.rates.jumps import even_cuts, listed_jumps
from ..._summation.timeline import Timeline
from .drive import Drive, drive_of, jump_lags
from .intensity import Intensity, Piece

_PIECES_AT_ONCE = 8192


class Cuts(NamedTuple):
    """Sorted times. Those that fell outside the range of the integral are at its ends.

    Attributes:
        crossings: lag × types + type, where an event reaches a lag of the kernel, and otherwise −1.
    """

    times: Extended
    crossings: Int[Array, " cuts"]

    @classmethod
    def of(
        cls, intensity: Intensity, timeline: Timeline, t: Extended, jumps: Extended | None = None
    ) -> tuple[Self, Int[Array, " times"]]:
        """The cuts from the window's start to the last of the times `t`, and the place of each.

        `jumps` stands in for the baseline's own, of which it need hold only those in that range.
        """
        start, rates = timeline.start, intensity.baseline.varying
        lags, types = jump_lags(intensity.kernel), len(signed_weights(intensity.kernel))
        t = t.where(t - start > 0, start)
        length = lax.stop_gradient(jnp.max(t - start, initial=0))
        end = t.map(jnp.append, start)[jnp.argmax(jnp.append(t - start, 0))]
        reached = (timeline.times[None] + Extended.of(lags[:, None])).map(jnp.ravel)
        codes = jnp.arange(len(lags), dtype=jnp.int32)[:, None] * types + timeline.codes[None]
        codes = jnp.where((timeline.slots < timeline.count)[None], codes, -1).ravel()
        jumps = listed_jumps(rates) if jumps is None else jumps
        even = start + Extended.of(length * even_cuts(rates, len(codes)))
        plain = start.map(lambda *x: jnp.hstack(x), jumps.clip(start, end), even, t)
        times = reached.map(jnp.append, plain)

        # A history is sorted before it is moved to the start, so that its counts are true ones.
        earliest = timeline.times[0].where(start - timeline.times[0] > 0, start)
        size = times.shape[0]
        order = argsort(lax.stop_gradient(times + -earliest), jnp.int32(size))
        places = jnp.zeros(size, jnp.int32).at[order].set(jnp.arange(size, dtype=jnp.int32))
        is_own = order >= size - t.shape[0]
        times = times[order].where(is_own, times[order].clip(start, end))
        crossings = jnp.pad(codes, (0, plain.shape[0]), constant_values=-1)[order]
        return cls(times, crossings), places[size - t.shape[0] :]


def log_likelihood(intensity: Intensity, timeline: Timeline, cuts: Cuts) -> Float[Array, ""]:
    """The timeline is clean, and the cuts end where its window does."""
    drive = drive_of(intensity.kernel, timeline)
    logs = log_rates_at_events(intensity, drive)
    own = jnp.take_along_axis(logs, timeline.codes[:, None], axis=1)[:, 0]
    total = jnp.sum(jnp.where(timeline.is_scored(timeline.slots), own, 0))
    return total - jnp.sum(_integrals(intensity, drive, cuts))


def log_rates_at_events(intensity: Intensity, drive: Drive) -> Float[Array, "slots types"]:
    timeline = drive.timeline
    # The baseline is known to be valid only in the window.
    times = timeline.times.where(timeline.is_scored(timeline.slots), timeline.end)
    return intensity.log_rates(intensity.baseline.value_at(times), drive.at_events())


def compensator(intensity: Intensity, drive: Drive, t: Extended) -> Extended:
    """∫ λ from the window's start to each time, for each type. It is 0 before the start."""
    is_finite = jnp.isfinite(t.high)
    cuts, places = Cuts.of(intensity, drive.timeline, t.where(is_finite, drive.timeline.start))
    parts = jnp.pad(_integrals(intensity, drive, cuts), ((1, 0), (0, 0)))
    totals = jax.vmap(extended_running_sum, 1, 1)(parts)[places]
    return totals.map(lambda x: jnp.where((t.high < jnp.inf)[:, None], x, jnp.nan))


def _integrals(intensity: Intensity, drive: Drive, cuts: Cuts) -> Float[Array, "cuts-1 types"]:
    """∫ λ between each cut and the next, for a block of them at a time."""
    shape = (len(jump_lags(intensity.kernel)), len(signed_weights(intensity.kernel)))
    size, first, last = len(cuts.crossings) - 1, cuts.times[0], cuts.times[-1]
    middle = first + Extended.of(lax.stop_gradient(last - first) / 2)

    def over(before: Array, block: tuple[Extended, Array, Array]) -> tuple[Array, Array]:
        starts, widths, crossings = block
        passed = before[None] + running_counts(crossings, len(before))
        # An empty piece is evaluated all the same, so it gets a harmless time and drive.
        used = widths > 0
        terms = jnp.where(used[:, None, None], drive.terms(passed.reshape(-1, *shape), starts), 0)
        pieces = Piece(starts.where(used, middle), jnp.where(used, widths, 0), terms)
        return passed[-1], jnp.where(used[:, None], intensity.integrals(pieces), 0)

    nothing = jnp.zeros(shape[0] * shape[1], jnp.int32)
    rows = (cuts.times[:-1], cuts.times[1:] - cuts.times[:-1], cuts.crossings[:-1])
    if (blocks := -(-size // _PIECES_AT_ONCE)) <= 1:
        return over(nothing, rows)[1]
    rows = jax.tree.map(lambda x: jnp.pad(x, (0, -size % blocks)).reshape(blocks, -1), rows)
    return lax.collapse(lax.scan(jax.checkpoint(over), nothing, rows)[1], 0, 2)[:size]
