"""Stars that are not what the model takes them for."""

from dataclasses import replace

import pytest

import wdjax
from tests.fits.test_photometry import photographed, summarise
from tests.paper import PAPER
from wdjax import Star

WIDE = ("G", "BP", "RP", "sdss_u", "sdss_g", "sdss_r", "J", "Ks", "W1", "W2")


def shifted(star, **shifts):
    bands = {b: (m.value + shifts.get(b, 0), 0.02) for b, m in star.photometry.items()}
    return replace(star, photometry=bands)


def at_10_pc(g, bp_rp, g_rp):
    photometry = {"G": (g, 0.003), "BP": (g - g_rp + bp_rp, 0.01), "RP": (g - g_rp, 0.01)}
    return Star(photometry=photometry, parallax=(100, 0.1))


@pytest.mark.parametrize(
    "place",
    [(4.67, 0.82, 0.48), (1.5, 0.0, 0.0), (11.3, 2.5, 1.15), (16.3, 3.4, 1.66), (4.4, -0.4, -0.25)],
    ids=["Sun", "A0V", "M3V", "M9V", "sdB"],
)
def test_other_stars_get_no_age(place):
    star = at_10_pc(*place)
    by_colour = replace(star, photometry={"G": star.photometry["G"], "BP-RP": (place[1], 0.01)})
    for given in (star, by_colour):
        with pytest.raises(ValueError, match="white dwarf"):
            wdjax.fit(given, PAPER)


@pytest.mark.parametrize(("teff", "logg"), [(5000.0, 7.15), (12000.0, 7.0), (25000.0, 7.2)])
def test_an_unresolved_pair_of_light_white_dwarfs_is_fitted(teff, logg):
    row = summarise(photographed(teff, logg, brighter=0.75)[0])
    assert "overluminous" in row["flags"]
    assert row["cooling_age_median"] > 0


@pytest.mark.parametrize(
    ("shifts", "has_excess", "band"),
    [
        ({}, False, ""),
        ({"Ks": -0.3, "W1": -1.0, "W2": -1.5}, True, ""),
        ({"W2": -0.5}, True, "W2"),
        ({"W1": 0.5}, False, "W1"),
        ({"sdss_u": 0.4}, False, "sdss_u"),
        ({"RP": -0.8}, False, "RP"),
        ({"sdss_g": 3.0}, False, "sdss_g"),
    ],
)
@pytest.mark.slow
@pytest.mark.brief
def test_the_bands_at_fault_are_named(shifts, has_excess, band):
    row = summarise(shifted(photographed(12000.0, 8.2, WIDE)[0], **shifts))
    assert ("infrared_excess" in row["flags"], row["poor_fit_band"]) == (has_excess, band)
    assert ("poor_fit" in row["flags"]) == bool(shifts)


@pytest.mark.slow
def test_three_bands_cannot_tell_which_is_wrong():
    with pytest.warns(wdjax.FitWarning, match="Without G or BP or RP the fit is good"):
        wdjax.fit(shifted(photographed(9000.0, 8.2)[0], G=0.1), PAPER, method="grid")


@pytest.mark.parametrize(("extinction", "is_flagged"), [(0.1, False), (0.5, True)])
def test_dust_that_cannot_be_there(extinction, is_flagged):
    star = replace(photographed(9000.0, 8.2, extinction=extinction)[0], extinction=extinction)
    assert ("implausible_extinction" in summarise(star)["flags"]) == is_flagged


@pytest.mark.parametrize(("teff", "atmosphere"), [(4600.0, "DA"), (8000.0, "non-DA")])
def test_a_dc_is_hydrogen_where_that_would_not_show(teff, atmosphere):
    for star in (Star((teff, 50), (8.1, 0.03)), photographed(teff, 8.1)[0]):
        row, expected = (summarise(replace(star, atmosphere=a)) for a in ("DC", atmosphere))
        assert row["cooling_age_median"] == expected["cooling_age_median"]
        assert ("assumed_atmosphere" in row["flags"]) == (atmosphere == "DA")
