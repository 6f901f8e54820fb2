"""Limits, which tables mark by a sign in the cell, a flag beside it, or a blank error."""

import re
from typing import Any

import numpy as np
from astropy.table import Column

from wdjax._catalog.reading.columns import Columns
from wdjax._io import cells

_SIGNS = {
    ">": re.compile(r"^\$?\s*(>=?|[≥⩾≳]|\\(gtrsim|geq?|ga|gt)(?![a-z]))\s*\$?"),
    "<": re.compile(r"^\$?\s*(<=?|[≤⩽≲]|\\(lesssim|leq?|la|lt)(?![a-z]))\s*\$?"),
}
# These surveys list an upper limit as a magnitude with no error, and with a U in a flag that has
# one letter for each band.
_LETTER_FLAGS = {
    ("J", "H", "Ks"): r"(tmass|2mass)?(qflg|phqual)(tmass|2mass)?",
    ("W1", "W2", "W3", "W4"): r"(all)?(wise)?(qph|phqual)(wise)?",
}
LISTS_UPPER_LIMITS = tuple(band for bands in _LETTER_FLAGS for band in bands)


def _sign(text: str) -> str:
    return next((sign for sign, pattern in _SIGNS.items() if pattern.match(text)), "")


def _signs_in(column: Any) -> np.ndarray:
    if column.dtype.kind not in "USO":
        return np.full(len(column), "")
    texts, which = np.unique(cells.texts(column), return_inverse=True)
    return np.array([_sign(text) for text in texts], "U1")[which]


def signs_of(table: Any, columns: Columns, role: str, name: str) -> np.ndarray:
    """Return "<" or ">" for each row whose value is a limit, and "" for the rest."""
    signs = _signs_in(table[name])
    plain = cells.plain_name(name)
    for flag in columns.matching([f"l{plain}", f"{plain}lim", f"{plain}limit"]):
        signs = np.where(signs == "", _signs_in(table[flag]), signs)
    for bands, pattern in _LETTER_FLAGS.items():
        for flag in columns.like(pattern) if role in bands else ():
            place = bands.index(role)
            texts = cells.texts(table[flag])
            signs[[len(text) == len(bands) and text[place] == "U" for text in texts]] = ">"
    return signs


def without_signs(column: Any) -> Any:
    """Return the column with each limit as a bare number."""
    if column.dtype.kind not in "USO":
        return column
    texts = [_SIGNS["<"].sub("", _SIGNS[">"].sub("", text)) for text in cells.texts(column)]
    return Column(texts, name=column.name, unit=column.unit)
