"""The Hawkes process with inhibition."""

from typing import Any, Literal, final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._data.datasets import Datasets
from ..._numerics.arrays import nonzero
from ..._parts.kernels.signed import SignedExponential, pair_shape, signed_terms
from ..._parts.parameters import Domain, as_parameter
from ..fit_specification import FitSpecification, Start
from ..terms import log_of_rates
from .base import Scalar, StatefulFit
from .recursive import AbstractRecursiveProcess

Link = Literal["softplus", "relu", "exp"]
Drive = Float[Array, "types terms"]

_LINKS = {"softplus": jax.nn.softplus, "relu": jax.nn.relu, "exp": jnp.exp}
_INVERSES = {"softplus": lambda x: x + np.log(-np.expm1(-x)), "relu": lambda x: x, "exp": np.log}
# Starting decays, as multiples of the mean rate.
_STARTING_DECAYS = (0.3, 3.0, 30.0)


@final
class NonlinearHawkes(AbstractRecursiveProcess):
    """Events excite or inhibit later ones: λᵢ(t) = link(baselineᵢ + Σ hᵢⱼ(t − tₙ)).

    Args:
        baseline: a number of either sign, or one for each type.
        kernel: h, a `kernels.SignedExponential`.
        link: `"softplus"`, log(1 + eˣ); `"relu"`, max(x, 0), which is `Hawkes` if no weight is
            negative; or `"exp"`, with which a positive weight can make the process explode.

    Examples:
        >>> model = pp.NonlinearHawkes(2.0, pp.kernels.SignedExponential(-1.0, 1.0), "relu")
        >>> events = pp.Events.from_times([1.0], pp.Interval(0, 3))
        >>> round(float(model.intensity(2.0, events)), 4)
        1.6321
    """

    baseline: Float[Array, "*types"] = eqx.field(metadata=Domain.REAL.tag)
    kernel: SignedExponential
    link: str = eqx.field(static=True)

    def __init__(
        self, baseline: ArrayLike, kernel: SignedExponential, link: Link = "softplus"
    ) -> None:
        if not isinstance(kernel, SignedExponential):
            raise TypeError(
                f"`kernel` must be a `kernels.SignedExponential`; got {type(kernel).__name__}."
            )
        if link not in get_args(Link):
            raise ValueError(
                f"`link` must be one of {get_args(Link)}; got {link!r}. For another, use `Custom`."
            )
        self.baseline = as_parameter(baseline, "baseline", Domain.REAL)
        self.kernel, self.link = kernel, link
        if self.baseline.shape != pair_shape(kernel)[:1]:
            raise ValueError(
                f"Mismatched shapes: `baseline` has {self.baseline.shape}, but the kernel's "
                f"`weights` call for {pair_shape(kernel)[:1]}."
            )

    @property
    def type_shape(self) -> tuple[int, ...]:
        return self.baseline.shape

    def _is_batch(self) -> bool:
        return self.baseline.shape != pair_shape(self.kernel)[:1] or self.baseline.ndim > 1

    def _initial_state(self, start: Scalar, mark: Any) -> Drive:
        return jnp.zeros_like(signed_terms(self.kernel).branching[:, 0])

    def _decayed(self, state: Drive, elapsed: Scalar) -> Drive:
        return state * jnp.exp(-signed_terms(self.kernel).decay[0] * elapsed)

    def _linked(self, drive: Drive) -> Float[Array, " types"]:
        return _LINKS[self.link](self.baseline.ravel() + drive.sum(1))

    def _updated(self, state: Drive, elapsed: Scalar, kind: Int[Array, ""], mark: Any) -> Drive:
        weights, decay = signed_terms(self.kernel)
        return self._decayed(state, elapsed) + weights[:, kind] * decay[0]

    def _rates(self, state: Drive, elapsed: Scalar) -> Float[Array, " types"]:
        return self._linked(self._decayed(state, elapsed))

    def _log_rates(self, state: Drive, elapsed: Scalar) -> Float[Array, " types"]:
        # Strong inhibition makes the rate underflow, so its logarithm is taken by hand.
        x = self.baseline.ravel() + self._decayed(state, elapsed).sum(1)
        is_exponential = {"exp": True, "relu": False, "softplus": x < -36}[self.link]
        plain = log_of_rates(_LINKS[self.link](jnp.where(is_exponential, 1, x)))
        return jnp.where(is_exponential, x, plain)

    def mean_offspring(self) -> Float[Array, "types types"]:
        # Inhibition can tame any excitation, so stability is judged only where there is none.
        weights = signed_terms(self.kernel).branching
        children = jnp.where(weights > 0, jnp.inf, 0) if self.link == "exp" else weights
        return jnp.where(jnp.all(weights >= 0), children.sum(-1), 0)

    def _bound(self, state: Drive, elapsed: Scalar) -> tuple[Scalar, Scalar]:
        # Each term is monotone, so it is largest at one end of any stretch.
        lasts = jnp.maximum(1 / jnp.max(self.kernel.decay), elapsed)
        largest = jnp.maximum(self._decayed(state, elapsed), self._decayed(state, elapsed + lasts))
        rounding = 8 * jnp.finfo(lasts.dtype).eps * jnp.abs(largest)
        return jnp.sum(self._linked(largest + rounding)), lasts

    @property
    def _has_integral(self) -> bool:
        return _has_closed_form(self)

    def _integral(self, state: Drive, elapsed: Scalar) -> Float[Array, " types"]:
        # level + drive · exp(−decay · t) crosses zero at most once.
        level, drive, decay = self.baseline.ravel(), state[:, 0], self.kernel.decay.reshape(())
        crosses = (level * drive < 0) & (jnp.abs(drive) > jnp.abs(level))
        ratio = jnp.where(crosses, jnp.abs(drive) / nonzero(jnp.abs(level)), 1)
        crossing = jnp.minimum(jnp.log(ratio) / decay, elapsed)

        def upto(t: Array) -> Array:
            return level * t - drive * jnp.expm1(-decay * t) / decay

        before, after = upto(crossing), upto(elapsed) - upto(crossing)
        return jnp.where(drive > 0, before, 0) + jnp.where(after > 0, after, 0)

    def fit_specification(self) -> FitSpecification:
        return _NonlinearFit(self, by_quadrature=not self._has_integral)


def _has_closed_form(model: NonlinearHawkes) -> bool:
    """Whether the compensator needs no quadrature."""
    return model.link == "relu" and model.kernel.decay.size == 1


class _NonlinearFit(StatefulFit[NonlinearHawkes]):
    @property
    def links(self) -> str:
        return "kernel.weights"

    def starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        """A Poisson process, with the terms set to notice each of a few time scales."""
        rates = (
            np.maximum(data.counts_by_type(self.model.baseline.size), 0.5) / data.length()[:, None]
        )
        values = {
            "baseline": _INVERSES[self.model.link](rates),
            "kernel.weights": np.zeros((data.count, self.model.kernel.weights.size)),
        }
        ranks = np.argsort(np.argsort(np.ravel(self.model.kernel.decay)))
        decays = rates.sum(1, keepdims=True) * 6.0 ** (ranks - ranks.mean())
        return [
            Start(values | {"kernel.decay": factor * decays}, np.ones(data.count, bool))
            for factor in (_STARTING_DECAYS if "kernel.decay" in free else (1.0,))
        ]
