"""What a user gets with no option."""

import json
from dataclasses import replace

import numpy as np
import pytest

import wdjax
from tests.references import interval
from wdjax import Model, Star
from wdjax._cli.main import main

# Gaia DR3's G, BP, RP and parallax, then the mass that is published and its error.
REAL_STARS = {
    "WD 0806-661": ((13.665, 13.682, 13.616), (51.997, 0.014), (0.58, 0.03)),
    "Stein 2051 B": ((12.336, 12.494, 12.052), (181.273, 0.020), (0.675, 0.051)),
}
PAPERS = {
    **{"ifmr": "Cummings_2018_MIST", "cooling": "Bedard_2020", "lifetimes": "MIST"},
    **{"feh": 0, "vvcrit": 0, "imf_slope": -2.3, "sfh": "constant", "max_age": 15},
    **{"ifmr_scatter": 0.03, "cooling_error": 0, "cool_error": 0, "parallax_zero_point": 0},
    **{"merger_fraction": 0, "low_mass_fraction": 0, "magnitude_floor": 0.005},
    **{"stalled_fraction": 0, "unresolved_fraction": 0},
    **{"isochrones": None, "gyrochronology": False},
    **{"helium": "pure", "helium_fraction": 0.5, "dust": None},
    **dict.fromkeys(["force_total_age", "correct_3d", "correct_cool", "kinematics"], False),
    **dict.fromkeys(["sdss_offsets", "band_offsets", "inflate_parallax"], False),
    **dict.fromkeys(["robust_photometry", "galex_linearity"], False),
}


def test_the_released_presets_never_change():
    of_2026 = {"merger_fraction": 0.1, "low_mass_fraction": 0.1, "cooling_error": 0.07}
    of_2026 |= dict.fromkeys(["correct_cool", "sdss_offsets", "inflate_parallax"], True)
    of_2027 = {"helium": "mixed", "helium_fraction": "observed", "dust": "typical"}
    of_2027 |= {"band_offsets": True, "magnitude_floor": 0.011}
    assert vars(Model.preset("Kiman_2022")) == PAPERS
    assert vars(Model.preset("Empirical_2026")) == PAPERS | of_2026
    assert vars(Model.preset("Empirical_2027")) == PAPERS | of_2026 | of_2027
    of_0_2 = {"cool_error": 0.4, "robust_photometry": True, "galex_linearity": True}
    of_0_2 |= {"sfh": "disc", "max_age": 13.8, "merger_fraction": "by_mass"}
    of_0_2 |= {"stalled_fraction": 0.07, "unresolved_fraction": 0.06, "low_mass_fraction": 0.02}
    of_0_2 |= {"isochrones": "MIST", "gyrochronology": True}
    assert vars(Model.preset("wdjax_0.2")) == PAPERS | of_2026 | of_2027 | of_0_2


def test_the_default_is_the_latest_preset():
    assert Model() == Model.preset("wdjax_0.2")


@pytest.mark.parametrize(
    ("model", "atmosphere"),
    [
        (Model(), "unknown"),
        (Model.preset("Empirical_2026"), "DA"),
        (Model.preset("Kiman_2022"), "DA"),
    ],
)
def test_the_model_decides_an_atmosphere_that_is_not_given(model, atmosphere):
    star = Star(photometry={"G": (15, 0.01), "BP": (15, 0.01)}, parallax=(30, 0.1))
    row = {"G": [15], "BP": [15], "parallax": [30]}
    errors = {"magnitude": 0.01, "parallax": 0.1}
    assert wdjax.read_stars(row, model, errors=errors)[0].atmosphere == atmosphere
    assert wdjax.read_stars([star], model)[0].atmosphere == atmosphere
    assert wdjax.read_stars([replace(star, teff=(9000, 90))], model)[0].atmosphere == "DA"


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL_STARS)
@pytest.mark.brief
def test_a_real_star_has_its_published_mass_from_python_and_by_the_command(name, capsys):
    magnitudes, parallax, (published, error) = REAL_STARS[name]
    photometry = {
        band: (own, 0.003) for band, own in zip(("G", "BP", "RP"), magnitudes, strict=True)
    }
    row = wdjax.summary(wdjax.fit(Star(photometry=photometry, parallax=parallax)))[0]
    miss = row["final_mass_median"] - published
    own_error = row["final_mass_err_low" if miss > 0 else "final_mass_err_high"]
    assert abs(miss) < 2 * (error**2 + own_error**2) ** 0.5

    bands = " ".join(f"{band} {own} 0.003" for band, (own, _) in photometry.items())
    assert (
        main(f"fit --photometry {bands} --parallax {parallax[0]} {parallax[1]} --json".split()) == 0
    )
    printed = json.loads(capsys.readouterr().out)
    for column in ("total_age_median", "final_mass_median", "p_da", "flags"):
        assert printed[column] == row[column]


def test_the_numpyro_model_is_the_default_too(star):
    (tables,), *_ = wdjax.numpyro_model(star).args
    assert tables.cool_error is not None and len(tables.origins) == 4


@pytest.mark.slow
@pytest.mark.brief
def test_a_known_pair_is_taken_for_one_and_the_result_says_what_it_assumed():
    photometry = {"G": (12.744, 0.003), "BP": (12.923, 0.003), "RP": (12.430, 0.003)}
    l_870_2 = Star(photometry=photometry, parallax=(79.243, 0.03), atmosphere="DA")
    result = wdjax.fit(l_870_2)
    (row,) = wdjax.summary(result)
    assert row["p_unresolved"] > 0.5 and row["total_age_median"] is np.ma.masked
    assert result.attrs["preset"] == "wdjax_0.2"
    methods = wdjax.citations(result, "methods")
    for key in ("Cukanovaite2023", "Temmink2020", "Bedard2024", "Maoz2018"):
        assert key in methods and key in wdjax.citations(result, "bibtex")


@pytest.mark.slow
@pytest.mark.brief
def test_sirius_b_is_as_old_as_sirius_a_if_it_was_not_delayed():
    (row,) = wdjax.summary(wdjax.fit(Star((26083, 378), mass=(1.018, 0.011)), method="grid"))
    low, _, high = interval(row, "undelayed_age")
    assert low < 0.23 < high < 0.3
