"""Finding the bands that most of a table's white dwarfs miss, and what they may be instead."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wdjax._catalog.checking.colours import (
    ByStar,
    ColourFit,
    Magnitudes,
    Misses,
    fit_colours,
    misses_of,
    reddening,
)
from wdjax._inputs.calibration import calibrated_magnitude
from wdjax._inputs.model import Model
from wdjax._schema.bands import (
    BANDS,
    COLOURS,
    SURVEY_OF,
    magnitude_system,
    to_own_system,
    wavelength,
)

FEWEST_STARS = 3  # fewer may be odd themselves, so only a large and known miss counts
_LARGE_MISS = 0.5  # mag
_MOST_STARS = 150
_CURED = 0.8  # the most discord that a band may have once it is read rightly
_TIE = 0.3  # of a measurement for each star
_BRIGHTEST = 7.0  # absolute magnitude; the sample is taken from fainter stars, if there are any


class Rereading(NamedTuple):
    """Another way to read one band's column."""

    band: str
    system: str | None = None  # that the column is on, if not the band's own
    is_absolute: bool = False

    def shift(self, modulus: ByStar) -> ByStar:
        offset = to_own_system(self.band, self.system) if self.system else 0.0
        return offset + (modulus if self.is_absolute else np.zeros_like(modulus))


class Stars(NamedTuple):
    """A table's photometry as it was read."""

    bands: dict[str, Float[np.ndarray, "star 4"]]  # each begins with the value and its two errors
    modulus: ByStar
    extinction: ByStar

    def intrinsic(self, band: str, rereading: Rereading | None = None) -> Magnitudes:
        other, rows = rereading or Rereading(band), self.bands[band]
        values = calibrated_magnitude(other.band, rows[:, 0] + other.shift(self.modulus), Model())
        values -= self.modulus * (band not in COLOURS) + self.extinction * reddening(other.band)
        return Magnitudes(values, np.where(rows[:, 1] > 0, rows[:, 1:3].mean(axis=1), np.nan))

    def sample(self, bands: Collection[str]) -> "Stars":
        """Return some stars that have one of these bands, from all parts of the table."""
        values = np.array([self.bands[band][:, 0] for band in bands])
        has_band = np.isfinite(values + self.modulus).any(axis=0)
        is_faint = has_band & (values - self.modulus > _BRIGHTEST).any(axis=0)
        rows = np.flatnonzero(is_faint if is_faint.sum() > _MOST_STARS else has_band)
        rows = rows[:: 1 + len(rows) // _MOST_STARS]
        some = {band: own[rows] for band, own in self.bands.items()}
        return Stars(some, self.modulus[rows], self.extinction[rows])


class Misread(NamedTuple):
    """One band, or all of one survey's, that the stars miss."""

    misses: dict[str, float]  # the median, in mag
    cure: dict[str, Rereading]  # empty if none is known
    witnesses: int  # the bands that they are judged by
    support: float  # the measurements that agree, once these are read again or left out


class Stated(NamedTuple):
    """The bands whose survey or system is certain, and those that may be no magnitudes at all."""

    surveys: Collection[str] = ()
    systems: Collection[str] = ()
    doubtful: Collection[str] = ()


def _survey_of(band: str) -> str:
    return SURVEY_OF[band.partition("-")[0]]


def _letter(band: str) -> str:
    return band.lower().removesuffix("_dr2").rpartition("_")[2].replace("ks", "k")


def _cures(group: list[str], stated: Stated) -> Iterator[dict[str, Rereading]]:
    """Yield each known way in which all of these bands could have been misread."""
    if not set(group) & set(stated.systems):
        for system in sorted({"AB", "Vega"} - {magnitude_system(group[0])}):
            yield {band: Rereading(band, system) for band in group}
    if set(group) & COLOURS.keys():
        return
    yield {band: Rereading(band, is_absolute=True) for band in group}
    if not set(group) & set(stated.surveys):
        namesakes: dict[str, dict[str, Rereading]] = {}
        for other in (other for other in BANDS if other not in group and "DR2" not in other):
            for band in (band for band in group if _letter(band) == _letter(other)):
                namesakes.setdefault(SURVEY_OF[other], {})[band] = Rereading(other)
        yield from (cure for cure in namesakes.values() if len(cure) == len(group))


def _witnesses(stars: Stars, group: list[str]) -> dict[str, Magnitudes]:
    """Return all the other bands, or only the optical ones if the rest spoil their fit."""
    others = {band: stars.intrinsic(band) for band in stars.bands if band not in group}
    optical = {band: own for band, own in others.items() if 0.4 < wavelength(band) < 1}
    if len(optical) in (0, 1, len(others)):
        return others
    return max(others, optical, key=lambda bands: _support(fit_colours(bands)))


def _support(fit: ColourFit) -> float:
    """Return how many measurements a star has that agree, less a little for their χ²."""
    return float(np.mean(fit.is_white_dwarf * (fit.band_count - fit.chi2 / 10)))


def _misread(table: Stars, group: list[str], stated: Stated) -> Misread | None:
    stars = table.sample(group)
    if not len(stars.modulus) or len(witnesses := _witnesses(stars, group)) < 2:
        return None
    fit = fit_colours(witnesses)
    as_read = {band: misses_of(fit, band, stars.intrinsic(band)) for band in group}
    seen = {band: misses for band, misses in as_read.items() if len(misses.values)}
    worst = max((misses.discord for misses in seen.values() if _is_telling(misses)), default=0)
    if worst < 1:
        return None
    # A few stars must miss by more than many, since real ones stray further than their errors say.
    bad = {band: own for band, own in seen.items() if own.discord > 1 + len(own.values) ** -0.5}

    def read_again(cure: dict[str, Rereading]) -> dict[str, Magnitudes]:
        return {cure[band].band: stars.intrinsic(band, cure[band]) for band in seen}

    def discord(cure: dict[str, Rereading]) -> float:
        return max(misses_of(fit, *own).discord for own in read_again(cure).items())

    sizes = {band: misses.typical for band, misses in seen.items()}
    cure = min(_cures(group, stated), key=discord, default=None)
    is_cured = cure and discord(cure) < min(_CURED, worst / (2 if bad else 3))
    if cure and is_cured and (bad or cure[group[0]].system):
        if read_again(cure).keys() & table.bands.keys() - set(group):  # it repeats another band
            return Misread(sizes, {}, len(witnesses), _support(fit))
        support = _support(fit_colours(witnesses | read_again(cure)))
        return Misread(sizes, cure, len(witnesses), support)
    are_alike = all(own.is_one_amount and len(own.values) >= FEWEST_STARS for own in bad.values())
    is_impostor = set(group) <= set(stated.doubtful) and min(map(abs, sizes.values())) > _LARGE_MISS
    # Gaia's bands are those of the star that has the parallax, so they are never all wrong.
    is_all_gaias = len(group) > 1 and _survey_of(group[0]).startswith("Gaia")
    if (are_alike or is_impostor) and bad.keys() == seen.keys() and not is_all_gaias:
        return Misread(sizes, {}, len(witnesses), _support(fit))
    return None


def _is_telling(misses: Misses) -> bool:
    return len(misses.values) >= FEWEST_STARS or abs(misses.typical) > _LARGE_MISS


def likeliest_misreads(stars: Stars, stated: Stated, settled: Collection[str]) -> list[Misread]:
    """Return the one that explains most, and any that do as well, among bands not `settled`."""
    by_survey: dict[str, list[str]] = {}
    for band in stars.bands:
        by_survey.setdefault(_survey_of(band), []).append(band)
    groups = [own for own in by_survey.values() if len(own) > 1] + [[band] for band in stars.bands]
    candidates = (_misread(stars, own, stated) for own in groups if not set(own) & set(settled))
    found = sorted(filter(None, candidates), key=lambda misread: -misread.support)
    if found and found[0].cure:
        return found[:1]
    return [misread for misread in found if misread.support > found[0].support - _TIE]


def typical_radius(stars: Stars, shift: ByStar | float) -> float:
    """Return the stars' median radius with their magnitudes so shifted, or NaN if few fit."""
    magnitudes = [band for band in stars.bands if band not in COLOURS]
    shifted = stars._replace(modulus=stars.modulus - shift)
    rows = np.flatnonzero(np.isfinite(stars.bands[magnitudes[0]][:, 0] + stars.modulus))
    rows = rows[:: 1 + len(rows) // _MOST_STARS]
    bands = {band: Magnitudes(*np.array(shifted.intrinsic(band))[:, rows]) for band in stars.bands}
    fit = fit_colours(bands, spread=100)
    if 2 * fit.has_colours.sum() <= len(rows):
        return np.nan
    return float(np.median(fit.radius[fit.has_colours]))
