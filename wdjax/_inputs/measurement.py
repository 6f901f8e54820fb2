"""Numbers and measurements, with their units stripped and their ranges checked."""

import math
from typing import Any, NamedTuple

import numpy as np

from wdjax._inputs.notation import parts_of
from wdjax._io import units
from wdjax._schema.measurements import KINDS, Kind


class Measurement(NamedTuple):
    value: float
    error_low: float
    error_high: float

    @property
    def error(self) -> float:
        return (self.error_low + self.error_high) / 2


MAGNITUDES_PER_E_FOLD = 2.5 / math.log(10)
_FINEST = 1e-6  # relative error; below it the numbers are rounding, or in another unit


def number(name: str, given: Any, kind: Kind, is_error: bool = False) -> float:
    """A finite number in the kind's unit and range."""
    unit = f" {kind.unit}".rstrip()
    if type(given) is not float:
        if np.ma.is_masked(given) or np.any(getattr(given, "mask", False) is True):
            raise ValueError(f"{name} is masked; give a number.")
        try:
            if isinstance(given, str | bytes | bool) or np.ndim(given):
                raise TypeError
            has_unit = getattr(given, "unit", None) is not None
            given = float(units.convert(given, kind.unit, is_error) if has_unit else given)
        except (TypeError, ValueError):
            wanted = f"one number in{unit}" if unit else "one plain number"
            raise ValueError(f"{name} = {given!r} cannot be used; give {wanted}.") from None
    if is_error and not 0 < given < math.inf:
        raise ValueError(f"{name} = {given:g} must be finite and greater than 0.")
    if not is_error and not kind.low <= given <= kind.high:
        raise ValueError(
            f"{name} = {given:g} is outside the allowed range {kind.low:g} to {kind.high:g}{unit}."
        )
    return given


def relative_error(share: Any, value: Any, kind: Kind) -> Any:
    """An error given as a share of the value; for a magnitude, of the flux."""
    return share * (MAGNITUDES_PER_E_FOLD + 0 * value if kind is KINDS["magnitude"] else abs(value))


def errors_from_dex(value: Any, below: Any, above: Any) -> tuple[Any, Any]:
    return value * (1 - np.power(10.0, -below)), value * (np.power(10.0, above) - 1)


def _is_relative(error: Any, kind: Kind) -> bool:
    """Whether it is in percent, or in dex where the quantity is no logarithm itself."""
    unit = str(getattr(error, "unit", ""))
    return unit == "%" or (unit.startswith("dex") and not kind.unit.startswith(("dex", "mag")))


def _error(name: str, given: Any, value: float, side: int, kind: Kind) -> float:
    if _is_relative(given, kind):
        size = number(name, given.value, kind, is_error=True)
        if str(given.unit) == "%":
            given = relative_error(size / 100, value, kind)
        else:
            given = float(errors_from_dex(abs(value), size, min(size, 100))[side])
    return number(name, given, kind, is_error=True)


def _refuse_several_stars(name: str, given: Any, found: Measurement, kind: Kind) -> None:
    """Two or three stars' values in place of a value and its errors."""
    largest = max(found[1:])
    is_absurd = largest >= kind.largest_error or (name == "teff" and min(found[1:]) >= found.value)
    # An array is seldom typed out as a value and its error, so less benefit of the doubt is due.
    is_suspect = name in ("teff", "mass") and hasattr(given, "dtype") and largest > found.value / 2
    if is_absurd or is_suspect:
        raise ValueError(
            f"{name} = {found.value:g} with an error of {largest:g} is no measurement. Give one "
            "star's (value, error); for several stars use wdjax.fit_catalog."
        )


def measurement(name: str, given: Any, kind: Kind | None = None) -> Measurement:
    """From (value, error), (value, error_low, error_high), text, or an `uncertainties` number."""
    kind, parts = kind or KINDS[name], parts_of(name, given)
    if len(parts) not in (2, 3):
        raise ValueError(
            f"{name} = {given!r} needs its error: give (value, error) or (value, error_low, "
            "error_high)." + " For several stars use wdjax.fit_catalog." * (len(parts) > 3)
        )
    value = number(name, parts[0], kind)
    # 125 * u.Myr with a bare error of 5 could mean Myr or Gyr. An error in dex has no such doubt.
    rescaled = name != "logg" and not math.isclose(value, getattr(parts[0], "value", value))
    if rescaled and not all(hasattr(part, "unit") for part in parts):
        raise ValueError(f"{name} is in {parts[0].unit} but its error has no unit; give one.")
    sides = enumerate((parts[1], parts[-1]))
    found = Measurement(value, *(_error(f"{name} error", e, value, k, kind) for k, e in sides))
    finest = _FINEST * max(abs(value), 1e-3)
    if min(found[1:]) < finest:
        raise ValueError(f"{name} error = {min(found[1:]):g} must be at least {finest:.1g}.")
    _refuse_several_stars(name, given, found, kind)
    return found


def are_measurements(name: str, rows: np.ndarray, kind: Kind | None = None) -> np.ndarray:
    """Where `measurement` would surely take (value, error_low, error_high), on the last axis."""
    kind, value, errors = kind or KINDS[name], rows[..., 0], rows[..., 1:]
    largest = np.minimum(kind.largest_error, value if name == "teff" else np.inf)
    is_resolved = errors.min(axis=-1) >= _FINEST * np.maximum(abs(value), 1e-3)
    return (
        (kind.low <= value) & (value <= kind.high) & is_resolved & (errors.max(axis=-1) < largest)
    )


def number_or_measurement(name: str, given: Any) -> float | Measurement:
    if isinstance(given, str) and len(parts := parts_of(name, given)) == 1:
        given = parts[0]
    if isinstance(given, tuple | list | str) or hasattr(given, "std_dev") or np.ndim(given):
        return measurement(name, given)
    return number(name, given, KINDS[name])
