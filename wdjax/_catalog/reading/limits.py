"""Limits, which tables mark by a sign in the cell or by a flag beside it."""

import re
from typing import Any

import numpy as np
from astropy.table import Column

from wdjax._catalog.reading.columns import Columns
from wdjax._io import cells
from wdjax._schema.bands import SURVEY_OF, SURVEYS

_SIGNS = {
    ">": re.compile(r"^\$?\s*(>=?|[≥⩾≳]|\\(gtrsim|geq?|ga|gt)(?![a-z]))\s*\$?"),
    "<": re.compile(r"^\$?\s*(<=?|[≤⩽≲]|\\(lesssim|leq?|la|lt)(?![a-z]))\s*\$?"),
}


def _sign(text: str) -> str:
    return next((sign for sign, pattern in _SIGNS.items() if pattern.match(text)), "")


def _signs_in(column: Any) -> np.ndarray:
    if column.dtype.kind not in "USO":
        return np.full(len(column), "")
    texts, which = np.unique(cells.texts(column), return_inverse=True)
    return np.array([_sign(text) for text in texts], "U1")[which]


def signs_of(columns: Columns, role: str, name: str) -> np.ndarray:
    """Return "<" or ">" for each row whose value is a limit, and "" for the rest."""
    table, plain = columns.table, cells.plain_name(name)
    signs = _signs_in(table[name])
    for flag in columns.matching([f"l{plain}", f"{plain}lim", f"{plain}limit"]):
        signs = np.where(signs == "", _signs_in(table[flag]), signs)
    # Such a flag has one letter for each of the survey's bands, which is U for an upper limit.
    for flag in columns.usual(f"{role}_quality"):
        bands = list(SURVEYS[SURVEY_OF[role]].wavelengths)
        texts = cells.texts(table[flag])
        signs[[len(text) == len(bands) and text[bands.index(role)] == "U" for text in texts]] = ">"
    return signs


def without_signs(column: Any) -> Any:
    """Return the column with each limit as a bare number."""
    if column.dtype.kind not in "USO":
        return column
    texts = [_SIGNS["<"].sub("", _SIGNS[">"].sub("", text)) for text in cells.texts(column)]
    return Column(texts, name=column.name, unit=column.unit)
