"""A kernel from any law."""

from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._runtime.synonyms import formulas_of
from ..._summation.direct import Lags
from ..laws.base import AbstractLaw, density_jumps, initial_values_from_moments, require_law
from ..laws.evaluation import log_survival
from ..parameters import Domain, InitialValues, as_parameter, prefixed
from .terms import Delays
from .weighted import AbstractSharedShape, AbstractWeightedKernel


@final
class Delay(AbstractWeightedKernel):
    """h(t) = branching · law.density(t).

    Its likelihood takes time quadratic in the events, unless the law is bounded.

    Args:
        branching: the mean number of children, or a matrix with the child's type first.
        law: of the delay from parent to child, from `laws`. All pairs of types share it.

    Examples:
        >>> h = pp.kernels.Delay(0.5, pp.laws.Uniform(1.0, 3.0))
        >>> round(float(h(2.0)), 4)
        0.25
    """

    branching: Float[Array, "*pairs"] = eqx.field(metadata=Domain.RATIO.tag)
    law: AbstractLaw

    def __init__(self, branching: ArrayLike, law: AbstractLaw) -> None:
        self.branching = as_parameter(branching, "branching", Domain.RATIO)
        self.law = require_law(law, "law")
        self._check()

    def support_end(self) -> ArrayLike | None:
        return formulas_of(self.law).support_end()

    def _internals(self) -> "_DelayInternals":
        return _DelayInternals(self)


class _DelayInternals(AbstractSharedShape):
    kernel: Delay
    may_be_singular: ClassVar[bool] = True

    def jumps(self) -> Float[Array, " jumps"]:
        return density_jumps(self.kernel.law)

    def terms(self, longest: Any = None) -> Delays:
        return Delays.sharing(self.weights, self.kernel.law)

    def initial_values(self, offspring: np.ndarray, decay: np.ndarray | None) -> InitialValues:
        if decay is None:
            return {"branching": offspring}
        law = initial_values_from_moments(self.kernel.law, 1 / decay[:, 0], np.ones(len(decay)))
        return {"branching": offspring} | prefixed("law", law)

    def _shape(self, lag: Lags) -> Lags:
        return jnp.exp(formulas_of(self.kernel.law).log_pdf(lag))

    def _area(self, lower: Lags, upper: Lags) -> Lags:
        law = self.kernel.law
        return jnp.expm1(log_survival(law, lower)) - jnp.expm1(log_survival(law, upper))
