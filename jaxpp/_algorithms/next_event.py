"""The law of the next event, from its hazard: the mean and the median wait, and the type.

With Λₖ(w) the cumulative hazard of type k after a wait w, the wait has the survival function
S = exp(−Σ Λₖ). Its mean is ∫ S dw, and type k has the probability ∫ S dΛₖ. Both are integrated over
log w, which needs no unit, on Chebyshev panels whose width adapts to the error.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics import chebyshev
from .._numerics.arrays import float_dtype
from .._numerics.derivatives import without_derivatives
from .._numerics.extended import Extended
from .._numerics.failure import or_nan
from .._numerics.loops import bounded_loop, largest_in_batch, map_in_batches
from .._numerics.roots import increasing_root
from .._parts.rates.base import has_closed_integral
from .._parts.rates.baseline import Baseline

Scalar = Float[Array, ""]
AfterEvent = Callable[[Int[Array, ""], Float[Array, " waits"]], Float[Array, "waits types"]]
# From a slot, a wait and a limit: the next jump or else the limit, and the rate up to there.
UpToJump = Callable[[Int[Array, ""], Scalar, Scalar], tuple[Scalar, Callable[[Array], Array]]]

_SHORTEST, _LONGEST = 1e-25, 1e25
# In log w. A peak in a rate can hide between the nodes, which one in an integral cannot.
_WIDEST, _WIDEST_FOR_RATES = 16.0, 4.0
_MOST_STEPS = 32**3
# A cumulative hazard beyond which nothing survives. An infinite one is lowered to this.
_CERTAIN = 1e3
_NUMBERS_AT_ONCE, _MOST_ROWS = 2**21, 1024


class Hazard(NamedTuple):
    """The intensity at some wait after the event in a slot, if no other comes in between.

    It is the sum of a part whose integral has a closed form, and a part that has only its rate.

    Attributes:
        integral: the first part's integral from the event, or `None`.
        rate: the second part, or `None`.
        width: about how many numbers it takes to evaluate one wait.
        piece: the second part as far as its next jump, if panels are to end at those.
    """

    integral: AfterEvent | None = None
    rate: AfterEvent | None = None
    width: int = 1
    piece: UpToJump | None = None

    def plus(self, other: "Hazard") -> "Hazard":
        integral, rate = _added(self.integral, other.integral), _added(self.rate, other.rate)
        return Hazard(integral, rate, self.width + other.width)

    def over_waits(self, waits: Float[Array, " slots"]) -> Float[Array, " slots"]:
        """The integral of all types together, over one wait after each slot."""
        integral = self.integral
        assert self.rate is None
        assert integral is not None
        rows = (jnp.arange(len(waits), dtype=jnp.int32), waits[:, None])
        total = jax.checkpoint(lambda row: jnp.sum(integral(*row)))
        return map_in_batches(total, rows, max(1, _NUMBERS_AT_ONCE // self.width))


def poisson_hazard(baseline: Baseline, times: Extended) -> Hazard:
    """The hazard of a Poisson process after each of these times."""

    def rate(slot: Array, waits: Array) -> Array:
        return baseline.value_at(times[slot] + Extended.of(waits))

    def integral(slot: Array, waits: Array) -> Array:
        if not baseline.varying:
            return jnp.outer(waits, baseline.constant)
        start, t = times[slot], times[slot] + Extended.of(waits)
        # Far from the origin, a short wait is rounded as it is added.
        return baseline.cumulative(start, t) + baseline.value_at(t) * (waits - (t - start))[:, None]

    width = math.prod(baseline.type_shape)
    is_closed = all(map(has_closed_integral, baseline.varying))
    return Hazard(integral, None, width) if is_closed else Hazard(None, rate, width)


class NextEvent(NamedTuple):
    """What a model expects of the next event, after each event of a sequence. Padding holds 0.

    Attributes:
        mean_wait: the mean time from the event in each slot to the next. It is infinite if there
            may be no next event, or if the wait's tail is too heavy.
        median_wait: the median of that time.
        type_probabilities: the probability that the next event has each type, whenever it comes.
            They add up to less than 1 only if there may be no next event.
    """

    mean_wait: Float[Array, "*batch capacity"]
    median_wait: Float[Array, "*batch capacity"]
    type_probabilities: Float[Array, "*batch capacity types"]


class _Progress(NamedTuple):
    """The integrals from 0 up to `wait`."""

    wait: Scalar
    # Of the next panel to try, in log w.
    width: Scalar
    cumulative: Float[Array, " types"]
    # The part of `cumulative` that comes from the hazard's rate.
    from_rate: Float[Array, " types"]
    mean: Scalar
    probabilities: Float[Array, " types"]
    # −d log S / d log w, which is the index of a power tail.
    tail_index: Scalar
    # The last panel that began below the median: its start, its width, and Σ Λₖ at its nodes.
    middle: tuple[Scalar, Scalar, Float[Array, " nodes"]]
    failed: Bool[Array, ""]
    done: Bool[Array, ""]
    steps: Int[Array, ""]


def next_event(hazard: Hazard, wanted: Bool[Array, " slots"], differentiable: bool) -> NextEvent:
    """The law of the next event after each `wanted` slot, or NaN where it is not resolved.

    To be `differentiable`, it retraces its steps in a loop that reverse mode can follow.
    """
    # Slots that are not wanted repeat the first, where the hazard is known to be defined.
    slots = jnp.where(wanted, jnp.arange(len(wanted), dtype=jnp.int32), 0)
    rows = int(np.clip(_NUMBERS_AT_ONCE // (chebyshev.SIZE * hazard.width), 1, _MOST_ROWS))
    found = map_in_batches(partial(_after_slot, hazard, differentiable), (slots, wanted), rows)
    return jax.tree.map(lambda x: jnp.where(wanted.reshape(-1, *(1,) * (x.ndim - 1)), x, 0), found)


def _after_slot(hazard: Hazard, differentiable: bool, row: tuple[Array, Array]) -> NextEvent:
    slot, wanted = row
    start = _first_progress(hazard, slot)._replace(done=~wanted)

    def search() -> _Progress:
        return lax.while_loop(lambda x: ~x.done, partial(_step, hazard, slot, False), start)

    if differentiable:
        # A few more, in case rounding changes a choice the second time.
        steps = largest_in_batch(without_derivatives(search).steps) + 4
        end = bounded_loop(lambda x, _: _step(hazard, slot, True, x), start, steps, _MOST_STEPS)
    else:
        end = search()
    total = jnp.sum(end.cumulative)
    has_tail, is_finite = end.wait >= _LONGEST, end.tail_index > 1.001
    beyond = end.wait * jnp.exp(-total) / jnp.where(has_tail & is_finite, end.tail_index - 1, 1)
    mean = jnp.where(has_tail & ~is_finite, jnp.inf, end.mean + jnp.where(has_tail, beyond, 0))
    median = jnp.where(total < np.log(2.0).item(), jnp.inf, _median(*end.middle))
    is_resolved = end.done & ~end.failed
    return NextEvent(*(or_nan(is_resolved, x) for x in (mean, median, end.probabilities)))


def _first_progress(hazard: Hazard, slot: Array) -> _Progress:
    """Up to the shortest wait, over which a rate is taken to be a power of the wait."""
    waits = jnp.array([_SHORTEST, np.e * _SHORTEST], float_dtype())
    either: Any = hazard.integral or hazard.rate
    from_rate = zeros = jnp.zeros(jax.eval_shape(either, slot, waits).shape[1], waits.dtype)
    if hazard.rate is not None:
        first, second = waits[:, None] * hazard.rate(slot, waits)
        matters = (first > 1e-12) & (second > first)
        power = jnp.log(jnp.where(matters, second, np.e) / jnp.where(matters, first, 1))
        from_rate = first / power
    cumulative = from_rate + (zeros if hazard.integral is None else hazard.integral(slot, waits)[0])
    total, width = jnp.sum(cumulative), jnp.full_like(waits[0], _widest(hazard))
    probabilities = cumulative / jnp.where(total > 1e-12, total, 1) * -jnp.expm1(-total)
    middle = (waits[0], 0 * width, jnp.asarray(chebyshev.NODES, waits.dtype))
    no, zero = jnp.array(False), jnp.zeros((), jnp.int32)
    return _Progress(
        waits[0], width, cumulative, from_rate, waits[0], probabilities, width, middle, no, no, zero
    )


def _step(hazard: Hazard, slot: Array, differentiable: bool, now: _Progress) -> _Progress:
    """Try one panel, keep it if its error is small, and choose the width of the next."""
    is_double = float_dtype() == np.float64
    tolerance, narrowest = (1e-7, 1e-12) if is_double else (1e-4, 1e-5)
    moved, error = _cross_panel(hazard, slot, now, now.width)
    excess = lax.stop_gradient(jnp.nan_to_num(error, nan=jnp.inf)) / tolerance
    is_narrowest = now.width <= narrowest
    accepted = ~now.done & ((excess <= 1) | (is_narrowest & jnp.isfinite(error)))
    if differentiable:
        # A rejected panel may have overflowed, and would put NaN into the derivatives.
        moved, _ = _cross_panel(hazard, slot, now, jnp.where(accepted, now.width, 0))
    after = jax.tree.map(partial(jnp.where, accepted), moved, now)

    factor = jnp.clip(0.9 * excess ** (-1 / 12), 0.25, jnp.where(accepted, 2.0, 0.5))
    width = jnp.clip(now.width * factor, narrowest, _widest(hazard))
    left = jnp.exp(-jnp.sum(after.cumulative))
    has_ended = (left * after.wait < tolerance / 100 * after.mean) & (left < tolerance / 100)
    failed = ~now.done & ((is_narrowest & ~accepted) | (now.steps + 8 >= _MOST_STEPS))
    done = now.done | failed | has_ended | (after.wait >= _LONGEST)
    steps = now.steps + (~now.done).astype(jnp.int32)
    return after._replace(width=width, failed=now.failed | failed, done=done, steps=steps)


def _cross_panel(
    hazard: Hazard, slot: Array, now: _Progress, width: Scalar
) -> tuple[_Progress, Scalar]:
    """The integrals after a further panel, and an estimate of the error that it adds."""
    rate, end = hazard.rate and partial(hazard.rate, slot), None
    if hazard.piece is not None:
        end, rate = hazard.piece(slot, now.wait, now.wait * jnp.exp(width))
        width = jnp.log1p((end - now.wait) / now.wait)
    growth = jnp.exp(width * chebyshev.NODES.astype(width.dtype))
    waits, start = now.wait * growth, jnp.exp(-jnp.sum(now.cumulative))
    from_rate = jnp.broadcast_to(now.from_rate[None], (len(waits), len(now.from_rate)))
    roughness = jnp.zeros_like(width)
    if rate is not None:
        slopes = (width * waits)[:, None] * rate(waits)
        from_rate += chebyshev.antiderivative(slopes)
        roughness = chebyshev.roughness(slopes)
    cumulative = from_rate if hazard.integral is None else from_rate + hazard.integral(slot, waits)
    cumulative = jnp.where(cumulative > _CERTAIN, _CERTAIN, cumulative)

    rises = cumulative - now.cumulative[None]
    # The probability that the event has come within this panel, by each node.
    arrived = start * -jnp.expm1(-jnp.sum(rises, axis=1))
    lost = width * growth * arrived
    mean = now.mean + now.wait * (start * jnp.expm1(width) - chebyshev.integral(lost))
    shares = chebyshev.integral((start - arrived)[:, None] * chebyshev.derivative(rises))
    # Rounding in the derivative is kept from changing the sum over the types.
    shares += (arrived[-1] - jnp.sum(shares)) / len(shares)
    error = start * (roughness + chebyshev.roughness(rises))
    error += chebyshev.roughness(lost) * (now.wait / jnp.abs(mean))

    totals = jnp.sum(cumulative, axis=1)
    is_early = jnp.sum(now.cumulative) < np.log(2.0).item()
    moved = now._replace(
        wait=waits[-1] if end is None else end,
        cumulative=cumulative[-1],
        from_rate=from_rate[-1],
        mean=mean,
        probabilities=now.probabilities + shares,
        tail_index=jnp.sum(rises[-1]) / jnp.where(width > 0, width, 1),
        middle=jax.tree.map(partial(jnp.where, is_early), (now.wait, width, totals), now.middle),
    )
    return moved, error


def _median(wait: Scalar, width: Scalar, totals: Float[Array, " nodes"]) -> Scalar:
    """Where the polynomial through the cumulative hazards of a panel reaches log 2."""
    excess, zero = chebyshev.interpolant(totals - np.log(2.0).item()), jnp.zeros_like(width)
    return wait * jnp.exp(width * increasing_root(excess, zero + 0.5, zero, zero + 1, 1.0))


def _widest(hazard: Hazard) -> float:
    return _WIDEST if hazard.rate is None else _WIDEST_FOR_RATES


def _added(first: AfterEvent | None, second: AfterEvent | None) -> AfterEvent | None:
    if first is None or second is None:
        return first or second
    return lambda slot, waits: first(slot, waits) + second(slot, waits)
