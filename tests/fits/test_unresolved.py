"""Unresolved pairs, against a direct sum over the mass, Teff, distance and partner's light."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

import wdjax
from tests import direct_sum
from tests.direct_sum import AGES, BIRTHS, INITIAL_MASSES, STEP
from tests.paper import paper
from tests.references import agrees, as_reference, interval
from tests.simulation import MAGNITUDE_ERROR as ERROR
from tests.simulation import seen_at_40_pc
from wdjax import physics

pytestmark = pytest.mark.slow

FRACTION = 0.3
MODEL = paper(unresolved_fraction=FRACTION, magnitude_floor=0, force_total_age=True)
PARTNERS = 0.2 + 0.553 * (np.arange(40) + 0.5) / 40
MASSES = np.arange(0.2025, 1.1, 0.005)


ORDINARY = seen_at_40_pc(0.7, 8000.0)
BRIGHT = seen_at_40_pc(0.66, 8000.0, 0.4)
STARS = [ORDINARY, BRIGHT, seen_at_40_pc(0.55, 8000.0, 0.7), seen_at_40_pc(0.6, 8000.0, 0.3, 2.0)]


@jax.enable_x64(True)
def _of_progenitors(masses):
    """Return the remnants per birth and unit mass, by final mass and initial mass."""
    offsets = masses[:, None] - np.asarray(physics.ifmr().final_mass(INITIAL_MASSES))
    return stats.truncnorm.pdf(offsets, -10 / 3, 10 / 3, scale=0.03) * BIRTHS


@cache
@jax.enable_x64(True)
def lifetimes():
    return np.asarray(physics.lifetimes().lifetime(INITIAL_MASSES))


@cache
def per_birth():
    """Return the white dwarfs that are on the tracks' masses, to each birth of the last 15 Gyr."""
    remnants = _of_progenitors(np.arange(0.201, 1.3, 0.002)).sum(axis=0) * 0.002
    return remnants @ (15 - lifetimes()).clip(0) / 15


@cache
@jax.enable_x64(True)
def cells(star):
    """Return the distances and cooling ages, and by those the likelihood alone and in a pair."""
    parallax, error, _ = star.parallax
    distances = 1e3 / (parallax + error * np.linspace(-4.5, 4.5, 25 if error < 1 else 150))
    mass, teff = np.meshgrid(MASSES, np.linspace(7200, 8900, 60))
    ages, logg = map(np.asarray, physics.cooling_tracks().age_logg(mass, teff))
    absolute = np.asarray(physics.atmospheres().absolute_magnitudes(teff, logg, mass))
    moduli = np.array([own.value for own in star.photometry.values()]) - absolute
    by_colour = np.exp(-1.5 * moduli.var(axis=-1) / ERROR**2) * -np.gradient(ages, axis=0)

    def likelihood(added):
        miss = moduli.mean(axis=-1) + added - 5 * np.log10(distances / 10)[:, None, None]
        return by_colour * np.exp(-1.5 * miss**2 / ERROR**2)

    return distances, ages, likelihood(0), sum(map(likelihood, PARTNERS)) / len(PARTNERS)


def sightline(star):
    """Return the prior and the parallax's likelihood, at each of the star's distances."""
    distances = cells(star)[0]
    parallax, error, _ = star.parallax
    return (
        distances**4 * np.exp(-distances / 1e3) * stats.norm.pdf(1e3 / distances, parallax, error)
    )


def pair_masses():
    return FRACTION * per_birth() * stats.truncnorm.pdf(MASSES, -0.35 / 0.15, 5, 0.55, 0.15)


def posterior(star):
    """Return it over the cells, for a star on its own and for a pair."""
    _, ages, alone, in_a_pair = cells(star)
    progenitors = np.einsum(
        "mi,tmi->tm", _of_progenitors(MASSES), ages[..., None] + lifetimes() < 15
    )
    weights = sightline(star)[:, None, None]
    return weights * alone * (1 - FRACTION) * progenitors, weights * in_a_pair * pair_masses()


def age_curves(star):
    """Return them by distance and total age, for a star on its own and for a pair."""
    _, ages, alone, in_a_pair = cells(star)
    by_life = [
        np.histogram(lifetimes(), len(AGES), (0, 15), weights=own)[0]
        for own in _of_progenitors(MASSES)
    ]
    lives = np.arange(len(AGES)) - np.round(ages[..., None] / STEP).astype(int)
    remnants = (
        np.array(by_life)[np.arange(len(MASSES))[:, None], lives.clip(0)] * (lives >= 0) / STEP
    )
    any_age = pair_masses()[:, None] * (ages[..., None] < AGES) / (15 - ages[..., None])
    return np.tensordot(alone, (1 - FRACTION) * remnants), np.tensordot(in_a_pair, any_age)


@pytest.mark.parametrize("method", ["grid", "nuts"])
def test_stars(method):
    chances = []
    for star in STARS:
        alone, in_a_pair = posterior(star)
        distances, ages, *_ = cells(star)
        values = np.broadcast_arrays(distances[:, None, None], ages, MASSES)
        draws = dict(zip(("distance", "cooling_age", "final_mass"), values, strict=True))
        expected = as_reference(draws, draws, alone + in_a_pair)
        chances.append(in_a_pair.sum() / (alone + in_a_pair).sum())

        result = wdjax.fit(star, MODEL, method)
        (row,) = wdjax.summary(result)
        assert row["p_unresolved"] == pytest.approx(chances[-1], abs=0.01)
        assert result.sample_stats["unresolved"].mean() == pytest.approx(chances[-1], abs=0.012)
        for name in ("cooling_age", "final_mass", *["distance"] * (star.parallax.error > 1)):
            assert agrees(interval(row, name), expected, name), name
        assert "not_converged" not in row["flags"]
        replicated = result.posterior_predictive["magnitude"].mean(("chain", "draw"))
        assert abs(replicated - result.observed_data["magnitude"]).max() < ERROR
    assert chances[0] < 0.3 < 0.5 < chances[1] < 0.95 < chances[2]


@pytest.mark.parametrize("method", ["grid", "nuts"])
def test_a_wide_pair_at_one_distance(method):
    first, second = age_curves(BRIGHT), age_curves(ORDINARY)
    others = sum(second) * sightline(BRIGHT)[:, None]
    whole = (sum(first) * others).sum(axis=0)

    result = wdjax.fit_coeval([BRIGHT, ORDINARY], MODEL, method=method)
    row = wdjax.summary(result, members=True)[0]
    assert agrees(interval(row, "total_age"), direct_sum.reference(whole), "total_age")
    assert row["p_unresolved"] == pytest.approx((first[1] * others).sum() / whole.sum(), abs=0.04)
    assert "not_converged" not in row["flags"]


def test_teff_and_logg_see_no_partner(star):
    masses, _, weights = direct_sum.cells(star)
    as_a_pair = weights @ np.interp(masses, MASSES, pair_masses())
    alone = (1 - FRACTION) * weights @ _of_progenitors(masses) @ (lifetimes() < 14.9)
    row = wdjax.summary(wdjax.fit(star, MODEL, "grid"))[0]
    assert row["p_unresolved"] == pytest.approx(as_a_pair / (as_a_pair + alone), abs=0.01)


def test_simulated_pairs_are_brighter_by_their_partners():
    table = wdjax.simulate(3000, paper(unresolved_fraction=0.3, max_age=2), bands=["G", "BP-RP"])
    is_pair = table["true_origin"] == "unresolved"
    assert stats.binomtest(int(is_pair.sum()), len(table), 0.3).pvalue > 0.001 / 3
    assert table["true_total_age"].mask.tolist() == is_pair.tolist()
    assert (
        stats.kstest(table["true_partner_light"][is_pair], "uniform", (0.2, 0.553)).pvalue
        > 0.001 / 3
    )
    with jax.enable_x64(True):
        truths = (np.asarray(table[f"true_{name}"]) for name in ("teff", "logg", "final_mass"))
        absolute = np.asarray(physics.atmospheres(["G"]).absolute_magnitudes(*truths))[:, 0]
    expected = absolute + 5 * np.log10(table["true_distance"] / 10) - table["true_partner_light"]
    assert (
        stats.kstest(table["G"] - expected, "norm", (0, np.hypot(0.01, 0.005))).pvalue > 0.001 / 3
    )
