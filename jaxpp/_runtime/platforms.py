"""Choose between a CPU's algorithm and an accelerator's."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax

from .threads import on_cpu

Result = TypeVar("Result")

_IS_FOR_CPU = jax.make_user_context(False)


def for_this_platform() -> AbstractContextManager[Any]:
    """For tracing a program that will run here, and never be exported."""
    return _IS_FOR_CPU(on_cpu())


def by_platform(
    *arguments: Any, cpu: Callable[..., Result], default: Callable[..., Result]
) -> Result:
    """`lax.platform_dependent`, but in a program for this CPU the other branch is not traced."""
    if _IS_FOR_CPU.value:
        return cpu(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=default)
