"""The stars that a table lists more than once."""

import re
from collections.abc import Collection

import numpy as np
from astropy.table import Table
from jaxtyping import Float, Int

from wdjax._catalog.reading.columns import Columns
from wdjax._catalog.reading.entries import Entries
from wdjax._catalog.reading.layout import is_missing
from wdjax._io import cells

Rows = Int[np.ndarray, " row"]


def identifiers(
    columns: Columns, systems: Rows, marked: Collection[str] = ()
) -> tuple[np.ndarray, bool]:
    """Return each star's identifier or "", and whether those are the stars' own.

    One that is the same throughout each system, and has no member's mark, may be the system's.
    """
    texts = {
        name: [
            re.sub(r"^GAIAE?DR\d", "", re.sub(r"\s", "", text.upper()))
            for text in cells.texts(columns.table[name])
        ]
        for name in columns.usual("identifier") + columns.usual("name")
    }
    count = len(set(systems.tolist()))
    own = [
        name
        for name in texts
        if name in marked or len(set(zip(systems, texts[name], strict=True))) > count
    ]
    labels = np.full(len(systems), "", object)
    for name in reversed(own or columns.usual("identifier")):
        labels = np.where([is_missing(text) for text in texts[name]], labels, texts[name])
    return labels, bool(own)


def _agree(first: Float[np.ndarray, "role 3"], second: Float[np.ndarray, "role 3"]) -> bool:
    return not (np.abs(first[:, 0] - second[:, 0]) > 3 * np.hypot(first[:, 1], second[:, 1])).any()


def find_repeats(
    entries: Entries, labels: np.ndarray, are_own: bool, scopes: Rows
) -> dict[int, int]:
    """Return the row that each repeat repeats, among rows of one scope. It is the fullest of them.

    Rows are one star's if they have one identifier, or have none and the very same numbers.
    """
    values = np.stack(list(entries.measured.values()), axis=1)
    positions = entries.others.get("position", np.zeros((len(values), 0)))
    counts = np.isfinite(values).sum(axis=(1, 2))
    firsts: dict[tuple, int] = {}
    repeats = {}
    for row in np.argsort(-counts, kind="stable").tolist():
        numbers = entries.atmospheres[row], values[row].tobytes(), positions[row].tobytes()
        key = labels[row] or (numbers if counts[row] > 2 else row)
        first = firsts.setdefault((scopes[row], key), row)
        if first != row and scopes[row] >= 0 and (are_own or _agree(values[first], values[row])):
            repeats[row] = first
    if repeats:
        example = labels[min(repeats)] or "with the same numbers"
        entries.notices.append(
            f"{len(repeats)} star(s) are listed again, such as {example}, and count once. If they "
            "are other stars, give each its own name or identifier."
        )
    return repeats


def repeats_in_volume(table: Table, entries: Entries) -> list[int]:
    """Return the rows of a table of single stars that repeat others."""
    everywhere = np.zeros(len(table), int)
    labels, are_own = identifiers(Columns(table), everywhere)
    if not (are_own or entries.bands or "teff_err" in entries.chosen):
        return []  # among many stars, a rounded Teff and log g may well be the same by chance
    return list(find_repeats(entries, labels, are_own, everywhere))
