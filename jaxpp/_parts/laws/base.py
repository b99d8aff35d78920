"""The base class of laws, in which everything follows from the log survival function."""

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
from ..._numerics.arrays import float_dtype
from ..._numerics.extended import to_working_precision
from ..._numerics.failure import nan_unless
from ..._numerics.limits import check_limit
from ..._numerics.loops import map_in_batches
from ..._numerics.roots import increasing_root
from ..._numerics.variates import exponential, require_key, seed_from
from ..._runtime.modules import Module
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..._runtime.synonyms import formulas_of, share_methods
from ..._runtime.tracing import is_traced
from ..parameters import InitialValues, check_domains, is_in_domain, with_values_shown
from .evaluation import (
    Values,
    invert,
    lattice_step,
    log_density,
    log_hazard,
    log_survival,
    mean_of,
    mean_over_hazards,
    typical_value,
)

# Subclasses may define each method under either name. Version 0.1.0 had only the first.
_SYNONYMS = {
    "_log_survival": "log_sf",
    "_log_density": "log_pdf",
    "_invert": "invert_hazard",
    "_moment": "raw_moment",
    "_support": "support_end",
}


class AbstractLaw(Module):
    """The law of a positive number X with a density f: a gap, a delay or a mark.

    To add one, subclass this, declare each parameter with `parameter`, and define `log_sf`. The
    rest follows by differentiation, root finding and quadrature. For speed or accuracy, also define
    any of `log_pdf`, `invert_hazard`, `raw_moment` and `support_end`.

    Those five are bare formulas. They get JAX arrays of the working precision, with finite positive
    entries, and must work under `jit` and `grad`. To use a law, call its other methods, which are
    final. They take numbers or arrays of any sign, and give NaN if a traced parameter is outside
    its domain.

    The five may also be defined as `_log_survival`, `_log_density`, `_invert`, `_moment` and
    `_support`, their names in version 0.1.0.

    Examples:
        >>> class Rayleigh(pp.laws.AbstractLaw):
        ...     scale: jax.Array = pp.parameter("positive")
        ...
        ...     def log_sf(self, t):
        ...         return -((t / self.scale) ** 2) / 2
        >>> round(float(Rayleigh(2.0).hazard(1.0)), 6)
        0.25
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        share_methods(cls, _SYNONYMS)

    def __check_init__(self) -> None:
        if not is_traced(self):
            check_domains(self)

    def __repr__(self) -> str:
        return with_values_shown(self)

    # What a subclass defines.

    @abc.abstractmethod
    def log_sf(self, t: Values) -> Values:
        """The formula for log S(t) = log P(X > t), which every law must define.

        `log_survival` is its checked form, which also handles t ≤ 0 and infinity.

        Args:
            t: finite positive values, of any shape. They may lie beyond `support_end`.

        Returns:
            log S(t) elementwise, which is −∞ beyond the support.
        """

    def log_pdf(self, t: Values) -> Values:
        """The formula for log f(t), where f = −dS/dt. By default it differentiates `log_sf`.

        `log_density` is its checked form, which also handles t ≤ 0 and infinity.

        Args:
            t: finite positive values, of any shape.

        Returns:
            log f(t) elementwise, which is −∞ outside the support.
        """
        value, slope = jax.jvp(formulas_of(self).log_sf, (t,), (jnp.ones_like(t),))
        return jnp.where(slope < 0, value + jnp.log(jnp.where(slope < 0, -slope, 1)), -jnp.inf)

    def invert_hazard(self, hazard: Values) -> Values:
        """The formula for the inverse of the cumulative hazard H(t) = −log S(t).

        By default it finds a root of `log_sf`. Samples are this function of unit exponentials, so a
        closed form speeds up simulation. `inverse_cumulative_hazard` is its checked form, which
        also handles zero, infinity and negative values.

        Args:
            hazard: finite positive values of H, of any shape.

        Returns:
            The t with H(t) = `hazard`, elementwise.
        """
        # On logarithmic axes, most cumulative hazards are nearly straight.
        limit = jnp.full_like(hazard, -0.98 * np.log(np.finfo(hazard.dtype).tiny))
        initial = jnp.broadcast_to(jnp.log(typical_value(self)), hazard.shape)
        target = jnp.log(hazard)
        return jnp.exp(
            increasing_root(
                lambda x: jnp.log(-formulas_of(self).log_sf(jnp.exp(x))) - target,
                initial,
                -limit,
                limit,
                1.0,
            )
        )

    def raw_moment(self, order: Float[Array, ""]) -> Float[Array, ""]:
        """The formula for E Xᵏ = ∫ tᵏ f(t) dt, whose checked form is `moment`.

        By default it integrates `invert_hazard`, and is infinite if the integral has not settled by
        a survival of e⁻²⁰⁰ (e⁻⁵⁰ in float32). So define it for a tail that barely has a moment.

        Args:
            order: k, a positive scalar that may be traced and need not be whole.

        Returns:
            The moment, which may be infinite.
        """
        return mean_over_hazards(
            lambda hazard: order * jnp.log(formulas_of(self).invert_hazard(hazard))
        )

    def support_end(self) -> Float[Array, ""] | None:
        """The largest possible value: the least t with S(t) = 0.

        It makes the likelihood of a `kernels.Delay` linear in the events instead of quadratic. It
        does not truncate the law, so `log_sf` must itself be −∞ from there on.

        Returns:
            That value, or by default `None`, for a law with no upper bound.
        """
        return None

    # What a user calls.

    @final
    def log_survival(self, t: ArrayLike) -> Values:
        """The log survival function, log P(X > t).

        Args:
            t: a number or an array.

        Returns:
            An array shaped like `t`, which is 0 where t < 0, and at 0 unless that is an atom.
        """
        return _evaluate(log_survival, self, t)

    @final
    def log_density(self, t: ArrayLike) -> Values:
        """The log density, log f(t).

        Args:
            t: a number or an array.

        Returns:
            An array shaped like `t`. At zero it is the limit from above, which may be infinite.
        """
        return _evaluate(log_density, self, t)

    @final
    def density(self, t: ArrayLike) -> Values:
        """The density f(t), elementwise. It is 0 where t < 0."""
        return jnp.exp(self.log_density(t))

    @final
    def survival(self, t: ArrayLike) -> Values:
        """The survival function P(X > t), elementwise."""
        return jnp.exp(self.log_survival(t))

    @final
    def cdf(self, t: ArrayLike) -> Values:
        """The distribution function P(X ≤ t), elementwise."""
        return -jnp.expm1(self.log_survival(t))

    @final
    def hazard(self, t: ArrayLike) -> Values:
        """The hazard rate f(t) / P(X > t), elementwise."""
        return jnp.exp(_evaluate(log_hazard, self, t))

    @final
    def cumulative_hazard(self, t: ArrayLike) -> Values:
        """The cumulative hazard −log P(X > t), elementwise."""
        return -self.log_survival(t)

    @final
    @shardable
    def inverse_cumulative_hazard(self, hazard: ArrayLike) -> Values:
        """The t with P(X > t) = exp(−hazard), which reaches further out than `quantile` can.

        Args:
            hazard: a number or an array.

        Returns:
            An array shaped like `hazard`, which is NaN where that is negative.
        """
        return _evaluate(invert, self, hazard)

    @final
    @shardable
    def quantile(self, probability: ArrayLike) -> Values:
        """The least t with P(X ≤ t) ≥ probability.

        Args:
            probability: a number or an array.

        Returns:
            An array shaped like `probability`, which is NaN where that is outside [0, 1].
        """
        if is_traced(probability):
            return self.inverse_cumulative_hazard(-jnp.log1p(-jnp.asarray(probability)))
        # Before float32 can round a probability near 1.
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.inverse_cumulative_hazard(-np.log1p(-np.asarray(probability, np.float64)))

    @final
    @shardable
    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Values:
        """Independent draws. They are made by inversion, so are differentiable in the parameters.

        Args:
            key: a JAX random key.
            shape: of the result.

        Returns:
            An array of draws.
        """
        size = math.prod(np.atleast_1d(shape).tolist())
        check_limit(size, "The size of `shape`", limits.CAPACITY, "Draw with several keys.")
        positions = np.arange(size).reshape(shape)
        return self.inverse_cumulative_hazard(_unit_exponentials(require_key(key), positions))

    @final
    @shardable
    def moment(self, order: ArrayLike) -> Float[Array, ""]:
        """The raw moment E Xᵏ.

        Args:
            order: k, one positive number.

        Returns:
            The moment, which may be infinite.
        """
        return _evaluate(_raw_moment, self, order)

    @property
    @shardable
    def mean(self) -> Float[Array, ""]:
        """E X, which may be infinite."""
        return _evaluate(mean_of, self)

    @property
    def variance(self) -> Float[Array, ""]:
        """Var X, which may be infinite."""
        return _evaluate(variance_of, self)

    # What the built-in laws refine, for accuracy or speed.

    def _log_density_at_zero(self) -> Float[Array, ""]:
        """Judged from two tiny values of t: it is finite only if the density is flat there."""
        exponents = (-100, -85) if float_dtype() == np.float64 else (-20, -17)
        near = typical_value(self) * np.power(10.0, exponents).astype(float_dtype())
        nearest, further = lax.stop_gradient(formulas_of(self).log_pdf(near))
        flat = jnp.abs(nearest - further) < 1e-4
        level = formulas_of(self).log_pdf(jnp.where(flat, near[0], typical_value(self)))
        return jnp.where(flat, level, jnp.where(nearest > further, jnp.inf, -jnp.inf))

    def _log_hazard(self, t: Values) -> Values:
        return formulas_of(self).log_pdf(t) - formulas_of(self).log_sf(t)

    def _first_moment(self) -> Float[Array, ""]:
        return formulas_of(self).raw_moment(jnp.ones((), float_dtype()))

    def _variance(self) -> Float[Array, ""]:
        one = jnp.ones((), float_dtype())
        second = formulas_of(self).raw_moment(2 * one)
        return jnp.where(jnp.isinf(second), second, second - formulas_of(self).raw_moment(one) ** 2)

    def _log_overshoot(self, t: Values) -> Values:
        def at(t: Array) -> Array:
            cumulative = -formulas_of(self).log_sf(t)

            def log_excess(hazard: Array) -> Array:
                return jnp.log(
                    jnp.maximum(
                        formulas_of(self).invert_hazard(cumulative + hazard) - t,
                        t * jnp.finfo(t.dtype).eps,
                    )
                )

            return jnp.log(mean_over_hazards(log_excess)) - cumulative

        return map_in_batches(at, t.ravel(), 256).reshape(t.shape)

    def _jumps(self) -> Float[Array, " jumps"]:
        return jnp.zeros(0, float_dtype())

    def _support_start(self) -> Float[Array, ""] | None:
        return None

    def _lattice_step(self) -> Float[Array, ""] | None:
        return None

    def _mixed_laws(self) -> tuple["AbstractLaw", ...]:
        return (self,)

    def _is_batch(self) -> bool:
        """Whether the parameters have a leading axis too many, as from `fit_each`."""
        # On the host, since even one division on the device would be compiled on every run.
        with np.errstate(all="ignore"):
            return np.ndim(typical_value(self if is_traced(self) else jax.device_get(self))) > 0

    def _typical(self) -> Float[Array, ""]:
        return jnp.ones((), float_dtype())

    def _initial_values(self, mean: np.ndarray, variation: np.ndarray) -> InitialValues:
        return {}


share_methods(AbstractLaw, _SYNONYMS)


def require_law(law: Any, name: str) -> AbstractLaw:
    """Check that an argument is a law with a density, as all but that of a mark must be."""
    if lattice_step(require_mark_law(law, name)) is not None:
        raise ValueError(
            f"`{name}` needs a law with a density, but this {type(law).__name__} has a `step`, "
            "which is only for the law of marks. Leave `step` out."
        )
    return law


def require_mark_law(law: Any, name: str) -> AbstractLaw:
    if not isinstance(law, AbstractLaw):
        raise TypeError(f"`{name}` must be a law, such as `laws.Gamma(2.0, 1.0)`; got {law!r}.")
    return law


def _raw_moment(law: AbstractLaw, order: Array) -> Array:
    return formulas_of(law).raw_moment(order)


def variance_of(law: AbstractLaw) -> Float[Array, ""]:
    """Var X for use inside compiled code. Unlike `law.variance`, it checks no parameter."""
    return law._variance()  # noqa: SLF001


def log_overshoot(law: AbstractLaw, t: Values) -> Values:
    """log E max(X − t, 0) for t > 0: the logarithm of the survival function's integral from t."""
    return law._log_overshoot(t)  # noqa: SLF001


def density_jumps(law: AbstractLaw) -> Float[Array, " jumps"]:
    """The points at which the density is known to jump, where a quadrature rule needs knots."""
    return law._jumps()  # noqa: SLF001


def components_of(law: AbstractLaw) -> tuple[AbstractLaw, ...]:
    """The laws that it mixes, or else itself. Their quantiles show where all of its mass is."""
    return law._mixed_laws()  # noqa: SLF001


def initial_values_from_moments(
    law: AbstractLaw, mean: np.ndarray, variation: np.ndarray
) -> InitialValues:
    """Initial values for a fit of this kind of law, roughly by the method of moments.

    `mean` and `variation`, the coefficient of variation, have an entry for each dataset, and so
    has each parameter in the result. It is empty for a law with no such rule, such as a user's.
    """
    return law._initial_values(mean, variation)  # noqa: SLF001


@program
def _unit_exponentials(key: PRNGKeyArray, positions: Array) -> Array:
    return exponential(seed_from(key), 0, positions)


def _evaluate(function: Callable[..., Array], law: AbstractLaw, *arguments: ArrayLike) -> Array:
    """`function(law, *arguments)`, compiled, in the working precision, and NaN for a bad law."""
    arrays = (jnp.asarray(x, float_dtype()) for x in arguments)
    return _compiled(function, to_working_precision(law), *arrays)


@program("function")
def _compiled(function: Callable[..., Array], law: AbstractLaw, *arguments: Array) -> Array:
    return nan_unless(is_in_domain(law), function(law, *arguments))
