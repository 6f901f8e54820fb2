"""What was assumed of one star, and how likely its other histories are, in sentences."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from wdjax._results.formatting import LEAST_CHANCE, percent

if TYPE_CHECKING:  # `wdjax models` prints without importing NumPy
    from wdjax import Model, Star

_ATMOSPHERES = {
    "DA": "a hydrogen atmosphere",
    "non-DA": "a helium atmosphere",
    "unknown": "an atmosphere of either hydrogen or helium",
}
_METHODS = {"nuts": "NUTS", "grid": "the grid", "fast": "the fast method, with no priors"}
_HISTORIES = {"constant": "a constant", "disc": "the disc's"}
_COOL = 6000.0  # K


def _delay(row: Mapping[str, Any]) -> str:
    opening = "The chance that it is"
    if (row.get("p_stalled") or 0) < LEAST_CHANCE:
        return f"{opening} a merger, older than it looks, is {percent(row['p_delayed'])}."
    merger = f"{percent(row['p_merger'])} for a merger, " if row.get("p_merger") else ""
    stall = f"{percent(row['p_stalled'])} for a stall of over 1 Gyr in its cooling"
    return f"{opening} older than it looks is {percent(row['p_delayed'])} ({merger}{stall})."


def chances(row: Mapping[str, Any]) -> Iterator[str]:
    """Yield a sentence for each probability that matters."""
    is_dated = row["total_age_median"] is not None
    if row.get("p_da") is not None:
        yield f"The chance that its atmosphere is hydrogen is {percent(row['p_da'])}."
    if (row.get("p_delayed") or 0) >= LEAST_CHANCE:
        yield f"{_delay(row)} The total age allows for that."
    if (row.get("p_low_mass") or 0) >= LEAST_CHANCE:
        given = " The total age holds only if none did." if is_dated else ""
        yield f"The chance that a companion stripped it is {percent(row['p_low_mass'])}.{given}"
    if (row.get("p_unresolved") or 0) >= LEAST_CHANCE:
        given = " The total age holds only if it is not." if is_dated else ""
        yield f"The chance that it is an unresolved pair is {percent(row['p_unresolved'])}.{given}"


def _table(given: Any, what: str) -> str:
    return f"the {given} {what}" if isinstance(given, str) else f"your own {what}"


def _dust(given: "Star", fitted: "Star", model: "Model") -> str:
    if not fitted.extinction:
        return "no dust"
    extinction = f"A_V = {getattr(fitted.extinction, 'value', fitted.extinction):.2g}"
    if given.extinction is not None:
        return extinction
    return f"typical dust ({extinction})" if model.dust == "typical" else f"{extinction} from a map"


def assumptions(star: "Star", model: "Model", teff: float, method: str) -> str:
    """Return the choices that bear most on this star's age. `teff` is its fitted one."""
    from wdjax._inference.single.colours import atmosphere_of
    from wdjax._inputs.calibration import calibrated
    from wdjax._inputs.model import FREE_IFMR
    from wdjax._model.delays import chance_columns

    (fitted,) = calibrated([star], model)
    parts = [_ATMOSPHERES[atmosphere_of(fitted)]]
    if star.photometry:
        parts.append(_dust(star, fitted, model))
    if model.correct_cool and teff < _COOL:
        parts.append("the correction for cool atmospheres")
    if not chance_columns(model):
        parts.append("a star that evolved alone")
    if star.feh is None:
        parts.append(f"[Fe/H] = {model.feh:g}")
    parts.append("no IFMR" if model.ifmr == FREE_IFMR else _table(model.ifmr, "IFMR"))
    parts.append(_table(model.cooling, "tracks"))
    parts.append(_table(model.lifetimes, "lifetimes"))
    history = _HISTORIES.get(model.sfh, "your own")
    births = f"{history} rate of births for {model.max_age:g} Gyr"
    return f"Assumed: {', '.join(parts)}, and {births}. Fitted by {_METHODS[method]}."


def quality(row: Mapping[str, Any]) -> Iterator[str]:
    """Yield sentences on how well any photometry was fitted."""
    if row.get("chi2") is not None and row["chi2_dof"] > 0:
        yield f"Chi-squared is {row['chi2']:.1f} for {row['chi2_dof']:g} degree(s) of freedom."
    if row.get("bands_left_out"):
        yield f"The fit is without {row['bands_left_out'].replace(',', ', ')}."
    if (row.get("error_scale") or 1) > 1:
        yield f"The magnitudes' errors were multiplied by {row['error_scale']:.1f} to reach that."
