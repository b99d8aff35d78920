"""What every kernel offers, all of which follows from its integral."""

import abc
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._numerics.arrays import float_dtype
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.failure import nan_unless
from ..._runtime.modules import Module
from ..._runtime.programs import program
from ..._runtime.synonyms import formulas_of, is_old_style, share_methods
from ..._runtime.tracing import eagerly, is_traced
from ..._summation.base import (
    Excitation,
    Summation,
    default_summation,
)
from ..._summation.direct import DirectSums, Lags
from ..._summation.timeline import Timeline
from ..laws.base import AbstractLaw
from ..parameters import check_domains, is_in_domain, with_values_shown
from .internals import KernelInternals, powers_of_two, settling_lag

# Subclasses may define each method under either name. Version 0.1.0 had only the first.
_SYNONYMS = {"_integral": "cumulative", "_rate": "value_at", "_support": "support_end"}


class AbstractKernel(Module):
    """The rate h(t) ≥ 0 at which an event has children, t after it.

    To add one, subclass this, declare each parameter with `parameter`, and define `cumulative`.
    h follows by differentiation, and samples by root finding. `value_at`, `support_end` and
    `summation` are optional, and make it faster. The constructor checks that they all agree.

    `_integral`, `_rate` and `_support` are older names of `cumulative`, `value_at` and
    `support_end`. A subclass defines one set of names or the other.

    Examples:
        >>> class Rayleigh(pp.kernels.AbstractKernel):
        ...     branching: jax.Array = pp.parameter("non-negative")
        ...
        ...     def cumulative(self, t):
        ...         return self.branching * -jnp.expm1(-(t**2) / 2)
        >>> round(float(Rayleigh(0.5)(1.0)), 4)
        0.3033
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        share_methods(cls, _SYNONYMS)

    def __check_init__(self) -> None:
        if not is_traced(self):
            self._check()

    @final
    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """Evaluate h(t), which is zero unless t > 0.

        Args:
            t: lags, of any shape.

        Returns:
            An array shaped like `t`. Several types add two last axes, with the child's type first.
        """
        return _for_every_pair(to_working_precision(self), jnp.asarray(t, float_dtype()), False)

    @final
    def integral(self, t: ArrayLike) -> Float[Array, "..."]:
        """The integral of h from 0 to t, which is the mean number of children within that lag.

        Args:
            t: finite lags, of any shape.

        Returns:
            An array shaped like `t`. Several types add two last axes, with the child's type first.
        """
        return _for_every_pair(to_working_precision(self), jnp.asarray(t, float_dtype()), True)

    @abc.abstractmethod
    def cumulative(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]:
        """The formula for the integral of h from 0 to t. To evaluate it, call `integral`.

        Args:
            t: one positive lag, no later than `support_end()`.

        Returns:
            A number, or a square matrix with the child's type first.
        """

    def value_at(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]:
        """The formula for h(t), which is by default the derivative of `cumulative`.

        Args:
            t: one positive lag, no later than `support_end()`.

        Returns:
            A number, or a square matrix with the child's type first.
        """
        return jax.jvp(formulas_of(self).cumulative, (t,), (jnp.ones_like(t),))[1]

    def support_end(self) -> ArrayLike | None:
        """The lag beyond which h is zero. With one, the likelihood skips pairs further apart.

        Returns:
            One number for all pairs of types, or by default `None` for no such lag.
        """
        return None

    def summation(self) -> Summation:
        """The algorithm that sums h over earlier events.

        Returns:
            By default, the sum over every pair of events, or over those within `support_end()`.
            Return your own subclass of `extend.Summation`, or an `extend.exponential_summation`.
        """
        return default_summation(self)

    @property
    def type_shape(self) -> tuple[int, ...]:
        """`()` for a kernel whose values are numbers, or `(types,)` if they are matrices."""
        return self._pair_shape[:1]

    def __repr__(self) -> str:
        return with_values_shown(self)

    def _internals(self) -> KernelInternals:
        return KernelInternals(self)

    @property
    def _pair_shape(self) -> tuple[int, ...]:
        lag = jax.ShapeDtypeStruct((), float_dtype())
        return jax.eval_shape(_cumulative, to_working_precision(self), lag).shape

    def _is_batch(self) -> bool:
        return any(np.ndim(x) for x in jax.tree.leaves(self)) and len(self._pair_shape) in (1, 3)

    def _probe(self) -> Partial | None:
        """A function of a time and a lag to search for jumps, if a user wrote the kernel."""
        return Partial(_value_at_lag, self)

    def _check(self) -> None:
        name = type(self).__name__
        if not all(map(eqx.is_array_like, jax.tree.leaves(self))):
            raise TypeError(
                f"Every field of {name} must hold numbers. Declare any other with "
                "`equinox.field(static=True)`."
            )
        check_domains(self)
        if self._pair_shape not in ((), self._pair_shape[:1] * 2):
            raise ValueError(
                f"`{name}.cumulative` must return a number or a square matrix for one lag; got "
                f"shape {self._pair_shape}."
            )
        with eagerly():
            kernel = to_working_precision(self)
            for is_broken, rule in zip(_broken_rules(kernel), _RULES, strict=True):
                if is_broken:
                    raise ValueError(f"{name} is not a kernel: {rule}.")
            if _has_own_summation(self) and not _summation_agrees(kernel):
                raise ValueError(
                    f"`{name}.summation` disagrees with the direct sum over pairs of events. "
                    "It must follow `cumulative`, use each event's weight and type, and keep tied "
                    "events from exciting each other."
                )


share_methods(AbstractKernel, _SYNONYMS)


def internals_of(kernel: AbstractKernel) -> KernelInternals:
    """The companion that holds what jaxpp's algorithms need of a kernel."""
    return kernel._internals()  # noqa: SLF001


def is_quadratic(kernel: AbstractKernel) -> bool:
    """Whether its likelihood is a sum over every pair of events."""
    return not _has_own_summation(kernel) and formulas_of(kernel).support_end() is None


def require_kernel(kernel: Any) -> AbstractKernel:
    if not isinstance(kernel, AbstractKernel):
        hint = " Wrap a law as `kernels.Delay(branching, law)`." * isinstance(kernel, AbstractLaw)
        hint += " Signed weights need `NonlinearHawkes`." * hasattr(kernel, "weights")
        raise TypeError(f"`kernel` must be a kernel, from `kernels`; got {kernel!r}.{hint}")
    return kernel


def _cumulative(kernel: AbstractKernel, t: Array) -> Array:
    return formulas_of(kernel).cumulative(t)


def _has_own_summation(kernel: AbstractKernel) -> bool:
    return not is_old_style(kernel) and type(kernel).summation is not AbstractKernel.summation


@program("integrated")
def _for_every_pair(kernel: AbstractKernel, t: Lags, integrated: bool) -> Array:
    h, lag = internals_of(kernel), t.reshape(-1, 1, 1)
    _, target, source = jnp.indices((1, h.types, h.types))
    values = (
        h.integral(jnp.zeros_like(lag), lag, target, source)
        if integrated
        else h.value(lag, target, source)
    )
    values = nan_unless(is_in_domain(kernel) & ~jnp.isnan(lag), values)
    return values.reshape(t.shape + kernel.type_shape * 2)


def _value_at_lag(kernel: AbstractKernel, t: Array, lag: Array) -> Array:
    return kernel(lag)


_RULES = (
    "`cumulative` must start from 0 at a lag of 0",
    "`cumulative` must never fall, since h cannot be negative. For that, see `NonlinearHawkes`",
    "`value_at` must be the derivative of `cumulative`",
)


@program
def _broken_rules(kernel: AbstractKernel) -> Bool[Array, " rules"]:
    lags = jnp.asarray(1.1 ** np.arange(-240, 241) * np.pi, float_dtype())
    totals, slopes = jax.jvp(kernel.integral, (lags,), (lags,))
    rates = kernel(lags) * lags.reshape(-1, *(1,) * (totals.ndim - 1))
    slack = 1e-3 * jnp.nanmax(jnp.abs(totals))
    first, second = kernel.integral(powers_of_two()[np.array([0, 16])])
    return jnp.stack(
        [
            jnp.any((jnp.abs(first) > slack) & (jnp.abs(first) > 0.9 * jnp.abs(second))),
            jnp.any(slopes < -slack / 100),
            jnp.any(jnp.abs(rates - slopes) > slack),
        ]
    )


@program
def _summation_agrees(kernel: AbstractKernel) -> Bool[Array, ""]:
    """Try it on a few events with ties and weights, spread over a few median delays."""
    h, lags = internals_of(kernel), powers_of_two()
    totals = kernel.integral(lags).reshape(len(lags), -1).sum(1)
    median = lags[jnp.argmax(totals >= jnp.nanmax(totals) / 2)]
    steps = jnp.sqrt(jnp.array([0, 0.02, 0.02, 0.3, 0.7, 1.9, 1.9, 3.1, 7, 7], lags.dtype))
    times = Extended.of(jnp.where(settling_lag(kernel)[1], median, 1) * steps)
    slots, count = jnp.arange(len(steps), dtype=jnp.int32), len(steps) - 1
    types = slots // 3 % h.types
    timeline = Timeline(times, types, jnp.int32(count), None, times[0], times[-1], 1 + steps)
    found = Excitation.of(kernel, timeline).at_events()[0][:count]
    expected = DirectSums(h).at_events(timeline)[0][:count]
    return jnp.all(jnp.abs(found - expected) <= 1e-2 * jnp.max(expected))
