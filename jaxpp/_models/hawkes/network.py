"""The second-order expansion of the likelihood for several types or several exponentials.

The likelihood is a sum over target types, and each has its own baseline and its own row of the
branching matrix. So the Hessian is one block for each type, joined only by shared decays, and a
block is a matrix product over that type's events. Those are cut into tiles of one type each.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._data.events import Events
from ..._numerics.arrays import take
from ..._numerics.arrowhead import Arrowhead
from ..._numerics.derivatives import elementwise_derivatives
from ..._numerics.newton import Expansion
from ..._numerics.special import log
from ..._numerics.threads import map_rows
from ..._parts.kernels.histogram import Histogram
from ..._parts.kernels.terms import Exponentials
from ..excitation.band import by_bin
from ..excitation.sources import Lookup, Sources, Sums
from ..excitation.timeline import Timeline
from ..objective import AbstractObjective, Layout, Share

_TILE_ENTRIES = 2**15


class TypeTiles(NamedTuple):
    """The scored events, as slots among the sources. Only the first `used` tiles hold any."""

    used: Int[Array, ""]
    target: Int[Array, " tiles"]
    scored: Bool[Array, "tiles rows"]


class FreeDecay(NamedTuple):
    """What it takes to form the sums over earlier events, for any decay."""

    sources: Sources
    lookup: Lookup


class FixedDecay(NamedTuple):
    """The sums themselves, and the kernels' integrals."""

    excitation: Float[Array, "tiles types terms rows"]
    spent: Float[Array, "#types types terms"]


Prepared = tuple[TypeTiles, Float[Array, ""], FreeDecay | FixedDecay]


class _Totals(NamedTuple):
    """Sums over one type's events. J is the slope of λ in that type's parameters, over λ."""

    logs: Float[Array, ""]
    slope: Float[Array, " size"]
    gram: Float[Array, "size size"]
    # ∂²λ/∂branching∂decay and ∂²λ/∂decay² per unit of branching, over λ.
    cross: Float[Array, "types terms"] | None
    bend: Float[Array, "types terms"] | None


class NetworkObjective(AbstractObjective):
    divisible: ClassVar[bool] = True

    types: int = eqx.field(static=True)
    shares_decay: bool = eqx.field(static=True)
    decay_is_free: bool = eqx.field(static=True)

    @property
    def is_concave(self) -> bool:
        return not self.decay_is_free

    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        names, shared = ["baseline", "kernel.branching"], np.zeros(0, int)
        if self.decay_is_free and self.shares_decay:
            shared = numbers["kernel.decay"].ravel()
        elif self.decay_is_free:
            names.append("kernel.decay")
        return np.hstack([numbers[name].reshape(self.types, -1) for name in names]), shared

    def prepare(self, model: Any, events: Events) -> Prepared:
        kernel, timeline = _terms_of(model.kernel), Timeline.of(events)
        sources = Sources.of(timeline, self.types)
        tiles, slots = _tile(sources, kernel.branching[0].size)
        before = sources.strictly_before()[sources.order]
        length = timeline.end - timeline.start

        def look_up(slots: Array) -> Lookup:
            # Rows go last, where the products over them vectorise.
            return jax.tree.map(jnp.transpose, sources.look_up(sources.times[slots], before[slots]))

        if isinstance(model.kernel, Histogram):
            rates, spent = by_bin(model.kernel, timeline)
            excitation = jnp.moveaxis(rates[sources.order[slots]], 1, -1)
            return tiles, length, FixedDecay(excitation, spent[None])
        if self.decay_is_free:
            lookup = map_rows(look_up, slots)
            return tiles, length, FreeDecay(eqx.tree_at(lambda x: x.seen, sources, None), lookup)
        sums = sources.moments(kernel.decay, 0)
        excitation = map_rows(
            lambda tile: _moments_in_tile(kernel, sums, tile[0], look_up(tile[1]))[0],
            (tiles.target, slots),
        )
        return tiles, length, FixedDecay(excitation, _spent(sources, kernel, 0)[0])

    def expand(self, model: Any, prepared: Prepared, share: Share) -> Expansion:
        baseline, kernel = model.baseline.ravel(), _terms_of(model.kernel)
        tiles, length, past = prepared
        if isinstance(past, FixedDecay):
            sums, spent = [], [past.spent]
        else:
            sums, spent = past.sources.moments(kernel.decay, 2), _spent(past.sources, kernel, 2)

        def totals_of(tile: Array) -> _Totals:
            target = tiles.target[tile]
            if isinstance(past, FixedDecay):
                moments = [past.excitation[tile]]
            else:
                moments = _moments_in_tile(kernel, sums, target, take(past.lookup, tile))
            return _tile_totals(baseline[target], kernel, target, moments, tiles.scored[tile])

        def add(tile: Array, totals: _Totals) -> _Totals:
            return jax.tree.map(
                lambda total, part: total.at[tiles.target[tile]].add(part), totals, totals_of(tile)
            )

        shapes = jax.eval_shape(totals_of, tiles.used)
        empty = jax.tree.map(lambda x: jnp.zeros((self.types, *x.shape), x.dtype), shapes)
        first, last = (tiles.used * x // share.parts for x in (share.part, share.part + 1))
        totals = lax.fori_loop(first, last, add, empty)
        # The first part pays for the compensator.
        length, spent = jax.tree.map(lambda x: jnp.where(share.part == 0, x, 0), (length, spent))
        return _assemble(baseline, kernel, totals, length, spent)


def _terms_of(kernel: Any) -> Exponentials:
    """A histogram's bins stand in for terms with a fixed decay of 1."""
    if isinstance(kernel, Histogram):
        return Exponentials(kernel._table, jnp.ones_like(kernel._table[:1, :1]))
    return kernel._terms()


def _tile(sources: Sources, width: int) -> tuple[TypeTiles, Int[Array, "tiles rows"]]:
    size, types = sources.timeline.size, sources.seen.shape[1]
    rows = max(8, 1 << min(size // (4 * types), _TILE_ENTRIES // width, 512).bit_length() >> 1)
    first_scored = sources.timeline.first_scored
    begin = sources.offsets + sources.seen[0 if first_scored is None else first_scored]
    end = sources.offsets + sources.seen[-1]
    needed = (end - begin + rows - 1) // rows
    after = jnp.cumsum(needed, dtype=jnp.int32)

    index = jnp.arange(size // rows + types, dtype=jnp.int32)
    target = jnp.minimum(jnp.sum(index[:, None] >= after[None], axis=1, dtype=jnp.int32), types - 1)
    first = begin[target] + (index - (after - needed)[target]) * rows
    slots = first[:, None] + jnp.arange(rows, dtype=jnp.int32)[None]
    return TypeTiles(after[-1], target, slots < end[target][:, None]), jnp.minimum(slots, size - 1)


def _spent(
    sources: Sources, kernel: Exponentials, order: int
) -> list[Float[Array, "#types types terms"]]:
    """The kernels' integrals per unit of branching, and their derivatives in the decay."""
    shares = elementwise_derivatives(
        lambda decay: sources.timeline.spent(sources.times, decay),
        sources.per_source(kernel.decay),
        order,
    )
    groups = jnp.where(sources.live, sources.types, kernel.types)
    return list(jnp.moveaxis(jax.ops.segment_sum(jnp.stack(shares, 1), groups, kernel.types), 0, 2))


def _moments_in_tile(
    kernel: Exponentials, sums: list[Sums], target: Array, lookup: Lookup
) -> list[Float[Array, "types terms rows"]]:
    row = 0 if kernel.shares_decay else target
    slot, lag = lookup.slot[:, None], lookup.lag[:, None]
    left = jnp.where(slot >= 0, jnp.exp(-kernel.decay[row][..., None] * lag), 0)
    terms = np.arange(kernel.decay.shape[-1])[None, :, None]
    zeroth, *higher = (moment[slot, row, terms] for moment in sums)
    if not higher:
        return [left * zeroth]
    first = higher[0] + lag * zeroth
    return [left * zeroth, left * first, left * (higher[1] + lag * (higher[0] + first))]


@jax.default_matmul_precision("highest")
def _tile_totals(
    baseline: Array, kernel: Exponentials, target: Array, moments: list[Array], scored: Array
) -> _Totals:
    branching = kernel.branching[target]
    decay = kernel.decay[0 if kernel.shares_decay else target]
    excitation = moments[0].reshape(-1, len(scored))
    rate = jnp.where(scored, baseline + (branching * decay).ravel() @ excitation, 1)
    weight = scored.astype(rate.dtype) / rate

    branching, decay = branching[..., None], decay[..., None]
    rows, cross, bend = (
        [jnp.ones_like(rate)[None], (decay * moments[0]).reshape(excitation.shape)],
        None,
        None,
    )
    if len(moments) > 1:
        mixed = moments[0] - decay * moments[1]
        in_decay = branching * mixed
        rows.append(in_decay.sum(0) if kernel.shares_decay else in_decay.reshape(excitation.shape))
        cross, bend = mixed @ weight, (decay * moments[2] - 2 * moments[1]) @ weight
    slopes = jnp.vstack(rows) * weight[None]
    return _Totals(jnp.sum(log(rate)), slopes.sum(1), slopes @ slopes.T, cross, bend)


def _assemble(
    baseline: Array, kernel: Exponentials, totals: _Totals, length: Array, spent: list[Any]
) -> Expansion:
    """Subtract the compensator's part from the sums over events, and lay out the blocks."""
    branching = kernel.branching
    types, _, terms = branching.shape
    pairs = types * terms
    spent = [jnp.broadcast_to(x, branching.shape) for x in spent]
    value = jnp.sum(totals.logs) - jnp.sum(baseline) * length - jnp.sum(branching * spent[0])
    gradient = (
        totals.slope.at[:, 0].add(-length).at[:, 1 : 1 + pairs].add(-spent[0].reshape(types, pairs))
    )
    curvature, own = totals.gram, totals.gram.shape[1]

    if totals.cross is not None and totals.bend is not None:
        rows = 1 + np.arange(pairs)
        decays = 1 + pairs + np.arange(pairs) % (terms if kernel.shares_decay else pairs)
        cross = (spent[1] - totals.cross).reshape(types, pairs)
        gradient = gradient.at[:, decays].add(-(branching * spent[1]).reshape(types, pairs))
        curvature = curvature.at[:, rows, decays].add(cross).at[:, decays, rows].add(cross)
        curvature = curvature.at[:, decays, decays].add(
            (branching * (spent[2] - totals.bend)).reshape(types, pairs)
        )
        own = 1 + pairs if kernel.shares_decay else own

    gradient = jnp.concatenate([gradient[:, :own].ravel(), gradient[:, own:].sum(0)])
    blocks = Arrowhead(
        curvature[:, :own, :own], curvature[:, :own, own:], curvature[:, own:, own:].sum(0)
    )
    return Expansion(value, gradient, blocks)
