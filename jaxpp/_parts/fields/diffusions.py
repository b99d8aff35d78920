"""Mean-reverting diffusions, drawn exactly at evenly spaced times.

Between two of those the rate is the mean of its values at both, so its integral is the trapezoid
rule's. With steps h over a time T, that is off by about volatility² T h² / 12 in the integral's
variance, and by h² / 12 times the rate's first slope in its mean. The number of steps is chosen
to make both small beside the moments of a count.
"""

import abc
import warnings
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._data.interval import Interval
from ..._data.status import PrecisionWarning
from ..._data.windows import Window
from ..._numerics import limits
from ..._numerics.arrays import nonzero, replaced
from ..._numerics.failure import nan_unless
from ..._numerics.gamma_variates import gamma
from ..._numerics.limits import whole_number
from ..._numerics.poisson_variates import LARGEST_MEAN, poisson
from ..._numerics.recurrence import linear_recurrence
from ..._numerics.special import expm1_ratio, log1p_ratio
from ..._numerics.variates import Seed, child_seed, normal_sequence, normals
from ..._runtime.programs import program
from ..functions import UserFunction
from ..generators import Matrix, exponential_of
from ..parameters import Domain, as_parameter, as_scalar
from .base import AbstractGriddedField
from .states import AbstractState, StatePath

_STEPS = 128
# Relative errors in a count's mean and variance: the aim of a default grid, and what is too much.
_TARGET, _TOLERATED = 1e-3, 0.025
# The grid covers the whole window, so it is refined no further than this for a short region.
_MOST_FOR_A_REGION = 8192
_PROBES = 256
_RICCATI_STEPS, _RICCATI_STRETCHES = 128, 10


class AbstractDiffusion(AbstractState, AbstractGriddedField):
    speed: eqx.AbstractVar[Array]
    steps: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _local_moments(self, t: Float[Array, ""]) -> tuple[Array, Array, Array]:
        """Over [0, t], the mean rate and each variable's squared volatility; the first slope."""

    def _grid_error(self, length: Float[Array, ""], steps: Any) -> Float[Array, "..."]:
        rate, noise, _ = self._local_moments(length)
        speed = jnp.broadcast_to(self.speed, noise.shape).reshape(-1, 1)
        step = (length / jnp.asarray(steps, length.dtype)).reshape(1, -1)
        # This is h² / 12 for a short step, and grows only as h for one that outlasts the memory.
        missed, noise = step**2 / (12 + 2 * speed * step), noise.reshape(-1, 1)
        variance = rate + jnp.sum(noise * jnp.minimum(speed**-2, length**2 / 3))
        # The mean is judged on the first stretch alone, so that no later one can hide its error.
        early = jnp.minimum(length, 1 / jnp.min(speed))
        early_rate, _, slope = self._local_moments(early)
        errors = (
            jnp.sum(noise * missed, 0) / nonzero(variance),
            jnp.abs(slope) * jnp.max(missed, 0) / nonzero(early_rate * early),
        )
        return jnp.maximum(*errors).reshape(np.shape(steps))

    def _region_error(self, window: Interval, region: Interval, steps: Any) -> Float[Array, "..."]:
        """What comes of a rate that is constant over the steps in which a region ends."""
        start, end = (
            x.clip(window.exact_start, window.exact_end) - window.exact_start
            for x in (region.exact_start, region.exact_end)
        )
        length, step = end - start, window.measure / jnp.asarray(steps, end.dtype)
        (rate, noise, _), first = self._local_moments(end), self._local_moments(end / 2)[0]
        slope, part = 4 * jnp.abs(rate - first) / nonzero(end), jnp.minimum(step, length)
        missed = step * part * (slope / 4 + jnp.sum(noise) * part / 4)
        is_whole = (start == 0) & (end == window.measure)
        return jnp.where(is_whole, 0, missed / nonzero(rate * length))

    def _serves(self, window: Interval, region: Interval) -> Bool[Array, ""] | bool:
        if self.steps != _STEPS or self._is_judged:
            return True
        return ~(self._region_error(window, region, self.steps) > _TOLERATED)

    def _refined_for(self, window: Interval, region: Interval, given: Any) -> Self:
        if given.steps != _STEPS or given._is_judged:
            return self
        choices = self.steps * 2 ** np.arange(16)
        errors = np.nan_to_num(_region_errors(self, window, region, choices.astype(float)))
        chosen = np.argmax((errors <= _TARGET) | (choices >= _MOST_FOR_A_REGION))
        if errors[chosen] > _TOLERATED:
            warnings.warn(
                f"The {type(self).__name__} field's grid of {choices[chosen]} steps is too coarse "
                f"for {region} within {window}: counts there may be off by {errors[chosen]:.0%}. "
                "Ask about it with a shorter window, or raise `steps`.",
                PrecisionWarning,
                stacklevel=2,
            )
        return replaced(self, steps=int(choices[chosen]))

    def _is_too_coarse(self, window: Interval) -> Bool[Array, ""]:
        return self._grid_error(window.measure, self.steps) > _TOLERATED

    def _with_grids(self, window: Window) -> Self:
        if not isinstance(window, Interval):
            return self
        choices = self.steps * 2 ** np.arange(16)
        errors = np.nan_to_num(_grid_errors(self, window, choices.astype(float)))
        best = np.argmax(errors <= _TARGET) if errors[-1] <= _TARGET else -1
        chosen = best if self.steps == _STEPS else 0
        if errors[chosen] > _TOLERATED:
            warnings.warn(
                f"The {type(self).__name__} field's grid of {choices[chosen]} steps is too coarse "
                f"for this window: counts are off by about {errors[chosen]:.0%} in their mean or "
                f"variance. Leave `steps` out, or raise it to {choices[best]}.",
                PrecisionWarning,
                stacklevel=2,
            )
        return replaced(self, steps=int(choices[chosen]), _is_judged=True)

    def _grid_size(self, window: Window) -> int:
        return self.steps

    def _between(self, values: Array) -> Array:
        return (values[:-1] + values[1:]) / 2

    def _offsets(self, window: Interval) -> Float[Array, " knots"]:
        return window.measure * jnp.linspace(0, 1, self.steps + 1)


@final
class CIR(AbstractDiffusion):
    """The rate V follows dV = speed · (mean − V) dt + volatility · √V dW, from `initial`.

    Transitions are exact, whether or not V can reach zero.

    Args:
        steps: into which a window is cut. The rate's integral is by the trapezoid rule on them.
            The default is doubled until a count's mean and variance are right to 0.1%. Where
            `jit` or `vmap` hides the values, an error over 2.5% gives the status `GRID_TOO_COARSE`.
            Any other number is kept, with a warning at that error. The rate is constant over a
            step, so the default is also doubled, up to 8192, for a functional's short `region` or
            a short horizon. A sampler cannot know of one: give it `steps` that are shorter.
    """

    speed: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    mean: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    volatility: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    initial: Float[Array, ""] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    steps: int = eqx.field(static=True)

    def __init__(
        self,
        speed: ArrayLike,
        mean: ArrayLike,
        volatility: ArrayLike,
        initial: ArrayLike,
        *,
        steps: int = _STEPS,
    ) -> None:
        self.speed = as_scalar(speed, "speed", Domain.POSITIVE)
        self.mean = as_scalar(mean, "mean", Domain.POSITIVE)
        self.volatility = as_scalar(volatility, "volatility", Domain.POSITIVE)
        self.initial = as_scalar(initial, "initial", Domain.NON_NEGATIVE)
        self.steps, self._is_judged = whole_number(steps, "steps", limits.GRID), False

    def _rate_of(self, state: Array) -> Float[Array, ""]:
        return state

    def _local_moments(self, t: Float[Array, ""]) -> tuple[Array, Array, Array]:
        rate = self.mean + (self.initial - self.mean) * expm1_ratio(-self.speed * t)
        # What the slope loses over the stretch is all that the trapezoid rule misses.
        slope = self.speed * (self.initial - self.mean) * jnp.expm1(-self.speed * t)
        return rate, self.volatility**2 * rate, slope

    def _course(self, seed: Seed, window: Interval) -> StatePath:
        """A step is `unit` times a noncentral chi-squared variate with `freedom` degrees."""
        step, slots = window.measure / self.steps, jnp.arange(self.steps)
        kept = jnp.exp(-self.speed * step)
        unit = self.volatility**2 * step * expm1_ratio(-self.speed * step) / 4
        freedom, zero = 4 * self.speed * self.mean / self.volatility**2, jnp.zeros_like(step)

        def by_normals() -> tuple[Array, Array]:
            def advance(x: Array, noise: tuple[Array, Array]) -> tuple[Array, Array]:
                x = (_root(kept * x) + _root(unit) * noise[0]) ** 2 + 2 * unit * noise[1]
                return x, x

            squares = gamma(child_seed(seed, 0), self.steps, nonzero(freedom - 1) / 2)
            noise = (normal_sequence(seed, self.steps), squares)
            return lax.scan(advance, self.initial, noise)[1], zero

        def by_mixture() -> tuple[Array, Array]:
            def advance(x: Array, slot: Array) -> tuple[Array, tuple[Array, Array]]:
                mean = kept * x / nonzero(2 * unit)
                count = poisson(child_seed(seed, 1), slot, mean).astype(x.dtype)
                drawn = gamma(child_seed(seed, 2 + slot), 1, freedom / 2 + count)[0]
                x = jnp.where(unit > 0, nan_unless(mean < LARGEST_MEAN, 2 * unit * drawn), x)
                return x, (x, count * jnp.log(jnp.where(count > 0, mean, 1)) - mean)

            states, scores = lax.scan(advance, self.initial, slots)[1]
            return states, jnp.sum(scores)

        later, score = lax.cond(freedom > 1, by_normals, by_mixture)
        return StatePath(self._offsets(window), jnp.append(self.initial, later), score)

    def _laplace(self, s: Matrix, t: Float[Array, ""]) -> Matrix:
        """exp(−initial · B − speed · mean · ∫ B), where B′ = s − speed · B − volatility² B² / 2."""
        if s.size > 1:
            final, integral = self._riccati(s, t)
            return exponential_of(-self.initial * final - self.speed * self.mean * integral)
        root = jnp.sqrt(self.speed**2 + 2 * self.volatility**2 * s)
        limit, span = 2 * s / (root + self.speed), t * expm1_ratio(-root * t)
        bend = -(self.volatility**2) * limit * span / 2
        integral = limit * (t - span * log1p_ratio(bend))
        return jnp.exp(-self.initial * s * span / (1 + bend) - self.speed * self.mean * integral)

    def _riccati(self, s: Matrix, t: Float[Array, ""]) -> tuple[Matrix, Matrix]:
        """B = Y X⁻¹ for a linear system in X and Y, so steps are exact. ∫ B is by Boole's rule.

        B changes fastest at first, so the stretches double in length.
        """
        size, one = len(s), jnp.eye(len(s))
        system = jnp.block([[0 * one, self.volatility**2 / 2 * one], [s, -self.speed * one]])
        weights = jnp.tile(jnp.array([32.0, 12, 32, 14]), _RICCATI_STEPS // 4).at[-1].set(7)

        def stretch(first: Matrix, length: Array) -> tuple[Matrix, Matrix]:
            step = length / _RICCATI_STEPS
            flow = exponential_of(system * step)

            def advance(b: Matrix, _: None) -> tuple[Matrix, Matrix]:
                moved = flow[:, :size] + flow[:, size:] @ b
                b = jnp.linalg.solve(moved[:size], moved[size:])
                return b, b

            final, values = lax.scan(advance, first, length=_RICCATI_STEPS)
            return final, (7 * first + jnp.tensordot(weights, values, 1)) * step * 2 / 45

        shares = np.diff(2.0 ** np.arange(1 - _RICCATI_STRETCHES, 1), prepend=0).astype(t.dtype)
        with jax.default_matmul_precision("highest"):
            final, integrals = lax.scan(stretch, 0 * s, t * shares)
        return final, integrals.sum(0)


@final
class OrnsteinUhlenbeck(AbstractDiffusion):
    """The rate is link(X), where dX = speed · (mean − X) dt + volatility · dW, from `initial`.

    Args:
        speed, mean, volatility, initial: numbers, or vectors for several independent variables.
        link: a JAX function from X to a rate, or such a module. By default it is exp(Σ X).
        steps: as for `CIR`.
    """

    speed: Float[Array, "*variables"] = eqx.field(metadata=Domain.POSITIVE.tag)
    mean: Float[Array, "*variables"] = eqx.field(metadata=Domain.REAL.tag)
    volatility: Float[Array, "*variables"] = eqx.field(metadata=Domain.POSITIVE.tag)
    initial: Float[Array, "*variables"] = eqx.field(metadata=Domain.REAL.tag)
    _link: UserFunction | None
    steps: int = eqx.field(static=True)

    def __init__(
        self,
        speed: ArrayLike,
        mean: ArrayLike,
        volatility: ArrayLike,
        initial: ArrayLike,
        link: Any = None,
        *,
        steps: int = _STEPS,
    ) -> None:
        self.speed = as_parameter(speed, "speed", Domain.POSITIVE)
        self.mean = as_parameter(mean, "mean", Domain.REAL)
        self.volatility = as_parameter(volatility, "volatility", Domain.POSITIVE)
        self.initial = as_parameter(initial, "initial", Domain.REAL)
        self._link = None if link is None else UserFunction(link, "link", of_marks=True)
        self.steps, self._is_judged = whole_number(steps, "steps", limits.GRID), False
        shapes = {x.shape for x in self._parameters} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise ValueError(
                f"The parameters must be numbers or vectors of one length; got {shapes}."
            )

    @property
    def link(self) -> Any:
        return None if self._link is None else self._link.original

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return self.speed, self.mean, self.volatility, self.initial

    def _rate_of(self, state: Array) -> Float[Array, ""]:
        return jnp.exp(jnp.sum(state)) if self._link is None else self._link(state)

    def _local_moments(self, t: Float[Array, ""]) -> tuple[Array, Array, Array]:
        """By differences over a fixed sample of states, since the link may be any function."""
        parameters = jnp.broadcast_arrays(*self._parameters)
        speed, mean, volatility, initial = (x.reshape(1, -1) for x in parameters)

        def rates(states: Array) -> Array:
            return jax.vmap(self._rate_of)(states.reshape(-1, *parameters[0].shape)).ravel()

        def centre(times: Array) -> Array:
            return mean + (initial - mean) * jnp.exp(-speed * times[:, None])

        noise = np.random.default_rng(0).standard_normal((_PROBES, mean.size)).astype(t.dtype)
        times = t * (np.arange(_PROBES, dtype=t.dtype) + 0.5) / _PROBES
        spread = volatility * _root(times[:, None] * expm1_ratio(-2 * speed * times[:, None]))
        states, brief = centre(times) + spread * noise, jnp.minimum(t, 1 / speed) / 64
        moves = jnp.diag((volatility * _root(brief))[0])
        changes = jax.vmap(lambda move: rates(states + move[None]) - rates(states))(moves)
        first, last = (jnp.diff(rates(centre(x + jnp.stack([0 * t, brief.min()])))) for x in (0, t))
        slope = (first - last)[0] / nonzero(brief.min())
        return jnp.mean(rates(states)), jnp.mean(changes**2, 1) / nonzero(brief[0]), slope

    def _course(self, seed: Seed, window: Interval) -> StatePath:
        parameters, step = jnp.broadcast_arrays(*self._parameters), window.measure / self.steps
        speed, mean, volatility, initial = (x.reshape(1, -1) for x in parameters)
        spread = volatility * _root(step * expm1_ratio(-2 * speed * step))
        kicks = jnp.vstack(
            [initial - mean, spread * normals(seed, jnp.arange(self.steps), mean.size)]
        )
        states = mean + linear_recurrence(
            jnp.broadcast_to(jnp.exp(-speed * step), kicks.shape), kicks
        )
        return StatePath(self._offsets(window), states.reshape(-1, *parameters[0].shape))


@program
def _grid_errors(field: AbstractDiffusion, window: Interval, steps: Array) -> Array:
    return field._grid_error(window.measure, steps)


@program
def _region_errors(
    field: AbstractDiffusion, window: Interval, region: Interval, steps: Array
) -> Array:
    return field._region_error(window, region, steps)


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(nonzero(x)), 0)
