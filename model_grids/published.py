"""Readers for the published files, as the WDPhotTools package lays them out."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from wdjax._physics.atmospheres import SOLAR_LOGG
from wdjax._schema.bands import TABULATED_BANDS

Curves = dict[float, np.ndarray]
SOLAR_TEFF = 5772.0

# The photometric tables repeat column names, so they are read by position. These are the names
# of the extinction files, in the tables' order from the sixth column on.
_COLUMNS = (  # noqa: SIM905
    "U B V R I J H Ks Y_mko J_mko H_mko K_mko W1 W2 W3 W4 S36 S45 S58 S80 u_sdss g_sdss r_sdss "
    "i_sdss z_sdss g_ps1 r_ps1 i_ps1 z_ps1 y_ps1 G2 G2_BP G2_RP G3 G3_BP G3_RP FUV NUV"
).split()
_GAIA = {"G": "G3", "BP": "G3_BP", "RP": "G3_RP"}
_GAIA |= {f"{band}_DR2": name.replace("3", "2") for band, name in _GAIA.items()}
_NAMES = [_GAIA.get(band, "_".join(band.split("_")[::-1])) for band in TABULATED_BANDS]


def _cold_to_hot(teff: np.ndarray, age: np.ndarray, logg: np.ndarray) -> np.ndarray:
    """Rows in order of Teff, each strictly younger than all before it."""
    rows = np.column_stack([teff, age, logg])[np.unique(teff, return_index=True)[1]]
    youngest_so_far = np.minimum.accumulate(np.r_[np.inf, rows[:-1, 1]])
    return rows[rows[:, 1] < youngest_so_far]


def _bedard(path: Path) -> tuple[float, np.ndarray]:
    numbers = " ".join(path.read_text().splitlines()[5:]).split()
    models = np.array(numbers, dtype=float).reshape(-1, 16)
    return int(path.name[4:7]) / 100, _cold_to_hot(models[:, 1], models[:, 4] / 1e9, models[:, 2])


def _la_plata(folder: Path, masses: list[float]) -> Curves:
    files = {m: np.loadtxt(folder / f"{m:.1f}Msun.trk", usecols=(0, 3, 2)) for m in masses}
    return {m: _cold_to_hot(10 ** rows[:, 0], rows[:, 1], rows[:, 2]) for m, rows in files.items()}


def _camisassa(path: Path) -> tuple[float, np.ndarray]:
    log_teff, log_age, logg = np.loadtxt(path, usecols=(1, 8, 13)).T
    hottest = log_teff.argmax()
    age = (10**log_age - 10 ** log_age[hottest]) / 1e3
    cooling = (np.arange(len(age)) > hottest) & (log_teff < np.log10(150_000))
    track = _cold_to_hot(10 ** log_teff[cooling], age[cooling], logg[cooling])
    return int(path.name[:3]) / 100, track


def _basti(path: Path) -> tuple[float, np.ndarray]:
    """These list a luminosity and no gravity."""
    log_age, mass, log_teff, log_luminosity = np.loadtxt(path, usecols=range(4)).T
    log_area = log_luminosity - 4 * (log_teff - np.log10(SOLAR_TEFF))
    logg = SOLAR_LOGG + np.log10(mass) - log_area
    return round(mass[0], 2), _cold_to_hot(10**log_teff, 10**log_age / 1e9, logg)


def _from_the_turn(mass: np.ndarray, *columns: np.ndarray) -> tuple[float, np.ndarray]:
    """A sequence from its last maximum of Teff on. Its ages, in Gyr, count from there."""
    log_teff, age, logg = columns
    hottest = np.flatnonzero(log_teff > log_teff.max() - 1e-9)[-1]
    cooling = (np.arange(len(age)) >= hottest) & (log_teff < np.log10(150_000))
    track = _cold_to_hot(10 ** log_teff[cooling], (age - age[hottest])[cooling], logg[cooling])
    return round(float(mass[-1]), 3), track


def _renedo(path: Path) -> tuple[float, np.ndarray]:
    mass, log_teff, age, logg = np.loadtxt(path, usecols=(5, 1, 4, 11)).T
    return _from_the_turn(mass, log_teff, age / 1e3, logg)


def _althaus(path: Path) -> tuple[float, np.ndarray]:
    mass, log_teff, log_age, logg = np.loadtxt(path, usecols=(9, 1, 8, 22)).T
    return _from_the_turn(mass, log_teff, 10**log_age / 1e3, logg)


def _lauffer(path: Path) -> tuple[float, np.ndarray]:
    return _from_the_turn(*np.loadtxt(path, usecols=(4, 0, 5, 2)).T)


def _apart(tracks: Iterable[tuple[float, np.ndarray]], least: float, hottest: float) -> Curves:
    """Both end tracks, and between them those at least this far apart in mass; up to a Teff.

    Sequences from different progenitors differ in their envelopes. Between two of nearly one mass
    that would pass for a steep trend, or would have log g fall with mass. So it would
    where they are hottest, or where one is continued past its start.
    """
    by_mass = {mass: track[track[:, 0] < hottest] for mass, track in tracks}
    first, *inner, last = sorted(by_mass)
    kept = [first]
    for mass in inner:
        kept += [mass] * bool(min(mass - kept[-1], last - mass) >= least)
    return {mass: by_mass[mass] for mass in [*kept, last]}


def cooling_sets(source: Path) -> dict[str, Curves]:
    """Every set of tracks, by the name of its table: rows of (Teff, age in Gyr, log g) by mass."""
    folder = source / "wd_cooling"
    sets = {"laplata_he_DA": _la_plata(folder / "lpcode22" / "DA", [0.2, 0.3, 0.4])}
    for atmosphere, layer, kind, hydrogen in [
        ("DA", "thick", "DA", "hrich"),
        ("non-DA", "thin", "DB", "hdef"),
    ]:
        sets[f"bedard2020_{atmosphere}"] = dict(
            map(_bedard, folder.glob(f"bedard20/seq_*_{layer}.txt"))
        )
        sets[f"laplata_co_{atmosphere}"] = _la_plata(
            folder / "lpcode22" / kind, [0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
        )
        sets[f"laplata_one_{atmosphere}"] = dict(
            map(_camisassa, folder.glob(f"camisassa19/*{hydrogen}.dat"))
        )
        for name, ending in (("basti", "sep"), ("basti_nosep", "nosep")):
            files = folder.glob(f"salaris10/*{kind}{ending}.sdss")
            sets[f"{name}_{atmosphere}"] = _apart(map(_basti, files), 0.025, 45_000)
        files = folder.glob(f"lauffer18/{'H' if kind == 'DA' else 'He'}_atm*.dat")
        sets[f"lauffer_{atmosphere}"] = _apart(map(_lauffer, files), 0.035, 150_000)
    for z, name in (("0.01", "z001"), ("0.001", "z0001")):
        sets[f"laplata_z{z}_DA"] = _apart(
            map(_renedo, folder.glob(f"renedo10/*_{name}.trk")), 0.015, 60_000
        )
    for z, name in (("0.0005", "5d-4"), ("0.0001", "1d-4"), ("0.00003", "3d-5")):
        files = folder.glob(f"althaus15/Z={name}/*.trk")
        sets[f"laplata_z{z}_DA"] = _apart(map(_althaus, files), 0.015, 60_000)
    return sets


def _lifetimes(path: Path, skip: int = 0) -> np.ndarray:
    rows = np.loadtxt(path, delimiter=",", skiprows=skip) / [1, 1e9]
    return rows[np.argsort(rows[:, 0])]


def mist(source: Path) -> Curves:
    """Rows of (mass, lifetime in Gyr) by [Fe/H]."""
    files = source.glob("ms_lifetime/MISTv1p2Fe*.csv")
    return {int(f.stem[10:].replace("m", "-")) / 100: _lifetimes(f) for f in files}


def mist_rotating(folder: Path) -> Curves:
    files = folder.glob("MIST_v1.2_feh_*.csv")
    return {float(f.name[14:19].replace("m", "-").lstrip("p")): _lifetimes(f, 1) for f in files}


def parsec(source: Path) -> Curves:
    """By [M/H], from Z with PARSEC's Y = 0.2485 + 1.78 Z and solar Z/X = 0.0207."""
    files = {float("0." + f.stem[8:]): f for f in source.glob("ms_lifetime/PARSECz*.csv")}
    return {np.log10(z / (0.7515 - 2.78 * z) / 0.0207): _lifetimes(f) for z, f in files.items()}


def photometry(source: Path, atmosphere: str, names: list[str] = _NAMES) -> tuple[np.ndarray, ...]:
    """Teff, log g, Mbol by (log g, Teff) and magnitudes by (log g, Teff, band)."""
    name = "Table_DA_13012021.txt" if atmosphere == "DA" else "Table_DB_13012021.txt"
    rows = np.loadtxt(source / "wd_photometry" / name, skiprows=2)
    rows = rows.reshape(5, -1, rows.shape[1])
    columns = [5 + _COLUMNS.index(name) for name in names]
    return rows[0, :, 0], rows[:, 0, 1], rows[..., 3], rows[..., columns]


def extinction(source: Path) -> tuple[np.ndarray, np.ndarray]:
    """Teff, and A_band / A_V by (Teff, band) at log g = 8 and R_V = 3.1."""
    thousands = np.r_[5:20:0.25, 20:31, 32, 34, 35, 36, 38, 40, 45, 50, 60, 70, 80]
    tables = [np.loadtxt(source / "extinction" / f"{name}.csv", delimiter=",") for name in _NAMES]
    per_colour_excess = np.transpose([t.reshape(13, 82, 7)[6, :, 2] for t in tables])
    return 1e3 * thousands, per_colour_excess / per_colour_excess[:, [TABULATED_BANDS.index("V")]]
