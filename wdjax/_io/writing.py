"""Writing a table in the format its name asks for, so that no partial file ever has that name."""

import gzip
import json
import re
import shutil
import tempfile
import warnings
from collections.abc import Mapping
from itertools import chain
from pathlib import Path

from astropy.io import fits
from astropy.table import Column, Table

from wdjax._io import metadata
from wdjax._io.ecsv import cell_texts, write_ecsv
from wdjax._io.escapes import ESCAPES
from wdjax._io.paths import atomically
from wdjax._io.storable import storable
from wdjax._io.stored import SEPARATORS, ipac_names, layout_of
from wdjax._io.workbook import write_workbook

_FORMATS = {
    **{".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".tsv": "ascii.tab", ".txt": "ascii.basic"},
    **dict.fromkeys((".fits", ".fit"), "fits"),
    **dict.fromkeys((".vot", ".xml"), "votable"),
    **dict.fromkeys((".tbl", ".ipac"), "ascii.ipac"),
    **{".dat": "ascii.basic", ".tex": "ascii.latex", ".parquet": "parquet", ".xlsx": "xlsx"},
}
_NO_METADATA = (*SEPARATORS, "ascii.latex", "ascii.ipac")
_LIMITS = {("xlsx", "rows"): 1_048_575, ("xlsx", "columns"): 16_384, ("fits", "columns"): 999}
_IN_DEX = re.compile(r"log.?g|fe.?h", re.IGNORECASE)
_BLOCK_CELLS = 200_000


def format_of(path: Path, rows: int = 0, columns: int = 0) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in _FORMATS:
        raise ValueError(f"Cannot tell the format of {path}; end it in {', '.join(_FORMATS)}.")
    for what, count in (("rows", rows), ("columns", columns)):
        if count > (most := _LIMITS.get((_FORMATS[suffix], what), count)):
            raise ValueError(f"{path} can hold {most:,} {what}, not {count:,}; write Parquet.")
    return _FORMATS[suffix]


def _write_fits(table: Table, path: Path) -> None:
    table.meta = metadata.as_header(table.meta)
    foreign = {}
    for column in table.itercols():
        if isinstance(column, Column) and column.unit:
            try:
                column.unit.to_string("fits")
            except (ValueError, TypeError):
                foreign[column.name] = ESCAPES["fits"].apply(str(column.unit))
                column.unit = None
    table.write(str(path), format="fits")
    # The standard lacks logarithmic units, but a reader is better told of any that is not usual.
    if foreign := {n: u for n, u in foreign.items() if not (u == "dex" and _IN_DEX.search(n))}:
        with fits.open(path, "update") as units:
            for name, unit in foreign.items():
                units[1].header[f"TUNIT{units[1].columns.names.index(name) + 1}"] = unit


def _quoted(cells: list[str], kind: str, separator: str) -> list[str]:
    """Where a reader could take a cell for two, for none, or for a comment."""
    if kind == "U":
        special = re.compile(rf'["\r\n\t{separator}]|^\s|\s$|^(#|%|//)')
        cells = ['"' + c.replace('"', '""') + '"' if special.search(c) else c for c in cells]
    return [cell or '""' for cell in cells] if separator == " " else cells


def _write_delimited(table: Table, path: Path, kind: str) -> None:
    """In blocks of rows, so that the text of a large table is never all in memory."""
    size, separator = 1 + _BLOCK_CELLS // len(table.columns), SEPARATORS[kind]
    with path.open("w", encoding="utf-8", newline="") as stream:
        for start in range(0, len(table), size):
            block = storable(table[start : start + size], kind, ESCAPES[kind].apply)
            columns = [_quoted(cell_texts(c), c.dtype.kind, separator) for c in block.itercols()]
            names = [] if start else [_quoted(block.colnames, "U", separator)]
            rows = chain(names, zip(*columns, strict=True))
            stream.writelines(separator.join(row) + "\n" for row in rows)


def _write(table: Table, path: Path, kind: str) -> None:
    if kind in SEPARATORS:
        return _write_delimited(table, path, kind)
    if kind == "xlsx":
        return write_workbook(table, path)
    if kind == "parquet":
        from wdjax._io.parquet import write_parquet

        return write_parquet(storable(table, kind), path)
    names = storable(table[:1], kind).colnames
    table = storable(table, kind, ESCAPES[kind].apply)
    if kind == "fits":
        return _write_fits(table, path)
    if kind == "ascii.ecsv":
        table.meta = metadata.for_ecsv(table.meta, is_reading=False)
        return write_ecsv(table, path)
    if kind == "votable":
        table.meta = {"description": metadata.as_description(table)}
        return table.write(str(path), format=kind)
    if kind == "ascii.ipac":
        table = Table(list(table.itercols()), names=ipac_names(names), copy=False)
    with path.open("w", encoding="utf-8", newline="") as stream:
        return table.write(stream, format=kind)


def _fault(table: Table, kind: str) -> Exception | None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            _write(table, Path(folder) / "trial", kind)
        except Exception as error:  # each format's writer has exceptions of its own
            return None if isinstance(error, OSError) else error
    return None


def check_writable(table: Table, path: Path, added_columns: int, added_meta: Mapping = {}) -> None:
    """Try the first rows now, so that no output fails once the work is done."""
    kind = format_of(path, len(table), len(table.columns) + added_columns)
    sample = table[:2]
    sample.meta = dict(table.meta) | dict(added_meta)
    if error := _fault(sample, kind):
        sample.meta = {}
        names = (f"its column {n!r}" for n in sample.colnames if _fault(sample[[n]], kind))
        raise ValueError(
            f"{path} cannot hold the table, because of {next(names, 'its metadata')} ({error}); "
            "remove that, or write another format."
        )


def write_table(table: Table, path: Path, scratch: Path | None = None) -> None:
    """Formats with no room for metadata get it beside them, in NAME.meta.json."""
    kind = format_of(path, len(table))
    with atomically(path, scratch) as partial, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # long FITS keywords, and units that a format lacks
        _write(table, partial, kind)
        if path.suffix.lower() == ".gz":
            # In this order, since Windows cannot replace a file that is open.
            with (
                atomically(partial) as packed,
                partial.open("rb") as plain,
                gzip.open(packed, "wb", compresslevel=6) as target,
            ):
                shutil.copyfileobj(plain, target)
        if kind in _NO_METADATA:
            with atomically(metadata.sidecar(path), scratch) as beside:
                saved = metadata.with_units(table)
                saved[metadata.LAYOUT] = layout_of(table, kind)
                beside.write_text(json.dumps(saved, indent=2, default=str) + "\n")
