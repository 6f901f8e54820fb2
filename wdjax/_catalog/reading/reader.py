"""From a table to the measurements of each of its rows."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.units import Unit

from wdjax._catalog.reading import gaia
from wdjax._catalog.reading.accounts import PassedOver, notice_of, passed_over
from wdjax._catalog.reading.astrometry import read_positions, read_velocities
from wdjax._catalog.reading.atmospheres import Atmospheres, read_atmospheres, use_mixed_solution
from wdjax._catalog.reading.bands import asked_survey, find_bands
from wdjax._catalog.reading.blanks import Rows, with_photometry_for_blanks
from wdjax._catalog.reading.choosing import choose, with_masses
from wdjax._catalog.reading.columns import Columns
from wdjax._catalog.reading.corrected import corrected_rows
from wdjax._catalog.reading.entries import TYPED_OTHERWISE, Entries, Measured
from wdjax._catalog.reading.links import read_correlation
from wdjax._catalog.reading.listed import OTHER_FIELDS, listed_stars, other_fields, table_of
from wdjax._catalog.reading.measuring import Measurer, Reading, lacks_errors
from wdjax._catalog.reading.quality import listed_flags
from wdjax._catalog.reading.remarks import says_3d
from wdjax._catalog.reading.repeats import repeats_in_volume
from wdjax._catalog.reading.solutions import Solutions, in_3d
from wdjax._inputs.model import untyped_atmosphere
from wdjax._inputs.options import choice
from wdjax._inputs.spectral_type import FEATURELESS_BELOW
from wdjax._io import cells, units
from wdjax._io.reading import read_table
from wdjax._io.rows import MISALIGNED, Hints
from wdjax._schema.bands import PHOTOMETRY, bands_among
from wdjax._schema.measurements import MASS_INDICATORS, MEASUREMENTS

log = logging.getLogger("wdjax")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median):?", re.IGNORECASE)


def _by_atmosphere(options: dict[str | None, np.ndarray], kinds: np.ndarray) -> np.ndarray:
    chosen = next(iter(options.values()))
    for kind, rows in options.items():
        chosen = np.where((kinds == kind)[:, None], rows, chosen)
    return chosen


def _settled(said: Atmospheres, teffs: dict[str | None, np.ndarray], default: str) -> np.ndarray:
    """Each row's atmosphere. Flags those that are assumed."""
    kinds, teff = said.kinds, np.full(len(said.kinds), np.nan)
    for rows in teffs.values():
        teff = np.where(np.isnan(teff), rows[:, 0], teff)
    assumed = (kinds == "") | (said.is_dc & (teff < FEATURELESS_BELOW))
    kinds = np.where(assumed, default, kinds)
    if not teffs and default != "non-DA":  # the fit will find how cool it is
        kinds = np.where(said.is_dc, "DC", kinds)
    if len(teffs) == 1 and None not in teffs:  # its one solution decides the tracks too
        assumed |= kinds != next(iter(teffs))
        kinds = np.full(len(kinds), next(iter(teffs)))
    for row in np.flatnonzero(assumed & (kinds != "unknown")):
        said.flags[row].add("assumed_atmosphere")
    return kinds


def _assume_likely_helium(reader: Measurer, said: Atmospheres, prior_da: str) -> None:
    """Give helium to each row that has no type, and whose listed chance of a DA is under half."""
    reader.note("prior_da", prior_da)
    for row in np.flatnonzero((said.kinds == "") & (reader.bare(prior_da) < 0.5)):
        said.kinds[row] = "non-DA"
        said.flags[row].add("assumed_atmosphere")


def _in_3d(reader: Measurer, role: str, name: str) -> str | None:
    """Return the column of the same in 3D, unless the model is to make that correction itself."""
    if reader.options.model.correct_3d or not (better := in_3d(reader.columns, role, name)):
        return None
    reader.notices.append(f"{better} is from 3D models, so it takes the place of {name}.")
    return better


def _masses_for_blanks(
    reader: Measurer, solutions: Solutions, kinds: np.ndarray, found: Measured
) -> Measured:
    """The listed mass of each row that has a Teff and no log g."""
    needed = np.isnan(found["logg"][:, 0]) & np.isfinite(found["teff"][:, 0])
    listed = with_masses(reader, solutions) if needed.any() else {}
    if listed.keys() == solutions.keys():
        options = {k: reader.measure("mass", pair["mass"], False) for k, pair in listed.items()}
        rows = np.where(needed[:, None], _by_atmosphere(options, kinds), np.nan)
        if count := np.isfinite(rows[:, 0]).sum():
            cure = "; --mass-error (errors=) supplies its error" * lacks_errors(rows)
            reader.notices.append(f"{count} row(s) have no log g, so their mass is taken{cure}.")
            return {"mass": rows}
        reader.forget("mass")
    return {}


def _note_missing_correlation(reader: Measurer, solutions: Solutions, found: Measured) -> None:
    """A fit to magnitudes ties Teff to log g closely, and few catalogues list that."""
    if "logg" not in found or found["corr"].any() or found.keys() & PHOTOMETRY.keys():
        return
    names = " ".join(name for pair in solutions.values() for name in pair.values()).lower()
    has_photometry = len(find_bands(reader)) > 1 and reader.columns.usual("parallax")
    if "spec" not in names and ("phot" in names or None not in solutions or has_photometry):
        reader.notices.append(
            "Teff and log g have no correlation. If they were fitted to photometry, the ages' "
            "errors may be twice too wide, and the photometry itself is the better input: --from "
            "photometry (use=), or else --column corr=NAME."
        )


def _check_options(reader: Measurer, found: Measured) -> None:
    """Refuse those that would have no effect."""
    bands, options = [band for band in found if band in PHOTOMETRY], reader.options
    if options.gaia_release is not None:
        gaia.checked_release(options.gaia_release)
        if not any(gaia.is_gaia(band.replace("_DR2", "")) for band in bands):
            raise ValueError(
                "--gaia-release (gaia_release=) is for Gaia magnitudes, and none is used; leave it "
                "out, or add --from photometry."
            )
    if asked_survey(reader) and not reader.is_survey_used:
        raise ValueError(
            "--survey (survey=) is for columns such as gmag and r_mag, and none is used; leave it "
            "out, or add --from photometry."
        )
    for role in ("extinction", "parallax"):
        if role not in found and getattr(options, role) is not None:
            raise ValueError(
                f"--{role} ({role}=) is for photometry, and none is used; leave it out, or add "
                "--from photometry."
            )
    if not bands and options.bands:
        reader.notices.append("The options for photometry do nothing without --from photometry.")
    for role, name in reader.columns.named.items():
        if not any(name in names for names in reader.chosen.values()):
            cure = "--from (use=) and --bands choose what is fitted"
            if role.startswith(("pm", "ra", "dec", "gl")):
                cure = "it is for --kinematics (kinematics=True)"
            elif role.startswith(("luminosity", "rotation_period")):
                cure = "it is for a companion, in wdjax coeval"
            reader.explain([name], f"Column {name!r} is named for {role}, and is not used; {cure}.")


def _faults(table: Table) -> dict[int, str]:
    faults: dict[int, str] = {}
    first = table.columns[0]
    if cells.is_text(first):
        rows = [k for k, text in enumerate(cells.texts(first)) if _SUMMARY.fullmatch(text)]
        faults |= dict.fromkeys(rows, "The row sums up the others; rename it if it is a star.")
    if MISALIGNED in table.colnames:
        rows = [k for k, text in enumerate(cells.texts(table[MISALIGNED])) if text]
        fault = f"The row's cells do not line up with the header; see {MISALIGNED}."
        faults |= dict.fromkeys(rows, fault)
    return faults


def _entries(reader: Measurer, found: Measured, kinds: np.ndarray, flags: Sequence) -> Entries:
    other_stars = [row for row, own in enumerate(flags) if "not_white_dwarf" in own]
    others = {name: found.pop(name) for name in OTHER_FIELDS if name in found}
    corr = found.pop("corr", np.zeros((len(kinds), 1)))[:, 0]
    if corr.any():  # a floor dilutes it; one beyond 1 is left for its row to be refused
        diluted = corr * np.nan_to_num(found["teff"][:, 3] * found["logg"][:, 3])
        corr = np.where(np.abs(corr) > 1, corr, diluted)
    table, chosen = reader.table, reader.chosen
    fitted = [name for role in ("teff", "logg") for name in chosen.get(role, ())]
    stated = {role: names[0] for role, names in chosen.items() if names[0] in table.colnames}
    return Entries(
        kinds,
        np.array([" ".join(sorted(own)) for own in flags]),
        corr,
        dict.fromkeys(other_stars, TYPED_OTHERWISE) | _faults(table),
        measured={role: rows[:, :3] for role, rows in found.items()},
        others=others,
        kept_error={role: rows[:, 3] for role, rows in found.items()},
        chosen={role: " / ".join(names) for role, names in chosen.items()},
        units={role: cells.stated_unit(table[name]) for role, name in stated.items()},
        notices=reader.notices,
        columns_in_3d=[name for name in fitted if says_3d(table[name])],
        for_blanks=reader.for_blanks,
        made_apparent=reader.made_apparent,
    )


def _read_rows(reader: Measurer) -> Rows:
    """Read the same columns for every row."""
    options = reader.options
    default = options.atmosphere and choice(
        "atmosphere", options.atmosphere, ("DA", "non-DA", "unknown")
    )
    use = options.use and choice("source (--from)", options.use, ("teff", "photometry", "both"))
    solutions, photometry = choose(reader, use)
    if default == "unknown" and solutions:
        raise ValueError("atmosphere 'unknown' needs photometry alone; add --from photometry.")
    said = read_atmospheres(reader)
    prior_da = reader.columns.value("prior_da")
    if not default and solutions:
        default = "DA"
        if prior_da and (said.kinds == "").any():
            _assume_likely_helium(reader, said, prior_da)
    elif not default:
        default = "unknown" if prior_da else untyped_atmosphere(options.model)

    by_role: dict[str, dict[str | None, np.ndarray]] = {}
    for kind, pair in solutions.items():
        for role, name in pair.items():
            by_role.setdefault(role, {})[kind] = reader.measure(
                role, name, better=_in_3d(reader, role, name)
            )
        if "logg" in pair:
            by_role.setdefault("corr", {})[kind] = read_correlation(reader, pair)[:, None]
    use_mixed_solution(reader, by_role, np.where(said.kinds == "", default, said.kinds) == "non-DA")
    kinds = _settled(said, by_role.get("teff", {}), default)
    found = {role: _by_atmosphere(rows, kinds) for role, rows in by_role.items()} | photometry
    # A mass or an age in a catalogue usually comes from the same fit, so it is used only if named.
    for role, own in MEASUREMENTS.items():
        if own.is_only_if_named and role in reader.columns.named:
            found[role] = reader.measure(role, reader.columns.named[role], not own.may_be_exact)
    if (known_age := reader.for_every_row("total_age")) is not None:
        found["total_age"] = known_age
    if found.keys() & set(MASS_INDICATORS) == {"logg"} and not photometry:
        found |= _masses_for_blanks(reader, solutions, kinds, found)
    if (corrected := corrected_rows(reader, found)) is not None:
        found["cool_corrected"] = corrected
    if prior_da and (kinds == "unknown").any():
        reader.note("prior_da", prior_da)
        found["prior_da"] = np.where(kinds == "unknown", reader.bare(prior_da), np.nan)
    lacks_dust = photometry and (
        "extinction" not in found or np.isnan(found["extinction"][:, 0]).any()
    )
    if lacks_dust and (positions := read_positions(reader)) is not None:
        found["position"] = positions
    for flag, applies in listed_flags(reader).items():
        for row in np.flatnonzero(applies):
            said.flags[row].add(flag)
    if options.model.kinematics:
        found |= read_velocities(reader, found.get("parallax"))
    _note_missing_correlation(reader, solutions, found)
    return Rows(found, kinds, said.flags)


def measure_all(reader: Measurer) -> Entries:
    """Read what is to be fitted, and say nothing yet."""
    rows = _read_rows(reader)
    if reader.options.use is None:
        rows = with_photometry_for_blanks(reader, rows, _read_rows)
    _check_options(reader, rows.found)
    return _entries(reader, *rows)


def report(entries: Entries, unused: PassedOver) -> None:
    """Tell the user which columns were chosen, what was assumed, and what was passed over."""
    entries.passed_over = unused
    entries.notices = list(dict.fromkeys(entries.notices)) + [notice_of(unused)] * bool(unused)
    chosen = "; ".join(f"{role} = {names}" for role, names in entries.chosen.items())
    log.info("Columns: %s.", chosen or "none")
    for notice in entries.notices:
        log.warning("%s", notice)


def read_entries(table: Table, options: Reading) -> Entries:
    if options.marks is not None:
        raise ValueError("marks is for tables of systems; leave it out, or use wdjax coeval.")
    reader = Measurer(table, options)
    entries = measure_all(reader)
    if options.is_volume:
        entries.repeats = repeats_in_volume(table, entries)
    report(entries, passed_over(reader, entries, reader.accounted))
    return entries


def read_listed(table: Table, options: Reading) -> Entries:
    """For a table made of `Star`s, each of which says what is to be fitted."""
    for name, default in Reading._field_defaults.items():
        given = getattr(options, name)
        is_unset = given is None or (
            isinstance(given, str | dict | list) and given in (default, {}, [])
        )
        is_unset |= name == "atmosphere" and given == "DA"  # which says nothing of such a list
        if name not in ("errors", "floors", "model", "is_volume") and not is_unset:
            raise ValueError(f"{name} is for reading a table; leave it out for a list of Stars.")
    roles = [role for role in MEASUREMENTS if role in table.colnames]
    roles += bands_among(table.colnames)
    sides = {role + side: role + side for role in roles for side in ("_err_low", "_err_high")}
    reader = Measurer(table, options._replace(columns=sides))
    found = {role: reader.measure(role, role, needs_error=False) for role in roles}
    if "corr" in table.colnames:
        found["corr"] = np.c_[table["corr"]]
    found |= other_fields(table)
    entries = _entries(reader, found, np.array(table["atmosphere"]), [()] * len(table))
    report(entries, {})
    return entries


def _with_units(table: Table, given: Mapping[str, Any]) -> Table:
    """Put the user's units in place of any that the table states."""
    columns = Columns(table)
    for name, unit in given.items():
        text = str(unit).strip()
        if not (units.is_magnitude(text) or units.under_logarithm(text) is not None):
            try:
                text = str(units.parsed(text))
            except ValueError:
                raise ValueError(
                    f"Unknown unit {text!r} for {name}; give one such as K, kK, dex, log(K), %, "
                    "mas, kpc, Myr, mag or mmag."
                ) from None
        table[columns.existing(name)].unit = Unit(text, parse_strict="silent")
    return table


def open_source(
    given: Any, options: Reading, labels: str | None = None
) -> tuple[Table, Callable[[Table, Reading], Entries]]:
    """Return a user's catalogue as a table, and the way to read its measurements.

    `labels` names a column that is text, even where it looks like numbers.
    """
    if (stars := listed_stars(given)) is not None:
        return table_of(stars, options.model), read_listed
    table = read_table(given, Hints(labels, may_lack_names=True))
    return _with_units(table, options.units or {}), read_entries
