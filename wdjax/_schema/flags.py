"""Every flag, once. Warnings and the manual follow."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class FitWarning(UserWarning):
    """A caution or a note about a result. Each one is also a flag in that result."""


class UnfitError(ValueError):
    """The data cannot be fitted. In a catalogue this becomes a flag and a reason."""

    def __init__(self, message: str, flag: str = "bad_input") -> None:
        super().__init__(message)
        self.flag = flag


class Flag(NamedTuple):
    warning: str  # what the user is told
    when: str  # for the manual, as is the cure
    cure: str

    @property
    def footnote(self) -> str:
        """The warning without its advice to the user."""
        return self.warning.partition("; ")[0].removesuffix(".") + "."


FLAGS = {
    "extreme_mass": Flag(
        "The mass is outside 0.45-1.1 Msun, so this is probably not a single star with a "
        "carbon-oxygen core.",
        "the median mass is outside 0.45-1.1 Msun",
        "suspect a binary or a merger; try the He or O/Ne tracks",
    ),
    "outside_ifmr": Flag(
        "No single star of the model leaves this mass, so it has no total age.",
        "the mass is over 0.03 Msun outside the IFMR, or `p_low_mass` and `p_unresolved` sum to "
        "over 0.95; there is no total age",
        "use the cooling age as a lower limit, unless the star is `overluminous`",
    ),
    "ifmr_extrapolated": Flag(
        "The initial-final mass relation is used beyond its calibration.",
        "the measured mass, or 16% of the draws, lie beyond the IFMR's calibration",
        "compare IFMRs",
    ),
    "massive_progenitor": Flag(
        "The progenitor is above 5 Msun, where the MIST-based relation tends to underestimate it; "
        "compare with ifmr='Cummings_2018_PARSEC'.",
        "the progenitor is above 5 Msun with the MIST IFMR",
        "compare with `Cummings_2018_PARSEC`",
    ),
    "track_edge": Flag(
        "The posterior is pressed against the edge of the cooling tracks, so its interval is cut "
        "short on that side.",
        "the edge of the tracks is within about 2σ",
        "treat that side of the interval as a limit",
    ),
    "poor_fit": Flag(
        "The model cannot come within 3 sigma of the data; the measurements contradict each other "
        "or the priors.",
        "no draw comes within 3σ of the data and the IFMR, or the errors had to grow",
        "read `poor_fit_band` and `error_scale`; check the errors, atmosphere, extinction and "
        "extra constraints",
    ),
    "prior_dominated": Flag(
        "The total age is set mostly by the prior, not by the data.",
        "the age interval is over half the prior's, or the age limit cuts it within 2σ",
        "quote the prior with the age, or quote a limit; dropping these stars drops nearly all "
        "below 0.63 Msun",
    ),
    "few_models": Flag(
        "Few of the models cover the star, so its budget lacks some of their spread.",
        "in an error budget, one of several sets of tracks covers the star, or under half of the "
        "IFMRs",
        "read the error as a lower limit",
    ),
    "not_converged": Flag(
        "The fit missed its convergence checks even with more effort; compare with another method, "
        "such as --method grid (method='grid').",
        "the diagnostics fail after every retry, or few weighted draws survive",
        "compare with another method, such as the grid",
    ),
    "overluminous": Flag(
        "The star is too bright for one ordinary white dwarf, and may be an unresolved pair.",
        "photometry gives under 0.45 Msun, or a radius 3σ above that of `logg` or another measure "
        "of mass",
        "read `p_unresolved`; with no `unresolved_fraction`, a pair's mass and ages are those of "
        "neither member",
    ),
    "beyond_atmospheres": Flag(
        "log g is outside the 7-9 of the model atmospheres, whose colours are taken from the "
        "nearer edge.",
        "photometry needs log g outside 7-9",
        "allow for an error in the colours",
    ),
    "infrared_excess": Flag(
        "The bands beyond 2 microns stand well above the white dwarf, as with a disc or a "
        "companion.",
        "a band beyond 2 µm is 3σ and 0.1 mag brighter than the other bands predict; "
        "`robust_photometry` leaves them out",
        "check that no companion adds to the other bands too",
    ),
    "implausible_extinction": Flag(
        "The extinction is too great for so near a star, as when a map's total is used; give that "
        "to the star's own distance.",
        "A_V exceeds 0.05 plus 2 mag/kpc out to 100 pc and 10 mag/kpc beyond; a table's is then "
        "used only if its column is named",
        "use a 3D map, at the star's distance",
    ),
    "cooling_delay": Flag(
        "The star is on the Q branch, where cooling can stall, so it may be up to 8 Gyr older than "
        "it looks.",
        "the measurements, or 16% of the draws, are on the Q branch (Cheng et al. 2019)",
        "read `p_stalled`, and turn on `kinematics`; with no `stalled_fraction`, quote the ages as "
        "lower limits",
    ),
    "cool_atmosphere": Flag(
        "Below 5,000 K model atmospheres give too low a mass, and a cooling age that is short by "
        "up to 30%.",
        "the star is below 5,000 K, and either `correct_cool` is off or the atmosphere is helium, "
        "which that leaves too light",
        "quote the ages as uncertain",
    ),
    "pure_helium": Flag(
        "Pure helium gives too high a mass and too low an age at this temperature.",
        "photometry is fitted with pure helium at 6,000-11,000 K",
        'use the default, `helium="mixed"`',
    ),
    "dust_ignored": Flag(
        "No extinction is applied, and a typical one would move the mass by more than its error.",
        "the star has no extinction, and the typical dust would move its mass by over 1σ",
        'give its extinction, or use the default, `dust="typical"`',
    ),
    "poor_astrometry": Flag(
        "Gaia's astrometry fits a single star badly, so the parallax may be wrong or the star a "
        "binary.",
        "the table's `ruwe` is above 1.4; `robust_photometry` widens the parallax's error",
        "suspect a binary",
    ),
    "flux_excess": Flag(
        "Gaia's three fluxes disagree, as when a neighbour adds to BP and RP.",
        "the corrected flux excess (Riello et al. 2021) is 5σ from zero; `robust_photometry` "
        "widens the errors of BP and RP",
        "look for a neighbour",
    ),
    "listed_binary": Flag(
        "The table lists the star as a binary.",
        "the table's `binarity` is filled in",
        "check that the companion is too far away to matter",
    ),
    "fractions_ignored": Flag(
        "The fast method has no priors, so it ignores mergers, stalls, stripping and partners.",
        "the fast method is used with any of those fractions",
        "use NUTS or the grid",
    ),
    "no_velocity": Flag(
        "The star has no usable velocity, so it is fitted without kinematics.",
        "`kinematics` is on, and the proper motion, the position or a 3σ parallax is missing",
        "nothing; or give them",
    ),
    "velocity_unused": Flag(
        "The proper motion is not used; set kinematics=True to weigh the age by it.",
        "a `Star` has a `proper_motion`, and `kinematics` is off",
        "nothing; or turn it on",
    ),
    "no_isochrone": Flag(
        "No isochrone fits a companion, so its own measurements do not date it; check them, and "
        "whether it is a white dwarf.",
        "the best star of the isochrones misses a companion by about 4σ",
        "check its parallax, extinction and `feh`; suspect a white dwarf or a blend",
    ),
    "isochrones_unused": Flag(
        "A companion is not dated by isochrones, as it is a giant, very young or in a cluster, or "
        "the model has none.",
        "a companion's log g is below 3.5, it is under 50 Myr old, it is in a cluster, or "
        "`isochrones` is None",
        "nothing; or give its `total_age`",
    ),
    "rotation_unused": Flag(
        "A companion is not dated by its rotation, as it is no dwarf of 3,800-6,200 K or is in a "
        "cluster, or gyrochronology is off.",
        "a companion with a period is outside 3,800-6,200 K, has a log g below 4.2 or is in a "
        "cluster, or `gyrochronology` is off",
        "nothing",
    ),
    "rotation_limit": Flag(
        "A companion rotates so slowly that its period gives only a lower limit on the age.",
        "the period allows the age at which its calibration ends, 4 Gyr",
        "nothing",
    ),
    "not_coeval": Flag(
        "The members disagree on their age, so the shared age should not be used.",
        "`ln_bayes_factor`, of the white dwarfs and the companions' clocks, is below -3, or half "
        "the members are outliers",
        "do not use the shared age",
    ),
    "parallax_mismatch": Flag(
        "The members' parallaxes disagree, which biases their masses; leave out any that does not "
        "belong, or give a greater depth.",
        "a member's parallax is 3σ from the rest, allowing for `depth` and for their number",
        "leave it out, or raise `depth`",
    ),
    "chance_alignment": Flag(
        "The pair may be a chance alignment, and then its members share neither age nor distance.",
        "the table's `R_chance_align` is above 0.1",
        "do not give the age to the companion",
    ),
    "one_distance": Flag(
        "Every member has the same parallax, so the system's depth is left out and their masses "
        "are too certain; give each its own parallax.",
        "the system has depth, but every member has the same parallax",
        "give each its own; or `depth=0` if they do lie together",
    ),
    "outlier": Flag(
        "A member is more likely an interloper or a merger product than a coeval star.",
        "a member's outlier probability is above 0.5",
        "nothing: it does not move the age",
    ),
    "band_left_out": Flag(
        "Photometry that disagrees with the rest was left out.",
        "one band alone causes a poor fit, or there is an `infrared_excess`",
        "read `bands_left_out`",
    ),
    "from_photometry": Flag(
        "The row lacks a usable Teff or log g, so it is fitted from its photometry.",
        "the table lists Teff and log g, and this row lacks one of them or its error",
        "nothing; `--from teff` leaves such rows out",
    ),
    "repeated_star": Flag(
        "The star is listed twice in its system, and counts once.",
        "a white dwarf has another member's identifier, or has none and the same numbers",
        "nothing; if they are two stars, give each its own identifier",
    ),
    "single_member": Flag(
        "Only one white dwarf dates this system.",
        "one white dwarf dates the system",
        "read it as a single star's age",
    ),
    "bad_member": Flag(
        "A member could not be fitted and was left out.",
        "a member was left out",
        "read `reason`",
    ),
    "assumed_atmosphere": Flag(
        "No usable atmosphere is given, or the star is a DC too cool to show hydrogen, so one was "
        "assumed.",
        "the table does not say, its columns disagree, it lacks the matching solution, or the "
        "star is a DC below 5,000 K",
        "name a column, or set `--atmosphere`",
    ),
    "unresolved_binary": Flag(
        "The spectral type marks an unresolved binary.",
        "the spectral type says so",
        "distrust the row",
    ),
    "not_white_dwarf": Flag(
        "The spectral type or the photometry is not that of a white dwarf.",
        "the spectral type says so, or the photometry does",
        "read `reason`",
    ),
    "bad_input": Flag(
        "A value is missing or unusable.",
        "a value or its error is missing or unusable",
        "read `reason`",
    ),
    "off_tracks": Flag(
        "The measurements lie off the cooling tracks.",
        "the measurements lie off the cooling tracks",
        "read `reason` for their range",
    ),
    "no_solution": Flag(
        "No white dwarf of the model has an allowed total age.",
        "a known age lies outside the prior",
        "check it against `max_age` and `sfh`",
    ),
}
# These say how a fit was set up. Every other flag is a caution: a reason to doubt a number.
NOTES = (
    "band_left_out",
    "from_photometry",
    "repeated_star",
    "assumed_atmosphere",
    "single_member",
    "no_velocity",
    "velocity_unused",
    "isochrones_unused",
    "rotation_unused",
    "rotation_limit",
)
# A system's flags that each of its white dwarfs takes with the age. A companion takes them all.
OF_THE_SHARED_AGE = (
    *("not_coeval", "not_converged", "prior_dominated"),
    *("parallax_mismatch", "one_distance", "chance_alignment"),
)
# The column that names the bands behind a flag, and the sentence for them.
_BY_BANDS = {
    "poor_fit": ("poor_fit_band", "Without {} the fit is good."),
    "band_left_out": ("bands_left_out", "The fit is without {}."),
}


def cautions_in(flags: str) -> list[str]:
    """Return the cautions among flags that are separated by commas."""
    return [flag for flag in flags.split(",") if flag and flag not in NOTES]


def _particulars(flag: str, fits: Sequence[Any]) -> str:
    """Return a sentence that names the bands behind a flag, if there are any."""
    if flag not in _BY_BANDS:
        return ""
    column, sentence = _BY_BANDS[flag]
    names = dict.fromkeys(filter(None, (getattr(fit, column) for fit in fits)))
    return " " + sentence.format(" and ".join(names)) if names else ""


def warning_text(flag: str, fits: Sequence[Any] = ()) -> str:
    """Return what a user is told of a flag. `fits` are the `Fit`s of the stars that it is about."""
    return f"{'Note: ' * (flag in NOTES)}{FLAGS[flag].warning}{_particulars(flag, fits)} [{flag}]"


def warn_of(flags: Iterable[str], name: str | None = None, fits: Sequence[Any] = ()) -> None:
    """Warn at the line that called the function that calls this."""
    for flag in flags:
        text = warning_text(flag, fits)
        warnings.warn(f"{name + ': ' if name else ''}{text}", FitWarning, 3)
