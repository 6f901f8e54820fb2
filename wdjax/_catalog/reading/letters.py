"""Whether a column named by one letter is a magnitude, and not a velocity, a radius or a field."""

import contextlib

import numpy as np

from wdjax._catalog.reading.measuring import Measurer, typical
from wdjax._io import cells, units
from wdjax._schema.bands import WAVELENGTHS

# Of band minus G, from the hottest white dwarfs to red dwarfs, with room for errors.
_COLOURS = {
    **{"U": (-2, 6), "B": (-1, 4), "V": (-1, 3), "R": (-1.5, 2), "I": (-3, 1.5)},
    **dict.fromkeys(("J", "H", "Ks"), (-7.5, 2.5)),
}
_USUAL_ERROR = 0.2  # mag; a velocity's is seldom smaller, or a magnitude's larger


def _agreement(values: np.ndarray, band: str, anchor: np.ndarray, slack: float) -> float:
    """The share of rows in which the values could be this band's."""
    (low, high), colour = _COLOURS[band], values - anchor
    agrees = (values > 3) & (values < 30) & ~(colour < low - slack) & ~(colour > high + slack)
    given = np.isfinite(values) & (np.abs(values - 99) > 1)
    return float(agrees[given].mean()) if given.any() else 1.0


def _is_in_magnitudes(name: str, stated: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(units.conversion(name, stated, "mag", False))
    return "jy" in stated.lower()  # a flux is refused later, by name


def without_impostors(reader: Measurer, found: dict[str, str]) -> dict[str, str]:
    """The bands less such columns. Raises ValueError where it is not clear."""
    columns, stated = (
        reader.columns,
        {b: cells.stated_unit(reader.table[n]) for b, n in found.items()},
    )
    letters = [
        band
        for band, name in found.items()
        if band in _COLOURS and len(cells.without_unit(name)) == 1
        if band not in columns.named and not units.is_magnitude(stated[band])
    ]
    if not letters:
        return found
    others = [band for band in found if band not in letters]
    if others:
        nearest = min(others, key=lambda band: abs(np.log(WAVELENGTHS[band] / WAVELENGTHS["G"])))
        anchor, slack = reader.bare(found[nearest]), 0 if nearest.startswith("G") else 1.5
    else:
        stack = np.ma.masked_invalid([reader.bare(found[band]) for band in letters])
        anchor, slack = np.ma.median(stack, axis=0).filled(np.nan), 1.5
    share = {band: _agreement(reader.bare(found[band]), band, anchor, slack) for band in letters}
    share |= {band: 0 for band in letters if not _is_in_magnitudes(found[band], stated[band])}

    moving = {"U", "V"} & set(letters)
    has_w, has_johnson = columns.matching(["w"]), any(share.get(b, b in found) > 0.8 for b in "BRI")
    if has_w and len(moving) == 2 and not has_johnson:
        share |= dict.fromkeys(moving, 0)
    doubts = {band for band in letters if 0.5 < share[band] <= 0.8}
    doubts |= moving if has_w or any(share[band] <= 0.5 for band in moving) else set()
    doubts |= {"B"} if "L" in columns.names and not {"U", "V", "R", "I"} & set(found) else set()
    for band in (band for band in letters if share[band] > 0.5):
        errors = columns.errors(band, found[band])
        is_rough = errors and typical(reader.bare(errors[1])) > _USUAL_ERROR
        is_alone = band in "UBVRI" and not any(share.get(b, 0) > 0.8 for b in "BRI" if b != band)
        would_be_used = errors or (reader.options.errors or {}).get("magnitude")
        if would_be_used and (band in doubts or (is_rough and is_alone)):
            raise ValueError(
                f"Column {found[band]!r} may or may not be a magnitude; list the bands to use with "
                f"--bands (bands=), from {','.join(found)}."
            )
    if dropped := [band for band in letters if share[band] <= 0.5]:
        reader.explain(
            (found[band] for band in dropped),
            f"Not taken for magnitudes: {', '.join(found[band] for band in dropped)}; if one is, "
            "name it with --column BAND=NAME.",
        )
    return {band: name for band, name in found.items() if band not in dropped}
