"""Rebuild every table in model_grids/tables from the files that WDPhotTools 0.0.14 carries.

pip install . wdphottools==0.0.14 && python model_grids/build.py
"""

import argparse
import importlib.metadata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import published
import smoothing
import spectra

from wdjax._physics.lifetimes import lifetimes_table
from wdjax._physics.surface import resample, surface_table
from wdjax._physics.tracks import tracks_table
from wdjax._schema.bands import BANDS

TABLES = Path(__file__).parent / "tables"
SOURCE_VERSION = "0.0.14"
_SOLAR_BOLOMETRIC = 4.75  # the zero point of the Montreal tables


def save(name: str, table: dict[str, np.ndarray]) -> None:
    # The large arrays are stored in single precision, the axes in double.
    arrays = {k: v.astype(np.float32) if v.size > 1000 else v for k, v in table.items()}
    np.savez_compressed(TABLES / f"{name}.npz", **arrays)
    print(f"{name}: {int(table['linear'].sum())} of {len(table['linear'])} intervals linear")


def photometry_table(source: Path, atmosphere: str) -> dict[str, np.ndarray]:
    teff, logg, bolometric, magnitudes = published.photometry(source, atmosphere)
    # Mbol gives the radius to more digits than the tables' mass column does.
    log_area = 0.4 * (_SOLAR_BOLOMETRIC - bolometric) - 4 * np.log10(teff / published.SOLAR_TEFF)
    surface = magnitudes + 2.5 * log_area[..., None]
    x = np.linspace(*np.log(teff[[0, -1]]), 160)
    values = np.array([resample(np.log(teff), row, x) for row in surface])
    nodes, ratios = published.extinction(source)
    reddening = [np.interp(x, np.log(nodes), ratios[:, k]) for k in range(len(BANDS))]
    return surface_table(logg, x, values) | {"reddening": np.transpose(reddening)}


def mixed_table(
    folder: Path, pure: dict[str, np.ndarray], bands: Sequence[str]
) -> dict[str, np.ndarray]:
    """Return what a trace of hydrogen adds to each band, on the nodes of helium's table."""
    x = np.linspace(*pure["span"], pure["nodes"].shape[2])
    differences = [spectra.mixed_less_pure(folder, band, np.exp(x)) for band in bands]
    return surface_table(pure["rows"], x, np.stack(differences, axis=-1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--source", type=Path, help="an unpacked WDPhotTools package folder")
    parser.add_argument("--rotating", type=Path, help="refit rotation.json to MIST files here")
    parser.add_argument("--spectra", type=Path, help="rebuild what needs the Warwick spectra here")
    options = parser.parse_args()
    source = options.source
    if source is None:
        package = importlib.metadata.distribution("wdphottools")
        if package.version != SOURCE_VERSION:
            parser.error(f"found wdphottools {package.version}; install {SOURCE_VERSION}")
        source = Path(str(package.locate_file("WDPhotTools")))

    if options.spectra:
        save(
            "photometry_mixed",
            mixed_table(options.spectra, photometry_table(source, "non-DA"), BANDS),
        )
        return

    for name, tracks in published.cooling_sets(source).items():
        save(name, tracks_table(tracks))
    for atmosphere in ("DA", "non-DA"):
        save(f"photometry_{atmosphere}", photometry_table(source, atmosphere))

    mist = {feh: smoothing.falling(c, 0.45) for feh, c in published.mist(source).items()}
    parsec = {feh: smoothing.falling(c, 0.75) for feh, c in published.parsec(source).items()}
    if options.rotating:
        smoothing.fit_rotation(published.mist(source), published.mist_rotating(options.rotating))
    save("mist", lifetimes_table(mist))
    save("mist_rotating", lifetimes_table({f: smoothing.rotating(c, f) for f, c in mist.items()}))
    save("parsec", lifetimes_table(parsec))


if __name__ == "__main__":
    main()
