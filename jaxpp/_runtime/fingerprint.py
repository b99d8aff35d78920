"""Name a program by everything that could change it, without tracing it.

Our own code is covered by a digest of the source. What anyone else's function or class computes
cannot be known from outside, since it may read a global or a file, so it has no such name.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import sys
import types
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
import scipy
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jax.tree_util import Partial, PyTreeDef

from .memory import chunk_bytes
from .threads import core_count

_ROOT = Path(__file__).parents[1]
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_CONTAINERS = (type(None), tuple, list, dict, Partial)
_FLAGS = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")


class _Empty(eqx.Module):
    pass


def _static_part(node: Any) -> Any:
    return (jax.tree.structure(node).node_data() or (None, None))[1]


# What Equinox adds to every module's static fields, and what JAX wraps a partial function in.
_MODULE_MARKERS = tuple(_static_part(_Empty()))
_PARTIAL_WRAPPER = type(_static_part(Partial(functools.partial(print))))


class ForeignCode(Exception):
    """A value holds something whose behaviour our source does not determine."""


def _source_digest(paths: list[str]) -> str | None:
    digest = hashlib.sha256()
    for path in paths:
        with open(path, "rb") as file:
            digest.update(f"{path.removeprefix(str(_ROOT))}\0".encode() + file.read() + b"\0")
    return digest.hexdigest() if paths else None


def _modification_times(paths: list[str]) -> list[int]:
    return [os.stat(path).st_mtime_ns for path in paths]


# Taken on import, since the files may be upgraded under a running process.
_PATHS = sorted(map(str, _ROOT.rglob("*.py")))
_MODIFIED, _SOURCE = _modification_times(_PATHS), _source_digest(_PATHS)
_FLAGS_ON_IMPORT = [os.environ.get(name) for name in _FLAGS]


def is_source_unchanged() -> bool:
    """If it has changed, a module that was imported late may not be what the digest says."""
    try:
        return _modification_times(_PATHS) == _MODIFIED
    except OSError:
        return False


def fingerprint(value: Any) -> str:
    """A digest of the value, the source, the libraries, the hardware and JAX's settings.

    Raises:
        ForeignCode: unless the value is made of plain data and our own functions and classes.
    """
    settings = sorted((name, repr(x)) for name, x in jax.config.values.items())
    flags = (_FLAGS_ON_IMPORT, [os.environ.get(name) for name in _FLAGS])
    whole = (_described(value), _installation(), core_count(), chunk_bytes(), flags, settings)
    return hashlib.sha256(repr(whole).encode()).hexdigest()


@functools.cache
def _installation() -> tuple[Any, ...]:
    versions = [x.__version__ for x in (jax, jaxlib, eqx, np, scipy)]  # pyright: ignore
    devices = [(x.id, x.device_kind, x.client.platform_version) for x in jax.devices()]
    return _SOURCE, sys.version, versions, devices, _processor()


def _processor() -> tuple[Any, ...]:
    """XLA generates code for this very model, and a home folder may be shared by a cluster."""
    wanted = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ")
    try:
        with open("/proc/cpuinfo") as file:
            details = [x for x in iter(file.readline, "") if x.startswith(wanted)]
    except OSError:
        # Elsewhere the model is hard to learn, so a program stays with its host.
        details = [platform.node(), platform.processor()]
    return sys.platform, platform.machine(), sorted(set(details))


def _described(x: Any) -> Any:
    """Nested plain values, which are equal only for values that compile alike."""
    kind = type(x)
    if kind in _PLAIN:
        return x
    if kind in (tuple, list):
        return kind.__name__, *map(_described, x)
    if kind is dict:
        return "dict", *map(_described, x.items())
    if isinstance(x, PyTreeDef):
        return "node", _described(x.node_data()), *map(_described, x.children())
    if isinstance(x, np.dtype | np.number | np.bool_ | np.str_ | PartitionSpec):
        return kind.__name__, repr(x.item() if isinstance(x, np.generic) else x)
    if any(x is marker for marker in _MODULE_MARKERS):
        return ("marker",)
    if isinstance(x, type):
        return _class_name(x)
    if kind in (NamedSharding, Mesh) or (isinstance(x, Sharding) and x.num_devices == 1):
        return _placement(x)
    if callable(x) and not isinstance(x, eqx.Module):
        return _code(x)
    if isinstance(x, enum.Enum):
        return _class_name(kind), x.name
    if isinstance(x, tuple):
        return _class_name(kind), *map(_described, x)
    if dataclasses.is_dataclass(x):
        return _class_name(kind), _described(vars(x))
    raise ForeignCode


def _class_name(kind: type) -> tuple[str, str]:
    module = sys.modules.get(kind.__module__)
    is_ours = _is_our_file(getattr(module, "__file__", None) or "")
    if kind in _CONTAINERS or (is_ours and getattr(module, kind.__qualname__, None) is kind):
        return kind.__module__, kind.__qualname__
    raise ForeignCode


def _code(x: Any) -> Any:
    if type(x) is _PARTIAL_WRAPPER:
        return _described(x.fun)
    if type(x) is functools.partial:
        return "partial", _described((x.func, x.args, x.keywords))
    if type(x) is types.FunctionType and _is_our_file(x.__code__.co_filename):
        cells = [cell.cell_contents for cell in x.__closure__ or ()]
        # A recursive function closes over itself.
        state = ([cell for cell in cells if cell is not x], x.__defaults__, x.__kwdefaults__)
        return x.__module__, x.__code__.co_qualname, x.__code__.co_firstlineno, _described(state)
    raise ForeignCode


def _placement(x: Any) -> Any:
    if isinstance(x, Mesh):
        devices = [(device.platform, device.id) for device in x.devices.flat]
        return "mesh", devices, x.devices.shape, _described(x.axis_names), str(x.axis_types)
    if isinstance(x, NamedSharding):
        return "named", _described((x.mesh, x.spec)), x.memory_kind
    (device,) = x.device_set
    return "device", device.platform, device.id, x.memory_kind


def _is_our_file(path: str) -> bool:
    return _SOURCE is not None and path.startswith(f"{_ROOT}{os.sep}")
