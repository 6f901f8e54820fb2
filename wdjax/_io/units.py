"""Units, as astropy holds them and as people write them."""

import contextlib
import math
import re
from typing import Any

_SPELLINGS = {
    **dict.fromkeys(("k", "kelvin", "°k", "degk"), "K"),
    **dict.fromkeys(("msun", "m_sun", "msol", "m_\\odot", "m\\odot", "m☉", "m⊙", "mo"), "solMass"),
    **dict.fromkeys(("kk", "10^3k", "103k", "10+3k", "1000k", "1e3k", "x1000k"), "kK"),
    **{"gyr": "Gyr", "myr": "Myr", "yr": "yr", "mas": "mas", "10^4k": "1e4 K", "104k": "1e4 K"},
    **{f"{system}{word}": "mag" for system in ("ab", "st", "vega") for word in ("", "mag")},
    **{"pc": "pc", "kpc": "kpc", "arcsec": "arcsec", "^\\prime\\prime": "arcsec"},
}
_LOGARITHM = re.compile(r"(?:dex|log(?:10)?|lg)[ (\[]*([^)\]]*)[)\]]?", re.IGNORECASE)
_SYSTEM = re.compile(r"(?:\b|_|mag)(AB|ST|Vega)(?:\b|_|mag)", re.IGNORECASE)
_SURVEY = re.compile(r"PS|DR\d|2MASS|m$", re.IGNORECASE)
_LIKE_A_UNIT = re.compile(
    r"[\^/*%°]|10|-\d|^-*$|^(log|lg|si$|deg|electron)|year|yr|arcsec|second$|parsec|kelvin|solar|sun"
    r"|mag|jy|dex|cgs|percent",
    re.IGNORECASE,
)
_PHYSICAL_TYPES = ("length", "time", "mass", "angle", "temperature", "speed", "energy")


def convert(quantity: Any, unit: str, is_error: bool = False) -> Any:
    """An astropy Quantity's value in `unit`. Raises ValueError if it has none."""
    import astropy.units as u

    target = u.Unit(unit)
    if unit.startswith("dex") or unit == "mag":
        bare = u.mag if unit == "mag" else u.dex
        scale = getattr(quantity.unit, "function_unit", quantity.unit)
        if quantity.unit == u.one:
            return quantity.value
        # An acceleration would convert, and its error would not. A dex is -2.5 mag to astropy.
        if not scale.is_equivalent(bare) or scale.to(bare) < 0:
            raise ValueError(f"{quantity.unit} is not {unit}.")
        if is_error or target == bare or scale is quantity.unit:
            return quantity.value * scale.to(bare)
    if not quantity.unit.is_equivalent(target):
        raise ValueError(f"{quantity.unit} does not convert to {unit}.")
    return quantity.to_value(target)


def parsed(stated: str) -> Any:
    """The astropy unit that this text stands for. Raises ValueError if there is none."""
    import astropy.units as u

    return u.Unit(_SPELLINGS.get(stated.lower().replace(" ", ""), stated))


def is_remark(text: str) -> bool:
    """Return whether the text in a header's brackets is a word such as "spec", and no unit."""
    is_known = text.lower().replace(" ", "") in _SPELLINGS or stated_system(text)
    if not text or is_known or _LIKE_A_UNIT.search(text):
        return False
    try:
        # astropy reads 3D as three debyes, and MS as megasiemens.
        return not any(kind in _PHYSICAL_TYPES for kind in parsed(text).physical_type)
    except ValueError:
        return True


def under_logarithm(stated: str) -> str | None:
    """K for dex(K) or log(K), "" for a bare dex, and None for a unit that is no logarithm."""
    found = _LOGARITHM.fullmatch(stated.strip())
    return found[1] if found else None


def stated_system(stated: str) -> str | None:
    """AB, ST or Vega, if the unit says."""
    found = _SYSTEM.search(stated)
    return {"ab": "AB", "st": "ST", "vega": "Vega"}[found[1].lower()] if found else None


def is_magnitude(stated: str) -> bool:
    return "mag" in stated.lower() or stated_system(stated) is not None


def is_flux(stated: str) -> bool:
    return "jy" in stated.lower()


def may_be_magnitude(stated: str) -> bool:
    return not stated or not math.isnan(_magnitude_factor(stated))


def _magnitude_factor(stated: str) -> float:
    if is_magnitude(stated):
        return 1e-3 if re.match(r"\W*(mmag|milli)", stated, re.IGNORECASE) else 1.0
    with contextlib.suppress(ValueError):
        # Brackets in a header often hold the survey's name, and astropy reads PS1 as petasiemens.
        if is_flux(stated) or (not _SURVEY.match(stated) and parsed(stated) != ""):
            return math.nan
    return math.nan if re.match(r"km|e-?/s|electron", stated, re.IGNORECASE) else 1.0


def conversion(name: str, stated: str, unit: str, is_error: bool) -> tuple[float, float]:
    """The factor and the offset that take a column from its stated unit to `unit`."""
    key = stated.lower().replace(" ", "")
    if unit == "dex(cm/s2)":  # headers call log g's unit by many names, few of them right
        return 1.0, 2.0 * (not is_error and bool(re.search(r"(?<![a-z])m[/.*]?s|^si$", key)))
    if key in ("", "-", "---", unit.lower()) or unit in ("", "dex"):
        return 1.0, 0.0
    factor = math.nan
    if unit == "mag":
        factor = _magnitude_factor(stated)
    elif under_logarithm(stated) is None:
        with contextlib.suppress(ValueError):
            factor = float(convert(1.0 * parsed(stated), unit))
    if math.isnan(factor):
        raise ValueError(
            f"Column {name!r} is in {stated!r}, which does not convert to {unit}; give its unit "
            f"with --unit '{name}=UNIT' (units=), or choose another column."
        )
    return factor, 0.0
