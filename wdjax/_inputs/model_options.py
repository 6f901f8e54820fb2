"""Each option of `Model` once: for the command line, the methods paragraph and the references."""

from typing import Any, NamedTuple

from wdjax._schema.registry import HOLLANDS, IFMRS


class Option(NamedTuple):
    """One option.

    Attributes:
        kind: The type that the command line reads.
        help: Its line in the command's help.
        sentence: What the methods paragraph says if it is set, in LaTeX. It may hold `{value}`, and
            the source as `{cite}`, `{citet}` or `{citealt}`.
        source: The works to cite if it is set, separated by semicolons.
        needs_photometry: Whether it has no part in a fit without photometry.
    """

    kind: Any
    help: str
    sentence: str = ""
    source: str = ""
    needs_photometry: bool = False


MODEL_OPTIONS = {
    "ifmr": Option(
        str, f"free, a file of knots, or one of {', '.join(IFMRS)} (default: the first)"
    ),
    "vvcrit": Option(float, "the progenitor's rotation, 0 (default) or 0.4"),
    "cooling": Option(str, "cooling tracks, a name or a file (default: Bedard_2020)"),
    "lifetimes": Option(str, "MIST (default), PARSEC or a file"),
    "imf_slope": Option(float, "power of the initial mass function (default: -2.3)"),
    "sfh": Option(str, "constant (default), exponential:TAU, gaussian:AGE,SIGMA, a table or a .nc"),
    "max_age": Option(float, "greatest total age in Gyr (default: 15)"),
    "ifmr_scatter": Option(float, "scatter about the IFMR in Msun (default: 0.03)"),
    "magnitude_floor": Option(float, "added in quadrature to magnitude errors (default: 0.005)"),
    "correct_3d": Option(
        bool,
        "apply the 3D correction to spectroscopic DA values",
        "Spectroscopic parameters of DA stars were corrected for 3D convection {cite}.",
        "Tremblay et al. 2013, A&A 559, A104",
    ),
    "correct_cool": Option(
        bool,
        "correct masses and temperatures below 6,000 K",
        "Masses and temperatures below 6000~K were corrected following {citet}.",
        "O'Brien et al. 2024, MNRAS 527, 8687",
    ),
    "sdss_offsets": Option(
        bool,
        "put SDSS's u and z on the AB scale",
        "SDSS $u$ and $z$ magnitudes were shifted by $-0.04$ and $+0.02$.",
        "SDSS flux calibration, https://classic.sdss.org/dr7/algorithms/fluxcal.html",
        needs_photometry=True,
    ),
    "inflate_parallax": Option(
        bool,
        "widen Gaia DR3 parallax errors, by G",
        "Gaia DR3 parallax errors were inflated following {citet}.",
        "El-Badry, Rix & Heintz 2021, MNRAS 506, 2269",
        needs_photometry=True,
    ),
    "merger_fraction": Option(
        float,
        "prior chance that a star is older than it looks (default: 0)",
        r"Each star had a prior probability of {value:g} of being a merger, delayed by "
        r"$\tau > 0.1$~Gyr with $p(\tau) \propto \tau^{{-0.7}}$ (for the pairs of this "
        "calibration, see {citealt}).",
        HOLLANDS,
    ),
    "low_mass_fraction": Option(
        float,
        "prior chance that a star was stripped (default: 0)",
        "Each star had a prior probability of {value:g} of having been stripped by a companion "
        "{cite}; total ages are given that it was not.",
        "Marsh, Dhillon & Duck 1995, MNRAS 275, 828",
    ),
    "kinematics": Option(
        bool,
        "weigh the total age by the tangential velocity",
        "Total ages were weighted by the likelihood of the tangential velocity under the "
        "age--velocity relation of {citet}, with 1\\% of fast stars of any age and a halo.",
        "Aumer & Binney 2009, MNRAS 397, 1286",
    ),
    "cooling_error": Option(
        float,
        "fractional systematic error on cooling ages (default: 0)",
        "Cooling ages were given a fractional systematic error of {value:g}.",
    ),
    "parallax_zero_point": Option(
        float,
        "subtracted from parallaxes, in mas (default: 0)",
        "A zero point of ${value:g}$~mas was subtracted from the parallaxes.",
        needs_photometry=True,
    ),
    "force_total_age": Option(
        bool,
        "fit a total age even outside the IFMR",
        "Stars outside the IFMR were given a total age too.",
    ),
}
