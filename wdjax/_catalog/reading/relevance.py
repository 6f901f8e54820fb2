"""What a column seems to hold, by its name, its unit, its UCD or its values."""

import re
from typing import Any, NamedTuple

import numpy as np

from wdjax._catalog.reading.atmospheres import holds_types
from wdjax._catalog.reading.band_names import letter_of, looks_like_band
from wdjax._catalog.reading.measuring import typical
from wdjax._io import cells

_NOTHING = "(?!)"  # a pattern that no text matches
_SAMPLE = 300  # filled cells, by which a column's values are judged
# Positions, motions, counts, flags and identifiers, whatever else their names contain.
_IRRELEVANT = re.compile(
    r"(ra|de|dec)(icrs|j2000|deg)?|[lb]|g(lon|lat)|pm.*|.*(flag|flg|id|index|epoch|snr|ruwe)"
    r"|.*(nobs|transits|image|average|percentage|coverage|stage|page|overerror|flux|excess).*"
    r"|(has|n|nb)[a-z]{4,}|abs.*|.*abs(mag)?|mag(netic|field).*|ismag|recno"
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
    "logg": Quantity(r"logg|gravity|^g[13]d$", r".*cm.*s.*2.*|cgs", r"^phys\.gravity", (0.0, 10.0)),
    "extinction": Quantity(
        r"^(mean|total|min|max)?a(v|g|0|zero|bp|rp)(mean|val|sfd|mag|map|3d|med|median|50|gspphot)?$"
        r"|ebv|ebmv|ebpminrp|extinction|reddening|^ext[a-z]?$",
        ucd=r"^(phys\.absorption|phot\.color\.excess)",
    ),
    "magnitude": Quantity(r"mag|mpro$", r"m?mag.*|AB|Vega", r"^phot\.mag", (3.0, 30.0)),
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


def _sample(column: Any) -> Any:
    if getattr(column, "ndim", 0) != 1 or not hasattr(column, "dtype"):
        return []
    return column[np.flatnonzero(cells.are_filled(column))[:_SAMPLE]]


def _mostly_between(values: np.ndarray, low: float, high: float) -> bool:
    return bool(len(values) and np.mean((values > low) & (values < high)) >= 0.9)


def _by_name(column: Any, values: np.ndarray) -> str | None:
    plain, middle = cells.plain_name(column.name), typical(values)
    unit = cells.stated_unit(column)
    ucd = str((getattr(column, "meta", None) or {}).get("ucd", ""))
    for role, quantity in QUANTITIES.items():
        is_said = re.search(quantity.ucd, ucd) or re.fullmatch(quantity.unit, unit)
        is_possible = quantity.span[0] <= middle <= quantity.span[1]
        if is_possible and (is_said or re.search(quantity.name, plain)):
            return role
    is_band = looks_like_band(column.name) or letter_of(column.name)
    return "magnitude" if is_band and _mostly_between(values, 9.5, 28) else None


def suggested_roles(table: Any, names: list[str]) -> dict[str, str]:
    """Return the role that each relevant one of these columns could play. A blank one has none."""
    roles: dict[str, str] = {}
    unexplained: dict[str, np.ndarray] = {}
    for name in names:
        sample = _sample(table[name])
        if not len(sample):
            continue
        if holds_types(sample):
            roles[name] = "atmosphere"
            continue
        values = cells.numbers(sample, "").values
        is_limit = sample.dtype.kind in "USO" and any(t[:1] in "<>≤≥" for t in cells.texts(sample))
        values = np.ones(1) if is_limit else values[np.isfinite(values)]
        if not len(values) or _IRRELEVANT.fullmatch(cells.plain_name(name)):
            continue
        if role := _by_name(sample, values):
            roles[name] = role
        elif not re.search(r"par|plx|dist|err|chi|astrom|pc$", cells.plain_name(name)):
            unexplained[name] = values
    # Values alone are weak evidence, so they count only where both of the pair are seen.
    teffs = [name for name, own in unexplained.items() if _mostly_between(own, 3e3, 2e5)]
    loggs = [
        name
        for name, own in unexplained.items()
        if _mostly_between(own, 6.8, 9.5) and (own % 1).any()
    ]
    if teffs and loggs:
        roles |= dict.fromkeys(teffs, "teff") | dict.fromkeys(loggs, "logg")
    return {name: roles[name] for name in names if name in roles}
