"""The p.g.fl. itself, and the Laplace functional."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from ..._data.events import Events
from ..._data.interval import Interval, as_interval
from ..._models.base import AbstractProcess
from ..._models.generating.profile import Profile
from ..._models.generating.weighting import Factor, Marks, Weighting
from ..._numerics.arrays import float_dtype, is_traced
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.scaled import Scaled
from ..._parts.functions import UserFunction
from ..._parts.parameters import as_times
from ..._parts.rates.base import AbstractRate
from .question import Answer, Question, answer, fine_and_coarse, tolerance

TestFunction = ArrayLike | AbstractRate | Callable[..., ArrayLike]


def pgfl(
    model: AbstractProcess,
    z: TestFunction,
    window: Interval,
    *,
    region: Interval | None = None,
    breaks: ArrayLike = (),  # pyright: ignore
    given: Events | None = None,
    log: bool = False,
    resolution: int | None = None,
    return_error: bool = False,
) -> Any:
    """The probability generating functional, E Π z(t) over the events in the window.

    Args:
        z: a number, one for each type, a `rates` object, or a JAX function of one time, or of a
            time and a mark, that returns either. It may be complex.
        region: only the events in this interval count.
        breaks: times at which `z` jumps or bends. They are found without this, unless there are
            many or they are very close, but only those given here can be differentiated.
        given: observed events, on which to condition a later `window`.
        log: return the logarithm, which does not underflow.
        resolution: about how many panels of degree 8 to solve on. By default it is 64, and outside
            `jit` and `vmap` it is raised as far as 1024 if need be.
        return_error: return the value and a cautious estimate of its error, however large.
            Otherwise the value is NaN if that is over 1e-5 of it (1e-3 if traced in float32).
    """
    ask = partial(_ask, "pgfl", "z", model, z, window, region, breaks, given)
    compute = partial(_transform, is_laplace=False, log=log)
    return answer("pgfl", ask, compute, resolution, return_error, is_traced(breaks))


def laplace_functional(
    model: AbstractProcess,
    f: TestFunction,
    window: Interval,
    *,
    region: Interval | None = None,
    breaks: ArrayLike = (),  # pyright: ignore
    given: Events | None = None,
    log: bool = False,
    resolution: int | None = None,
    return_error: bool = False,
) -> Any:
    """E exp(−Σ f(t)) over the events in the window. The arguments are those of `pgfl`."""
    ask = partial(_ask, "laplace_functional", "f", model, f, window, region, breaks, given)
    compute = partial(_transform, is_laplace=True, log=log)
    return answer("laplace_functional", ask, compute, resolution, return_error, is_traced(breaks))


class _Argument(NamedTuple):
    profile: Profile
    region: Interval | None
    breaks: Extended

    def weighting(self, is_laplace: bool) -> Weighting:
        def at(t: Extended, marks: Marks) -> Factor:
            values = self.profile.at(t, marks)
            if is_laplace:
                return Factor(jnp.exp(-values), jnp.expm1(-values))
            return Factor(values, values - 1)

        def probe(t: Extended, marks: Marks) -> Array:
            excess = at(t, marks).excess
            return jnp.hstack([excess.real, excess.imag]) if jnp.iscomplexobj(excess) else excess

        z = Weighting(at, self.breaks, (probe,) * self.profile.varies, self.profile.reads_marks)
        z = z.with_breaks(self.profile.jumps)
        return z if self.region is None else z.within(self.region)


def _ask(
    verb: str, name: str, model: Any, z: Any, window: Any, region: Any, breaks: Any, given: Any
) -> tuple[Question, _Argument]:
    question = Question.of(verb, model, window, given)
    if isinstance(z, AbstractRate):
        profile = Profile(to_working_precision(z))
    elif callable(z):
        profile = Profile(UserFunction(z, name, frozen=True))
    else:
        values = jnp.asarray(z)
        profile = Profile(values.astype(complex if jnp.iscomplexobj(values) else float_dtype()))
        if not is_traced(values) and np.isnan(values).any():
            raise ValueError(f"`{name}` must not be NaN.")
    profile.check(name, model)
    region = None if region is None else to_working_precision(as_interval(region, "region"))
    return question, _Argument(profile, region, as_times(breaks, "breaks").map(jnp.ravel))


@partial(jax.jit, static_argnames=("resolution", "is_laplace", "log"))
def _transform(
    question: Question, argument: _Argument, resolution: int, is_laplace: bool, log: bool
) -> Answer:
    z = argument.weighting(is_laplace)
    return judged(fine_and_coarse(partial(question.solve, z), resolution), log)


def judged(both: Scaled, log: bool) -> Answer:
    """The fine value or its logarithm, with the coarse one's distance from it as its error."""
    fine, coarse = (Scaled(both.factor[k], both.exponent[k]) for k in range(2))
    held, coarse = lax.stop_gradient((fine, coarse))
    size = jnp.abs(held.factor)
    error = jnp.abs(coarse.factor * jnp.exp(coarse.exponent - held.exponent) - held.factor)
    error += 8 * jnp.finfo(size.dtype).eps * size * (1 + jnp.abs(held.exponent))
    if log:
        error = jnp.where(error == 0, 0, jnp.log1p(error / size))
        return Answer(fine.log(), error, error <= tolerance() * jnp.maximum(abs(held.log()), 1))
    accurate = error <= tolerance() * jnp.maximum(size, 1e-6)
    error *= jnp.exp(held.exponent.real)
    vanished = (held.value() == 0) & (coarse.value() == 0)
    return Answer(fine.value(), jnp.where(vanished, 0, error), accurate | vanished)
