"""A model with a likelihood as a NumPyro distribution."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from .._data.windows import Window
from .._models.base import AbstractLikelihoodProcess
from .._models.checks import require_data

Shape = tuple[int, ...]


class _Complete(constraints.ParameterFreeConstraint):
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
        window, capacity: those of `model.sample`, and needed only to draw. Observations are scored
            on their own windows. A draw that outgrows `capacity` is not `ok`.
        batch_shape: the leading axes of the model's parameters, if `jax.vmap` built one for each
            sequence.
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
        if not isinstance(model, AbstractLikelihoodProcess):
            raise TypeError(
                f"`PointProcess` needs a model with a likelihood, which {type(model).__name__} "
                "lacks. For a Cox process, infer the field too: `Poisson(field.from_noise(...))`."
            )
        shape = tuple(batch_shape)
        is_alike = all(np.shape(x)[: len(shape)] == shape for x in jax.tree.leaves(model))
        if not is_alike or (not shape and model._is_batch()):
            raise ValueError(
                f"`batch_shape`, {shape}, must be the leading axes of all the model's parameters. "
                "Build a model for each sequence with `jax.vmap`, and give their number."
            )
        self.model, self.capacity, self._model_shape = model, capacity, shape
        self.window = window
        super().__init__(shape, validate_args=validate_args)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        """The log-likelihood of each sequence or pattern."""
        shape = np.broadcast_shapes(self.batch_shape, require_data(value).shape)
        if not self._model_shape:
            # Under `vmap` these could only give NaN.
            self.model._check_columns(value)
            self.model._check_past(value)
        return self._mapped(lambda model, x: model.log_likelihood(x), value, value.shape, shape)

    def sample(self, key: Any, sample_shape: Shape = ()) -> Any:
        """`Events` or `Points`, as a batch of the shape `sample_shape + batch_shape`."""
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
        """Independent copies, as a plate asks for."""
        expanded = jax.tree.map(lambda x: x, self)
        expanded._batch_shape = np.broadcast_shapes(self.batch_shape, tuple(batch_shape))
        return expanded

    def _mapped(self, function: Callable[..., Any], rows: Any, own: Shape, shape: Shape) -> Any:
        """`function(model, row)`, with both broadcast to a shape."""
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
