"""The p.g.fl. itself, and the Laplace functional."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from ..._algorithms.pgfl.spatial_test_function import Patch, SpatialTestFunction
from ..._algorithms.pgfl.test_function import Factor, Grid, Marks, TestFunction
from ..._data.events import Events
from ..._data.interval import Interval
from ..._data.regions.base import interior_point
from ..._data.regions.overlap import overlap
from ..._data.windows import Window, as_part_of
from ..._models.base import AbstractProcess
from ..._numerics.arrays import float_dtype
from ..._numerics.extended import Extended, to_working_precision
from ..._numerics.scaled import Scaled
from ..._parts.functions import UserFunction
from ..._parts.parameters import as_exact
from ..._parts.profile import Profile
from ..._parts.rates.spatial import AnyRate
from ..._runtime.tracing import is_traced
from .problem import FunctionalProblem, FunctionalResult, SolverOptions, answer, functional

TestFunctionLike = ArrayLike | AnyRate | Callable[..., ArrayLike]
Transform = Callable[[Array], Factor]


def pgfl(
    model: AbstractProcess,
    z: TestFunctionLike,
    window: Window,
    *,
    region: Window | None = None,
    breaks: ArrayLike = (),  # pyright: ignore
    given: Events | None = None,
    log: bool = False,
    resolution: int | None = None,
    return_error: bool = False,
    key: Any = None,
    n: int | None = None,
) -> Any:
    """The probability generating functional, E Π z(t) over the events in the window.

    Args:
        z: a number, one for each type, a `rates` object, or a JAX function of a time or a
            position, and of a mark if it takes two arguments. It may be complex.
        region: only the events in this part of the window count.
        breaks: times at which `z` jumps or bends. They are found without this, unless there are
            many or they are very close, but only those given here can be differentiated.
        given: observed events, on which to condition a later `window`.
        log: return the logarithm, which does not underflow.
        resolution: about how many panels of degree 8 to solve on. By default it is 64, and outside
            `jit` and `vmap` it is raised as far as 1024 if need be.
        return_error: return the value and a cautious estimate of its error, however large.
            Otherwise the value is NaN if that is over 1e-5 of it (1e-3 in space, or if traced in
            float32).
        key, n: for a model with a random field, whose mean is over `n` draws of that, by default
            1024. The error then includes the standard error.
    """
    ask = partial(_ask, "pgfl", "z", model, z, window, region, breaks, given)
    compute = partial(_transform, is_laplace=False, log=log)
    return answer(
        "pgfl",
        ask,
        compute,
        SolverOptions(resolution, return_error, key, n),
        breaks_move=is_traced(breaks),
    )


def laplace_functional(
    model: AbstractProcess,
    f: TestFunctionLike,
    window: Window,
    *,
    region: Window | None = None,
    breaks: ArrayLike = (),  # pyright: ignore
    given: Events | None = None,
    log: bool = False,
    resolution: int | None = None,
    return_error: bool = False,
    key: Any = None,
    n: int | None = None,
) -> Any:
    """E exp(−Σ f(t)) over the events in the window. The arguments are those of `pgfl`."""
    ask = partial(_ask, "laplace_functional", "f", model, f, window, region, breaks, given)
    compute = partial(_transform, is_laplace=True, log=log)
    return answer(
        "laplace_functional",
        ask,
        compute,
        SolverOptions(resolution, return_error, key, n),
        breaks_move=is_traced(breaks),
    )


class _Argument(NamedTuple):
    profile: Profile
    region: Any
    breaks: Extended

    def of(self, factor: Transform, window: Window, probed: Transform | None = None) -> Any:
        """z, given how it follows from the user's values. Its shape is that of `probed`."""
        profile = self.profile
        if not isinstance(window, Interval):
            area, one = overlap(self.region or window, window), jnp.ones((), float_dtype())
            patch = Patch(
                area, one, lambda *x: factor(profile.in_space(*x)).excess, profile.reads_marks
            )
            if not profile.varies:
                patch = Patch(
                    area, factor(profile.in_space(interior_point(window)[None], None)[0]).excess
                )
            return SpatialTestFunction((patch,))

        def probe(t: Extended, marks: Marks) -> Array:
            excess = (probed or factor)(profile.at(t, marks)).excess
            return jnp.hstack([excess.real, excess.imag]) if jnp.iscomplexobj(excess) else excess

        probes = (probe,) * profile.varies
        z = TestFunction(
            lambda *x: factor(profile.at(*x)), self.breaks, probes, profile.reads_marks
        )
        z = z.with_breaks(profile.jumps)
        return z if self.region is None else z.within(self.region)


def _plain(values: Array) -> Factor:
    return Factor(values, values - 1)


def _discounted(values: Array) -> Factor:
    return Factor(jnp.exp(-values), jnp.expm1(-values))


def _ask(
    verb: str, name: str, model: Any, z: Any, window: Any, region: Any, breaks: Any, given: Any
) -> tuple[FunctionalProblem, _Argument]:
    question = FunctionalProblem.of(verb, model, window, given, region)
    if isinstance(z, AnyRate):
        profile = Profile(to_working_precision(z))
    elif callable(z):
        profile = Profile(UserFunction(z, name, frozen_for=question.window))
    else:
        values = jnp.asarray(z)
        profile = Profile(values.astype(complex if jnp.iscomplexobj(values) else float_dtype()))
        if not is_traced(values) and np.isnan(values).any():
            raise ValueError(f"`{name}` must not be NaN.")
    profile.check(name, model, question.window)
    region = None if region is None else to_working_precision(as_part_of(region, question.window))
    return question, _Argument(profile, region, as_exact(breaks, "breaks").map(jnp.ravel))


@functional("is_laplace", "log")
def _transform(
    question: FunctionalProblem, argument: _Argument, resolution: int, is_laplace: bool, log: bool
) -> FunctionalResult:
    z = argument.of(_discounted if is_laplace else _plain, question.window)
    return judged(
        question.fine_and_coarse(partial(question.solve, z), resolution), log, question.tolerance
    )


def judged(both: Scaled, log: bool, tolerance: float) -> FunctionalResult:
    """The fine value or its logarithm, with the coarse one's distance from it as its error."""
    fine, coarse = (Scaled(both.factor[k], both.exponent[k]) for k in range(2))
    held, coarse = lax.stop_gradient((fine, coarse))
    size = jnp.abs(held.factor)
    error = jnp.abs(coarse.factor * jnp.exp(coarse.exponent - held.exponent) - held.factor)
    error += 8 * jnp.finfo(size.dtype).eps * size * (1 + jnp.abs(held.exponent))
    if log:
        error = jnp.where(error == 0, 0, jnp.log1p(error / size))
        return FunctionalResult(
            fine.log(), error, error <= tolerance * jnp.maximum(abs(held.log()), 1)
        )
    accurate = error <= tolerance * jnp.maximum(size, 1e-6)
    error *= jnp.exp(held.exponent.real)
    vanished = (held.value() == 0) & (coarse.value() == 0)
    return FunctionalResult(fine.value(), jnp.where(vanished, 0, error), accurate | vanished)


def expected_sum(
    model: AbstractProcess,
    f: TestFunctionLike,
    window: Window,
    *,
    region: Window | None = None,
    breaks: ArrayLike = (),  # pyright: ignore
    given: Events | None = None,
    resolution: int | None = None,
    return_error: bool = False,
    key: Any = None,
    n: int | None = None,
) -> Any:
    """E Σ f(x) = ∫ f dΛ, by Campbell's formula. The arguments are those of `pgfl`."""
    ask = partial(_ask, "expected_sum", "f", model, f, window, region, breaks, given)
    effort = SolverOptions(resolution, return_error, key, n)
    return answer(
        "expected_sum", ask, _campbell, effort, breaks_move=is_traced(breaks), second_order=True
    )


@functional()
def _campbell(
    question: FunctionalProblem, argument: _Argument, resolution: int
) -> FunctionalResult:
    """The slope of G[1 + u f] at u = 0, and that of |f| as the size against which to judge it."""
    zero = jnp.zeros((), float_dtype())

    def slope(sign: Array, grid: Grid) -> Array:
        def generating(u: Array) -> Array:
            def factor(values: Array) -> Factor:
                excess = u * jnp.where(sign > 0, values, jnp.abs(values))
                return Factor(1 + excess, excess)

            return question.solve(argument.of(factor, question.window, probed=_plain), grid).log()

        return jax.jvp(generating, (zero,), (zero + 1,))[1]

    both = question.fine_and_coarse(
        lambda x: jax.vmap(slope, (0, None))(jnp.array([1, 0]), x), resolution
    )
    (fine, size), (coarse, _) = lax.stop_gradient(both)
    error = jnp.abs(fine - coarse) + 8 * jnp.finfo(size.dtype).eps * size
    return FunctionalResult(both[0, 0], error, error <= question.tolerance * size)
