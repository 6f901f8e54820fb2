"""A table of results for a paper."""

import re
import string
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from wdjax._inputs.options import choice
from wdjax._io import cells
from wdjax._io.latex import as_latex
from wdjax._results.formatting import LEAST_CHANCE, lower_limit, rounded
from wdjax._results.journals import STYLES, Sheet
from wdjax._results.names import name_column
from wdjax._results.opening import result_name, table_of
from wdjax._schema.flags import FLAGS, NOTES
from wdjax._schema.variables import SOURCES_OF_ERROR, STATISTICS, UNITS, VARIABLES

_USUAL = ("total_age", "cooling_age", "ms_age", "final_mass", "initial_mass")
_SYMBOLS = {
    **{
        "total_age": r"t_\mathrm{tot}",
        "cooling_age": r"t_\mathrm{cool}",
        "ms_age": r"t_\mathrm{MS}",
    },
    **{"final_mass": r"M_\mathrm{f}", "initial_mass": r"M_\mathrm{i}", "teff": r"T_\mathrm{eff}"},
    **{"logg": r"\log g", "radius": "R", "luminosity": "L", "distance": "d", "delay": r"\tau"},
}
_SYMBOLS |= {
    "undelayed_age": r"t_\mathrm{und}",
    "p_delayed": r"P_\mathrm{delay}",
    "total_age_lower_limit": r"t_\mathrm{min}",
}
_MEANINGS = {name: variable.meaning for name, variable in VARIABLES.items()} | {
    "undelayed_age": "total age if the star neither merged nor stalled",
    "p_delayed": "probability that it did either",
    "total_age_lower_limit": r"95\% lower limit, where the total age is set mostly by the prior",
}
_SIGMAS = {
    f"total_age_sigma_{source}": rf"\sigma_\mathrm{{{symbol}}}"
    for source, symbol in zip(SOURCES_OF_ERROR, ("data", "IFMR", "cool", "MS", "iso"), strict=True)
}
_NOTHING = r"\dots"
_LETTERS = [*string.ascii_lowercase, *(2 * letter for letter in string.ascii_lowercase)]


class _Column(NamedTuple):
    head: str
    unit: str
    cells: list[str]


def _unit(unit: Any) -> str:
    text = str(unit or "")
    if solar := re.fullmatch(r"sol(\w)\w+", text):
        return rf"($\mathrm{{{solar[1]}}}_\odot$)"
    return f"({as_latex(text)})" if text else ""


def _estimates(table: Table, name: str) -> _Column:
    own = (table[result_name(table, f"{name}_{part}")] for part in STATISTICS)
    rows = np.transpose([cells.numbers(column, "").values for column in own])
    texts = [
        "${0}^{{+{2}}}_{{-{1}}}$".format(*rounded(*row)) if np.isfinite(row).all() else _NOTHING
        for row in rows
    ]
    head = (
        f"${_SYMBOLS[name]}$" if name in _SYMBOLS else as_latex(name.replace("_", " ").capitalize())
    )
    return _Column(head, _unit(UNITS.get(name)), texts)


def _plain(table: Table, name: str) -> _Column:
    column = table[name]
    if column.ndim != 1:
        raise ValueError(f"Column {name!r} holds arrays; choose one with a value a row.")
    texts = list(map(as_latex, cells.texts(column)))
    if column.dtype.kind == "f":
        form = ".3g" if name.removeprefix("wdjax_").startswith(("p_", "ln_", "chi2")) else ".8g"
        form = ".2f" if name in (*_SIGMAS, "p_delayed") else form
        values = np.ma.filled(np.ma.asarray(column), np.nan)
        texts = [
            f"{value:{form}}".replace("-", "$-$") if np.isfinite(value) else "" for value in values
        ]
    symbol = _SIGMAS.get(name, _SYMBOLS["p_delayed"] * (name == "p_delayed"))
    head = f"${symbol}$" if symbol else as_latex(name)
    head = "White dwarf" if name == "white_dwarf" else head
    return _Column(head, _unit(column.unit), [text or _NOTHING for text in texts])


def _numbers(table: Table, name: str) -> np.ndarray:
    """Return a result's column, which is NaN if the result lacks it."""
    if name not in table.colnames:
        return np.full(len(table), np.nan)
    return cells.numbers(table[result_name(table, name)], "").values


def _flags_of(table: Table) -> list[list[str]]:
    if "flags" not in table.colnames:
        return [[] for _ in table]
    listed = cells.texts(table[result_name(table, "flags")])
    return [[flag for flag in FLAGS if flag in text.split(",")] for text in listed]


def _lower_limits(table: Table) -> _Column:
    rows = zip(_numbers(table, "total_age_lower_limit"), _flags_of(table), strict=True)
    texts = [
        f"$>{lower_limit(limit)}$" if limit > 0 and "prior_dominated" in flags else _NOTHING
        for limit, flags in rows
    ]
    return _Column(f"${_SYMBOLS['total_age_lower_limit']}$", _unit("Gyr"), texts)


def _ages_to_quote(table: Table) -> list[str]:
    """Return those columns that come before the total age, and that some row needs."""
    has_limits = set(_lower_limits(table).cells) - {_NOTHING}
    has_delays = (_numbers(table, "p_delayed") >= LEAST_CHANCE).any()
    return ["total_age_lower_limit"] * bool(has_limits) + ["undelayed_age", "p_delayed"] * bool(
        has_delays
    )


def _column(table: Table, name: str) -> _Column:
    if name == "total_age_lower_limit" and name in table.colnames:
        return _lower_limits(table)
    if f"{name}_median" in table.colnames:
        return _estimates(table, name)
    if name not in table.colnames:
        stems = dict.fromkeys(re.sub(f"_({'|'.join(STATISTICS)})$", "", n) for n in table.colnames)
        raise ValueError(f"The table has no column {name!r}; choose from {', '.join(stems)}.")
    return _plain(table, name)


def _default_columns(table: Table) -> list[str]:
    if "birth_share_median" in table.colnames:
        return ["min_age", "max_age", "birth_share"]
    if "value_median" in table.colnames:
        return ["initial_mass", "value"]
    if not (found := [name for name in _USUAL if f"{name}_median" in table.colnames]):
        raise ValueError("This table has no results; date its stars first, with wdjax catalog.")
    if "white_dwarf" in table.colnames and "ms_age" not in found:
        found = ["name", "white_dwarf", "teff", "logg", "final_mass", "cooling_age", "total_age"]
    if "total_age" in found:
        place = found.index("total_age")
        found[place:place] = _ages_to_quote(table)
    return found + [name for name in _SIGMAS if name in table.colnames]


def _has_result(table: Table) -> np.ndarray:
    """Return the rows to show. Those of a cluster's other stars would only repeat its age."""
    names = [name for name in _USUAL if f"{name}_median" in table.colnames]
    if "final_mass" in names and "cluster" in str(table.meta.get("selection")):
        names = ["final_mass"]
    if not (names and "reason" in table.colnames):
        return np.ones(len(table), bool)
    are_filled = [cells.are_filled(table[result_name(table, f"{n}_median")]) for n in names]
    has_result = np.any(are_filled, axis=0)
    return has_result if has_result.any() else ~has_result


def _notes(table: Table, names: Sequence[str]) -> Iterator[str]:
    low, high = np.ravel(table.meta.get("percentiles", (16, 84))).astype(float)
    yield f"Values are medians, and their errors reach percentiles {low:g} and {high:g}."
    meanings = [
        f"${_SYMBOLS[n]}$: {_MEANINGS[n]}"
        for n in names
        if n in _SYMBOLS and n not in ("teff", "logg")
    ]
    yield "; ".join(meanings) + "." * bool(meanings)
    if _SIGMAS.keys() & set(names):
        yield (
            r"The posteriors are pooled over models. Each $\sigma$ is a part of the error of the "
            "total age: from the data, the IFMRs, the cooling tracks and the progenitor lifetimes"
            + ", and from the hosts' isochrones" * ("total_age_sigma_isochrones" in names)
            + "."
        )


def latex(result: Any, style: str = "aastex", columns: Sequence[str] | None = None) -> str:
    """A table for a paper, with values rounded by their errors and flags as footnotes.

    Args:
        result: A fit, a list of fits, a table of results, or the path of a file of either.
        style: "aastex", "mnras" or "aa".
        columns: Those to show after the name: quantities such as "total_age", and any other
            columns. By default the three ages and both masses, after any lower limit and any age
            without a delay. A column of text that comes first
            is taken as the name.

    Returns:
        The text of the table, for `\\input` in a document of that journal's class.
    """
    style, table = choice("style", style, tuple(STYLES)), table_of(result)
    names = [columns] if isinstance(columns, str) else list(columns or _default_columns(table))
    has_result = _has_result(table)
    count = (~has_result).sum()
    left_out = f"{count} row(s) with no result of their own are left out." * bool(count)
    numbers = [str(row + 1) for row in np.flatnonzero(has_result)]
    table = table[has_result]
    is_text = names[0] in table.colnames and table[names[0]].dtype.kind in "USO"
    label = names[0] if is_text else name_column(table)
    shown = [_column(table, name) for name in names if name != label]
    first = _plain(table, label) if label else _Column("Row", "", numbers)

    flags = _flags_of(table)
    # A note that holds for every row needs no mark on each.
    general = [flag for flag in NOTES if all(flag in own for own in flags)]
    flags = [[flag for flag in own if flag not in general] for own in flags]
    marked = sorted(dict.fromkeys(flag for own in flags for flag in own), key=NOTES.__contains__)
    letters = dict(zip(marked, _LETTERS, strict=False))
    marks = [",".join(sorted(letters[flag] for flag in own)) for own in flags]
    footnotes = {
        letter: "Note: " * (flag in NOTES) + as_latex(FLAGS[flag].footnote)
        for flag, letter in letters.items()
    }
    remarks = [
        *_notes(table, names),
        left_out,
        *(f"In every row: {as_latex(FLAGS[f].footnote)}" for f in general),
    ]
    heads, units, by_column = zip(
        first._replace(head=first.head[:1].upper() + first.head[1:]), *shown, strict=True
    )
    rows = list(zip(*by_column, strict=True))
    sheet = Sheet(heads, units, rows, marks, " ".join(filter(None, remarks)), footnotes)
    return "\n".join(STYLES[style](sheet)) + "\n"
