"""The built-in models: one entry each, with its range and its source.

Nothing here imports JAX, so the command line can list and check names at once.
"""

import importlib.util
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeVar

Entry = TypeVar("Entry")
Knots = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class IFMREntry:
    knots: Knots  # (initial mass, final mass)
    calibrated: tuple[float, float]  # initial masses; beyond them the relation is extrapolated
    source: str


@dataclass(frozen=True)
class CoolingEntry:
    table: str  # model_grids/tables/<table>_<atmosphere>.npz
    core: str
    masses: tuple[float, float]
    source: str
    atmospheres: tuple[str, ...] = ("DA", "non-DA")
    title: str = field(kw_only=True)  # for a methods paragraph, in LaTeX


@dataclass(frozen=True)
class LifetimeEntry:
    tables: Mapping[float, str]  # by v/vcrit
    masses: tuple[float, float]
    feh: tuple[float, float]
    source: str


@dataclass(frozen=True)
class IsochroneEntry:
    table: str
    source: str


@dataclass(frozen=True)
class DustMapEntry:
    coverage: str
    source: str


def _joined(
    low: float, high: float, *lines: tuple[float, float], flat_from: float | None = None
) -> Knots:
    """Knots of consecutive (slope, intercept) lines, each pair joined where it crosses.

    The published segments step by up to 0.009 Msun at their rounded breaks. Joining them at
    the crossing keeps every published line and leaves no jump.
    """
    crossings = [(b2 - b1) / (a1 - a2) for (a1, b1), (a2, b2) in pairwise(lines)]
    masses = [low, *crossings, high]
    knots = [(m, a * m + b) for m, (a, b) in zip(masses, [*lines, lines[-1]], strict=True)]
    return tuple(knots if flat_from is None else [(flat_from, knots[0][1]), *knots])


def _paired(initial: list[float], final: list[float]) -> Knots:
    return tuple(zip(initial, final, strict=True))


_CUMMINGS = "Cummings et al. 2018, ApJ 866, 21"
HOLLANDS = "Hollands, Littlefair & Parsons 2024, MNRAS 527, 9061"
_ONE_SOURCE = " (coefficients from one public implementation)"

IFMRS = {
    "Cummings_2018_MIST": IFMREntry(
        _joined(0.83, 8.2, (0.080, 0.489), (0.187, 0.184), (0.107, 0.471), flat_from=0.45),
        (0.83, 7.2),
        _CUMMINGS,
    ),
    "Cummings_2018_PARSEC": IFMREntry(
        _joined(0.87, 8.2, (0.0873, 0.476), (0.181, 0.210), (0.0835, 0.565), flat_from=0.45),
        (0.87, 8.2),
        _CUMMINGS,
    ),
    "Marigo_2020": IFMREntry(
        _joined(
            0.83,
            7.2,
            *[(0.103, 0.447), (0.399, 0.001), (-0.342, 1.367), (0.181, 0.210), (0.107, 0.471)],
            flat_from=0.45,
        ),
        (0.83, 7.2),
        "Marigo et al. 2020, Nature Astronomy 4, 1102" + _ONE_SOURCE + f"; {_CUMMINGS}",
    ),
    "Salaris_2009": IFMREntry(
        _joined(1.7, 10.0, (0.134, 0.331), (0.047, 0.679)),
        (1.7, 8.5),  # as Lam et al. 2022 list it, and so for the next two
        "Salaris et al. 2009, ApJ 692, 1013",
    ),
    "Williams_2009": IFMREntry(
        _joined(1.0, 7.5, (0.129, 0.339)), (1.25, 8.0), "Williams et al. 2009, ApJ 693, 355"
    ),
    "Catalan_2008": IFMREntry(
        # It is run over the range of Cummings et al.
        _joined(0.83, 7.2, (0.096, 0.429), (0.137, 0.318)),
        (1.5, 6.4),
        "Catalán et al. 2008, MNRAS 387, 1693",
    ),
    "ElBadry_2018": IFMREntry(
        _paired([0.95, 2.75, 3.54, 5.21, 8.0], [0.5, 0.67, 0.81, 0.91, 1.37]),
        (0.95, 8.0),
        "El-Badry, Rix & Weisz 2018, ApJL 860, L17",
    ),
    "Cunningham_2024": IFMREntry(
        _paired([1.02, 2.634, 3.436, 5.03, 7.674], [0.555, 0.6963, 0.7849, 0.9044, 1.3265]),
        (1.02, 7.674),
        "Cunningham, Tremblay & O'Brien 2024, MNRAS 527, 3602" + _ONE_SOURCE,
    ),
    "Hollands_2024": IFMREntry(
        _paired(
            [0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 8.0],
            [0.485, 0.552, 0.594, 0.613, 0.63, 0.658, 0.711, 0.763, 0.828, 0.872, 0.909, 1.101],
        ),
        (1.0, 5.0),
        HOLLANDS + ", third fit" + _ONE_SOURCE,
    ),
    "Miller_2026": IFMREntry(
        _joined(0.84, 8.39, (0.160, 0.394), (-0.155, 1.015), (0.174, 0.251), (0.075, 0.644)),
        (0.84, 8.39),
        "Miller et al. 2026, ApJ 996, 69" + _ONE_SOURCE,
    ),
}

_RENEDO, _ALTHAUS = "Renedo et al. 2010, ApJ 717, 183", "Althaus et al. 2015, A&A 576, A9"
_SALARIS = "Salaris et al. 2010, ApJ 716, 1241"
COOLING = {
    "Bedard_2020": CoolingEntry(
        "bedard2020",
        "C/O",
        (0.2, 1.3),
        "Bédard et al. 2020, ApJ 901, 93; https://www.astro.umontreal.ca/~bergeron/CoolingModels",
        title="Montreal C/O",
    ),
    "LaPlata_CO": CoolingEntry(
        "laplata_co",
        "C/O",
        (0.5, 1.0),
        "Camisassa et al. 2016, ApJ 823, 158; Camisassa et al. 2017, ApJ 839, 11",
        title="La Plata C/O",
    ),
    "LaPlata_ONe": CoolingEntry(
        "laplata_one",
        "O/Ne",
        (1.1, 1.29),
        "Camisassa et al. 2019, A&A 625, A87",
        title="La Plata O/Ne",
    ),
    "LaPlata_He": CoolingEntry(
        "laplata_he",
        "He",
        (0.2, 0.4),
        "Althaus et al. 2013, A&A 557, A19",
        ("DA",),
        title="La Plata He-core",
    ),
    **{
        f"LaPlata_Z{z}": CoolingEntry(
            f"laplata_z{z}", "C/O", masses, source, ("DA",), title=f"La Plata $Z = {z}$"
        )
        for z, masses, source in (
            ("0.01", (0.57, 0.935), _RENEDO),
            ("0.001", (0.505, 0.864), _RENEDO),
            ("0.0005", (0.509, 0.812), _ALTHAUS),
            ("0.0001", (0.52, 0.826), _ALTHAUS),
            ("0.00003", (0.506, 0.77), _ALTHAUS),
        )
    },
    "BaSTI_2010": CoolingEntry("basti", "C/O", (0.54, 1.2), _SALARIS, title="BaSTI C/O"),
    "BaSTI_2010_no_separation": CoolingEntry(
        "basti_nosep", "C/O", (0.54, 1.2), _SALARIS, title="BaSTI C/O (without phase separation)"
    ),
    "Lauffer_2018": CoolingEntry(
        "lauffer",
        "C/O to O/Ne",
        (1.012, 1.307),
        "Lauffer, Romero & Kepler 2018, MNRAS 480, 1547",
        title="MESA massive",
    ),
}

LIFETIMES = {
    "MIST": LifetimeEntry(
        {0.0: "mist", 0.4: "mist_rotating"},
        (0.45, 10.0),
        (-4.0, 0.5),
        "Choi et al. 2016, ApJ 823, 102; Dotter 2016, ApJS 222, 8",
    ),
    "PARSEC": LifetimeEntry(
        {0.0: "parsec"}, (0.75, 10.0), (-2.19, 0.69), "Bressan et al. 2012, MNRAS 427, 127"
    ),
}

ISOCHRONES = {
    "MIST": IsochroneEntry("isochrones_mist", LIFETIMES["MIST"].source),
    "PARSEC": IsochroneEntry("isochrones_parsec", LIFETIMES["PARSEC"].source),
}

# The 3D maps of the dustmaps package whose units we have checked.
DUST_MAPS = {
    "bayestar": DustMapEntry("declinations above -30°", "Green et al. 2019, ApJ 887, 93"),
    "edenhofer2023": DustMapEntry("the sky out to 1.25 kpc", "Edenhofer et al. 2024, A&A 685, A82"),
}

METHOD_SOURCE = "Kiman et al. 2022, AJ 164, 62"
PHOTOMETRY_SOURCE = "Holberg & Bergeron 2006, AJ 132, 1221; Bédard et al. 2020, ApJ 901, 93"
EXTINCTION_SOURCE = "Fitzpatrick 1999, PASP 111, 63; Lam et al. 2022, RASTI 1, 81"
SPECTRA_SOURCE = (
    "Tremblay, Bergeron & Gianninas 2011, ApJ 730, 128; Kowalski & Saumon 2006, ApJL 651, L137; "
    "Cukanovaite et al. 2021, MNRAS 501, 5274"
)
DISC_SOURCE = "Cukanovaite et al. 2023, MNRAS 522, 1643"
Q_BRANCH_SOURCE = "Cheng, Cummings & Ménard 2019, ApJ 886, 100"
ROTATION_SOURCE = "Bouma, Palumbo & Hillenbrand 2023, ApJL 947, L3"
NO_GYROINTERP = "needs gyrointerp; install it with pip install 'wdjax[rotation]'"
# The C/O tracks of solar metallicity, which an error budget pools.
RIVAL_TRACKS = ("Bedard_2020", "LaPlata_CO", "BaSTI_2010", "BaSTI_2010_no_separation")
PAPER = "Kiman_2022"
# A released preset never changes. So the paper's states every option that a later model alters.
PRESETS: dict[str, dict[str, Any]] = {
    PAPER: {
        "sfh": "constant",
        "max_age": 15.0,
        "merger_fraction": 0.0,
        "low_mass_fraction": 0.0,
        "correct_cool": False,
        "cooling_error": 0.0,
        "sdss_offsets": False,
        "inflate_parallax": False,
        "helium": "pure",
        "helium_fraction": 0.5,
        "dust": None,
        "band_offsets": False,
        "magnitude_floor": 0.005,
        "cool_error": 0.0,
        "robust_photometry": False,
        "galex_linearity": False,
        "stalled_fraction": 0.0,
        "unresolved_fraction": 0.0,
        "isochrones": None,
        "gyrochronology": False,
    }
}
PRESETS["Empirical_2026"] = PRESETS[PAPER] | {
    "merger_fraction": 0.1,
    "low_mass_fraction": 0.1,
    "correct_cool": True,
    "cooling_error": 0.07,
    "sdss_offsets": True,
    "inflate_parallax": True,
}
PRESETS["Empirical_2027"] = PRESETS["Empirical_2026"] | {
    "helium": "mixed",
    "helium_fraction": "observed",
    "dust": "typical",
    "band_offsets": True,
    "magnitude_floor": 0.011,
}
PRESETS["wdjax_0.2"] = PRESETS["Empirical_2027"] | {
    "cool_error": 0.4,
    "robust_photometry": True,
    "galex_linearity": True,
    "sfh": "disc",
    "max_age": 13.8,
    "merger_fraction": "by_mass",
    "stalled_fraction": 0.07,
    "unresolved_fraction": 0.06,
    "low_mass_fraction": 0.02,
    "isochrones": "MIST",
    "gyrochronology": True,
}


def has_gyrointerp() -> bool:
    return importlib.util.find_spec("gyrointerp") is not None


def spelled(name: object, names: Iterable[str]) -> Any:
    """The one of `names` that differs from `name` in letter case at most, or else `name`."""
    alike = [own for own in names if isinstance(name, str) and own.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else name


def look_up(what: str, name: object, entries: Mapping[str, Entry]) -> Entry:
    """The entry called `name` in any letter case, or a ValueError that lists the choices."""
    if not isinstance(name, str) or spelled(name, entries) not in entries:
        raise ValueError(f"Unknown {what} {name!r}; choose from {', '.join(entries)}.")
    return entries[spelled(name, entries)]
