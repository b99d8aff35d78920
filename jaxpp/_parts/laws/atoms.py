"""Sums over the atoms of a law on a lattice, which take the place of integrals."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.arrays import float_dtype
from ..._numerics.lattice import as_typed, summation_rule
from .base import AbstractLaw
from .evaluation import invert, lattice_step, log_density


class Atoms(NamedTuple):
    """E f(X) is Σ counts · exp(log_masses) · f(values).

    Attributes:
        counts: how many atoms each stands for. That is 1, or 0 in a spare slot, unless the law has
            more atoms than there are slots: see `summation_rule`.
    """

    values: Float[Array, " atoms"]
    counts: Float[Array, " atoms"]
    log_masses: Float[Array, " atoms"]

    @classmethod
    def of(cls, law: AbstractLaw, hazard: float, size: int, fine: Any = True) -> Self:
        """About `size` slots for the atoms up to this cumulative hazard."""
        indices, counts = summation_rule(count_atoms(law, hazard), size, fine)
        values = as_typed(indices * _step_of(law))
        return cls(values, counts, log_density(law, values))

    @property
    def weights(self) -> Float[Array, " atoms"]:
        return self.counts * jnp.exp(self.log_masses)


def count_atoms(law: AbstractLaw, hazard: float) -> Float[Array, ""]:
    """How many atoms there are up to this cumulative hazard."""
    law = lax.stop_gradient(law)
    return 1 + jnp.round(invert(law, jnp.asarray(hazard, float_dtype())) / _step_of(law))


def _step_of(law: AbstractLaw) -> Float[Array, ""]:
    step = lattice_step(law)
    assert step is not None
    return step
