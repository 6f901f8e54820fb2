"""What a column seems to hold, by its name, its unit, its UCD or its values."""

import re
from typing import NamedTuple

import numpy as np

from wdjax._catalog.reading.atmospheres import holds_types
from wdjax._catalog.reading.columns import Columns
from wdjax._catalog.reading.measuring import typical
from wdjax._io import cells
from wdjax._schema.bands import BANDS

_NOTHING = "(?!)"  # a pattern that no text matches
# Positions, motions, counts, flags and identifiers, whatever else their names contain.
_IRRELEVANT = re.compile(
    r"(ra|de|dec)(icrs|j2000|deg)?|[lb]|g(lon|lat)|pm.*|.*(id|index|epoch|snr|ruwe)|.*(flag|flg).*"
    r"|.*(nobs|transits|image|average|percentage|coverage|stage|page|overerror|flux|excess).*"
    r"|(has|n|nb)[a-z]{4,}|abs.*|.*abs(mag)?|mag(netic|field).*|ismag|recno|m[gv]"
)


class Quantity(NamedTuple):
    """Something that could change an age, and how a column of it is known."""

    name: str  # as a pattern that plain names contain
    unit: str = _NOTHING
    ucd: str = _NOTHING
    span: tuple[float, float] = (-np.inf, np.inf)  # of the median, in any likely unit


# The first that fits a column is taken.
QUANTITIES = {
    "corr": Quantity(
        r"^(corr|rho|cov)(elation|ar|ariance|tg|gt)?(h|he|\d)?$|(corr|rho|cov).*(teff|logg)"
        r"|(teff|logg).*(teff|logg).*(corr|rho|cov)",
        ucd=r"stat\.(covariance|correlation).*phys\.(temp|grav)",
    ),
    "teff": Quantity(
        r"teff|temperature|^temp(?!l)|^(log)?te?([13]d|1|2|spec|phot|wd|fit|h|he)?$",
        r"k?K|(dex|log)\(K\)",
        r"^phys\.temperature",
        (3.0, 4e5),
    ),
    "logg": Quantity(r"logg|gravity|^g[13]d$", r".*cm.*s.*2.*|cgs", r"^phys\.gravity", (2.0, 10.0)),
    "extinction": Quantity(
        r"^(min|max)av$|^(a[gz]|ebp).*gspphot", ucd=r"^(phys\.absorption|phot\.color\.excess)"
    ),
    "magnitude": Quantity(r"mag|mpro", r"m?mag.*|AB|Vega", r"^phot\.mag", (3.0, 30.0)),
    "total_age": Quantity(
        r"age|^(log)?t(au)?(cool|tot|total|wd)\d?$", r".*[GM]yr.*", r"^time\.age"
    ),
    "mass": Quantity(
        r"^(wd|final)?mass(?!frac)|wdmass|^m(wd|f|final)$",
        r"solMass|M_?sun",
        r"^phys\.mass",
        (0.1, 1.5),
    ),
    "feh": Quantity(
        r"(?<!log)feh(?!e)|metallicity|^mh(gsp.*)?$", ucd=r"^phys\.abund\.Fe", span=(-4.0, 1.0)
    ),
    "v_grav": Quantity(r"^v(grav|gr|g)$|gravitationalredshift"),
}


def _mostly_between(values: np.ndarray, low: float, high: float) -> bool:
    return bool(len(values) and np.mean((values > low) & (values < high)) >= 0.9)


def _by_name(columns: Columns, name: str, values: np.ndarray) -> str | None:
    column, plain = columns.table[name], cells.plain_name(name)
    if name in columns.usual("extinction", "reddening", "other_dust"):
        return "extinction"
    if name in columns.usual("prior_da"):
        return "prior_da"
    ucd = str((getattr(column, "meta", None) or {}).get("ucd", ""))
    for role, quantity in QUANTITIES.items():
        is_said = re.search(quantity.ucd, ucd) or re.fullmatch(
            quantity.unit, cells.stated_unit(column)
        )
        is_possible = quantity.span[0] <= typical(values) <= quantity.span[1]
        if is_possible and (is_said or re.search(quantity.name, plain)):
            return role
    is_band = re.fullmatch(r"[a-z]|f\d{3,4}[a-z]*", plain) or name in columns.usual(*BANDS)
    is_likely = ("mag" in plain and len(plain) > 3) or _mostly_between(values, 9.5, 28)
    return "magnitude" if is_band and is_likely else None


def suggested_roles(columns: Columns, names: list[str]) -> dict[str, str]:
    """Return the role that each relevant one of these columns could play. A blank one has none."""
    roles: dict[str, str] = {}
    unexplained: dict[str, np.ndarray] = {}
    for name in names:
        sample, values = cells.some_filled(columns.table[name]), columns.sample(name)
        if holds_types(sample):
            roles[name] = "atmosphere"
            continue
        if cells.is_text(sample) and any(text[:1] in "<>≤≥" for text in cells.texts(sample)):
            values = np.ones(1)  # limits, which may be on an age
        if not len(values) or _IRRELEVANT.fullmatch(cells.plain_name(name)):
            continue
        if role := _by_name(columns, name, values):
            roles[name] = role
        elif not re.search(r"par|plx|dist|err|chi|astrom|pc$", cells.plain_name(name)):
            unexplained[name] = values
    # Values alone are weak evidence, so they count only where both of the pair are seen.
    teffs = [name for name, own in unexplained.items() if _mostly_between(own, 3e3, 2e5)]
    loggs = [
        n for n, own in unexplained.items() if _mostly_between(own, 6.8, 9.5) and (own % 1).any()
    ]
    if teffs and loggs:
        roles |= dict.fromkeys(teffs, "teff") | dict.fromkeys(loggs, "logg")
    return {name: roles[name] for name in names if name in roles}
