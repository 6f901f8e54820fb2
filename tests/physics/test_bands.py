"""The bands that are made from model spectra."""

import importlib.metadata
import importlib.util
from pathlib import Path

import numpy as np
import pytest

from wdjax import physics
from wdjax._schema.bands import (
    BANDS,
    SURVEY_OF,
    TABULATED_BANDS,
    WAVELENGTHS,
    magnitude_system,
    to_ab,
)

ADDED = [band for band in BANDS if band not in TABULATED_BANDS]


@pytest.mark.slow
@pytest.mark.parametrize("atmosphere", ["DA", "non-DA"])
def test_the_method_remakes_montreals_own_bands(atmosphere, catalogues, monkeypatch):
    for package in ("speclite", "sedpy", "WDPhotTools"):
        if not importlib.util.find_spec(package):
            pytest.skip(f"the builder needs {package}")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "model_grids")
    import build
    import surveys

    source = Path(importlib.metadata.distribution("wdphottools").locate_file("WDPhotTools"))
    teffs = np.exp(build.surface_magnitudes(source, atmosphere)[1])
    montreal = build.montreal_bands(source, atmosphere)
    # The manual gives the misses of the rest: far from any anchor, or with Vega off zero.
    surveys_checked = (
        "Gaia DR3",
        "Gaia DR2",
        "SDSS",
        "Pan-STARRS",
        "UKIRT",
        "Spitzer IRAC",
        "WISE",
    )
    bands = {band for band in montreal if SURVEY_OF[band] in surveys_checked}
    for band in bands - {"sdss_u", "ukirt_k", "irac_4", "W3", "W4"}:
        colour = surveys.less_its_anchor(catalogues.parent / "spectra", atmosphere, band, teffs)
        misses = montreal[surveys.anchor_of(band)] + colour - montreal[band]
        assert np.abs(misses[:, (teffs > 6000) & (teffs < 40000)]).max() < 0.02, band


@pytest.mark.parametrize(("atmosphere", "helium"), [("DA", "pure"), ("non-DA", "mixed")])
def test_every_ab_band_lies_on_one_smooth_spectrum(atmosphere, helium):
    bands = [b for b in BANDS if magnitude_system(b) == "AB" and WAVELENGTHS[b] > 0.45]
    tables = physics.atmospheres(bands, atmosphere, helium)
    magnitudes = np.asarray(tables.absolute_magnitudes(20000.0, 8.0, 0.6))
    ln_wavelengths = np.log([WAVELENGTHS[band] for band in bands])
    curve = np.polyval(np.polyfit(ln_wavelengths, magnitudes, 4), ln_wavelengths)
    assert np.abs(magnitudes - curve).max() < 0.15


def test_extinction_falls_with_wavelength_and_matches_the_neighbours():
    ratios = dict(
        zip(BANDS, physics.atmospheres(BANDS).extinction_ratios(10000.0).tolist(), strict=True)
    )
    for new, old in [
        ("lsst_g", "ps1_g"),
        ("decam_z", "sdss_z"),
        ("vista_j", "J"),
        ("irac_1", "W1"),
    ]:
        assert ratios[new] == pytest.approx(ratios[old], rel=0.1)
    assert all(0 < ratios[band] < 2.6 for band in ADDED)


def test_a_vega_band_is_near_its_twin_in_2mass():
    tables = physics.atmospheres(["J", "ukirt_j", "vista_j", "lsst_g-lsst_r", "lsst_g", "lsst_r"])
    *infrared, colour, g, r = np.asarray(tables.absolute_magnitudes(10000.0, 8.0, 0.6))
    assert np.ptp(infrared) < 0.05
    assert colour == pytest.approx(g - r, abs=1e-4)


def test_the_offsets_between_the_systems_are_those_of_vegas_spectrum(monkeypatch):
    for package in ("speclite", "sedpy"):
        pytest.importorskip(package)
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "model_grids")
    import spectra

    for band in BANDS:
        # These two surveys do not put that spectrum at exactly zero.
        slack = 0.04 if SURVEY_OF[band].startswith(("Gaia", "WISE")) else 0.001
        assert to_ab(band, "Vega") == pytest.approx(spectra.vega(band), abs=slack), band
