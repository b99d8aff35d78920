"""The types that a user picks out of some data, by their labels or their numbers."""

from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._runtime.tracing import is_traced
from .columns import Labels
from .realisation import type_codes

# The numbers of some types, or `None` for all.
Chosen = tuple[Int[Array | np.ndarray, ""], ...] | None


def require_types(data: Any, needer: str) -> None:
    if type_codes(data) is None:
        raise ValueError(
            f"{needer} needs data with types, but this has none. Build it with `types`, or draw it "
            "from a model that has a rate for each type."
        )


def chosen_types(data: Any, given: Any) -> Chosen:
    """Check one type, a list of them, or `None`. Numbers may be traced."""
    if given is None:
        return None
    require_types(data, "Choosing a type")
    is_list = isinstance(given, list | tuple | set | range) or getattr(given, "ndim", 0)
    is_label = isinstance(given, tuple) and given in (data.labels or ())
    each = list(given) if is_list and not is_label else [given]
    if not each:
        raise ValueError("The list of types is empty. Name at least one.")
    return tuple(_code_of(x, data.labels) for x in each)


def is_among(types: Int[Array, "..."], chosen: Chosen) -> Bool[Array, "..."]:
    if chosen is None:
        return jnp.ones(types.shape, bool)
    return jnp.isin(types, jnp.stack(chosen))


def _code_of(given: Any, labels: Labels | None) -> Any:
    # Where labels are numbers, a number could mean two types, so it is always a label.
    numbered = [(code, x) for code, x in enumerate(labels or ()) if isinstance(x, Real)]
    if is_traced(given):
        if given.ndim or not (numbered or jnp.issubdtype(given.dtype, jnp.integer)):
            raise TypeError(f"A traced type must be one whole number; got {jax.typeof(given)}.")
        if not numbered:
            return given.astype(jnp.int32)
        codes, values = zip(*numbered, strict=True)
        return jnp.select([given == x for x in values], codes, -1).astype(jnp.int32)
    given = given.item() if getattr(given, "shape", None) == () else given
    if given in (labels or ()):
        return np.int32((labels or ()).index(given))
    limit = 2**31 if labels is None else len(labels)
    if isinstance(given, int) and 0 <= given < limit and not numbered:
        return np.int32(given)
    known = "numbered from 0, and have no labels" if labels is None else labels
    raise ValueError(f"Unknown type {given!r}. The types are {known}.")
