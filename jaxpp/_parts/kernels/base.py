"""What every kernel offers, all of which follows from its integral."""

import abc
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int

from ..._data.checks import type_count
from ..._numerics.arrays import float_dtype, nonzero
from ..._numerics.extended import to_working_precision
from ..._numerics.failure import nan_unless
from ..._numerics.roots import increasing_root
from ..._runtime.modules import Module, share_methods
from ..._runtime.programs import program
from ..._runtime.tracing import eagerly, is_traced
from ..laws.base import AbstractLaw
from ..parameters import InitialValues, check_domains, is_in_domain, with_values_shown
from .terms import Delays, Terms
from .truncated import Truncated

Lags = Float[Array, "*lags"]
Types = Int[Array, "*#lags"]


# Subclasses may define each method under either name. Version 0.1.0 had only the first.
_SYNONYMS = {"_integral": "cumulative", "_rate": "value_at", "_support": "support_end"}


class AbstractKernel(Module):
    """The rate h(t) ≥ 0 at which an event has children, t after it.

    To add one, subclass this, declare each parameter with `parameter`, and define `_integral(t)`,
    the integral of h from 0 to one lag t > 0. It is a number, or a matrix with the child's type
    first. h follows by differentiation, and samples by root finding. Define `_rate(t)` too, for
    speed, and `_support()` if h is zero beyond some lag, which makes the likelihood linear in time.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        share_methods(cls, _SYNONYMS)

    def __check_init__(self) -> None:
        if not is_traced(self):
            self._check()

    @final
    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """h(t), which is zero unless t > 0. Several types add two last axes."""
        return _for_every_pair(to_working_precision(self), jnp.asarray(t, float_dtype()), False)

    @final
    def integral(self, t: ArrayLike) -> Float[Array, "..."]:
        """The mean number of children within a finite lag t."""
        return _for_every_pair(to_working_precision(self), jnp.asarray(t, float_dtype()), True)

    def __repr__(self) -> str:
        return with_values_shown(self)

    @abc.abstractmethod
    def cumulative(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]: ...

    def value_at(self, t: Float[Array, ""]) -> Float[Array, "*pairs"]:
        return jax.jvp(self.cumulative, (t,), (jnp.ones_like(t),))[1]

    def support_end(self) -> Any:
        """The lag beyond which h is zero, if there is one."""
        return None

    @final
    def _at(self, lag: Lags, target: Types, source: Types) -> Lags:
        """h for each lag's own pair of types."""
        inside, support = lag > 0, self._bound()
        if support is not None:
            inside &= lag <= support
        values = self._pair_rate(jnp.where(inside, lag, self._safe_lag()), target, source)
        return jnp.where(inside, values, 0)

    @final
    def _between(self, lower: Lags, upper: Lags, target: Types, source: Types) -> Lags:
        """∫ h, likewise."""
        lower, upper = (jnp.where(x > 0, x, 0) for x in (lower, upper))
        if (support := self._bound()) is not None:
            lower, upper = (jnp.where(x < support, x, support) for x in (lower, upper))
        return self._pair_integral(lower, upper, target, source)

    @final
    def _bound(self) -> Float[Array, ""] | None:
        support = self.support_end()
        return None if support is None else jnp.asarray(support, float_dtype())

    @final
    def _safe_lag(self) -> Float[Array, ""]:
        support = self._bound()
        return jnp.ones((), float_dtype()) if support is None else lax.stop_gradient(support) / 2

    def _pair_rate(self, lag: Lags, target: Types, source: Types) -> Lags:
        return _each(self.value_at, lag, target, source)

    def _pair_integral(self, lower: Lags, upper: Lags, target: Types, source: Types) -> Lags:
        def upto(lag: Array) -> Array:
            safe = jnp.where(lag > 0, lag, self._safe_lag())
            return jnp.where(lag > 0, _each(self.cumulative, safe, target, source), 0)

        return upto(upper) - upto(lower)

    @property
    def _pair_shape(self) -> tuple[int, ...]:
        lag = jax.ShapeDtypeStruct((), float_dtype())
        return jax.eval_shape(type(self).cumulative, to_working_precision(self), lag).shape

    @property
    def type_shape(self) -> tuple[int, ...]:
        """() for one type, or (types,)."""
        return self._pair_shape[:1]

    def _is_batch(self) -> bool:
        return any(np.ndim(x) for x in jax.tree.leaves(self)) and len(self._pair_shape) in (1, 3)

    @property
    def _strengths(self) -> str | None:
        """The field in which h is linear, if any."""
        return None

    def _terms(self, longest: Float[Array, ""] | None = None) -> Terms:
        """Right for lags up to `longest`. Without that, `branching` may be infinite."""
        end, finite = _reach(self) if longest is None else (2 * nonzero(longest), True)
        laws = Partial(_law_of_pair, self, lax.stop_gradient(end))
        pairs = jnp.arange(type_count(self) ** 2, dtype=jnp.int32)
        masses = jnp.where(finite, jax.vmap(lambda pair: laws(pair).mass)(pairs), jnp.inf)
        own_layer = np.eye(len(pairs), dtype=bool).reshape(type_count(self), type_count(self), -1)
        return Delays(jnp.where(own_layer, masses[None, None], 0), laws)

    def _lag_at(self, law: Truncated, spent: Lags) -> Lags:
        """Where the integral reaches `spent`."""
        upper = jnp.broadcast_to(jnp.log(law.longest), spent.shape)
        lower = jnp.full_like(upper, 0.45 * float(np.log(np.finfo(upper.dtype).tiny)))
        return jnp.exp(
            increasing_root(lambda x: law.spent(jnp.exp(x)) - spent, upper - 2, lower, upper, 1.0)
        )

    @property
    def _may_be_singular(self) -> bool:
        """Whether h may be infinite at a lag of zero."""
        return True

    def _kinks(self) -> Float[Array, " kinks"]:
        """The lags at which h is known to jump."""
        support = self._bound()
        return jnp.zeros(0, float_dtype()) if support is None else support[None]

    @property
    def _scales(self) -> int:
        """How many time scales a starting point needs."""
        return 1

    def _initial_values(
        self,
        offspring: Float[np.ndarray, "datasets types types"],
        decay: Float[np.ndarray, "datasets scales"] | None,
    ) -> InitialValues:
        """Values that give so many children and, unless the shape is fixed, ascending decays."""
        return {}

    def _probe(self) -> Partial | None:
        """As `UserModule._probe`, if a user wrote the kernel."""
        return Partial(_rate_at_lag, self)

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
                f"`{name}._integral` must return a number or a square matrix for one lag; got "
                f"shape {self._pair_shape}."
            )
        with eagerly():
            findings = _findings(to_working_precision(self))
        for failed, rule in zip(findings, _RULES, strict=True):
            if failed:
                raise ValueError(f"{name} is not a kernel: {rule}.")


share_methods(AbstractKernel, _SYNONYMS)


def require_kernel(kernel: Any) -> AbstractKernel:
    if not isinstance(kernel, AbstractKernel):
        hint = " Wrap a law as `kernels.Delay(branching, law)`." * isinstance(kernel, AbstractLaw)
        hint += " Signed weights need `NonlinearHawkes`." * hasattr(kernel, "weights")
        raise TypeError(f"`kernel` must be a kernel, from `kernels`; got {kernel!r}.{hint}")
    return kernel


def _each(function: Callable[[Array], Array], lag: Lags, target: Types, source: Types) -> Lags:
    def one(lag: Array, target: Array, source: Array) -> Array:
        value = jnp.asarray(function(lag), lag.dtype)
        return value[target, source] if value.ndim else value

    arguments = jnp.broadcast_arrays(lag, target, source)
    return jax.vmap(one)(*map(jnp.ravel, arguments)).reshape(arguments[0].shape)


@program("integrated")
def _for_every_pair(kernel: AbstractKernel, t: Lags, integrated: bool) -> Array:
    lag, (target, source) = t.reshape(-1, 1, 1), jnp.indices((1, *(type_count(kernel),) * 2))[1:]
    values = (
        kernel._between(jnp.zeros_like(lag), lag, target, source)
        if integrated
        else kernel._at(lag, target, source)
    )
    values = nan_unless(is_in_domain(kernel) & ~jnp.isnan(lag), values)
    return values.reshape(t.shape + kernel._pair_shape)


def _law_of_pair(kernel: AbstractKernel, longest: Array, pair: Array) -> Truncated:
    return Truncated(kernel, pair // type_count(kernel), pair % type_count(kernel), longest)


def _rate_at_lag(kernel: AbstractKernel, t: Array, lag: Array) -> Array:
    return kernel(lag)


def _ladder() -> Float[Array, " rungs"]:
    reach = 200 if float_dtype() == np.float64 else 50
    return jnp.asarray(2.0 ** np.arange(-reach, reach + 1), float_dtype())


@program
def _reach(kernel: AbstractKernel) -> tuple[Array, Array]:
    """A lag by which the integral has settled, and whether there is one."""
    ladder = _ladder()
    totals = lax.stop_gradient(kernel).integral(ladder).reshape(len(ladder), -1).sum(1)
    total, eps = jnp.nanmax(totals), jnp.finfo(ladder.dtype).eps
    rung = jnp.argmax(totals >= total * (1 - 2 * eps))
    return ladder[rung], jnp.isfinite(total) & ~(totals[-5] < total * (1 - eps**0.5))


_RULES = (
    "`_integral` must start from 0 at a lag of 0",
    "`_integral` must never fall, since h cannot be negative. For that, see `NonlinearHawkes`",
    "`_rate` must be the derivative of `_integral`",
)


@program
def _findings(kernel: AbstractKernel) -> Array:
    lags = jnp.asarray(1.1 ** np.arange(-240, 241) * np.pi, float_dtype())
    totals, slopes = jax.jvp(kernel.integral, (lags,), (lags,))
    rates = kernel(lags) * lags.reshape(-1, *(1,) * (totals.ndim - 1))
    slack = 1e-3 * jnp.nanmax(jnp.abs(totals))
    first, second = kernel.integral(_ladder()[np.array([0, 16])])
    return jnp.stack(
        [
            jnp.any((jnp.abs(first) > slack) & (jnp.abs(first) > 0.9 * jnp.abs(second))),
            jnp.any(slopes < -slack / 100),
            jnp.any(jnp.abs(rates - slopes) > slack),
        ]
    )
