"""Mean-reverting diffusions, drawn exactly at evenly spaced times.

Between two of those the rate is the mean of its values at both, so its integral is the trapezoid
rule's. With steps h over a time T, that misses about volatility² T h² / 12 of the integral's
variance (times the rate for CIR), and its mean is off by h² / 12 times the change in its slope.
"""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..._data.interval import Interval
from ..._numerics.arrays import nan_unless, whole_number
from ..._numerics.counts import LARGEST_MEAN, poisson
from ..._numerics.gamma_variates import gamma
from ..._numerics.panels import nonzero
from ..._numerics.recurrence import linear_recurrence
from ..._numerics.special import expm1_ratio, log1p_ratio
from ..._numerics.variates import Seed, child_seed, normals
from ..functions import UserFunction
from ..generators import Matrix, exponential_of
from ..parameters import Domain, as_parameter, as_scalar
from .states import AbstractState, Course

_RICCATI_STEPS = 512


class AbstractDiffusion(AbstractState):
    steps: eqx.AbstractVar[int]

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
        steps: int = 128,
    ) -> None:
        self.speed = as_scalar(speed, "speed", Domain.POSITIVE)
        self.mean = as_scalar(mean, "mean", Domain.POSITIVE)
        self.volatility = as_scalar(volatility, "volatility", Domain.POSITIVE)
        self.initial = as_scalar(initial, "initial", Domain.NON_NEGATIVE)
        self.steps = whole_number(steps, "steps")

    def _rate_of(self, state: Array) -> Float[Array, ""]:
        return state

    def _course(self, seed: Seed, window: Interval) -> Course:
        """A step is `unit` times a noncentral chi-squared variate with `freedom` degrees."""
        step, slots = window.measure / self.steps, jnp.arange(self.steps)
        kept = jnp.exp(-self.speed * step)
        unit = self.volatility**2 * step * expm1_ratio(-self.speed * step) / 4
        freedom, zero = 4 * self.speed * self.mean / self.volatility**2, jnp.zeros_like(step)

        def by_normals() -> tuple[Array, Array]:
            def advance(x: Array, noise: tuple[Array, Array]) -> tuple[Array, Array]:
                x = (_root(kept * x) + _root(unit) * noise[0]) ** 2 + 2 * unit * noise[1]
                return x, x

            shapes = jnp.full(self.steps, nonzero(freedom - 1) / 2)
            noise = (normals(seed, slots, 1)[:, 0], gamma(child_seed(seed, 0), slots, shapes))
            return lax.scan(advance, self.initial, noise)[1], zero

        def by_mixture() -> tuple[Array, Array]:
            def advance(x: Array, slot: Array) -> tuple[Array, tuple[Array, Array]]:
                mean = kept * x / nonzero(2 * unit)
                count = poisson(child_seed(seed, 1), slot, mean).astype(x.dtype)
                drawn = gamma(child_seed(seed, 0), slot[None], (freedom / 2 + count)[None])[0]
                x = jnp.where(unit > 0, nan_unless(mean < LARGEST_MEAN, 2 * unit * drawn), x)
                return x, (x, count * jnp.log(jnp.where(count > 0, mean, 1)) - mean)

            states, scores = lax.scan(advance, self.initial, slots)[1]
            return states, jnp.sum(scores)

        later, score = lax.cond(freedom > 1, by_normals, by_mixture)
        return Course(self._offsets(window), jnp.append(self.initial, later), score)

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
        """B = Y X⁻¹ for a linear system in X and Y, so steps are exact. ∫ B is by Boole's rule."""
        size, step, one = len(s), t / _RICCATI_STEPS, jnp.eye(len(s))
        system = jnp.block([[0 * one, self.volatility**2 / 2 * one], [s, -self.speed * one]])
        flow = exponential_of(system * step)

        def advance(b: Matrix, _: None) -> tuple[Matrix, Matrix]:
            moved = flow[:, :size] + flow[:, size:] @ b
            b = jnp.linalg.solve(moved[:size], moved[size:])
            return b, b

        with jax.default_matmul_precision("highest"):
            final, values = lax.scan(advance, 0 * s, length=_RICCATI_STEPS)
            weights = jnp.tile(jnp.array([32.0, 12, 32, 14]), _RICCATI_STEPS // 4).at[-1].set(7)
            return final, jnp.tensordot(weights, values, 1) * step * 2 / 45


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
        steps: int = 128,
    ) -> None:
        self.speed = as_parameter(speed, "speed", Domain.POSITIVE)
        self.mean = as_parameter(mean, "mean", Domain.REAL)
        self.volatility = as_parameter(volatility, "volatility", Domain.POSITIVE)
        self.initial = as_parameter(initial, "initial", Domain.REAL)
        self._link = None if link is None else UserFunction(link, "link", of_marks=True)
        self.steps = whole_number(steps, "steps")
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

    def _course(self, seed: Seed, window: Interval) -> Course:
        parameters, step = jnp.broadcast_arrays(*self._parameters), window.measure / self.steps
        speed, mean, volatility, initial = (x.reshape(1, -1) for x in parameters)
        spread = volatility * _root(step * expm1_ratio(-2 * speed * step))
        kicks = jnp.vstack(
            [initial - mean, spread * normals(seed, jnp.arange(self.steps), mean.size)]
        )
        states = mean + linear_recurrence(
            jnp.broadcast_to(jnp.exp(-speed * step), kicks.shape), kicks
        )
        return Course(self._offsets(window), states.reshape(-1, *parameters[0].shape))


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(nonzero(x)), 0)
