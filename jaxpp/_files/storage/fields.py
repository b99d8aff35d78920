"""Take a dataclass or a named tuple apart by the names that files use, and put it together.

A field of ours is stored under its name less any leading underscore. A test lists them all.
"""

import dataclasses
from typing import Any

from ..._data.metadata import HasMetadata
from .names import is_ours


def stored_fields(kind: Any) -> dict[str, str] | None:
    """From each name in a file to the field's own, or `None` for a class that has no fields."""
    if dataclasses.is_dataclass(kind):
        names = [x.name for x in dataclasses.fields(kind)]
    elif issubclass(kind, tuple) and hasattr(kind, "_fields"):
        names = kind._fields  # pyright: ignore
    else:
        return None
    return {x.lstrip("_") if is_ours(kind) else x: x for x in names}


def taken_apart(x: Any) -> dict[str, Any]:
    # Our classes' hooks for pickle are what keeps far coordinates between the float modes.
    state = (is_ours(type(x)) and x.__getstate__()) or {}
    fields = stored_fields(type(x)) or {}
    fields |= {name: field for name, field in _attributes(type(x)).items() if field in state}
    return {name: state.get(field, getattr(x, field)) for name, field in fields.items()}


def _attributes(kind: Any) -> dict[str, str]:
    """What one of our classes stores, if it has it, beside its fields."""
    return {"metadata": "_metadata"} if issubclass(kind, HasMetadata) else {}


def put_together(kind: Any, stored: dict[str, Any]) -> Any:
    """No constructor runs. A field that is newer than the file takes its default.

    Raises:
        LookupError: if the fields are not those of the class.
    """
    fields, defaults = stored_fields(kind), _defaults(kind)
    if fields is None:
        raise LookupError(f"{kind.__name__} is not a class with fields.")
    fields |= {name: field for name, field in _attributes(kind).items() if name in stored}
    state = defaults | {fields.get(name, name): x for name, x in stored.items()}
    if state.keys() != set(fields.values()):
        raise LookupError(
            f"Its {kind.__name__} has the fields {list(stored)}, but that class has {list(fields)}."
        )
    if issubclass(kind, tuple):
        return tuple.__new__(kind, [state[x] for x in fields.values()])
    built: Any = object.__new__(kind)
    if is_ours(kind) and hasattr(kind, "__setstate__"):
        built.__setstate__({x: state[x] for x in fields.values()})
    else:
        for field in fields.values():
            object.__setattr__(built, field, state[field])
    return built


def _defaults(kind: Any) -> dict[str, Any]:
    if not dataclasses.is_dataclass(kind):
        return getattr(kind, "_field_defaults", {})
    fields = dataclasses.fields(kind)
    return {x.name: x.default for x in fields if x.default is not dataclasses.MISSING}
