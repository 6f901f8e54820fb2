"""Every variable and summary column, once. Results, files, labels and the manual follow."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

from wdjax._schema.measurements import KINDS


class Variable(NamedTuple):
    unit: str
    meaning: str
    summary: str = ""  # where it has its median and errors: "first", "photometry" or "last"
    group: str = "posterior"  # in an ArviZ object
    only: str = ""  # the fits that have it, if not all
    is_shared: bool = False  # by the members of a system
    dimension: str = ""
    symbol: str = ""  # for an axis, where the meaning would not do


def _shared(unit: str, meaning: str, only: str, summary: str = "", symbol: str = "") -> Variable:
    return Variable(unit, meaning, summary, only=only, is_shared=True, symbol=symbol)


def _statistic(unit: str, meaning: str, only: str = "", dimension: str = "") -> Variable:
    return Variable(unit, meaning, group="sample_stats", only=only, dimension=dimension)


def _learned(unit: str, meaning: str, dimension: str = "") -> Variable:
    return Variable(unit, meaning, only="populations", is_shared=True, dimension=dimension)


class Draws(NamedTuple):
    """Arrays of (chain, draw, ...), and None for what a fit does not have."""

    ms_age: Annotated[Any, Variable("Gyr", "progenitor lifetime", "first")] = None
    cooling_age: Annotated[Any, Variable("Gyr", "cooling age", "first")] = None
    total_age: Annotated[Any, _shared("Gyr", "total age", "", "first")] = None
    initial_mass: Annotated[Any, Variable("solMass", "initial mass", "first")] = None
    final_mass: Annotated[Any, Variable("solMass", "final mass", "first")] = None
    delta_m: Annotated[Any, Variable("solMass", "IFMR offset", symbol=r"$\Delta m$")] = None
    teff: Annotated[Any, Variable("K", "Teff", "photometry", symbol=r"$T_\mathrm{eff}$")] = None
    logg: Annotated[Any, Variable("dex", "log g", "photometry")] = None
    radius: Annotated[Any, Variable("solRad", "radius", "last")] = None
    luminosity: Annotated[Any, Variable("solLum", "luminosity", "last")] = None
    delay: Annotated[Any, Variable("Gyr", "merger delay", "last", only="merger_fraction")] = None
    stall: Annotated[Any, Variable("Gyr", "time lost to a stall", only="stalled_fraction")] = None
    feh: Annotated[Any, _shared("dex", "[Fe/H]", "an uncertain feh")] = None
    cooling_scale: Annotated[Any, _shared("", "factor on cooling ages", "cooling_error")] = None
    distance: Annotated[Any, _shared("pc", "distance", "photometry", "photometry")] = None
    extinction: Annotated[Any, _shared("mag", "A_V", "photometry", symbol="$A_V$")] = None
    is_da: Annotated[Any, Variable("", "1 in draws of a DA", only="an unknown atmosphere")] = None
    member_distance: Annotated[Any, Variable("pc", "own distance", only="members")] = None
    ifmr_knots: Annotated[Any, _learned("solMass", "the IFMR at its knots", "knot")] = None
    ifmr_scatter: Annotated[Any, _learned("solMass", "scatter about the IFMR")] = None
    outlier_fraction: Annotated[Any, _learned("", "share of unrelated systems")] = None
    extra_teff_error: Annotated[Any, _learned("", "added fractional error of Teff")] = None
    extra_logg_error: Annotated[Any, _learned("dex", "added error of log g")] = None
    birth_rate: Annotated[
        Any,
        Variable(
            "1/Gyr", "systems by age", "", "posterior", "populations with no SFH", True, "age"
        ),
    ] = None
    half_complete_age: Annotated[
        Any, _shared("Gyr", "cooling age at which half are listed", "the same, in the field")
    ] = None
    birth_share: Annotated[
        Any, Variable("", "share of births", only="histories", is_shared=True, dimension="bin")
    ] = None
    chi2: Annotated[Any, _statistic("", "chi-squared of the data")] = None
    residual: Annotated[Any, _statistic("mag", "data minus model", "photometry", "band")] = None
    low_mass: Annotated[Any, _statistic("", "1 in draws of that origin", "low_mass_fraction")] = (
        None
    )
    unresolved: Annotated[Any, _statistic("", "the same for a pair", "unresolved_fraction")] = None
    own_total_age: Annotated[Any, _statistic("Gyr", "total age if fitted alone", "members")] = None
    companion_age: Annotated[
        Any, _statistic("Gyr", "age by its own clocks", "dated companions", "companion")
    ] = None
    outlier_probability: Annotated[Any, _statistic("", "of not belonging", "systems")] = None
    # These are not reported as they stand.
    log_likelihood: Any = None
    undelayed_age: Any = None  # the total age, with NaN in the draws that merged or stalled
    edge_margin: Any = None  # from the edge of the tracks, in standard deviations
    dust_pull: Any = None  # the slope of the ln likelihood with A_V
    mass_pull: Any = None  # of the mass indicators, summed
    predicted: Any = None  # each measurement, in order of name, if not the draw's own value
    absolute_magnitude: Any = None  # by band, as is the next
    reddening: Any = None  # A_band / A_V


@dataclass
class Fit:
    """A finished fit: its draws, then the summary's closing columns. None leaves one out."""

    draws: Draws
    method: Annotated[str, Variable("", "nuts, grid, fast or companion")] = ""
    flags: Annotated[list[str], Variable("", "separated by commas")] = field(default_factory=list)
    r_hat: Annotated[float, Variable("", "the worst over the variables")] = math.nan
    ess: Annotated[float, Variable("", "the least effective number of draws")] = math.nan
    divergences: Annotated[float, Variable("", "divergent draws")] = math.nan
    retries: Annotated[float, Variable("", "how often NUTS was run again")] = math.nan
    ln_bayes_factor: Annotated[Any, _statistic("", "one age over several", "systems")] = None
    outlier_probability: Annotated[Any, _statistic("", "of not belonging", "members")] = None
    chi2: Annotated[Any, _statistic("", "of the best draw", "photometry")] = None
    chi2_dof: Annotated[Any, _statistic("", "its degrees of freedom", "photometry")] = None
    residual: Annotated[Any, _statistic("mag", "of that draw", "photometry", "band")] = None
    poor_fit_band: Annotated[Any, _statistic("", "the cause of poor_fit", "photometry")] = None
    bands_left_out: Annotated[Any, _statistic("", "separated by commas", "robust_photometry")] = (
        None
    )
    error_scale: Annotated[
        Any, _statistic("", "on the magnitudes' errors", "robust_photometry")
    ] = None
    p_da: Annotated[Any, _statistic("", "probability of a DA", "an unknown atmosphere")] = None
    p_delayed: Annotated[
        Any, _statistic("", "probability of a merger or a stall", "either of the next two")
    ] = None
    p_merger: Annotated[Any, _statistic("", "probability of a merger", "merger_fraction")] = None
    p_stalled: Annotated[
        Any, _statistic("", "probability of having stalled for over 1 Gyr", "stalled_fraction")
    ] = None
    p_low_mass: Annotated[Any, _statistic("", "probability of stripping", "low_mass_fraction")] = (
        None
    )
    p_unresolved: Annotated[
        Any, _statistic("", "probability of an unresolved pair", "unresolved_fraction")
    ] = None
    member_moves: Annotated[
        Any, _statistic("", "1 if members had Metropolis moves of their own", "systems by NUTS")
    ] = None
    members: Annotated[Any, _statistic("", "white dwarfs fitted", "tables of systems")] = None
    selection: Annotated[Any, _statistic("", "field or cluster", "tables of systems")] = None
    stars_used: Annotated[Any, _statistic("", "white dwarfs that count", "histories")] = None
    stars_left_out: Annotated[Any, _statistic("", "rows that do not", "histories")] = None
    models_pooled: Annotated[Any, _statistic("", "models that cover the star", "budgets")] = None
    atmosphere_used: Annotated[Any, _statistic("", "DA, non-DA or unknown", "tables")] = None
    reason: Annotated[Any, _statistic("", "why a row or a member has no result", "tables")] = None
    ln_evidence: Annotated[Any, _statistic("", "ln probability of the data", "nuts, grid")] = None
    sampler: Any = None  # NUTS's statistics of each draw
    observation: Any = None  # what was fitted

    @property
    def p_undated(self) -> float:
        """Return the probability that the star has no clock but its cooling age."""
        return sum(getattr(self, f"p_{name}") or 0.0 for name in OF_UNDATED)

    def columns(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, column in COLUMNS.items():
            if (value := getattr(self, name)) is not None:
                parts = value.items() if column.dimension else [("", value)]
                found |= {f"{name}_{key}".rstrip("_"): part for key, part in parts}
        return found | {"flags": ",".join(dict.fromkeys(self.flags))}


def _declared(fields: type) -> dict[str, Variable]:
    hints = fields.__annotations__.items()
    return {name: hint.__metadata__[0] for name, hint in hints if hasattr(hint, "__metadata__")}


def summarised(where: str) -> tuple[str, ...]:
    return tuple(name for name, variable in VARIABLES.items() if variable.summary == where)


VARIABLES, COLUMNS = _declared(Draws), _declared(Fit)
QUANTITIES = summarised("first")
POSTERIOR = tuple(n for n, v in VARIABLES.items() if v.group == "posterior" and not v.only)
OF_PROGENITOR = ("ms_age", "total_age", "initial_mass", "delta_m", "delay", "stall")
OF_UNDATED = ("low_mass", "unresolved")  # each is 1 in the draws of one undated origin
HYPERPARAMETERS = tuple(name for name, v in VARIABLES.items() if v.only == "populations")
# In an error budget. The last is only for hosts that have measurements of their own.
SOURCES_OF_ERROR = ("data", "ifmr", "cooling", "lifetimes", "isochrones")
STATISTICS = ("median", "err_low", "err_high")
UNITS = {n: k.unit for n, k in KINDS.items()} | {n: v.unit for n, v in VARIABLES.items()}
UNITS |= {f"total_age_sigma_{source}": "Gyr" for source in SOURCES_OF_ERROR}
UNITS |= {"undelayed_age": "Gyr", "total_age_lower_limit": "Gyr"}
UNITS |= {"min_age": "Gyr", "max_age": "Gyr", "partner_light": "mag"}
