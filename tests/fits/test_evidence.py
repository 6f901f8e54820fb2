"""Against sums over (m_i, t_cool, delta_m) that use the public physics alone."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import wdjax
from tests import simulation
from tests.paper import PAPER, paper
from wdjax import Companion, Star, physics

AGES = np.linspace(0, 15, 1501)[1:] - 0.005
OLD = Star((9000, 250), (8.1, 0.06))
YOUNG = Star((14000, 900), (8.05, 0.08))


def by_total_age(star, model, is_field=True):
    """At each of AGES: the prior's integral, and that of the prior times the likelihood."""
    relation, cooling = (
        physics.ifmr(model.ifmr),
        physics.cooling_tracks(star.atmosphere, model.cooling),
    )
    lightest, heaviest = cooling.surface.rows[[0, -1]]
    initial = np.geomspace(*relation.knots[0, [0, -1]], 601)[1:-1]
    deltas = np.linspace(-1, 1, 25) * model.ifmr_scatter * 10 / 3
    teffs = star.teff.value + star.teff.error * np.linspace(4.5, -4.5, 46)
    with jax.enable_x64(True):
        ms_age = np.asarray(physics.lifetimes().lifetime(initial, model.feh))
        mass = np.asarray(relation.final_mass(initial))[:, None] + deltas
        age, logg = map(np.asarray, cooling.age_logg(mass[..., None], teffs))
    born = initial**model.imf_slope * np.gradient(initial) if is_field else -np.gradient(ms_age)
    scatter = stats.norm.pdf(deltas, 0, model.ifmr_scatter)
    prior = born[:, None] * scatter / scatter.sum() * (mass > lightest) * (mass < heaviest)
    covariance = np.diag([1.0, 1.0]) + star.corr * np.eye(2)[::-1]
    pulls = np.broadcast_arrays(
        (teffs - star.teff.value) / star.teff.error, (logg - star.logg.value) / star.logg.error
    )
    fit = stats.multivariate_normal.pdf(np.nan_to_num(np.stack(pulls, -1), nan=99), cov=covariance)
    weights = (
        prior[..., None] * np.gradient(age, axis=-1) * fit / (star.teff.error * star.logg.error)
    )
    total = np.nan_to_num(ms_age[:, None, None] + age, nan=-1)
    seen = np.histogram(total, len(AGES), (0, 15), weights=np.nan_to_num(weights))[0] / 0.01
    return (prior.sum(axis=1) * (ms_age < AGES[:, None])).sum(axis=1), seen


def ln_evidence(result):
    return wdjax.summary(result)["ln_evidence"][0]


@pytest.mark.parametrize(
    ("star", "options", "method"),
    [
        (OLD, {}, "nuts"),
        (
            dataclasses.replace(YOUNG, corr=0.6, atmosphere="non-DA"),
            {"ifmr": "Williams_2009"},
            "grid",
        ),
        (OLD, {"imf_slope": -1, "ifmr_scatter": 0.06, "feh": -1, "max_age": 6}, "grid"),
        pytest.param(
            OLD,
            {"cooling": "LaPlata_CO", "sfh": ("exponential", 4)},
            "grid",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            dataclasses.replace(OLD, total_age=(2.5, 0.4)), {}, "grid", marks=pytest.mark.slow
        ),
    ],
)
def test_one_star(star, options, method):
    model = paper(**options)
    prior, seen = by_total_age(star, model)
    rate = (np.exp(AGES / 4) if "sfh" in options else 1) * (model.max_age > AGES)
    known = stats.norm.pdf(AGES, *star.total_age[:2]) if star.total_age else 1
    expected = np.log((rate * known * seen).sum() / (rate * prior).sum())
    assert ln_evidence(wdjax.fit(star, model, method)) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("selection", ["field", "cluster"])
def test_a_system(selection):
    (first, one), (second, other) = (
        by_total_age(s, PAPER, selection == "field") for s in (OLD, YOUNG)
    )
    seen = one * other * stats.norm.pdf(AGES, 3, 1)
    members = [OLD, YOUNG, Companion(total_age=(3, 1))]
    found = ln_evidence(wdjax.fit_coeval(members, PAPER, selection=selection, method="grid"))
    assert found == pytest.approx(np.log(seen.sum() / (first * second).sum()), abs=0.03)


def photographed(teff, mass, parallax):
    logg = physics.cooling_tracks().age_logg(mass, teff)[1]
    seen = simulation.magnitudes({"teff": teff, "logg": logg, "final_mass": mass})
    return Star(photometry={band: (m, 0.02) for band, m in seen.items()}, parallax=parallax)


@pytest.mark.slow
def test_photometry_by_monte_carlo():
    star, rng = photographed(7000.0, 0.65, (20.1, 0.3)), np.random.default_rng(0)
    relation, count = physics.ifmr(), 3_000_000
    initial = simulation.progenitors(rng, count, relation)
    final = relation.final_mass(initial) + 0.03 * stats.truncnorm.rvs(
        -10 / 3, 10 / 3, size=count, random_state=rng
    )
    age = rng.uniform(0, 15, count) - np.asarray(physics.lifetimes().lifetime(initial))
    final, age = np.asarray(final)[keep := (age > 0) & (final < 1.3)], age[keep]
    teff, logg = map(np.asarray, physics.cooling_tracks().teff_logg(final, age))
    near = abs(teff - 7000) < 1200
    parallax = rng.normal(20.1, 0.3, near.sum())  # so that its likelihood cancels
    absolute = physics.atmospheres().absolute_magnitudes(teff[near], logg[near], final[near])
    seen = np.asarray(absolute) + 5 * np.log10(100 / parallax)[:, None]
    fit = stats.norm.pdf(seen, [m.value for m in star.photometry.values()], np.hypot(0.02, 0.005))
    prior = stats.gamma.pdf(1e3 / parallax, 3, scale=1000) * 1e3 / parallax**2
    expected = np.log((fit.prod(axis=1) * prior).sum() / len(age))
    assert ln_evidence(wdjax.fit(star, PAPER, method="grid")) == pytest.approx(expected, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("depth", [0, 10])
def test_a_shared_distance_is_worth_the_priors_odds(depth):
    """Precise parallaxes: the one distance has the prior, and the other follows from it."""
    stars = [photographed(7000.0, 0.65, (20.0, 0.02)), photographed(8000.0, 0.62, (20.03, 0.02))]
    alone = sum(ln_evidence(wdjax.fit(star, PAPER, method="grid")) for star in stars)
    together = wdjax.fit_coeval(stars, PAPER, method="grid", depth=depth)
    apart = stats.norm.pdf(50 - 1e3 / 20.03, 0, 2**0.5 * np.hypot(0.05, depth))
    expected = together.attrs["ln_bayes_factor"] + np.log(apart / stats.gamma.pdf(50, 3, scale=1e3))
    assert ln_evidence(together) - alone == pytest.approx(expected, abs=0.05)


def test_models_are_compared_by_it(star):
    models = [PAPER, paper(ifmr="Salaris_2009"), paper(cooling="LaPlata_ONe")]
    found = wdjax.compare_models(star, models)["ln_evidence"]
    assert found[1] == pytest.approx(ln_evidence(wdjax.fit(star, models[1])), abs=0.002)
    assert found.mask.tolist() == [False, False, True]


def test_there_is_none_without_the_priors(star):
    light = Star((9000, 100), (7.5, 0.02))
    results = (
        wdjax.fit(star, PAPER, method="fast"),
        wdjax.fit(light, PAPER),
        wdjax.fit_coeval([star, light], PAPER, method="grid"),
    )
    assert [ln_evidence(result) is np.ma.masked for result in results] == [True] * 3
