"""Marks that are drawn independently, and that scale their event's number of children."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from .._data.events import Events
from .._numerics.arrays import float_dtype, nonzero
from .._numerics.failure import nan_unless
from .._numerics.lattice import as_typed, is_multiple, slack
from .._numerics.quadrature import integrate_panel, partition
from .._numerics.roots import increasing_root
from .._runtime.programs import program
from .._runtime.synonyms import formulas_of
from .._runtime.tracing import is_traced
from .laws.atoms import Atoms
from .laws.base import AbstractLaw
from .laws.evaluation import (
    invert,
    lattice_step,
    log_density,
    log_density_as_drawn,
    log_survival,
    typical_value,
)

_PANELS, _ATOMS = 256, 12288


class Marking(NamedTuple):
    """A mark is `origin` plus a draw from `law`. Either the law or the impact may be absent."""

    law: AbstractLaw | None
    impact: Partial | None
    origin: Any = 0.0

    @property
    def step(self) -> Float[Array, ""] | None:
        """The spacing of the marks, if their law is on a lattice."""
        return None if self.law is None else lattice_step(self.law)

    def marks_from(self, draws: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """The marks that these values of the law stand for."""
        return self.origin + draws if self.step is None else as_typed(draws, self.origin)

    def marks_at(self, hazards: Float[Array, " n"]) -> Float[Array, " n"]:
        """The marks at which the law's cumulative hazard has these values."""
        assert self.law is not None
        return self.marks_from(invert(self.law, hazards))

    def impacts(self, marks: PyTree) -> Float[Array, " n"]:
        """Each mark's impact, or NaN where that would be negative."""
        size = len(jax.tree.leaves(marks)[0])
        if self.impact is None:
            return jnp.ones(size, float_dtype())
        values = jax.vmap(self.impact)(marks if self.law is None else _as_float(marks))
        if values.size != size:
            raise ValueError(
                f"`impact` must return one number for one mark; got shape {values.shape[1:]}."
            )
        return nan_unless(values >= 0, values).reshape(size)

    def impacts_of(self, events: Events) -> Float[Array, " capacity"] | None:
        return None if self.impact is None else self.impacts(with_first_as_padding(events))

    def log_density_of(self, marks: Any, mask: Array, as_drawn: bool = False) -> Float[Array, ""]:
        """The total log density of the marks within `mask`, or 0 if they have no law."""
        if self.law is None:
            return jnp.zeros((), float_dtype())
        return jnp.sum(self.log_densities(marks, mask, as_drawn))

    def log_densities(self, marks: Any, mask: Array, as_drawn: bool = False) -> Float[Array, " n"]:
        """Each mark's log density, or 0 outside `mask`.

        With `as_drawn`, marks too near to the origin to be resolved are taken as censored.
        """
        assert self.law is not None
        excess = jnp.where(mask, _as_float(marks) - self.origin, typical_value(self.law))
        info = np.finfo(excess.dtype)
        # Adding the origin rounds the smallest marks away.
        rounding = 64 * float(info.eps) * jnp.abs(lax.stop_gradient(self.origin))
        floor = rounding + float(info.tiny) ** 0.45
        logs = (
            log_density_as_drawn(self.law, excess, floor)
            if as_drawn
            else log_density(self.law, excess)
        )
        return jnp.where(mask, logs, 0)

    def moment(self, order: int = 1) -> Float[Array, ""]:
        """E impactᵒʳᵈᵉʳ, which may be infinite. It is taken as 1 if the marks have no law."""
        if self.law is None or self.impact is None:
            return jnp.ones((), float_dtype())
        return (_moment if self.step is None else _moment_on_lattice)(self, order)

    def size_biased(self, uniforms: Float[Array, " n"]) -> Float[Array, " n"]:
        """Draw the impacts of marks chosen in proportion to their impact, as ancestors' are."""
        if self.step is not None:
            atoms, terms = _terms_on_lattice(self, 1)
            ends = jnp.cumsum(atoms.counts * terms)
            chosen = jnp.minimum(jnp.searchsorted(ends, uniforms * ends[-1]), len(ends) - 1)
            return self.impacts(self.marks_from(atoms.values[chosen]))
        edges, masses = _cells(self, 1)
        ends, widths = jnp.cumsum(masses), jnp.diff(edges)
        wanted = uniforms * ends[-1]
        cell = jnp.minimum(jnp.searchsorted(ends, wanted), _PANELS - 1)
        left, width, rest = edges[cell], widths[cell], wanted - (ends - masses)[cell]
        offsets = increasing_root(
            lambda x: integrate_panel(Partial(_moment_integrand, self, 1), left, x) - rest,
            width / 2,
            jnp.zeros_like(width),
            width,
            width,
        )
        return self.impacts(self.marks_at(left + offsets))

    def check(self, events: Events, name: str) -> None:
        """Raise unless the events, which may be a batch, have the marks that this reads."""
        self.check_columns(events, name, one_number=self.law is not None)

    @staticmethod
    def check_columns(events: Events, name: str, one_number: bool) -> None:
        if events.marks is None:
            raise ValueError(
                f"This {name} reads marks, but the events have none. Build them with `marks`."
            )
        one_each = (*events.count.shape, events.capacity)
        if one_number and getattr(events.marks, "shape", None) != one_each:
            raise ValueError(
                f"This {name} needs one number as each event's mark. Give `marks` one column."
            )

    def check_support(self, events: Events) -> None:
        """Raise if a mark lies outside the support of the law."""
        if self.law is None or is_traced((events, self.origin, self.step)):
            return
        live = np.arange(events.capacity) < np.asarray(events.count)[..., None]
        marks, support = np.asarray(events.marks, float)[live], formulas_of(self.law).support_end()
        lowest = float(self.origin)
        highest = np.inf if support is None or is_traced(support) else lowest + float(support)
        step = None if self.step is None else float(self.step)
        below, above = (0, 1e-6) if step is None else 2 * (slack(marks - lowest, step),)
        if (outside := marks[(marks < lowest - below) | (marks > highest + above)]).size:
            raise ValueError(
                f"An event has the mark {outside[0]:.6g}, but the law of the marks runs from "
                f"{lowest:.6g} to {highest:.6g}. Drop such events, or change the law."
            )
        if step is not None and (between := marks[~is_multiple(marks - lowest, step)]).size:
            raise ValueError(
                f"An event has the mark {between[0]:.7g}, which is not {lowest:.6g} plus a "
                f"multiple of the law's `step`, {step:.6g}. Give the step that the marks are "
                "rounded to, or round them to this one, or leave `step` out. For `ETAS`, `m0` "
                "must be the least rounded magnitude, and not half a step below it."
            )


def with_first_as_padding(events: Events) -> PyTree:
    """The marks, padded with the first event's, at which a user's function is known to work."""

    def padded(column: Array) -> Array:
        filler = jnp.where(events.count > 0, column[:1], jnp.ones_like(column[:1]))
        return jnp.where(events.mask.reshape(-1, *(1,) * (column.ndim - 1)), column, filler)

    return jax.tree.map(padded, events.marks)


def _as_float(column: Any) -> Array:
    return column.astype(float_dtype())


def _moment_integrand(marking: Marking, order: int, hazards: Array) -> Array:
    impacts = marking.impacts(marking.marks_at(hazards.ravel())).reshape(hazards.shape)
    return (impacts * jnp.exp(-hazards / order)) ** order


def _largest_hazard() -> float:
    return 200.0 if float_dtype() == np.float64 else 40.0


def _cells(marking: Marking, order: int) -> tuple[Array, Array]:
    """Edges on the scale of the marks' cumulative hazard, and each cell's part of the moment."""
    integrand, zero = Partial(_moment_integrand, marking, order), jnp.zeros((), float_dtype())
    edges, converged = partition(integrand, zero, zero + _largest_hazard(), _PANELS)
    return edges, nan_unless(converged, integrate_panel(integrand, edges[:-1], jnp.diff(edges)))


@program("order")
def _moment(marking: Marking, order: int) -> Array:
    # Beyond the cells the integrand is taken to fall exponentially, as it does for ETAS.
    hazards = jnp.array([_largest_hazard() / 2, _largest_hazard()], float_dtype())
    middle, last = _moment_integrand(marking, order, hazards)
    matters = lax.stop_gradient(last) > np.finfo(float_dtype()).eps ** 2
    ratio = jnp.where(matters, middle, 2) / jnp.where(matters, last, 1)
    tail = jnp.where(matters, last, 0) * (_largest_hazard() / 2) / nonzero(jnp.log(ratio))
    return jnp.where(
        (ratio > 1) | jnp.isnan(middle), _cells(marking, order)[1].sum() + tail, jnp.inf
    )


def _terms_on_lattice(marking: Marking, order: int, fine: Any = True) -> tuple[Atoms, Array]:
    """The atoms, and the probability of each times its impactᵒʳᵈᵉʳ."""
    assert marking.law is not None
    atoms = Atoms.of(marking.law, _largest_hazard(), _ATOMS, fine)
    impacts = marking.impacts(marking.marks_from(atoms.values))
    return atoms, (impacts * jnp.exp(atoms.log_masses / order)) ** order


@program("order")
def _moment_on_lattice(marking: Marking, order: int) -> Array:
    assert marking.law is not None
    assert marking.step is not None
    atoms, terms = jax.vmap(partial(_terms_on_lattice, marking, order))(np.array([True, False]))
    total, coarse = jnp.sum(atoms.counts * terms, axis=1)
    values, terms, eps = atoms.values[0], terms[0], float(np.finfo(float_dtype()).eps)
    # Beyond the atoms the terms are taken to fall geometrically, as they do for ETAS.
    middle = jnp.sum(values < values[-1] / 2)
    goes_on = log_survival(lax.stop_gradient(marking.law), values[-1]) > -jnp.inf
    matters = goes_on & (lax.stop_gradient(terms[-1]) > eps**2)
    ratio = jnp.where(matters, terms[middle], 2) / jnp.where(matters, terms[-1], 1)
    fall = jnp.log(ratio) * marking.step / nonzero(values[-1] - values[middle])
    tail = jnp.where(matters, terms[-1], 0) / nonzero(jnp.expm1(fall))
    total = nan_unless(~(jnp.abs(total - coarse) > eps**0.5 * total), total)
    return jnp.where((ratio > 1) | jnp.isnan(terms[middle]), total + tail, jnp.inf)
