import dataclasses

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.test_util import check_grads
from numpyro.handlers import seed, trace
from numpyro.infer import SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

import wdjax
from tests import blocks, references, simulation
from tests.paper import PAPER, paper
from tests.references import QUANTITIES, as_reference
from wdjax import Model, Star
from wdjax.ppl import WhiteDwarfs

OTHER = Star((9000, 150), (8.1, 0.04))


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def photographed(teff, mass, parallax=(20.0, 0.3), **known):
    logg = wdjax.physics.cooling_tracks().age_logg(mass, teff)[1]
    seen = simulation.magnitudes({"teff": teff, "logg": logg, "final_mass": mass}, extinction=0.04)
    bands = {band: (value, 0.01) for band, value in seen.items()}
    return Star(photometry=bands, parallax=parallax, **known)


def weighed(model, count=20_000):
    """The sites' own normal as an importance sampler: draws, their weights, and ln evidence."""

    def one(key):
        sites = trace(seed(model, key)).get_trace()
        factors = [site["fn"].log_factor for site in sites.values() if site.get("is_observed")]
        return sum(factors), {name: site["value"] for name, site in sites.items()}

    ln_weights, draws = jax.device_get(
        jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), count))
    )
    return draws, np.exp(ln_weights - ln_weights.max()), logsumexp(ln_weights) - np.log(count)


def assert_same(draws, weights, posterior, names, star=0):
    for name in names:
        found = np.percentile(
            draws[name][:, star], [16, 50, 84], weights=weights, method="inverted_cdf"
        )
        expected = np.ravel(posterior[name])
        if np.ptp(expected):
            shares = [np.mean(expected < value) for value in found]
            assert shares == pytest.approx([0.16, 0.5, 0.84], abs=0.04), name
        else:
            assert found == pytest.approx([expected[0]] * 3), name


def test_its_sites_are_the_variables_of_a_fit(star):
    block = WhiteDwarfs([star, OTHER], PAPER, name="pair")
    with trace() as sites, seed(rng_seed=0):
        wd, _ = block(), block(name="other.")
    assert set(wd._fields) == set(wdjax.fit(star, PAPER).posterior.data_vars)
    for name, values in wd._asdict().items():
        assert values.shape == sites[f"other.{name}"]["value"].shape == (2,)
        assert sites[f"pair_{name}"]["value"] is values
    assert all(name.startswith(("pair_", "other.")) for name in sites)


@pytest.mark.slow
def test_reference_stars_under_default_nuts():
    rows = [row for row in references.rows("single_star") if row["ifmr"] != "Marigo_2020"][::8]
    diverging, r_hat, _, misses = zip(*blocks.reference_stars(rows), strict=True)
    assert (max(diverging) < 0.005, max(r_hat) < 1.02, any(misses)) == (True, True, False)


@pytest.mark.slow
def test_every_stretch_of_a_kinked_ifmr_is_drawn():
    row = next(row for row in references.rows("single_star") if row["teff"] == 18310)
    draws, weights, _ = weighed(WhiteDwarfs(references.star_of(row), references.model_of(row)))
    for name in ("initial_mass", "total_age"):
        values = np.percentile(
            draws[name][:, 0], [16, 50, 84], weights=weights, method="inverted_cdf"
        )
        assert references.agrees(values, row, name)


@pytest.mark.slow
def test_a_users_factor_is_a_known_age(star):
    block = WhiteDwarfs(star, PAPER)
    draws = blocks.sample(
        lambda: numpyro.sample("gyro", dist.Normal(block().total_age[0], 0.3), obs=2.1)
    )
    known = wdjax.fit(dataclasses.replace(star, total_age=(2.1, 0.3)), PAPER, method="grid")
    diverging, r_hat, _ = blocks.health(draws)
    assert (diverging < 0.005, r_hat < 1.02) == (True, True)
    assert blocks.misses(draws, as_reference(known.posterior)) == []


@pytest.mark.slow
def test_one_age_for_two_stars_is_a_coeval_fit(star):
    block = WhiteDwarfs([star, OTHER], PAPER)
    draws = blocks.sample(
        lambda: block(total_age=numpyro.sample("age", dist.Uniform(0, 15))), count=2500
    )
    pair = wdjax.fit_coeval([star, OTHER], PAPER, method="grid").posterior
    diverging, r_hat, _ = blocks.health(draws)
    assert (diverging < 0.005, r_hat < 1.02, draws["beyond_limits"].any()) == (True, True, False)
    for k in range(2):
        assert blocks.misses(draws, as_reference(pair.isel(star=k)), star=k) == []


@pytest.mark.slow
@pytest.mark.brief
def test_a_system_shares_all_that_a_coeval_fit_does():
    dust = (0.04, 0.03)
    stars = [
        photographed(11000.0, 0.66, extinction=dust, feh=(-0.2, 0.1)),
        photographed(8000.0, 0.7, (20.2, 0.3), extinction=dust, total_age=(2.2, 0.5)),
    ]
    block = WhiteDwarfs(stars, PAPER)
    draws, weights, _ = weighed(
        lambda: block(total_age=numpyro.sample("age", dist.Uniform(1, 5))), 200_000
    )
    fits = [wdjax.fit_coeval(stars, PAPER, method="grid", seed=seed).posterior for seed in range(4)]
    pair = {name: [fit.isel(star=1)[name] for fit in fits] for name in fits[0].data_vars}
    assert_same(draws, weights, pair, [*QUANTITIES, "distance", "extinction", "feh"], 1)


@pytest.mark.slow
def test_an_age_each_with_a_flat_prior_changes_nothing(star):
    block = WhiteDwarfs([star, OTHER], PAPER)
    ages = dist.Uniform(0, 15).expand([2])
    draws, weights, ln_evidence = weighed(
        lambda: block(total_age=numpyro.sample("ages", ages)), 300_000
    )
    assert_same(draws, weights, wdjax.fit(OTHER, PAPER, method="grid").posterior, QUANTITIES, 1)
    assert ln_evidence + 2 * np.log(15) == pytest.approx(weighed(block)[2], abs=0.05)


@pytest.mark.slow
@pytest.mark.brief
def test_it_takes_all_that_a_star_and_a_model_hold():
    model = paper(cooling_error=0.05, correct_3d=True)
    stars = [
        Star((9000, 100, 200), (8.5, 0.05), 0.5, feh=-0.5, v_grav=(48, 3), total_age=(2, 0.8)),
        photographed(12000.0, 0.7, atmosphere="unknown", extinction=(0.04, 0.03)),
    ]
    draws, weights, _ = weighed(WhiteDwarfs(stars, model))
    for k, star in enumerate(stars):
        posterior = wdjax.fit(star, model, "grid").posterior
        assert_same(draws, weights, posterior, posterior.data_vars.keys() - {"is_da"}, k)
    assert np.isnan(draws["distance"][:, 0]).all()
    assert np.isnan(draws["is_da"][:, 0]).all()
    p_da = np.average(draws["is_da"][:, 1], weights=weights)
    assert p_da == pytest.approx(posterior.attrs["p_da"], abs=0.04)


@pytest.mark.slow
@pytest.mark.brief
def test_traced_values_are_the_models_and_keep_the_prior_normalised():
    final = [0.5, 0.6, 0.75, 0.72, 1.25]
    usual = paper(ifmr=([0.9, 1.5, 2.5, 3.0, 8.0], [0.56, 0.61, 0.69, 0.75, 1.3]))
    block = WhiteDwarfs(star := OTHER, usual)
    model = paper(
        ifmr=(block.knots, final), imf_slope=-1.2, ifmr_scatter=0.05, sfh=("exponential", 3)
    )
    given = {"imf_slope": -1.2, "ifmr_scatter": 0.05, "final_masses": final}
    draws, weights, ln_evidence = weighed(
        lambda: block(**given, ln_sfh=lambda age: 7 + age / 3), 100_000
    )
    assert_same(draws, weights, wdjax.fit(star, model, "grid").posterior, QUANTITIES)
    assert ln_evidence == pytest.approx(weighed(WhiteDwarfs(star, model))[2], abs=0.02)

    def ln_density(slope, scatter, masses, tau):
        def traced():
            block(
                imf_slope=slope, ifmr_scatter=scatter, final_masses=masses, ln_sfh=lambda t: t / tau
            )

        return log_density(
            traced, (), {}, {"z_tracks": jnp.ones((1, 2)), "z_progenitor": jnp.ones(1)}
        )[0]

    at = (-2.0, 0.04, jnp.array([0.55, 0.55, 0.7, 0.86, 1.3]), 5.0)
    check_grads(jax.jit(ln_density), at, 1, ["rev"], rtol=0.02, atol=0.02, eps=1e-5)


@pytest.mark.parametrize("slope", [-2.3, -0.5])
@pytest.mark.slow
def test_the_prior_is_normalised_over_the_stars_on_the_tracks(slope):
    """Against the share of simulated stars that would be measured near this one."""
    rng, star = np.random.default_rng(0), Star((6000, 1500), (8.2, 0.3))
    truths = simulation.field_stars(rng, 20_000, slope)
    teff, logg = np.array([(truth["teff"], truth["logg"]) for truth in truths]).T
    expected = np.log(np.mean(stats.norm.pdf(6000, teff, 1500) * stats.norm.pdf(8.2, logg, 0.3)))
    block = WhiteDwarfs(star, PAPER)
    assert weighed(lambda: block(imf_slope=slope))[2] == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
def test_mergers_and_stripped_stars():
    rows = [references.rows("origins")[k] for k in (7, 14)]
    model = paper(merger_fraction=0.1, low_mass_fraction=0.1)
    draws = blocks.sample(WhiteDwarfs(map(references.star_of, rows), model))
    diverging, r_hat, _ = blocks.health(draws)
    assert (diverging < 0.005, r_hat < 1.02) == (True, True)
    for k, row in enumerate(rows):
        assert blocks.misses(draws, row, star=k) == []
        assert draws["low_mass"][..., k].mean() == pytest.approx(row["p_low_mass"], abs=0.04)


@pytest.mark.slow
def test_stalls_and_unresolved_pairs():
    model = paper(stalled_fraction=0.2, unresolved_fraction=0.3, magnitude_floor=0, sfh="disc")
    stars = [simulation.seen_at_40_pc(0.66, 8000.0, 0.4), simulation.seen_at_40_pc(1.1, 13200.0)]
    block = WhiteDwarfs(stars, model)
    draws, weights, _ = weighed(lambda: block(ln_sfh=lambda ages: 0 * ages), 50_000)
    for number, star in enumerate(stars):
        alone = wdjax.fit(star, dataclasses.replace(model, sfh="constant"), "grid")
        assert_same(draws, weights, alone.posterior, ["cooling_age", "final_mass"], number)
        if_single = weights * (1 - draws["unresolved"][:, number])
        assert_same(draws, if_single, alone.posterior, ["total_age", "initial_mass"], number)
        chances = {"p_unresolved": draws["unresolved"], "p_stalled": draws["stall"] > 1}
        for column, values in chances.items():
            share = np.average(values[:, number], weights=weights)
            assert share == pytest.approx(alone.attrs[column], abs=0.03)


@pytest.mark.slow
def test_one_age_under_the_preset_is_a_coeval_fit(star):
    stars, model = [Star((5200, 60), (8.05, 0.03)), star], Model.preset("Empirical_2026")
    block = WhiteDwarfs(stars, model)
    draws, weights, _ = weighed(
        lambda: block(total_age=numpyro.sample("age", dist.Uniform(4, 15)), imf_slope=-2.3), 50_000
    )
    pair = wdjax.fit_coeval(stars, model, method="grid").posterior.isel(star=1)
    assert_same(draws, weights, pair, [*QUANTITIES, "cooling_scale"], 1)


@pytest.mark.slow
def test_svi(star):
    block = WhiteDwarfs([star, Star((6740, 100), (8.02, 0.05))], PAPER)
    guide = autoguide.AutoNormal(block)
    svi = SVI(block, guide, numpyro.optim.Adam(0.003), Trace_ELBO(16))
    found = svi.run(jax.random.key(0), 1500, progress_bar=False)
    draws = Predictive(block, guide=guide, params=found.params, num_samples=2000)(jax.random.key(1))
    assert np.isfinite(found.losses).all()
    assert blocks.misses(draws, as_reference(wdjax.fit(star, PAPER, method="grid").posterior)) == []


def test_single_precision_is_refused_with_the_cure(star):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"numpyro.enable_x64\(\)"):
        WhiteDwarfs(star, PAPER)


def test_a_star_outside_the_ifmr_is_named(star):
    with pytest.warns(wdjax.FitWarning, match=r"\(light\).*outside_ifmr"):
        WhiteDwarfs([star, Star((9000, 200), (7.8, 0.1), name="light")], PAPER)
    with pytest.raises(ValueError, match=r"Star 1: logg = 9.8 is off"):
        WhiteDwarfs([star, Star((9000, 200), (9.8, 0.1))], PAPER)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"total_age": [1, 2, 3]}, r"total_age has shape \(3,\)"),
        ({"final_masses": [0.5, 1]}, r"of shape \(5,\)"),
        ({"total_age": 600 * u.Myr}, "no unit"),
        ({"ln_sfh": 1.0}, "function"),
    ],
)
def test_bad_calls(star, given, message):
    with pytest.raises(ValueError, match=message):
        WhiteDwarfs([star, OTHER], PAPER)(**given)
