"""Kernels that may inhibit."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._numerics.arrays import float_dtype
from ..._numerics.extended import to_working_precision
from ..._numerics.failure import nan_unless, or_nan
from ..._runtime.programs import program
from ..parameters import Domain, as_parameter, is_in_domain
from .exponential import Exponential, SumExponential
from .histogram import Histogram, are_edges, as_edges, binned
from .weighted import check_weights


@final
class SignedExponential(eqx.Module):
    """h(t) = Σ_k weights[k] · decay[k] · exp(−decay[k] · t), for `NonlinearHawkes`.

    Args:
        weights: of either sign. A number, or a matrix whose row is the type that is affected. If
            `decay` has k entries, they have a last axis of k.
        decay: a number or `[k]`, shared by all pairs of types.
    """

    weights: Float[Array, "..."] = eqx.field(metadata=Domain.REAL.tag)
    decay: Float[Array, "*terms"] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, weights: ArrayLike, decay: ArrayLike) -> None:
        self.weights = as_parameter(weights, "weights", Domain.REAL)
        self.decay = as_parameter(decay, "decay", Domain.POSITIVE)
        if self.decay.ndim > 1 or self.weights.shape[len(pair_shape(self)) :] != self.decay.shape:
            raise ValueError(
                f"Mismatched shapes: `decay` has {self.decay.shape} and `weights` has "
                f"{self.weights.shape}. Give one decay, or one for each entry of the last axis."
            )
        check_weights("weights", self.weights.shape, self.decay.ndim)

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """Evaluate h(t), which is zero unless t > 0.

        Args:
            t: lags, of any shape.

        Returns:
            An array shaped like `t`. Several types add two last axes, with the affected type first.
        """
        t = jnp.asarray(t, float_dtype())
        kernel = to_working_precision(self)
        weights, decay = signed_weights(kernel), kernel.decay.reshape(1, 1, -1)
        lag = t.reshape(-1, 1, 1, 1)
        terms = (weights * decay)[None] * jnp.exp(-decay[None] * jnp.maximum(lag, 0))
        values = or_nan(is_in_domain(self), jnp.where(lag <= 0, 0, terms).sum(-1))
        return values.reshape(t.shape + pair_shape(self))


@final
class SignedHistogram(eqx.Module):
    """h(t) = weights[k] / (edges[k + 1] − edges[k]) for edges[k] < t ≤ edges[k + 1], or else 0.

    It is `Histogram` with weights of either sign, for `NonlinearHawkes`.

    Args:
        weights: `[k]`, the integral of h over each bin, which is its height times its width. Or
            `[types, types, k]`, with the type that is affected first.
        edges: k + 1 increasing lags, from 0 or later. They are never estimated. A lag within
            4e-6 of an edge, in relative terms, counts as on it.

    Examples:
        >>> h = pp.kernels.SignedHistogram([-0.4, 0.2], edges=[0.0, 1.0, 3.0])
        >>> np.round(np.asarray(h(np.array([0.5, 2.0, 4.0])), float), 4).tolist()
        [-0.4, 0.1, 0.0]
    """

    weights: Float[Array, "*pairs bins"] = eqx.field(metadata=Domain.REAL.tag)
    edges: Float[Array, " bins+1"] = eqx.field(metadata=Domain.EDGE.tag)

    def __init__(self, weights: ArrayLike, edges: ArrayLike) -> None:
        self.weights = as_parameter(weights, "weights", Domain.REAL)
        check_weights("weights", self.weights.shape, 1)
        self.edges = as_edges(edges, "weights", self.weights.shape[-1])

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """Evaluate h(t), which is zero unless t > 0.

        Args:
            t: lags, of any shape.

        Returns:
            An array shaped like `t`. Several types add two last axes, with the affected type first.
        """
        return _binned_at(to_working_precision(self), jnp.asarray(t, float_dtype()))

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the edges increase from 0 or later, which cannot be checked under `jit`."""
        return are_edges(self.edges)


SignedKernel = SignedExponential | SignedHistogram


def require_signed(kernel: Any) -> SignedKernel:
    if isinstance(kernel, SignedKernel):
        return kernel
    hint = ""
    if isinstance(kernel, Histogram):
        hint = " Write `kernels.SignedHistogram(branching, edges)`, which has the same values."
    elif isinstance(kernel, Exponential | SumExponential):
        hint = " Write `kernels.SignedExponential(branching, decay)`, which has the same values."
    raise TypeError(
        "`kernel` must be a `kernels.SignedExponential` or a `kernels.SignedHistogram`; got "
        f"{type(kernel).__name__}.{hint}"
    )


def pair_shape(kernel: SignedKernel) -> tuple[int, ...]:
    """The shape of the kernel's value at one lag."""
    term_axes = 1 if isinstance(kernel, SignedHistogram) else kernel.decay.ndim
    return kernel.weights.shape[: kernel.weights.ndim - term_axes]


def signed_weights(kernel: SignedKernel) -> Float[Array, "types types terms"]:
    """The integral of each term or bin, for each affected type and each source."""
    return jnp.reshape(kernel.weights, (*(pair_shape(kernel) or (1, 1)), -1))


@program
def _binned_at(kernel: SignedHistogram, t: Array) -> Array:
    h, lag = binned(kernel.weights, kernel.edges), t.reshape(-1, 1, 1)
    values = h.value(lag, *jnp.indices((1, h.types, h.types))[1:])
    values = nan_unless(is_in_domain(kernel) & ~jnp.isnan(lag), values)
    return values.reshape(t.shape + pair_shape(kernel))
