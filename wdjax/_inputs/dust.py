"""The extinction of a star that has none of its own: a typical one, or that of a map."""

import contextlib
import io
import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from wdjax._inputs.sky import galactic_axes
from wdjax._schema.flags import UnfitError
from wdjax._schema.registry import DUST_MAPS, spelled

TYPICAL = "typical"
FUNCTION = "function "  # begins the record of a user's function, which cannot be stored

# The typical law was fitted to the extinctions of Gentile Fusillo et al. (2021), and to 440
# clusters of Hunt & Reffert (2024) within 1 kpc.
_BUBBLE_RADIUS = 150.0  # pc
_IN_THE_BUBBLE = 0.22e-3  # mag/pc
_IN_THE_PLANE = 1.4e-3  # mag/pc
_SCALE_HEIGHT = 80.0  # pc
_RELATIVE_ERROR = 0.7
_SINE_IF_UNPLACED = 0.5  # of a latitude of 30 degrees
_FARTHEST = 5000.0  # pc
_LEAST_MAP_ERROR = 0.01  # mag
_MAP_ERROR = 0.1  # of A_V, for the conversion of a map's own unit


def _with_map_error(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    floor = np.hypot(_MAP_ERROR * values, _LEAST_MAP_ERROR)
    return np.column_stack([values, np.hypot(errors, floor)])


def _bayestar() -> Callable:
    from dustmaps.bayestar import BayestarQuery

    query = BayestarQuery(version="bayestar2019")
    # Its unit gives the same E(g - r) as that of Schlegel et al., for which table 6 of Schlafly &
    # Finkbeiner (2011) has this A_V.
    per_unit = 2.742

    def extinction(places: Any) -> tuple[np.ndarray, np.ndarray]:
        samples, quality = query(places, mode="samples", return_flags=True)
        values = _with_map_error(per_unit * np.median(samples, -1), per_unit * samples.std(-1))
        is_covered = np.isfinite(values[:, 0])
        is_unreliable = is_covered & ~(quality["converged"] & quality["reliable_dist"])
        if is_unreliable.any():
            positions = np.column_stack([places.ra.deg, places.dec.deg])
            values[is_unreliable] = typical_extinction(positions, places.distance.pc)[is_unreliable]
            logging.getLogger("wdjax").warning(
                "Bayestar marks its values for %d star(s) as unreliable, so they get the typical "
                "dust.",
                is_unreliable.sum(),
            )
        return tuple(values.T)

    return extinction


def _edenhofer() -> Callable:
    from astropy.coordinates import SkyCoord
    from dustmaps.edenhofer2023 import Edenhofer2023Query

    query = Edenhofer2023Query(integrated=True)
    per_unit = 2.8  # A_V for one E of Zhang, Green & Rix (2023)

    def extinction(places: Any) -> tuple[np.ndarray, np.ndarray]:
        # The map begins at 69 pc. A nearer star gets its share of the dust within that.
        distances = np.maximum(places.distance, 1.001 * query.distances[0])
        totals = query(SkyCoord(places.ra, places.dec, distances), mode="mean")
        values = per_unit * totals * (places.distance / distances).to_value("")
        return tuple(_with_map_error(values, 0 * values).T)

    return extinction


# Each loads a map, and gives a function from a SkyCoord to A_V and its error.
_LOADERS = {"bayestar": _bayestar, "edenhofer2023": _edenhofer}


def _is_of_dustmaps(given: Any) -> bool:
    """Return whether it is a query object of that package, or a method or a partial of one."""
    function = getattr(given, "func", given)
    owner = getattr(function, "__self__", function)
    return any(kind.__module__.startswith("dustmaps.") for kind in type(owner).__mro__)


def checked_dust(given: Any) -> Any:
    if _is_of_dustmaps(given):
        raise ValueError(
            "dust must give A_V, and a query object of dustmaps gives its map's own unit, such as "
            f"a density or a reddening. Give the map's name ({', '.join(DUST_MAPS)}), or a "
            "function of a SkyCoord that converts the query's result to A_V."
        )
    if given is None or callable(given) or str(given).startswith(FUNCTION):
        return given
    names = (TYPICAL, *DUST_MAPS, "none")
    if (name := spelled(given, names)) not in names:
        raise ValueError(
            f"Unknown dust {given!r}; choose from {', '.join(names)}, or give a function of a "
            "SkyCoord. Any other map of dustmaps can be wrapped in such a function."
        )
    return None if name == "none" else name


def recorded_dust(dust: Any) -> str | None:
    if callable(dust):
        return FUNCTION + getattr(dust, "__qualname__", type(dust).__name__)
    return dust


def distance_of(parallax: Any, error: Any) -> Any:
    """Return a distance in pc that is good enough for dust, even from a poor parallax."""
    return 1e3 / np.maximum(np.maximum(parallax, error), 1e3 / _FARTHEST)


def distance_modulus(parallaxes: np.ndarray) -> np.ndarray:
    """Return apparent less absolute magnitude, or NaN where a parallax (mas) is not positive."""
    return 5 * np.log10(100 / np.where(parallaxes > 0, parallaxes, np.nan))


def most_extinction(distances: np.ndarray) -> np.ndarray:
    """Return the greatest plausible A_V. The nearest clouds begin at about 100 pc."""
    return 0.05 + 0.002 * distances + 0.008 * np.maximum(distances - 100, 0)


def typical_extinction(positions: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return A_V and its error by star. A position is (ra, dec), or NaN if it is unknown."""
    sines = np.abs(galactic_axes(*positions.T)[:, 2, 2])
    is_unplaced = np.isnan(sines)
    scale = _SCALE_HEIGHT / np.where(is_unplaced, _SINE_IF_UNPLACED, sines.clip(1e-6))
    beyond = np.maximum(distances - _BUBBLE_RADIUS, 0)
    in_the_disc = scale * np.exp(-_BUBBLE_RADIUS / scale) * -np.expm1(-beyond / scale)
    values = _IN_THE_BUBBLE * (distances - beyond) + _IN_THE_PLANE * in_the_disc
    return np.column_stack([values, values * np.where(is_unplaced, 1, _RELATIVE_ERROR)])


@cache
def _opened(name: str) -> Callable:
    try:
        # The package reports its progress as it loads.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return _LOADERS[name]()
    except ImportError:
        raise ValueError(f"dust = {name!r} needs dustmaps; install wdjax[dust].") from None
    except Exception as error:  # dustmaps has its own exception for a folder that is not set
        raise ValueError(
            f"The dust map {name} cannot be opened ({error}). Set dustmaps' data_dir, and download "
            f'it with: python -c "import dustmaps.{name} as m; m.fetch()"'
        ) from None


def _from_function(function: Callable, positions: np.ndarray, distances: np.ndarray) -> np.ndarray:
    from astropy import units
    from astropy.coordinates import SkyCoord

    result = function(SkyCoord(*positions.T * units.deg, distances * units.pc))
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    try:
        parts = [units.Quantity(part, "mag").value for part in (result if is_pair else (result, 0))]
        return np.column_stack([np.broadcast_to(part, distances.shape) for part in parts])
    except (TypeError, ValueError):
        raise ValueError(
            "The dust function must return A_V in magnitudes for each star, or a tuple of A_V and "
            f"its error; for {len(distances)} star(s) it gave {result!r:.80}."
        ) from None


def extinctions(dust: Any, positions: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return A_V and its error by star, with NaN where `no_dust_reason` says why there is none."""
    if dust == TYPICAL:
        return typical_extinction(positions, distances)
    if str(dust).startswith(FUNCTION):
        raise UnfitError(f"This model's dust was the {dust}; give that function again.")
    values = np.full((len(distances), 2), np.nan)
    is_placed = np.isfinite(positions.sum(axis=1) + distances)
    if is_placed.any():
        function = dust if callable(dust) else _opened(dust)
        values[is_placed] = _from_function(function, positions[is_placed], distances[is_placed])
    values[~(values >= 0).all(axis=1)] = np.nan
    return values


def no_dust_reason(dust: Any, has_position: bool) -> str:
    cure = "give its extinction, or use dust='typical'"
    if not has_position:
        return f"The dust is looked up by position, and the star has none; give one, or {cure}."
    if callable(dust):
        return f"The dust function gives no A_V of zero or more for this star; {cure}."
    return f"The dust map {dust} covers {DUST_MAPS[dust].coverage}, and not this star; {cure}."
