"""Columns as one array, so that a loop reads or writes a row of them in a single kernel."""

from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .arrays import at_valid, float_dtype

Columns = TypeVar("Columns")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table(Generic[Columns]):
    """A pytree of equally long vectors. Floats are held as their bits, and have no derivatives."""

    words: Int[Array, "rows columns"]
    structure: Any = field(metadata={"static": True})
    dtypes: tuple[np.dtype, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, columns: Columns) -> Self:
        leaves, structure = jax.tree.flatten(columns)
        word = np.dtype(f"i{float_dtype().itemsize}")
        words = jnp.stack([_converted(x, word, x.dtype) for x in leaves], axis=1)
        return cls(words, structure, tuple(x.dtype for x in leaves))

    @property
    def columns(self) -> Columns:
        parts = zip(jnp.unstack(self.words, axis=1), self.dtypes, strict=True)
        return self.structure.unflatten(_converted(x, dtype, dtype) for x, dtype in parts)

    def at(self, rows: Int[Array, " n"]) -> Columns:
        """The columns at these rows, which must be in range."""
        return replace(self, words=at_valid(self.words, rows)).columns

    def with_rows(self, rows: Int[Array, " n"], values: Columns) -> Self:
        """The table with these rows replaced. Any that are past the end are left out."""
        places = self.words.at[rows]
        words = places.set(Table.of(values).words, mode="drop", wrap_negative_indices=False)
        return replace(self, words=words)


def _converted(x: Array, dtype: np.dtype, own: np.dtype) -> Array:
    return lax.bitcast_convert_type(x, dtype) if own.kind == "f" else x.astype(dtype)
