"""Opening a table. The format is told from the content, since extensions mislead."""

import bz2
import contextlib
import csv
import gzip
import logging
import lzma
import os
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import chardet
import numpy as np
from astropy.table import Table

from wdjax._io import cds, metadata, stored
from wdjax._io.delimited import read_delimited, read_latex
from wdjax._io.ecsv import read_ecsv
from wdjax._io.frames import from_pandas
from wdjax._io.rows import NO_HINTS, Hints
from wdjax._io.workbook import read_workbook

MOST_BYTES = 8 * 2**30  # after decompression
MOST_ROWS = 10_000_000
log = logging.getLogger("wdjax")

_BLOCK = 2**22
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# A table has too few words for its language to tell one of the many other code pages.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_LONGEST_HEADER = 1000  # lines


def _check_size(size: int = 0, rows: int = 0) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"it is larger than the limit of {MOST_BYTES / 2**30:g} GiB; split it.")
    if rows > MOST_ROWS:
        raise ValueError(f"it has more than the limit of {MOST_ROWS:,} rows; split it.")


def _blocks(stream: IO[bytes]) -> Iterator[bytes]:
    size = 0
    while block := stream.read(_BLOCK):
        size += len(block)
        _check_size(size)
        yield block


@contextlib.contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or a scratch copy if it is compressed or a pipe."""
    with contextlib.ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        magic = stream.peek(8)
        opener = next((f for mark, f in _COMPRESSIONS.items() if magic.startswith(mark)), None)
        if opener is None and path.is_file():
            yield path
            return
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.stem
        with copy.open("wb") as target:
            target.writelines(_blocks(opener(stream) if opener else stream))
        yield copy


def _encoding(path: Path) -> str:
    content = path.read_bytes()
    _check_size(rows=content.count(b"\n") - _LONGEST_HEADER)
    name = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=MOST_BYTES)["encoding"]
    if name is None:
        raise ValueError("it is in no format that wdjax knows; save it as CSV, FITS or Parquet.")
    if name == "Windows-1252":
        log.warning("%s is read as Windows-1252; check names with accents.", path.name)
    return name


def read_lines(path: Path) -> list[str]:
    """Return the lines of a file of plain text."""
    try:
        return path.read_text(_encoding(path), "backslashreplace").lstrip("\ufeff").splitlines()
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot read {path}: {getattr(error, 'strerror', error)}") from None


def _read_text(path: Path, given: Path, hints: Hints) -> tuple[Table, str]:
    with path.open(encoding=_encoding(path), errors="backslashreplace", newline="") as text:
        opening = text.read(200_000)
        text.seek(0)
        if "<VOTABLE" in opening:
            table = Table.read(path, format="votable", table_id=0, use_names_over_ids=True)
            return table, "votable"
        if opening.lstrip().startswith("# %ECSV"):
            table = read_ecsv(text.read().splitlines())
            if metadata.is_ours(table.meta):
                table.meta = metadata.for_ecsv(table.meta, is_reading=True)
            return table, "ascii.ecsv"
        if cds.has_description(opening):
            return cds.read_described(text.read(), given.name), ""
        if re.search(r"\\startdata|\\begin\{(tabular|longtable)", opening):
            return read_latex(text.read(), hints), ""
        if re.match(r"(\\.*\n|\s*\n)*(\|.*\n){1,4}[^|+]*(\n|$)", opening) and "\n " in opening:
            table = Table.read(text.read().splitlines(), format="ascii.ipac", guess=False)
            return table, "ascii.ipac"
        if (described := cds.read_by_readme(path, given.parent)) is not None:
            return described, ""
        csv.field_size_limit(max(csv.field_size_limit(), 2**24))
        lines = (line.lstrip("\ufeff") for line in text)  # joined files each have a mark
        return read_delimited(lines, hints), "ascii.csv"


def _read_fits(path: Path) -> Table:
    from astropy.io import fits

    with fits.open(path, memmap=False) as units:
        tables = [unit for unit in units if isinstance(unit, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise ValueError("this FITS file holds no table.")
        _check_size(rows=tables[0].header["NAXIS2"])
        table = Table.read(tables[0], unit_parse_strict="silent")
    if metadata.is_ours(table.meta):
        table.meta = metadata.from_header(table.meta)
    return table


def _read_parquet(path: Path) -> Table:
    from wdjax._io import parquet

    _check_size(rows=parquet.count_rows(path))
    return parquet.read_parquet(path)


def _read_workbook(path: Path, hints: Hints) -> Table:
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("it is an archive but no .xlsx workbook; unpack it, or save as .xlsx.")
    return read_workbook(path, hints)


def _read_any_format(path: Path, given: Path, hints: Hints) -> tuple[Table, str]:
    """Return the table, and the format whose escapes it may still hold."""
    with path.open("rb") as stream:
        head = stream.read(4096)
    if head.startswith(b"SIMPLE  ="):
        return _read_fits(path), "fits"
    if head.startswith(b"PAR1"):
        return _read_parquet(path), ""
    if head.startswith(b"PK\x03\x04"):
        return _read_workbook(path, hints), ""
    return _read_text(path, given, hints)


def _restore_description(table: Table) -> None:
    """A VOTable has its metadata there."""
    if saved := metadata.from_description(table.meta.get("description")):
        del table.meta["description"]
        metadata.restore(table, saved)


def _read_file(given: Path, hints: Hints) -> Table:
    _check_size(given.stat().st_size)
    sidecar = metadata.sidecar(given)
    saved = metadata.parsed(sidecar.read_text(errors="replace")) if sidecar.is_file() else {}
    with _unpacked(given) as path, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # astropy's remarks on other people's headers
        layout = saved.get(metadata.LAYOUT)
        table, kind = stored.read_by_layout(path, layout) if layout else None, ""
        if table is None:
            table, kind = _read_any_format(path, given, hints)
    _restore_description(table)
    # A CSV file is often passed on without the metadata beside it.
    is_ours = saved or metadata.is_ours(table.meta) or "total_age_median" in table.colnames
    if kind and is_ours:
        stored.undo_escapes(table, kind)
    metadata.restore(table, saved)
    return table


def read_table(source: Any, hints: Hints = NO_HINTS) -> Table:
    """A path, an astropy Table, a pandas DataFrame or a dict of columns, as a new Table."""
    is_path = isinstance(source, str | os.PathLike)
    try:
        if is_path:
            table = _read_file(Path(source).expanduser(), hints)
        elif hasattr(source, "iloc") and not isinstance(source, Table):
            table = from_pandas(source)
        elif isinstance(source, Table | Mapping | np.ndarray | list):
            table = Table(source)
        else:
            raise ValueError("give a path, an astropy Table or a pandas DataFrame.")
        _check_size(rows=len(table))
        _restore_description(table)
        if not len(table):
            raise ValueError("it has no rows.")
    except MemoryError:
        raise
    except Exception as error:  # each format's parser has exceptions of its own
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())[:300]
        what = source if is_path else f"the {type(source).__name__}"
        raise ValueError(f"Cannot read {what}: {cause or type(error).__name__}") from error
    return table
