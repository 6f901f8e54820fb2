"""Mergers and stripped stars, against an independent quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import wdjax
from tests import references, simulation, sky
from tests.paper import PAPER, paper
from tests.references import as_reference, converged, misses
from wdjax import Model, Star
from wdjax._io.reading import read_table

pytestmark = pytest.mark.slow
BOTH = paper(merger_fraction=0.1, low_mass_fraction=0.1)
PRESET = Model.preset("Empirical_2026")


def summary(star, model=BOTH, method="grid"):
    return wdjax.summary(wdjax.fit(star, model, method))[0]


@pytest.mark.parametrize("method", ["nuts", "grid"])
def test_single_stars_agree_with_the_reference(method):
    for row in references.rows("origins"):
        found = summary(references.star_of(row), method=method)
        assert references.origin_misses(found, row) == [], row["case"]
        assert method == "grid" or converged(found, 1000), row["case"]


@pytest.mark.parametrize(
    ("method", "step"),
    [("grid", 4), *(pytest.param(m, 1, marks=pytest.mark.slow) for m in ("nuts", "grid"))],
)
def test_pairs_agree_with_the_reference(method, step):
    for stars, row in references.pairs("coeval_mergers")[::step]:
        found = wdjax.summary(wdjax.fit_coeval(stars, paper(merger_fraction=0.1), method=method))[0]
        assert misses(found, row, ["total_age"]) == [], row["system"]
        assert method == "grid" or converged(found, 400), row["system"]


def test_ranks_of_simulated_stars_are_uniform():
    ranks, chances = simulation.origin_ranks(400)
    assert min(stats.kstest(own, "uniform").pvalue for own in ranks.values()) > 0.01
    expected, found = chances.sum(axis=0)
    assert abs(found - expected) < 3 * np.sqrt(chances[:, 0] @ (1 - chances[:, 0]))


def test_a_delay_adds_to_the_age_except_where_the_star_is_stripped():
    result = wdjax.fit(Star((12000, 120), (7.8, 0.02)), BOTH, "grid")
    draws, is_low = result.posterior, result.sample_stats["low_mass"].values > 0
    parts = (draws["ms_age"] + draws["cooling_age"] + draws["delay"]).values
    np.testing.assert_allclose(parts[~is_low], draws["total_age"].values[~is_low])
    assert is_low.mean() == pytest.approx(result.attrs["p_low_mass"], abs=0.002)
    assert (draws["delay"] >= 0.1).mean() == (draws["delay"] > 0).mean() == result.attrs["p_merger"]


def test_a_stripped_star_has_a_progenitor_only_if_forced():
    star = Star((14000, 200), (7.55, 0.03))
    plain, forced = summary(star), summary(star, replace(BOTH, force_total_age=True))
    assert plain["total_age_median"] is np.ma.masked and forced["total_age_median"] > 10
    assert "outside_ifmr" in plain["flags"] and "outside_ifmr" in forced["flags"]


def test_the_preset_has_no_cliff():
    rows = [summary(Star((9000, 500), (g, 0.25)), PRESET) for g in np.arange(7.6, 8.101, 0.005)]
    for name in ("total_age_median", "cooling_age_median", "final_mass_median"):
        assert np.abs(np.diff(np.log([row[name] for row in rows]))).max() < 0.025
    assert (np.diff([row["p_low_mass"] for row in rows]) < 0).all()


def test_real_pairs_agree_under_the_preset():
    assert sky.pairs_that_agree(PRESET)[0][1] >= 0.93


def test_published_catalogues_under_the_preset(catalogues):
    medians = np.array(sky.median_masses(catalogues, PRESET)[1])
    assert np.abs(medians - np.median(medians)).max() < 0.04
    table = read_table(catalogues / "gf21_vizier_names.csv")[::7]
    found = wdjax.fit_catalog(table, PRESET, "grid", progress=False)
    assert found["total_age_median"].mask.mean() < 0.08
    assert {"p_merger", "p_low_mass", "delay_median"} <= set(found.colnames)
    assert found.meta["preset"] == "Empirical_2026"


@pytest.mark.slow
@pytest.mark.parametrize("at", [(9000, 7.85), (4300, 8.0), (4000, 8.6), (30000, 8.6)])
@pytest.mark.brief
def test_the_tabulated_prior_is_the_integral(at):
    """A star's own [Fe/H] takes it past the table."""
    stars = [Star((at[0], 50), (at[1], 0.03), feh=feh) for feh in (None, 1e-9)]
    tabulated, direct = (wdjax.fit(s, replace(PRESET, max_age=12), "grid") for s in stars)
    assert tabulated.attrs["ln_evidence"] == pytest.approx(direct.attrs["ln_evidence"], abs=0.02)
    assert misses(wdjax.summary(tabulated)[0], as_reference(direct.posterior)) == []


@pytest.mark.parametrize(
    ("known", "sfh", "weight"),
    [
        ((3.0, 0.3), "constant", stats.norm(3, 0.3).pdf),
        pytest.param((1.1, 0.02), "constant", stats.norm(1.1, 0.02).pdf, marks=pytest.mark.slow),
        pytest.param(None, ("gaussian", 4, 1), stats.norm(4, 1).pdf, marks=pytest.mark.slow),
    ],
)
@pytest.mark.brief
def test_a_weight_on_the_age_falls_on_the_delayed_age(known, sfh, weight):
    star, model = Star((12000, 200), (8.3, 0.02)), paper(merger_fraction=0.3)
    plain = wdjax.fit(star, PAPER, "grid").posterior
    delays = np.r_[np.zeros(700), np.linspace(0.1**0.3, 15**0.3, 300) ** (1 / 0.3)]
    draws = {name: plain[name].values.T + 0 * delays for name in references.QUANTITIES}
    weights = weight(ages := draws["total_age"] + delays)
    found = summary(replace(star, total_age=known), replace(model, sfh=sfh))
    assert misses(found, as_reference(draws | {"total_age": ages}, weights=weights)) == []
    assert found["p_merger"] == pytest.approx(weights[:, 700:].sum() / weights.sum(), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "grid"])
def test_a_pair_with_a_member_that_may_be_stripped(method):
    """With a flat SFH the shared age's posterior is the product of the members' own."""
    light, heavy = Star((12000, 120), (7.83, 0.03)), Star((7000, 200), (8.1, 0.1))
    own, other = (wdjax.fit(star, BOTH, "grid") for star in (light, heavy))
    ages, p = np.linspace(0.3, 15, 1000), own.attrs["p_low_mass"]
    density = [
        np.gradient(np.mean(ages > fit.posterior["total_age"].values.T, axis=0), ages)
        for fit in (own, other)
    ]
    usual, stripped = (1 - p) * density[0] * density[1], p / 14.7 * density[1]
    result = wdjax.fit_coeval([light, heavy], BOTH, method=method)
    expected = as_reference({"total_age": ages}, ["total_age"], (usual + stripped).clip(0))
    assert misses(wdjax.summary(result)[0], expected, ["total_age"]) == []
    assert "not_converged" not in result.attrs["flags"]
    members = wdjax.summary(result, members=True)
    assert members["p_low_mass"][0] == pytest.approx(
        stripped.sum() / (usual + stripped).sum(), abs=0.04
    )
    assert members["initial_mass_median"][0] < 1.4

    lighter = Star((14000, 200), (7.55, 0.03))
    assert "single_member" in wdjax.fit_coeval([lighter, heavy], BOTH, method=method).attrs["flags"]
    both = wdjax.fit_coeval([lighter, lighter], BOTH, method=method)
    assert np.isnan(both.posterior["total_age"]).all()


def test_the_fast_method_says_that_it_ignores_the_fractions():
    with pytest.warns(wdjax.FitWarning, match="ignores mergers, stalls, stripping"):
        light = summary(Star((9000, 500), (7.7, 0.1)), method="fast")
    assert light["p_low_mass"] is light["total_age_median"] is light["p_merger"] is np.ma.masked


@pytest.mark.slow
@pytest.mark.brief
def test_an_unknown_atmosphere_under_the_preset():
    seen = simulation.photometry_of(
        {"teff": 9000.0, "logg": 7.85, "mass": 0.52, "atmosphere": "DA"}
    )
    each = [summary(replace(seen, atmosphere=a), PRESET) for a in ("DA", "non-DA", "unknown")]
    shares = np.array([each[2]["p_da"], 1 - each[2]["p_da"]])
    assert each[2]["p_low_mass"] == pytest.approx(shares @ [own["p_low_mass"] for own in each[:2]])
    assert 5 < each[2]["total_age_median"] < 13
