import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.handlers import seed, trace
from numpyro.infer.util import log_density
from scipy import stats

import wdjax
from tests.paper import PAPER, paper
from wdjax._inference.convergence import judged, sample_until_converged
from wdjax._inference.single.fit import screen_star
from wdjax._inference.single.warp import count_coordinates, star_density, star_warps
from wdjax._inference.single.weighing import weigh
from wdjax._inputs.options import NutsOptions
from wdjax._model.origins.choice import Choice
from wdjax._model.origins.merger import delay_share
from wdjax._model.single import white_dwarf
from wdjax._model.weights.registry import measured_weights
from wdjax._numerics.density import Density
from wdjax._numerics.diagnostics import diagnose
from wdjax._numerics.metric import Metric
from wdjax._numerics.sampler import Chain, Tuning, advance, run_chains
from wdjax._results.inference_data import import_arviz
from wdjax._runtime import programs
from wdjax._runtime.batches import each
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import repeated, rows_in
from wdjax._schema.variables import Draws

PARTS = stats.norm(0.6, 1.2), stats.norm(-0.5, 0.1)
PHOTOMETRY = {"G": (13.0, 0.01), "BP": (12.9, 0.01), "RP": (13.2, 0.01)}


@pytest.mark.parametrize(
    ("known", "assumed"),
    [
        pytest.param({}, {}, marks=pytest.mark.slow),
        pytest.param(
            {"corr": 0.6, "atmosphere": "non-DA", "mass": (0.68, 0.03, 0.06)},
            {"ifmr": "Marigo_2020", "imf_slope": -1, "ifmr_scatter": 0.05, "max_age": 3},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"feh": (-0.5, 0.2, 0.3), "total_age": (1.0, 0.3, 0.5)},
            {"cooling_error": 0.2, "sfh": ("exponential", 1), "lifetimes": "PARSEC"},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"photometry": PHOTOMETRY, "parallax": (35, 1), "extinction": (0.05, 0.03)},
            {
                "sfh": ("gaussian", 2, 1),
                "cooling": "LaPlata_CO",
                "vvcrit": 0.4,
                "merger_fraction": 0.5,
            },
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_samplers_density_is_the_numpyro_models(star, known, assumed):
    """Take the Jacobian of the warp by autodiff, and the gradient by differences."""
    star, model = dataclasses.replace(star, **known), paper(**assumed)
    (stars,) = screen_star(star, model, measured_weights(model, [star]))
    (integrated,), _ = weigh([stars], model, True)
    tables = stars.tables
    warp = rows_in(star_warps(tables, stars.data, integrated.grids), (0, -1))
    origin = Choice(tables.origins[-1:], 0)
    with jax.enable_x64(True):
        data, warp = jax.tree.map(jnp.asarray, (rows_in(stars.data, 0), warp))

        def sites_at(z):
            density, (point, past, *_) = star_density(tables, data, origin, warp, z)
            sites = {"initial_mass": past.initial_mass, "delta_m": past.delta_m}
            sites["cooling_age"] = point.cooling_age
            if model.merger_fraction:
                sites["delay_quantile"] = delay_share(past.delay, model.max_age)
            sites["nuisance"] = z[len(sites) :]
            return (jnp.hstack(list(sites.values())), density.ln), (density, sites)

        @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
        def evaluate(z):
            slopes, (density, sites) = jax.jacfwd(sites_at, has_aux=True)(z)
            ln_model = log_density(white_dwarf, (tables, data, origin), {}, sites)[0]
            return density.ln_exact, ln_model + jnp.linalg.slogdet(slopes[0])[1], slopes[1]

        points = np.random.default_rng(0).normal(0, 1.2, (30, count_coordinates(tables, data)))
        sampled, stated, gradients = map(np.array, zip(*map(evaluate, points), strict=True))
        step = 1e-6 * np.ones(points.shape[1])
        ahead, behind = (np.array([evaluate(z + k * step)[0] for z in points]) for k in (1, -1))
    is_allowed = np.isfinite(sampled)
    assert is_allowed.sum() > 25 and np.ptp(sampled[is_allowed]) > 3
    assert np.ptp((stated - sampled)[is_allowed]) < 2e-3
    differences = (ahead - behind)[is_allowed] / 2e-6
    np.testing.assert_allclose(differences, gradients[is_allowed].sum(axis=1), atol=5e-3, rtol=1e-3)


@pytest.mark.slow
def test_the_numpyro_model_of_many_origins_and_atmospheres_has_the_fits_odds():
    """The sites' priors, which are wider than the posterior, serve as an importance sampler."""
    photometry = {band: (value, 0.1) for band, (value, _) in PHOTOMETRY.items()}
    star = wdjax.Star(photometry=photometry, parallax=(30, 4), atmosphere="unknown")
    model = paper(merger_fraction=0.3, low_mass_fraction=0.1, max_age=1.0)
    row = wdjax.summary(wdjax.fit(star, model, "grid"))[0]
    with jax.enable_x64(True):
        readable = wdjax.numpyro_model(star, model)

        def draw(key):
            sites = trace(seed(readable, key)).get_trace()
            values = {name: sites[name]["value"] for name in ("low_mass", "teff")}
            return sites["components"]["fn"].log_factor, values

        ln_weights, values = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 400_000))
        weights = np.asarray(jax.nn.softmax(ln_weights))
    ess = 1 / (weights**2).sum()
    assert ess > 200
    assert weights @ np.asarray(values["low_mass"]) == pytest.approx(
        row["p_low_mass"], abs=3.3 * 0.5 / ess**0.5
    )
    assert np.log(np.mean(np.exp(ln_weights))) == pytest.approx(
        row["ln_evidence"], abs=3.3 / ess**0.5
    )


@pytest.mark.slow
def test_the_numpyro_models_priors_are_normalised_and_can_be_drawn(star):
    with jax.enable_x64(True):
        sites = trace(seed(wdjax.numpyro_model(star, PAPER), 0)).get_trace()
        known = {
            "initial_mass": stats.truncpareto(1.3, 8.2 / 0.45, scale=0.45),
            "delta_m": stats.truncnorm(-10 / 3, 10 / 3, scale=0.03),
        }
        for name, expected in known.items():
            draws = np.asarray(sites[name]["fn"].sample(jax.random.key(0), (4000,)))
            assert stats.kstest(draws, expected.cdf).pvalue > 0.01
            np.testing.assert_allclose(
                sites[name]["fn"].log_prob(draws), expected.logpdf(draws), atol=1e-6
            )


def test_new_stars_and_priors_compile_nothing(star):
    wdjax.fit(star, paper(max_age=14.9))  # a model of which no tables are kept yet
    before = len(programs._programs)
    other = wdjax.Star(teff=(7000, 30), logg=(8.3, 0.01), atmosphere="non-DA", corr=0.4)
    wdjax.fit(other, paper(feh=-1, max_age=12, ifmr="Marigo_2020"), seed=5)
    wdjax.fit(star, paper(lifetimes="PARSEC"))
    assert len(programs._programs) == before


@pytest.mark.slow
def test_another_band_compiles_nothing_and_a_known_age_only_its_integral():
    star = wdjax.Star(photometry=PHOTOMETRY, parallax=(45, 0.1))
    wdjax.fit(star, PAPER)
    before = set(programs._programs)
    result = wdjax.fit(dataclasses.replace(star, photometry=PHOTOMETRY | {"J": (13.5, 0.1)}), PAPER)
    assert list(result.sample_stats["band"]) == ["G", "BP", "RP", "J"]
    assert set(programs._programs) == before
    wdjax.fit(dataclasses.replace(star, total_age=(2, 0.5)), PAPER)
    assert {key[0].__name__ for key in set(programs._programs) - before} <= {"integrate"}


@pytest.mark.parametrize("ifmr", ["Marigo_2020", "Miller_2026"])
@pytest.mark.parametrize("error", [0.01, 0.04])
def test_the_modes_of_a_kinked_ifmr_converge_and_have_the_grids_weights(ifmr, error):
    for logg in np.arange(8.0, 8.4, 0.05):
        star, model = wdjax.Star((9000, 60), (logg, error)), paper(ifmr=ifmr)
        nuts, grid = (wdjax.fit(star, model, method) for method in ("nuts", "grid"))
        assert "not_converged" not in nuts.attrs["flags"]
        shares = [float((fit.posterior["initial_mass"] < 2.2).mean()) for fit in (nuts, grid)]
        assert shares[0] == pytest.approx(shares[1], abs=0.07)  # 4.4 sigma at an ESS of 1,000


@pytest.mark.slow
def test_a_star_and_a_short_table_share_their_programs(star):
    """A prior with mergers is read from a table by both."""
    model = paper(merger_fraction=0.3)
    wdjax.fit(star, model)
    before = len(programs._programs)
    wdjax.fit_catalog([star] * 40, model, progress=False)
    assert len(programs._programs) == before


@pytest.mark.parametrize("memory", [-0.3, 0.0, 0.9])
def test_diagnostics_are_arvizs(memory):
    rng = np.random.default_rng(1)
    draws = rng.normal(size=(3, 4, 500))
    for k in range(1, 500):
        draws[..., k] += memory * draws[..., k - 1]
    draws[1], draws[2, 0] = draws[1].round(1), 2 * draws[2, 0]  # ties, and one wide chain
    arviz = import_arviz()
    r_hat, ess = diagnose(draws)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(diagnose)(draws), (r_hat, ess), rtol=1e-9)
    np.testing.assert_allclose(r_hat, [float(arviz.rhat(d)) for d in draws], rtol=1e-9)
    np.testing.assert_allclose(ess, [float(arviz.ess(d)) for d in draws], rtol=0.01)


def beside_a_wall(tables, chain):
    """The target is off centre, is cut on one side, and has a spike that holds a fifth of it."""

    def ln_density(z):
        ln_each = [jax.scipy.stats.norm.logpdf(z[0], *part.args) for part in PARTS]
        return Density(jnp.logaddexp(np.log(0.8) + ln_each[0], np.log(0.2) + ln_each[1]), z[0] < 1)

    return advance(ln_density, chain, 100)


def chains_beside_a_wall(starts, thinning, num_samples):
    tunings = repeated(Tuning(*map(np.array, (40, thinning, 0.8))), len(starts))
    seeds = Seed.of(0, range(len(starts)))
    settings = repeated(Metric.unit(1), len(starts)), seeds, tunings, np.array(num_samples)
    chains = Chain.starting(np.c_[starts], *settings)
    return run_chains(lambda _, unfinished: each(beside_a_wall, (), unfinished), chains)


def test_the_draws_are_exact_beside_a_wall_even_from_beyond_it():
    moves = chains_beside_a_wall([0.0, -1.0, 0.5, 3.0], 20, [2000] * 4)  # thinned to be independent

    def cdf(x):
        return 0.8 * PARTS[0].cdf(x) + 0.2 * PARTS[1].cdf(x)

    assert stats.kstest(moves.positions.ravel(), lambda x: cdf(x) / cdf(1)).pvalue > 1e-3
    assert not moves.stats.diverging.any()


def test_a_chain_is_the_same_however_far_it_and_others_run():
    long = chains_beside_a_wall([0.0, 0.5], 1, [700, 3]).positions
    short = chains_beside_a_wall([0.0], 1, [10]).positions
    assert np.array_equal(long[0, :10], short[0])
    assert len(np.unique(long[0])) > 400 and not long[1, 3:].any()


def test_a_retry_goes_on_from_the_last_draws_with_a_metric_of_its_own():
    """Starting again could lose a second mode that the chains had just found."""
    starts, ends = [], []

    def advance_all(chains):
        if not chains.moves.any():
            starts.append(chains.metric.centre + chains.metric.scale[:, 0] * chains.position)
        return each(beside_a_wall, (), chains)

    def judge(draws, stats):
        ends.append(draws[:, -1])
        fit = judged(Draws(), stats, [draws])
        fit.flags = ["not_converged"] * (len(ends) == 1)
        return fit, None

    options = NutsOptions(100, 20)
    fit, _ = sample_until_converged(advance_all, judge, Metric.unit(1), 1, options, (0, 0))
    assert fit.retries == 1
    np.testing.assert_allclose(starts[1], ends[0])


def test_a_balanced_metric_is_exact_for_a_normal_from_few_draws():
    rng = np.random.default_rng(0)
    scale = np.tril(rng.normal(size=(6, 6))) + 3 * np.eye(6)
    draws = rng.normal(size=(30, 6)) @ scale.T
    gradients = draws @ np.linalg.inv(scale @ scale.T)
    learned = Metric.balanced(draws, gradients).scale
    np.testing.assert_allclose(learned @ learned.T, scale @ scale.T, atol=1e-5)
