"""A kernel from any law."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..laws.base import AbstractLaw, density_jumps, law_with_moments, require_law
from ..laws.evaluation import log_survival
from ..parameters import Domain, InitialValues, as_parameter, prefixed
from .base import Lags
from .terms import Delays
from .weighted import AbstractSharedShape


@final
class Delay(AbstractSharedShape):
    """h(t) = branching · law.density(t).

    Its likelihood takes time quadratic in the events, unless the law is bounded.

    Args:
        branching: the mean number of children, or a matrix with the child's type first.
        law: of the delay from parent to child, from `laws`. All pairs of types share it.
    """

    branching: Float[Array, "*pairs"] = eqx.field(metadata=Domain.RATIO.tag)
    law: AbstractLaw

    def __init__(self, branching: ArrayLike, law: AbstractLaw) -> None:
        self.branching = as_parameter(branching, "branching", Domain.RATIO)
        self.law = require_law(law, "law")
        self._check()

    def _shape(self, lag: Lags) -> Lags:
        return jnp.exp(self.law.log_pdf(lag))

    def _area(self, lower: Lags, upper: Lags) -> Lags:
        return jnp.expm1(log_survival(self.law, lower)) - jnp.expm1(log_survival(self.law, upper))

    def support_end(self) -> Any:
        return self.law.support_end()

    @property
    def _may_be_singular(self) -> bool:
        return True

    def _kinks(self) -> Float[Array, " kinks"]:
        return density_jumps(self.law)

    def _terms(self, longest: Any = None) -> Delays:
        return Delays.sharing(self.branching, self.law)

    def _initial_values(self, offspring: np.ndarray, decay: np.ndarray | None) -> InitialValues:
        law = (
            {}
            if decay is None
            else law_with_moments(self.law, 1 / decay[:, 0], np.ones(len(decay)))
        )
        return {"branching": offspring} | prefixed("law", law)
