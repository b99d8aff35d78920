"""The log-likelihood of a process in time, event by event."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._data.events import Events
from .._data.stretches import stretches_of
from .._numerics.failure import nan_unless, or_nan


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


class EventIntensities(NamedTuple):
    """What a model says of each event, from which its `LikelihoodTerms` follow.

    Attributes:
        log_rates: each type's log intensity at each event.
        integrals: ∫ λ over the whole wait that ends at each event, and then over the tail. With
            `None` they are taken from the compensator.
        log_marks: the log density of each mark.
        is_given: the events that the likelihood is conditional on.
        is_possible: false if the parameters do not go together.
    """

    log_rates: Float[Array, "capacity types"]
    integrals: Float[Array, " capacity+1"] | None
    log_marks: Float[Array, " capacity"]
    is_given: Bool[Array, " capacity"] | None = None
    is_possible: Bool[Array, ""] | None = None

    def terms(self, events: Events, integrals: Float[Array, " capacity+1"]) -> LikelihoodTerms:
        """With these integrals, which are over as much of each wait as is scored."""
        log_rates = self.log_rates
        if (stretches := stretches_of(events)) is not None:
            log_rates = jnp.where(stretches.locate(events.exact_times)[1], log_rates, -jnp.inf)
        scored = events.scored if self.is_given is None else events.scored & ~self.is_given
        log_rates = jnp.where(scored[:, None], log_rates, 0)
        total = jax.nn.logsumexp(log_rates, axis=1)
        own = jnp.take_along_axis(log_rates, events.types[:, None], axis=1, mode="clip")[:, 0]
        parts = (total, jnp.where(total == -jnp.inf, 0, own - total), self.log_marks)
        time, kind, mark = (jnp.where(scored, x, 0) for x in parts)
        time -= jnp.where(events.mask, integrals[:-1], 0)
        terms = LikelihoodTerms(time, kind, mark, -integrals[events.count])
        if self.is_possible is None:
            return terms
        return LikelihoodTerms(*(nan_unless(self.is_possible, x) for x in terms))


def waits_of(events: Events) -> Float[Array, " capacity+1"]:
    """The wait that ends at each event, and then at the window's end. The padding must be clean."""
    window, times = events.window, events.exact_times
    return times.map(jnp.append, window.exact_end) - window.exact_start.map(jnp.append, times)


def log_of_rates(rates: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm, in which a rate of zero that nothing uses puts no NaN into a gradient."""
    return jnp.where(rates == 0, -jnp.inf, jnp.log(jnp.where(rates == 0, 1, rates)))


def nan_terms_unless(valid: Array, terms: LikelihoodTerms) -> LikelihoodTerms:
    return LikelihoodTerms(*(or_nan(valid, x) for x in terms))
