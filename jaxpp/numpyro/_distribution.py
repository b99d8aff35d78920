"""A model with a likelihood as a NumPyro distribution."""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, MaskedDistribution, constraints

from .._data.checks import require_data
from .._data.events import Events
from .._data.points import Points
from .._data.realisation import AbstractRealisation
from .._data.windows import Window
from .._models.base import AbstractLikelihoodProcess, check_past, is_batch_of_models
from .._numerics.arrays import take

Shape = tuple[int, ...]


class _Complete(constraints.ParameterFreeConstraint):
    """The support: any sequence or pattern that is `ok`."""

    def __call__(self, x: Any) -> Any:
        return x.ok

    def feasible_like(self, prototype: Any) -> Any:
        return prototype


@final
class PointProcess(Distribution):
    """The law of a model's `Events` or `Points`, whose `log_prob` is its `log_likelihood`.

    One sequence or pattern is one draw, so a batch of them goes in a `numpyro.plate`. The site
    must be observed, or drawn by `Predictive`: no sampler can move through a point process.

    Args:
        model: any model with a likelihood.
        window: where to draw. It is needed only to draw, since observations have their own windows.
        capacity: the most events in a draw, needed only to draw. A larger draw is not `ok`.
        batch_shape: the leading axes of the model's parameters, if `jax.vmap` built one model for
            each sequence.
        validate_args: as for any NumPyro distribution.

    Examples:
        >>> events = pp.Events.from_times([1.0, 2.5, 3.0], pp.Interval(0, 5))
        >>> round(float(pp.numpyro.PointProcess(pp.Poisson(1.0)).log_prob(events)), 6)
        -5.0
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # pyright: ignore
    support = _Complete()  # pyright: ignore
    pytree_data_fields = ("model", "window")
    pytree_aux_fields = ("capacity", "_model_shape")

    def __init__(
        self,
        model: AbstractLikelihoodProcess,
        window: Window | None = None,
        *,
        capacity: int | None = None,
        batch_shape: Sequence[int] = (),
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(model, AbstractLikelihoodProcess) or not hasattr(model, "log_likelihood"):
            raise TypeError(
                f"`PointProcess` needs a model with a likelihood, which {type(model).__name__} "
                "lacks. For a Cox process, infer the field too: `Poisson(field.from_noise(...))`."
            )
        shape = tuple(batch_shape)
        is_alike = all(np.shape(x)[: len(shape)] == shape for x in jax.tree.leaves(model))
        if not is_alike or (not shape and is_batch_of_models(model)):
            raise ValueError(
                f"`batch_shape`, {shape}, must be the leading axes of all the model's parameters. "
                "Build a model for each sequence with `jax.vmap`, and give their number."
            )
        self.model, self.capacity, self._model_shape = model, capacity, shape
        self.window = window
        super().__init__(shape, validate_args=validate_args)

    def log_prob(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, value: Events | Points, intermediates: Any = None
    ) -> Float[Array, "*batch"]:
        """The log-likelihood of each sequence or pattern.

        Args:
            value: one sequence or pattern, or a batch whose shape broadcasts with `batch_shape`.
            intermediates: ignored. NumPyro may pass it.

        Returns:
            An array of the broadcast shape.
        """
        shape = np.broadcast_shapes(self.batch_shape, require_data(value).shape)
        if not self._model_shape:
            # Under `vmap` these could only give NaN.
            self.model.check_data(value)
            check_past(self.model, value)
        return self._mapped(lambda model, x: model.log_likelihood(x), value, value.shape, shape)

    def sample(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, key: PRNGKeyArray, sample_shape: Shape = ()
    ) -> Events | Points:
        """Draw from the model on `window`.

        Args:
            key: a JAX random key.
            sample_shape: the leading axes of independent draws.

        Returns:
            `Events` on an interval or `Points` in a region, of shape `sample_shape + batch_shape`.
        """
        if (window := self.window) is None or (capacity := self.capacity) is None:
            raise ValueError(
                "To be drawn, a `PointProcess` needs a `window` and a `capacity`. To be scored, "
                "its site needs `obs=`."
            )

        def draw(model: Any, key: PRNGKeyArray) -> Any:
            return model.sample(key, window, capacity=capacity)

        shape = (*sample_shape, *self.batch_shape)
        return self._mapped(draw, jax.random.split(key, shape) if shape else key, shape, shape)

    def expand(self, batch_shape: Sequence[int]) -> "PointProcess":
        """The law of independent copies, broadcast to `batch_shape`, as a plate asks for."""
        expanded = jax.tree.map(lambda x: x, self)
        Distribution.__init__(expanded, np.broadcast_shapes(self.batch_shape, tuple(batch_shape)))
        return expanded

    def mask(self, mask: ArrayLike) -> Distribution:  # pyright: ignore[reportIncompatibleMethodOverride]
        """This law with a `log_prob` of 0 where `mask` is false. Those data need not be `ok`."""
        return self if mask is True else _Masked(self, mask)

    def _mapped(self, function: Callable[..., Any], rows: Any, own: Shape, shape: Shape) -> Any:
        """`function(model, row)` over `shape`, to which the rows broadcast from their `own`."""
        if not shape:
            return function(self.model, rows)

        def flattened(tree: Any, own: Shape) -> Any:
            def flatten(x: Array) -> Array:
                rest = x.shape[len(own) :]
                return jnp.broadcast_to(x, shape + rest).reshape(math.prod(shape), *rest)

            return jax.tree.map(flatten, tree) if own else tree

        axes = (0 if self._model_shape else None, 0 if own else None)
        results = jax.vmap(function, axes, axis_size=math.prod(shape))(
            flattened(self.model, self._model_shape), flattened(rows, own)
        )
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


class _Masked(MaskedDistribution):
    """A masked distribution whose values may be pytrees. NumPyro's own needs arrays."""

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        kept, logs = jnp.broadcast_arrays(
            jnp.asarray(self._mask, bool), self.base_dist.log_prob(value)
        )
        return jnp.where(kept, logs, 0.0)

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        return _Masked(self.base_dist.expand(batch_shape), self._mask)

    def mask(self, mask: Any) -> Any:
        masks = jnp.broadcast_arrays(jnp.asarray(self._mask, bool), jnp.asarray(mask, bool))
        return _Masked(self.base_dist, masks[0] & masks[1])


def _subsampling_batches(postprocess: Callable[[Any, Any], None]) -> Any:
    """`numpyro.subsample` has no hook for data that is not an array, so it gets the row numbers."""

    @wraps(postprocess)
    def wrapped(plate: Any, message: Any) -> None:
        batch = message.get("value")
        if message["type"] != "subsample" or not isinstance(batch, AbstractRealisation):
            return postprocess(plate, message)
        rows = message | {"value": np.arange(math.prod(batch.shape)).reshape(batch.shape)}
        postprocess(plate, rows)
        message["value"] = take(batch, jnp.unravel_index(rows["value"], batch.shape))

    return wrapped


numpyro.plate.postprocess_message = _subsampling_batches(numpyro.plate.postprocess_message)
