"""Laws of the step from a parent to its child."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._runtime.modules import Module
from .functions import arrays_and_rest, reassembled
from .laws.base import AbstractLaw, initial_values_from_moments, require_law
from .parameters import Domain, InitialValues, as_scalar, prefixed
from .step_laws import BallSteps, GaussianSteps, RadialSteps, SampledSteps, StepLaw, power_steps


class AbstractDisplacement(Module):
    """The parameters of a law of steps. `step_law` gives its mathematics."""


@final
class Gaussian(AbstractDisplacement):
    """Normal steps, with the density exp(−|x|² / (2 scale²)) / (2π scale²)^(d/2) in d dimensions.

    Args:
        scale: the standard deviation along each axis.
    """

    scale: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, scale: ArrayLike) -> None:
        self.scale = as_scalar(scale, "scale", Domain.POSITIVE)


@final
class UniformBall(AbstractDisplacement):
    """Steps that are uniform on the ball |x| ≤ radius.

    Args:
        radius: the length of the longest step.
    """

    radius: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, radius: ArrayLike) -> None:
        self.radius = as_scalar(radius, "radius", Domain.POSITIVE)


@final
class PowerLaw(AbstractDisplacement):
    """Steps in a uniform direction, with P(|step| > r) = (1 + r² / scale²)^−exponent.

    In the plane the density is exponent / (π scale²) · (1 + |x|² / scale²)^−(1 + exponent), which
    is usual for aftershocks. An `exponent` of 1/2 gives Cauchy's.

    Args:
        scale: the length at which the power takes over.
        exponent: positive. The smaller it is, the heavier the tail.
    """

    scale: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)
    exponent: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, scale: ArrayLike, exponent: ArrayLike) -> None:
        self.scale = as_scalar(scale, "scale", Domain.POSITIVE)
        self.exponent = as_scalar(exponent, "exponent", Domain.POSITIVE)


@final
class Radial(AbstractDisplacement):
    """Steps R · U, where the length R follows `law` and the direction U is uniform.

    Args:
        law: one of `laws`. Its tail may be as heavy as you like.
    """

    law: AbstractLaw

    def __init__(self, law: AbstractLaw) -> None:
        self.law = require_law(law, "law")


@final
class Sampled(AbstractDisplacement):
    """Steps from any law that you can draw from.

    It has no density, so a model with it has no exact functionals, and no gradient in the
    parameters of `fn`.

    Args:
        fn: a JAX function from a key to one step, which has a number for each dimension.
    """

    _arrays: Any = eqx.field(metadata=Domain.CONSTANT.named("fn"))
    _static: tuple[Any, ...] = eqx.field(static=True, repr=False)

    def __init__(self, fn: Callable[[PRNGKeyArray], ArrayLike]) -> None:
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of a key; got {fn!r:.80}.")
        self._arrays, self._static = arrays_and_rest(fn)

    @property
    def fn(self) -> Callable[[PRNGKeyArray], ArrayLike]:
        """The function that was given."""
        return reassembled(self._arrays, self._static)


def step_law(displacement: AbstractDisplacement) -> StepLaw:
    """The object that draws a displacement's steps and integrates over them."""
    match displacement:
        case Gaussian():
            return GaussianSteps(displacement.scale)
        case UniformBall():
            return BallSteps(displacement.radius)
        case PowerLaw():
            return power_steps(displacement.scale, displacement.exponent)
        case Radial():
            return RadialSteps(displacement.law)
    return SampledSteps(displacement)


def initial_lengths(displacement: AbstractDisplacement, lengths: np.ndarray) -> InitialValues:
    """Starting values for a fit, at which a step has about these lengths, one for each dataset."""
    ones = np.ones_like(lengths)
    match displacement:
        case Gaussian():
            return {"scale": lengths}
        case PowerLaw():
            return {"scale": lengths, "exponent": ones}
        case Radial():
            return prefixed("law", initial_values_from_moments(displacement.law, lengths, ones))
    return {}


def require_displacement(displacement: Any) -> AbstractDisplacement:
    if not isinstance(displacement, AbstractDisplacement):
        raise TypeError(
            f"`displacement` must be one of `displacements`; got {displacement!r:.60}. Wrap a law "
            "of distances in `Radial`, or a function of a key in `Sampled`."
        )
    return displacement
