"""XLA's flags for compiling a whole program. Only the CPU is given any."""

import enum
import functools
from typing import Any

import jax

from .cpu import on_cpu

# XLA otherwise leaves half of a 512-bit register unused.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# These take about half as long over each kernel, in the versions of XLA that have them.
_OLDER_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


class Tuning(enum.Enum):
    """How a program will be run."""

    # One call at a time, so that XLA may spread each kernel over the cores.
    ALONE = enum.auto()
    # When threads already fill the cores, XLA's own splitting of each kernel only adds waiting.
    AMONG_THREADS = enum.auto()


def compiler_options(tuning: Tuning) -> dict[str, Any]:
    if not on_cpu():
        return {}
    options: dict[str, Any] = _WIDE_VECTORS | (_OLDER_EMITTERS if _has_older_emitters() else {})
    if tuning is Tuning.AMONG_THREADS:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return options


@functools.cache
def _has_older_emitters() -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(_OLDER_EMITTERS)
    except jax.errors.JaxRuntimeError:
        return False
    return True
