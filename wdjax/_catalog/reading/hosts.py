"""What a table measures of the companions themselves, which dates them."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from jaxtyping import Float, Int

from wdjax._catalog.reading import gaia, sightline
from wdjax._catalog.reading.astrometry import read_positions
from wdjax._catalog.reading.bands import find_bands
from wdjax._catalog.reading.columns import SIDES
from wdjax._catalog.reading.entries import Entries, Measured, given_as
from wdjax._catalog.reading.magnitudes import read_band
from wdjax._catalog.reading.measuring import Measurer, Reading, typical
from wdjax._catalog.reading.quality import widen_colours
from wdjax._catalog.reading.remarks import is_absolute
from wdjax._catalog.reading.solutions import solutions_in
from wdjax._inputs.companion import FOR_CLOCKS, has_colour
from wdjax._inputs.dust import distance_modulus
from wdjax._inputs.measurement import are_measurements
from wdjax._inputs.star import independent
from wdjax._io import cells
from wdjax._schema.bands import PHOTOMETRY, is_companion_band
from wdjax._schema.measurements import KINDS, OF_COMPANIONS
from wdjax._schema.registry import NO_GYROINTERP, has_gyrointerp

OWN_ROLES = ("luminosity", "rotation_period")  # no white dwarf is fitted with these
# What a value with no error is given: a share of it, or else so many dex or magnitudes.
_TYPICAL_SHARES = {"teff": 0.02, "luminosity": 0.1, "rotation_period": 0.1}
_TYPICAL_ERRORS = {"logg": 0.1, "feh": 0.1, "magnitude": 0.02}
# Beside one of these, VizieR's plain Teff and logg are Gaia's own fits to the same magnitudes.
_SIGNS_OF_GAIAS_FIT = ("bteff", "a0", "ag")


class Hosts(NamedTuple):
    """The companions' own measurements."""

    rows: Int[np.ndarray, " host"]  # among the table's stars, in order
    entries: Entries
    accounted: set[str]  # the columns that were used
    unused: dict[str, list[str]]  # rotation periods, under what would have them used

    @classmethod
    def none(cls) -> "Hosts":
        return cls(np.zeros(0, int), Entries.of_measured(0, {}), set(), {})

    @property
    def clock_data(self) -> list[str]:
        """Return the kinds of measurement that there are for the clocks."""
        kinds = {*self.entries.measured, *["photometry"] * bool(self.entries.bands)}
        return [name for name in FOR_CLOCKS if name in kinds]

    def arguments(self, row: int) -> dict[str, Any]:
        """Return what `Companion` takes of this star, which may be nothing."""
        place = np.searchsorted(self.rows, row)
        if place == len(self.rows) or self.rows[place] != row:
            return {}
        given = {
            role: values[place].tolist()
            for role, values in self.entries.measured.items()
            if not np.isnan(values[place, 0])
        }
        bands = {band: given.pop(band) for band in self.entries.bands if band in given}
        arguments = {role: given_as(role, parts) for role, parts in given.items()}
        if not bands:
            return without_photometry(arguments)
        arguments["photometry"] = {band: bands[band] for band in independent(bands)}
        if "teff" not in arguments and not has_colour(bands):
            arguments.pop("rotation_period", None)
        return arguments


def without_photometry(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of a `Companion`, less its photometry and all that needs that."""
    needy = ["photometry", "parallax", "extinction"] + ["rotation_period"] * (
        "teff" not in arguments
    )
    return {name: value for name, value in arguments.items() if name not in needy}


def _completed(reader: Measurer, role: str, found: cells.Numbers) -> Float[np.ndarray, "row 3"]:
    """Return values and errors, with typical errors for blank ones and NaN for any impossible."""
    name = "magnitude" if role in PHOTOMETRY else role
    kind = OF_COMPANIONS.get(name, KINDS[name])
    values, errors = found
    usual = _TYPICAL_SHARES.get(name, 0) * values + _TYPICAL_ERRORS.get(name, 0)
    has_errors: np.ndarray = np.all((errors > 0) & (errors < kind.largest_error), axis=1)
    rows = np.column_stack([values, np.where(has_errors[:, None], errors, usual[:, None])])
    is_possible = are_measurements(name, rows, kind)
    column = reader.chosen[role][0]
    if count := (~is_possible & np.isfinite(values)).sum():
        reader.notices.append(f"{count} value(s) of {column} are impossible, and count as blank.")
    if count := (is_possible & ~has_errors).sum():
        size = f"{_TYPICAL_SHARES[name]:.0%}" if name in _TYPICAL_SHARES else _TYPICAL_ERRORS[name]
        reader.notices.append(f"{count} value(s) of {column} have no error, and get {size}.")
    return np.where(is_possible[:, None], rows, np.nan)


def _columns_for_isochrones(reader: Measurer) -> dict[str, str]:
    columns = reader.columns
    if columns.matching(_SIGNS_OF_GAIAS_FIT):
        gaia.set_aside_own_parameters(reader)
    found = dict(next(iter(solutions_in(columns).values())))
    if name := columns.named.get("feh") or columns.first("host_feh"):
        found["feh"] = name
    if name := columns.first("luminosity"):
        found["luminosity"] = name
    return found


def _photometry(reader: Measurer, absolute: Collection[str]) -> Measured:
    """Return the bands, with their parallaxes and any extinctions."""
    found = {band: own for band, own in find_bands(reader).items() if is_companion_band(band)}
    found = {band: found[band] for band in independent(found)}
    bands = {band: _completed(reader, band, read_band(reader, own)) for band, own in found.items()}
    if not bands:
        return {}
    parallax = sightline.read_parallax(reader, needs_error=False)
    parallax = np.full((len(reader.table), 3), np.nan) if parallax is None else parallax[:, :3]
    modulus = distance_modulus(parallax[:, 0])
    for band, (name, *_) in found.items():
        if "-" not in band and (name in absolute or is_absolute(reader.columns, name)):
            bands[band][:, 0] += modulus
    bands = gaia.in_their_release(reader, bands)
    widen_colours(reader, bands)
    extinction = sightline.read_extinction(reader, list(bands), parallax)
    parallax[~are_measurements("parallax", parallax)] = np.nan
    return (
        bands | {"parallax": parallax} | ({} if extinction is None else {"extinction": extinction})
    )


def _measured(reader: Measurer, period: str | None, absolute: Collection[str]) -> Measured:
    names = _columns_for_isochrones(reader)
    names |= {"rotation_period": period} if period else {}
    found = {role: reader.read(role, name) for role, name in names.items()}
    if (
        "luminosity" in found
        and ((found["luminosity"][0] < 0) & (found["luminosity"][0] > -9)).any()
    ):
        reader.notices.append(
            f"{names['luminosity']} is not used, as it has negative values; if it is a logarithm, "
            f"say so with --unit {names['luminosity']}=log(solLum) (units=)."
        )
        reader.explained.add(names["luminosity"])
        reader.forget("luminosity")
        del found["luminosity"]
    measured = {role: _completed(reader, role, numbers) for role, numbers in found.items()}
    measured |= _photometry(reader, absolute)
    return {
        role: rows[:, :3] for role, rows in measured.items() if np.isfinite(typical(rows[:, 0]))
    }


def _reader_of(stars: Table, options: Reading, set_aside: Iterable[str], is_dr2: bool) -> Measurer:
    """Return a reader that sees only the columns in which some companion has a value."""
    blank = {name.lower() for name, column in stars.items() if not cells.are_filled(column).any()}
    choices = {r: n for r, n in (options.columns or {}).items() if str(n).lower() not in blank}
    release = "DR2" if is_dr2 else options.gaia_release
    reader = Measurer(stars, options._replace(columns=choices, bands=None, gaia_release=release))
    reader.columns.set_aside([*set_aside, *(n for n in stars.colnames if n.lower() in blank)])
    return reader


def is_own_role(role: str) -> bool:
    return role.lower().replace("_error", "_err") in {
        own + side for own in OWN_ROLES for side in ("", *SIDES)
    }


def read_hosts(
    stars: Table, rows: np.ndarray, options: Reading, set_aside: Iterable[str], dwarfs: Entries
) -> Hosts:
    """Read these rows of the stars, in the way that was found right for the white dwarfs."""
    if not len(rows):
        return Hosts.none()
    model = options.model
    reader = _reader_of(stars[rows], options, set_aside, "G_DR2" in dwarfs.bands)
    period = reader.columns.first("rotation_period")
    unused = {}
    if period and not (model.gyrochronology and has_gyrointerp()):
        advice = f"it {NO_GYROINTERP}" if model.gyrochronology else "--gyrochronology"
        unused[advice] = [period]
        period = None
    if not (model.isochrones or period):
        return Hosts.none()._replace(unused=unused)

    entries = Entries.of_measured(len(rows), _measured(reader, period, dwarfs.made_apparent))
    if entries.bands and (positions := read_positions(reader)) is not None:
        entries.others["position"] = positions
    entries.chosen = {role: " / ".join(names) for role, names in reader.chosen.items()}
    entries.notices = [
        f"Companions: {text}" for text in reader.notices if text not in dwarfs.notices
    ]
    return Hosts(rows, entries, reader.accounted, unused)
