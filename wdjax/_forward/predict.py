"""From one mass and one age to all else."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from wdjax._forward.appearance import checked_bands, forward_table, listed_magnitudes, placed_stars
from wdjax._forward.placing import Placed, Status
from wdjax._inputs.dust import extinctions, no_dust_reason
from wdjax._inputs.model import FREE_IFMR, Model, checked_model, feh_range, has_helium_core
from wdjax._inputs.options import FitOptions
from wdjax._inputs.spectral_type import read_type
from wdjax._model.derived import luminosity
from wdjax._physics.units import plain_numbers

_REASONS = {
    Status.NO_INPUT: "An input is missing.",
    Status.OUTSIDE_IFMR: "The mass is outside the IFMR.",
    Status.NOT_YET_DEAD: "The progenitor has not died yet.",
    Status.OFF_TRACKS: "The star is off the cooling tracks.",
    Status.NO_PROGENITOR: "The IFMR has no progenitor of this mass.",
    Status.OFF_ATMOSPHERES: "Teff is off the model atmospheres.",
    Status.EDGE_COLOURS: "log g is outside 7-9; the colours are the edge's.",
    Status.SEVERAL_PROGENITORS: "The lightest of several progenitors is taken.",
    Status.SEVERAL_MASSES: "Other masses have this log g at this age too.",
    Status.TOO_OLD: "The total age is above max_age.",
    Status.FINE: "",
}


def _only_one(given: dict[str, Any]) -> str:
    names = [name for name, values in given.items() if values is not None]
    if len(names) != 1:
        *first, last = given
        raise ValueError(f"Give one of {', '.join(first)} and {last}; {len(names)} are given.")
    return names[0]


def _numbers(name: str, given: Any, least: float = -np.inf, most: float = np.inf) -> np.ndarray:
    if isinstance(given, list | tuple) and any(hasattr(part, "unit") for part in given):
        return np.array([_numbers(name, part, least, most) for part in given])
    given = plain_numbers(name, given)
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, or an array of numbers.") from None
    if ((values < least) | (values > most)).any():
        raise ValueError(f"{name} must be from {least:g} to {most:g}.")
    return values


def _atmospheres(given: Any) -> np.ndarray:
    texts, places = np.unique(np.asarray(given, str), return_inverse=True)
    kinds = [read_type(text).atmosphere for text in texts.tolist()]
    for text in (text for text, kind in zip(texts.tolist(), kinds, strict=True) if not kind):
        raise ValueError(f"Unknown atmosphere {text!r}; choose from DA, non-DA.")
    return np.array(kinds)[places].reshape(np.shape(given))


def _broadcast(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    try:
        flat = [values.ravel() for values in np.broadcast_arrays(*arrays.values())]
    except ValueError:
        shapes = ", ".join(f"{name} {own.shape}" for name, own in arrays.items() if own.ndim)
        raise ValueError(
            f"The shapes do not broadcast: {shapes}. For every combination, give one array a "
            "second axis, as masses[:, None]."
        ) from None
    if not len(flat[0]):
        raise ValueError("There is nothing to predict, since an array is empty.")
    return dict(zip(arrays, flat, strict=True))


def _sightline(distance: Any, extinction: Any, position: Any) -> dict[str, np.ndarray]:
    arrays = {}
    if distance is not None:
        arrays["distance"] = _numbers("distance", distance, 1e-3)
    if extinction is not None:
        arrays["extinction"] = _numbers("extinction", extinction, 0)
    if position is not None:
        if hasattr(position, "icrs"):
            position = position.icrs.spherical.lon, position.icrs.spherical.lat
        if not hasattr(position, "__len__") or len(position) != 2:
            raise ValueError("position must be (ra, dec) in degrees, or a SkyCoord.")
        arrays["ra"] = _numbers("ra", position[0])
        arrays["dec"] = _numbers("dec", position[1], -90, 90)
    return arrays


def _extinction(model: Model, inputs: dict[str, np.ndarray]) -> np.ndarray:
    """Return the one that is given, or else the model's dust at the distance, or else none."""
    blank = np.full(len(inputs["feh"]), np.nan)
    is_looked_up = model.dust and "distance" in inputs and "extinction" not in inputs
    if "ra" in inputs and not is_looked_up:
        raise ValueError("position is for a model's dust, with a distance and no extinction.")
    if not is_looked_up:
        return inputs.get("extinction", np.zeros_like(blank))
    positions = np.column_stack([inputs.get("ra", blank), inputs.get("dec", blank)])
    values = extinctions(model.dust, positions, inputs["distance"])[:, 0]
    if (np.isnan(values) & np.isfinite(inputs["distance"])).any():
        raise ValueError(no_dust_reason(model.dust, "ra" in inputs))
    return values


def _of_the_star(model: Model, placed: Placed) -> dict[str, np.ndarray]:
    state, seen, progenitor, *_ = placed
    has_progenitor = np.where((progenitor.count > 0) & (not has_helium_core(model)), 1, np.nan)
    columns = {
        "ms_age": progenitor.lifetime * has_progenitor,
        "cooling_age": state.age.clip(0),
        "total_age": (progenitor.lifetime + state.age) * has_progenitor,
        "initial_mass": progenitor.initial_mass * has_progenitor,
        "final_mass": state.mass,
        "teff": seen.teff,
        "logg": seen.logg,
        "radius": state.radius,
        "luminosity": luminosity(state),
    }
    if model.correct_cool:
        columns |= {"true_teff": state.teff, "true_logg": state.logg}
    return columns


def predict(
    *,
    final_mass: Any = None,
    initial_mass: Any = None,
    logg: Any = None,
    cooling_age: Any = None,
    total_age: Any = None,
    teff: Any = None,
    atmosphere: Any = "DA",
    bands: Sequence[str] | None = None,
    distance: Any = None,
    extinction: Any = None,
    position: Any = None,
    feh: Any = None,
    model: Model | None = None,
) -> Table:
    """Predict a white dwarf that evolved alone and lies on the IFMR.

    Give one of the first three arguments, and one of the next three. Each may be an array or have
    units. Arrays broadcast against each other, and the result has a row for each element.

    Args:
        final_mass: Msun.
        initial_mass: Msun.
        logg: log10 of cm/s².
        cooling_age: Gyr.
        total_age: Gyr.
        teff: K.
        atmosphere: "DA" or "non-DA".
        bands: The bands and colours to give.
        distance: In pc. Without it the magnitudes are absolute.
        extinction: A_V. By default that of the model's `dust` at the distance, or else zero.
        position: `(ra, dec)` in ICRS degrees or a SkyCoord, for the model's `dust`.
        feh: The progenitor's [Fe/H], in place of the model's.
        model: Gives the tracks, IFMR, lifetimes, atmospheres and corrections. Its priors have no
            part.

    Returns:
        An astropy Table. `teff`, `logg` and the magnitudes are what would be measured, so a fit
        with the same model gives the masses and ages back. Under `correct_cool`, `true_teff` and
        `true_logg` are the star's own. What lies off the tables is masked, and `reason` says why.
    """
    model = checked_model(model)
    bands = checked_bands(bands, model, "predict")
    sizes = {"final_mass": final_mass, "initial_mass": initial_mass, "logg": logg}
    times = {"cooling_age": cooling_age, "total_age": total_age, "teff": teff}
    scale = _only_one(sizes)
    clock = _only_one(times)
    if model.ifmr == FREE_IFMR:
        raise ValueError('ifmr="free" links no initial mass to a final one; choose a relation.')
    if has_helium_core(model) and (scale == "initial_mass" or clock == "total_age"):
        raise ValueError(f"cooling = {model.cooling} has no IFMR; give final_mass and cooling_age.")
    sightline = _sightline(distance, extinction, position)
    if sightline and not bands:
        raise ValueError("distance, extinction and position are for magnitudes; give bands too.")

    inputs = {scale: _numbers(scale, sizes[scale]), clock: _numbers(clock, times[clock])}
    inputs["feh"] = _numbers("feh", model.feh if feh is None else feh, *feh_range(model))
    inputs = _broadcast(inputs | {"atmosphere": _atmospheres(atmosphere)} | sightline)
    given = inputs[scale], inputs[clock], inputs["feh"]
    placed = placed_stars(model, bands, inputs["atmosphere"], given, scale=scale, clock=clock)

    predicted = _of_the_star(model, placed)
    along_the_way = {}
    if bands:
        dust = _extinction(model, inputs)
        distances = inputs.get("distance", np.full(len(dust), 10.0))
        magnitudes = listed_magnitudes(model, bands, placed, distances, dust)
        predicted |= dict(zip(bands, magnitudes.T, strict=True))
        along_the_way = sightline and {name: inputs[name] for name in sightline} | {
            "extinction": dust
        }
    if "distance" in inputs:
        along_the_way["parallax"] = 1e3 / inputs["distance"] + model.parallax_zero_point

    is_placed = placed.status >= Status.NO_PROGENITOR
    columns = {name: np.where(is_placed, values, np.nan) for name, values in predicted.items()}
    columns |= {name: inputs[name] for name in (scale, clock, *["feh"] * (feh is not None))}
    codes, places = np.unique(placed.status, return_inverse=True)
    reasons = np.array([_REASONS[code] for code in codes])[places]
    columns |= along_the_way | {"atmosphere": inputs["atmosphere"], "reason": reasons}
    return forward_table(columns, FitOptions(model, "none", 0, bands=bands), "prediction")
