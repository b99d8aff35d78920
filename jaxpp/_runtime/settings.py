"""Our environment variables, and JAX's settings."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Every setting that JAX lets a `with` block change.
_SETTINGS: list[Any] = [x for x in vars(jax).values() if isinstance(x, type(jax.enable_x64))]


def bytes_from_environment(name: str, default: int) -> int:
    if not (text := os.environ.get(name, "").strip()):
        return default
    try:
        size = float(text)
    except ValueError:
        size = -1
    if not 0 <= size < 2**63:
        raise ValueError(f"{name} must be a number of bytes, such as 2e9; got {text!r}.")
    return int(size)


def with_present_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a function to run under this thread's JAX settings, which other threads do not share."""
    settings = [(setting, setting.value) for setting in _SETTINGS]

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*args, **kwargs)

    return call
