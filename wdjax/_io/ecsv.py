"""astropy's ECSV, made quick on masked columns and safe for rows that begin with #."""

import csv
import re
from pathlib import Path

import numpy as np
from astropy.io.ascii import ecsv
from astropy.table import Column, Table

_BLOCK_CELLS = 500_000


def _is_plain(column: Column) -> bool:
    splits_mask = getattr(column.info, "serialize_method", {}).get("ecsv") == "data_mask"
    return column.ndim == 1 and column.dtype.kind in "biufU" and not splits_mask


def cell_texts(column: Column) -> list[str]:
    values = np.asarray(column)
    # A Python float has the digits of a double, which a shorter float would not want.
    is_double = values.dtype.kind != "f" or values.itemsize == 8
    text = list(map(str, values.tolist() if is_double else values))
    for row in np.flatnonzero(np.ma.getmaskarray(column)):
        text[row] = ""
    return text


def _guarded(line: str, separator: str = " ") -> str:
    """A row that begins with a bare # would be taken for a comment."""
    first, between, rest = line.partition(separator)
    return f'"{first}"{between}{rest}' if line.startswith("#") else line


class _Data(ecsv.EcsvData):
    def str_vals(self) -> list[list[str]]:
        if not all(map(_is_plain, self.cols)):
            return super().str_vals()
        return list(map(cell_texts, self.cols))


class _Writer(ecsv.Ecsv):
    data_class = _Data


def write_ecsv(table: Table, path: Path) -> None:
    """In blocks of rows, so that the text of a large table is never all in memory."""
    # The header of other columns can depend on their cells.
    is_plain = not table.has_mixin_columns and all(map(_is_plain, table.itercols()))
    size = 1 + _BLOCK_CELLS // len(table.columns) if is_plain else len(table)
    with path.open("w", encoding="utf-8", newline="") as stream:
        for start in range(0, len(table), size):
            block = table[start : start + size]
            lines = _Writer().write(block)
            names = len(lines) - len(block) - 1
            stream.writelines(line + "\n" for line in lines[: 0 if start else names])
            stream.writelines(_guarded(line) + "\n" for line in lines[names + bool(start) :])


def read_ecsv(lines: list[str]) -> Table:
    """A line below the names that begins with # is a row, if it has a row's cells."""
    start = next((k for k, line in enumerate(lines) if line.strip() and line[0] != "#"), 0)
    separator = "," if any(re.match(r"# delimiter: .?,", line) for line in lines[:start]) else " "

    def width(line: str) -> int:
        return len(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))

    for k, line in enumerate(lines[start:], start):
        if re.match(r"#[^ #]", line) and width(line) == width(lines[start]):
            lines[k] = _guarded(line, separator)
    # Gaia's bulk files write null for a blank. In our own files that is text.
    is_ours = any("wdjax_version" in line for line in lines[:start])
    blanks = [""] if is_ours else ["", "null", "NULL"]
    return Table.read(lines, format="ascii.ecsv", fill_values=[(word, "0") for word in blanks])
