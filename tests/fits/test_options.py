"""Each prior and constraint against an answer found another way."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import wdjax
from tests import references
from tests.paper import PAPER, paper
from wdjax import Star, physics

STAR = Star((11000, 400), (8.15, 0.07))
BOTH = pytest.mark.parametrize("method", ["nuts", "grid"])


def pooled(fits):
    fits = list(fits)
    return {
        name: np.ravel([fit.posterior[name] for fit in fits])
        for name in fits[0].posterior.data_vars
    }


@pytest.fixture(scope="module")
def default():
    return pooled(wdjax.fit(STAR, PAPER, method="grid", seed=seed) for seed in range(10))


def check(star, model, method, draws, weights=None):
    row = wdjax.summary(wdjax.fit(star, model, method))[0]
    assert not references.misses(row, references.as_reference(draws, weights=weights))
    assert "not_converged" not in row["flags"]


def ratio(x, centre, below, above, before):
    return np.exp(-0.5 * ((x - centre) / np.where(x < centre, below, above)) ** 2) / stats.norm.pdf(
        x, centre, before
    )


@BOTH
@pytest.mark.parametrize(
    ("star", "model", "weight"),
    [
        ({"mass": (0.74, 0.02)}, {}, lambda d: stats.norm.pdf(d["final_mass"], 0.74, 0.02)),
        ({"total_age": (2.5, 0.2)}, {}, lambda d: stats.norm.pdf(d["total_age"], 2.5, 0.2)),
        ({"teff": (11000, 100, 400)}, {}, lambda d: ratio(d["teff"], 11000, 100, 400, 400)),
        ({"logg": (8.15, 0.07, 0.02)}, {}, lambda d: ratio(d["logg"], 8.15, 0.07, 0.02, 0.07)),
        ({}, {"imf_slope": -1.0}, lambda d: d["initial_mass"] ** 1.3),
        ({}, {"max_age": 2}, lambda d: 1.0 * (d["total_age"] < 2)),
        ({}, {"ifmr_scatter": 0.01}, lambda d: ratio(d["delta_m"], 0, 0.01, 0.01, 0.03)),
        ({}, {"sfh": ("exponential", 2)}, lambda d: np.exp(d["total_age"] / 2) * 1e-3),
        ({}, {"sfh": "gaussian:4,0.7"}, lambda d: stats.norm.pdf(d["total_age"], 4, 0.7)),
        (
            {},
            {"sfh": {"age": [1.5, 2, 3, 5], "rate": [0, 1, 0.2, 3]}},
            lambda d: np.interp(d["total_age"], [1.5, 2, 3, 5], [0, 1, 0.2, 3], right=0),
        ),
    ],
)
@pytest.mark.slow
@pytest.mark.brief
def test_matches_the_reweighted_default(default, star, model, weight, method):
    check(replace(STAR, **star), paper(**model), method, default, weight(default))


@BOTH
def test_a_mass_in_place_of_logg(method):
    loose = pooled(
        wdjax.fit(Star((11000, 400), (8.2, 2.9)), PAPER, method="grid", seed=k) for k in range(10)
    )
    weights = stats.norm.pdf(loose["final_mass"], 0.7, 0.04)
    check(Star((11000, 400), mass=(0.7, 0.04)), PAPER, method, loose, weights)


@BOTH
@pytest.mark.slow
@pytest.mark.brief
def test_an_uncertain_metallicity_is_a_mixture(method):
    """For a massive star the evidence hardly depends on [Fe/H], so the weights are the prior's."""
    star = Star((25000, 100), (8.35, 0.01))
    fehs = stats.truncnorm.ppf((np.arange(20) + 0.5) / 20, -5, 1, -0.2, 0.7)
    draws = pooled(wdjax.fit(star, paper(feh=feh), "grid") for feh in fehs)
    check(replace(star, feh=(-0.2, 0.7)), PAPER, method, draws)


@BOTH
@pytest.mark.slow
def test_a_cooling_systematic_scales_the_cooling_age(method):
    star = Star((8000, 30), (8.4, 0.005))
    draws = pooled(wdjax.fit(star, PAPER, method="grid", seed=k) for k in range(5))
    scale = np.random.default_rng(0).lognormal(0, 0.07, len(draws["teff"]))
    draws["cooling_age"] = draws["cooling_age"] * scale
    draws["total_age"] = draws["cooling_age"] + draws["ms_age"]
    check(star, paper(cooling_error=0.07), method, draws, scale)


@pytest.mark.slow
def test_the_fast_method_is_plain_monte_carlo_with_correlated_errors():
    rng = np.random.default_rng(0)
    teff, logg = rng.multivariate_normal([11000, 8.15], [[400**2, 22.4], [22.4, 0.07**2]], 40000).T
    with jax.enable_x64(True):
        mass, cooling = physics.cooling_tracks().mass_age(teff, logg)
        initial = physics.ifmr().initial_mass(mass)[:, 0]
        ms_age = physics.lifetimes().lifetime(initial)
    kept = np.asarray(ms_age + cooling < 15)
    parts = (ms_age, cooling, ms_age + cooling, initial, mass)
    draws = {
        name: np.asarray(p)[kept] for name, p in zip(references.QUANTITIES, parts, strict=True)
    }
    check(replace(STAR, corr=0.8), PAPER, "fast", draws)


def test_the_3d_correction_shifts_da_stars_only():
    star, model = Star((9000, 100), (8.5, 0.03)), paper(correct_3d=True)
    check(
        star,
        model,
        "grid",
        wdjax.fit(Star((8989.9, 100), (8.22807, 0.03)), PAPER, method="grid").posterior,
    )
    helium = replace(star, atmosphere="non-DA")
    check(helium, model, "grid", wdjax.fit(helium, PAPER, method="grid").posterior)


@pytest.mark.parametrize(
    "extra", [{"mass": (1.1, 0.02)}, {"total_age": (0.3, 0.02)}, {"total_age": (12, 0.1)}]
)
@pytest.mark.parametrize("method", ["nuts", "grid", "fast"])
@pytest.mark.slow
def test_a_contradiction_is_flagged(extra, method):
    star = Star((11000, 100), (8.35, 0.02), **extra)
    assert "poor_fit" in wdjax.fit(star, PAPER, method=method).attrs["flags"]


@pytest.mark.parametrize(
    ("model", "logg", "atmosphere"),
    [
        ({"cooling": "LaPlata_CO"}, 8.2, "DA"),
        ({"cooling": "LaPlata_CO"}, 8.2, "non-DA"),
        ({"cooling": "LaPlata_ONe"}, 9.05, "DA"),
        ({"cooling": "LaPlata_ONe"}, 9.05, "non-DA"),
        ({"lifetimes": "PARSEC", "ifmr": "ElBadry_2018"}, 8.2, "DA"),
    ],
)
@pytest.mark.slow
def test_nuts_agrees_with_the_grid_on_other_physics(model, logg, atmosphere):
    star, model = Star((12000, 300), (logg, 0.04), atmosphere=atmosphere), paper(**model)
    check(star, model, "nuts", wdjax.fit(star, model, "grid").posterior)


@pytest.mark.slow
def test_helium_cores_give_mass_and_cooling_age_only():
    model = paper(cooling="LaPlata_He", force_total_age=True)
    row = wdjax.summary(wdjax.fit(Star((9000, 100), (7.3, 0.03)), model))[0]
    assert 0.27 < row["final_mass_median"] < 0.36
    assert row["total_age_median"] is np.ma.masked
    with pytest.raises(ValueError, match="choose from DA"):
        wdjax.fit(Star((9000, 100), (7.3, 0.03), atmosphere="non-DA"), model)


@pytest.mark.slow
def test_users_tables_of_the_built_in_physics_give_its_answer(default, tmp_path):
    mass, teff = (
        a.ravel() for a in np.meshgrid(np.arange(0.5, 0.96, 0.05), np.geomspace(7e3, 2e4, 25))
    )
    initial = np.geomspace(0.7, 9, 120)
    with jax.enable_x64(True):
        age, logg = map(np.asarray, physics.cooling_tracks().age_logg(mass, teff))
        lifetime = np.asarray(physics.lifetimes().lifetime(initial))
    path = tmp_path / "tracks.csv"
    np.savetxt(
        path, np.c_[mass, teff, 1e3 * age, logg], delimiter=";", header="Mass;Teff;age (Myr);log g"
    )
    model = paper(
        cooling=path,
        lifetimes={"initial_mass": initial, "lifetime": lifetime},
        ifmr=([0.83, 2.85, 3.5875, 8.2], [0.5554, 0.717, 0.8549, 1.3484]),
    )
    check(STAR, model, "grid", default)
