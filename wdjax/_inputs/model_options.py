"""Each option of `Model` once: for the command line, the methods paragraph and the references."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from wdjax._schema.registry import (
    DISC_SOURCE,
    DUST_MAPS,
    HOLLANDS,
    IFMRS,
    ISOCHRONES,
    Q_BRANCH_SOURCE,
    ROTATION_SOURCE,
)

_DELAYS = r"delayed by $\tau > 0.1$~Gyr with $p(\tau) \propto \tau^{{-0.7}}$"


class Choice(NamedTuple):
    sentence: str = ""
    source: str = ""


class Option(NamedTuple):
    """One option.

    Attributes:
        kind: The type that the command line reads.
        help: Its line in the command's help.
        sentence: What the methods paragraph says if it is set, in LaTeX. It may hold `{value}`, and
            the source as `{cite}`, `{citet}` or `{citealt}`.
        source: The works to cite if it is set, separated by semicolons.
        needs_photometry: Whether it has no part in a fit without photometry.
        choices: A sentence and a source for each value that has its own.
        topic: Its group in the command's help, unless it needs photometry.
    """

    kind: Any
    help: str
    sentence: str = ""
    source: str = ""
    needs_photometry: bool = False
    choices: Mapping[Any, Choice] | None = None
    topic: str = "priors"

    def at(self, value: Any) -> Choice:
        """Return what there is to say and to cite for this value."""
        if self.choices and isinstance(value, Hashable) and value in self.choices:
            return self.choices[value]
        is_off = value is None or value is False or (value == 0 and not self.choices)
        return Choice() if is_off else Choice(self.sentence, self.source)


MODEL_OPTIONS = {
    "ifmr": Option(
        str,
        f"free, a file of knots, or one of {', '.join(IFMRS)} (default: the first)",
        topic="model",
    ),
    "vvcrit": Option(float, "the progenitor's rotation, 0 (default) or 0.4", topic="model"),
    "cooling": Option(
        str, "cooling tracks, a name or a file (default: Bedard_2020)", topic="model"
    ),
    "lifetimes": Option(str, "MIST (default), PARSEC or a file", topic="model"),
    "imf_slope": Option(float, "power of the initial mass function (default: -2.3)"),
    "sfh": Option(
        str,
        "disc (default), constant, exponential:TAU, gaussian:AGE,SIGMA, a table or a .nc",
        choices={"disc": Choice(source=DISC_SOURCE)},
    ),
    "max_age": Option(float, "greatest total age in Gyr (default: 13.8)"),
    "ifmr_scatter": Option(float, "scatter about the IFMR in Msun (default: 0.03)"),
    "magnitude_floor": Option(
        float, "added in quadrature to magnitude errors (default: 0.011)", needs_photometry=True
    ),
    "correct_3d": Option(
        bool,
        "apply the 3D correction to spectroscopic DA values",
        "Spectroscopic parameters of DA stars were corrected for 3D convection {cite}.",
        "Tremblay et al. 2013, A&A 559, A104",
        topic="corrections",
    ),
    "correct_cool": Option(
        bool,
        "correct masses and temperatures below 6,000 K (default: on)",
        "Masses and temperatures below 6000~K were corrected following {citet}.",
        "O'Brien et al. 2024, MNRAS 527, 8687",
        topic="corrections",
    ),
    "cool_error": Option(
        float,
        "fractional error of that correction (default: 0.4)",
        "That correction was given a fractional error of {value:g} in each star.",
        topic="corrections",
    ),
    "sdss_offsets": Option(
        bool,
        "put SDSS's u and z on the AB scale (default: on)",
        "SDSS $u$ and $z$ magnitudes were shifted by $-0.04$ and $+0.02$.",
        "SDSS flux calibration, https://classic.sdss.org/dr7/algorithms/fluxcal.html",
        needs_photometry=True,
    ),
    "inflate_parallax": Option(
        bool,
        "widen Gaia DR3 parallax errors, by G (default: on)",
        "Gaia DR3 parallax errors were inflated following {citet}.",
        "El-Badry, Rix & Heintz 2021, MNRAS 506, 2269",
        needs_photometry=True,
    ),
    "band_offsets": Option(
        bool,
        "subtract each band's median residual for real DA stars (default: on)",
        "The median residual of DA stars within 100~pc was subtracted from each Gaia DR3, SDSS and "
        "Pan-STARRS band.",
        needs_photometry=True,
    ),
    "galex_linearity": Option(
        bool,
        "correct bright FUV and NUV magnitudes for lost counts (default: on)",
        "Bright GALEX magnitudes were corrected for the detectors' non-linearity {cite}.",
        "Wall et al. 2019, MNRAS 489, 5046",
        needs_photometry=True,
    ),
    "robust_photometry": Option(
        bool,
        "leave out bad bands, and widen the errors of a poor fit (default: on)",
        "A band that alone caused a poor fit was left out, as were the bands of an infrared "
        r"excess. If a fit was still poor, its magnitudes' errors were scaled to give "
        r"$\chi^2_\nu = 1$. Where they were listed, a RUWE above 1.4 multiplied the parallax's "
        "error, and a significant flux excess {cite} was added to the errors of BP and RP.",
        "Riello et al. 2021, A&A 649, A3",
        needs_photometry=True,
    ),
    "helium": Option(
        str,
        "mixed (default), for a trace of hydrogen in helium atmospheres, or pure",
        needs_photometry=True,
        choices={
            "mixed": Choice(
                r"Helium atmospheres held a trace of hydrogen, $\log(\mathrm{{H/He}}) = -5$, whose "
                "effect was taken from the spectra of {citet}.",
                "Cukanovaite et al. 2021, MNRAS 501, 5274",
            )
        },
    ),
    "helium_fraction": Option(
        str,
        "prior chance that an unknown atmosphere is helium: observed (default), or a number",
        "Where the atmosphere was unknown, helium had a prior probability of {value:g}.",
        needs_photometry=True,
        choices={
            0.5: Choice(),
            "observed": Choice(
                "Where the atmosphere was unknown, both were fitted, with the observed share of "
                "helium atmospheres at the star's temperature as the prior {cite}.",
                "López-Sanjuan et al. 2022, A&A 658, A79; Kilic et al. 2025, ApJ 979, 157",
            ),
        },
    ),
    "dust": Option(
        str,
        f"for stars with no extinction: typical (default), none, {', '.join(DUST_MAPS)}",
        "Stars with no extinction of their own were given one by a function of their position.",
        needs_photometry=True,
        choices={
            "typical": Choice(
                "Stars with no extinction of their own were given a typical one: "
                r"$0.22$~mag~kpc$^{{-1}}$ within 150~pc and $1.4\exp(-|z|/80~\mathrm{{pc}})$"
                r"~mag~kpc$^{{-1}}$ beyond, with an error of 70\%, a law that was fitted to the "
                "extinctions of {citet}.",
                "Gentile Fusillo et al. 2021, MNRAS 508, 3877; Hunt & Reffert 2024, A&A 686, A42",
            ),
            **{
                name: Choice(
                    "Stars with no extinction of their own took it from the map of {citet}.",
                    own.source,
                )
                for name, own in DUST_MAPS.items()
            },
        },
    ),
    "merger_fraction": Option(
        str,
        "prior chance that a star is older than it looks: by_mass (default), or a number",
        f"Each star had a prior probability of {{value:g}} of being a merger, {_DELAYS} (for the "
        "pairs of this calibration, see {citealt}).",
        HOLLANDS,
        choices={
            0: Choice(),
            "by_mass": Choice(
                r"The prior probability of a merger rose from 0.1 at $0.6~\mathrm{{M}}_\odot$ to "
                r"0.4 at $0.9~\mathrm{{M}}_\odot$ and above (round numbers; see {citealt}), "
                f"with each {_DELAYS}.",
                "Temmink et al. 2020, A&A 636, A31; Heintz et al. 2022, ApJ 934, 148",
            ),
        },
    ),
    "stalled_fraction": Option(
        float,
        "prior chance that a star above 1 Msun stalls as it cools (default: 0.07)",
        r"A star above $1~\mathrm{{M}}_\odot$ had a prior probability of {value:g} of stalling for "
        "5.7--8~Gyr as its neon distils {cite}; its cooling age includes the stall.",
        f"{Q_BRANCH_SOURCE}; Bédard, Blouin & Cheng 2024, Nature 627, 286",
    ),
    "low_mass_fraction": Option(
        float,
        "prior chance that a star was stripped (default: 0.02)",
        "Each star had a prior probability of {value:g} of having been stripped by a companion "
        "{cite}; total ages are given that it was not.",
        "Marsh, Dhillon & Duck 1995, MNRAS 275, 828",
    ),
    "unresolved_fraction": Option(
        float,
        "prior chance that a star is an unresolved pair (default: 0.06)",
        "Each star had a prior probability of {value:g} of being the brighter of an unresolved "
        r"pair (see {citealt}), of $0.55 \pm 0.15~\mathrm{{M}}_\odot$ and with 0.2--0.75~mag added "
        "to every band; total ages are given that it was not.",
        "Maoz, Hallakoun & Badenes 2018, MNRAS 476, 2584",
    ),
    "isochrones": Option(
        str,
        "what dates a companion by its own measurements: MIST (default), PARSEC or none",
        choices={
            name: Choice(
                f"Companions other than giants and K and M dwarfs were dated by the {name} "
                r"isochrones {cite}, with errors of 1.5\% in $T_\mathrm{{eff}}$ and 0.03~dex in "
                "luminosity, and a probability of 0.25 of an unresolved partner.",
                own.source,
            )
            for name, own in ISOCHRONES.items()
        },
        topic="companions",
    ),
    "gyrochronology": Option(
        bool,
        "date a companion by its rotation period (default: on)",
        "Companions' rotation periods were compared with the sequences of {citet}, and gave only "
        "lower limits beyond 4~Gyr.",
        ROTATION_SOURCE,
        topic="companions",
    ),
    "kinematics": Option(
        bool,
        "weigh the total age by the tangential velocity",
        "Total ages were weighted by the likelihood of the tangential velocity under the "
        "age--velocity relation of {citet}, with 1\\% of fast stars of any age and a halo.",
        "Aumer & Binney 2009, MNRAS 397, 1286",
        topic="more",
    ),
    "cooling_error": Option(
        float,
        "fractional systematic error on cooling ages (default: 0.07)",
        "Cooling ages were given a fractional systematic error of {value:g}.",
        topic="corrections",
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
