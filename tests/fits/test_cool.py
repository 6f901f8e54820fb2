"""The correction for cool atmospheres, against the stars of O'Brien et al. (2024)."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from astropy.table import Table

import wdjax
from tests import direct_sum, references, simulation
from tests.paper import PAPER, paper
from wdjax import Star, physics
from wdjax._physics.cool import corrected, inverse_table, missing_mass, uncorrected

COOL = paper(correct_cool=True)
UNCERTAIN = paper(correct_cool=True, cool_error=0.4)
WD_1856 = Star((4833, 12), (7.969, 0.006))
GAIA = ["G", "BP", "RP"]
ROWS = references.rows("obrien2024")


def medians(stars, name, method="grid", model=COOL):
    return np.array([np.median(wdjax.fit(s, model, method).posterior[name]) for s in stars])


def test_the_correction_is_the_papers_and_inverts():
    mass, teff = (np.array([row[name] for row in ROWS]) for name in ("mass", "teff"))
    grid = np.meshgrid(np.linspace(0.2, 1.1, 30), np.log(np.linspace(2000, 7000, 200)))
    with jax.enable_x64(True):
        found = jax.jit(corrected)(mass, np.log(teff))
        back = jax.jit(lambda *at: uncorrected(inverse_table(), *corrected(*at)))(*grid)
    misses = np.abs(found[0] - np.array([row["mass_corrected"] for row in ROWS]))
    # J011103 gains 0.150 Msun in the table, where J004126.61, 19 K warmer, gains 0.168.
    assert [row["name"] for row, miss in zip(ROWS, misses, strict=True) if miss > 0.003] == [
        "J011103"
    ]
    np.testing.assert_allclose(np.exp(found[1]), [r["teff_corrected"] for r in ROWS], rtol=0.003)
    np.testing.assert_allclose(back, grid, atol=1e-3)


@pytest.mark.slow
@pytest.mark.brief
def test_published_cooling_ages():
    ages = medians(map(references.star_of, ROWS), "cooling_age")
    assert (np.abs(ages / [row["cooling_age"] for row in ROWS] - 1) < 0.05).sum() >= 13


@pytest.mark.slow
@pytest.mark.brief
def test_the_fast_method_takes_the_correction():
    ages = medians(map(references.star_of, ROWS[:12]), "cooling_age", "fast")
    assert ages == pytest.approx([row["cooling_age"] for row in ROWS[:12]], rel=0.02)


@pytest.mark.slow
@pytest.mark.brief
def test_published_cooling_ages_from_photometry():
    ages = medians(map(simulation.photometry_of, ROWS), "cooling_age")
    assert (np.abs(ages / [row["cooling_age"] for row in ROWS] - 1) < 0.05).sum() >= 13


@pytest.mark.slow
def test_a_mass_is_corrected_only_where_it_stands_in_for_log_g():
    listed = Star((4496, 10), mass=(0.473, 0.003))
    independent = Star((4496, 10), (7.82, 0.1), mass=(0.61, 0.003))
    assert medians([listed, independent], "final_mass") == pytest.approx(0.61, abs=0.005)


@pytest.mark.slow
def test_the_data_see_the_uncorrected_star():
    result = wdjax.fit(Star((4496, 37), (7.82, 0.024)), COOL, "grid")
    assert np.median(result.posterior["teff"]) == pytest.approx(4691, abs=15)
    assert np.median(result.posterior_predictive["teff"]) == pytest.approx(4496, abs=15)
    assert np.median(result.posterior_predictive["logg"]) == pytest.approx(7.82, abs=0.01)
    assert "poor_fit" not in result.attrs["flags"]
    assert any("O'Brien et al. 2024" in work for work in wdjax.citations(result))


@pytest.mark.slow
def test_a_warm_star_is_left_alone(star):
    assert medians([star], "total_age") == pytest.approx(
        medians([star], "total_age", model=PAPER), rel=1e-3
    )


@pytest.mark.parametrize("atmosphere", ["DA", "non-DA"])
def test_no_star_brightens_as_it_cools(atmosphere):
    masses = np.linspace(0.2, 1.3, 45)[:, None]
    ages = np.geomspace(0.05, 16, 400)
    table = wdjax.predict(
        final_mass=masses, cooling_age=ages, atmosphere=atmosphere, bands=GAIA, model=COOL
    )
    assert table["teff"].min() < 3500
    assert table["logg"].min() > 6.5
    steps = {band: np.diff(np.reshape(table[band].filled(np.nan), (45, -1))) for band in GAIA}
    assert np.nanmin(steps["G"]) > 0
    assert np.nanmin(steps["BP"]) > 0
    # The published correction keeps the luminosity only of stars far from the limiting mass.
    assert np.nanmin(steps["RP"][masses[:, 0] < 1.26]) > 0


@jax.enable_x64(True)
def summed_over_the_factor(star):
    """A plain sum over the uncorrected mass, the uncorrected Teff and the factor."""
    tracks = physics.cooling_tracks()
    steps = np.linspace(-4.5, 4.5, 25)
    ends = tracks.mass_age(star.teff.value, star.logg.value + star.logg.error * steps[[0, -1]])[0]
    seen_mass, seen_teff, factor = np.meshgrid(
        np.linspace(*ends, 25),
        star.teff.value + star.teff.error * steps,
        1 + 0.4 * np.linspace(-4, 4, 161),
        indexing="ij",
    )
    chi2 = ((seen_teff - star.teff.value) / star.teff.error) ** 2 + ((factor - 1) / 0.4) ** 2
    chi2 += ((tracks.age_logg(seen_mass, seen_teff)[1] - star.logg.value) / star.logg.error) ** 2

    mass = seen_mass + factor * missing_mass(seen_mass, np.log(seen_teff))
    age = np.asarray(tracks.age_logg(mass, seen_teff * (mass / seen_mass) ** (1 / 6))[0])
    by_mass, by_age = np.gradient(mass, axis=(0, 1)), np.gradient(age, axis=(0, 1))
    area = np.abs(by_mass[0] * by_age[1] - by_mass[1] * by_age[0])

    initial = direct_sum.INITIAL_MASSES[::5]
    offsets = (mass[..., None] - np.asarray(physics.ifmr().final_mass(initial))) / 0.03
    is_born = age[..., None] + np.asarray(physics.lifetimes().lifetime(initial)) < 15
    prior = (np.exp(-(offsets**2) / 2) * (abs(offsets) < 10 / 3) * is_born) @ initial**-1.3
    weights = np.exp(-np.asarray(chi2) / 2) * area * prior
    draws = {"final_mass": mass, "cooling_age": age}
    return references.as_reference(draws, list(draws), weights)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["grid", "nuts"])
@pytest.mark.parametrize(
    "star", [WD_1856, Star((4177, 59), (7.702, 0.044)), Star((4600, 20), (8.4, 0.01))]
)
def test_the_corrections_error_agrees_with_a_direct_sum(star, method):
    row = wdjax.summary(wdjax.fit(star, UNCERTAIN, method))[0]
    expected = summed_over_the_factor(star)
    assert references.misses(row, expected, ["final_mass", "cooling_age"]) == []
    assert "not_converged" not in row["flags"]


@pytest.mark.slow
@pytest.mark.brief
def test_the_corrections_error_leaves_heavy_warm_stars_alone():
    """The search for their likelihood passes through cool states, which must not trap it."""
    masses, teffs = np.meshgrid(np.linspace(0.8, 1.25, 10), np.linspace(7500, 12000, 10))
    exact = wdjax.predict(final_mass=masses.ravel(), teff=teffs.ravel(), bands=GAIA, distance=30)
    stars = [
        Star(photometry={band: (row[band], 0.01) for band in GAIA}, parallax=(1e3 / 30, 0.05))
        for row in exact
    ]
    without, found = (
        wdjax.fit_catalog(stars, model, "grid", progress=False) for model in (COOL, UNCERTAIN)
    )
    np.testing.assert_allclose(found["ln_evidence"], without["ln_evidence"], atol=0.02)
    np.testing.assert_allclose(found["final_mass_median"], masses.ravel(), atol=0.01)


@pytest.mark.slow
@pytest.mark.brief
def test_photometry_and_the_fast_method_have_that_error_too():
    from_bands = simulation.photometry_of(
        {"teff": 4833, "logg": 7.969, "mass": 0.56, "atmosphere": "DA"}
    )
    for star, method in ((WD_1856, "fast"), (from_bands, "grid")):
        exact, uncertain = (
            wdjax.fit(star, model, method).posterior["final_mass"].std()
            for model in (COOL, UNCERTAIN)
        )
        assert (uncertain**2 - exact**2) ** 0.5 == pytest.approx(0.04, rel=0.25)


@pytest.mark.slow
def test_the_data_are_repeated_within_their_own_errors():
    result = wdjax.fit(WD_1856, UNCERTAIN, "grid")
    repeated = result.posterior_predictive["logg"]
    assert repeated.mean() == pytest.approx(7.969, abs=0.002)
    assert repeated.std() == pytest.approx(0.006 * 2**0.5, rel=0.1)
    assert "fractional error of 0.4" in " ".join(wdjax.citations(result, "methods").split())


@pytest.mark.slow
def test_errors_that_a_pair_shares_are_kept_beside_it():
    """The factor hides the cool star's log g, so that tells nothing of its partner's error."""
    pair = [Star((4833, 60), (7.969, 0.02)), Star((7796, 79), (8.3, 0.02), total_age=(9, 3))]
    model = replace(UNCERTAIN, merger_fraction=0.5)
    shared_errors = np.eye(4)
    shared_errors[1, 3] = shared_errors[3, 1] = 0.9

    def spread(method, covariance):
        result = wdjax.fit_coeval(pair, model, method=method, covariance=covariance)
        return result.posterior["logg"].values[..., 1].std()

    assert spread("nuts", shared_errors) == pytest.approx(spread("grid", shared_errors), rel=0.15)
    assert spread("nuts", shared_errors) > 0.75 * spread("grid", None)


def cool_table(teff, mass, description=None):
    table = Table({teff: [4691.0], f"e_{teff}": [37.0], mass: [0.61], f"e_{mass}": [0.01]})
    for name in (teff, mass):
        table[name].description = description
    return table


@pytest.mark.parametrize(
    ("teff", "mass", "description", "is_corrected"),
    [
        ("teff_corrected", "mass_corrected", None, True),
        ("TeffCorr", "MassCorr", None, True),
        ("corrected_teff", "corrected_mass", None, True),
        ("Teff", "Mass", "After the correction for the low-mass problem", True),
        ("Teff", "Mass", None, False),
        ("teff_uncorrected", "mass_uncorrected", None, False),
        ("teff_3Dcorr", "mass_3Dcorr", None, False),
        ("Teff", "Mass", "Corrected for 3D effects", False),
        ("Teff", "Mass", "From photometry corrected for reddening", False),
        ("Teff", "Mass", "Before the low-mass correction", False),
    ],
)
def test_columns_that_say_they_are_corrected(teff, mass, description, is_corrected):
    table = cool_table(teff, mass, description)
    (star,) = wdjax.read_stars(table, COOL, columns={"teff": teff, "mass": mass})
    assert star.cool_corrected == is_corrected


def test_a_corrected_column_beside_a_plain_one_is_refused():
    with pytest.raises(ValueError, match="'teff_corr' says that it is corrected and 'mass' does"):
        wdjax.read_stars(cool_table("teff_corr", "mass"), COOL)


@pytest.mark.slow
@pytest.mark.brief
def test_they_are_not_corrected_twice_and_keep_the_corrections_error():
    plain = {"teff": [4496.0], "e_teff": [37.0], "mass": [0.473], "e_mass": [0.01]}
    sources = plain, cool_table("teff_corrected", "mass_corrected")
    expected, found = (
        wdjax.fit_catalog(own, UNCERTAIN, "grid", progress=False)[0] for own in sources
    )
    for name in ("final_mass_median", "cooling_age_median"):
        assert found[name] == pytest.approx(expected[name], rel=0.01)
    assert found["final_mass_err_high"] == pytest.approx(expected["final_mass_err_high"], rel=0.15)
