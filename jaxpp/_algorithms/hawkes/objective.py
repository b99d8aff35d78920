"""The expansion of a Hawkes likelihood, for any number of types, with marks and any baseline.

The likelihood is a sum over target types, and each has its own baseline and its own row of the
branching matrix. So the Hessian is one block for each type, joined only by the shared parameters,
and a block is a matrix product over that type's events.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._data.checks import type_count
from ..._data.datasets import Datasets
from ..._data.events import Events
from ..._numerics.jets import entry_of, jet
from ..._numerics.newton import QuadraticModel
from ..._numerics.power_sum import PowerNodes
from ..._parts.kernels.exponential import AbstractExponentials
from ..._parts.kernels.histogram import Histogram
from ..._parts.kernels.power import AbstractPowerKernel
from ..._parts.parameters import Domain, as_function_of, leaves_of
from ..._runtime.threads import Shard
from ..._summation.band import by_bin
from ..._summation.features import ByPair, Features, Jets, Stored, Streamed, Weighted
from ..._summation.packing import Flat, Lookup, Slots, Tiles, Windows
from ..objective import AbstractObjective, Layout
from .baselines import ConstantBaselines, VaryingBaselines, are_alike
from .totals import Columns, Totals

Names = tuple[str, ...]

# The features' jets grow as the square of the number of the impact's parameters.
_MOST_IMPACT_PARAMETERS = 6
# Pooled data of any everyday size shares one program.
_LEAST_SLOTS = 4096


class Roles(NamedTuple):
    """The paths at which a model keeps each part."""

    baseline: str
    links: str
    shape: Names
    impact: str
    law: str


class Prepared(NamedTuple):
    slots: Slots
    tiles: Tiles
    windows: Windows
    # The time of each place in the tiles, if the baseline varies.
    times: Float[Any, "tiles height"] | None
    # For decays that differ by pair, where to look; for features that never change, themselves.
    past: Lookup | Stored | None


class HawkesObjective(AbstractObjective):
    """A block's columns are the baseline's parameters, the links, and then the other names.

    `baseline` has a row of names for each type, or one for all if they differ in form.
    """

    types: int = eqx.field(static=True)
    baseline: tuple[Names, ...] = eqx.field(static=True)
    links: str = eqx.field(static=True)
    shape: Names = eqx.field(static=True)
    impact: Names = eqx.field(static=True)
    law: Names = eqx.field(static=True)
    varies: bool = eqx.field(static=True)
    by_pair: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Any, free: Names, roles: Roles) -> Self | None:
        """`None` for a model that it does not cover."""
        kernel, leaves = model.kernel, {x.name: x for x in leaves_of(model)}

        def under(*paths: str) -> Names:
            return tuple(x for x in free if any(f"{x}.".startswith(f"{path}.") for path in paths))

        impact, rates = under(roles.impact), model._immigrants.varying
        most = 0 if isinstance(kernel, Histogram) else _MOST_IMPACT_PARAMETERS
        if (
            not isinstance(kernel, AbstractExponentials | AbstractPowerKernel | Histogram)
            or sum(np.size(leaves[x].value) for x in impact) > most
            or (type_count(kernel) > 1 and any(leaves[x].domain is Domain.SIMPLEX for x in free))
        ):
            return None
        baseline = (under(roles.baseline) if rates else (roles.baseline,),)
        if isinstance(model.baseline, tuple) and are_alike(rates):
            inner = dict.fromkeys(".".join(x.split(".")[2:]) for x in baseline[0])
            baseline = tuple(
                tuple(f"{roles.baseline}.{kind}.{x}".rstrip(".") for x in inner)
                for kind in range(len(rates))
            )
        by_pair = isinstance(kernel, AbstractExponentials) and not kernel._terms().shares_decay
        names = (roles.links, under(*roles.shape), impact, under(roles.law))
        return cls(type_count(kernel), baseline, *names, bool(rates), by_pair)

    @property
    def divisible(self) -> bool:
        return self.types > 1 and (self.by_pair or self._has_fixed_features)

    @property
    def is_concave(self) -> bool:
        return self._has_fixed_features and not self.law and not (self.varies and self.baseline[0])

    @property
    def _has_fixed_features(self) -> bool:
        return not self.shape and not self.impact

    @property
    def _shares_baseline(self) -> bool:
        return self.varies and len(self.baseline) < self.types

    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        def joined(names: Names) -> np.ndarray:
            return np.concatenate([np.zeros(0, int), *(numbers[x].ravel() for x in names)])

        baseline = np.stack([joined(x) for x in self.baseline])
        own = [
            joined((x,)).reshape(self.types, -1) for x in (self.links, *self.shape * self.by_pair)
        ]
        shared = joined(self.shape * (not self.by_pair) + self.impact + self.law)
        if self._shares_baseline:
            shared = np.append(shared, baseline)
        else:
            own.insert(0, baseline.reshape(self.types, -1) if baseline.size else own[0][:, :0])
        if self.types == 1:
            return np.hstack([*own, shared[None]]), shared[:0]
        return np.hstack(own), shared

    def prepare(self, model: Any, data: Datasets) -> Datasets:
        batch, (rows, count) = data.on_host(), data.packed_rows()
        flat = Flat.of(batch, rows, count, _LEAST_SLOTS if data.count == 1 else 0)
        flat = flat._replace(marks=flat.marks if model.has_marks else None)
        windows, past = np.stack(batch.window.to_numpy()), None
        is_binned = isinstance(model.kernel, Histogram)
        tiles, table = Tiles.of(flat, self.types, in_spans=not (self.by_pair or is_binned))
        # Padding takes a time at which the rate is known to be finite.
        times = np.append(flat.times, windows[1, 0])[table] if self.varies else None
        if self.by_pair:
            past, flat = Lookup.of(flat, table, self.types)
        elif is_binned:
            past = _binned(model, data, flat, rows, table)
        slots, own = Slots.of(flat, windows, self.by_pair), Windows.of(windows, rows, count)
        packed = data.with_rows(Prepared(slots, tiles, own, times, past))
        if self._has_fixed_features and not is_binned:
            stored = packed.transformed(_stored, (self, model)).sequences
            return replace(packed, sequences=packed.sequences._replace(past=stored))
        return packed

    def expand(self, model: Any, prepared: Prepared, share: Shard) -> QuadraticModel:
        tiles, baselines = prepared.tiles, self._baselines(model)
        links = model.kernel._weights.reshape(self.types, -1)
        # The first part pays for what is no sum over the tiles.
        rest = (baselines.integrals(prepared.windows), self._law(model, prepared.slots))
        immigrants, law = jax.tree.map(lambda x: jnp.where(share.part == 0, x, 0), rest)
        columns = self._columns(model, links.shape[1], immigrants[1].shape[1], len(law[1]))

        def add(totals: Totals, index: Array, jets: Jets) -> Totals:
            target = tiles.target[index]
            baseline = baselines.at(
                target, None if prepared.times is None else prepared.times[index]
            )
            found = Totals.of_tile(columns, baseline, links[target], jets, tiles.slots[index] >= 0)
            return totals.plus(found, target)

        features = self._features(model, prepared)
        totals, spent = features.fold(add, Totals.empty(columns, self.types), tiles, share)
        return totals.expansion(columns, links, spent, immigrants, law)

    def _baselines(self, model: Any) -> Any:
        if not self.varies:
            return ConstantBaselines(model.baseline.ravel())
        depth = 1 + (isinstance(model.baseline, tuple) and not self._shares_baseline)
        names = tuple(".".join(x.split(".")[depth:]) for x in self.baseline[0])
        return VaryingBaselines(model._immigrants, names, not self._shares_baseline)

    def _weighted(self, model: Any, slots: Slots) -> Weighted:
        impacts, count = jnp.ones((1, len(slots.gaps))), 0
        if model._marking is not None:
            x, impact = as_function_of(
                self.impact, model, lambda x: x._marking.impacts(slots.marks)
            )
            impacts, count = jet(impact, x), x.size
        return Weighted(slots, impacts.T, self.types, (len(self.shape), count))

    def _features(self, model: Any, prepared: Prepared) -> Features:
        if isinstance(prepared.past, Stored):
            return prepared.past
        slots, events = prepared.slots, self._weighted(model, prepared.slots)
        if isinstance(prepared.past, Lookup):
            return ByPair(events, model.kernel._terms().decay, prepared.past)
        if isinstance(model.kernel, AbstractExponentials):
            return Streamed.of_exponentials(events, model.kernel._terms().decay.ravel())
        longest = jnp.max(slots.spans if slots.ages is None else slots.ages + slots.spans)

        def weights(model: Any) -> Array:
            height, scale, power = model.kernel._power
            return height * rule.weights_at(scale, power)

        rule = PowerNodes.of(model.kernel._power.scale, model.kernel._power.power, longest)
        x, function = as_function_of(self.shape, model, weights)
        return Streamed.of_power(events, rule, jet(function, x))

    def _columns(self, model: Any, links: int, baseline: int, law: int) -> Columns:
        impacts = sum(x.value.size for x in leaves_of(model) if x.name in self.impact)
        sizes = [1] * (len(self.shape) + impacts)
        if self.shape and isinstance(model.kernel, AbstractExponentials):
            sizes[0] = links if self.by_pair else links // self.types
        widths = {"baseline": baseline, "links": links, "shaping": sum(sizes), "law": law}
        own = baseline + links * (1 + bool(self.by_pair and self.shape))
        if self._shares_baseline:
            widths["baseline"], own = widths.pop("baseline"), own - baseline
        return Columns(widths, sum(widths.values()) if self.types == 1 else own, tuple(sizes))

    def _law(self, model: Any, slots: Slots) -> tuple[Array, Array, Array]:
        """The marks' log density, with its gradient and its curvature."""
        if model._marking is None:
            return jnp.zeros(()), jnp.zeros(0), jnp.zeros((0, 0))
        x, density = as_function_of(
            self.law, model, lambda x: x._marking.log_density_of(slots.marks, slots.scored)
        )
        entries = jet(density, x)[entry_of(x.size)]
        return entries[0, 0], entries[0, 1:], -entries[1:, 1:]


def _stored(common: tuple[HawkesObjective, Any], prepared: Prepared) -> Stored:
    objective, model = common
    links = model.kernel._weights.size // objective.types
    return Stored.of(objective._features(model, prepared), prepared.tiles, links)


def _binned(model: Any, data: Datasets, flat: Flat, rows: np.ndarray, table: np.ndarray) -> Stored:
    """A histogram's features, which are counts within each sequence."""
    values, integrals = data.transformed(_by_bin, model).on_host()
    place = np.arange(len(flat.row)) - np.searchsorted(flat.sequence, flat.sequence)
    spent = np.zeros((flat.shape[0], 1, 1, integrals[0].size))
    np.add.at(spent[:, 0, 0], rows, integrals.reshape(len(rows), -1))
    found = values[np.append(flat.sequence, 0)[table], np.append(place, 0)[table]]
    return Stored(found.reshape(*table.shape, -1).swapaxes(-1, -2).copy(), spent)


def _by_bin(model: Any, events: Events) -> tuple[Array, Array]:
    return by_bin(model.kernel, model._timeline(events)[0])
