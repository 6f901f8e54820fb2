"""Numbers and names as people write them."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from wdjax._io.units import conversion, is_remark

BLANKS = (
    *("", "-", "--", "---", "—", "–", ".", "...", "…", "?", "*", "nan", "-nan", "null", "none"),
    *("na", "n/a", "n.a.", "<na>", "#n/a", "\\n", "masked", "indef"),
    *("\\nodata", "\\ldots", "\\dots"),
)
_FILLS = (
    *(-99, -99.9, -99.99, -99.999, -999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99),
    *(-99999, 99999, 99999.9, 99999.99, 999999),
)
_DIGITS = r"(?:\d[\d.,]*|[.,]\d+)(?:[eEdD][+-]?\d+)?"
_PLAIN = re.compile(rf"([+-]?{_DIGITS})(?:±({_DIGITS})|\(±?({_DIGITS})\))?([a-zA-Z]*)")
_SIDED = re.compile(rf"([+-]?{_DIGITS})\(?([+-]{_DIGITS})[/;]?([+-]{_DIGITS})\)?([a-zA-Z]*)")
_MARKUP = re.compile(
    r"\\(?:tablenotemark|tnote|footnote)\{[^}]*\}|\\ph[a-z]+(?:\{[^}]*\})?"
    r"|\\(?:math|text)[a-z]*|\\(?:rm|bf|it|colhead|num|left|right)(?![a-z])|\\[,;!: ]|[${}~]"
)
_HEADER_UNIT = re.compile(
    r"\s*(?:\[(.*)\]|(?<!log)(?<!log10)\((?!(?:g|T_?eff|He?|V|B\WV|BP\WRP)\)|log)(.*)\)"
    r"|(?:\s*[/,]\s*|[_ ](?:in )?)"
    r"(k?K|[Kk]elvin|dex|cgs|mas|arcsec|k?pc|mmag|(?:(?<=mag.)|(?<![a-z]{3}.))(?-i:AB)|Vega|[GM]?yr|M_?sun))\s*$",
    re.IGNORECASE,
)
_LOG_NAME = re.compile(r"(?<![a-z]{2})(log|lg)", re.IGNORECASE)
_MOST_LOG_KELVIN = 6
_SAMPLE = 300  # cells
_RAISED_LETTERS = re.compile(r"[⁰¹²³⁴-⁹⁺⁻⁽⁾ᵃ-ᵛᶜᶠʰʲ]+")
_MARK = r"(?:\d\d?|[a-z*†‡]|\\d?dag(?:ger)?|\\ast|\\star)(?:,\s?\w\w?)*"
# A raised number, letter or sign is a footnote's mark, unless it is a power of ten or an error.
_FOOTNOTE = re.compile(
    r"(?<![x×]10)(?<![x×] 10)(?<!times10)(?<!times 10)"
    rf"\^\s*(?:{_MARK}|\({_MARK}\))(?![\w.])|(?<=[\w)\]])[*†‡]+(?!\s*[\w(])"
)


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where a cell is blank, a fill value or no number
    errors: np.ndarray  # (rows, 2), from cells that carry their own


def without_markup(text: str) -> str:
    """Return it without LaTeX's commands. What is raised follows a ^, however it was written."""
    text = _RAISED_LETTERS.sub(r"^\g<0>", text).replace("\\textsuperscript", "^")
    return _MARKUP.sub("", unicodedata.normalize("NFKC", text))


def _heading(name: str) -> str:
    """Return the name without LaTeX, or a footnote's mark that follows its unit."""
    return re.sub(rf"(?<=[)\]])(?:{_FOOTNOTE.pattern})$", "", without_markup(name).strip())


@lru_cache(maxsize=16384)
def without_unit(name: str) -> str:
    """Return the name without its unit, its LaTeX and any footnote's mark."""
    return _FOOTNOTE.sub("", _HEADER_UNIT.sub("", _heading(name))) or name


@lru_cache(maxsize=16384)
def squeezed(name: str) -> str:
    """Return the name's letters, digits and slashes, without its unit or LaTeX."""
    bare = without_unit(name).replace("σ", "sigma")
    bare = re.sub(r"±|\+/?-|\\pm", "err", re.sub("[δΔ]", "delta", bare))
    return re.sub(r"[^A-Za-z0-9/]", "", bare)


def plain_name(name: str) -> str:
    """Return its letters and digits alone, in lower case."""
    return squeezed(name).lower().replace("/", "")


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark that most cells use where it cannot be a thousands separator."""
    text = " ".join(cells)
    votes = [
        len(
            re.findall(
                rf"\d{m}(?:\d{{1,2}}|\d{{4,}})(?![\d.,])|(?<![\d.,])(?:0|\d{{4,}}){m}\d", text
            )
        )
        for m in (",", r"\.")
    ]
    return "," if votes[0] > votes[1] else "."


def _tidy(text: str) -> str:
    text = re.sub("[−–‐]", "-", without_markup(text))
    # Errors that are set above and below one another may lack their signs.
    text = re.sub(r"\^\+?([\d.]+)_-?([\d.]+)", r"+\1-\2", text)
    text = re.sub(r"_-?([\d.]+)\^\+?([\d.]+)", r"-\1+\2", text)
    text = re.sub(r"\\pm|\+/-|\+-", "±", _FOOTNOTE.sub("", text))
    text = re.sub(r"(\\times|[x×])\s*10\^", "e", text)
    # A space or an apostrophe between digits can only be grouping them in threes.
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text)
    return "?" if re.search(r"\d[\s^]+\d", text) else re.sub(r"[\s^_]|^['=]|\"", "", text)


def to_float(text: str, mark: str) -> float:
    """Raises ValueError for what is no number."""
    group = "." if mark == "," else ","
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?", text):
        text = text.replace(group, "")
    return float(text.replace(",", ".").lower().replace("d", "e"))


def parse(text: str, mark: str = ".", unit: str = "") -> tuple[float, float, float]:
    """Value, error below and error above; NaN for what the cell does not give."""
    text = _tidy(text)
    try:
        if (sided := _SIDED.fullmatch(text)) and sided[4] in ("", unit):
            low, high = sorted(to_float(part, mark) for part in sided.group(2, 3))
            if low <= 0 <= high:
                return to_float(sided[1], mark), -low, high
        elif (plain := _PLAIN.fullmatch(text)) and plain[4] in ("", unit):
            error = to_float(plain[2] or plain[3] or "nan", mark)
            if plain[3] and plain[3].isdigit() and mark in plain[1]:  # 8.16(8) is 8.16 ± 0.08
                error /= 10 ** len(plain[1].rpartition(mark)[2])
            return to_float(plain[1], mark), error, error
    except ValueError:
        pass
    return np.nan, np.nan, np.nan


def texts(column: Any) -> list[str]:
    masked = np.ma.getmaskarray(column).tolist()
    cells = [
        c.decode(errors="replace") if isinstance(c, bytes) else c
        for c in np.asarray(column).tolist()
    ]
    return ["" if m or c is None else str(c).strip() for c, m in zip(cells, masked, strict=True)]


def is_fill_value(text: str) -> bool:
    return bool(re.fullmatch(r"-?[\d.]+", text)) and parse(text)[0] in _FILLS


def are_filled(column: Any) -> np.ndarray:
    """Return whether each cell holds anything."""
    if getattr(column, "ndim", 0) != 1 or not hasattr(column, "dtype"):
        return np.ones(len(column), bool)
    is_given = ~np.ma.getmaskarray(column)
    if column.dtype.kind in "USO":
        return np.array([text.lower() not in BLANKS for text in texts(column)], bool)
    return is_given & np.isfinite(np.asarray(column)) if column.dtype.kind == "f" else is_given


def is_text(column: Any) -> bool:
    """Return whether it has one piece of text in each row."""
    return (
        getattr(column, "ndim", 0) == 1 and hasattr(column, "dtype") and column.dtype.kind in "USO"
    )


def some_filled(column: Any) -> Any:
    """Return a few hundred of the cells that hold anything, from all parts of the column."""
    rows = np.flatnonzero(are_filled(column))
    return column[rows[:: 1 + len(rows) // _SAMPLE]]


def bare_numbers(column: Any) -> np.ndarray:
    """Return its numbers as they stand, which are all NaN if it holds arrays or objects."""
    if getattr(column, "ndim", 0) != 1 or not hasattr(column, "dtype"):
        return np.full(len(column), np.nan)
    return numbers(column, "").values


def bracketed(name: str) -> str:
    """Return the unit or the remark at the end of a name."""
    found = _HEADER_UNIT.search(_heading(name))
    return next((part for part in found.groups() if part), "") if found else ""


def names_logarithm(name: str) -> bool:
    return bool(_LOG_NAME.search(without_unit(name)))


def stated_unit(column: Any) -> str:
    """Return the unit that the file or the header gives, or nothing."""
    if not (unit := str(column.unit or "").strip()):
        text = bracketed(column.name)
        return "" if is_remark(text) else text
    # Square brackets mean a logarithm at CDS, and mere brackets to everyone else.
    if unit == "[K]" and column.dtype.kind in "iuf":
        is_small = not (np.ma.asarray(column) > _MOST_LOG_KELVIN).any()
        return "log(K)" if is_small else "K"
    if unit.startswith("[") and names_logarithm(column.name):
        return f"log({unit.strip('[]')})"
    return unit


def numbers(column: Any, unit: str, is_error: bool = False, like: str = "") -> Numbers:
    """A column's numbers in `unit`. If it states no unit, it is taken to be in `like`."""
    if column.ndim != 1:
        raise ValueError(f"Column {column.name!r} holds arrays; choose one with a number a row.")
    found = np.full((len(column), 3), np.nan)
    if column.dtype.kind in "iuf":
        found[:, 0] = np.where(np.ma.getmaskarray(column), np.nan, np.asarray(column, dtype=float))
    elif len(column):
        cells = texts(column)
        if is_error:
            cells = [re.sub(r"^\$?\s*(±|\+/-|\\pm)", "", cell) for cell in cells]
        mark = decimal_mark(map(_tidy, cells[:5000]))
        found[:] = [parse(cell, mark, unit) for cell in cells]
    found[~(np.abs(found) < 1e19) | np.isin(found.round(3), _FILLS)] = np.nan
    stated = (stated_unit(column) or like) if unit else ""
    factor, offset = conversion(column.name, stated, unit, is_error)
    return Numbers(found[:, 0] * factor + offset, found[:, 1:] * factor)
