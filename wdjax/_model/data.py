"""What compiled code is given: plain arrays, with None for a feature that is switched off."""

from typing import Any, NamedTuple

from jaxtyping import Float

from wdjax._model.weights.table import AgeTable
from wdjax._numerics.interpolation import Numeric
from wdjax.physics import IFMR, Atmospheres, CoolingTracks, Lifetimes


class Lives(NamedTuple):
    """The times from birth to the top of the cooling track, by final mass."""

    counts: Float[Numeric, "mass life"]  # of a birth's white dwarfs
    ln_births: Float[Numeric, "mass time"]  # their sum at each cooling age, with the birth rate
    ln_births_over_scales: Float[Numeric, "mass time"]  # the same, averaged over `cooling_error`


class PriorTable(NamedTuple):
    """One star's prior with the total age integrated out, over final mass and cooling age."""

    masses: Float[Numeric, "2"]  # the first and the last, with the rest evenly between
    ln_shortest: Float[Numeric, " mass"]  # the shortest life that a star can have had
    ln_values: Float[Numeric, "mass time"]
    violation: Float[Numeric, "mass time"] | None  # None if only the oldest age sets a limit
    over_scales: Any = None  # the same by the tracks' cooling age, averaged over `cooling_error`
    weights: Any = None  # the birth rate, as each origin prepares it
    lives: Any = None  # the `Lives` over which a broad weight is averaged


class ModelArrays(NamedTuple):
    """A `Model`, for one atmosphere."""

    tracks: CoolingTracks
    atmospheres: Atmospheres | None
    ifmr: IFMR
    lifetimes: Lifetimes
    initial_masses: Float[Numeric, "2"]  # the range that both the IFMR and the lifetimes cover
    final_masses: Float[Numeric, "2"]  # the least and most that the IFMR gives over that range
    imf_slope: Numeric
    scatter: Numeric
    max_age: Numeric
    births: AgeTable  # the product of the birth rates
    origins: tuple[Any, ...]  # each an `Origin`; those that stall, only if the star may have
    cooling_error: Numeric  # None if it is zero
    correct_cool: Numeric = None  # the table that undoes the correction, if it is on
    cool_error: Numeric = None  # None if it is zero, or the correction is off
    prior_tables: tuple[PriorTable, ...] | None = None  # one for each dated part of the prior
    reports_stall: Numeric = None  # 1 if results give the time that was lost to a stall

    def without_prior(self) -> "ModelArrays":
        """Return only what a likelihood reads, so that models share its compiled code."""
        kept = ("tracks", "atmospheres", "correct_cool", "cool_error")
        blanks: dict[str, Any] = {name: None for name in self._fields if name not in kept}
        return self._replace(**blanks)


class Photometry(NamedTuple):
    magnitudes: Float[Numeric, "... band"]
    weights: Float[Numeric, "... band"]  # inverse variances, zero for a missing band
    parallax: Float[Numeric, "... 2"]  # value and error, mas
    extinction: Numeric  # A_V
    extinction_error: Numeric | None


class Observation(NamedTuple):
    """A `Star`. A measurement is (value, error below, error above); infinite errors mean none."""

    measured: dict[str, Float[Numeric, "... 3"]]  # always with Teff, log g and mass
    corr: Numeric
    feh: Numeric
    feh_errors: Float[Numeric, "... 2"] | None
    total_age: Float[Numeric, "... 3"] | None  # only to judge the fit; `age_weight` holds it too
    photometry: Photometry | None
    ln_norm: Numeric = 0.0  # makes the likelihood a density of the data
    age_weight: AgeTable | None = None  # all that is known of its total age
    ln_volume: Numeric = None  # the integral of the dated origins' prior, at its [Fe/H]
    cool_corrected: Numeric = None  # 1 if its Teff and log g have the cool correction already

    def without_prior(self) -> "Observation":
        """Return only what a likelihood reads, so that stars share its compiled code."""
        return self._replace(feh_errors=None, total_age=None, age_weight=None, ln_volume=None)
