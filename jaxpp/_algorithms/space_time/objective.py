"""The gradient and the Hessian of space-time ETAS, from one pass over the pairs of events.

The logarithm of a pair's term, to second order in the parameters, is a quadratic in eight features
of the pair. So the sums of the term times each product of two features give a stand-in for the
likelihood that agrees with it to second order, and that JAX differentiates in linear time.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._data.datasets import Datasets
from ..._data.events import Events
from ..._data.queries import joined_to_history
from ..._data.realisation import with_clean_padding
from ..._data.stretches import stretches_of
from ..._numerics.arrays import replaced
from ..._numerics.derivatives import value_gradient_and_curvature
from ..._numerics.jets import jet, taylor
from ..._numerics.loops import map_in_batches
from ..._numerics.newton import QuadraticModel
from ..._numerics.special import exp_and_complement
from ..._parts.edge_mass import edge_rule, for_each_centre
from ..._parts.kernels.base import internals_of
from ..._parts.parameters import as_function_of
from ..._runtime.cpu import computed_once
from ..._runtime.threads import Shard
from ..._runtime.vector_math import exp, log, log1p, log_of_positive
from ..._summation.base import Excitation
from ..._summation.tiles import in_shard, sum_over_earlier
from ..._summation.timeline import Timeline
from ..hawkes.likelihood import own_baseline
from ..objective import AbstractObjective, Layout, dense_curvature, dense_layout
from .background import Background
from .triggering import Sites, Triggering

# With m = magnitude − m0, u = lag + c and v = 1 + r² / σ, the features are these.
_ONE, _M, _INVERSE_U, _LOG_U, _LAG, _W, _M_W, _LOG_V = range(8)  # w = 1 − 1 / v
_AREAS_AT_ONCE = 128


class ETASObjective(AbstractObjective):
    """For a `SpaceTimeETAS`, whose `fit_specification` gives its parts."""

    free: tuple[str, ...] = eqx.field(static=True)

    @property
    def divisible(self) -> bool:
        return True

    @property
    def is_costly(self) -> bool:
        return True

    def layout(self, numbers: dict[str, Int[np.ndarray, "..."]]) -> Layout:
        return dense_layout([numbers[name] for name in self.free])

    def prepare(self, model: Any, data: Datasets) -> Datasets:
        is_fixed = not any(x.startswith("background") for x in self.free)
        if model.background is None or not is_fixed:
            return replace(data, sequences=(data.sequences, None))
        return data.transformed(_with_densities, model)

    def quadratic_model(self, model: Any, prepared: Any, shard: Shard) -> QuadraticModel:
        events, densities = prepared
        specification, joined = model.fit_specification(), _joined(events)
        triggering = specification.triggering(events)
        timeline, magnitudes = triggering.timeline, joined.marks.astype(model.m0.dtype) - model.m0
        magnitudes = jnp.where(joined.mask, magnitudes, 0)
        scored = timeline.is_scored(timeline.slots) & joined.scored
        scored &= in_shard(timeline.size, shard)
        sums = _sums_of_products(model, triggering, magnitudes, scored, shard)
        masses = _mass_jets(model, triggering, events)
        areas = None if stretches_of(events) else _area_jets(model, timeline)

        def immigration(moved: Any) -> Array:
            own = _densities(moved, events) if densities is None else densities
            return own_baseline(moved.fit_specification().immigrants, timeline) * own

        shares = 1 / jnp.where(scored, immigration(model) + model.K * sums[:, _ONE, _ONE], 1)
        second = jnp.sum(jnp.where(scored[:, None, None], shares[:, None, None] * sums, 0), axis=0)

        def stand_in(moved: Any) -> Array:
            linear, quadratic = _change_of_logarithm(model, moved)
            first = sums[:, _ONE, _ONE] + jnp.sum(sums[:, _ONE] * linear[None], axis=1)
            logs = log(jnp.where(scored, immigration(moved) + moved.K * first, 1))
            bend = model.K * jnp.sum((jnp.outer(linear, linear) / 2 + quadratic) * second)
            impacts = jnp.where(joined.mask, jnp.exp(moved.alpha * magnitudes), 0)
            if masses is not None:
                spread = jnp.log(moved.d / model.d) + (moved.gamma - model.gamma) * magnitudes
                impacts *= taylor(masses, [spread, moved.q - model.q])
            if areas is None:
                integral = _in_stretches(moved, replace(timeline, impacts=impacts), events)
            else:
                changes = [getattr(moved, x) - getattr(model, x) for x in _shape_names(model)]
                integral = moved.K * jnp.sum(impacts * taylor(areas, changes))
                integral += jnp.sum(moved.fit_specification().immigrants.means(events.window))
            marking = moved.fit_specification().marking
            rest = marking.log_density_of(events.marks, events.scored) - integral
            return jnp.sum(logs) + bend + jnp.where(shard.part == 0, rest, 0)

        flat, function = as_function_of(self.free, model, stand_in)
        value, gradient, curvature = value_gradient_and_curvature(function, flat)
        return QuadraticModel(value, gradient, dense_curvature(curvature))


def _joined(events: Events) -> Any:
    return with_clean_padding(joined_to_history(events))


def _densities(model: Any, events: Any) -> Float[Array, " slots"]:
    places = model.fit_specification().triggering(events).places
    return Background.of(model.background, events.window.region).density(places)


def _with_densities(model: Any, events: Events) -> tuple[Events, Array]:
    return events, _densities(model, events)


def _in_stretches(model: Any, timeline: Timeline, events: Any) -> Float[Array, ""]:
    """The integral of the intensity over the scored stretches."""

    def compensator(t: Any) -> Array:
        excited = Excitation.of(model.kernel, timeline).integral(t)
        return model.fit_specification().immigrants.cumulative(timeline.start, t) + excited

    stretches: Any = stretches_of(events)
    return jnp.sum(stretches.integral(compensator, events.window, None))


def _shape_names(model: Any) -> tuple[str, ...]:
    return ("c", "p") if model.tau is None else ("c", "p", "tau")


def _area_jets(model: Any, timeline: Timeline) -> Float[Array, "entries slots"]:
    """The integral of each event's kernel over the window, with K = 1, in its shape."""
    unit, code = replaced(model, K=jnp.ones_like(model.K)), jnp.zeros((), jnp.int32)

    def expand(lags: tuple[Array, Array]) -> Array:
        flat, area = as_function_of(
            _shape_names(model), unit, lambda x: internals_of(x.kernel).integral(*lags, code, code)
        )
        return jet(area, flat)

    lags = (timeline.start - timeline.times, timeline.end - timeline.times)
    return map_in_batches(expand, lags, _AREAS_AT_ONCE).T


def _taper(model: Any) -> Any:
    return 0.0 if model.tau is None else 1 / model.tau


def _sums_of_products(
    model: Any, triggering: Triggering, magnitudes: Array, scored: Array, shard: Shard
) -> Float[Array, "slots 8 8"]:
    """For each event, Σ term · z zᵀ over the earlier ones, with the features z and with K = 1."""
    c, p, q, taper = model.c, model.p, model.q, _taper(model)
    inverse_spreads = jnp.exp(-model.gamma * magnitudes) / model.d
    heights = triggering.timeline.weights * inverse_spreads * (q - 1) / np.pi

    def tile(targets: Sites, sources: Any) -> Array:
        lag, dx, dy = targets.since(sources[0])
        m, inverse_spread, height = (x[None] for x in sources[1:])
        is_later, lag = lag > 0, jnp.maximum(lag, 0)
        u, v = lag + c, 1 + (dx**2 + dy**2) * inverse_spread
        log_u, log_v, w = log_of_positive(u), log_of_positive(v), 1 - 1 / v
        terms = height * computed_once(exp(-p * log_u - taper * lag - q * log_v))
        features = jnp.stack(jnp.broadcast_arrays(1.0, m, 1 / u, log_u, lag, w, m * w, log_v), 1)
        weighted = features * jnp.where(is_later, terms, 0)[:, None]
        return jnp.einsum("tas,tbs->tab", weighted, features, precision="highest")

    sites, horizon = triggering.sites, triggering.kernel.horizon
    sources = (sites, magnitudes, inverse_spreads, heights)
    arguments = (triggering.timeline, sources, sites.t, sites, scored, horizon, shard)
    return sum_over_earlier(tile, *arguments)


def _change_of_logarithm(model: Any, moved: Any) -> tuple[Float[Array, "8"], Float[Array, "8 8"]]:
    """β and B, such that a term's logarithm changes by β · z + zᵀ B z to second order."""
    c, level, slope = moved.c - model.c, jnp.log(moved.d / model.d), moved.gamma - model.gamma
    linear = [
        jnp.log((moved.q - 1) / (model.q - 1)) - level,
        moved.alpha - model.alpha - slope,
        -moved.p * c,
        model.p - moved.p,
        _taper(model) - _taper(moved),
        moved.q * level,
        moved.q * slope,
        model.q - moved.q,
    ]
    # log σ changes by level + slope · m, and log v has the second derivative w (1 − w) in it.
    unit = np.eye(8, dtype=c.dtype)
    change, with_w = (level * unit[a] + slope * unit[b] for a, b in ((_ONE, _M), (_W, _M_W)))
    in_time = model.p * c**2 * np.outer(unit[_INVERSE_U], unit[_INVERSE_U])
    return jnp.stack(linear), (in_time - model.q * jnp.outer(change - with_w, with_w)) / 2


def _mass_jets(model: Any, triggering: Triggering, events: Any) -> Float[Array, "6 slots"] | None:
    """Each event's mass within the region, in log σ and in q."""
    if model.edge == "plane":
        return None
    background = Background.of(None, events.window.region)

    def expand(centre: Array, stretch: Array) -> Array:
        squares, weights = edge_rule(triggering.steps, background.region, centre, stretch)
        ratios, a = squares / model.d, model.q - 1
        log_v, w = log1p(ratios), ratios / (1 + ratios)
        beyond, within = exp_and_complement(-a * log_v)
        beyond = computed_once(beyond)
        slopes = [-a * w, log_v, a * w * (1 - model.q * w), w * (a * log_v - 1), -(log_v**2)]
        terms = (within, *(beyond * x for x in slopes))
        return jnp.stack([jnp.sum(jnp.where(weights == 0, 0, weights * x)) for x in terms])

    centres, count = background.local(triggering.places), triggering.timeline.count
    return for_each_centre(expand, background.region, centres, triggering.stretches, count).T
