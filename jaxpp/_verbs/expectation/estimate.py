"""What `expectation` returns."""

from collections.abc import Iterator
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._data.io.tabulating import Library, entries_of, frame_from
from ..._data.status import Status
from ..._runtime.tracing import is_traced


@final
class Estimate(eqx.Module):
    """A Monte Carlo mean. It unpacks as `value, standard_error`.

    Attributes:
        value: the mean, shaped like the statistic. It is NaN unless every path was ok.
        standard_error: the standard error of each entry of `value`.
        status: `Status.OK`, or the `Status` of a path that was not.
        n: how many draws it rests on. For `expectation` they are the paths 0, ..., n − 1.
    """

    value: PyTree
    standard_error: PyTree
    status: Int[Array, ""]
    n: int

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether every path was drawn in full, with no overflow or other failure."""
        return self.status == int(Status.OK)

    def to_frame(self, library: Library | None = None) -> Any:
        """The estimate as a data frame, with a row for each number in the statistic.

        Args:
            library: the data frame library, as for `Events.to_frame`.
        """
        names = [name for name, _, _ in entries_of("value", self.value)]
        value, error = (np.hstack([np.ravel(x) for x in jax.tree.leaves(tree)]) for tree in self)
        return frame_from({"statistic": names, "value": value, "standard_error": error}, library)

    def __iter__(self) -> Iterator[PyTree]:
        return iter((self.value, self.standard_error))

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.status) or self.status.ndim or self.ok:
            return eqx.tree_pformat(self, short_arrays=is_traced(self))
        return f"Estimate(not ok: {Status(int(self.status)).message})"


class Interrupted(KeyboardInterrupt):
    """`expectation` was interrupted. To go on, call it again with `resume=error.estimate`.

    Attributes:
        estimate: the mean over the paths that were finished, or `None` if there were none.
    """

    def __init__(self, estimate: Estimate | None) -> None:
        super().__init__(f"after {estimate.n if estimate else 0} paths; see `estimate`")
        self.estimate = estimate

    def __reduce__(self) -> tuple[Any, ...]:
        return Interrupted, (self.estimate,)


def estimate_from(mean: PyTree, variance: PyTree, status: Any, n: int) -> Estimate:
    def standard_error(variance: Array) -> Array:
        constant = variance <= 0
        return jnp.where(constant, 0, jnp.sqrt(jnp.where(constant, 1, variance) / (n - 1.0)))

    return Estimate(mean, jax.tree.map(standard_error, variance), status, n)
