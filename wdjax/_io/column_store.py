"""A text table's cells, held as bytes until each column's type is known."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import IO

import numpy as np
from astropy.table import MaskedColumn

from wdjax._io import cells

_WORDS = b"|".join(re.escape(word.encode()) for word in cells.BLANKS if word)
_BLANK = re.compile(rb"\0(?=[^\0\d])[ \t]*(?:" + _WORDS + rb")?[ \t]*(?=\0)", re.IGNORECASE)
_PADDED = re.compile(rb"\0[ \t+-]*0\d+[ \t]*\0")
_LONG = re.compile(rb"\0[ \t+-]*\d{16,}[ \t]*\0")
_MOST_UNICODE = 2**25  # bytes for all the text; NumPy takes four a letter, and pads every cell


def packed(column: Iterable[str]) -> bytes:
    """Each cell, and a zero byte after it."""
    return "".join(cell.replace("\0", "") + "\0" for cell in column).encode()


def _as_numbers(store: bytes, mark: str) -> MaskedColumn | None:
    """Integers or floats, if that loses nothing."""
    text = _BLANK.sub(b"\0", b"\0" + store)
    if b"_" in text or _PADDED.search(text):
        return None  # labels such as 007 and 1_2
    filled = list(filter(None, text.split(b"\0")))
    try:
        if not text.translate(None, b"0123456789+- \t\0"):
            values = np.array(list(map(int, filled)), np.int64)
        elif _LONG.search(text):
            return None  # identifiers that a float would round
        elif mark == "," or b"," in text:
            values = np.array([cells.to_float(cell.decode().strip(), mark) for cell in filled])
        else:
            values = np.array(list(map(float, filled)))
    except (ValueError, OverflowError):
        return None
    blank = np.diff(np.flatnonzero(np.frombuffer(text, np.uint8) == 0)) == 1
    data = np.zeros(len(blank), values.dtype)
    data[~blank] = values
    return MaskedColumn(data, mask=blank, copy=False)


def _cells(store: bytes) -> Iterator[str]:
    start = 0
    while start < len(store):  # a part at a time, so that a large column is not held twice
        stop = store.index(0, min(start + 2**20, len(store) - 1))
        yield from map(str.strip, store[start:stop].decode().split("\0"))
        start = stop + 1


def _prints_as(numbers: MaskedColumn, store: bytes) -> bool:
    printed = zip(cells.texts(numbers), _cells(store), strict=True)
    return all(number in ("", text) for number, text in printed)


def _as_text(store: bytes, longest: int, is_lean: bool) -> MaskedColumn:
    count, kind = store.count(0), f"U{longest}"
    if is_lean:  # a Python string takes some 52 bytes beside its letters
        as_objects = 8 + (52 * sum(map(bool, _cells(store))) + len(store)) / count
        sizes = {kind: 4 * longest, "O": as_objects}
        sizes |= {f"S{longest}": longest} if store.isascii() else {}
        kind = min(sizes, key=sizes.__getitem__)
    text = np.fromiter(_cells(store), kind, count)
    return MaskedColumn(text, mask=text == (b"" if kind[0] == "S" else ""), copy=False)


class ColumnStore:
    """Packed cells wait in a scratch file, so that only one column's text is ever in memory."""

    def __init__(self, scratch: IO[bytes], width: int) -> None:
        self._scratch, self._width = scratch, width
        self._edges: list[np.ndarray] = []  # of the columns in each run of rows
        self.count = 0

    def add(self, columns: list[bytes]) -> None:
        self._edges.append(np.cumsum([self._scratch.tell(), *map(len, columns)]))
        self._scratch.writelines(columns)
        self.count += columns[0].count(0)

    def _column(self, k: int) -> bytes:
        parts = []
        for edges in self._edges:
            self._scratch.seek(edges[k])
            parts.append(self._scratch.read(edges[k + 1] - edges[k]))
        return b"".join(parts)

    def typed(self, mark: str, labels: Collection[int] = ()) -> list[MaskedColumn]:
        """Numbers where that loses nothing, else the text as it was.

        In the columns numbered in `labels`, even a trailing zero would be a loss.
        """
        columns, longest = [], {}
        for k, store in enumerate(map(self._column, range(self._width))):
            # The first cells tell most text from numbers, at no cost in memory.
            opening = store[: store.index(0, min(2**12, len(store) - 1)) + 1]
            is_text = re.search(rb"[a-zA-Z]", opening) and _as_numbers(opening, mark) is None
            columns.append(None if is_text else _as_numbers(store, mark))
            if k in labels and columns[-1] is not None and not _prints_as(columns[-1], store):
                columns[-1] = None
            if columns[-1] is None:
                longest[k] = max(map(len, _cells(store)))
        is_lean = 4 * self.count * sum(longest.values()) > _MOST_UNICODE
        for k in longest:
            columns[k] = _as_text(self._column(k), longest[k], is_lean)
        return columns
