"""From some rows of a table to their stacks and fits."""

import numpy as np

from wdjax._catalog.ordinary import ordinary_stars
from wdjax._catalog.reading.entries import Entries
from wdjax._inference.single.batch import Outcome, fit_stack
from wdjax._inference.single.colours import atmosphere_of
from wdjax._inference.single.fit import fit_stars
from wdjax._inference.single.stack import Stack, atmospheres_of
from wdjax._inputs.options import FitOptions
from wdjax._inputs.star import Star
from wdjax._schema.flags import UnfitError


def fit_entries(
    entries: Entries,
    first: int,
    options: FitOptions,
    kept: tuple[str, ...],
    is_wanted: np.ndarray | None = None,
) -> tuple[Outcome, np.ndarray]:
    """Fit the wanted rows, which are numbered from `first`, and return each one's atmosphere."""
    atmospheres = entries.atmospheres.astype("U16")
    is_left = np.ones(len(atmospheres), bool) if is_wanted is None else is_wanted.copy()
    stacks = []

    def star_at(number: int) -> Star:
        return entries[number - first].star()

    for rows, atmosphere, data, hints in ordinary_stars(entries, options.model):
        bands = () if data.photometry is None else entries.bands
        stack = Stack(data, hints, atmospheres_of(atmosphere), bands, first + rows, star_at)
        if is_left[rows].any():
            stacks.append(stack.part(is_left[rows]))
        is_left[rows] = False

    whole = Outcome([], {})
    stars = {}
    for row in np.flatnonzero(is_left).tolist():
        try:
            stars[first + row] = star_at(first + row)
            atmospheres[row] = atmosphere_of(stars[first + row])
        except UnfitError as error:
            whole.faults[first + row] = error
    outcomes = [fit_stack(stack, options, kept) for stack in stacks]
    outcomes.append(fit_stars(stars, options, kept))
    for outcome in outcomes:
        whole.fits.extend(outcome.fits)
        whole.faults.update(outcome.faults)
    return whole, atmospheres
