"""How far a training run has got, and the file from which it resumes."""

import os
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, PyTree

from ..._runtime.devices import fetched
from .loss import Free
from .pooling import digest


class Iterates(NamedTuple):
    """The optimiser's parameters and state, and the parameters' mean since the last check.

    That mean (Polyak and Juditsky, 1992) is what is scored and returned, since it has less of the
    minibatches' noise than any one step.
    """

    free: Free
    state: PyTree
    mean: Free


class Progress(NamedTuple):
    """The state of training at one of its checks."""

    iterates: Iterates
    # The parameters with the best score so far, on the host, and that score.
    best: Free
    best_score: float
    # For each check: the steps taken, the running training score, and the validation score or NaN.
    history: Float[np.ndarray, "checks 3"]
    best_step: int = 0

    @property
    def steps(self) -> int:
        return int(self.history[-1, 0]) if len(self.history) else 0

    def after(self, iterates: Iterates, steps: int, running: float, held_out: float) -> Self:
        history = np.vstack([self.history, (steps, running, held_out)])
        later = self._replace(iterates=iterates, history=history)
        score = running if np.isnan(held_out) else held_out
        if not (score > self.best_score and np.isfinite(running)):
            return later
        return later._replace(best=fetched(iterates.mean), best_score=score, best_step=steps)


class Checkpoint(NamedTuple):
    """A file in the format of `save`, with a digest of the run that it belongs to."""

    path: str | None
    run: str

    @classmethod
    def of(cls, path: Any, run: PyTree) -> Self:
        """`run` holds all the arrays and text that must be the same for training to resume."""
        if path is None:
            return cls(None, "")
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be the path of a file; got {path!r:.80}.")
        path = os.path.expanduser(os.fsdecode(path))
        if os.path.isdir(path) or not os.path.isdir(os.path.dirname(path) or "."):
            raise ValueError(f"`checkpoint` must be a file in a folder that exists; got {path!r}.")
        return cls(path, digest(run).hex())

    def save(self, progress: Progress) -> None:
        from ..._files.storage.saving import save

        if self.path is not None:
            iterates = fetched(jax.tree.leaves(progress.iterates))
            save(self.path, progress._asdict() | {"iterates": iterates, "run": self.run})

    def resumed(self, fresh: Progress, max_steps: int) -> Progress:
        """What the file holds, or `fresh` if there is no file yet."""
        from ..._files.storage.saving import load

        if self.path is None or not os.path.exists(self.path):
            return fresh
        stored, (leaves, structure) = load(self.path), jax.tree.flatten(fresh.iterates)
        is_own = isinstance(stored, dict) and stored.pop("run", None) == self.run
        if not is_own or list(map(np.shape, stored["iterates"])) != list(map(np.shape, leaves)):
            raise ValueError(
                f"{self.path!r} is not a checkpoint of this fit, so it has been left as it is. To "
                "resume, give the same model, data, validation, key, batch size and kind of "
                "optimiser, in the same float mode. To start afresh, give another path."
            )
        progress = Progress(**stored)
        if progress.steps > max_steps:
            raise ValueError(
                f"The checkpoint has taken {progress.steps} steps, but `max_steps` is {max_steps} "
                "and counts from the first. Raise it."
            )
        return progress._replace(iterates=jax.device_put(structure.unflatten(stored["iterates"])))
