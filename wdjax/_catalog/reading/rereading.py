"""Reading again the bands that physics shows to be misread, and telling the user."""

import numpy as np

from wdjax._catalog.checking import misreads
from wdjax._catalog.checking.misreads import FEWEST_STARS, Misread, Stars, Stated
from wdjax._catalog.reading.entries import Measured
from wdjax._catalog.reading.measuring import Measurer
from wdjax._catalog.reading.remarks import is_absolute, stated_system
from wdjax._inputs.dust import distance_modulus, distance_of, typical_extinction
from wdjax._schema.bands import COLOURS, bands_among, magnitude_system

# Rsun. No table's white dwarfs have a median beyond the first two. The third is a hot subdwarf's,
# and the last a main-sequence star's, either of which could pass for a misread white dwarf.
_SMALLEST, _LARGEST, _SUBDWARF, _MAIN_SEQUENCE = 0.003, 0.03, 0.12, 0.5


def _stars(bands: Measured, parallax: np.ndarray, extinction: np.ndarray | None) -> Stars:
    modulus = distance_modulus(parallax[:, 0])
    distances = distance_of(parallax[:, 0], np.nan_to_num(parallax[:, 1]))
    dust = typical_extinction(np.full((len(modulus), 2), np.nan), distances)[:, 0]
    if extinction is not None:
        dust = np.where(np.isnan(extinction[:, 0]), dust, extinction[:, 0])
    return Stars(bands, modulus, dust)


def make_apparent(reader: Measurer, bands: Measured, parallax: np.ndarray) -> None:
    """Add the distance modulus to magnitudes that are absolute, by their names or their values."""
    stars = _stars(bands, parallax, None)
    names = {band: reader.chosen[band][0] for band in bands if band not in COLOURS}
    absolute = [band for band, name in names.items() if is_absolute(reader.columns, name)]
    # In capitals, GMAG is absolute at VizieR, and apparent elsewhere.
    in_capitals = all("MAG" in name for name in names.values())
    if not absolute and (in_capitals or len(parallax) >= FEWEST_STARS):
        radius = misreads.typical_radius(stars, 0)
        is_too_large = _LARGEST < radius < (_MAIN_SEQUENCE if in_capitals else _SUBDWARF)
        if is_too_large and _SMALLEST < misreads.typical_radius(stars, stars.modulus) < _LARGEST:
            absolute = [band for band, name in names.items() if not name.startswith("phot_")]
    for band in absolute:
        bands[band][:, 0] += stars.modulus
        reader.made_apparent.append(names[band])
    if absolute:
        listed = ", ".join(names[band] for band in absolute)
        reader.notices.append(f"{listed}: absolute, and made apparent with the parallax.")


def _described(reader: Measurer, misread: Misread) -> str:
    names = ", ".join(f"{band} ({reader.chosen[band][0]})" for band in misread.misses)
    sizes = ", ".join(f"{size:+.2f}" for size in misread.misses.values())
    return f"In {names} the white dwarfs lie {sizes} mag from what their other bands predict"


def _cured(reader: Measurer, stars: Stars, misread: Misread) -> Stars:
    band, cure = next(iter(misread.cure.items()))
    name = reader.chosen[band][0]
    if cure.system:
        what = f"on the {cure.system} system, and converted; --unit {name}={magnitude_system(band)}"
    else:
        others = ", ".join(own.band for own in misread.cure.values())
        what = f"{'absolute' if cure.is_absolute else others}; --column {band}={name}"
    reader.notices.append(f"{_described(reader, misread)}. That is read as {what} says otherwise.")
    for band, cure in misread.cure.items():
        stars.bands[band][:, 0] += cure.shift(stars.modulus)
        stars = stars._replace(bands=reader.renamed(stars.bands, band, cure.band))
    return stars


def checked_bands(
    reader: Measurer, bands: Measured, parallax: np.ndarray, extinction: np.ndarray | None
) -> Measured:
    """Return the bands with each known misreading corrected, and without those of any other."""
    stars = _stars(bands, parallax, extinction)
    stated = Stated(
        surveys=[*reader.columns.named, *bands.keys() & set(reader.options.bands or ())],
        systems=[band for band in bands if stated_system(reader.columns, reader.chosen[band][0])],
        doubtful=[band for band in bands if reader.chosen[band][0] in set("UBVRIJHKurizy")],
    )
    settled: set[str] = set()
    while found := misreads.likeliest_misreads(stars, stated, settled):
        misread, *rivals = found
        settled.update(*(own.misses for own in found), (own.band for own in misread.cure.values()))
        if misread.cure:
            stars = _cured(reader, stars, misread)
        elif rivals or misread.witnesses < 3:
            reader.notices.append(
                f"{'. '.join(_described(reader, own) for own in found)}. Too few bands tell which "
                "is misread, so all are kept; check their columns, and choose with --bands."
            )
        elif reader.options.bands:
            reader.notices.append(f"{_described(reader, misread)}. It is kept, as --bands asks.")
        else:
            reader.explain(
                [reader.chosen[band][0] for band in misread.misses],
                f"{_described(reader, misread)}. That is left out; --unit NAME=AB, Vega or ST "
                "states a system, and --bands keeps a band.",
            )
            for band in misread.misses:
                reader.forget(band)
                del stars.bands[band]
    return {band: stars.bands[band] for band in bands_among(stars.bands)}
