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
from wdjax._inference.single.fit import screen_star
from wdjax._inference.single.grid import posterior_grid
from wdjax._inference.single.nuts import bounds_of_part, potential, run_nuts
from wdjax._model.origins.origin import Effort, Remnant
from wdjax._model.prior import parts_of
from wdjax._model.priors.nuisance import count_nuisances, point_at
from wdjax._model.weights.registry import measured_weights
from wdjax._numerics.diagnostics import diagnose
from wdjax._numerics.sampler import Metric, Tuning, run_chains
from wdjax._numerics.warp import Warp
from wdjax._physics.tracks import state_at
from wdjax._results.inference_data import import_arviz
from wdjax._runtime import programs
from wdjax._runtime.trees import rows_in

PHOTOMETRY = {"G": (13.0, 0.01), "BP": (12.9, 0.01), "RP": (13.2, 0.01)}


def arrays_of(star, model):
    (screened,) = screen_star(star, model, measured_weights(model, [star]))
    return screened.tables._replace(prior_table=None), rows_in(screened.data, 0)


@pytest.mark.parametrize(
    ("known", "assumed"),
    [
        ({}, {}),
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
            {"sfh": ("gaussian", 2, 1), "cooling": "LaPlata_CO", "vvcrit": 0.4},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_samplers_density_is_the_numpyro_models(star, known, assumed):
    """Integrate the model over m_i by brute force, and change variables by autodiff."""
    star, model = dataclasses.replace(star, **known), paper(**assumed)
    tables, data = arrays_of(star, model)
    with jax.enable_x64(True):
        readable = wdjax.numpyro_model(star, model)
        data = jax.tree.map(jnp.asarray, data)
        parts = parts_of(tables, data)
        bounds = bounds_of_part(parts, 0)
        warp = jax.jit(lambda: Warp.around(posterior_grid(tables, data, parts), bounds))()
        initial = jnp.linspace(*tables.initial_masses, 8002)[1:-1]

        def mass_and_age(z, normals):
            state = state_at(tables.tracks, *warp(bounds, z)[:2])
            return jnp.stack([state.mass, point_at(tables, data, state, normals).cooling_age])

        @jax.jit
        def ln_densities(z):
            mass, age = mass_and_age(z[:2], z[2:])
            ln_jacobian = jnp.linalg.slogdet(jax.jacfwd(mass_and_age)(z[:2], z[2:]))[1]

            def joint(initial_mass, delta_m):
                sites = {"initial_mass": initial_mass, "cooling_age": age, "delta_m": delta_m}
                return log_density(readable, (), {}, sites | {"nuisance": z[2:]})[0]

            deltas = mass - tables.ifmr.final_mass(initial)
            allowed = abs(deltas) < 10 / 3 * model.ifmr_scatter
            brute = jax.nn.logsumexp(jax.vmap(joint)(initial, deltas), where=allowed)
            return brute, -potential(data, parts, 0, bounds, warp, z) - ln_jacobian

        points = np.random.default_rng(0).normal(0, 1.5, (30, 2 + count_nuisances(tables, data)))
        brute, sampled = np.transpose([ln_densities(z) for z in points])
    assert np.ptp(sampled) > 3
    assert np.ptp(brute - sampled) < 0.03


@pytest.mark.parametrize(
    "options", [{}, {"ifmr_scatter": 0.001}, {"ifmr": "Marigo_2020", "imf_slope": -6}]
)
@pytest.mark.slow
def test_single_precision_leaves_the_progenitor_integral_as_it_is(star, options):
    tables, data = arrays_of(star, paper(**options))

    @partial(jax.jit, static_argnums=0)
    def integrals(precise):
        (part,) = parts_of(tables, data)
        remnant = Remnant(jnp.linspace(*part.masses, 300), data.feh)
        integral = part.integrate(remnant, jnp.linspace(9, 0, 300), Effort(is_for_sampler=precise))
        return jnp.where(integral.violation == 0, jnp.exp(integral.ln), 0)

    with jax.enable_x64(True):
        rough, exact = np.asarray(integrals(False)), np.asarray(integrals(True))
    assert (exact > 0).sum() > 200
    np.testing.assert_allclose(rough, exact, rtol=1e-3 if "ifmr_scatter" in options else 1e-4)


@pytest.mark.slow
def test_the_numpyro_models_priors_are_normalised_and_can_be_drawn(star):
    with jax.enable_x64(True):
        sites = trace(seed(wdjax.numpyro_model(star), 0)).get_trace()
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


@pytest.mark.slow
def test_a_fit_that_misses_its_diagnostics_is_retried_then_flagged(star, monkeypatch):
    thinning, call = [], programs.execute

    def spy(request):
        if request.engine is run_nuts:
            thinning.append(int(request.arguments[3].thin[0]))
        return call(request)

    monkeypatch.setattr(programs, "execute", spy)
    monkeypatch.setattr("wdjax._inference.convergence.MOST_R_HAT", 0.5)
    with pytest.warns(wdjax.FitWarning, match="convergence"):
        assert wdjax.summary(wdjax.fit(star, PAPER))["flags"][0] == "not_converged"
    assert thinning[0] == thinning[1]  # a good run can miss by chance
    assert thinning[1:] == sorted(set(thinning))
    assert len(thinning) == 7


def test_new_stars_and_priors_compile_nothing(star):
    wdjax.fit(star, PAPER)
    before = len(programs._programs)
    other = wdjax.Star(teff=(7000, 30), logg=(8.3, 0.01), atmosphere="non-DA", corr=0.4)
    wdjax.fit(other, paper(feh=-1, max_age=12, ifmr="Williams_2009"), seed=5)
    wdjax.fit(star, paper(lifetimes="PARSEC"))
    assert len(programs._programs) == before


@pytest.mark.slow
def test_a_star_and_a_short_table_share_their_programs(star):
    """A prior with mergers is read from a table by both."""
    model = paper(merger_fraction=0.3)
    wdjax.fit(star, model, "grid")
    before = len(programs._programs)
    wdjax.fit_catalog([star] * 40, model, "grid", progress=False)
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


@pytest.mark.parametrize("limit", [None, 0.5, np.inf])
def test_a_limited_force_leaves_the_draws_exact(limit):
    """The target is off centre, and has a narrow spike that holds a fifth of it."""
    parts = stats.norm(0.6, 1.2), stats.norm(-0.5, 0.1)

    def spiked(z):
        ln_each = [jax.scipy.stats.norm.logpdf(z[0], *part.args) for part in parts]
        return -jnp.logaddexp(np.log(0.8) + ln_each[0], np.log(0.2) + ln_each[1])

    tuning = Tuning(40, 20, 0.65, 0.8, 0.1, limit)  # thinned until the draws are independent
    with jax.enable_x64(True):
        z, _ = run_chains(spiked, jnp.zeros((4, 1)), jax.random.key(0), tuning, 2000)
    test = stats.kstest(np.ravel(z), lambda x: 0.8 * parts[0].cdf(x) + 0.2 * parts[1].cdf(x))
    assert test.pvalue > 1e-3


def test_a_balanced_metric_is_exact_for_a_normal_from_few_draws():
    rng = np.random.default_rng(0)
    scale = np.tril(rng.normal(size=(6, 6))) + 3 * np.eye(6)
    draws = rng.normal(size=(30, 6)) @ scale.T
    gradients = draws @ np.linalg.inv(scale @ scale.T)
    learned = Metric.balanced(draws, gradients).scale
    np.testing.assert_allclose(learned @ learned.T, scale @ scale.T, atol=1e-5)
