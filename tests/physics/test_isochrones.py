"""The isochrones, as a function that users call."""

import astropy.units as u
import jax
import numpy as np
import pytest

from wdjax import physics

SETS = ["MIST", "PARSEC"]


@pytest.mark.parametrize("name", SETS)
def test_the_sun(name):
    table = physics.isochrones(name)
    teff, logg, luminosity = table.teff_logg_luminosity(1.0, 4570 * u.Myr)
    assert teff == pytest.approx(5772, rel=0.02)
    assert logg == pytest.approx(4.438, abs=0.02)
    assert luminosity == pytest.approx(1, abs=0.11)
    # The Sun's are those of Casagrande & VandenBerg (2018), in DR2's bands.
    g, bp, rp = table.absolute_magnitudes(1.0, 4.57)[3:6] + 2.5 * np.log10(luminosity)
    assert g == pytest.approx(4.67, abs=0.03)
    assert bp - rp == pytest.approx(0.82, abs=0.06)


@pytest.mark.parametrize("name", SETS)
def test_a_star_dies_when_the_lifetimes_say(name):
    table = physics.isochrones(name)
    masses = np.array([1.0, 1.5, 3.0, 6.0])
    lifetimes = np.asarray(physics.lifetimes(name).lifetime(masses))
    assert (table.teff_logg_luminosity(masses, 0.6 * lifetimes)[1] > 3.7).all()
    assert np.isnan(table.teff_logg_luminosity(masses, 1.15 * lifetimes)[0]).all()


def test_it_broadcasts_and_gives_nan_outside():
    masses = np.array([[0.2], [0.8]])
    teff = physics.isochrones().teff_logg_luminosity(masses, 1.0, np.array([0, 0.7]))[0]
    assert np.isfinite(teff).tolist() == [[False, False], [True, False]]
    assert np.isnan(physics.isochrones().absolute_magnitudes(0.8, np.array([0.01, 20]))).all()
    with pytest.raises(ValueError, match="choose from MIST, PARSEC"):
        physics.isochrones("Dartmouth")


def test_the_gradient_is_that_of_finite_differences():
    def g(point):
        return physics.isochrones().absolute_magnitudes(*point)[0]

    point = np.array([1.103, 3.01, -0.11])
    with jax.enable_x64(True):
        differences = [(g(point + step) - g(point - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(jax.grad(g)(point), differences, rtol=1e-4)
