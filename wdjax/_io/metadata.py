"""A table's metadata in formats that have no place of their own for it."""

import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.units import Unit

from wdjax._io.escapes import ESCAPES, Backslashes

LAYOUT = "column_layout"
_UNITS = "column_units"
_CASED = "cased_keys"  # those that a FITS header puts in upper case
_LONGEST_KEYWORD = 8
_IN_YAML = Backslashes(r"[\n\x85\u2028\u2029]")


def sidecar(path: Path) -> Path:
    return path.with_name(path.name + ".meta.json")


def is_ours(meta: Mapping) -> bool:
    return "wdjax_version" in (str(key).lower() for key in meta)


def with_units(table: Table) -> dict[str, Any]:
    """Return the metadata, and the units that a format without them would lose."""
    stated = {c.name: str(c.unit) for c in table.itercols() if getattr(c, "unit", None)}
    return dict(table.meta) | {_UNITS: json.dumps(stated)}


def parsed(text: Any) -> dict[str, Any]:
    """Return the metadata that wdjax saved as this JSON; nothing if it is anything else."""
    try:
        saved = json.loads(text)
    except (TypeError, ValueError):
        return {}
    return saved if isinstance(saved, dict) and "wdjax_version" in saved else {}


def restore(table: Table, saved: Mapping[str, Any]) -> None:
    """Put back what `with_units` gave."""
    for name, unit in json.loads(saved.get(_UNITS, "{}")).items():
        if name in table.colnames and not table[name].unit:
            table[name].unit = Unit(unit, parse_strict="silent")
    table.meta = dict(table.meta) | {k: v for k, v in saved.items() if k not in (_UNITS, LAYOUT)}


def as_description(table: Table) -> str:
    """Return JSON with no space in it, since a VOTable's description is wrapped at any place."""
    text = json.dumps(with_units(table), default=str, separators=(",", ":"))
    return text.replace(" ", r"\u0020")


def from_description(text: Any) -> dict[str, Any]:
    lines = [line.strip() for line in str(text).splitlines()]
    if not any(" " in line for line in lines):
        return parsed("".join(lines))
    # Older files have JSON with spaces, which was wrapped at those and after hyphens.
    return parsed(re.sub(r"-\n", "-", "\n".join(lines)).replace("\n", " "))


def _is_json(text: str) -> bool:
    """JSON has escapes of its own, which other programs will expect to find as they were."""
    try:
        return text.isascii() and isinstance(json.loads(text), dict | list)
    except ValueError:
        return False


def _each_text(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, list):
        return [_each_text(item, change) for item in value]
    is_text = isinstance(value, str) and not (value.isprintable() and _is_json(value))
    return change(value) if is_text else value


def _to_card(value: Any) -> Any:
    if isinstance(value, list):
        return [_to_card(item) for item in value]
    is_number = isinstance(value, int | float) and np.isfinite(value)
    return value if is_number else _each_text(str(value), ESCAPES["fits"].apply)


def for_ecsv(meta: Mapping, is_reading: bool) -> dict[str, Any]:
    """Escape the metadata, or undo that. astropy loses line breaks in an ECSV file's header."""
    change = _IN_YAML.undo if is_reading else _IN_YAML.apply
    return {key: _each_text(value, change) for key, value in meta.items()}


def as_header(meta: Mapping) -> dict[str, Any]:
    """Return the metadata as a FITS header can hold it."""
    header = {ESCAPES["fits"].apply(str(key)): _to_card(value) for key, value in meta.items()}
    cased = [key for key in header if len(key) <= _LONGEST_KEYWORD and key != key.upper()]
    return header | ({_CASED: json.dumps(cased)} if cased and is_ours(meta) else {})


def from_header(header: Mapping) -> dict[str, Any]:
    cased = {key.upper(): key for key in json.loads(header.get(_CASED, "[]"))}
    return {
        cased.get(key, key): _each_text(value, ESCAPES["fits"].undo)
        for key, value in header.items()
        if key != _CASED
    }
