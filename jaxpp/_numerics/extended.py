"""Numbers that keep float64's digits when JAX computes in float32."""

import abc
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._runtime.programs import program
from .._runtime.tracing import is_traced
from .arrays import at_valid, float_dtype
from .roots import last_holding

Tree = TypeVar("Tree")


class AbstractExact(abc.ABC):
    """A pytree that holds extra words in float32, and so converts its own precision."""

    @abc.abstractmethod
    def _in_working_precision(self) -> Self: ...


# Not a module, since tracing builds thousands of these, and a module is slow to build.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Extended(AbstractExact):
    """An array of times that keeps float64's digits even when JAX computes in float32.

    In float32, Unix times are two minutes apart, and the gaps between events would be lost. So a
    rate or a process receives its times as `Extended`, a pytree that holds each as a sum of words.
    Three float32 words hold any float64 of ordinary size exactly. In float64 there is one word.

    Subtract first, and then compute with the plain array that results:

    | to get | write |
    |---|---|
    | the time from `b` to `a`, as a plain array | `a - b` |
    | whether `a` is later than `b` | `a - b > 0` |
    | a time `x` later than `a` | `a + Extended.of(x)` |
    | the times, rounded to a plain array | `a.high` |
    | some of the times | `a[index]` |
    | `a` where a condition holds, and `b` elsewhere | `a.where(condition, b)` |
    | the times reshaped or joined | `a.map(jnp.ravel)`, `a.map(jnp.append, b)` |

    Both sides of `+` and `-` must be `Extended`, and they broadcast as arrays do.

    Attributes:
        high: the value, rounded to the working type.
        low: the words that `high` leaves out: none in float64, and two in float32.

    Examples:
        >>> from jaxpp.extend import Extended
        >>> with jax.enable_x64(False):
        ...     t = Extended.of([1.7e9, 1.7e9 + 0.25])
        ...     print(t[1] - t[0], t.high[1] - t.high[0])
        0.25 0.0
    """

    high: Float[Array, "*shape"]
    low: tuple[Float[Array, "*shape"], ...]

    @classmethod
    def of(cls, value: ArrayLike | Sequence[Any]) -> Self:
        """Convert numbers, keeping every digit that they have.

        Args:
            value: numbers or an array, which may be traced. A Python float or a NumPy float64 keeps
                its digits in float32 mode too.

        Returns:
            The same values and shape, in the working type.
        """
        dtype = float_dtype()
        spare_words = 0 if dtype == np.float64 else 2
        if is_traced(value) and spare_words and getattr(value, "dtype", None) == np.float64:
            return cls._split(value)
        if is_traced(value):
            high = jnp.asarray(value, dtype)
            return cls(high, (jnp.zeros_like(high),) * spare_words)
        remainder = np.array(value, np.float64)
        words = [remainder.astype(dtype)]
        for _ in range(spare_words):
            with np.errstate(invalid="ignore"):
                remainder = np.where(np.isfinite(words[-1]), remainder - words[-1], 0.0)
            words.append(remainder.astype(dtype))
        high, *low = jax.device_put(words)
        return cls(high, tuple(low))

    @classmethod
    def _split(cls, value: Any) -> Self:
        """A float64 array keeps its type when it is passed to a `jit` in float32 mode."""
        words = []
        with jax.enable_x64(True):
            for _ in range(3):
                # XLA may drop a conversion to float32 and back, but not this.
                rounded = jax.lax.reduce_precision(value, exponent_bits=8, mantissa_bits=23)
                words.append(rounded.astype(np.float32))
                value = jnp.where(jnp.isfinite(rounded), value - rounded, 0)
        return cls(words[0], tuple(words[1:]))

    def _in_working_precision(self) -> Self:
        dtype = float_dtype()
        if self.high.dtype == dtype and bool(self.low) == (dtype != np.float64):
            return self
        if not is_traced(self):
            return self.of(self.to_numpy())
        if dtype == np.float32:
            return self.of(self.high)
        return self.of(sum(word.astype(dtype) for word in (self.high, *self.low)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.high.shape

    def to_numpy(self) -> Float[np.ndarray, "*shape"]:
        """The values as a NumPy float64 array, with every digit. They must not be traced."""
        total = np.asarray(self.high, np.float64)
        for word in self.low:
            total = total + np.asarray(word, np.float64)
        return total

    def map(self, rearrange: Callable[..., Array], *others: "Extended") -> Self:
        """Apply a function that only moves, repeats or selects elements, such as `jnp.ravel`.

        It is called on each word separately, so it must not do arithmetic or look at the values.

        Args:
            rearrange: takes an array for this and for each of the `others`, and returns one.
            *others: further arguments, as for `jnp.append`.

        Returns:
            The rearranged values.
        """
        words = zip(*((x.high, *x.low) for x in (self, *others)), strict=True)
        high, *low = itertools.starmap(rearrange, words)
        return type(self)(high, tuple(low))

    def where(self, condition: Bool[Array, "..."], otherwise: "Extended") -> Self:
        """Choose elementwise between these values and others, as `jnp.where` does.

        Args:
            condition: true where these values are kept.
            otherwise: the values to use where it is false.

        Returns:
            The chosen values, in the shape to which all three broadcast.
        """
        return self.map(lambda kept, other: jnp.where(condition, kept, other), otherwise)

    def clip(self, lower: "Extended", upper: "Extended") -> "Extended":
        """Limit the values to a range, as `jnp.clip` does.

        Args:
            lower: the least value to return.
            upper: the greatest value to return.

        Returns:
            The nearest values within that range.
        """
        raised = lower.where(lower - self > 0, self)
        return upper.where(raised - upper > 0, raised)

    def __reduce__(self) -> tuple[Any, ...]:
        # JAX would round a float64 array that is unpickled in float32 mode.
        is_stored = isinstance(self.high, jax.Array) and not is_traced(self)
        if is_stored and self.high.dtype == np.float64 and not self.low:
            return Extended.of, (np.asarray(self.high),)
        return Extended, (self.high, self.low)

    def __getitem__(self, index: Any) -> Self:
        return self.map(lambda word: word[index])

    def __neg__(self) -> Self:
        return self.map(jnp.negative)

    def __sub__(self, other: "Extended") -> Float[Array, "..."]:
        """The difference as a plain array, right to its own last digit."""
        _require_extended(other)
        if not self.low and not other.low:
            return self.high - other.high
        return _difference(with_three_words(self), with_three_words(other))

    def __add__(self, other: "Extended") -> "Extended":
        """The sum, with every digit."""
        _require_extended(other)
        if not self.low and not other.low:
            return Extended(self.high + other.high, ())
        return _sum(with_three_words(self), with_three_words(other))


def with_three_words(x: Extended) -> Extended:
    """`x` with zeros for whichever of float32's two lower words it lacks."""
    missing = (jnp.zeros_like(x.high) for _ in range(2 - len(x.low)))
    return Extended(x.high, (*x.low, *missing))


def with_usual_words(x: Extended) -> Extended:
    """`x` with one word if that is all it has, as in float64, and otherwise with three."""
    return with_three_words(x) if x.low else x


def times_whole(x: Extended, whole: Float[Array, "..."]) -> Extended:
    """The product of `x` and whole numbers, with every digit."""
    if not x.low:
        return Extended(x.high * whole, ())
    zero = jnp.zeros_like(whole * x.high)
    total = Extended(x.low[1] * whole, (zero, zero))
    for word in (x.low[0], x.high):
        for a, b in itertools.product(_halves(word), _halves(whole)):
            total += Extended(a * b, (zero, zero))
    return total


def _require_extended(other: Any) -> None:
    if not isinstance(other, Extended):
        raise TypeError(
            f"Both sides of `+` and `-` must be `Extended`; got {type(other).__name__}. Wrap that "
            "in `Extended.of`, or use the rounded value, `.high`."
        )


@program
def _difference(a: Extended, b: Extended) -> Array:
    middle, error = two_sum(a.low[0], -b.low[0])
    return ((a.high - b.high) + middle) + (error + (a.low[1] - b.low[1]))


@program
def _sum(a: Extended, b: Extended) -> Extended:
    high, high_error = two_sum(a.high, b.high)
    middle, middle_error = two_sum(a.low[0], b.low[0])
    middle, carried_error = two_sum(middle, high_error)
    last = (middle_error + carried_error) + (a.low[1] + b.low[1])
    high, middle = two_sum(high, middle)
    return Extended(high, two_sum(middle, last))


def _halves(x: Array) -> tuple[Array, Array]:
    """Split float32 numbers into two parts of 12 bits each, whose products are exact."""
    upper = jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=11)
    return upper, x - upper


@jax.jit
def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """`a + b`, and the error made in rounding it, by Dekker's Fast2Sum."""
    total = a + b
    # Ordering by size also hides constants from XLA, which would fold (a + c) - c into a.
    a_is_larger = jnp.abs(a) >= jnp.abs(b)
    larger, smaller = jnp.where(a_is_larger, a, b), jnp.where(a_is_larger, b, a)
    return total, smaller - (total - larger)


def search_sorted(
    table: Extended, queries: Extended, *, inclusive: bool = False, count: Array | None = None
) -> Int[Array, "*queries"]:
    """How many entries of a sorted table lie below each query, or at it too if `inclusive`.

    Given a `count`, only so many entries are looked at.
    """
    (size,) = table.shape
    limit = size if count is None else jnp.minimum(count, size)
    table, queries = jax.lax.stop_gradient((table, queries))

    def is_below(trial: Array) -> Array:
        margin = queries - at_valid(table, jnp.minimum(trial, size) - 1)
        return (margin >= 0 if inclusive else margin > 0) & (trial <= limit)

    return last_holding(is_below, queries.shape, size)


def to_working_precision(tree: Tree) -> Tree:
    """Convert a pytree made in either of JAX's modes to the mode now in force."""
    dtype = float_dtype()

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, AbstractExact):
            return leaf._in_working_precision()  # noqa: SLF001
        if eqx.is_inexact_array(leaf):
            wanted = np.result_type(dtype, np.complex64) if leaf.dtype.kind == "c" else dtype
            if leaf.dtype != wanted:
                with np.errstate(over="ignore"):
                    return leaf.astype(wanted) if is_traced(leaf) else np.asarray(leaf, wanted)
        return leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, AbstractExact))
