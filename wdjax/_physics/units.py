"""Arguments that come with a unit or a mask, both of which JAX would drop in silence."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# The unit of every argument that `wdjax.predict`, or a function of `wdjax.physics`, has.
_UNITS = {
    "mass": "solMass",
    "initial_mass": "solMass",
    "final_mass": "solMass",
    "cooling_age": "Gyr",
    "lifetime": "Gyr",
    "teff": "K",
    "logg": "dex(cm/s2)",
    "feh": "dex",
    "total_age": "Gyr",
    "distance": "pc",
    "extinction": "mag",
    "ra": "deg",
    "dec": "deg",
}


def _in_unit(name: str, quantity: Any) -> Any:
    wanted = _UNITS[name]
    stated = str(quantity.unit)
    if wanted.startswith("dex") and stated in ("", "dex"):
        return quantity.value
    # An acceleration would convert to log g, and a magnitude to dex; neither is likely meant.
    is_like = wanted.startswith("dex") == stated.startswith("dex") or name not in ("logg", "feh")
    if not (is_like and quantity.unit.is_equivalent(wanted)):
        raise ValueError(f"{name} is in {stated!r}, which does not convert to {wanted}.")
    return quantity.to_value(wanted)


def plain_numbers(name: str, given: Any) -> Any:
    """Return bare numbers in the argument's unit, with NaN for those that are masked."""
    mask = getattr(given, "mask", None) if isinstance(given, np.ndarray) else None
    if isinstance(given, np.ndarray) and getattr(given, "unit", None) is not None:
        given = _in_unit(name, getattr(given, "quantity", given))
    if mask is not None:
        return np.where(mask, np.nan, np.asarray(getattr(given, "unmasked", given), float))
    return np.asarray(given, float) if hasattr(given, "unit") else given


def takes_quantities(function: Function) -> Function:
    """Let a function's arguments be astropy Quantities, table columns or masked arrays."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        given = signature.bind(*arguments, **keywords).arguments
        return function(
            *(plain_numbers(name, value) for name, value in zip(given, arguments, strict=False)),
            **{name: plain_numbers(name, value) for name, value in keywords.items()},
        )

    return cast(Function, call)
