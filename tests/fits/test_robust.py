"""Photometry with a fault in it, under `robust_photometry`."""

from dataclasses import replace

import numpy as np
import pytest

import wdjax
from wdjax import Model, Star

ROBUST = Model.preset("Empirical_2027", cool_error=0.4, robust_photometry=True)
GAIA = ["G", "BP", "RP"]
BANDS = [*GAIA, "sdss_u", "sdss_g", "sdss_r", "J", "W1", "W2"]


def photographed(cooling_age=1.0, bands=BANDS, **shifts):
    (row,) = wdjax.predict(
        final_mass=0.7, cooling_age=cooling_age, bands=bands, distance=40, model=ROBUST
    )
    photometry = {band: (row[band] + shifts.get(band, 0), 0.01) for band in bands}
    return Star(photometry=photometry, parallax=(25, 0.05), atmosphere="unknown")


def fitted(*stars):
    """As rows of one table, which compiles once whatever bands each star has."""
    return wdjax.fit_catalog([*stars, photographed()], ROBUST, "grid", progress=False)[:-1]


@pytest.mark.slow
@pytest.mark.parametrize("cooling_age", [0.2, 1.0, 6.0])
@pytest.mark.parametrize("shift", [-0.4, 0.4])
@pytest.mark.brief
def test_one_bad_band_is_left_out_and_named(cooling_age, shift):
    spoiled = [photographed(cooling_age, **{band: shift}) for band in BANDS]
    rows = fitted(photographed(cooling_age), *spoiled)
    ages = rows["cooling_age_median"].tolist()
    assert ages == pytest.approx([ages[0]] * len(rows), rel=0.03)
    for band, row in zip(BANDS, rows[1:], strict=True):
        is_excess = band.startswith("W") and shift < 0
        assert row["bands_left_out"] == ("W1,W2" if is_excess else band)
        assert ("infrared_excess" in row["flags"]) == is_excess
        assert "band_left_out" in row["flags"] and "poor_fit" not in row["flags"]
        assert row[f"residual_{band}"] == pytest.approx(shift, abs=0.05)
    assert (rows["bands_left_out"][0], rows["flags"][0]) == ("", "")


@pytest.mark.slow
@pytest.mark.brief
def test_a_disc_is_left_out_even_beside_a_bad_band():
    few = [*GAIA, "W1", "W2"]
    clean, beside_gaia, with_bad_band = fitted(
        photographed(bands=GAIA),
        photographed(bands=few, W1=-0.2, W2=-0.25),
        photographed(W1=-0.8, W2=-1.3, sdss_g=0.4),
    )
    assert beside_gaia["bands_left_out"] == "W1,W2"
    assert beside_gaia["cooling_age_median"] == pytest.approx(clean["cooling_age_median"], rel=0.01)
    assert with_bad_band["bands_left_out"] == "sdss_g,W1,W2"
    assert with_bad_band["cooling_age_median"] == pytest.approx(1.0, rel=0.03)


@pytest.mark.slow
@pytest.mark.brief
def test_a_fit_that_stays_poor_has_its_errors_grown():
    rows = fitted(photographed(bands=GAIA, RP=0.2), photographed(sdss_r=0.3, J=-0.3))
    for row in rows:
        assert "poor_fit" in row["flags"] and row["bands_left_out"] == ""
        assert row["error_scale"] > 3
        assert row["chi2"] == pytest.approx(row["chi2_dof"], rel=0.15)
        assert abs(row["cooling_age_median"] - 1) < 3 * row["cooling_age_err_high"]
    assert rows["poor_fit_band"][0] == "G or BP or RP"


@pytest.mark.slow
@pytest.mark.brief
def test_a_star_that_outshines_its_spectrum_is_still_overluminous():
    (true,) = wdjax.predict(final_mass=0.7, cooling_age=1.0, model=ROBUST)
    spectrum = {"teff": (true["teff"], 100), "logg": (true["logg"], 0.03), "atmosphere": "DA"}
    stars = [photographed(**dict.fromkeys(BANDS, shift)) for shift in (-0.7, 0.7)]
    rows = fitted(*(replace(star, **spectrum) for star in stars))
    assert ["overluminous" in flags for flags in rows["flags"]] == [True, False]
    assert all("poor_fit" in flags for flags in rows["flags"])


@pytest.mark.slow
@pytest.mark.brief
def test_one_star_is_told_and_its_result_is_whole():
    with pytest.warns(wdjax.FitWarning, match="The fit is without sdss_g"):
        result = wdjax.fit(photographed(sdss_g=0.4), ROBUST, "grid")
    assert np.isfinite(result.log_likelihood["pointwise"]).all()
    assert "sdss_g" not in result.log_likelihood["measurement"].values
    assert "Left out" in [
        text.get_text() for text in wdjax.plot.sed(result).axes[0].get_legend().texts
    ]
    assert "Riello2021" in wdjax.citations(result, "methods")

    models = [ROBUST, replace(ROBUST, robust_photometry=False)]
    assert wdjax.compare_models(photographed(sdss_g=0.4), models)["ln_evidence"].mask.all()


@pytest.mark.slow
@pytest.mark.brief
def test_a_member_of_a_pair_loses_its_bad_band_too():
    pairs = [[photographed(1.0, sdss_g=shift), photographed(1.1)] for shift in (0, 0.4)]
    clean, spoiled = (
        wdjax.summary(wdjax.fit_coeval(pair, ROBUST, method="grid"), members=True) for pair in pairs
    )
    assert spoiled["bands_left_out"].tolist() == ["sdss_g", ""]
    assert spoiled["total_age_median"][0] == pytest.approx(clean["total_age_median"][0], rel=0.03)


@pytest.mark.parametrize("is_robust", [False, True])
def test_ruwe_and_a_flux_excess_widen_a_rows_errors(is_robust):
    table = {"G": [17.0] * 3, "BP": [17.2] * 3, "RP": [16.7] * 3, "parallax": [20.0] * 3}
    table |= {"ruwe": [1.39, 2.5, np.nan], "c_star": [0.07, 0.2, -0.1]}  # 3 sigma is 0.081
    model = replace(ROBUST, robust_photometry=is_robust)
    stars = wdjax.read_stars(table, model, errors={"magnitude": 0.01, "parallax": 0.1})
    added = 2.5 * np.log10([1, 1.2, 1.1]) * is_robust
    assert [star.parallax.error for star in stars] == pytest.approx(
        [0.1, 0.1 + 0.15 * is_robust, 0.1]
    )
    for band, expected in (
        ("G", [0.01] * 3),
        ("BP", np.hypot(0.01, added)),
        ("RP", np.hypot(0.01, added)),
    ):
        assert [star.photometry[band].error for star in stars] == pytest.approx(expected)
