"""Reading back a table that wdjax wrote, without guessing.

Text files and workbooks do not say whether `1.10` or `NA` is text. So wdjax records each column's
name and type in their metadata, and reads them by that record for as long as it fits the file.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from wdjax._io.escapes import ESCAPES, Escape
from wdjax._io.storable import distinct, storable

SEPARATORS = {"ascii.csv": ",", "ascii.tab": "\t", "ascii.basic": " "}
Layout = Mapping[str, Any]
Rows = list[Sequence[str]]  # the names, and then the data


def layout_of(table: Table, kind: str) -> Layout:
    """Return the record from which a file of this format is read back."""
    sample = storable(table[:1], "ascii.csv")
    types = ["text" if c.dtype.kind == "U" else c.dtype.name for c in sample.itercols()]
    has_units = any(column.unit is not None for column in sample.itercols())
    return {"format": kind, "names": sample.colnames, "types": types, "has_units": has_units}


def ipac_names(names: Iterable[str]) -> list[str]:
    return distinct([re.sub(r"[^A-Za-z0-9_]", "_", name) for name in names], 40)


def _column(texts: Any, dtype: str, escape: Escape) -> MaskedColumn:
    """Convert a pyarrow array of text, in which a blank is null."""
    blank = texts.is_null().to_numpy(zero_copy_only=False)
    if dtype == "text":
        values = np.array([escape.undo(text or "") for text in texts.to_pylist()], dtype=str)
    else:
        values = texts.fill_null("0").cast(dtype).to_numpy(zero_copy_only=False)
    return MaskedColumn(values, mask=blank)


def _table(header: Sequence[str], columns: Sequence[Any], layout: Layout) -> Table:
    """Raises ValueError if the file has been edited, so that the record no longer fits."""
    kind, names = layout["format"], layout["names"]
    escape = ESCAPES[kind]
    written = ipac_names(names) if kind == "ascii.ipac" else names
    if list(map(escape.undo, header)) != written:
        raise ValueError("the columns are not those that were written.")
    typed = zip(columns, layout["types"], strict=True)
    return Table([_column(texts, dtype, escape) for texts, dtype in typed], names=names, copy=False)


def table_of_rows(rows: Rows, layout: Layout) -> Table:
    import pyarrow as pa

    columns = zip(*rows[1:], strict=True)
    arrays = [pa.array([cell or None for cell in column], pa.string()) for column in columns]
    return _table(rows[0], arrays, layout)


def _read_delimited(path: Path, layout: Layout) -> Table:
    import pyarrow as pa
    from pyarrow import csv

    numbers = [str(number) for number in range(len(layout["names"]))]
    with path.open("rb") as stream:
        texts = csv.read_csv(
            stream,
            csv.ReadOptions(column_names=numbers, use_threads=False),
            csv.ParseOptions(delimiter=SEPARATORS[layout["format"]], newlines_in_values=True),
            csv.ConvertOptions(
                column_types=dict.fromkeys(numbers, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    header = [column[0].as_py() for column in texts.columns]
    return _table(header, [column[1:].combine_chunks() for column in texts.columns], layout)


def _read_latex(path: Path, layout: Layout) -> Table:
    lines = path.read_text("utf-8").split("\n")
    rows: Rows = [line.removesuffix(r" \\").split(" & ") for line in lines if line.endswith(r"\\")]
    if layout["has_units"]:
        del rows[1]
    return table_of_rows([[cell.strip() for cell in row] for row in rows], layout)


def _read_ipac(path: Path, layout: Layout) -> Table:
    lines = path.read_text("utf-8").splitlines()
    header = next(line for line in lines if line.startswith("|"))
    spans = list(pairwise(bar.start() for bar in re.finditer(r"\|", header)))
    lines = [header, *(line for line in lines if line.startswith(" "))]
    rows = [[line[start + 1 : stop].strip() for start, stop in spans] for line in lines]
    data: Rows = [["" if cell == "null" else cell for cell in row] for row in rows[1:]]
    return table_of_rows([rows[0], *data], layout)


_READERS: dict[str, Callable[[Path, Layout], Table]] = {
    **dict.fromkeys(SEPARATORS, _read_delimited),
    "ascii.latex": _read_latex,
    "ascii.ipac": _read_ipac,
}


def read_by_layout(path: Path, layout: Layout) -> Table | None:
    """Return None for a file that has been edited, which is then read as any other is."""
    try:
        return _READERS[layout["format"]](path, layout)
    except (ValueError, LookupError, StopIteration):
        return None


def undo_escapes(table: Table, kind: str) -> None:
    """Give names and text back as they were before they were written in this format."""
    undo = ESCAPES[kind].undo
    for name in table.colnames:
        column = table[name]
        if isinstance(column, Column) and column.ndim == 1 and column.dtype.kind in "USO":
            cells = [c.decode(errors="replace") if isinstance(c, bytes) else c for c in column.data]
            restored = [undo(cell) if isinstance(cell, str) else cell for cell in cells]
            if any(isinstance(a, str) and a != b for a, b in zip(cells, restored, strict=True)):
                blank = np.ma.getmaskarray(column)
                texts = [cell if isinstance(cell, str) else "" for cell in restored]
                table[name] = MaskedColumn(texts, mask=blank, description=column.description)
        if undo(name) not in table.colnames:
            table.rename_column(name, undo(name))
