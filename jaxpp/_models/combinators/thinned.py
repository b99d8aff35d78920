"""Keep each event with some probability, independently of the others."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.rearranging import selected
from ..._data.status import Status, first_failure, first_of
from ..._numerics.arrays import is_traced, nan_unless
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.scaled import Scaled
from ..._numerics.variates import Seed, child_seed, require_key, seed_from, uniform
from ..._parts.functions import UserFunction
from ..._parts.parameters import Domain, as_parameter, leaves_of
from ..._parts.rates.base import AbstractRate
from ..base import AbstractProcess
from ..generating.profile import Profile
from ..generating.weighting import Factor, Grid, Marks, Weighting
from .base import PART, THINNING, AbstractWrapper, operand, require_part

Keep = ArrayLike | AbstractRate | Callable[..., ArrayLike]


class Thinned(AbstractWrapper):
    """Each event of a model is kept with probability p: G[z] = G_model[1 − p + p z].

    A sample's `capacity` must hold the events before thinning.

    Args:
        keep: p. A number, one for each type, a `rates` object, or a JAX function of one time, or
            of a time and a mark, that returns either. A module's floats are parameters.
    """

    model: Any
    _constant: Float[Array, "*types"] | None = eqx.field(metadata=Domain.PROBABILITY.named("keep"))
    _varying: AbstractRate | UserFunction | None = eqx.field(metadata=Domain.REAL.named("keep"))

    def __init__(self, model: AbstractProcess, keep: Keep) -> None:
        self.model, profile = require_part(model, "model"), _as_profile(keep)
        profile.check("keep", model)
        source: Any = profile.source
        self._constant, self._varying = (None, source) if profile.varies else (source, None)

    @property
    def keep(self) -> Any:
        source = self._profile.source
        return source.original if isinstance(source, UserFunction) else source

    @property
    def _profile(self) -> Profile:
        source: Any = self._constant if self._varying is None else self._varying
        return Profile(source)

    def _draw_latent(self, seed: Seed, window: Interval, capacity: int) -> tuple[Events, PyTree]:
        events, latent = self.model._draw_latent(child_seed(seed, PART), window, capacity)
        events, kept = _choose(seed, events._with_clean_padding(), self._profile)
        return selected(events, kept), (latent, events, kept)

    def _score(self, latent: PyTree) -> Float[Array, ""]:
        inner, events, kept = latent
        chance = _chances(events, self._profile)
        logs = jnp.log(jnp.where(events.mask, jnp.where(kept, chance, 1 - chance), 1))
        return self.model._score(inner) + jnp.sum(logs)

    def _biased(self) -> Self:
        flags = super()._biased()
        if not isinstance(self._varying, AbstractRate):
            return flags
        # The values of a rate have no upper bound of their own.
        certain = {
            x.name: (x.value == 0) | (x.value == 1)
            for x in leaves_of(self)
            if x.name.startswith("keep.") and x.domain.includes_zero_as_bound
        }
        leaves = zip(leaves_of(self), jax.tree.leaves(flags), strict=True)
        return jax.tree.unflatten(
            jax.tree.structure(self), [certain.get(x.name, y) for x, y in leaves]
        )

    def _log_pgfl(self, z: Weighting, window: Interval, grid: Grid) -> Scaled:
        profile = self._profile

        def at(t: Extended, marks: Marks) -> Factor:
            inner, chance = z.at(t, marks), profile.at(t, marks)
            chance = nan_unless((chance >= 0) & (chance <= 1), chance).astype(inner.value.dtype)
            return Factor((1 - chance) + chance * inner.value, chance * inner.excess)

        thinned = z._replace(
            at=at,
            probes=z.probes + (profile.at,) * profile.varies,
            reads_marks=z.reads_marks or profile.reads_marks,
        )
        return self.model._log_pgfl(thinned.with_breaks(profile.jumps), window, grid)


def thin(key: PRNGKeyArray, events: Events, keep: Keep) -> tuple[Events, Events]:
    """The events that are kept, and those that are dropped. A pure function.

    `keep` is as for `Thinned`. A function's second argument is the event's row of `marks`.
    """
    events, profile = operand(events, "thin"), to_working_precision(_as_profile(keep))
    if profile.reads_marks and events.marks is None:
        raise TypeError("`keep` takes a time and a mark, but the events have no marks.")
    parts = _thin(require_key(key), events, profile)
    if not is_traced(parts) and parts[0].status == Status.INVALID_PROBABILITY != events.status:
        raise ValueError(f"{Status.INVALID_PROBABILITY.message} With types, give one for each.")
    return parts


@jax.jit
def _thin(key: PRNGKeyArray, events: Events, profile: Profile) -> tuple[Events, Events]:
    events, kept = _choose(seed_from(key), events, profile)
    first, second = (selected(events, x)._with_clean_padding() for x in (kept, ~kept))
    return first, second


def _as_profile(keep: Keep) -> Profile:
    if isinstance(keep, AbstractRate):
        return Profile(keep)
    if callable(keep):
        return Profile(UserFunction(keep, "keep"))
    return Profile(as_parameter(keep, "keep", Domain.PROBABILITY))


def _chances(events: Events, profile: Profile) -> Float[Array, " capacity"]:
    # Padding copies the first event, at which the function is known to be defined.
    slots = jnp.where(events.mask, jnp.arange(events.capacity, dtype=jnp.int32), 0)
    times, marks = jax.tree.map(lambda x: x[slots], (events._times, events.marks))
    if marks is not None:
        marks = jax.tree.map(lambda x: jnp.where(events.count > 0, x, jnp.ones_like(x)), marks)
    table = profile.at(times, marks)
    if table.shape[1] == 1:
        return table[:, 0]
    return jnp.take_along_axis(table, events.types[:, None], axis=1, mode="fill")[:, 0]


def _choose(
    seed: Seed, events: Events, profile: Profile
) -> tuple[Events, Bool[Array, " capacity"]]:
    chance = lax.stop_gradient(_chances(events, profile))
    kept = uniform(child_seed(seed, THINNING), 0, jnp.arange(events.capacity)) < chance
    invalid = jnp.any(events.mask & ~((chance >= 0) & (chance <= 1)))
    status = first_of(events.status, first_failure((invalid, Status.INVALID_PROBABILITY)))
    return replace(events, status=status), kept
