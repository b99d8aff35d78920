"""Small helpers for arrays and pytrees."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Tree = TypeVar("Tree")


def float_dtype() -> np.dtype:
    """The type that all computation uses: float32, or float64 in JAX's 64-bit mode."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def take(tree: Tree, index: Any) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def at_valid(tree: Tree, *indices: Any) -> Tree:
    """`leaf[indices]` of each leaf, with no bounds checks. The indices must be in range."""
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).at[indices].get(**options), tree)


def parts_of(tree: Any, kind: Any) -> list[Any]:
    """The outermost nodes of a pytree that are instances of `kind`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def replaced(module: Tree, **fields: Any) -> Tree:
    """A copy of a module with other fields, static ones too, that skips its constructor."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module) | fields)
    return changed


def concatenate(trees: Sequence[Tree]) -> Tree:
    """Join host pytrees along the leading axis of every leaf."""
    return (
        trees[0] if len(trees) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *trees)
    )


def with_blank_rows(rows: np.ndarray, occupied: np.ndarray) -> np.ndarray:
    """On the host, these rows where `occupied`, and rows of NaN, false or zero elsewhere."""
    blank = np.nan if rows.dtype.kind == "f" else 0
    full = np.full((len(occupied), *rows.shape[1:]), blank, rows.dtype)
    full[occupied] = rows
    return full


def nonzero(widths: Array) -> Array:
    """`widths` with 1 in place of whatever is not positive, so that it is safe to divide by."""
    return jnp.where(widths > 0, widths, 1)


def spectral_radius(matrices: Any) -> Any:
    """The largest |eigenvalue| of each matrix, on the host. Infinite if an entry is not finite."""
    matrices = np.asarray(matrices)
    finite = np.isfinite(matrices)
    radius = np.abs(np.linalg.eigvals(np.where(finite, matrices, 0))).max(-1)
    return np.where(finite.all((-2, -1)), radius, np.inf)[()]
