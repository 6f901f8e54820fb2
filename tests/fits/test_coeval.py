from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import wdjax
from tests import references, simulation
from tests.paper import PAPER, paper
from wdjax import Companion, Star
from wdjax._results.inference_data import import_arviz

PAIR = [Star((8434, 86), (8.344, 0.021), name="A"), Star((7796, 79), (8.064, 0.021), name="B")]
AGE = ["total_age"]


def agrees(result, draws, weights=None):
    return not references.misses(
        wdjax.summary(result)[0], references.as_reference(draws, AGE, weights), AGE
    )


@pytest.mark.parametrize("method", ["nuts", "grid"])
@pytest.mark.slow
def test_reference_pairs(method):
    good = 0
    for stars, reference in references.pairs():
        row = wdjax.summary(wdjax.fit_coeval(stars, PAPER, method=method))[0]
        if np.isnan(reference["ln_bayes_factor"]):
            assert "not_coeval" in row["flags"]
            continue
        assert method == "grid" or references.converged(row, 400)
        close = abs(row["ln_bayes_factor"] - reference["ln_bayes_factor"]) < 0.05
        good += close and not references.misses(row, reference, AGE)
    assert good == 46


@pytest.mark.slow
def test_a_stars_short_cut_is_the_general_sum_for_a_system_of_one():
    model = wdjax.Model.preset("Empirical_2027")
    for row in references.rows("origins")[::2]:
        star = references.star_of(row)
        short_cut = wdjax.fit(star, model, "grid")
        general = wdjax.fit_coeval([star, Companion(feh=model.feh)], model, method="grid")
        member = references.as_reference(general.posterior, ["final_mass", "cooling_age"])
        summary = wdjax.summary(short_cut)[0]
        assert not references.misses(summary, member, ["final_mass", "cooling_age"])
        if summary["p_low_mass"] < 0.01:  # a stripped member shares its system's age
            assert agrees(short_cut, general.posterior)


def test_members_add_up_and_the_result_survives_netcdf(tmp_path):
    result = wdjax.fit_coeval([*PAIR, Companion(name="M dwarf")], PAPER)
    draws = result.posterior
    assert draws["final_mass"].dims == ("chain", "draw", "star")
    assert abs(draws["ms_age"] + draws["cooling_age"] - draws["total_age"]).max() < 1e-9
    assert abs(draws["delta_m"]).max() <= 0.1
    result.to_netcdf(str(tmp_path / "pair.nc"))
    members = wdjax.summary(import_arviz().from_netcdf(str(tmp_path / "pair.nc")), members=True)
    assert list(members["name"]) == ["A", "B", "M dwarf"]
    assert len(set(members["total_age_median"])) == 1


@pytest.mark.parametrize("kind", ["total_age", "age_samples"])
def test_a_companions_age_reweights_the_stars_own(kind):
    given = (3.0, 0.4) if kind == "total_age" else np.random.default_rng(0).normal(3, 0.4, 3000)
    own = wdjax.fit(PAIR[1], PAPER, method="grid").posterior
    result = wdjax.fit_coeval([PAIR[1], Companion(**{kind: given})], PAPER, method="grid")
    assert agrees(result, own, stats.norm.pdf(own["total_age"], 3, 0.4))
    assert (
        "not_coeval"
        in wdjax.fit_coeval([PAIR[0], Companion(total_age=(9, 0.5))], PAPER, method="grid").attrs[
            "flags"
        ]
    )


@pytest.mark.slow
@pytest.mark.brief
def test_a_companions_metallicity_is_shared():
    fixed = wdjax.fit_coeval(PAIR, paper(feh=-1), method="grid")
    assert agrees(
        wdjax.fit_coeval([*PAIR, Companion(feh=-1.0)], PAPER, method="grid"), fixed.posterior
    )
    nuts, grid = (
        wdjax.fit_coeval([*PAIR, Companion(feh=(-1, 0.3))], PAPER, method=m)
        for m in ("nuts", "grid")
    )
    assert agrees(nuts, grid.posterior)
    assert nuts.posterior["feh"].std() == pytest.approx(0.3, rel=0.15)


@pytest.mark.slow
def test_a_covariance_reweights_the_independent_fit():
    errors = np.array([86, 0.021, 79, 0.021])
    correlation = np.array(
        [[1, 0.5, 0.4, 0.3], [0.5, 1, 0.3, 0.7], [0.4, 0.3, 1, 0.5], [0.3, 0.7, 0.5, 1]]
    )
    free = wdjax.fit_coeval(PAIR, PAPER, method="grid").posterior
    seen = np.stack([free["teff"][0], free["logg"][0]], axis=-1).reshape(-1, 4)
    residuals = (seen - [8434, 8.344, 7796, 8.064]) / errors
    weights = stats.multivariate_normal.pdf(residuals, cov=correlation) / stats.norm.pdf(
        residuals
    ).prod(axis=1)
    result = wdjax.fit_coeval(PAIR, PAPER, covariance=correlation * np.outer(errors, errors))
    assert agrees(result, free, weights)
    assert np.corrcoef(result.posterior["logg"].values.reshape(-1, 2).T)[0, 1] == pytest.approx(
        0.7, abs=0.06
    )
    with pytest.raises(ValueError, match="positive definite"):
        wdjax.fit_coeval(PAIR, PAPER, covariance=np.ones((4, 4)))


def test_a_member_outside_the_ifmr_is_a_lower_limit():
    light = Star((5000, 30), (7.8, 0.01))
    result = wdjax.fit_coeval([PAIR[1], light], PAPER, method="grid")
    own = wdjax.fit(PAIR[1], PAPER, method="grid").posterior
    cooling = wdjax.fit(light, PAPER).posterior["cooling_age"]
    assert agrees(result, own, np.searchsorted(np.sort(cooling, None), own["total_age"]) * 1.0)
    assert "outside_ifmr" in result.attrs["flags"]
    assert wdjax.summary(result, members=True)["initial_mass_median"].mask.tolist() == [False, True]
    both = wdjax.summary(wdjax.fit_coeval([light, replace(light, teff=(6000, 30))], PAPER))
    assert both["total_age_median"].mask[0]


@pytest.mark.slow
def test_simulated_pairs_are_covered():
    rng, ranks = np.random.default_rng(3), []
    for truths in simulation.field_pairs(rng, 60):
        result = wdjax.fit_coeval(
            [simulation.observe(rng, t) for t in truths], paper(force_total_age=True)
        )
        ranks += simulation.ranks(result, truths[0], AGE)
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


@pytest.mark.slow
def test_interlopers_in_a_cluster_are_found_and_harmless():
    rng, model = np.random.default_rng(4), paper(force_total_age=True)
    members = [simulation.observe(rng, truth) for truth in simulation.cluster(rng, 20, 1.5)]
    clean = wdjax.fit_coeval(members, model, "cluster", "grid").posterior["total_age"]
    mixed = wdjax.fit_coeval(
        [*members, Star((5500, 80), (8.2, 0.03)), Star((40000, 500), (8.9, 0.03))], model, "cluster"
    )
    assert abs(clean.median() - 1.5) < 3 * clean.std()
    assert abs(mixed.posterior["total_age"].median() - clean.median()) < clean.std()
    assert np.flatnonzero(
        wdjax.summary(mixed, members=True)["outlier_probability"] > 0.5
    ).tolist() == [20, 21]
    assert references.converged(wdjax.summary(mixed)[0], 400)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stars": PAIR[:1]}, "wdjax.fit"),
        ({"stars": PAIR, "selection": "open"}, "field, cluster"),
        ({"stars": PAIR, "method": "fast"}, "nuts, grid"),
        ({"stars": PAIR, "outlier_fraction": 0.1}, "cluster"),
        ({"stars": [*PAIR, Companion(total_age=(25, 0.1))]}, "no age in common"),
    ],
)
def test_bad_systems(arguments, message):
    with pytest.raises(ValueError, match=message):
        wdjax.fit_coeval(model=PAPER, **arguments)


@pytest.mark.slow
def test_a_clusters_size_does_not_set_the_cooling_systematic():
    rng = np.random.default_rng(1)
    stars = [simulation.observe(rng, t, 0.05, 0.1) for t in simulation.cluster(rng, 20, 3.0)]
    result = wdjax.fit_coeval(stars, paper(cooling_error=0.07), "cluster", "grid")
    assert result.posterior["cooling_scale"].median() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_large_cluster_converges_in_few_steps_and_agrees_with_the_grid():
    rng = np.random.default_rng(0)
    stars = [simulation.observe_on_tracks(rng, t) for t in simulation.cluster(rng, 200, 1.0)]
    nuts, grid = (
        wdjax.fit_coeval(stars, PAPER, selection="cluster", method=m) for m in ("nuts", "grid")
    )
    assert references.converged(wdjax.summary(nuts)[0], 400)
    assert nuts.sample_stats["n_steps"].mean() < 8
    ages = nuts.posterior["total_age"], grid.posterior["total_age"]
    assert abs(ages[0].mean() - ages[1].mean()) < 0.3 * ages[1].std()
    assert ages[0].std() == pytest.approx(float(ages[1].std()), rel=0.15)
    masses = [own.posterior["final_mass"] for own in (nuts, grid)]
    misses = masses[0].mean(("chain", "draw")) - masses[1].mean(("chain", "draw"))
    assert (abs(misses) < 0.3 * masses[1].std(("chain", "draw"))).all()


@pytest.mark.slow
def test_more_than_three_white_dwarfs_are_a_cluster_unless_the_user_says():
    table = wdjax.simulate(7, PAPER, kind="cluster", total_age=1.0)
    stars = wdjax.read_stars(table, PAPER)

    def fit(members, selection=None):
        result = wdjax.fit_coeval(members, PAPER, selection, "grid")
        return result.attrs["selection"], wdjax.summary(result)["total_age_median"][0]

    assert fit([*stars[4:], Companion()]) == fit([*stars[4:], Companion()], "field")
    assert fit(stars[:4]) == fit(stars[:4], "cluster")
    assert fit(stars[:4], "field")[0] == "field"

    table["system"] = [1, 1, 1, 1, 2, 2, 2]
    rows = wdjax.fit_coeval_catalog(table, "system", PAPER, method="grid", progress=False)
    assert rows["selection"].tolist() == ["cluster", "field"]
    expected = [fit(stars[:4])[1], fit(stars[4:])[1]]
    assert rows["total_age_median"].tolist() == pytest.approx(expected, rel=0.02)
    assert "taken for clusters" in rows.meta["notices"]
    methods = " ".join(wdjax.citations(rows, "methods").split())
    assert "members of a cluster" in methods and "members of a system" in methods
