"""A table's measurements as plain arrays, and each row of them as what `Star` takes."""

import json
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from wdjax._inputs.companion import AGE_LIMITS
from wdjax._inputs.model import FREE_IFMR, Model
from wdjax._inputs.star import Star
from wdjax._schema.bands import PHOTOMETRY, bands_among
from wdjax._schema.flags import UnfitError
from wdjax._schema.measurements import KINDS, MASS_INDICATORS, SUPPLIED_ERRORS

Measured = dict[str, np.ndarray]  # by role, each with a row for each of the table's

TYPED_OTHERWISE = "Its spectral type is no white dwarf's; if that is wrong, leave the type blank."


def _has_error(parts: list[float]) -> bool:
    return parts[1] > 0 and parts[2] > 0


def is_magnitude_given(band: str, value: Any, below: Any, above: Any) -> Any:
    """For one row or for all. A magnitude of exactly zero stands for none."""
    is_real = (abs(value) < KINDS["magnitude"].high) & ((value != 0) | ("-" in band))
    return is_real & (below > 0) & (above > 0)


def given_as(role: str, parts: list[float]) -> Any:
    """A value with its two errors, or alone where it has none and may be exact."""
    return parts[0] if KINDS[role].may_be_exact and not _has_error(parts) else parts


class Entry(NamedTuple):
    """One row."""

    arguments: dict[str, Any]  # of `Star`
    flags: list[str]
    fault: str  # why the row is known to be bad

    def star(self) -> Star:
        try:
            if not self.fault:
                return Star(**self.arguments)
        except ValueError as error:
            raise UnfitError(str(error)) from None
        flag = "not_white_dwarf" if self.fault == TYPED_OTHERWISE else "bad_input"
        raise UnfitError(self.fault, flag)


class ForBlanks(NamedTuple):
    """The roles and notices that concern only the rows that lack a Teff or a log g."""

    roles: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()


@dataclass
class Entries:
    """Plain arrays with a row for each of the table's."""

    atmospheres: np.ndarray
    flags: np.ndarray  # separated by spaces
    corr: np.ndarray
    faults: dict[int, str]  # of rows that are no star's
    measured: dict[str, np.ndarray] = field(default_factory=dict)  # value and two errors, by role
    others: dict[str, np.ndarray] = field(default_factory=dict)  # `Star`'s other fields, by name
    kept_error: dict[str, np.ndarray] = field(default_factory=dict)  # its share after any floor
    chosen: dict[str, str] = field(default_factory=dict)  # the columns, for the record
    units: dict[str, str] = field(default_factory=dict)  # that those columns state, by role
    passed_over: dict[str, list[str]] = field(default_factory=dict)  # under how to use them
    notices: list[str] = field(default_factory=list)
    columns_in_3d: list[str] = field(default_factory=list)  # among those chosen
    for_blanks: ForBlanks = field(default_factory=ForBlanks)
    repeats: list[int] = field(default_factory=list)  # rows of a volume that others list too
    made_apparent: Collection[str] = ()  # the columns that held absolute magnitudes
    clock_data: Collection[str] = ()  # what is measured of any companions, for their clocks

    @classmethod
    def of_measured(cls, count: int, measured: Measured) -> "Entries":
        """Return so many rows that have these measurements, and nothing else."""
        return cls(np.full(count, ""), np.full(count, ""), np.zeros(count), {}, measured)

    @property
    def bands(self) -> tuple[str, ...]:
        return bands_among(self.measured)

    def record(self) -> dict[str, str]:
        """Return how the table was read, for a result's metadata."""
        return {
            "columns_used": json.dumps(self.chosen),
            "columns_passed_over": json.dumps(self.passed_over),
            "notices": json.dumps(self.notices),
        } | ({"clock_data": ",".join(self.clock_data)} if self.clock_data else {})

    def check_model(self, model: Model) -> None:
        """Refuse a correction that these columns cannot take."""
        if "distance" in self.chosen and model.parallax_zero_point:
            raise ValueError("parallax_zero_point is for parallaxes, not distances; leave it out.")
        if self.columns_in_3d and model.correct_3d:
            raise ValueError(
                f"Column {self.columns_in_3d[0]!r} already holds 3D values; leave out --correct-3d "
                "(correct_3d=), or name the 1D columns with --column."
            )

    def check_ages(self, model: Model) -> None:
        """Refuse a model that needs a known age, if no row has one."""
        has_ages = self.clock_data or self.chosen.keys() & {"total_age", *AGE_LIMITS}
        if model.ifmr == FREE_IFMR and not has_ages:
            raise ValueError(
                'ifmr="free" needs a known age; give one for every row with --total-age '
                "(total_age=), or name its column with --column total_age=NAME."
            )

    def part(self, rows: range) -> "Entries":
        cut = slice(rows.start, rows.stop)
        faults = {k - rows.start: fault for k, fault in self.faults.items() if k in rows}
        measured = {role: values[cut] for role, values in self.measured.items()}
        others = {name: values[cut] for name, values in self.others.items()}
        return Entries(
            self.atmospheres[cut], self.flags[cut], self.corr[cut], faults, measured, others
        )

    def __getitem__(self, row: int) -> Entry:
        entry: dict[str, Any] = {"atmosphere": str(self.atmospheres[row])}
        magnitudes = {}
        for role, rows in self.measured.items():
            value, *_ = parts = rows[row].tolist()
            if role in PHOTOMETRY:
                if is_magnitude_given(role, *parts):
                    magnitudes[role] = parts
            elif not np.isnan(value):
                entry[role] = given_as(role, parts)
        for name, values in self.others.items():
            if not np.isnan(values[row]).any():
                entry[name] = values[row].tolist()
        if "proper_motion" in entry:
            motions = entry["proper_motion"]
            entry["proper_motion"] = [own if own[1] > 0 else own[0] for own in motions]
        if "teff" in entry and "logg" in entry:
            entry["corr"] = float(self.corr[row])
        has_photometry = magnitudes and ("teff" not in entry or "parallax" in entry)
        if has_photometry or (self.bands and "teff" not in self.measured):
            entry["photometry"], lacking = magnitudes, []
        else:
            unused = ["extinction"] + ["parallax"] * ("proper_motion" not in entry)
            entry = {name: value for name, value in entry.items() if name not in unused}
            lacking = [] if "teff" in entry else ["teff"]
            lacking += [] if entry.keys() & set(MASS_INDICATORS) else ["logg"]
        fault = f"No usable value of {' or '.join(lacking)}." * bool(lacking)
        for role in (role for role in SUPPLIED_ERRORS if np.isnan(entry.get(role, 0)).any()):
            option = role.replace("_", "-")
            fault = fault or f"Its {role} has no error; supply one with --{option}-error (errors=)."
        return Entry(entry, str(self.flags[row]).split(), self.faults.get(row, fault))
