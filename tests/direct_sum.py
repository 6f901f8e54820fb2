"""A star's age curve as a plain sum over the paper's model, with the public physics alone."""

import jax
import numpy as np

from tests.references import as_reference
from wdjax import physics

STEP = 0.02  # Gyr
AGES = np.arange(STEP / 2, 15, STEP)
INITIAL_MASSES = np.geomspace(0.45, 8.2, 1500)[1:-1]
BIRTHS = INITIAL_MASSES**-1.3


@jax.enable_x64(True)
def cells(star, count=60, reach=5):
    """Return masses, cooling ages, and the likelihood times the cells' widths in cooling age."""
    (teff, teff_error, _), (logg, logg_error, _) = star.teff, star.logg
    tracks = physics.cooling_tracks()
    ends = np.asarray(tracks.mass_age(teff, logg + reach * logg_error * np.array([-1, 1]))[0])
    masses, teffs = np.meshgrid(
        np.linspace(*ends, count), teff + teff_error * np.linspace(-reach, reach, count)
    )
    ages, loggs = map(np.asarray, tracks.age_logg(masses, teffs))
    chi2 = ((teffs - teff) / teff_error) ** 2 + ((loggs - logg) / logg_error) ** 2
    return masses.ravel(), ages.ravel(), (np.exp(-chi2 / 2) * -np.gradient(ages, axis=0)).ravel()


@jax.enable_x64(True)
def age_curve(star, added_mass=0, ln_factor=lambda mass, cooling_age: 0, **options):
    masses, cooling_ages, weights = (part[:, None] for part in cells(star, **options))
    weights = weights * np.exp(ln_factor(masses, cooling_ages))
    offsets = (masses - added_mass - np.asarray(physics.ifmr().final_mass(INITIAL_MASSES))) / 0.03
    weights = weights * BIRTHS * np.exp(-(offsets**2) / 2) * (abs(offsets) < 10 / 3)
    ages = cooling_ages + np.asarray(physics.lifetimes().lifetime(INITIAL_MASSES))
    return np.histogram(ages, len(AGES), (0, 15), weights=weights)[0]


@jax.enable_x64(True)
def remnants():
    """Return the white dwarfs on the tracks that a birth at each age has left."""
    cooling_ages = AGES[:, None] - np.asarray(physics.lifetimes().lifetime(INITIAL_MASSES[::5]))
    masses = np.minimum(physics.ifmr().final_mass(INITIAL_MASSES[::5]), 1.3)
    return np.isfinite(physics.cooling_tracks().teff_logg(masses, cooling_ages)[0]) @ BIRTHS[::5]


def delayed(curve, delay):
    return np.interp(AGES - delay, AGES, curve, left=0)


def reference(density):
    return as_reference({"total_age": AGES}, ["total_age"], density)
