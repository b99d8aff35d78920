"""The log-likelihood of a process in time, event by event."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._data.events import Events
from .._data.stretches import stretches_of
from .._numerics.failure import or_nan


class LikelihoodTerms(NamedTuple):
    """The parts of a log-likelihood, which add up to it. They are 0 for padding.

    Below, λ is the total intensity of all types, and λₖ that of the event's own. Outside a type's
    scored stretches its intensity counts as zero, and its events have only the integral as a term.

    Attributes:
        time: log λ(tᵢ) − ∫ λ since the event before, or since the window's start. It is the log
            density of the wait.
        type: log λₖ(tᵢ) − log λ(tᵢ), the log probability of the type given the time.
        mark: the log density of the mark, or 0 if the model has no law for it.
        tail: −∫ λ after the last event, the log probability that the window has no more.
    """

    time: Float[Array, " capacity"]
    type: Float[Array, " capacity"]
    mark: Float[Array, " capacity"]
    tail: Float[Array, ""]


def terms_from(
    events: Events,
    log_rates: Float[Array, "capacity types"],
    integrals: Float[Array, " capacity+1"],
    log_marks: Float[Array, " capacity"],
) -> LikelihoodTerms:
    """From each type's log intensity at each event, and ∫ λ over the wait that ends there.

    The entry of `integrals` after the last event is that of the tail. If only some stretches are
    scored, these integrals are the wrong ones, so they are left out for the caller to supply.
    """
    if (stretches := stretches_of(events)) is not None:
        log_rates = jnp.where(stretches.locate(events.exact_times)[1], log_rates, -jnp.inf)
        integrals = jnp.zeros_like(integrals)
    scored = events.scored
    log_rates = jnp.where(scored[:, None], log_rates, 0)
    total = jax.nn.logsumexp(log_rates, axis=1)
    own = jnp.take_along_axis(log_rates, events.types[:, None], axis=1, mode="clip")[:, 0]
    parts = (total - integrals[:-1], jnp.where(total == -jnp.inf, 0, own - total), log_marks)
    time, kind, mark = (jnp.where(scored, x, 0) for x in parts)
    return LikelihoodTerms(time, kind, mark, -integrals[events.count])


def waits_of(events: Events) -> Float[Array, " capacity+1"]:
    """The wait that ends at each event, and then at the window's end. The padding must be clean."""
    window, times = events.window, events.exact_times
    return times.map(jnp.append, window.exact_end) - window.exact_start.map(jnp.append, times)


def log_of_rates(rates: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm, in which a rate of zero that nothing uses puts no NaN into a gradient."""
    return jnp.where(rates == 0, -jnp.inf, jnp.log(jnp.where(rates == 0, 1, rates)))


def nan_terms_unless(valid: Array, terms: LikelihoodTerms) -> LikelihoodTerms:
    return LikelihoodTerms(*(or_nan(valid, x) for x in terms))
