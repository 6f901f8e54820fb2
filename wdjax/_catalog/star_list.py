"""From a table to a list of `Star`s."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from wdjax._catalog.reading.measuring import checked_reading
from wdjax._catalog.reading.reader import open_source
from wdjax._inputs.model import Model, checked_model
from wdjax._inputs.star import Star
from wdjax._results.names import row_names
from wdjax._schema.flags import NOTES, FitWarning, UnfitError, warning_text

_MOST_REASONS = 3


class Stars(list):
    """A list of `Star`s, whose `rows` are their positions in the table that they came from."""

    def __init__(self, by_row: Mapping[int, Star]) -> None:
        super().__init__(by_row.values())
        self.rows = np.array(list(by_row), int)


def warn_of_left_out(faults: Mapping[int, UnfitError]) -> None:
    if faults:
        first = sorted(faults)[:_MOST_REASONS]
        reasons = " ".join(f"Row {row}: {faults[row]}" for row in first)
        text = f"{len(faults)} row(s) are left out, and `rows` lists those that are kept. {reasons}"
        warnings.warn(f"{text} [bad_member]", FitWarning, 3)


def _warn_of_listed(flags: Iterable[str]) -> None:
    """A `Star` has no place for the flags that a table gives its row."""
    for flag, count in Counter(flags).items():
        if flag not in NOTES:
            warnings.warn(f"{count} row(s): {warning_text(flag)}", FitWarning, 3)


def read_stars(table: Any, model: Model | None = None, **reading: Any) -> Stars:
    """Read a table as `fit_catalog` does, and return its stars without fitting them.

    Args:
        table: A path, an astropy Table, a pandas DataFrame or a dict of columns.
        model: It decides what is read, such as the velocities, and the atmosphere of a row with no
            type. Under `robust_photometry` a high RUWE or flux excess widens the errors here. Its
            other corrections and its dust are left for the fit to apply.
        **reading: The options of `fit_catalog` from `columns` to `helium_solution`, and from
            `units` to `total_age`.

    Returns:
        A list of `Star`s, with the table's names. A row that is no usable star is left out with a
        `FitWarning`, so use the list's `rows`, the positions of those that are kept, to pick
        their values from your other columns.
    """
    options = checked_reading(reading, checked_model(model))
    source, read = open_source(table, options)
    entries = read(source, options)
    entries.check_model(options.model)
    stars = {}
    faults = {}
    for row, name in enumerate(row_names(source)):
        entry = entries[row]
        try:
            stars[row] = entry._replace(arguments=entry.arguments | {"name": name or None}).star()
        except UnfitError as error:
            faults[row] = error
    if not stars:
        raise ValueError(f"No row of the table is a usable star. {next(iter(faults.values()), '')}")
    warn_of_left_out(faults)
    _warn_of_listed(flag for row in stars for flag in entries.flags[row].split())
    return Stars(stars)
