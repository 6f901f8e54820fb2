"""The flags that say where the paper's model is known to be wrong."""

import re

import jax
import numpy as np
import pytest

import wdjax
from tests import simulation
from tests.paper import PAPER, paper
from wdjax import Model, Star, physics
from wdjax._inference.single.q_branch import share_on_branch
from wdjax._schema.flags import FLAGS


def flags(star, model=PAPER, method="grid"):
    return wdjax.fit(star, model, method).attrs["flags"].split(",")


@pytest.mark.parametrize("atmosphere", ["DA", "non-DA"])
def test_the_q_branch_is_chengs_strip(atmosphere):
    rng = np.random.default_rng(0)
    mass, teff = rng.uniform(1.05, 1.3, 600), rng.uniform(7000, 30000, 600)
    with jax.enable_x64(True):
        logg = physics.cooling_tracks(atmosphere).age_logg(mass, teff)[1]
        bands = physics.atmospheres(("G_DR2", "BP_DR2", "RP_DR2"), atmosphere)
        g, bp, rp = np.transpose(bands.absolute_magnitudes(teff, logg, mass))
    distance = np.abs(g - 1.2 * (bp - rp) - 13.2)
    expected, is_clear = (
        (distance < 0.2) & (mass > 1.1) & (mass < 1.28),
        abs(distance - 0.2) > 0.025,
    )
    found = np.array(share_on_branch(PAPER, atmosphere, np.c_[mass], np.c_[teff]))
    assert expected.sum() > 50
    np.testing.assert_array_equal(found[is_clear], expected[is_clear])


@pytest.mark.parametrize(("teff", "is_on"), [(14000.0, True), (30000.0, False), (8000.0, False)])
def test_a_star_on_it_is_flagged_however_it_was_measured(teff, is_on):
    logg = float(physics.cooling_tracks().age_logg(1.18, teff)[1])
    seen = simulation.photometry_of({"teff": teff, "logg": logg, "mass": 1.18, "atmosphere": "DA"})
    stars = [Star((teff, 100), (logg, 0.02)), Star((teff, 100), mass=(1.18, 0.01)), seen]
    assert ["cooling_delay" in flags(star) for star in stars] == [is_on] * 3
    assert ("cooling_delay" in flags(stars[0], method="fast")) == is_on


def test_stars_that_the_papers_model_gets_wrong_are_flagged():
    assert "cool_atmosphere" in flags(Star((4600, 40), (8.1, 0.03)))
    assert "cool_atmosphere" not in flags(Star((5400, 40), (8.1, 0.03)))
    assert "outside_ifmr" in flags(Star((9000, 90), (7.6, 0.03)))


def test_no_flag_recommends_a_preset_or_vouches_for_a_mass():
    texts = " ".join(text for flag in FLAGS.values() for text in flag)
    assert not re.search(r"preset|Empirical|can be trusted", texts)


@pytest.mark.parametrize(
    ("ifmr", "beyond", "within"),
    [("Catalan_2008", 6.9, 4.0), ("Salaris_2009", 9.6, 3.0), ("Williams_2009", 1.1, 3.0)],
)
def test_an_ifmr_beyond_its_calibration_is_flagged(ifmr, beyond, within):
    model = paper(ifmr=ifmr, ifmr_scatter=0.005)
    masses = physics.ifmr(ifmr).final_mass(np.array([beyond, within])).tolist()
    found = [flags(Star((12000, 100), mass=(mass, 0.003)), model) for mass in masses]
    assert ["ifmr_extrapolated" in own for own in found] == [True, False]


@pytest.mark.parametrize(
    ("cooling", "mass", "is_on"),
    [("LaPlata_ONe", 1.2, True), ("LaPlata_ONe", 1.26, False), ("Lauffer_2018", 1.09, True)],
)
def test_the_q_branch_is_lighter_on_oxygen_neon_tracks(cooling, mass, is_on):
    teffs = np.geomspace(7000, 30000, 200)[None]
    assert (share_on_branch(paper(cooling=cooling), "DA", mass + 0 * teffs, teffs) > 0) == is_on


@pytest.mark.slow
@pytest.mark.brief
def test_only_the_fast_method_is_told_to_use_another():
    star, preset = Star((3000, 50), (9.0, 0.03)), Model.preset("Empirical_2026")
    for method in ("grid", "fast"):
        row = wdjax.fit_catalog([star], preset, method, progress=False)[0]
        for found in (flags(star, preset, method), row["flags"].split(",")):
            assert "outside_ifmr" in found
            assert ("fractions_ignored" in found) == (method == "fast")
