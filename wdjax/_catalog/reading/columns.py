"""Which column plays which role."""

import re
from collections.abc import Collection, Mapping, Sequence

from wdjax._io.cells import bracketed, plain_name, without_unit
from wdjax._schema.bands import CHOICES, PHOTOMETRY, band_names
from wdjax._schema.measurements import MEASUREMENTS
from wdjax._schema.variables import COLUMNS, QUANTITIES, STATISTICS, VARIABLES, summarised

SIDES = ("_err", "_err_low", "_err_high")
_PLAIN_ROLES = (*MEASUREMENTS, "distance", "reddening", "pmra", "pmdec")

_SPELLINGS = {
    "teff": ("teff", "effectivetemperature", "temperature", "temp"),
    "logg": ("logg", "log10g", "surfacegravity", "logsurfacegravity", "loggravity", "gravity"),
    "parallax": ("parallax", "plx"),
    "distance": ("distance", "dist", "dpc", "distancepc", "distpc", "rgeo", "rmedgeo", "rest"),
    "extinction": ("meanav", "av", "extinction", "avmean"),
    "reddening": ("ebv", "ebmv", "ebminusv", "reddening", "meanebv", "ebvmean", "ebvsfd", "sfdebv"),
    "mass": ("mass", "mwd", "masswd", "wdmass", "finalmass", "mfinal", "mf", "m"),
    "prior_da": ("priorda",),
    "corr": ("corr", "corrtefflogg", "teffloggcorr", "rhotefflogg", "correlation", "corrtg"),
    "cov": ("cov", "covar", "covariance", "covtg", "covtefflogg", "covartefflogg", "teffloggcov"),
}
_LOG_TEFF = r"(log|log10|lg)(teff|te|t|temperature)k?"
_SOLUTIONS = {"DA": ("h", "da"), "non-DA": ("he", "db")}
_MIXED = ("mixed", "mix", "hhe", "heh")
# Gaia's own temperatures and gravities come from main-sequence models.
FROM_MAIN_SEQUENCE_MODELS = re.compile(
    r"gsp(phot|spec)|msc\d?(upper|lower)?$|esp(hs|ucd)|template|val$|percentile(lower|upper)$"
)
_PREFIXES = ("e", "err", "error", "d", "delta", "sig", "sigma", "unc", "s")
_SUFFIXES = ("err", "error", "e", "sig", "sigma", "unc", "uncertainty", "std", "sd", "errors")
_LOW = ("low", "lo", "lower", "minus", "down", "l", "m")
_HIGH = ("high", "hi", "upper", "plus", "up", "u", "p")
_COMPOSITIONS = ("atmosphere", "atm", "atmos", "comp", "composition", "atmcomp", "modelwd")
_TYPES = re.compile(r"(wd)?(spectype|sptype|spt$|spectraltype|specclass|spectralclass)")
VAGUE_TYPES = ("type", "class", "wdtype", "sp", "classification", "comp")
_UNMEASURED_ROLES = ("atmosphere", "corr", "cov", "ra", "dec", "glon", "glat", "prior_da")


def is_like_a_type(name: str) -> bool:
    """Return whether the name has a word for a spectral type in it, as mwdd_spectype does."""
    return bool(_TYPES.search(plain_name(name)))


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


def _earlier_results(names: Sequence[str]) -> list[str]:
    """Estimates that wdjax added to this table, which must not pass for measurements."""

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


def _all_earlier_results(names: Sequence[str]) -> set[str]:
    """Return every column that an earlier run may have added. None is worth a notice."""
    if "total_age_median" not in names:
        return set()
    estimate = f"({'|'.join(VARIABLES)})_({'|'.join(STATISTICS)})"
    pattern = re.compile(
        f"(wdjax_)*({estimate}|{'|'.join(COLUMNS)}|residual_.+|total_age_sigma_.+)"
    )
    return set(filter(pattern.fullmatch, names))


def _survey_errors(plain: str) -> list[str]:
    """Return the names that surveys give to the error of this magnitude, as psfMagErr_u."""
    forms = [plain.replace("mag", word) for word in ("magerr", "errmag", "err", "error", "sig")]
    forms += [f"e{plain.replace('mag', '')}", plain.replace("mpro", "sigmpro")]
    forms += [re.sub(r"^mag(\d\d)$", r"d\1m", plain)]  # GLIMPSE's
    if found := re.fullmatch(r"(.*)m(2mass)?", plain):
        forms += [found[1] + word + (found[2] or "") for word in ("msigcom", "msig", "cmsig")]
    return [form for form in forms if form != plain]


def _letters(name: str) -> str:
    """Return what tells a band in a name, in its own case."""
    return re.sub(r"(?i)mag|error|err|sig|^e(?=\W*_*\w)|[\W_]", "", without_unit(name))


def _remarked_alike(name: str, candidates: Sequence[str]) -> Sequence[str]:
    """Of several, return those with the same remark as the name, as e_Teff (spec)."""
    return [other for other in candidates if bracketed(other) == bracketed(name)] or candidates


class Columns:
    """Answers from the user's choices where there are any, and else from the names."""

    def __init__(self, names: Sequence[str], choices: Mapping[str, str] | None) -> None:
        self.names = list(names)
        self._plain = {name: plain_name(name) for name in names}
        self.named = {_role(role): self.existing(name) for role, name in (choices or {}).items()}
        self.earlier_results = _all_earlier_results(names)
        if {"true_ms_age", "true_origin"} <= set(names):  # no fit may see a simulation's answers
            self.earlier_results |= {name for name in names if name.startswith("true_")}
            self.set_aside([name for name in names if name.startswith("true_")])
        self.set_aside(_earlier_results(names))
        self.set_aside([name for name in self.earlier_results if "atmosphere_used" in name])

    def set_aside(self, names: Collection[str]) -> None:
        """Have these found only by a user who names them."""
        self._plain |= dict.fromkeys(names, "")

    def existing(self, name: str) -> str:
        alike = [n for n in self.names if n.lower() == str(name).lower()]
        if name not in self.names and len(alike) != 1:
            raise ValueError(f"The table has no column {name!r}; it has {self.listing()}.")
        return name if name in self.names else alike[0]

    def listing(self) -> str:
        return ", ".join(self.names[:60]) + (", ..." if len(self.names) > 60 else "")

    def matching(self, plain: Collection[str]) -> list[str]:
        return [name for name in self.names if self._plain[name] in plain]

    def like(self, pattern: str) -> list[str]:
        return [name for name in self.names if re.fullmatch(pattern, self._plain[name])]

    def usual(self, role: str) -> list[str]:
        return self.matching(_SPELLINGS.get(role, ()))

    def _one(self, role: str, candidates: Sequence[str]) -> str | None:
        if len(candidates) > 1:
            raise ValueError(
                f"Several columns could be {role}: {', '.join(candidates)}. Choose one with "
                f"--column {role}=NAME (columns={{'{role}': NAME}})."
            )
        return candidates[0] if candidates else None

    def value(self, role: str) -> str | None:
        """The named column, or the one with a usual spelling."""
        return self.named.get(role) or self._one(role, self.usual(role))

    def _stem(self, name: str) -> tuple[str, str]:
        """A name's quantity and what follows it, as ("teff", "h") for teff_H."""
        plain = plain_name(name)
        stems = [s for s in (*_SPELLINGS["teff"], *_SPELLINGS["logg"]) if plain.startswith(s)]
        return (stems[0], plain[len(stems[0]) :]) if stems else (plain, "")

    def _error_names(self, name: str, sides: Sequence[str] = ("",)) -> list[str]:
        stem, tail = self._stem(name)
        # The errors of a synonym, unless that is a column too.
        group = next((group for group in _SPELLINGS.values() if stem in group), (stem,))
        stems = tuple(
            s for s in group if s == stem or (len(s) > 1 and not self.matching([s + tail]))
        )
        stems = (*stems, "t") if "teff" in stems else stems
        forms = [f"{p}{s}{tail}{side}" for p in _PREFIXES for s in stems for side in sides]
        for s, x, side in ((s, x, side) for s in stems for x in _SUFFIXES for side in sides):
            forms += [s + tail + x + side, s + x + side + tail, s + tail + side + x]
        # teff_He is the helium solution, and not teff_H with an "e" for its error.
        unlike = {"st", *(f"{s}he" for s in stems), re.sub("h$", "he", stem + tail)}
        return [other for other in self.matching(set(forms) - unlike) if other != name]

    def errors(self, role: str, name: str) -> tuple[str, str] | None:
        """The columns of the errors below and above."""
        both, low, high = (self.named.get(role + side) for side in SIDES)
        if both or low or high:
            if not ((low or both) and (high or both)):
                raise ValueError(f"Name both {role}_err_low and {role}_err_high, or {role}_err.")
            return str(low or both), str(high or both)
        alike_last = sorted(self.names, key=lambda other: bracketed(other) == bracketed(name))
        bare = {without_unit(other): other for other in alike_last}
        own = without_unit(name)
        if f"e_{own}" in bare:  # VizieR's, in which case matters
            return bare[f"e_{own}"], bare.get(f"E_{own}", bare[f"e_{own}"])
        lows, highs = self._error_names(name, _LOW), self._error_names(name, _HIGH)
        if lows and highs:
            return str(self._one(f"{role}_err_low", lows)), str(
                self._one(f"{role}_err_high", highs)
            )
        found = self._error_names(name)
        if role in PHOTOMETRY:  # Gmag and gmag are different bands, and sg may be a third
            plain = plain_name(name)
            clear = found if len(plain) > 1 else [e for e in found if len(self._plain[e]) > 2]
            clear = clear if len(self.matching([plain])) < 2 else []
            found = [other for other in found if own in other] or clear
            native = self.matching(_survey_errors(plain))
            is_lettered = len(_letters(name)) == 1
            found = (
                found or [e for e in native if not is_lettered or _letters(e) == _letters(name)][:1]
            )
        if role == "teff" and not found:  # one may be a logarithm and the other not
            found = self._error_names("teff" if re.match("l[og]", plain_name(name)) else "logteff")
        following = self.names[self.names.index(name) + 1 :][:1]
        found = found or [other for other in following if self._plain[other] in _SUFFIXES]
        chosen = self._one(f"{role}_err", _remarked_alike(name, found))
        return (chosen, chosen) if chosen else None

    def bounds_of(self, name: str) -> list[str]:
        """Return every column that could be an error or a bound of this one."""
        plain = plain_name(name)
        errors = [e for sides in (("",), _LOW, _HIGH) for e in self._error_names(name, sides)]
        ends = [plain + side for side in ("lower", "upper", "min", "max", "16", "84")]
        ends += [side + plain.removeprefix("mean") for side in ("b", "min", "max")]
        return errors + [n for n in self.matching([*ends, *_survey_errors(plain)]) if n != name]

    def _variants(self, role: str) -> dict[str, list[str]]:
        """Columns that begin with the quantity, by what follows it."""
        own = [n for n in self.names if self._plain[n] and self._stem(n)[0] in _SPELLINGS[role]]
        errors = {
            e for n in own for sides in (("",), _LOW, _HIGH) for e in self._error_names(n, sides)
        }
        found: dict[str, list[str]] = {}
        for name in own:
            stem, tail = self._stem(name)
            is_link = re.search(r"(logg|teff)(corr|cov)", tail)
            usable = (
                name not in errors and not is_link and not FROM_MAIN_SEQUENCE_MODELS.search(tail)
            )
            if usable and (not tail or stem == role):
                found.setdefault(tail, []).append(name)
        return found

    def solutions(self) -> dict[str | None, dict[str, str]]:
        """The Teff and log g columns: by atmosphere if the table says, else under None."""
        variants = {role: self._variants(role) for role in ("teff", "logg")}
        if not variants["teff"]:
            bare = self.matching(["t"]) if variants["logg"] else []
            variants["teff"] = {"": self.like(_LOG_TEFF) or bare}
        teffs = variants["teff"]
        tails = {kind: t for kind, pair in _SOLUTIONS.items() for t in pair if t in teffs}
        named = [self.named[role] for role in variants if role in self.named]
        if tails and not named:
            self._one(
                "teff",
                teffs.get("", []) + [teffs[t][0] for t in tails.values()] if "" in teffs else [],
            )
            return {kind: self._pair(variants, tail) for kind, tail in tails.items()}
        return {None: self._pair(variants, self._stem(named[0])[1] if named else "")}

    def mixed_solution(self) -> dict[str, str]:
        """The Teff and log g columns of a helium atmosphere with a trace of hydrogen, if any."""
        variants = {role: self._variants(role) for role in ("teff", "logg")}
        tails = [tail for tail in _MIXED if all(tail in found for found in variants.values())]
        return {role: found[tails[0]][0] for role, found in variants.items()} if tails else {}

    def _pair(self, variants: Mapping[str, Mapping[str, list[str]]], tail: str) -> dict[str, str]:
        pair: dict[str, str] = {}
        for role, found in variants.items():
            candidates = (
                found.get(tail) or found.get("") or [n for ns in found.values() for n in ns]
            )
            if "teff" in pair:
                candidates = list(_remarked_alike(pair["teff"], candidates))
            if name := self.named.get(role) or self._one(role, candidates):
                pair[role], tail = name, self._stem(name)[1]
        return pair

    def mass_beside(self, teff: str) -> str | None:
        """The one column of masses that goes with this column of Teff."""
        tail = self._stem(teff)[1]
        found = self.matching([word + tail for word in _SPELLINGS["mass"]]) or self.usual("mass")
        return found[0] if len(found) == 1 else None

    def link_beside(self, teff: str) -> tuple[str, str] | None:
        """Return the role and the column of the correlation or covariance of this Teff."""
        if {"corr", "cov"} <= self.named.keys():
            raise ValueError("Name a column for corr or for cov, not for both.")
        for role in self.named.keys() & {"corr", "cov"}:
            return role, self.named[role]
        for tail in dict.fromkeys((self._stem(teff)[1], "")):
            for role in ("corr", "cov"):
                if name := self._one(role, self.matching([s + tail for s in _SPELLINGS[role]])):
                    return role, name
        return None

    def atmospheres(self) -> tuple[list[str], list[str]]:
        """Columns of compositions, and of spectral types."""
        if "atmosphere" in self.named:
            return [self.named["atmosphere"]], []
        types = [name for name in self.names if _TYPES.match(self._plain[name])]
        return self.matching(_COMPOSITIONS), types or self.matching(VAGUE_TYPES)
