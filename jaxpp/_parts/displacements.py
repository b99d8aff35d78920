"""Laws of the step from a parent to its child."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammainc, ndtr
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray

from .._data.regions.ball import to_direction
from .._data.regions.base import AbstractArea, Coords, Vector, chords_of
from .._data.regions.box import Box
from .._numerics.arrays import float_dtype, nonzero
from .._numerics.cubature import (
    cap_share,
    composite,
    lens_share,
    norm,
    per_axis,
    product,
    sphere_rule,
    unit_ball_volume,
)
from .._numerics.panels import gauss
from .._numerics.variates import Seed, child_seed, normals, uniforms
from .._runtime.modules import Module
from .functions import arrays_and_rest, reassembled
from .laws.base import AbstractLaw, require_law
from .laws.evaluation import invert, log_density_as_drawn, log_survival
from .parameters import Domain, as_scalar

Distances = Float[Array, "*distances"]
Integrand = Callable[[Coords], Inexact[Array, " points"]] | None

# Parents further from the window than this many scales would add under 1e-12 of its points.
_GAUSSIAN_REACH = 7.0


class AbstractDisplacement(Module):
    @abc.abstractmethod
    def _draw(self, seed: Seed, indices: Int[Array, " points"], dimension: int) -> Coords: ...

    @abc.abstractmethod
    def _log_density(self, steps: Coords) -> Float[Array, " points"]:
        """Up to a term that is free of the parameters."""

    @property
    def _reach(self) -> Float[Array, ""] | None:
        """The furthest that a step goes along any axis, if there is a limit."""
        return None

    @property
    def _has_score(self) -> bool:
        """Whether `_log_density` gives unbiased gradients."""
        return True


class AbstractIsotropic(AbstractDisplacement):
    @abc.abstractmethod
    def _below(self, r: Distances, dimension: int) -> Distances:
        """P(|step| ≤ r)."""

    @abc.abstractmethod
    def _radii(self) -> Float[Array, " 3"]:
        """A short step, a long one, and about the longest."""

    @abc.abstractmethod
    def _gap_density(self, r: Distances, dimension: int) -> Distances:
        """The density of the difference of two steps, at a vector of this length."""

    @abc.abstractmethod
    def _gap_below(self, r: Distances, dimension: int) -> Distances:
        """The probability that two steps end within r of each other."""

    def _mean_within(
        self, area: AbstractArea, centre: Vector, stretch: Any, f: Integrand, resolution: int
    ) -> Inexact[Array, ""]:
        """E f(x) 1(x is in the area) for x = centre + stretch · step, along rays."""
        dimension = len(centre)
        directions, shares = sphere_rule(dimension, per_axis(resolution // 2, dimension))
        enter, leave = jax.vmap(partial(chords_of, area), (None, 0))(
            centre, jnp.asarray(directions)
        )
        reach = jnp.inf if self._reach is None else 1.5 * self._reach
        near = jnp.clip(enter / stretch, 0, reach)
        far = jnp.clip(leave / stretch, near, reach)
        masses = (self._below(far, dimension) - self._below(near, dimension)) * shares[:, None]
        if f is None:
            return jnp.sum(masses)
        # Gauss's rule along each chord, scaled to the chord's exact probability.
        order = max(4, resolution // (1 if dimension == 1 else 4))
        far = jnp.maximum(jnp.minimum(far, jnp.inf if self._reach is None else self._reach), near)
        nodes, spacing = (x[None, None] for x in gauss(order))
        radii = near[..., None] + (far - near)[..., None] * nodes
        density = jax.jvp(lambda r: self._below(r, dimension), (radii,), (jnp.ones_like(radii),))[1]
        weights = spacing * (jnp.where(radii > 0, density, 0) + 1e-30)
        weights *= (masses / weights.sum(-1))[..., None]
        x = centre[None, None, None] + stretch * radii[..., None] * directions[:, None, None]
        x = jnp.clip(x.reshape(-1, dimension), *(end[None] for end in area.bounds))
        return weighted_sum(weights.ravel(), f(x))


@final
class Gaussian(AbstractIsotropic):
    """Independent normal coordinates, each with the standard deviation `scale`."""

    scale: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, scale: ArrayLike) -> None:
        self.scale = as_scalar(scale, "scale", Domain.POSITIVE)

    def _draw(self, seed: Seed, indices: Int[Array, " points"], dimension: int) -> Coords:
        return self.scale * normals(seed, indices, dimension)

    def _log_density(self, steps: Coords) -> Float[Array, " points"]:
        return -jnp.sum((steps / self.scale) ** 2 / 2 + jnp.log(self.scale), axis=1)

    @property
    def _reach(self) -> Float[Array, ""]:
        return _GAUSSIAN_REACH * self.scale

    def _radii(self) -> Float[Array, " 3"]:
        return self._reach * np.array([0.2, 0.45, 1], float_dtype())

    def _below(self, r: Distances, dimension: int) -> Distances:
        half = (r / self.scale) ** 2 / 2
        if dimension <= 2:
            return -jnp.expm1(-half) if dimension == 2 else lax.erf(r / self.scale / 2**0.5)
        return jnp.where(half > 0, gammainc(dimension / 2, nonzero(half)), 0)

    def _gap_density(self, r: Distances, dimension: int) -> Distances:
        return jnp.exp(-((r / self.scale) ** 2) / 4) / (4 * np.pi * self.scale**2) ** (
            dimension / 2
        )

    def _gap_below(self, r: Distances, dimension: int) -> Distances:
        return self._below(r / 2**0.5, dimension)

    def _mean_within(
        self, area: AbstractArea, centre: Vector, stretch: Any, f: Integrand, resolution: int
    ) -> Inexact[Array, ""]:
        if not isinstance(area, Box):
            return super()._mean_within(area, centre, stretch, f, resolution)
        scale = stretch * self.scale
        lower, upper = ((x - centre) / scale for x in area.bounds)
        mass = jnp.prod(ndtr(upper) - ndtr(lower))
        if f is None:
            return mass
        ends = jnp.clip(jnp.stack([lower, upper], axis=1), -_GAUSSIAN_REACH, _GAUSSIAN_REACH)
        order = per_axis(3 * resolution // 8, len(centre))
        shares, weights = product([composite(jnp.array([0.0, 1.0]), order)] * len(centre))
        steps = ends[None, :, 0] + shares * jnp.diff(ends).T
        logs = -jnp.sum(steps**2, axis=1) / 2
        weights *= jnp.exp(logs - lax.stop_gradient(logs.max()))
        x = jnp.clip(centre[None] + scale * steps, area.lower[None], area.upper[None])
        return weighted_sum(weights * (mass / weights.sum()), f(x))


@final
class UniformBall(AbstractIsotropic):
    """Uniform within `radius`."""

    radius: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, radius: ArrayLike) -> None:
        self.radius = as_scalar(radius, "radius", Domain.POSITIVE)

    def _draw(self, seed: Seed, indices: Int[Array, " points"], dimension: int) -> Coords:
        u = uniforms(seed, indices, dimension + 1)
        return self.radius * u[:, :1] ** (1 / dimension) * to_direction(u[:, 1:])

    def _log_density(self, steps: Coords) -> Float[Array, " points"]:
        return jnp.zeros_like(steps[:, 0])

    @property
    def _reach(self) -> Float[Array, ""]:
        return self.radius

    @property
    def _has_score(self) -> bool:
        return False

    def _radii(self) -> Float[Array, " 3"]:
        return self.radius * np.array([0.35, 0.7, 1], float_dtype())

    def _below(self, r: Distances, dimension: int) -> Distances:
        return jnp.where(r < self.radius, r / self.radius, 1) ** dimension

    def _gap_density(self, r: Distances, dimension: int) -> Distances:
        volume = unit_ball_volume(dimension) * self.radius**dimension
        return lens_share(r / self.radius, dimension) / volume

    def _gap_below(self, r: Distances, dimension: int) -> Distances:
        end, (nodes, weights) = jnp.minimum(r / self.radius, 2), gauss(48)
        x = jnp.outer(end, jnp.asarray(nodes))
        shells = dimension * x ** (dimension - 1) * lens_share(x, dimension) * weights[None]
        return end * shells.sum(1).reshape(end.shape)


@final
class Radial(AbstractIsotropic):
    """A distance from any of `laws`, however heavy its tail, in a uniform direction."""

    law: AbstractLaw

    def __init__(self, law: AbstractLaw) -> None:
        self.law = require_law(law, "law")

    def _draw(self, seed: Seed, indices: Int[Array, " points"], dimension: int) -> Coords:
        u = uniforms(seed, indices, dimension + 1)
        distance = jnp.minimum(invert(self.law, -jnp.log(u[:, :1])), _longest_step())
        return distance * to_direction(u[:, 1:])

    def _log_density(self, steps: Coords) -> Float[Array, " points"]:
        return log_density_as_drawn(self.law, norm(steps), ceiling=_longest_step() / 2)

    @property
    def _reach(self) -> Float[Array, ""] | None:
        return self.law.support_end()

    def _radii(self) -> Float[Array, " 3"]:
        radii = invert(self.law, jnp.array([0.5, 2.0, 6.0], float_dtype()))
        return radii if self._reach is None else radii.at[2].set(self._reach)

    def _below(self, r: Distances, dimension: int) -> Distances:
        return -jnp.expm1(log_survival(self.law, r))

    def _gap_below(self, r: Distances, dimension: int) -> Distances:
        """Over the two lengths by quadrature, to about 1e-4."""
        first, second = (invert(self.law, -jnp.log(gauss(size)[0])) for size in (255, 256))
        weights = np.outer(gauss(255)[1], gauss(256)[1])
        a, b = first[:, None], second[None]

        def below(r: Array) -> Array:
            return jnp.sum(weights * cap_share(1 + ((a - b) ** 2 - r**2) / (2 * a * b), dimension))

        return lax.map(below, r.ravel()).reshape(r.shape)

    def _gap_density(self, r: Distances, dimension: int) -> Distances:
        """Averaged over a shell 10% thick, since the rule is too rough to differentiate."""
        inner, outer = 0.95 * r, 1.05 * r
        volume = unit_ball_volume(dimension) * (outer**dimension - inner**dimension)
        return (self._gap_below(outer, dimension) - self._gap_below(inner, dimension)) / volume


@final
class Sampled(AbstractDisplacement):
    """Any law, from a JAX function of a key that returns one step.

    With no density, it has no exact functionals and no gradient in its own parameters.
    """

    _arrays: Any = eqx.field(metadata=Domain.CONSTANT.named("fn"))
    _static: tuple[Any, ...] = eqx.field(static=True, repr=False)

    def __init__(self, fn: Callable[[PRNGKeyArray], ArrayLike]) -> None:
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of a key; got {fn!r:.80}.")
        self._arrays, self._static = arrays_and_rest(fn)

    @property
    def fn(self) -> Any:
        return reassembled(self._arrays, self._static)

    def _draw(self, seed: Seed, indices: Int[Array, " points"], dimension: int) -> Coords:
        steps = jax.vmap(lambda x: jnp.asarray(self.fn(child_seed(seed, x))))(indices)
        if steps.size != len(indices) * dimension:
            raise ValueError(f"`fn` must return {dimension} numbers; got shape {steps.shape[1:]}.")
        return steps.astype(float_dtype()).reshape(-1, dimension)

    def _log_density(self, steps: Coords) -> Float[Array, " points"]:
        return jnp.zeros_like(steps[:, 0])

    @property
    def _has_score(self) -> bool:
        return False


def _longest_step() -> float:
    return float(np.finfo(float_dtype()).max) ** 0.4


def weighted_sum(weights: Float[Array, " points"], values: Inexact[Array, " points"]) -> Array:
    """A value with no weight may be anything."""
    return jnp.sum(weights.astype(values.dtype) * jnp.where(weights == 0, 0, values))
