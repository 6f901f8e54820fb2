import astropy.units as u
import numpy as np
import pytest
from astropy.table import Column, MaskedColumn

from wdjax import physics

TRACKS = physics.cooling_tracks()
CGS = u.dex(u.cm / u.s**2)


@pytest.mark.parametrize(
    ("function", "given", "plain"),
    [
        (TRACKS.teff_logg, (0.8, 5 * u.Myr), (0.8, 0.005)),
        (TRACKS.teff_logg, (0.8 * u.Msun, Column([500], unit="Myr")), (0.8, np.array([0.5]))),
        (TRACKS.mass_age, (12 * u.kK, 8 * CGS), (12000.0, 8.0)),
        (TRACKS.mass_age, (12000.0, 6 * u.dex(u.m / u.s**2)), (12000.0, 8.0)),
        (TRACKS.age_logg, ((0.8 * u.Msun).to(u.kg), Column([9000])), (0.8, np.array([9000.0]))),
        (physics.lifetimes().initial_mass, (300 * u.Myr, -1 * u.dex), (0.3, -1.0)),
        (physics.ifmr().final_mass, (2000 * u.Mjup,), ((2000 * u.Mjup).to_value(u.Msun),)),
        (physics.atmospheres().extinction_ratios, (9 * u.kK,), (9000.0,)),
        (physics.correction_3d, (10 * u.kK, 8 * u.dex), (10000.0, 8.0)),
    ],
)
def test_units_are_converted(function, given, plain):
    expected = np.array(function(*plain))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(function(*given), expected, rtol=1e-5)


def test_a_keyword_is_converted_and_a_masked_value_gives_nan():
    ages = MaskedColumn([5, 5], unit="Myr", mask=[False, True])
    teffs, _ = TRACKS.teff_logg(0.8, cooling_age=ages)
    np.testing.assert_allclose(teffs, [TRACKS.teff_logg(0.8, 0.005)[0], np.nan], rtol=1e-5)


@pytest.mark.parametrize("given", [(9000 * u.m, 8.0), (9000.0, 1e8 * u.cm / u.s**2)])
def test_a_unit_that_does_not_fit_is_refused(given):
    with pytest.raises(ValueError, match="does not convert"):
        TRACKS.mass_age(*given)
