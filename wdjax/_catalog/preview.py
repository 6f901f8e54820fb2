"""What a command would fit, said without fitting anything."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from wdjax._catalog.reading.accounts import lines_of, notice_of
from wdjax._catalog.reading.companions import REASONS, brightness_margin
from wdjax._catalog.reading.entries import Entries, Entry, is_magnitude_given
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.reader import open_source
from wdjax._catalog.reading.systems import Systems
from wdjax._inputs.measurement import are_measurements
from wdjax._inputs.model import Model
from wdjax._inputs.star import CORRELATION
from wdjax._schema.bands import PHOTOMETRY
from wdjax._schema.flags import UnfitError
from wdjax._schema.measurements import KINDS

_WIDTH = 100
_MOST_REASONS = 4
_NOT_A_WHITE_DWARF = "its photometry is no white dwarf's"
_UNITS = {role: kind.unit for role, kind in KINDS.items()} | {"distance": "pc", "reddening": "mag"}
_UNITS |= dict.fromkeys(PHOTOMETRY, "mag") | dict.fromkeys(("min_age", "max_age"), "Gyr")


def _wrapped(text: str) -> Iterator[str]:
    yield from textwrap.wrap(
        text, _WIDTH, initial_indent="  ", subsequent_indent="      ", break_on_hyphens=False
    )


def _columns(entries: Entries) -> Iterator[str]:
    yield "Columns"
    for_blanks = entries.for_blanks
    for role, names in entries.chosen.items():
        if role.endswith("_err") or role in for_blanks.roles:
            continue
        errors, unit = entries.chosen.get(f"{role}_err"), entries.units.get(role)
        unit = unit or _UNITS.get(role.removeprefix("host_"), "")
        text = f"{role:<12} {names}" + f" [{unit}]" * bool(unit) + f" ± {errors}" * bool(errors)
        error_unit = entries.units.get(f"{role}_err")
        yield from _wrapped(text + f" [{error_unit}]" * bool(error_unit and error_unit != unit))
    if spare := [entries.chosen[role] for role in for_blanks.roles if not role.endswith("_err")]:
        yield from _wrapped(
            f"{'for blanks':<12} {', '.join(spare)} (a dry run --from photometry says more)"
        )
    left_out = {notice_of(entries.passed_over), *for_blanks.notices}
    notices = [text for text in entries.notices if text not in left_out]
    for title, lines in (("Passed over", lines_of(entries.passed_over)), ("Notices", notices)):
        yield from [title] * bool(lines)
        for line in lines:
            yield from _wrapped(line)


def _are_plainly_usable(entries: Entries) -> np.ndarray:
    """Return the rows that need no closer look, which are most of a large table."""
    measured = entries.measured
    is_plain = np.abs(entries.corr) <= CORRELATION.high
    is_plain[list(entries.faults)] = False
    are_given = [is_magnitude_given(band, *measured[band].T) for band in entries.bands]
    has_photometry = np.sum(are_given, axis=0) > 0
    for role in measured.keys() - {*entries.bands, "parallax", "extinction"}:
        is_spared = has_photometry & np.isnan(measured[role][:, 0])
        is_plain &= are_measurements(role, measured[role]) | is_spared
    if not entries.bands:
        return is_plain

    is_good = are_measurements("parallax", measured["parallax"])
    for band, is_given in zip(entries.bands, are_given, strict=True):
        is_good &= ~is_given | are_measurements("magnitude", measured[band])
    is_good &= (np.sum(are_given, axis=0) > 1) & (brightness_margin(entries) > 0)
    if "extinction" in measured:
        is_good &= ~(measured["extinction"][:, 0] < 0)
    return is_plain & np.where(has_photometry, is_good, "teff" in measured)


def _fault(entry: Entry) -> str:
    """Return why the row cannot be fitted, with no number in it so that like rows are counted."""
    try:
        star = entry.star()
        if star.photometry:
            from wdjax._inference.single.colours import check_white_dwarf

            check_white_dwarf(star)
    except UnfitError as error:
        if error.flag == "not_white_dwarf" and not entry.fault:
            return _NOT_A_WHITE_DWARF
        return re.sub(r" = \S+", "", str(error)).partition(";")[0].rstrip(".")
    return ""


def _counted(title: str, reasons: Iterable[str]) -> Iterator[str]:
    counts = Counter(filter(None, reasons)).most_common()
    for reason, count in counts[:_MOST_REASONS]:
        yield from _wrapped(f"{count:>6} {title}: {reason}")
    if rest := sum(count for _, count in counts[_MOST_REASONS:]):
        yield from _wrapped(f"{rest:>6} {title} for other reasons")


def _usable(entries: Entries, rows: np.ndarray) -> Iterator[str]:
    flags = entries.flags[rows].astype(str)
    is_assumed = np.char.find(flags, "assumed_atmosphere") >= 0
    parts = []
    for kind, count in Counter(entries.atmospheres[rows].tolist()).most_common():
        assumed = (is_assumed & (entries.atmospheres[rows] == kind)).sum()
        parts.append(f"{count} {kind}" + f" ({assumed} assumed)" * bool(assumed))
    yield from _wrapped(f"{len(rows):>6} to fit: {', '.join(parts) or 'none'}")
    if count := (np.char.find(flags, "from_photometry") >= 0).sum():
        yield from _wrapped(f"{count:>6} of those from their photometry")
    if count := (np.char.find(flags, "unresolved_binary") >= 0).sum():
        yield from _wrapped(f"{count:>6} of those flagged unresolved_binary by their type")


def preview_stars(
    table: Any, options: Reading, model: Model, drops_binaries: bool
) -> Iterator[str]:
    """Yield the lines that describe a catalogue. A history `drops_binaries`."""
    source, read = open_source(table, options)
    entries = read(source, options)
    entries.check_model(model)
    entries.check_ages(model)
    faults = np.full(len(source), "", object)
    for row in np.flatnonzero(~_are_plainly_usable(entries)).tolist():
        faults[row] = _fault(entries[row])
    if drops_binaries:
        is_binary = np.char.find(entries.flags, "unresolved_binary") >= 0
        faults[is_binary] = "its type is flagged unresolved_binary"
    faults[entries.repeats] = "it repeats another row"
    yield from _columns(entries)
    yield f"Rows: {len(source)}"
    yield from _usable(entries, np.flatnonzero(faults == ""))
    yield from _counted("unusable", faults)


def preview_systems(systems: Systems, model: Model) -> Iterator[str]:
    """Yield the lines that describe a table of systems."""
    entries, layout = systems.entries, systems.layout
    entries.check_model(model)
    entries.check_ages(model)
    is_listed = systems.system_of >= 0
    companions = np.array(REASONS, object)[systems.kinds.reason]
    faults = np.full(len(companions), "", object)
    is_plain = np.ones(len(companions), bool)
    is_plain[companions == ""] = _are_plainly_usable(entries) & (not systems.may_repeat)
    for number in np.unique(systems.system_of[~is_plain & is_listed]):
        for row, star in zip(layout.rows[number], systems[number].stars, strict=True):
            fault = _fault(star.entry) if star.entry and not is_plain[row] else ""
            companions[row] = fault if fault == _NOT_A_WHITE_DWARF else star.reason
            faults[row] = "" if companions[row] else fault
    is_fitted = is_listed & (companions == "") & (faults == "")
    sizes = Counter(np.bincount(systems.system_of[is_fitted], minlength=len(layout.rows)).tolist())

    yield from _columns(entries)
    yield f"Systems: {len(layout.rows)}. {layout.description}"
    yield from _wrapped(", ".join(f"{sizes[n]} with {n} white dwarf(s)" for n in sorted(sizes)))
    yield f"Stars: {is_listed.sum()}"
    yield from _usable(entries, np.flatnonzero(is_fitted[~systems.kinds.is_companion]))
    yield from _counted("companion(s)", companions[is_listed])
    yield from _counted("unusable", faults)
