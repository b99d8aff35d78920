"""How a realisation reports failure where no exception can be raised."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int


class PrecisionWarning(UserWarning):
    """Digits that matter were lost to a floating-point type."""


class Status(enum.IntEnum):
    """Why a realisation is incomplete: the values of `events.status`.

    Examples:
        >>> events = pp.Poisson(100.0).sample(jax.random.key(0), pp.Interval(0, 5), capacity=64)
        >>> pp.Status(int(events.status)).name
        'OVERFLOW'
    """

    OK = 0
    OVERFLOW = 1
    INVALID_PARAMETERS = 2
    INVALID_WINDOW = 3
    INVALID_RATE = 4
    BOUND_EXCEEDED = 5
    BOUND_TOO_LOOSE = 6
    INTEGRAL_UNRESOLVED = 7
    NOT_STATIONARY = 8
    HISTORY_OMITTED = 9
    INVALID_PROBABILITY = 10
    INVALID_MAP = 11
    INVALID_EXCITATION = 12
    EMBEDDING_FAILED = 13
    TOO_MANY_JUMPS = 14
    GRID_TOO_COARSE = 15
    FUNCTION_UNRESOLVED = 16
    INVALID_DATA = 17
    INVALID_HISTORY = 18

    @property
    def message(self) -> str:
        """A sentence or two that give the cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The realisation is complete.",
    Status.OVERFLOW: (
        "The sample overflowed its capacity. Draw it again with the same key and a larger "
        "`capacity`, or use `simulate`, which chooses one."
    ),
    Status.INVALID_PARAMETERS: (
        "A parameter of the model is NaN, infinite or outside its domain. Build the model outside "
        "`jit` to learn which."
    ),
    Status.INVALID_WINDOW: (
        "The window is not finite, ends before it starts, was split at a time outside it, has "
        "stretches that overlap or leave it, or starts before the end of the events in `given`."
    ),
    Status.INVALID_RATE: (
        "The rate is negative, NaN or too large to represent somewhere in the window. Change the "
        "rate or shorten the window. A raster must cover all of it."
    ),
    Status.BOUND_EXCEEDED: (
        "The rate exceeds its `bound` somewhere in the window. Raise `bound`; a `rates.Function` "
        "can also do without one."
    ),
    Status.BOUND_TOO_LOOSE: (
        "Thinning would need too many candidates. Lower `bound`, and let it hold for a positive "
        "time; a `rates.Function` can also do without one. `endless` also has a limit on the cubes "
        "in the window and on their distance from the origin, so raise its `block`. An intensity "
        "that explodes has no bound, as with `link='exp'` and weights that are too positive."
    ),
    Status.INTEGRAL_UNRESOLVED: (
        "The rate's integral did not reach its tolerance. Give `rates.Function` more `panels`, or "
        "use `rates.PiecewiseConstant` for a rate that jumps. In float32, keep the times small."
    ),
    Status.NOT_STATIONARY: (
        "This `start` needs a stationary regime, so a branching ratio (spectral radius) below 1 "
        "and gaps with a finite mean. Use `start='fresh'`."
    ),
    Status.HISTORY_OMITTED: (
        "These paths were forecast without a copy of their history, so they cannot be scored or "
        "continued. Pass `keep_history=True` to `forecast`."
    ),
    Status.INVALID_PROBABILITY: "`keep` is NaN or outside [0, 1] at an event. Give a probability.",
    Status.INVALID_MAP: (
        "The map is not finite and strictly increasing, or does not reach the window's ends. "
        "Change the map or the window."
    ),
    Status.INVALID_EXCITATION: (
        "An event's `impact`, or the kernel's integral, is negative, NaN or infinite. Change that, "
        "or limit the marks."
    ),
    Status.EMBEDDING_FAILED: (
        "The field's covariance has no circulant embedding on this grid, since its `scale` is long "
        "for the window. Raise `padding`."
    ),
    Status.TOO_MANY_JUMPS: "The Markov chain had no room for all its jumps. Raise `jumps`.",
    Status.GRID_TOO_COARSE: (
        "The field's grid is too coarse for its own scale on this window. Under `jit` or `vmap` it "
        "cannot be refined for you, so raise `steps` or `cells`."
    ),
    Status.FUNCTION_UNRESOLVED: (
        "A function or map of yours gets times or coordinates in float32, which are too coarse for "
        "it this far from the origin. Measure them from near the window, use a `rates` object with "
        "an `origin`, or enable JAX's 64-bit mode."
    ),
    Status.INVALID_DATA: (
        "The arrays given to `from_padded` are not a realisation. Among the first `count` rows, "
        "times must be sorted, every time or point inside the window, types not negative, and "
        "marks finite."
    ),
    Status.INVALID_HISTORY: (
        "The events in `given` are not ok, have a type that the model lacks, or are impossible "
        "under it. If some are tied, separate them with `events.spread_ties(resolution)`."
    ),
}


def first_failure(
    *checks: tuple[Bool[Array, ""] | bool, Status | Int[Array, ""]],
) -> Int[Array, ""]:
    """The status paired with the first check that has failed."""
    status = jnp.zeros((), jnp.int32)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return status


def first_of(*statuses: Int[Array, ""]) -> Int[Array, ""]:
    """The first status that is not OK. An overflow comes last, as more room cures nothing else."""
    serious = [((x != int(Status.OK)) & (x != int(Status.OVERFLOW)), x) for x in statuses]
    return first_failure(*serious, *((x != int(Status.OK), x) for x in statuses))
