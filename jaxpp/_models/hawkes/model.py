"""The Hawkes process."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._data.datasets import Datasets
from ..._data.events import Events
from ..._data.interval import Interval
from ..._numerics.extended import Extended
from ..._numerics.threads import on_cpu
from ..._numerics.variates import Seed
from ..._parts.kernels import AbstractKernel
from ..._parts.parameters import Domain, as_parameter
from ..base import AbstractIntensityProcess, Start
from ..objective import AbstractObjective
from . import sampler, single, starts, sums
from .network import NetworkObjective
from .timeline import Timeline


class Hawkes(AbstractIntensityProcess):
    """Each event raises the rate of later ones: λᵢ(t) = baselineᵢ + Σ hᵢⱼ(t − tₙ).

    The sum is over the events tₙ strictly before t, each of some type j, so tied events do not
    excite each other. Nothing happens before the window, unless the events have a history.

    Args:
        baseline: the rate of immigrants. A vector makes the process multivariate.
        kernel: h, from `kernels`.
    """

    baseline: Float[Array, "*types"] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    kernel: AbstractKernel

    def __init__(self, baseline: ArrayLike, kernel: AbstractKernel) -> None:
        if not isinstance(kernel, AbstractKernel):
            raise TypeError(
                f"`kernel` must be a kernel, such as `kernels.Exponential`; got {kernel!r}."
            )
        self.baseline = as_parameter(baseline, "baseline", Domain.NON_NEGATIVE)
        self.kernel = kernel
        if self.baseline.shape != kernel._type_shape:
            raise ValueError(
                f"Mismatched shapes: `baseline` has {self.baseline.shape}, but the kernel's "
                f"`branching` calls for {kernel._type_shape}. With d types, `baseline` has d "
                "entries and `branching` is d × d."
            )

    @property
    def _type_shape(self) -> tuple[int, ...]:
        return self.baseline.shape

    def _draw(self, seed: Seed, window: Interval, capacity: int) -> Events:
        return sampler.sample(seed, self.baseline, self.kernel._exponentials(), window, capacity)

    def _log_likelihood(self, events: Events) -> Float[Array, ""]:
        kernel, timeline = self.kernel._exponentials(), Timeline.of(events)
        if kernel.branching.size == 1:
            return single.log_likelihood(single.pack(self.baseline, kernel), timeline)
        return sums.log_likelihood(self.baseline.ravel(), kernel, timeline)

    def _intensity(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        return self.baseline.reshape(1, -1) + sums.excitation(
            self.kernel._exponentials(), Timeline.of(events), t
        )

    def _compensator(self, t: Extended, events: Events) -> Float[Array, "times types"]:
        excited = sums.integrated_excitation(self.kernel._exponentials(), Timeline.of(events), t)
        return jnp.outer(t - events.window._start, self.baseline) + excited

    def _offspring(self) -> Float[Array, "types types"]:
        return self.kernel._exponentials().branching.sum(-1)

    def _rough_count(self, window: Interval) -> tuple[float, float]:
        start, end = window.to_numpy()
        baseline, kernel = jax.device_get((self.baseline, self.kernel))
        branching, decay = (np.asarray(x, float) for x in kernel._exponentials())
        # Discount the children that the window is too short for. An explosive model is sized as a
        # critical one, and the buffer grows from there.
        radius = np.abs(np.linalg.eigvals(branching.sum(-1))).max()
        reach = np.minimum(decay * (end - start), 1e9)
        offspring = (branching * reach / (reach + 2)).sum(-1) / max(radius, 1)
        descendants = np.linalg.inv(np.eye(len(offspring)) - offspring)
        counts = descendants @ np.ravel(baseline) * (end - start)
        return counts.sum(), counts @ descendants.sum(0) ** 2

    def _objective(self, free: tuple[str, ...]) -> AbstractObjective:
        kernel = self.kernel._exponentials()
        if kernel.branching.size == 1 and on_cpu():
            return single.SingleObjective()
        return NetworkObjective(kernel.types, kernel.shares_decay, "kernel.decay" in free)

    def _starts(self, data: Datasets, free: tuple[str, ...], thorough: bool) -> list[Start]:
        kernel = self.kernel._exponentials()
        types, _, terms = kernel.branching.shape
        counts = data.counts_by_type(types)
        rates, mix = counts / data.length()[:, None], counts / counts.sum(1, keepdims=True)
        # Every type that occurs has children in the mix of types that was observed.
        pattern = mix[:, :, None, None] * (counts > 0)[:, None, :, None] * np.ones(terms) / terms
        # Terms keep the order of speed that the user gave them.
        rank = np.argsort(np.argsort(np.mean(kernel.decay, axis=(0, 1))))

        if "kernel.decay" in free:
            surveyed_exactly = kernel.branching.size == 1 and len(free) == 3
            guesses = starts.guesses(data, terms, thorough and not surveyed_exactly)
        else:
            guesses = [
                starts.Guess(
                    np.ones((data.count, terms)),
                    np.full(data.count, 0.5),
                    np.ones(data.count, bool),
                )
            ]

        def as_start(guess: starts.Guess) -> Start:
            decay = np.broadcast_to(
                guess.decay[:, None, None, rank], (data.count, *kernel.decay.shape)
            )
            values = {
                "baseline": (1 - guess.share[:, None]) * rates,
                "kernel.branching": guess.share[:, None, None, None] * pattern,
                "kernel.decay": decay,
            }
            return Start(values, guess.wanted)

        return [as_start(guess) for guess in guesses]
