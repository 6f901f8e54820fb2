import numpy as np
import pytest
from astropy.table import Table
from scipy import stats

import wdjax
from tests import simulation
from tests.paper import PAPER, paper
from wdjax import Model, simulate
from wdjax._cli.main import main

pytestmark = pytest.mark.slow

GAIA = ["G", "BP", "RP"]
CHANCE = 0.001


def assert_covers(ranks, checks):
    """Of `checks` such calls in a test, chance fails one once in a thousand."""
    for level in (0.68, 0.95):
        inside = int((np.abs(ranks - 0.5) < level / 2).sum())
        assert stats.binomtest(inside, len(ranks), level).pvalue > CHANCE / (2 * checks)


def test_it_agrees_with_the_tests_own_simulator():
    table = simulate(4000, PAPER)
    truths = simulation.field_stars(np.random.default_rng(0), 4000)
    for name in simulation.QUANTITIES:
        expected = [truth[name] for truth in truths]
        assert stats.ks_2samp(table[f"true_{name}"], expected).pvalue > CHANCE / 5
    assert table["true_total_age"].tolist() == pytest.approx(
        (table["true_ms_age"] + table["true_cooling_age"]).tolist()
    )


@pytest.mark.parametrize(
    ("model", "survey"),
    [
        (paper(force_total_age=True), {}),
        (Model.preset("Empirical_2027"), {"bands": GAIA, "limit": 19}),
        (Model(), {"bands": GAIA, "limit": 19}),
    ],
    ids=["paper", "2027", "default"],
)
def test_intervals_cover_on_stars(model, survey, caplog):
    table = simulate(1000, model, **survey)
    truths = {name: np.asarray(table[f"true_{name}"]) for name in simulation.QUANTITIES}
    truths = [dict(zip(truths, row, strict=True)) for row in zip(*truths.values(), strict=True)]
    ranks, _ = simulation.catalog_ranks(table, truths, model, "grid")
    is_dated = ~np.isin(table["true_origin"], ["stripped", "unresolved"])
    assert "Passed over" not in caplog.text
    assert_covers(ranks["final_mass"], 3)
    assert_covers(ranks["cooling_age"], 3)
    assert_covers(ranks["total_age"][is_dated], 3)


@pytest.mark.parametrize("preset", ["Kiman_2022", "Empirical_2026", "wdjax_0.2"])
def test_intervals_cover_on_pairs(preset):
    model = Model.preset(preset, force_total_age=True)
    table = simulate(200, model, kind="pairs")
    stars = wdjax.read_stars(table, model)
    ranks = []
    for first in range(0, len(stars), 2):
        ages = wdjax.fit_coeval(stars[first : first + 2], model, method="grid").posterior[
            "total_age"
        ]
        ranks.append(float((ages < table["true_total_age"][first]).mean()))
    assert_covers(np.array(ranks), 1)


def test_every_origin_has_its_share():
    table = simulate(5000, Model.preset("Empirical_2026", max_age=3))
    stripped = table[table["true_origin"] == "stripped"]
    # Lighter ones are often off the tracks. These have 0.155 of the origin's 0.355 Msun.
    heavy = int((stripped["true_final_mass"] > 0.4).sum())
    share = 0.1 * 0.155 / 0.355
    assert (
        stats.binomtest(heavy, heavy + len(table) - len(stripped), share / (0.9 + share)).pvalue
        > CHANCE
    )
    assert stripped["true_total_age"].mask.all()
    assert ((table["true_delay"].filled(0) > 0) == (table["true_origin"] == "merger")).all()


def test_the_command_makes_a_cluster_that_the_fit_reads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey = "--bands G,BP,RP --distance 60 --limit 17 --preset Kiman_2022 -o stars.csv"
    assert main(f"simulate 9 --kind cluster --total-age 0.8 {survey}".split()) == 0
    fitting = "--selection cluster --method grid --preset Kiman_2022 -o age.ecsv"
    assert main(f"coeval stars.csv {fitting}".split()) == 0
    (row,) = Table.read("age.ecsv")
    assert row["members"] == 9
    assert abs(row["total_age_median"] - 0.8) < 3.3 * row["total_age_err_high"]


def test_a_seed_fixes_the_table_and_bad_input_is_named():
    assert (simulate(5, PAPER, seed=3) == simulate(5, PAPER, seed=3)).all()
    assert (simulate(5, PAPER, seed=3)["teff"] != simulate(5, PAPER, seed=4)["teff"]).all()
    for arguments, message in [
        ({"kind": "cluster"}, "needs its total_age"),
        ({"limit": 20}, "give bands too"),
        ({"errors": {"parallax": 0.1}}, "not measured without bands"),
        ({"total_age": 0.001}, "has died"),
        ({"bands": GAIA, "limit": 1}, "Hardly any star"),
        ({"model": paper(kinematics=True)}, "leave out kinematics"),
    ]:
        with pytest.raises(ValueError, match=message):
            simulate(5, **{"model": PAPER} | arguments)
