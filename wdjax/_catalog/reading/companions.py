"""Which stars of a table are plainly no white dwarfs, told for all rows at once."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from wdjax._catalog.reading import gaia, sightline
from wdjax._catalog.reading.atmospheres import read_atmospheres
from wdjax._catalog.reading.bands import find_bands
from wdjax._catalog.reading.entries import Entries, Measured
from wdjax._catalog.reading.layout import Layout
from wdjax._catalog.reading.magnitudes import read_band
from wdjax._catalog.reading.measuring import Measurer, typical
from wdjax._catalog.reading.rereading import make_apparent
from wdjax._catalog.reading.solutions import solutions_in
from wdjax._inputs.dust import distance_modulus
from wdjax._inputs.options import LARGEST_FIELD_SYSTEM
from wdjax._io import cells

# El-Badry et al. (2021) take a star for a white dwarf if M_G is above 3.25 (BP - RP) + 9.625.
_SLOPE, _INTERCEPT = 3.25, 9.625
_MARGIN = 3.0  # mag; a star within this of the line is left to the check that each fit makes
_ROUGH_ERROR = 0.02  # mag
_LARGEST_RADIUS = 0.3  # Rsun
_SOLAR_TEFF = 5772.0

# Why a star is taken for a companion. The first that applies is given.
REASONS = (
    "",
    "its spectral type is no white dwarf's",
    "its columns are marked ms",
    "it is far too bright for a white dwarf of its colour",
    "its log g is too low for a white dwarf",
    "it is far too luminous for a white dwarf of its Teff",
    "the pair's type says that it is on the main sequence",
)


class Kinds(NamedTuple):
    """By star."""

    reason: np.ndarray  # its place in REASONS
    may_be_companion: np.ndarray  # and is one, if too little of it is measured
    g: np.ndarray  # Gaia's G

    @property
    def is_companion(self) -> np.ndarray:
        return self.reason > 0

    @classmethod
    def of_white_dwarfs(cls, count: int) -> "Kinds":
        return cls(np.zeros(count, int), np.zeros(count, bool), np.full(count, np.nan))


def _below_the_line(bands: Measured, parallax: np.ndarray) -> np.ndarray:
    """Return how far each M_G is on the white dwarfs' side of the line; NaN if unknown."""
    values = {band.replace("_DR2", ""): rows[:, 0] for band, rows in bands.items()}
    g, bp, rp, colour = (values.get(band, np.nan) for band in ("G", "BP", "RP", "BP-RP"))
    absolute = g - distance_modulus(parallax)
    return absolute - _SLOPE * np.where(np.isnan(bp - rp), colour, bp - rp) - _INTERCEPT


def _gaia_photometry(reader: Measurer, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return G, and the most that M_G can be below the line."""
    g = fainter = np.full(len(reader.table), np.nan)
    with contextlib.suppress(ValueError):  # reading the white dwarfs will report what matters
        found = {
            b: own for b, own in find_bands(reader).items() if gaia.is_gaia(b.replace("_DR2", ""))
        }
        errors = np.full((len(g), 2), _ROUGH_ERROR)
        bands = {band: np.c_[read_band(reader, own).values, errors] for band, own in found.items()}
        parallax = sightline.read_parallax(reader, needs_error=False)
        if parallax is not None and (named := bands.keys() & {"G", "G_DR2"}):
            make_apparent(reader, bands, parallax)
            largest = parallax[:, 0] + 3 * np.nan_to_num(parallax[:, 2]).clip(0)
            for rows in (own for own in layout.rows if len(own) > LARGEST_FIELD_SYSTEM):
                # A cluster's member that has no parallax lies among the rest.
                largest[rows] = np.nan_to_num(largest[rows], nan=typical(largest[rows]))
            g, fainter = bands[named.pop()][:, 0], _below_the_line(bands, largest)
    return g, fainter


def brightness_margin(entries: Entries) -> np.ndarray:
    return _below_the_line(entries.measured, entries.measured["parallax"][:, 0])


def _gravities(reader: Measurer) -> np.ndarray:
    found = np.full(len(reader.table), np.nan)
    with contextlib.suppress(ValueError):
        gaia.set_aside_own_parameters(reader)
        for pair in solutions_in(reader.columns).values():
            if "logg" in pair:
                found = np.fmax(found, reader.read("logg", pair["logg"]).values)
    return np.where(found > 0, found, np.nan)


def _radii(reader: Measurer) -> np.ndarray:
    """Return each star's radius in Rsun, from any listed luminosity and Teff."""
    with contextlib.suppress(ValueError):
        teff = next(iter(solutions_in(reader.columns).values())).get("teff")
        if teff and (name := reader.columns.first("luminosity")):
            luminosities = reader.read("luminosity", name).values
            teffs = reader.read("teff", teff).values
            is_listed = (luminosities > 0) & (teffs > 0)
            return (
                np.sqrt(np.where(is_listed, luminosities, np.nan))
                * (_SOLAR_TEFF / teffs.clip(1)) ** 2
            )
    return np.full(len(reader.table), np.nan)


def _counts(reader: Measurer) -> np.ndarray:
    """Return how many members each pair's type calls white dwarfs, and main-sequence stars."""
    for name in reader.columns.usual("pair_type")[:1]:
        texts, which = np.unique(cells.texts(reader.table[name][::2]), return_inverse=True)
        words = [re.findall(r"WD|MS", text.upper()) for text in texts]
        reader.note("binary_type", name)
        return np.array([(own.count("WD"), own.count("MS")) for own in words])[which].T
    return np.zeros((2, len(reader.table) // 2), int)


def _lesser_of_pairs(rank: np.ndarray, reader: Measurer) -> tuple[np.ndarray, np.ndarray]:
    """Return which stars their pair's type puts on the main sequence, and which among the dwarfs.

    WDMS does not say which is which, so the white dwarf is the one of the higher rank.
    """
    dwarfs, others = _counts(reader)[..., None]
    is_lesser = (others == 2) | ((others == 1) & (rank < rank[:, ::-1]))
    return is_lesser, dwarfs == 2


def tell_apart(layout: Layout, reader: Measurer) -> Kinds:
    """What is said of a star itself comes first, then its pair's type, then its brightness."""
    marks = np.array(list(layout.marked) or [""])
    g, fainter = _gaia_photometry(reader, layout)
    said = read_atmospheres(reader)
    is_typed_otherwise = np.array(["not_white_dwarf" in own for own in said.flags], bool)
    by_star = (fainter, _gravities(reader), said.kinds != "", is_typed_otherwise)
    fainter, logg, is_typed, is_typed_otherwise = (part.reshape(-1, len(marks)) for part in by_star)
    is_dense = logg > gaia.HIGHEST_LOGG
    signs = [
        is_typed_otherwise,
        np.broadcast_to(marks == "ms", logg.shape),
        (fainter < -_MARGIN) & ~is_dense,
        # A main-sequence pipeline gives a white dwarf a low log g too.
        np.isnan(fainter) & (logg <= gaia.HIGHEST_LOGG),
        (_radii(reader).reshape(logg.shape) > _LARGEST_RADIUS) & ~is_dense & ~is_typed,
    ]
    is_marked = np.char.startswith(marks, "wd")
    is_sure = is_marked | is_dense | (is_typed & (is_marked.sum() == is_marked))
    if len(marks) == 2:
        rank = 400 * is_marked + 200 * is_dense + 100 * is_typed - 900 * np.any(signs, axis=0)
        rank = rank + np.nan_to_num(fainter).clip(-40, 40)
        is_lesser, are_both = _lesser_of_pairs(rank, reader)
        signs.append(is_lesser & ~is_dense & ~(is_typed & ~is_typed[:, ::-1]) & ~is_marked)
        is_sure = is_sure | are_both
    reason = np.select(signs, range(1, len(signs) + 1))
    are_companions_usual = bool(layout.marked) or np.mean(reason > 0) > 2 / 3
    return Kinds(reason.ravel(), ~is_sure.ravel() & are_companions_usual, g)
