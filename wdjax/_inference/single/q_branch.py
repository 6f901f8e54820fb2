"""The Q branch of Cheng et al. 2019 (ApJ 886, 100), where about half of the stars have stalled.

It is a strip of Gaia DR2's colour-magnitude diagram. The model's own magnitudes carry it over to
mass and Teff, so that it is the same for a star however that was measured.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from wdjax._inputs.model import Model, has_oxygen_neon_core
from wdjax._model.arrays import tracks_of
from wdjax._physics.atmospheres import SOLAR_LOGG, atmospheres
from wdjax._physics.surface import Surface

# An O/Ne core is denser, so that a star of the same radius is lighter.
_CO_MASSES = (1.10, 1.28)
_ONE_MASSES = (1.08, 1.23)
_MAGNITUDE, _SLOPE, _HALF_WIDTH = 13.2, 1.2, 0.2  # of M_G - slope (BP - RP)
_TEFFS = np.log(np.geomspace(6000, 60000, 100))


def _along(surface: Surface, channel: int) -> np.ndarray:
    """Each row's values at _TEFFS. On the host, since few stars would repay a compilation."""
    _, span, cells = map(np.asarray, surface)
    rows = np.vstack([cells[:, :, channel, 0, 0], cells[-1, :, channel, 0].sum(axis=-1)])
    nodes = np.linspace(span[0], span[1], cells.shape[1] + 1)[:-1]
    return np.array([np.interp(_TEFFS, nodes, row) for row in rows])


@lru_cache(maxsize=8)
def _edges(cooling: Any, atmosphere: str) -> tuple[np.ndarray, np.ndarray]:
    """The tracks' masses, and the ln Teff at which each enters the strip and leaves it."""
    tracks = tracks_of(cooling, atmosphere).surface
    colours = atmospheres(("G_DR2", "BP_DR2-RP_DR2"), atmosphere).surface
    masses = np.asarray(tracks.rows)
    log_area = np.log10(masses)[:, None] + SOLAR_LOGG - _along(tracks, 1)
    # The last row of the atmospheres, at log g 9, is the nearest.
    index = _along(colours, 0)[-1] - _SLOPE * _along(colours, 1)[-1] - 2.5 * log_area
    limits = -(_MAGNITUDE + np.array([-_HALF_WIDTH, _HALF_WIDTH]))
    return masses, np.array(
        [np.interp(limits, np.maximum.accumulate(-row), _TEFFS) for row in index]
    )


def share_on_branch(model: Model, atmosphere: str, mass: Any, teff: Any) -> Any:
    """Of the last axis, by star."""
    xp = mass.__array_namespace__()
    lightest, heaviest = _ONE_MASSES if has_oxygen_neon_core(model) else _CO_MASSES
    is_heavy = (mass >= lightest) & (mass <= heaviest)
    if xp is np and not (rows := is_heavy.any(axis=1)).all():
        shares = np.zeros(len(mass))
        shares[rows] = (
            share_on_branch(model, atmosphere, mass[rows], teff[rows]) if rows.any() else 0
        )
        return shares
    masses, edges = _edges(model.cooling, atmosphere)
    hot, cold = (xp.exp(xp.interp(mass, masses, edge)) for edge in edges.T)
    return xp.mean(is_heavy & (teff > cold) & (teff < hot), axis=1)
