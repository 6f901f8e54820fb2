"""Inputs as one would type them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from wdjax._inputs.measurement import Measurement

_MOST_LISTED = 3


def _typed(value: Any) -> str:
    if isinstance(value, Measurement) and value.error_low == value.error_high:
        value = value[:2]
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_typed(own)}" for key, own in value.items()) + "}"
    if isinstance(value, tuple):
        return (
            f"<{len(value)} values>"
            if value[_MOST_LISTED:]
            else f"({', '.join(map(_typed, value))})"
        )
    return f"{value:.12g}" if isinstance(value, float) else repr(value)


def arguments(given: Any, usual: Mapping[str, Any] | None = None) -> list[str]:
    """Each field that differs from its default, or from its value in `usual`."""
    defaults = {field.name: field.default for field in dataclasses.fields(given)} | dict(
        usual or {}
    )
    values = ((name, getattr(given, name)) for name in defaults)
    return [f"{name}={_typed(value)}" for name, value in values if value != defaults[name]]


def brief(given: Any, usual: Mapping[str, Any] | None = None) -> str:
    return f"{type(given).__name__}({', '.join(arguments(given, usual))})"
