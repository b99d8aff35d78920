"""The intensity link(baseline + drive) on pieces of time in which neither jumps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import take
from ..._numerics.derivatives import without_derivatives
from ..._numerics.extended import Extended
from ..._numerics.failure import nan_unless
from ..._numerics.loops import bounded_loop, largest_in_batch
from ..._numerics.quadrature import integrate_segments
from ..._parts.kernels.signed import SignedHistogram, SignedKernel
from ..._parts.rates.baseline import Baseline
from ..._parts.rates.jumps import is_stepped, next_jump, repeats
from .drive import Scalar, Terms, faded
from .links import LINKS, driven, log_linked, rectified_integral, unlinked

Values = Float[Array, "*times types"]

# A piece may span so many cells of a periodic rate.
_MOST_CELLS = 32**4


class Piece(NamedTuple):
    """A stretch of time in which the drive does not jump, and the drive's terms at its start."""

    start: Extended
    width: Float[Array, "*pieces"]
    terms: Terms

    @property
    def middle(self) -> Extended:
        return self.start + Extended.of(self.width / 2)


class Intensity(NamedTuple):
    """The baseline's levels are drives if it is made of numbers, and otherwise rates."""

    baseline: Baseline
    kernel: SignedKernel
    link: str

    @property
    def has_steps(self) -> bool:
        """Whether the baseline is constant between its jumps."""
        return all(map(is_stepped, self.baseline.varying))

    @property
    def has_closed_form(self) -> bool:
        """Whether the compensator needs no quadrature."""
        if isinstance(self.kernel, SignedHistogram):
            return self.has_steps
        return self.has_steps and self.link == "relu" and self.kernel.decay.size == 1

    def rates(self, levels: Values, drive: Values) -> Values:
        if self.baseline.varying:
            return driven(self.link, levels, drive)
        return LINKS[self.link](levels + drive)

    def log_rates(self, levels: Values, drive: Values) -> Values:
        levels = unlinked(self.link, levels) if self.baseline.varying else levels
        return log_linked(self.link, levels + drive)

    def rates_within(self, piece: Piece, levels: Values, offset: Scalar) -> Values:
        """At an offset into one piece with no jump of the baseline, given its middle's levels."""
        if not self.has_steps:
            # Rounding must not carry a time across a jump at either end.
            blur = 4 * jnp.finfo(offset.dtype).eps * piece.width + 2.0**-50 * abs(piece.start.high)
            blur = lax.stop_gradient(jnp.minimum(blur, piece.width / 2))
            inside = offset + lax.stop_gradient(offset.clip(blur, piece.width - blur) - offset)
            levels = self.baseline.value_at(piece.start + Extended.of(inside))
        return self.rates(levels, faded(self.kernel, piece.terms, offset).sum(1))

    def integrals(self, pieces: Piece) -> Float[Array, "pieces types"]:
        """∫ λ over each piece, in which only a periodic baseline may jump."""
        if not (periodic := tuple(filter(repeats, self.baseline.varying))):
            return self._smooth_integrals(pieces)
        ends = pieces.start + Extended.of(pieces.width)

        def further(t: Extended) -> Extended:
            return next_jump(periodic, t, ends)

        def add(state: tuple[Extended, Array], _: Array) -> tuple[Extended, Array]:
            start, totals = state
            end, fade = further(start), jax.vmap(faded, (None, 0, 0))
            part = Piece(start, end - start, fade(self.kernel, pieces.terms, start - pieces.start))
            return end, totals + self._smooth_integrals(part)

        steps = without_derivatives(lambda: _steps_between(pieces.start, ends, further))
        first = (pieces.start, jnp.zeros_like(pieces.terms[..., 0]))
        _, totals = bounded_loop(add, first, largest_in_batch(steps), _MOST_CELLS)
        return nan_unless(steps < _MOST_CELLS, totals)

    def _smooth_integrals(self, pieces: Piece) -> Float[Array, "pieces types"]:
        levels, widths = self.baseline.value_at(pieces.middle), pieces.width[:, None]
        if not self.has_closed_form:

            def rates(index: Array, offset: Array) -> Array:
                return self.rates_within(*take((pieces, levels), index), offset)

            return integrate_segments(rates, 0 * pieces.width, pieces.width, levels.shape[1])
        if isinstance(self.kernel, SignedHistogram):
            return widths * self.rates(levels, pieces.terms[..., 0])
        decay = self.kernel.decay.reshape(())
        return rectified_integral(levels, pieces.terms[..., 0], decay, widths)


def _steps_between(
    starts: Extended, ends: Extended, further: Callable[[Extended], Extended]
) -> Int[Array, ""]:
    """How often `further` must be applied to carry every start to its end."""
    return lax.while_loop(
        lambda x: jnp.any(ends - x[0] > 0) & (x[1] < _MOST_CELLS),
        lambda x: (further(x[0]), x[1] + 1),
        (starts, jnp.zeros((), jnp.int32)),
    )[1]
