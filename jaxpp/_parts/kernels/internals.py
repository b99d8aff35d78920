"""What jaxpp's algorithms need of a kernel, beyond its public methods."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from ..._data.checks import type_count
from ..._numerics.arrays import float_dtype, nonzero
from ..._numerics.roots import increasing_root
from ..._runtime.modules import PrivateModule
from ..._runtime.programs import program
from ..._runtime.synonyms import formulas_of
from ..._summation.direct import Lags, Types
from ..._summation.features import FeatureOrder
from ..._summation.timeline import PendingOffspring, Timeline
from ..parameters import InitialValues
from .terms import Delays, Terms
from .truncated import Truncated


class KernelInternals(PrivateModule):
    """A kernel's private companion, which is also its `PairwiseKernel`.

    These defaults need only the kernel's public methods, so they serve every user's kernel. Each
    built-in kernel has a subclass with its closed forms.
    """

    kernel: Any

    # The field in which h is linear, if one is known.
    weights_name: ClassVar[str | None] = None
    # Whether h may be infinite at a lag of zero.
    may_be_singular: ClassVar[bool] = True
    # Whether h acts on every time scale at once, as a power law does.
    is_scale_free: ClassVar[bool] = False

    @property
    def types(self) -> int:
        return type_count(self.kernel)

    @property
    def support(self) -> Float[Array, ""] | None:
        support = formulas_of(self.kernel).support_end()
        return None if support is None else jnp.asarray(support, float_dtype())

    @property
    def horizon(self) -> Float[Array, ""] | None:
        """A lag beyond which h is zero, or below 1e-31 of its peak and falling exponentially."""
        return self.support

    def value(self, lag: Lags, target: Types, source: Types) -> Lags:
        inside = lag > 0
        if (support := self.support) is not None:
            inside &= lag <= support
        values = self._value_inside(jnp.where(inside, lag, self._safe_lag()), target, source)
        return jnp.where(inside, values, 0)

    def integral(self, lower: Lags, upper: Lags, target: Types, source: Types) -> Lags:
        lower, upper = (jnp.where(x > 0, x, 0) for x in (lower, upper))
        if (support := self.support) is not None:
            lower, upper = (jnp.where(x < support, x, support) for x in (lower, upper))
        return self._integral_inside(lower, upper, target, source)

    def jumps(self) -> Float[Array, " jumps"]:
        """The lags at which h is known to jump."""
        return jnp.zeros(0, float_dtype()) if (support := self.support) is None else support[None]

    def terms(self, longest: Float[Array, ""] | None = None) -> Terms:
        """h as a mixture of delays, which is exact for lags up to `longest`.

        Without `longest` it is exact for all lags, but its `branching` may be infinite.
        """
        end, finite = settling_lag(self.kernel) if longest is None else (2 * nonzero(longest), True)
        laws = Partial(_law_of_pair, self, lax.stop_gradient(end))
        pairs = jnp.arange(self.types**2, dtype=jnp.int32)
        masses = jnp.where(finite, jax.vmap(lambda pair: laws(pair).mass)(pairs), jnp.inf)
        own_layer = np.eye(len(pairs), dtype=bool).reshape(self.types, self.types, -1)
        return Delays(jnp.where(own_layer, masses[None, None], 0), laws)

    def terms_on_host(self, longest: float) -> Terms:
        """`terms`, as NumPy arrays."""
        return jax.device_get(_terms(self, np.asarray(longest, float_dtype())))

    def mean_offspring(self) -> Float[Array, "types types"]:
        """The integral of h over all lags, which may be infinite."""
        return self.terms().branching.sum(-1)

    def inverse_integral(self, law: Truncated, area: Lags) -> Lags:
        """The lag at which the integral of h reaches `area`, for the pair of types of `law`."""
        upper = jnp.broadcast_to(jnp.log(law.longest), area.shape)
        lower = jnp.full_like(upper, 0.45 * float(np.log(np.finfo(upper.dtype).tiny)))
        return jnp.exp(
            increasing_root(lambda x: law.area(jnp.exp(x)) - area, upper - 2, lower, upper, 1.0)
        )

    def pending(self, timeline: Timeline) -> PendingOffspring:
        """The events that can have offspring after the window's end, pooled if that is possible."""
        return self.pending_by_event(timeline)

    def pending_by_event(self, timeline: Timeline) -> PendingOffspring:
        """Each event as a parent after the window's end, once for each of `terms` that it has."""
        timeline = timeline.cleaned()
        types, _, layers = jax.eval_shape(lambda x: x.terms(), self).branching.shape
        target, layer, slot = jnp.indices((types, layers, timeline.size), jnp.int32).reshape(3, -1)
        term = (target * types + timeline.codes[slot]) * layers + layer
        return PendingOffspring(timeline.weights[slot], term, (timeline.end - timeline.times)[slot])

    @property
    def is_one_exponential(self) -> bool:
        """Whether it has one type and one exponential term, for which there is tuned code."""
        return False

    @property
    def time_scale_count(self) -> int:
        """How many decays `initial_values` takes."""
        return 1

    def initial_values(
        self,
        offspring: Float[np.ndarray, "datasets types types"],
        decay: Float[np.ndarray, "datasets scales"] | None,
    ) -> InitialValues:
        """Parameters that give these mean numbers of children, on these time scales.

        `decay` is in ascending order, or `None` if the kernel's shape is held fixed.
        """
        return {}

    @property
    def feature_order(self) -> FeatureOrder | None:
        """How `fit` packs events for this kernel, or `None` to differentiate the likelihood.

        A kernel that gives an order has `weights`. If the order is `PRECOMPUTED`, it defines
        `precomputed_features` as `Histogram` does, and otherwise `features` as `Exponential` does.
        """
        return None

    def _value_inside(self, lag: Lags, target: Types, source: Types) -> Lags:
        """`value`, for positive lags within the support."""
        return _for_each_lag(formulas_of(self.kernel).value_at, lag, target, source)

    def _integral_inside(self, lower: Lags, upper: Lags, target: Types, source: Types) -> Lags:
        """`integral`, for lags from zero to the end of the support."""

        def upto(lag: Array) -> Array:
            safe = jnp.where(lag > 0, lag, self._safe_lag())
            return jnp.where(
                lag > 0, _for_each_lag(formulas_of(self.kernel).cumulative, safe, target, source), 0
            )

        return upto(upper) - upto(lower)

    def _safe_lag(self) -> Float[Array, ""]:
        """A lag at which h is defined, to stand in for those at which it is not."""
        support = self.support
        return jnp.ones((), float_dtype()) if support is None else lax.stop_gradient(support) / 2


def powers_of_two() -> Float[Array, " lags"]:
    """Lags that cover every time scale."""
    reach = 200 if float_dtype() == np.float64 else 50
    return jnp.asarray(2.0 ** np.arange(-reach, reach + 1), float_dtype())


@program
def settling_lag(kernel: Any) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """A lag by which the kernel's integral has converged, and whether it does converge."""
    lags = powers_of_two()
    totals = lax.stop_gradient(kernel).integral(lags).reshape(len(lags), -1).sum(1)
    total, eps = jnp.nanmax(totals), jnp.finfo(lags.dtype).eps
    first = jnp.argmax(totals >= total * (1 - 2 * eps))
    return lags[first], jnp.isfinite(total) & ~(totals[-5] < total * (1 - eps**0.5))


@program
def _terms(kernel: KernelInternals, longest: Array) -> Terms:
    return kernel.terms(longest)


def _law_of_pair(kernel: KernelInternals, longest: Array, pair: Array) -> Truncated:
    return Truncated(kernel, pair // kernel.types, pair % kernel.types, longest)


def _for_each_lag(
    function: Callable[[Array], Array], lag: Lags, target: Types, source: Types
) -> Lags:
    def one(lag: Array, target: Array, source: Array) -> Array:
        value = jnp.asarray(function(lag), lag.dtype)
        return value[target, source] if value.ndim else value

    arguments = jnp.broadcast_arrays(lag, target, source)
    return jax.vmap(one)(*map(jnp.ravel, arguments)).reshape(arguments[0].shape)
