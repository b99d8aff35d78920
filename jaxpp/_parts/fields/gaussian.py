"""Functions of a stationary Gaussian field, drawn on a grid by circulant embedding."""

import abc
import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, Self, final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._data.interval import Interval
from ..._data.regions.base import host_bounds, widths_of
from ..._data.regions.box import bounding_box
from ..._data.status import PrecisionWarning, Status, first_failure, first_of
from ..._data.windows import Window, as_window
from ..._numerics import limits
from ..._numerics.arrays import float_dtype, nonzero, replaced
from ..._numerics.cubature import grid_of, norm
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import nan_unless
from ..._numerics.limits import check_limit, whole_number
from ..._numerics.variates import Seed, normal_sequence
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..parameters import Domain, as_scalar, is_in_domain, unchecked
from ..rates.piecewise import PiecewiseConstant
from ..rates.raster import Raster
from .base import AbstractGriddedField, spoiled_unless

Covariance = Literal["exponential", "matern", "gaussian"]

_DEFAULT_CELLS = {1: 1024, 2: 128, 3: 32}
_MIXTURE_NODES = 160
# The cells to a correlation length that a default grid aims for. A line shows their width most.
_PER_SCALE_ON_A_LINE, _PER_SCALE = 8, 2


class AbstractGaussianField(AbstractGriddedField):
    mean: Float[Array, ""] = eqx.field(metadata=Domain.REAL.tag)
    variance: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    scale: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    smoothness: Float[Array, ""] = eqx.field(metadata=Domain.CONSTANT.tag)
    covariance: str = eqx.field(static=True)
    cells: tuple[int, ...] | None = eqx.field(static=True)
    padding: int = eqx.field(static=True)

    def __init__(
        self,
        mean: ArrayLike,
        variance: ArrayLike,
        scale: ArrayLike,
        covariance: Covariance = "exponential",
        *,
        smoothness: ArrayLike = 1.5,
        cells: int | tuple[int, ...] | None = None,
        padding: int = 2,
    ) -> None:
        self.mean = as_scalar(mean, "mean", Domain.REAL)
        self.variance = as_scalar(variance, "variance", Domain.POSITIVE)
        self.scale = as_scalar(scale, "scale", Domain.POSITIVE)
        self.smoothness = as_scalar(smoothness, "smoothness", Domain.POSITIVE)
        if covariance not in get_args(Covariance):
            raise ValueError(
                f"`covariance` must be one of {get_args(Covariance)}; got {covariance!r}."
            )
        counts = np.atleast_1d(1 if cells is None else cells)
        if counts.dtype.kind not in "iu" or counts.ndim > 1 or counts.min() < 1:
            raise ValueError(
                f"`cells` must be a whole number, or one for each axis; got {cells!r}."
            )
        self.covariance = covariance
        self.padding = whole_number(padding, "padding", limits.PADDING, 2)
        self.cells, self._is_judged = None if cells is None else tuple(counts.tolist()), False
        check_limit(math.prod(counts.tolist()), "The number of `cells`", limits.GRID)

    @final
    def noise_shape(self, window: Window) -> tuple[int, ...]:
        """Of the noise that `from_noise` takes."""
        return self._torus_shape(as_window(window))

    @final
    @shardable
    def from_noise(self, noise: ArrayLike, window: Window) -> Any:
        """The realisation that these independent standard normals make, as a `rates` object.

        It is smooth in them and in the parameters, so it suits inference on the field. It is NaN
        where a sample would have the status `EMBEDDING_FAILED`.
        """
        field, window = to_working_precision((self, as_window(window)))
        if np.shape(noise) != (shape := field._torus_shape(window)):
            raise ValueError(f"`noise` must have the shape {shape}; got {np.shape(noise)}.")
        rate = field._colouring(window)[0](jnp.asarray(noise, float_dtype()))
        return spoiled_unless(is_in_domain(field) & window.is_valid(), rate)

    @abc.abstractmethod
    def _link(self, gaussian: Array) -> Array: ...

    def _correlation(self, distance: Array) -> Array:
        x = distance / self.scale
        if self.covariance != "matern":
            return jnp.exp(-x if self.covariance == "exponential" else -(x**2))
        # A mixture of Gaussian correlations over a gamma law, by the trapezoid rule in logs.
        nu = self.smoothness
        spread = jnp.sqrt(60 / nu)
        logs = jnp.linspace(
            -spread - jnp.minimum(30 / nu, 30), jnp.log1p(spread + 30 / nu), _MIXTURE_NODES
        )
        weights = jnp.exp(nu * (logs - jnp.expm1(logs)))
        terms = jnp.exp(-jnp.outer(x**2 / 2, jnp.exp(-logs))) * weights[None]
        # What lies below the first node is a geometric series, and matters only at distance 0.
        below = weights[0] / jnp.expm1(nu * (logs[1] - logs[0]))
        return jnp.where(x == 0, 1, (terms.sum(1) / (weights.sum() + below)).reshape(x.shape))

    def _shape(self, window: Window) -> tuple[int, ...]:
        dimension = getattr(window, "dimension", 1)
        cells = self.cells or (_DEFAULT_CELLS.get(dimension, 8),)
        if len(cells) not in (1, dimension):
            raise ValueError(f"`cells` is {cells}, but the window has {dimension} dimension(s).")
        shape = cells * (dimension // len(cells))
        padded = math.prod(shape) * self.padding**dimension
        check_limit(math.prod(shape), "The number of `cells`", limits.GRID)
        check_limit(padded, "The number of `cells` with their `padding`", 16 * limits.GRID)
        return shape

    def _torus_shape(self, window: Window) -> tuple[int, ...]:
        return tuple(self.padding * size for size in self._shape(window))

    def is_valid(self) -> Bool[Array, ""]:
        return self.smoothness > 0

    def _is_too_coarse(self, window: Window) -> Bool[Array, ""]:
        widths = _widths(window) / np.array(self._shape(window), float_dtype())
        return jnp.max(widths) > self._memory / (2 if len(widths) == 1 else 1)

    @property
    def _memory(self) -> Float[Array, ""]:
        """The rate's correlation length. A large variance makes it shorter than the field's."""
        power = 1 if self.covariance == "exponential" else 0.5
        return self.scale / jnp.maximum(1, self.variance) ** power

    def _with_grids(self, window: Window) -> Self:
        field = self if self.cells else replaced(self, cells=self._fitting_cells(window))
        if _is_too_coarse(field, window):
            warnings.warn(
                f"The field is constant over cells that are too coarse for its `scale` of "
                f"{float(self.scale):.3g} and `variance` of {float(self.variance):.3g}. Give it "
                f"more `cells` than {field._shape(window)}, or use a smaller window.",
                PrecisionWarning,
                stacklevel=2,
            )
        return replaced(field, cells=field._shape(window), _is_judged=True)

    def _fitting_cells(self, window: Window) -> tuple[int, ...]:
        lower, upper = window.to_numpy() if isinstance(window, Interval) else host_bounds(window)
        cells = np.array(self._shape(window))
        length = float(_memory(self))
        wanted = (
            (upper - lower) / length * (_PER_SCALE_ON_A_LINE if len(cells) == 1 else _PER_SCALE)
        )
        most = min(limits.GRID, 16 * limits.GRID // self.padding ** len(cells))
        while np.any(cells < wanted) and 2 * cells.prod() <= most:
            cells[np.argmax(wanted / cells)] *= 2
        return tuple(cells.tolist())

    def _grid_size(self, window: Window) -> int:
        return math.prod(self.cells or ())

    def _on_torus(self, window: Window) -> Float[Array, "*torus"]:
        """The covariance with one cell, on a grid `padding` times as wide that wraps round."""
        shape, widths = self._shape(window), _widths(window)
        halves = [np.arange(self.padding * size // 2 + 1, dtype=float_dtype()) for size in shape]
        lags = grid_of(
            [x * width / size for x, width, size in zip(halves, widths, shape, strict=True)]
        )
        values = self.variance * self._correlation(norm(lags)).reshape(tuple(map(len, halves)))
        for axis, size in enumerate(shape):
            steps = np.arange(self.padding * size)
            values = jnp.take(values, np.minimum(steps, len(steps) - steps), axis=axis)
        return values

    def _as_rate(self, values: Float[Array, "*cells"], window: Window) -> Any:
        if not isinstance(window, Interval):
            return unchecked(Raster, values=values, box=bounding_box(window))
        shares = np.arange(1, len(values), dtype=values.dtype) / len(values)
        breaks = window.exact_start + Extended.of(window.measure * shares)
        return unchecked(PiecewiseConstant, _breaks=breaks, values=values)

    def _colouring(self, window: Window) -> tuple[Callable[[Array], Any], Bool[Array, ""]]:
        """From white noise to a rate, and whether the covariance embeds in the torus."""
        torus, corner = self._on_torus(window), tuple(map(slice, self._shape(window)))
        spectrum, eps = jnp.fft.rfftn(torus).real, float(jnp.finfo(torus.dtype).eps)
        # Dropping the negative eigenvalues changes no covariance by more than their mean.
        embeds = jnp.mean(jnp.maximum(-spectrum, 0)) <= max(1e-4, 1e3 * eps) * self.variance
        usable = spectrum > 8 * eps * jnp.max(spectrum)
        root = nan_unless(embeds, jnp.where(usable, jnp.sqrt(nonzero(spectrum)), 0))

        def colour(noise: Array) -> Any:
            filtered = jnp.fft.rfftn(noise)
            gaussian = jnp.fft.irfftn(filtered * root.astype(filtered.dtype), torus.shape)[corner]
            return self._as_rate(self._link(self.mean + gaussian), window)

        return colour, embeds

    def _realiser(self, window: Window) -> tuple[Callable[[Seed], Any], Int[Array, ""]]:
        (colour, embeds), shape = self._colouring(window), self._torus_shape(window)

        def draw(seed: Seed) -> Any:
            size = math.prod(shape)
            return colour(normal_sequence(seed, size).reshape(shape))

        failure = first_failure((~embeds, Status.EMBEDDING_FAILED))
        return draw, first_of(failure, self._grid_status(window))


def _widths(window: Window) -> Float[Array, " dimension"]:
    return window.measure[None] if isinstance(window, Interval) else widths_of(window)


@program
def _memory(field: AbstractGaussianField) -> Array:
    return field._memory


@program
def _is_too_coarse(field: AbstractGaussianField, window: Window) -> Array:
    return field._is_too_coarse(window)


@final
class LogGaussian(AbstractGaussianField):
    """exp(Y), where Y is a stationary Gaussian field. The mean rate is exp(mean + variance / 2).

    Y is drawn at the centres of a grid over the window's bounds, and is constant in each cell.

    Args:
        mean, variance: of Y.
        scale: of its correlation at a distance r. With x = r / scale, that is exp(−x) for
            `"exponential"`, exp(−x²) for `"gaussian"`, and 2^(1−ν) u^ν K_ν(u) / Γ(ν) for
            `"matern"`, where u = √(2ν) x.
        smoothness: ν. It is never estimated.
        cells: along every axis, or each. By default 1024 on a line, 128² or 32³, doubled until
            there are two to a `scale`, or eight on a line. Cells wider than `scale`, or half of it
            on a line, give a warning, or under `jit` and `vmap` the status `GRID_TOO_COARSE`.
            Both rules divide `scale` by a `variance` over 1, or by its root for a smooth field.
        padding: how many times wider the periodic grid is. If that is too little to give the
            covariance to 1e-4 of the variance, samples have the status `EMBEDDING_FAILED`.
    """

    def _link(self, gaussian: Array) -> Array:
        return jnp.exp(gaussian)

    @property
    def _mean_rate(self) -> Float[Array, ""]:
        return jnp.exp(self.mean + self.variance / 2)

    def _cumulants(self, weights: Float[Array, "*cells"], window: Window) -> tuple[Array, Array]:
        """The mean and the variance of Σ weights · the cells' values."""
        torus = jnp.expm1(self._on_torus(window))
        transform = jnp.fft.rfftn(weights, torus.shape) * jnp.fft.rfftn(torus)
        smoothed = jnp.fft.irfftn(transform, torus.shape)[*map(slice, weights.shape)]
        return self._mean_rate * jnp.sum(weights), self._mean_rate**2 * jnp.sum(weights * smoothed)


@final
class LogitGaussian(AbstractGaussianField):
    """1 / (1 + exp(−Y)), a random probability for `Thinned`. The arguments are `LogGaussian`'s."""

    def _link(self, gaussian: Array) -> Array:
        return jax.nn.sigmoid(gaussian)
