"""The corrections to SDSS's magnitudes and Gaia's parallax errors."""

from dataclasses import replace

import pytest

import wdjax
from tests.paper import PAPER, paper
from wdjax import Companion, Star
from wdjax._inputs.calibration import calibrated

BOTH = paper(sdss_offsets=True, inflate_parallax=True)
GAIA = {"G": (15.017, 0.003), "BP": (15.013, 0.003), "RP": (15.02, 0.003)}


def seen(parallax=(31.0, 0.5), **bands):
    return Star(
        photometry={n.replace("__", "-"): (m, 0.01) for n, m in bands.items()}, parallax=parallax
    )


def test_sdss_bands_and_colours_move_and_no_others():
    star = seen(sdss_u=16.0, sdss_g=15.5, sdss_i__sdss_z=-0.1, ps1_z=15.7)
    (found,) = calibrated([star], BOTH)
    values = {band: own.value for band, own in found.photometry.items()}
    assert values == pytest.approx(
        {"sdss_u": 15.96, "sdss_g": 15.5, "sdss_i-sdss_z": -0.12, "ps1_z": 15.7}
    )
    assert found.parallax == star.parallax
    (untouched,) = calibrated([star], paper(inflate_parallax=True))
    assert untouched.photometry == star.photometry


@pytest.mark.parametrize(("g", "factor"), [(12.65, 1.3024), (18.0, 1.0121)])
def test_a_parallax_error_grows_by_its_dr3_magnitude(g, factor):
    stars = [seen(G=g, BP=g), seen((20.0, 0.5), G_DR2=g, BP_DR2=g)]
    errors = [star.parallax.error for star in calibrated(stars, BOTH)]
    assert errors == pytest.approx([0.5 * factor, 0.5], rel=1e-4)


def test_a_repeated_parallax_stays_one_measurement():
    first, companion, second = calibrated([seen(G=13, BP=13), Companion(), seen(G=17, BP=17)], BOTH)
    assert first.parallax == second.parallax != (31.0, 0.5, 0.5)
    assert companion == Companion()


@pytest.mark.slow
def test_a_fit_is_that_of_the_corrected_star():
    star = Star(photometry=GAIA, parallax=(31.0, 0.5))
    by_hand = replace(star, parallax=(31.0, 0.5 * 1.06146))
    found, expected = wdjax.fit(star, BOTH, "grid"), wdjax.fit(by_hand, PAPER, method="grid")
    table = wdjax.fit_catalog([star], BOTH, "grid", progress=False)
    width = wdjax.summary(expected)["distance_err_high"][0]
    assert wdjax.summary(found)["distance_err_high"][0] == pytest.approx(width, rel=1e-3)
    same_draws = wdjax.fit_catalog([by_hand], PAPER, "grid", progress=False)
    assert table["distance_err_high"][0] == pytest.approx(
        same_draws["distance_err_high"][0], rel=1e-3
    )
    assert any("El-Badry" in work for work in wdjax.citations(table))
