"""The stall, mergers by mass and the disc's history, against a direct sum of their definitions."""

import json
from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

import wdjax
from tests import direct_sum
from tests.direct_sum import AGES, STEP
from tests.paper import paper
from tests.references import agrees, interval
from wdjax import Star, physics
from wdjax._cli.main import main

pytestmark = pytest.mark.slow

OPTIONS = {"sfh": "disc", "max_age": 13.8, "merger_fraction": "by_mass", "stalled_fraction": 0.07}
MODEL = paper(**OPTIONS)
ON_THE_BRANCH = Star((13200, 300), (8.82, 0.04))
STARS = {
    "on the branch": ON_THE_BRANCH,
    "before it": Star((19000, 1200), (8.72, 0.06)),
    "after it": Star((8000, 150), (8.8, 0.04)),
    "at the least mass": Star((10300, 200), (8.62, 0.04)),
    "ordinary": Star((6500, 100), (8.03, 0.04)),
}
DISC = (0.1 + 0.9 / (1 + np.exp((AGES - 10.5) / 0.3))) * (AGES < 13.8)


def lost_time(mass, teff):
    stall_teff = 10300 * (17000 / 10300) ** ((mass - 1) / 0.2)
    return np.interp(mass, [1, 1.2], [8, 5.7]) * stats.norm.cdf(np.log(stall_teff / teff) / 0.06)


def after_a_merger(curve):
    edges = np.clip(np.r_[0, AGES], 0.1, 13.8) ** 0.3
    return np.convolve(curve, np.diff(edges) / np.ptp(edges))[: len(AGES)]


@cache
@jax.enable_x64(True)
def curves(star):
    """Return the age curve of each past, by whether it merged and by how long it has stalled."""
    tracks = physics.cooling_tracks()
    (teff, teff_error, _), (logg, logg_error, _) = star.teff, star.logg
    ends = np.asarray(tracks.mass_age(teff, logg + 5 * logg_error * np.array([-1, 1]))[0])
    mass, teffs = np.meshgrid(np.linspace(*ends, 50), teff + teff_error * np.linspace(-5, 5, 200))
    ages, loggs = map(np.asarray, tracks.age_logg(mass, teffs))
    likelihood = stats.norm.pdf(teffs, teff, teff_error) * stats.norm.pdf(loggs, logg, logg_error)

    initial_masses = direct_sum.INITIAL_MASSES[::2]
    offsets = (mass[0, :, None] - np.asarray(physics.ifmr().final_mass(initial_masses))) / 0.03
    births = direct_sum.BIRTHS[::2] * np.exp(-(offsets**2) / 2) * (abs(offsets) < 10 / 3)
    lifetimes = np.asarray(physics.lifetimes().lifetime(initial_masses))

    def curve(cooling_ages, shares):
        weights = likelihood * -np.gradient(cooling_ages, axis=0) * shares
        total_ages = cooling_ages[..., None] + lifetimes
        return np.histogram(total_ages, len(AGES), (0, 15), weights=weights[..., None] * births)[0]

    lost = lost_time(mass, teffs)
    stalls = np.interp(mass, [0.98, 1.02], [0, 0.07])
    merges = np.interp(mass, [0.6, 0.9], [0.1, 0.4])
    by_past = {}
    for has_merged, share in ((False, 1 - merges), (True, merges)):
        by_stall = {
            "none": curve(ages, share * (1 - stalls))
            + curve(ages + lost, share * stalls * (lost <= 0.01)),
            "short": curve(ages + lost, share * stalls * (lost > 0.01) * (lost <= 1)),
            "long": curve(ages + lost, share * stalls * (lost > 1)),
        }
        for stall, values in by_stall.items():
            by_past[has_merged, stall] = after_a_merger(values) if has_merged else values
    return by_past


def assert_is_the_direct_sum(row, star, weight=DISC):
    by_past = {past: curve * weight for past, curve in curves(star).items()}
    whole = sum(by_past.values())
    quiet = by_past[False, "none"]
    assert agrees(interval(row, "total_age"), direct_sum.reference(whole), "total_age")
    if quiet.sum() > 0.2 * whole.sum():
        assert agrees(interval(row, "undelayed_age"), direct_sum.reference(quiet), "total_age")
    younger = np.interp(row["total_age_lower_limit"], AGES + STEP / 2, whole.cumsum() / whole.sum())
    # Over 1,000 effective draws, chance leaves 0.023 here once in a thousand, and 0.052 in a half.
    assert younger == pytest.approx(0.05, abs=0.03)
    expected = {
        "p_merger": sum(curve.sum() for (has_merged, _), curve in by_past.items() if has_merged),
        "p_stalled": by_past[False, "long"].sum() + by_past[True, "long"].sum(),
        "p_delayed": whole.sum() - quiet.sum(),
    }
    for column, weight in expected.items():
        assert row[column] == pytest.approx(weight / whole.sum(), abs=0.052), column
    assert "not_converged" not in row["flags"]


@pytest.mark.parametrize("method", ["grid", "nuts"])
def test_stars_and_rows(method):
    rows = wdjax.fit_catalog(list(STARS.values()), MODEL, method, workers=1, progress=False)
    for star, row in zip(STARS.values(), rows, strict=True):
        assert_is_the_direct_sum(row, star)
    assert rows["p_stalled"][0] > 0.25 > 0.01 > rows["p_stalled"][1]

    result = wdjax.fit(ON_THE_BRANCH, MODEL, method)
    assert_is_the_direct_sum(wdjax.summary(result)[0], ON_THE_BRANCH)
    draws = {name: result.posterior[name].values.ravel() for name in result.posterior.data_vars}
    parts = draws["ms_age"] + draws["delay"] + draws["cooling_age"]
    assert parts == pytest.approx(draws["total_age"])
    is_stalled = draws["stall"] > 0
    lost = lost_time(draws["final_mass"], draws["teff"])
    assert draws["stall"][is_stalled] == pytest.approx(lost[is_stalled], abs=1e-4)


@pytest.mark.parametrize("method", ["grid", "nuts"])
def test_an_old_partner_says_that_it_stalled(method):
    partner = Star((5600, 80), (8.2, 0.04))
    result = wdjax.fit_coeval([ON_THE_BRANCH, partner], MODEL, method=method)
    row = wdjax.summary(result, members=True)[0]
    assert_is_the_direct_sum(row, ON_THE_BRANCH, DISC * sum(curves(partner).values()))
    assert row["p_stalled"] > 0.6

    quiet = curves(ON_THE_BRANCH)[False, "none"] * curves(partner)[False, "none"]
    assert quiet.sum() == 0
    (system,) = wdjax.summary(result)
    assert system["p_delayed"] == 1 and system["undelayed_age_median"] is np.ma.masked
    assert "not_converged" not in system["flags"]


def test_its_age_curve():
    curve = wdjax.ppl.AgeCurves([ON_THE_BRANCH], MODEL)
    expected = direct_sum.reference(sum(curves(ON_THE_BRANCH).values()) * (AGES < 13.8))
    assert expected["total_age_p45"] < curve.median[0] < expected["total_age_p55"]


def test_a_light_star_is_compiled_without_the_stall_and_reports_none():
    (tables,), *_ = wdjax.numpyro_model(STARS["ordinary"], MODEL).args
    assert [type(origin).__name__ for origin in tables.origins] == ["Alone", "Merger"]
    alone = wdjax.summary(wdjax.fit(STARS["ordinary"], MODEL, "grid"))[0]
    (row,) = wdjax.fit_catalog([STARS["ordinary"]], MODEL, "grid", progress=False)
    assert alone["ln_evidence"] == pytest.approx(row["ln_evidence"], abs=1e-6)
    assert alone["p_stalled"] == row["p_stalled"] == 0


def test_oxygen_neon_cores_do_not_stall(capsys):
    command = "fit --teff 15000 300 --logg 9 0.04 --cooling LaPlata_ONe --stalled-fraction 0.5"
    assert main(f"{command} --preset Kiman_2022 --method grid --json".split()) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["p_stalled"] == 0
    assert "--stalled-fraction has no effect: O/Ne" in printed.err


def test_simulated_stars_stall_as_defined():
    table = wdjax.simulate(40_000, paper(stalled_fraction=0.3, max_age=5))
    is_stalled = table["true_origin"] == "stalled_alone"
    assert table["true_final_mass"][is_stalled].min() > 0.98
    expected = lost_time(table["true_final_mass"], table["true_teff"]) * is_stalled
    assert np.asarray(table["true_stall"]) == pytest.approx(np.asarray(expected), abs=1e-6)
    heavy = is_stalled[table["true_final_mass"] > 1.02]
    assert stats.binomtest(int(heavy.sum()), len(heavy), 0.3).pvalue > 0.001
