"""Ogata's thinning from one jump of the intensity to the next, under a bound for each piece."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._data.events import Events
from ..._data.interval import Interval, time_resolution
from ..._data.status import first_of
from ..._numerics.extended import Extended
from ..._numerics.recurrence import running_counts
from ..._numerics.variates import Seed
from ..._parts.kernels.histogram import EDGE_TOLERANCE
from ..._parts.kernels.signed import SignedHistogram, SignedKernel, signed_weights
from ..._parts.rates.baseline import Baseline
from ..._parts.rates.jumps import envelope, is_stepped, next_jump
from ..._summation.timeline import Timeline
from ..ogata import Drawn, Dynamics, Jumps, draw_by_thinning
from .drive import Passed, Scalar, Terms, binned_terms, drive_of, faded, impulse, largest_drive
from .intensity import Intensity

# A bound and a rate are computed apart, and the link magnifies their rounding.
_ROOM = 1.001


class Memory(NamedTuple):
    """All that a kernel needs of the events so far.

    Exponentials need only their terms. A histogram needs the events themselves, and how many have
    passed each edge, which is also the number of the next one to reach it.
    """

    terms: Terms
    passed: Passed | None = None
    events: Drawn | None = None

    @classmethod
    def of(cls, kernel: SignedKernel, timeline: Timeline) -> Self:
        """At the end of a clean timeline."""
        end, types = timeline.end[None], len(signed_weights(kernel))
        if not isinstance(kernel, SignedHistogram):
            return cls(drive_of(kernel, timeline).terms(timeline.count.reshape(1, 1, 1), end)[0])
        counts = jnp.pad(running_counts(timeline.codes, types), ((1, 0), (0, 0)))
        passed = counts[timeline.count_before(end + Extended.of(-_edges(kernel)))]
        events = Drawn(timeline.times, timeline.codes, timeline.count)
        return cls(binned_terms(kernel, passed), passed, events)

    @classmethod
    def empty(cls, kernel: SignedKernel) -> Self:
        weights = signed_weights(kernel)
        if not isinstance(kernel, SignedHistogram):
            return cls(jnp.zeros_like(weights[:, 0]))
        passed = jnp.zeros((len(kernel.edges), len(weights)), jnp.int32)
        return cls(jnp.zeros_like(weights[:, 0, :1]), passed)


class _State(NamedTuple):
    """A piece of time, with the memory at its start and levels that the baseline stays below."""

    start: Extended
    end: Extended
    terms: Terms
    passed: Passed | None
    ceiling: Float[Array, " types"]


def draw_by_pieces(
    intensity: Intensity, seed: Seed, memory: Memory, window: Interval, capacity: int
) -> Events:
    baseline, kernel = intensity.baseline, intensity.kernel
    found = [envelope(rate, window) for rate in baseline.varying]
    upper = Baseline(tuple(rate for rate, _ in found)) if found else baseline
    is_exact = jnp.array([is_stepped(rate) for rate in baseline.varying], bool)

    def rates(state: _State, elapsed: Scalar) -> Array:
        levels = state.ceiling
        if baseline.varying:
            # At the time as it would be recorded, which rounding may carry across a step.
            t = state.start + Extended.of(jnp.maximum(elapsed, time_resolution(window)))
            levels = baseline.value_at(t.clip(window.exact_start, window.exact_end))
            levels = jnp.where(is_exact, jnp.minimum(levels, state.ceiling), levels)
        return intensity.rates(levels, faded(kernel, state.terms, elapsed).sum(1))

    def bound(state: _State, elapsed: Scalar) -> tuple[Scalar, Scalar]:
        drive, lasts = largest_drive(kernel, state.terms, elapsed)
        return _ROOM * jnp.sum(intensity.rates(state.ceiling, drive)), lasts

    def updated(state: _State, elapsed: Scalar, kind: Array, mark: Scalar | None) -> _State:
        if isinstance(kernel, SignedHistogram):
            return state
        terms = faded(kernel, state.terms, elapsed) + impulse(kernel, kind)
        return state._replace(start=state.start + Extended.of(elapsed), terms=terms)

    def restarted(state: _State, now: Extended, drawn: Drawn) -> _State:
        end, passed = next_jump(upper.varying, now, window.exact_end), state.passed
        if isinstance(kernel, SignedHistogram):
            assert passed is not None
            passed, end = _advanced(kernel, memory.events, drawn, passed, now, end)
            terms = binned_terms(kernel, passed)
        else:
            terms = faded(kernel, state.terms, jnp.maximum(now - state.start, 0))
        return _State(now, end, terms, passed, upper.value_at(now + Extended.of((end - now) / 2)))

    start, jumps = window.exact_start, Jumps(lambda state: state.end, restarted)
    # A first piece of no length, at whose end the real one is found.
    state = _State(start, start, memory.terms, memory.passed, upper.value_at(start))
    dynamics = Dynamics(rates, bound, updated, bool(baseline.type_shape), None, jumps)
    events = draw_by_thinning(dynamics, seed, state, jnp.zeros_like(start.high), window, capacity)
    return replace(events, status=first_of(*(status for _, status in found), events.status))


def _advanced(
    kernel: SignedHistogram,
    history: Drawn | None,
    drawn: Drawn,
    passed: Passed,
    now: Extended,
    limit: Extended,
) -> tuple[Passed, Extended]:
    """Let one event pass each edge that is due, and find when another is, if before `limit`."""

    def next_at_each_edge(passed: Passed) -> tuple[Extended, Int[Array, " edges"]]:
        numbers = passed.sum(1, dtype=jnp.int32)
        own = numbers if history is None else numbers - history.size
        times, kinds = drawn.times[own], drawn.types[own]
        if history is not None:
            times = times.where(own >= 0, history.times[numbers])
            kinds = jnp.where(own >= 0, kinds, history.types[numbers])
        due = times + Extended.of(_edges(kernel))
        is_coming = (own < drawn.size) & (limit - due > 0)
        return due.where(is_coming, limit), jnp.where(is_coming, kinds, -1)

    due, kinds = next_at_each_edge(passed)
    passed += jax.nn.one_hot(jnp.where(due - now > 0, -1, kinds), passed.shape[1], dtype=jnp.int32)
    due, _ = next_at_each_edge(passed)
    return passed, due[jnp.argmin(due - now)].clip(now, limit)


def _edges(kernel: SignedHistogram) -> Float[Array, " edges"]:
    """Where the intensity really jumps, since a lag just beyond an edge counts as on it."""
    return kernel.edges / (1 - EDGE_TOLERANCE)
