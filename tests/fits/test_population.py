import arviz as az
import jax
import numpy as np
import pytest
from astropy.table import Table

import wdjax
from tests import references, simulation
from tests.paper import PAPER, PAPER_OPTIONS, paper
from wdjax._cli.main import main
from wdjax._inference.population.assembly import assemble
from wdjax._model import population_evidence
from wdjax._model.population_evidence import Assumed, ln_evidences
from wdjax._model.priors.completeness import Completeness
from wdjax._model.priors.learned_sfh import AGE_KNOTS
from wdjax._numerics.laplace import laplace, settled

KNOTS, FINAL = np.array([0.8, 2.85, 3.6, 8.2]), np.array([0.553, 0.717, 0.8562, 1.3484])
FLAT = np.ones(AGE_KNOTS)


def as_table(systems):
    rows = [
        (k, star.atmosphere, *star.teff[:2], *star.logg[:2])
        for k, stars in enumerate(systems)
        for star in stars
    ]
    return Table(rows=rows, names=["pair", "atmosphere", "teff", "teff_err", "logg", "logg_err"])


def assembled(systems, model):
    """The arrays of field systems that have no depth."""
    by_number = dict(enumerate(systems))
    depths = dict.fromkeys(by_number, 0.0)
    return assemble(by_number, model, KNOTS, True, depths, list(map(str, by_number)))[0]


def test_its_cheap_integrals_give_the_reference_bayes_factors():
    pairs = [(stars, row["ln_bayes_factor"]) for stars, row in references.pairs()]
    systems, expected = zip(*[pair for pair in pairs if pair[1] > -2], strict=True)
    data = assembled(systems, PAPER)
    with jax.enable_x64(True):
        coeval, unrelated = jax.jit(ln_evidences)(data, Assumed(FINAL, 0.03, np.zeros(2), FLAT))
        np.testing.assert_allclose(coeval - unrelated, expected, atol=0.3)


def assert_bayes_factors_are_those_of_fits(systems, model):
    expected = [wdjax.fit_coeval(s, model, method="grid").attrs["ln_bayes_factor"] for s in systems]
    data = assembled(systems, model)
    with jax.enable_x64(True):
        coeval, unrelated = jax.jit(ln_evidences)(data, Assumed(FINAL, 0.03, np.zeros(2), FLAT))
        np.testing.assert_allclose(coeval - unrelated, expected, atol=0.3)


@pytest.mark.slow
def test_and_those_of_coeval_fits_with_mergers_and_stripped_stars():
    model = paper(merger_fraction=0.1, low_mass_fraction=0.1)
    systems = [stars for stars, _ in references.pairs("coeval_mergers")[10:]]
    systems += [[wdjax.Star((12000, 120), (g, 0.03)), systems[0][0]] for g in (7.5, 7.8)]
    assert_bayes_factors_are_those_of_fits(systems, model)


@pytest.mark.slow
def test_and_with_mergers_by_mass_and_stalls():
    model = paper(merger_fraction="by_mass", stalled_fraction=0.07, cooling_error=0.07)
    partners = [wdjax.Star((5600, 80), (8.2, 0.04)), wdjax.Star((9000, 100), (8.2, 0.04))]
    heavy = [wdjax.Star((teff, 0.02 * teff), (8.8, 0.04)) for teff in (8000, 13000)]
    systems = [[star, partner] for star in heavy for partner in partners]
    assert_bayes_factors_are_those_of_fits(systems, model)


@pytest.mark.slow
def test_and_with_unresolved_pairs():
    model = paper(unresolved_fraction=0.3, magnitude_floor=0, force_total_age=True)
    heavy = simulation.seen_at_40_pc(0.85, 9000.0)
    others = [simulation.seen_at_40_pc(0.66, 8000.0, added) for added in (0, 0.4, 0.7)]
    assert_bayes_factors_are_those_of_fits([[star, heavy] for star in others], model)


@pytest.mark.slow
@pytest.mark.parametrize("low_mass_fraction", [0, 0.1])
def test_a_completeness_that_is_the_same_for_all_changes_nothing(low_mass_fraction):
    systems = [stars for stars, _ in references.pairs()[:6]]
    systems.append([wdjax.Star((12000, 120), (7.5, 0.03)), systems[0][0]])
    model = paper(low_mass_fraction=low_mass_fraction)
    data = assembled(systems, model)
    plain = Assumed(FINAL, 0.03, np.zeros(2), FLAT)
    with jax.enable_x64(True):
        halved = jax.jit(ln_evidences)(data, plain._replace(completeness=Completeness(0.0, 0.0)))
        np.testing.assert_allclose(halved, jax.jit(ln_evidences)(data, plain), atol=1e-4)


@pytest.mark.slow
def test_a_brightness_limit_is_not_taken_for_youth(tmp_path):
    pairs = simulation.pairs_of_ages(np.random.default_rng(0), 1000, "field", 0.1, 15)
    bright = [pair for pair in pairs if min(star.teff.value for star in pair) > 7000][:60]
    as_table(bright).write(source := tmp_path / "pairs.csv")
    fixed = "--outlier-fraction 0 --extra-teff-error 0 --extra-logg-error 0 --group pair --knots"
    arguments = ["population", source, "-o", tmp_path / "ifmr.nc", *fixed.split(), *KNOTS]
    assert main([*map(str, arguments), "--selection", "field", *PAPER_OPTIONS]) == 0
    found = wdjax.summary(az.from_netcdf(tmp_path / "ifmr.nc"), (0.5, 99.5))[:4]
    assert (found["value_median"] - found["value_err_low"] < FINAL).all()
    assert (found["value_median"] + found["value_err_high"] > FINAL).all()


@pytest.mark.slow
def test_the_pairs_of_hollands_give_their_relation(catalogues):
    table = Table.read(catalogues / "hollands2024_pairs_wide.csv")
    knots = np.array([0.8, 1.25, 2, 3, 4, 5, 8])
    kept = table[table["excluded_by_authors"] == "False"]
    result = wdjax.fit_population(kept, PAPER, knots=knots)
    assert result.attrs["selection"] == "cluster"  # which assumes no complete volume
    draws = result.posterior["ifmr_knots"]
    low, high = np.percentile(draws, [1, 99], axis=(0, 1))
    theirs = wdjax.physics.ifmr("Hollands_2024").final_mass(knots)
    assert ((low < theirs) & (theirs < high))[1:].all()


@pytest.mark.slow
def test_it_runs_under_the_preset():
    systems = [stars for stars, _ in references.pairs()]
    fixed = {
        "final_masses": [None, None, None, 1.3484],
        "extra_teff_error": 0,
        "extra_logg_error": 0,
    }
    model = wdjax.Model.preset("Empirical_2026")
    result = wdjax.fit_population(systems, model, "field", knots=KNOTS, **fixed)
    assert references.converged(wdjax.summary(result)[0], 400)

    # Each pair's exact Bayes factor, with the preset's own IFMR and SFH, gives nearly the same.
    fits = [wdjax.fit_coeval(stars, model, method="grid") for stars in systems]
    odds = np.exp([fit.attrs["ln_bayes_factor"] for fit in fits])
    shares = np.linspace(0, 1, 1001)
    running = np.prod(np.outer(1 - shares, odds) + shares[:, None], axis=1).cumsum()
    low, high = np.interp([0.16, 0.84], running / running[-1], shares)
    assert low < result.posterior["outlier_fraction"].median() < high < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "coeval_or_not"), [("sum_over_lifetimes", 0), ("sum_on_its_own", 1)]
)
def test_the_written_out_slopes_are_those_of_autodiff(monkeypatch, name, coeval_or_not):
    systems = [stars for stars, _ in references.pairs()[:6]]
    data = assembled(systems, PAPER)

    def slopes():
        def total(p):
            return ln_evidences(data, Assumed(p[:4], p[4], p[5:7], p[7:]))[coeval_or_not].sum()

        with jax.enable_x64(True):
            return np.asarray(jax.jit(jax.grad(total))(np.r_[FINAL, 0.03, 0.01, 0.02, FLAT]))

    written = slopes()
    monkeypatch.setattr(population_evidence, name, getattr(population_evidence, name).fun)
    np.testing.assert_allclose(written, slopes(), rtol=1e-3)


def test_the_first_metric_moves_from_the_mode_of_a_skewed_density_to_its_bulk():
    """The logarithm of an exponential variable has its mode at 0 and its mean at -0.58."""
    at_mode = laplace(lambda x: ((np.exp(x) - x).sum(), np.exp(x) - 1), np.ones(6))
    metric = settled(lambda x: np.exp(x) - 1, at_mode, np.random.default_rng(0))
    assert abs(at_mode.centre).max() < 0.3
    np.testing.assert_allclose(metric.centre, -0.5, atol=0.25)
    np.testing.assert_allclose(np.linalg.svd(metric.scale)[1], 1.1, atol=0.4)


@pytest.mark.parametrize(
    "sfh",
    [
        pytest.param({"age": [0, 15], "rate": [1, 1]}, marks=pytest.mark.slow, id="given"),
        pytest.param("constant", marks=pytest.mark.slow, id="learned"),
    ],
)
def test_learns_an_ifmr_that_a_model_accepts(star, sfh):
    rng = np.random.default_rng(5)
    systems = simulation.population(rng, 40)
    systems.append([wdjax.Star((9000, 90), (7.3, 0.02)), wdjax.Star((9000, 90), (9.9, 0.02))])
    with pytest.warns(wdjax.FitWarning, match=r"2 star\(s\) left out"):
        result = wdjax.fit_population(
            as_table(systems),
            paper(sfh=sfh),
            "field",
            group="pair",
            knots=KNOTS,
            final_masses=[None, None, None, 1.3484],
            extra_teff_error=0,
            extra_logg_error=0,
        )
    draws = result.posterior
    assert (
        abs(draws["ifmr_knots"].mean(("chain", "draw")) - FINAL)
        <= 3 * draws["ifmr_knots"].std(("chain", "draw")) + 1e-9
    ).all()
    # Under the prior alone, each of these knots has a standard deviation of about 0.2 Msun.
    # At an ESS of 12,000 the half-widths are 0.012, 0.018 and 0.055. The third knot has a long
    # tail, so at an ESS of 400 its half-width is uncertain by 0.006.
    low, high = np.percentile(draws["ifmr_knots"], [16, 84], axis=(0, 1))
    assert ((high - low) / 2 < [0.015, 0.025, 0.075, 1e-9]).all()
    assert draws["ifmr_scatter"].std() < 0.01
    assert abs(draws["ifmr_scatter"].mean() - 0.03) < 3 * draws["ifmr_scatter"].std()
    assert (draws["extra_teff_error"] == 0).all()
    assert result.attrs["r_hat"] <= 1.01 and result.attrs["ess"] >= 400
    assert result.sample_stats["diverging"].mean() <= 0.001
    age = wdjax.summary(wdjax.fit(star, paper(ifmr=result), "grid"))["total_age_median"][0]
    assert age == pytest.approx(1.12, abs=0.4)
    assert wdjax.plot.ifmrs(result).axes[0].get_legend().texts[-1].get_text().startswith("Learned")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"knots": [3, 2]}, "rising"),
        ({"final_masses": [0.6]}, "each of the 7"),
        ({"ifmr_scatter": 0}, "range"),
    ],
)
def test_bad_hyperparameters(star, options, message):
    with pytest.raises(ValueError, match=message):
        wdjax.fit_population([[star, star]], PAPER, **options)
