"""The correction for cool atmospheres, against the stars of O'Brien et al. (2024)."""

import jax
import numpy as np
import pytest

import wdjax
from tests import references, simulation
from tests.paper import PAPER, paper
from wdjax import Star
from wdjax._physics.cool import corrected, inverse_table, uncorrected

COOL = paper(correct_cool=True)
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
def test_published_cooling_ages():
    ages = medians(map(references.star_of, ROWS), "cooling_age")
    assert (np.abs(ages / [row["cooling_age"] for row in ROWS] - 1) < 0.05).sum() >= 13


@pytest.mark.slow
def test_the_fast_method_takes_the_correction():
    ages = medians(map(references.star_of, ROWS[:12]), "cooling_age", "fast")
    assert ages == pytest.approx([row["cooling_age"] for row in ROWS[:12]], rel=0.02)


@pytest.mark.slow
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
