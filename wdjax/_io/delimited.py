"""Splitting text into rows of cells, whatever separates them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from wdjax._io.rows import NO_HINTS, Hints, Row, familiarity, is_numbering, table_from_rows

Splitter = Callable[[Iterable[str]], Iterator[Row]]
_COMMENT = ("#", "%", "//")
_FIRST_BLOCK, _BLOCK = 2**19, 2**21  # letters
_FEWEST_LINES = 60
_UNUSUAL = re.compile(r"[\0\xa0\u2000-\u200a\u202f]")  # zero, and spaces that only Python strips
_WORD = re.compile(
    r"\"((?:[^\"]|\"\")*)\"|((?:[^\s±]+\s*±\s*)?\S+(?:\s\[[^\]]*\]|\s\([A-Za-z][^)]*\))?)"
)
_OPEN_QUOTE = re.compile(r'(?:\s*(?:"(?:[^"]|"")*+"|[^\s"]\S*+))*+\s*"(?:[^"]|"")*+')
_LONGEST_CELL = 50  # lines


def _by_character(separator: str, lines: Iterable[str]) -> Iterator[Row]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _whole_lines(lines: Iterable[str]) -> Iterator[str]:
    """Join the lines that a quoted cell runs over. A quote that is not soon closed is text."""
    held: list[str] = []
    for line in lines:
        held.append(line)
        if '"' not in held[0] or not _OPEN_QUOTE.fullmatch("".join(held)):
            yield "".join(held)
            held = []
        elif len(held) > _LONGEST_CELL:
            yield from held
            held = []
    yield from held


def _by_space(lines: Iterable[str]) -> Iterator[Row]:
    for line in _whole_lines(lines):
        words = _WORD.findall(line.replace("+/-", "±"))
        yield [quoted.replace('""', '"') or word for quoted, word in words]


def _by_wide_space(lines: Iterable[str]) -> Iterator[Row]:
    return (re.split(r"\s{2,}", line.strip()) for line in lines)


def _by_position(rule: str, lines: Iterable[str]) -> Iterator[Row]:
    starts = [0, *(dashes.start() for dashes in re.finditer(r"(?<= )-+", rule.strip("\r\n")))]
    starts = starts[1:] if rule.startswith(" ") else starts
    for line in lines:
        yield [line[a:b] for a, b in zip([0, *starts[1:]], [*starts[1:], None], strict=True)]


def _regularity(split: Splitter, sample: list[str]) -> float:
    """The share of lines that are split at all, plus the share with the usual number of cells."""
    widths = [len(row) for row in split(sample)]
    usual = Counter(width for width in widths if width > 1)
    return (usual.total() + max(usual.values(), default=0)) / max(len(widths), 1)


def _choose_splitter(sample: list[str]) -> Splitter:
    for line in sample[:3]:
        if declared := re.fullmatch(r'"?sep=(.)"?[\r\n]*', line):
            return partial(_by_character, declared[1])
    # Among equals the first wins: commas also occur inside numbers, and spaces inside names.
    choices: list[Splitter] = [partial(_by_character, separator) for separator in "\t;|,"]
    scores = [_regularity(split, sample) for split in choices]
    named = [any(familiarity(row) > 1 for row in split(sample[:30])) for split in choices]
    if any(named) or (
        max(scores) > 1 and not any(familiarity(r) > 1 for r in _by_space(sample[:30]))
    ):
        return max(zip(choices, named, scores, strict=True), key=lambda choice: choice[1:])[0]
    for line in sample[:10]:
        if re.fullmatch(r" *-+( +-+)+\s*", line):
            return partial(_by_position, line)
    return max([_by_space, _by_wide_space], key=lambda split: _regularity(split, sample))


def _rows(lines: Iterable[str], split: Splitter, width: int) -> Iterator[Row]:
    """A full row that begins with a mark and no space, such as #12 or #N/A, is data."""

    def is_comment(line: str) -> bool:
        if not (text := line.lstrip(" ")).startswith(_COMMENT):
            return False
        cells = next(split([text]))
        return len(cells) != width or cells[0][1:2] in " #"

    for row in _whole(split(line for line in lines if not is_comment(line))):
        # A spreadsheet quotes a comment that holds the separator.
        if any(row[1:]) or not (row and row[0].startswith(_COMMENT)):
            yield row


class _Lines(NamedTuple):
    lines: list[str]
    split: Splitter
    width: int

    def rows(self) -> Iterator[Row]:
        return _rows(self.lines, self.split, self.width)

    def columns(self, header: Row) -> list[bytes] | None:
        if getattr(self.split, "func", None) is not _by_character:
            return None
        separator, text = self.split.args[0], "".join(self.lines)  # type: ignore[attr-defined]
        # Comments, empty rows, rules and a repeated header are not data.
        between = rf'[\s"]*{re.escape(separator)}[\s"]*'
        names = between.join(map(re.escape, header[:3]))
        other = re.compile(rf'[\s"]*(#|%|//|```|{names})|[-=+:|\s"{re.escape(separator)}]*$')
        is_plain = not (text.count('"') % 2 or f'{separator} "' in text or _UNUSUAL.search(text))
        if not is_plain or any(map(other.match, self.lines)):
            return None
        return _split_by_arrow(text.encode(), separator, len(header))


def _split_by_arrow(text: bytes, separator: str, width: int) -> list[bytes] | None:
    import pyarrow as pa
    import pyarrow.csv

    names = [str(k) for k in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(text) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            memory_pool=pa.system_memory_pool(),
        )
    except ValueError:  # a row of another width
        return None

    def packed(cells: Any) -> bytes:
        _, offsets, letters = cells.buffers()
        ends = np.frombuffer(offsets, np.int32, len(cells) + 1)[1:]
        return np.insert(np.frombuffer(letters or b"", np.uint8, ends[-1]), ends, 0).tobytes()

    columns = [b"".join(map(packed, filter(len, column.chunks))) for column in table.columns]
    return [*columns, bytes(len(table))]


def _blocks(lines: Iterable[str]) -> Iterator[list[str]]:
    """Runs of lines that end outside quotes. The first is short, since Python splits it."""
    block: list[str] = []
    size, quotes, enough = 0, 0, _FIRST_BLOCK
    for line in lines:
        block.append(line)
        size, quotes = size + len(line), quotes + line.count('"')
        if size > enough and len(block) > _FEWEST_LINES and not quotes % 2:
            yield block
            block, size, enough = [], 0, _BLOCK
    yield block


def read_delimited(text: Iterable[str], hints: Hints = NO_HINTS) -> Table:
    blocks = _blocks(line for line in text if line.strip(" \r\n\x1a"))
    head = next(blocks)
    while head and head[-1].startswith(_COMMENT) and (more := next(blocks, [])):
        head += more
    start = next((k for k, line in enumerate(head) if not line.lstrip().startswith(_COMMENT)), 0)
    comments, head = [line.lstrip().lstrip("#%/") for line in head[:start]], head[start:]
    sample = [line for line in head if not line.startswith(_COMMENT)][:200] or head
    split = _choose_splitter(sample)
    first_rows = list(split(sample))
    width = Counter(map(len, first_rows)).most_common(1)[0][0] if head else 0

    header: list[Row] = []
    if not any(familiarity(row) > 1 for row in first_rows[:30]):
        # The names may be in a comment, as TOPCAT and numpy.savetxt write them.
        commented = (row for line in comments for row in split([line]))
        header = [row for row in commented if len(row) == width and not is_numbering(row)][-3:]
    rest = (_Lines(lines, split, width) for lines in blocks if lines)
    exact = split in (_by_space, _by_wide_space)
    return table_from_rows(chain(header, _rows(head, split, width)), exact, rest, hints)


def _whole(rows: Iterator[Row]) -> Iterator[Row]:
    """Refuse a quote that is never closed, which would swallow the rows after it."""
    for row in rows:
        if len(row) > 0 and "\n" in row[-1] and row[-1].endswith("\n") and row[-1].count("\n") > 1:
            opening = row[-1].splitlines()[0][:40]
            raise ValueError(f'the quote (") before {opening!r} is never closed; close it.')
        yield row


def read_latex(text: str, hints: Hints = NO_HINTS) -> Table:
    """The first tabular or deluxetable. astropy's readers refuse most journals' tables."""
    text = re.sub(r"(?<!\\)%.*", "", text)
    if "\\startdata" in text:
        header = re.search(r"\\tablehead\s*\{(.*)\}\s*\\startdata", text, re.DOTALL)
        body = text.partition("\\startdata")[2].partition("\\enddata")[0]
        body = (header[1] + "\\\\" if header else "") + body
    else:
        opening = r"\\begin\{(?:tabular|longtable)[^}]*\}(?:\[\w\])?(?:\{(?:[^{}]|\{[^{}]*\})*\})+"
        body = re.split(opening, text, maxsplit=1)[-1].partition("\\end{")[0]
    body = re.sub(r"\\(hline|toprule|midrule|bottomrule|tableline|c(mid)?(line|rule)\S*)", "", body)
    body = re.sub(r"\\colhead\s*\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*)\}", r"\1", body)
    lines = re.split(r"\\\\(?:\[[^\]]*\])?", body)
    rows = (
        [re.sub(r"\\([&%#_])", r"\1", cell) for cell in re.split(r"(?<!\\)&", line)]
        for line in lines
    )
    return table_from_rows(rows, hints=hints)
