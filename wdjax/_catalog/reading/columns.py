"""Which column plays which role."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from astropy.table import Table

from wdjax._catalog.reading.matching import Match, all_matches
from wdjax._io import cells
from wdjax._schema.bands import CHOICES, COLOURS, band_names
from wdjax._schema.measurements import MEASUREMENTS
from wdjax._schema.variables import COLUMNS, QUANTITIES, STATISTICS, VARIABLES, summarised

SIDES = ("_err", "_err_low", "_err_high")
_PLAIN_ROLES = (
    *MEASUREMENTS,
    "distance",
    "reddening",
    "pmra",
    "pmdec",
    "luminosity",
    "rotation_period",
)
_UNMEASURED_ROLES = ("atmosphere", "corr", "cov", "ra", "dec", "glon", "glat", "prior_da")
# The median of a column of each lies between these. An error's or an extinction's lies below.
_MAGNITUDES, _COLOURS = (3.0, 35.0), (-5.0, 5.0)
_FILLS = (-10, -9, 99, 100)  # rounded; surveys write these, or zero, for no magnitude


def _role(given: str) -> str:
    """In any letter case, and with _error for _err."""
    stem = re.sub(r"_err(or)?(_low|_high)?$", "", given, flags=re.IGNORECASE)
    side = given[len(stem) :].lower().replace("_error", "_err")
    if stem.lower() in _PLAIN_ROLES or (stem.lower() in _UNMEASURED_ROLES and not side):
        return stem.lower() + side
    try:
        return band_names([stem])[0] + side
    except ValueError:
        raise ValueError(
            f"Unknown column role {given!r}; choose from {', '.join(_UNMEASURED_ROLES)}, "
            f"{', '.join(_PLAIN_ROLES)}, {CHOICES}; or one of the "
            f"latter with {', '.join(SIDES)}."
        ) from None


def _earlier_estimates(names: Sequence[str]) -> list[str]:
    """Return the estimates that wdjax added to this table, which must not pass for measurements."""

    def count(column: str) -> int:
        return sum(re.sub("^(wdjax_)+", "", name.lower()) == column for name in names)

    quantities = list(QUANTITIES) * bool(count("cooling_age_median"))
    if count("chi2_dof") or count("models_pooled"):
        quantities += summarised("photometry")
    elif count("own_total_age_median"):
        quantities += ["teff", "logg"]
    # Where the input had a result's name, the result took a prefix, and there is one name more.
    return [
        f"{quantity}_{part}"
        for quantity in quantities
        for part in STATISTICS
        if count(f"{quantity}_{part}") <= count(f"{quantity}_median")
    ]


def _earlier_results(names: Sequence[str]) -> set[str]:
    """Return every column that an earlier run or a simulation added. None is worth a notice."""
    estimate = f"({'|'.join(VARIABLES)})_({'|'.join(STATISTICS)})"
    of_a_fit = f"(wdjax_)*({estimate}|{'|'.join(COLUMNS)}|residual_.+|total_age_sigma_.+)"
    patterns = [of_a_fit] * ("total_age_median" in names)
    patterns += ["true_.*"] * ({"true_ms_age", "true_origin"} <= set(names))
    return {name for name in names for pattern in patterns if re.fullmatch(pattern, name)}


def only_one(role: str, candidates: Sequence[str]) -> str | None:
    if len(candidates) > 1:
        raise ValueError(
            f"Several columns could be {role}: {', '.join(candidates)}. Choose one with "
            f"--column {role}=NAME (columns={{'{role}': NAME}})."
        )
    return candidates[0] if candidates else None


class Columns:
    """Answers from the user's choices where there are any, and else from the names."""

    def __init__(self, table: Table, choices: Mapping[str, str] | None = None) -> None:
        self.table, self.names = table, table.colnames
        self.plain = {name: cells.plain_name(name) for name in self.names}  # of those not set aside
        self.named = {_role(role): self.existing(name) for role, name in (choices or {}).items()}
        self.earlier_results = _earlier_results(self.names)
        self._samples: dict[str, np.ndarray] = {}
        self.set_aside(_earlier_estimates(self.names))
        self.set_aside([n for n in self.earlier_results if not re.search("_err_(low|high)$", n)])

    def set_aside(self, names: Collection[str]) -> None:
        """Have these found only by a user who names them."""
        self.plain = {name: plain for name, plain in self.plain.items() if name not in names}

    def existing(self, name: str) -> str:
        alike = [n for n in self.names if n.lower() == str(name).lower()]
        if name not in self.names and len(alike) != 1:
            raise ValueError(f"The table has no column {name!r}; it has {self.listing()}.")
        return name if name in self.names else alike[0]

    def listing(self) -> str:
        return ", ".join(self.names[:60]) + (", ..." if len(self.names) > 60 else "")

    def matching(self, plain: Collection[str]) -> list[str]:
        return [name for name, own in self.plain.items() if own in plain]

    def sample(self, name: str) -> np.ndarray:
        """Return some of the column's numbers, by which to judge what it holds."""
        if name not in self._samples:
            values = cells.bare_numbers(cells.some_filled(self.table[name]))
            self._samples[name] = values[np.isfinite(values)]
        return self._samples[name]

    def could_hold(self, name: str, band: str) -> bool:
        """Return whether its values could be those of this band or colour. A blank one's could."""
        values = self.sample(name)
        values = values[(values != 0) & ~np.isin(values.round(), _FILLS)]
        low, high = _COLOURS if band in COLOURS else _MAGNITUDES
        return not len(values) or low < np.median(values) < high

    def matches(self, *roles: str) -> list[Match]:
        """Return the matches of these roles, or of all, with the best first."""
        found = all_matches(tuple(self.names))
        return [m for m in found if m.column in self.plain and (m.role in roles or not roles)]

    def usual(self, *roles: str) -> list[str]:
        """Return the columns whose names fit these roles, with the best first."""
        return list(dict.fromkeys(match.column for match in self.matches(*roles)))

    def first(self, role: str) -> str | None:
        return self.named.get(role) or next(iter(self.usual(role)), None)

    def value(self, role: str) -> str | None:
        """Return the named column, or else the best. Raises ValueError if another is as good."""
        if role in self.named:
            return self.named[role]
        ranks = {m.column: (len(m.affixes), m.spelling.source) for m in self.matches(role)}
        best = next(iter(ranks.values()), None)
        return only_one(role, [name for name in self.names if best and ranks.get(name) == best])
