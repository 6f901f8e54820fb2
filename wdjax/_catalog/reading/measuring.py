"""A quantity's values and errors from its columns, in wdjax's units."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Column, Table

from wdjax._catalog.reading.columns import Columns
from wdjax._catalog.reading.entries import ForBlanks, Measured
from wdjax._catalog.reading.errors import errors_of, may_be_bound
from wdjax._catalog.reading.limits import signs_of, without_signs
from wdjax._catalog.reading.matching import meanings
from wdjax._inputs.measurement import (
    Measurement,
    errors_from_dex,
    measurement,
    number_or_measurement,
    relative_error,
)
from wdjax._inputs.model import Model
from wdjax._inputs.options import choice
from wdjax._inputs.sky import MOTION
from wdjax._io import cells, units
from wdjax._schema.bands import COLOURS, PHOTOMETRY, SURVEY_OF
from wdjax._schema.measurements import KINDS, SUPPLIED_ERRORS, Kind

FOR_EVERY_ROW = "for every row"  # ends the record of a value that stands in for a column
_LARGEST_ERRORS = {"logg": 9.0, "magnitude": 5.0}  # from these up, an error is a fill value
_SLIGHT = 0.1  # mag or mas
_KINDS = KINDS | {"distance": Kind("pc", 0, np.inf), "reddening": KINDS["extinction"]}
_KINDS |= {"pmra": MOTION, "pmdec": MOTION}


class Reading(NamedTuple):
    """The user's options for reading a table."""

    columns: Mapping[str, str] | None = None
    errors: Mapping[str, float | str] | None = None
    floors: Mapping[str, float | str] | None = None
    atmosphere: str | None = None
    use: str | None = None
    bands: Sequence[str] | None = None
    gaia_release: str | int | None = None
    helium_solution: str | None = None
    units: Mapping[str, Any] | None = None
    survey: str | None = None
    # One value for every row.
    extinction: Any = None
    parallax: Any = None
    total_age: Any = None
    marks: Sequence[str] | None = None  # for tables of systems
    # These decide what else is needed, and are no options of their own.
    model: Model = Model()
    is_volume: bool = False  # all the stars of a volume, in which each counts once


def _kind_name(role: str) -> str:
    return "magnitude" if role in PHOTOMETRY else role


def supplied_amount(
    option: str, given: Mapping[str, Any] | None, role: str, values: np.ndarray
) -> Any:
    """A supplied error or floor for each row: a number, or a percentage such as "2%"."""
    given = {choice(f"key of {option}", k, SUPPLIED_ERRORS): v for k, v in (given or {}).items()}
    if given.get(kind := _kind_name(role)) is None:
        return None
    text = str(given[kind]).strip()
    try:
        size = float(text.removesuffix("%"))
    except ValueError:
        size = np.nan
    if not 0 <= size < np.inf or (size == 0 and option == "errors"):
        raise ValueError(f"{option}: {kind} = {text} must be a positive number or percentage.")
    if role == "teff" and 0 < size < 1 and not text.endswith("%"):
        raise ValueError(
            f"{option}: teff = {text} would be in K; for a fraction write {100 * size:g}%."
        )
    size *= np.sqrt(1 + (role in COLOURS))
    if text.endswith("%"):
        return relative_error(size / 100, values, KINDS[kind])
    return np.full(len(values), size)


def no_errors(role: str, name: str) -> ValueError:
    kind = _kind_name(role)
    cure = f"Name their column with --column {role}_err=NAME"
    supplied = {
        "teff": {"teff": "2%", "logg": "0.05"},
        "mass": {"mass": "0.03"},
        "parallax": {"parallax": "0.1", "magnitude": "0.01"},
        "distance": {"parallax": "1%"},
    }.get({"logg": "teff", "magnitude": "parallax"}.get(kind, kind))
    if supplied:
        flags = " ".join(f"--{key}-error {size}" for key, size in supplied.items())
        cure += f", or supply them, as {flags} (errors={supplied})"
    return ValueError(f"Column {name!r} ({role}) has no errors. {cure}.")


def typical(values: np.ndarray) -> float:
    """The median of the numbers that are there; NaN if none is."""
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else np.nan


def _is_logarithm(column: Any, kind: Kind) -> bool:
    """Of a quantity that is not one by nature."""
    says_so = units.under_logarithm(cells.stated_unit(column)) is not None
    return not kind.unit.startswith(("dex", "mag")) and bool(
        says_so or cells.names_logarithm(column.name)
    )


def _from_logarithm(column: Any, kind: Kind) -> cells.Numbers:
    logs, errors = cells.numbers(column, "")
    stated = cells.stated_unit(column)
    inner = units.under_logarithm(stated)
    stated = stated if inner is None else inner
    if not stated and kind.unit == "Gyr" and typical(logs) > 5:
        stated = "yr"
    values = 10 ** np.minimum(logs, 99) * units.conversion(column.name, stated, kind.unit, False)[0]
    return cells.Numbers(values, np.column_stack(errors_from_dex(values, *errors.T)))


def _errors(column: Any, of: Any, values: np.ndarray, kind: Kind, side: int) -> np.ndarray:
    """Return one side's errors, which may be listed in percent or in dex."""
    stated = cells.stated_unit(column)
    if stated in ("%", "percent"):
        return relative_error(cells.bare_numbers(column) / 100, values, kind)
    if _is_logarithm(column, kind) or (_is_logarithm(of, kind) and not stated):
        size = cells.bare_numbers(column).clip(-99, 99)
        return np.sign(size) * errors_from_dex(values, abs(size), abs(size))[side]
    return cells.numbers(column, kind.unit, True, cells.stated_unit(of)).values


class Measurer:
    """Reads columns, and keeps a record of those that it used and of what the user should know.

    One that `assumes_gaia_errors` gives typical errors to Gaia's bands where the table has none.
    """

    def __init__(self, table: Table, options: Reading, assumes_gaia_errors: bool = False) -> None:
        self.table, self.options = table, options
        self.columns = Columns(table, options.columns)
        self.assumes_gaia_errors = assumes_gaia_errors
        self.chosen: dict[str, list[str]] = {}
        self.notices: list[str] = []
        self.for_blanks = ForBlanks()
        self.explained: set[str] = set()  # unused columns that a notice of their own covers
        self.is_survey_used = False  # the one that the user named
        self.made_apparent: list[str] = []  # columns of absolute magnitudes
        self.gaias_own: list[str] = []  # Teff and log g from main-sequence models

    @property
    def accounted(self) -> set[str]:
        """The columns that were used, or that the user has been told about."""
        return self.explained.union(*self.chosen.values())

    def explain(self, names: Iterable[str], notice: str) -> None:
        self.explained.update(names)
        self.notices.append(notice)

    def for_every_row(self, role: str) -> np.ndarray | None:
        """Return the one value that the user gave for all rows, shaped as `completed` gives it."""
        if (given := getattr(self.options, role)) is None:
            return None
        twin = {"parallax": "distance", "extinction": "reddening"}.get(role)
        for named in self.columns.named.keys() & {role, twin}:
            flag = role.replace("_", "-")
            raise ValueError(f"Give either --{flag} ({role}=) or a column for {named}, not both.")
        found = (number_or_measurement if KINDS[role].may_be_exact else measurement)(role, given)
        parts = found if isinstance(found, Measurement) else (found, np.nan, np.nan)
        self.chosen[role] = [f"{parts[0]:g} {FOR_EVERY_ROW}"]
        return np.tile([*parts, 1.0], (len(self.table), 1))

    def note(self, role: str, *names: str) -> None:
        self.chosen[role] = list(dict.fromkeys([*self.chosen.get(role, []), *names]))

    def bare(self, name: str) -> np.ndarray:
        return cells.bare_numbers(self.table[name])

    def _error_columns(self, name: str, sources: tuple[str, str]) -> list[Any]:
        """Return both columns. Bounds that lie either side of the value are made into errors."""
        columns = [self.table[source] for source in sources]
        if sources[0] != sources[1] and may_be_bound(sources[0]):
            gaps = self.bare(name) - self.bare(sources[0]), self.bare(sources[1]) - self.bare(name)
            if typical(np.minimum(*gaps)) >= 0:
                return [
                    Column(gap, c.name, unit=c.unit) for gap, c in zip(gaps, columns, strict=True)
                ]
        return columns

    def _note_cells(self, column: Any, is_lost: np.ndarray) -> None:
        texts = cells.texts(column[is_lost]) if column.dtype.kind in "USO" else []
        texts = [text for text in texts if text.lower() not in cells.BLANKS]
        if texts := [text for text in texts if np.isnan(cells.parse(text)[0])]:
            self.notices.append(
                f"{len(texts)} cell(s) of {column.name} are no numbers, as {texts[0][:30]!r}, and "
                "count as blank."
            )

    def _values(self, role: str, name: str, kind: Kind, sign: str = "") -> cells.Numbers:
        """Read a column. Limits count as blank, but for those that have this `sign`."""
        signs = signs_of(self.columns, role, name)
        column = without_signs(self.table[name]) if signs.any() else self.table[name]
        if _is_logarithm(column, kind):
            values, errors = _from_logarithm(column, kind)
        else:
            values, errors = cells.numbers(column, kind.unit)
        self.note(role, name)
        self._note_cells(column, np.isnan(values))
        if (is_limit := (signs != "") & (signs != sign) & np.isfinite(values)).any():
            what = "limits of the other kind" if sign else "limits"
            cure = "; a system's table takes --column min_age=NAME" * (role == "total_age")
            self.notices.append(
                f"{is_limit.sum()} value(s) of {name} are {what}, and are not used{cure}."
            )
        remark = "" if cells.stated_unit(column) else cells.bracketed(name)
        if remark and not kind.unit.startswith(("dex", "mag")):
            self.notices.append(
                f"In {name!r}, {remark!r} is taken for a remark, and the unit for {kind.unit}; "
                "--unit NAME=UNIT (units=) decides."
            )
        return cells.Numbers(np.where(is_limit, np.nan, values), errors)

    def age_limit(self, role: str, name: str) -> np.ndarray:
        """Read a column of `min_age` or `max_age`, whose cells may have the sign."""
        return self._values(
            role, name, KINDS["total_age"], ">" if role == "min_age" else "<"
        ).values

    def read(self, role: str, name: str) -> cells.Numbers:
        """What the table itself gives."""
        kind, column = _KINDS[_kind_name(role)], self.table[name]
        if getattr(column, "ndim", 0) != 1:
            raise ValueError(f"Column {name!r} holds arrays; choose one with a number a row.")
        values, errors = self._values(role, name, kind)
        if sources := errors_of(self.columns, role, name):
            sides = enumerate(self._error_columns(name, sources))
            low, high = (_errors(own, column, values, kind, side) for side, own in sides)
            # Of two errors, the lower is often written with its sign.
            errors = np.column_stack([low if sources[0] == sources[1] else np.abs(low), high])
            self.note(f"{role}_err", *sources)
            is_stated = cells.stated_unit(self.table[sources[1]])
            if role == "teff" and typical(high[high > 0]) < 0.5 and not is_stated:
                raise ValueError(
                    f"Column {sources[1]!r} would be errors of {typical(high[high > 0]):.2g} K; "
                    f"give its unit with --unit {sources[1]}=dex (units=), or in the header, as "
                    f"'{sources[1]} [dex]' or [kK]."
                )
            if SURVEY_OF.get(role) in ("2MASS", "WISE"):
                is_limit = np.isfinite(values) & ~(high < _LARGEST_ERRORS["magnitude"])
                values = np.where(is_limit, np.nan, values)
                if is_limit.any():
                    self.notices.append(
                        f"{is_limit.sum()} value(s) of {name} have a blank error, which marks an "
                        "upper limit, and are not used."
                    )
        return cells.Numbers(values, errors)

    def correction_of(self, role: str, plain: str) -> str | None:
        """Return a column that holds this one with a slight correction, such as Gaia's to G."""
        for match in self.columns.matches(role) * (role not in self.columns.named):
            if match.column != plain and "corrected" in meanings(match.affixes):
                if not abs(typical(self.bare(match.column) - self.bare(plain))) > _SLIGHT:
                    return match.column
                self.explain(
                    [match.column],
                    f"Column {match.column!r} is not used, as it is far from {plain}; "
                    f"--column {role}=NAME decides.",
                )
        return None

    def overlaid(
        self, role: str, plain: tuple[np.ndarray, np.ndarray], name: str | None
    ) -> cells.Numbers:
        """Return the values and errors, with those of a better column wherever that has them."""
        values, errors = plain
        if name is not None:
            better = self.read(role, name)
            values = np.where(np.isnan(better.values), values, better.values)
            errors = np.where(better.errors > 0, better.errors, errors)
        return cells.Numbers(values, errors)

    def completed(self, role: str, found: cells.Numbers) -> np.ndarray:
        """(rows, 4): value, errors below and above, and the share of the error that is its own."""
        values, errors = found
        errors = np.where(errors >= _LARGEST_ERRORS.get(_kind_name(role), np.inf), np.nan, errors)
        if (supplied := supplied_amount("errors", self.options.errors, role, values)) is not None:
            errors = np.where(errors > 0, errors, supplied[:, None])
        total = errors
        if (floor := supplied_amount("floors", self.options.floors, role, values)) is not None:
            total = np.where(errors > 0, np.hypot(errors, floor[:, None]), errors)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.column_stack([values, total, np.nan_to_num(errors[:, 0] / total[:, 0])])

    def measure(
        self, role: str, name: str, needs_error: bool = True, better: str | None = None
    ) -> np.ndarray:
        rows = self.completed(role, self.overlaid(role, self.read(role, name), better))
        if needs_error and lacks_errors(rows):
            raise no_errors(role, name)
        return rows

    def renamed(self, measured: Measured, band: str, other: str) -> Measured:
        """Return the measurements with this band taken for another, and record that."""
        roles = {band: other, f"{band}_err": f"{other}_err"}
        self.chosen = {roles.get(role, role): names for role, names in self.chosen.items()}
        return {roles.get(role, role): rows for role, rows in measured.items()}

    def forget(self, role: str) -> None:
        self.chosen = {k: v for k, v in self.chosen.items() if k not in (role, f"{role}_err")}


def lacks_errors(rows: np.ndarray) -> bool:
    return not (rows[:, 1:3] > 0).any() and not np.isnan(rows[:, 0]).all()


def checked_reading(given: Mapping[str, Any], model: Model) -> Reading:
    known = [name for name in Reading._fields if name not in ("model", "is_volume")]
    for name in given.keys() - set(known):
        raise TypeError(f"Unknown argument {name!r}; for reading there are {', '.join(known)}.")
    return Reading(**given, model=model)


def reading_for_history(given: Mapping[str, Any], model: Model) -> Reading:
    for name in ("total_age", "parallax"):
        if given.get(name) is not None:
            raise ValueError(f"The stars of a volume do not share one {name}; leave it out.")
    return checked_reading(given, model)._replace(is_volume=True)
