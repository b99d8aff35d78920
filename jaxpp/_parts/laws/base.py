"""What every law offers, all of which follows from its log survival function."""

import abc
import math
from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._numerics import limits
from ..._numerics.arrays import float_dtype, nan_unless
from ..._numerics.extended import to_working_precision
from ..._numerics.limits import check_limit
from ..._numerics.loops import map_in_batches
from ..._numerics.roots import increasing_root
from ..._numerics.variates import exponential, require_key, seed_from
from ..._runtime.modules import Module, share_methods
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.tracing import is_traced
from ..parameters import InitialValues, check_domains, is_in_domain, with_values_shown
from .evaluation import (
    Values,
    invert,
    log_density,
    log_hazard,
    log_survival,
    mean_over_hazards,
    typical_value,
)

# Subclasses may define each method under either name. Version 0.1.0 had only the first.
_SYNONYMS = {
    "_log_survival": "log_sf",
    "_log_density": "log_pdf",
    "_invert": "invert_hazard",
    "_moment": "raw_moment",
}


class AbstractLaw(Module):
    """The law of a positive number with a density: a gap, a delay or a mark.

    To add one, subclass this, declare each parameter with `parameter`, and define
    `_log_survival(t)` elementwise for t > 0. The rest follows by differentiation, root finding and
    quadrature. Define `_log_density(t)`, `_invert(hazard)` or `_moment(order)` too, for speed.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        share_methods(cls, _SYNONYMS)

    def __check_init__(self) -> None:
        if not is_traced(self):
            check_domains(self)

    @final
    def log_survival(self, t: ArrayLike) -> Values:
        """log P(X > t)."""
        return _evaluate(log_survival, self, t)

    @final
    def log_density(self, t: ArrayLike) -> Values:
        """log f(t). At zero it is the limit from above, which may be infinite."""
        return _evaluate(log_density, self, t)

    @final
    def density(self, t: ArrayLike) -> Values:
        """f(t)."""
        return jnp.exp(self.log_density(t))

    @final
    def survival(self, t: ArrayLike) -> Values:
        """P(X > t)."""
        return jnp.exp(self.log_survival(t))

    @final
    def cdf(self, t: ArrayLike) -> Values:
        """P(X ≤ t)."""
        return -jnp.expm1(self.log_survival(t))

    @final
    def hazard(self, t: ArrayLike) -> Values:
        """f(t) / P(X > t)."""
        return jnp.exp(_evaluate(log_hazard, self, t))

    @final
    def cumulative_hazard(self, t: ArrayLike) -> Values:
        """−log P(X > t)."""
        return -self.log_survival(t)

    @final
    @shardable
    def inverse_cumulative_hazard(self, hazard: ArrayLike) -> Values:
        """The t with P(X > t) = exp(−hazard), which reaches further out than `quantile` can."""
        return _evaluate(invert, self, hazard)

    @final
    @shardable
    def quantile(self, probability: ArrayLike) -> Values:
        """The t with P(X ≤ t) = probability."""
        if is_traced(probability):
            return self.inverse_cumulative_hazard(-jnp.log1p(-jnp.asarray(probability)))
        # Before float32 can round a probability near 1.
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.inverse_cumulative_hazard(-np.log1p(-np.asarray(probability, np.float64)))

    @final
    @shardable
    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Values:
        """Draws by inversion, so they are differentiable in the parameters."""
        size = math.prod(np.atleast_1d(shape).tolist())
        check_limit(size, "The size of `shape`", limits.CAPACITY, "Draw with several keys.")
        positions = np.arange(size).reshape(shape)
        return self.inverse_cumulative_hazard(_hazards(require_key(key), positions))

    @final
    @shardable
    def moment(self, order: ArrayLike) -> Float[Array, ""]:
        """E Xᵒʳᵈᵉʳ for one positive order. It may be infinite."""
        return _evaluate(type(self).raw_moment, self, order)

    @property
    def mean(self) -> Float[Array, ""]:
        """E X, which may be infinite."""
        return self.moment(1)

    @property
    def variance(self) -> Float[Array, ""]:
        """Var X, which may be infinite."""
        return _evaluate(variance_of, self, 0)

    def __repr__(self) -> str:
        return with_values_shown(self)

    @abc.abstractmethod
    def log_sf(self, t: Values) -> Values: ...

    def log_pdf(self, t: Values) -> Values:
        value, slope = jax.jvp(self.log_sf, (t,), (jnp.ones_like(t),))
        return jnp.where(slope < 0, value + jnp.log(jnp.where(slope < 0, -slope, 1)), -jnp.inf)

    def _log_density_at_zero(self) -> Float[Array, ""]:
        """It is finite and positive only if the density is flat just above."""
        exponents = (-100, -85) if float_dtype() == np.float64 else (-20, -17)
        near = typical_value(self) * np.power(10.0, exponents).astype(float_dtype())
        nearest, further = lax.stop_gradient(self.log_pdf(near))
        flat = jnp.abs(nearest - further) < 1e-4
        level = self.log_pdf(jnp.where(flat, near[0], typical_value(self)))
        return jnp.where(flat, level, jnp.where(nearest > further, jnp.inf, -jnp.inf))

    def _log_hazard(self, t: Values) -> Values:
        return self.log_pdf(t) - self.log_sf(t)

    def invert_hazard(self, hazard: Values) -> Values:
        # On logarithmic axes, most cumulative hazards are nearly straight.
        limit = jnp.full_like(hazard, -0.98 * np.log(np.finfo(hazard.dtype).tiny))
        guess = jnp.broadcast_to(jnp.log(typical_value(self)), hazard.shape)
        target = jnp.log(hazard)
        return jnp.exp(
            increasing_root(
                lambda x: jnp.log(-self.log_sf(jnp.exp(x))) - target,
                guess,
                -limit,
                limit,
                1.0,
            )
        )

    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]:
        return mean_over_hazards(lambda hazard: order * jnp.log(self.invert_hazard(hazard)))

    def _variance(self) -> Float[Array, ""]:
        one = jnp.ones((), float_dtype())
        second = self.raw_moment(2 * one)
        return jnp.where(jnp.isinf(second), second, second - self.raw_moment(one) ** 2)

    def _log_overshoot(self, t: Values) -> Values:
        """log E max(X − t, 0): the logarithm of the survival function's integral from t."""

        def at(t: Array) -> Array:
            spent = -self.log_sf(t)

            def log_excess(hazard: Array) -> Array:
                return jnp.log(
                    jnp.maximum(self.invert_hazard(spent + hazard) - t, t * jnp.finfo(t.dtype).eps)
                )

            return jnp.log(mean_over_hazards(log_excess)) - spent

        return map_in_batches(at, t.ravel(), 256).reshape(t.shape)

    def support_end(self) -> Float[Array, ""] | None:
        """The largest possible value, if there is one."""
        return None

    def _jumps(self) -> Float[Array, " jumps"]:
        """Where the density is known to jump."""
        return jnp.zeros(0, float_dtype())

    def _is_batch(self) -> bool:
        """Whether the parameters have a leading axis too many, as from `fit_each`."""
        # On the host, since even one division on the device would be compiled on every run.
        with np.errstate(all="ignore"):
            return np.ndim((self if is_traced(self) else jax.device_get(self))._typical()) > 0

    def _typical(self) -> Float[Array, ""]:
        """Any value at which the formulas are well behaved."""
        return jnp.ones((), float_dtype())

    def _initial_values(self, mean: np.ndarray, variation: np.ndarray) -> InitialValues:
        """Parameters that roughly give each mean and coefficient of variation."""
        return {}


share_methods(AbstractLaw, _SYNONYMS)


def require_law(law: Any, name: str) -> AbstractLaw:
    if not isinstance(law, AbstractLaw):
        raise TypeError(f"`{name}` must be a law, such as `laws.Gamma(2.0, 1.0)`; got {law!r}.")
    return law


def variance_of(law: AbstractLaw, _: Any = None) -> Array:
    return law._variance()


@program
def _hazards(key: PRNGKeyArray, positions: Array) -> Array:
    return exponential(seed_from(key), 0, positions)


def _evaluate(function: Callable[[Any, Array], Array], law: AbstractLaw, x: ArrayLike) -> Array:
    return _compiled(function, to_working_precision(law), jnp.asarray(x, float_dtype()))


@program("function")
def _compiled(function: Callable[[Any, Array], Array], law: AbstractLaw, x: Array) -> Array:
    return nan_unless(is_in_domain(law), function(law, x))


def law_with_moments(law: AbstractLaw, mean: np.ndarray, variation: np.ndarray) -> InitialValues:
    return law._initial_values(mean, variation)


def density_jumps(law: AbstractLaw) -> Float[Array, " jumps"]:
    return law._jumps()
