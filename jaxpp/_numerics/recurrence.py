"""First-order recurrences: a tiny loop on the CPU, a scan of logarithmic depth elsewhere."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._runtime.cpu import by_platform, in_one_kernel, narrow_scan
from .._runtime.programs import program
from .extended import Extended, two_sum, with_usual_words


def linear_recurrence(
    factors: Float[Array, "n *shape"], inputs: Float[Array, "n *shape"]
) -> Float[Array, "n *shape"]:
    """Solve x[i] = factors[i] x[i - 1] + inputs[i], starting from zero.

    This is a bidiagonal system, so each derivative is one more solve, forwards or backwards,
    and no loop is ever differentiated.
    """

    def shift(x: Array, by: int) -> Array:
        padding = [(by, -by, 0)] + [(0, 0, 0)] * (x.ndim - 1)
        return lax.pad(x, jnp.zeros((), x.dtype), padding)

    return lax.custom_linear_solve(
        lambda x: x - factors * shift(x, 1),
        inputs,
        solve=lambda _, b: solve_recurrence(factors, b),
        transpose_solve=lambda _, b: solve_recurrence(shift(factors, -1), b, reverse=True),
    )


@program("reverse")
def solve_recurrence(
    factors: Array, inputs: Array, start: Array | None = None, reverse: bool = False
) -> Array:
    """`linear_recurrence` from any `start` and in either direction, with no rule for derivatives.

    The factors may broadcast.
    """
    return by_platform(
        factors,
        inputs,
        start,
        cpu=lambda f, x, start: in_one_kernel(lambda: solve_by_loop(f, x, reverse, start)),
        default=lambda f, x, start: solve_in_log_depth(f, x, reverse, start),
    )


def solve_by_loop(factors: Array, inputs: Array, reverse: bool, start: Any = None) -> Array:
    def step(x: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        x = terms[0] * x + terms[1]
        return x, x

    start = jnp.zeros_like(inputs[0]) if start is None else start
    return lax.scan(step, start, (factors, inputs), reverse=reverse)[1]


def solve_in_log_depth(factors: Array, inputs: Array, reverse: bool, start: Any = None) -> Array:
    def compose(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] * second[0], second[0] * first[1] + second[1]

    products, sums = lax.associative_scan(compose, (factors, inputs), reverse=reverse)
    return sums if start is None else sums + products * start[None]


def running_sum(terms: Int[Array, "n *shape"]) -> Int[Array, "n *shape"]:
    """`cumsum` along the first axis."""
    return _prefix_scan(jnp.add, terms)


def running_counts(codes: Int[Array, " n"], kinds: int) -> Int[Array, "n kinds"]:
    """How often each of 0, ..., kinds − 1 has occurred up to and including each place."""

    def by_loop(codes: Array) -> Array:
        def step(counts: Array, code: Array) -> tuple[Array, Array]:
            counts += jax.nn.one_hot(code, kinds, dtype=jnp.int32)
            return counts, counts

        return lax.scan(step, jnp.zeros(kinds, jnp.int32), codes)[1]

    return by_platform(
        codes,
        cpu=by_loop,
        default=lambda codes: running_sum(jax.nn.one_hot(codes, kinds, dtype=jnp.int32)),
    )


def running_max(terms: Int[Array, " n"]) -> Int[Array, " n"]:
    """`cummax` of numbers that are not negative."""
    return _prefix_scan(jnp.maximum, terms)


def extended_running_sum(terms: Float[Array, " n"]) -> Extended:
    """`cumsum` with compensation, so that a small term still counts after the total has grown."""
    return with_usual_words(continued_sum(no_total(terms.dtype), terms)[1])


def no_total(dtype: Any) -> Extended:
    """The zero from which `continued_sum` starts. In float32 it has two words, and not three."""
    zero = jnp.zeros((), dtype)
    return Extended(zero, () if dtype == jnp.float64 else (zero,))


def continued_sum(total: Extended, terms: Float[Array, " n"]) -> tuple[Extended, Extended]:
    """`extended_running_sum` from an earlier total. Returns the last sum, and all of them."""

    def by_loop(total: Extended, terms: Array) -> tuple[Extended, Extended]:
        def step(total: Extended, term: Array) -> tuple[Extended, Extended]:
            total = _added(total, Extended(term, ()))
            return total, total

        return narrow_scan(step, total, terms)

    def in_log_depth(total: Extended, terms: Array) -> tuple[Extended, Extended]:
        parts = Extended(terms, tuple(jnp.zeros_like(terms) for _ in total.low))
        sums = _added(total, lax.associative_scan(_added, parts))
        return sums[-1], sums

    if not len(terms):
        return total, total.map(lambda _: terms)
    return by_platform(total, terms, cpu=by_loop, default=in_log_depth)


def _added(a: Extended, b: Extended) -> Extended:
    if not a.low:
        return Extended(a.high + b.high, ())
    high, error = two_sum(a.high, b.high)
    high, low = two_sum(high, error + sum(b.low, a.low[0]))
    return Extended(high, (low,))


def _prefix_scan(combine: Callable[[Array, Array], Array], terms: Array) -> Array:
    """Every partial result of combining the terms in order. Zero must be neutral for `combine`."""

    def step(total: Array, term: Array) -> tuple[Array, Array]:
        total = combine(total, term)
        return total, total

    return by_platform(
        terms,
        cpu=lambda terms: narrow_scan(step, jnp.zeros_like(terms[0]), terms)[1],
        default=partial(lax.associative_scan, combine),
    )
