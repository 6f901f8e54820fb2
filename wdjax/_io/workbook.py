"""Excel workbooks. Those that wdjax writes have their metadata on a second sheet."""

import contextlib
import json
import logging
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from wdjax._io import metadata, stored
from wdjax._io.escapes import ESCAPES
from wdjax._io.rows import Hints, familiarity, table_from_rows
from wdjax._io.storable import storable

log = logging.getLogger("wdjax")
_ABOUT = "wdjax"
_RECORD = "as_json"  # the row of that sheet from which the metadata is read back
_LONGEST_CELL = 32_000
_BLOCK_ROWS = 4096


def write_workbook(table: Table, path: Path) -> None:
    import openpyxl
    from openpyxl.cell.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("ages")
    about = book.create_sheet(_ABOUT)

    def cell(value: Any) -> Any:
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, float) and not np.isfinite(value):
            return None if np.isnan(value) else str(value)
        # A spreadsheet keeps 15 digits, so longer identifiers go in as text.
        if isinstance(value, float) or (isinstance(value, int) and abs(value) < 1e15):
            return value
        text = WriteOnlyCell(sheet, str(value))
        text.data_type = "s"
        return text

    escape = ESCAPES["xlsx"].apply
    held = storable(table, "xlsx", escape)
    sheet.append([cell(name) for name in held.colnames])
    for start in range(0, len(held), _BLOCK_ROWS):
        columns = [column.tolist() for column in held[start : start + _BLOCK_ROWS].itercols()]
        for row in zip(*columns, strict=True):
            sheet.append([cell(value) for value in row])
    saved = metadata.with_units(table)
    for key, value in saved.items():
        shown = value if isinstance(value, int | float) else escape(str(value))
        about.append([cell(escape(str(key))), cell(shown)])
    record = json.dumps(saved | {metadata.LAYOUT: stored.layout_of(table, "xlsx")}, default=str)
    pieces = textwrap.wrap(record, _LONGEST_CELL, drop_whitespace=False)
    about.append([cell(_RECORD), *map(cell, pieces)])
    book.save(path)


def _rows(sheet: Any, **limits: int) -> Iterator[list[str]]:
    for row in sheet.iter_rows(values_only=True, **limits):
        yield ["" if cell is None else str(cell) for cell in row]


def _saved_metadata(sheets: list) -> dict[str, Any]:
    for about in (sheet for sheet in sheets if sheet.title == _ABOUT):
        rows = {row[0]: row[1:] for row in about.values if len(row) > 1}
        if _RECORD in rows:
            return metadata.parsed("".join(filter(None, rows[_RECORD])))
        if metadata.is_ours(rows):
            return {key: cells[0] for key, cells in rows.items()}
    return {}


def _read_sheet(sheet: Any, layout: stored.Layout | None, hints: Hints) -> Table:
    sheet.reset_dimensions()
    if layout:
        width = len(layout["names"])
        with contextlib.suppress(ValueError):  # it has been edited
            padded: stored.Rows = [row + [""] * (width - len(row)) for row in _rows(sheet)]
            return stored.table_of_rows(padded, layout)
    return table_from_rows(_rows(sheet), hints=hints)


def read_workbook(path: Path, hints: Hints) -> Table:
    import openpyxl

    with path.open("rb") as stream:
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
        saved = _saved_metadata(sheets)
        sheets = [sheet for sheet in sheets if not (saved and sheet.title == _ABOUT)]
        likely = [s for s in sheets if any(familiarity(row) > 1 for row in _rows(s, max_row=50))]
        sheet = (likely or sheets)[0]
        if len(likely) > 1:
            log.warning("Of several sheets, only %r is read.", sheet.title)
        table = _read_sheet(sheet, saved.get(metadata.LAYOUT), hints)
    metadata.restore(table, saved)
    return table
