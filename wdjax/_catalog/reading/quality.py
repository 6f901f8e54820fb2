"""A table's own signs of trouble, which become flags and wider errors."""

import numpy as np
from jaxtyping import Bool, Float

from wdjax._catalog.reading.bands import recognised_bands
from wdjax._catalog.reading.measuring import Measurer
from wdjax._io import cells

_MOST_RUWE = 1.4
_MOST_EXCESS = 5.0  # sigma; above it a row is flagged
_LEAST_EXCESS = 3.0  # sigma; above it the errors of BP and RP are widened
_NO_BINARY = ("no", "n", "0", "false", "single")

ByRow = Float[np.ndarray, " row"]


def _usual_excess(colour: ByRow) -> ByRow:
    """Return the flux excess of a single star in Gaia DR3 (Riello et al. 2021, table 2)."""
    blue = np.polyval([0.032277, 0.033772, 1.154360], colour)
    middle = np.polyval([-0.005879, 0.049255, 0.011464, 1.162004], colour)
    return np.select([colour < 0.5, colour < 4], [blue, middle], 1.057572 + 0.140537 * colour)


def _flux_excess(reader: Measurer, sigmas: float) -> ByRow | None:
    """Return the size of the corrected flux excess where it is beyond so many sigma, or else 0."""
    corrected, plain = map(reader.columns.usual, ("corrected_excess", "excess"))
    if not (corrected or plain):
        return None
    bands = {band: reader.bare(own.column) for band, own in recognised_bands(reader).items()}
    if "G" not in (bands if corrected else reader.chosen):  # the usual excess is that of DR3
        return None
    if corrected:
        excess = reader.bare(corrected[0])
    elif "BP-RP" in bands or bands.keys() >= {"BP", "RP"}:
        colour = bands["BP-RP"] if "BP-RP" in bands else bands["BP"] - bands["RP"]
        excess = reader.bare(plain[0]) - _usual_excess(colour)
    else:
        return None
    reader.note("flux_excess", (corrected or plain)[0])
    scatter = 0.0059898 + 8.817481e-12 * np.abs(bands.get("G", np.nan)) ** 7.618399  # their eq. 18
    return np.where(np.abs(excess) > sigmas * scatter, np.abs(excess), 0)


def _high_ruwe(reader: Measurer) -> ByRow | None:
    """Return the RUWE where it is high, or else 1."""
    for name in reader.columns.usual("ruwe")[:1]:
        reader.note("ruwe", name)
        return np.where(reader.bare(name) > _MOST_RUWE, reader.bare(name), 1)
    return None


def widen_parallax(reader: Measurer, rows: Float[np.ndarray, "row 4"]) -> None:
    """Multiply its errors by a high RUWE, if the model asks for that."""
    if reader.options.model.robust_photometry and (ruwe := _high_ruwe(reader)) is not None:
        rows[:, 1:3] *= ruwe[:, None]


def widen_colours(reader: Measurer, measured: dict[str, Float[np.ndarray, "row 4"]]) -> None:
    """Add a flux excess to the errors of BP and RP, if the model asks for that."""
    excess = _flux_excess(reader, _LEAST_EXCESS) if reader.options.model.robust_photometry else None
    if excess is None:
        return
    for name, rows in measured.items():
        count = sum(band.removesuffix("_DR2") in ("BP", "RP") for band in name.split("-"))
        added = np.sqrt(count) * 2.5 * np.log10(1 + excess[:, None])
        rows[:, 1:3] = np.where(rows[:, 1:3] > 0, np.hypot(rows[:, 1:3], added), rows[:, 1:3])


def listed_flags(reader: Measurer) -> dict[str, Bool[np.ndarray, " row"]]:
    """Return the rows that have each flag, for those flags that the table has columns for."""
    flags = {}
    if (ruwe := _high_ruwe(reader)) is not None:
        flags["poor_astrometry"] = ruwe > 1
    if (excess := _flux_excess(reader, _MOST_EXCESS)) is not None:
        flags["flux_excess"] = excess > 0
    for name in reader.columns.usual("binarity")[:1]:
        reader.note("binarity", name)
        texts = [text.lower() for text in cells.texts(reader.table[name])]
        flags["listed_binary"] = ~np.isin(texts, [*cells.BLANKS, *_NO_BINARY])
    return flags
