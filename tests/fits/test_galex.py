"""GALEX's detectors lose the counts of bright stars."""

import numpy as np
import pytest

import wdjax
from tests.paper import PAPER, paper
from wdjax._catalog.ordinary import ordinary_stars
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.reader import open_source
from wdjax._inputs.calibration import calibrated, calibrated_magnitude, listed_magnitude


def fitted_magnitudes(model, **listed):
    star = wdjax.Star(photometry={b: (m, 0.01) for b, m in listed.items()}, parallax=(20, 0.1))
    return [own.value for own in calibrated([star], model)[0].photometry.values()]


def test_only_a_bright_star_is_corrected_and_only_by_the_default():
    assert fitted_magnitudes(wdjax.Model(), FUV=13.0, NUV=14.0) == pytest.approx(
        [12.499, 13.763], abs=1e-3
    )
    assert fitted_magnitudes(wdjax.Model(), FUV=16.1, NUV=17.1) == [16.1, 17.1]
    assert fitted_magnitudes(wdjax.Model.preset("Empirical_2027"), FUV=13.0, NUV=14.0) == [13, 14]


@pytest.mark.parametrize("band", ["FUV", "NUV"])
def test_the_correction_keeps_stars_in_order_and_inverts(band):
    listed = np.linspace(9, 20, 2000)
    true = calibrated_magnitude(band, listed, wdjax.Model())
    assert (np.diff(true) > 0).all()
    assert listed_magnitude(band, true, wdjax.Model()) == pytest.approx(listed, abs=1e-9)


def test_a_tables_row_is_corrected_as_a_star_is():
    table = {"FUV": [13.0], "NUV": [14.0], "parallax": [20.0], "parallax_error": [0.1]}
    reading = Reading(errors={"magnitude": 0.01}, model=PAPER)
    source, read = open_source(table, reading)
    corrected, plain = (
        next(ordinary_stars(read(source, reading), paper(galex_linearity=is_on))).data.photometry
        for is_on in (True, False)
    )
    shifts = corrected.magnitudes - plain.magnitudes
    assert shifts.ravel() == pytest.approx([-0.501, -0.237], abs=1e-3)
