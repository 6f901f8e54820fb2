import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS

import wdjax
from tests import references
from tests.paper import PAPER, paper
from wdjax import Model, Star
from wdjax.ppl import AgeCurves, WhiteDwarfs

pytestmark = pytest.mark.slow

AGES = np.geomspace(0.01, 15, 6000)
TABLE = {
    "name": ["a", "bad", "off", "b & c"],
    "teff": [19250, -1, 9000, 9000],
    "logg": [8.16, 8, 6.0, 8.3],
    "teff_err": [500] * 4,
    "logg_err": [0.08] * 4,
}


def intervals(curves):
    """Return each star's 16th, 50th and 84th percentiles under a flat prior."""
    ln_curves = np.asarray(curves(AGES[:, None]), float)
    running = np.cumsum(np.exp(ln_curves - ln_curves.max(axis=0)) * AGES[:, None], axis=0)
    return [np.interp([0.16, 0.5, 0.84], own / own[-1], AGES) for own in running.T]


def test_they_give_the_total_ages_of_the_reference_stars():
    by_model = {}
    for row in references.rows("single_star"):
        by_model.setdefault(references.model_of(row), []).append(row)
    missed = []
    for model, rows in by_model.items():
        curves = AgeCurves([references.star_of(row) for row in rows], model)
        for row, interval, median in zip(rows, intervals(curves), curves.median, strict=True):
            assert references.agrees((interval[0], median, interval[2]), row, "total_age")
            missed += [row["case"]] * (not references.agrees(interval, row, "total_age"))
    assert missed == []


def test_they_hold_all_that_a_star_and_the_preset_do():
    model = Model.preset("Empirical_2027")
    gaia = {"G": (15.914, 0.003), "BP": (16.028, 0.005), "RP": (15.697, 0.005)}
    stars = [
        Star(photometry=gaia, parallax=(33.96, 0.05), atmosphere="unknown"),
        Star((5200, 20), (8.5, 0.004)),
        Star((9000, 100), (8.1, 0.02), total_age=(2.5, 0.5)),
    ]
    for star, interval in zip(stars, intervals(AgeCurves(stars, model)), strict=True):
        expected = references.as_reference(wdjax.fit(star, model, "grid").posterior, ["total_age"])
        assert references.agrees(interval, expected, "total_age")


def test_the_quadrature_is_the_evidence_and_the_slope_leads_back():
    star = Star((9000, 100), (8.3, 0.02))
    curves = AgeCurves([star, Star((9000, 100), (7.5, 0.02))], PAPER)
    ln_integrals = np.logaddexp.reduce(curves.quadrature()[1])
    assert ln_integrals[0] == pytest.approx(
        wdjax.fit(star, PAPER, method="grid").attrs["ln_evidence"], abs=0.03
    )
    slopes = [jax.grad(lambda age: curves(age)[0])(age) for age in (0.01, 0.5, 9.0, 20.0)]
    assert np.sign(slopes).tolist() == [1, 1, -1, -1]
    assert "outside_ifmr" in curves.flags[1]
    assert curves(0.2)[1] < -10 < -0.01 < curves(5.0)[1]


def test_a_relation_is_recovered_with_no_site_for_a_star():
    table = wdjax.simulate(300, model := paper(force_total_age=True))
    noise = np.random.default_rng(0).normal(0, 0.1, len(table))
    ln_periods = 2.4 + 0.55 * np.log(np.asarray(table["true_total_age"])) + noise
    curves = AgeCurves(table, model)
    ages, ln_weights = curves.quadrature()

    def spin_down():
        power = numpyro.sample("power", dist.Normal(0.5, 0.5))
        expected = numpyro.sample("first", dist.Normal(2, 1)) + power * jnp.log(ages)
        ln_each = ln_weights + dist.Normal(expected, 0.1).log_prob(ln_periods[curves.rows])
        numpyro.factor("pairs", jax.nn.logsumexp(ln_each, axis=0).sum())

    mcmc = MCMC(NUTS(spin_down), num_warmup=200, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0))
    for name, truth in (("power", 0.55), ("first", 2.4)):
        draws = mcmc.get_samples()[name]
        assert abs(draws.mean() - truth) < 3.5 * draws.std() < 0.15


def test_a_table_keeps_track_of_its_rows(tmp_path):
    with pytest.warns(wdjax.FitWarning, match="1 row.s. are left out.* Row 1: teff"):
        stars = wdjax.read_stars(TABLE, PAPER)
    assert ([star.name for star in stars], stars.rows.tolist()) == (
        ["a", "off", "b & c"],
        [0, 2, 3],
    )
    with pytest.warns(wdjax.FitWarning, match="Row 2: logg = 6 is off"):
        curves = AgeCurves(TABLE, PAPER)
    assert curves.rows.tolist() == [0, 3]
    assert "Kiman2022" in wdjax.citations(curves, "bibtex")
    with pytest.raises(ValueError, match="there are 2 stars"):
        curves(np.ones(4))
    with pytest.raises(ValueError, match="hold no sfh"):
        AgeCurves(TABLE, paper(sfh="exponential:5"))


def test_a_block_takes_a_file_and_its_draws_are_a_result(tmp_path):
    from astropy.table import Table

    Table(TABLE).write(path := tmp_path / "stars.csv")
    with jax.enable_x64(True):
        block = WhiteDwarfs(path, paper(ifmr="Salaris_2009"), name="wd")
        mcmc = MCMC(NUTS(block), num_warmup=100, num_samples=300, progress_bar=False)
        mcmc.run(jax.random.key(0))
        samples = mcmc.get_samples()
    for result in (mcmc, samples):
        table = wdjax.summary(result)
        assert table["name"].tolist() == ["a", "b & c"]
        assert table["total_age_median"].tolist() == pytest.approx(
            np.median(samples["wd_total_age"], 0)
        )
        assert r"b \& c" in wdjax.latex(result)
        assert "Salaris2009" in wdjax.citations(result, "bibtex")
