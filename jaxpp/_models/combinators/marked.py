"""Give each event a mark, independently of everything else."""

from dataclasses import replace
from typing import Any, final

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._algorithms.pgfl.marks import MarkRule
from ..._algorithms.pgfl.spatial_test_function import SpatialTestFunction
from ..._algorithms.pgfl.test_function import Discretisation
from ..._data.events import Events
from ..._data.realisation import with_clean_padding
from ..._data.status import Status, first_failure, first_of
from ..._data.windows import Window
from ..._numerics.extended import to_working_precision
from ..._numerics.scaled import Scaled
from ..._numerics.variates import Seed, child_seed, exponential, require_key, seed_from
from ..._parts.laws.base import AbstractLaw, require_law
from ..._parts.laws.evaluation import invert, log_density_as_drawn, typical_value
from ..._parts.parameters import is_in_domain
from ..._runtime.programs import program
from ..._runtime.sharding import shardable
from ..base import AbstractProcess, log_pgfl
from .base import MARKING, PART, AbstractWrapper, Data, operand, require_part


@final
class Marked(AbstractWrapper):
    """Each event of a model has an independent mark: G[z] = G_model[t ↦ E z(t, mark)].

    Args:
        model: a model that has no marks.
        law: the law of the marks, from `laws`.
    """

    model: Any
    law: AbstractLaw

    def __init__(self, model: AbstractProcess, law: AbstractLaw) -> None:
        self.model, self.law = require_part(model, "model"), require_law(law, "law")
        if model.has_marks:
            raise ValueError("The model already has marks, and an event has only one.")

    @property
    def has_marks(self) -> bool:
        return True

    def draw_latent(self, seed: Seed, window: Window, capacity: int) -> tuple[Any, PyTree]:
        events, latent = self.model.draw_latent(child_seed(seed, PART), window, capacity)
        events = _with_marks(seed, events, self.law)
        return events, (latent, events)

    def latent_log_density(self, latent: PyTree) -> Float[Array, ""]:
        inner, events = latent
        marks = jnp.where(events.mask, events.marks, typical_value(self.law))
        logs = log_density_as_drawn(self.law, marks)
        return self.model.latent_log_density(inner) + jnp.sum(jnp.where(events.mask, logs, 0))

    def _log_pgfl(self, z: Any, window: Window, grid: Discretisation) -> Scaled:
        if isinstance(z, SpatialTestFunction):
            z = z.map(lambda x: MarkRule.of(self.law, grid).over(x) if x.reads_marks else x)
        elif z.reads_marks:
            z = MarkRule.of(self.law, grid).averaged(z)
        return log_pgfl(self.model, z, window, grid)


@shardable
def mark(key: PRNGKeyArray, events: Data, law: AbstractLaw) -> Data:
    """Gives each event an independent mark, as in `Marked`. It is a pure function.

    Args:
        key: a JAX random key.
        events: one sequence of `Events` or pattern of `Points`, without marks.
        law: the law of the marks, from `laws`.

    Returns:
        The same events or points, with marks.
    """
    events = operand(events, "mark")
    if events.marks is not None:
        raise ValueError(
            "The events already have marks. To replace them, first drop them with "
            "`dataclasses.replace(events, marks=None)`."
        )
    return _mark(require_key(key), events, to_working_precision(require_law(law, "law")))


@program
def _mark(key: PRNGKeyArray, events: Any, law: AbstractLaw) -> Any:
    invalid = first_failure((~is_in_domain(law), Status.INVALID_PARAMETERS))
    events = replace(events, status=first_of(events.status, invalid))
    return with_clean_padding(_with_marks(seed_from(key), events, law))


def _with_marks(seed: Seed, events: Events, law: AbstractLaw) -> Events:
    hazards = exponential(child_seed(seed, MARKING), 0, jnp.arange(events.capacity))
    return replace(events, marks=invert(law, hazards))
