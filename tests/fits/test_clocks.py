"""A companion's own age, by isochrones and by rotation."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom, norm

import wdjax
from tests import sky
from tests.paper import PAPER, paper
from wdjax import Companion, Model, Star, physics
from wdjax._inference.single.fit import fit_weighted
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.options import checked_options
from wdjax._model.weights import rotation
from wdjax._model.weights.registry import measured_weights
from wdjax._model.weights.weight import Tabulated

CLOCKS = paper(isochrones="MIST", gyrochronology=True)
PROCYON_A = sky.NEARBY_STARS["Procyon A"][0]
SIRIUS_A = sky.NEARBY_STARS["Sirius A"][0]
PROCYON_B = Star((7740, 50), mass=(0.592, 0.006), atmosphere="non-DA", name="B")
LIGHT = Star((9000, 100), (8.0, 0.03))
TURN_OFF = Companion(teff=(6400, 60), luminosity=(4.0, 0.15))


def flags_of(*members, model=CLOCKS):
    weights = measured_weights(model, calibrated(members, model))
    return [flag for weight in weights for flag in weight.flags]


def photographed(mass, age, parallax=20.0, extinction=0.0, **known):
    table = physics.isochrones()
    magnitudes = table.absolute_magnitudes(mass, age) + 5 * np.log10(100 / parallax)
    magnitudes += extinction * np.array([0.87, 1.08, 0.64, 0.87, 1.08, 0.64, 0.29, 0.18, 0.12])
    bands = {b: (float(magnitudes[k]), 0.003) for k, b in enumerate(("G", "BP", "RP"))}
    return Companion(photometry=bands, **{"parallax": (parallax, 0.02)} | known)


@pytest.mark.parametrize("name", ["MIST", "PARSEC"])
@pytest.mark.parametrize(("star", "age"), sky.NEARBY_STARS.values())
def test_nearby_stars_are_covered(star, age, name):
    low, _, high = sky.own_age(star, Model(isochrones=name))
    assert low < age < high < 5 * age


def test_the_weight_is_a_direct_sum_over_masses():
    ages = np.linspace(0.5, 7, 40)
    masses = np.linspace(1.0, 1.7, 2000)
    fehs = np.linspace(-0.8, 0.5, 14)
    teff, _, luminosity = physics.isochrones().teff_logg_luminosity(
        masses, ages[:, None], fehs[:, None, None]
    )
    by_teff = norm.pdf(np.log(teff / 6400), scale=np.hypot(60 / 6400, 0.015))
    error = np.hypot(0.15 / 4 / np.log(10), 0.03)
    alone, *paired = (
        norm.pdf(np.log10(luminosity / 4) + light, scale=error)
        for light in [0, *np.linspace(0.015, 0.286, 10)]
    )
    terms = by_teff * (0.75 * alone + 0.25 * np.mean(paired, axis=0)) * masses**-2.3
    expected = norm.pdf(fehs, -0.05, np.hypot(0.2, 0.05)) @ np.nansum(terms, axis=-1)
    (weight,) = measured_weights(CLOCKS, [TURN_OFF])
    np.testing.assert_allclose(np.exp(weight.ln_at(ages)), expected / expected.max(), atol=0.04)


def test_magnitudes_give_the_age_through_dust_and_a_zero_point():
    plain = sky.own_age(photographed(1.3, 3.5), CLOCKS)
    assert plain[0] < 3.5 < plain[2]
    dusty = photographed(1.3, 3.5, 5.0, 0.4)
    assert sky.own_age(dusty, CLOCKS)[1] > 1.3 * plain[1]
    dusty = replace(dusty, extinction=0.4, parallax=(4.5, 0.005))
    assert sky.own_age(dusty, replace(CLOCKS, parallax_zero_point=-0.5)) == pytest.approx(
        plain, 0.06
    )


def test_a_companion_takes_the_white_dwarfs_sightline():
    host = photographed(1.3, 3.5, 5.0, 0.4)
    sightline = {"parallax": host.parallax, "extinction": 0.4}
    star = Star(photometry={"G": (19, 0.01), "BP-RP": (0.3, 0.02)}, **sightline)
    weights = [
        measured_weights(CLOCKS, members)[0].ln_values
        for members in ([star, replace(host, parallax=None)], [replace(host, **sightline)])
    ]
    np.testing.assert_array_equal(*weights)
    without_dust = replace(star, extinction=None)
    assert calibrated([without_dust, replace(host, **sightline)], Model())[0].extinction == 0.4


@pytest.mark.parametrize(
    ("host", "flags"),
    [
        (Companion(teff=(9000, 100), logg=(8.0, 0.05)), ["no_isochrone"]),
        (Companion(teff=(9000, 100), luminosity=(1e-3, 1e-4)), ["no_isochrone"]),
        (Companion(teff=(30000, 500), logg=(5.7, 0.1)), ["no_isochrone"]),
        (Companion(teff=(4286, 30), luminosity=(170, 8)), ["isochrones_unused"]),
        (Companion(teff=(4900, 50), logg=(2.5, 0.1)), ["isochrones_unused"]),
        (Companion(teff=(22000, 500), logg=(4.25, 0.05)), ["isochrones_unused"]),
        (Companion(teff=(3000, 100), luminosity=(0.002, 0.0002)), []),
        (Companion(teff=(4700, 100), luminosity=(0.9, 0.05)), []),  # before the main sequence
        (Companion(teff=(4800, 100)), []),
        (
            Companion(photometry={"G": (13.7, 0.01), "BP-RP": (0.07, 0.01)}, parallax=(52, 1)),
            ["no_isochrone"],
        ),
    ],
)
def test_a_star_that_isochrones_cannot_date_gets_no_age(host, flags):
    assert sky.own_age(host) is None
    assert flags_of(host) == flags


def test_the_hyades(catalogues):
    share, count = sky.share_that_hold(sky.hyades_members(catalogues, 1, 5.5), 0.7)
    assert (share >= 0.9, count >= 70) == (True, True)
    assert all(sky.own_age(star) is None for star in sky.hyades_members(catalogues, 5.5, 20))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"photometry": {"V": (5, 0.1)}}, "The isochrones lack V"),
        ({"rotation_period": (8, 1)}, "needs the star's teff"),
        ({"extinction": 0.1}, "only with photometry"),
        ({"luminosity": (-0.3, 0.1)}, "outside the allowed range"),
        ({"teff": 5800}, "needs its error"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Companion(**arguments)


def test_photometry_needs_a_parallax_of_some_member():
    with pytest.raises(ValueError, match="photometry needs a parallax"):
        wdjax.fit_coeval([LIGHT, replace(photographed(1.3, 3.5), parallax=None)], CLOCKS)


def spinning(period, teff=5772, **known):
    return Companion(teff=(teff, 50), rotation_period=(period, 0.05 * period), **known)


@pytest.mark.slow
def test_rotation():
    alone = paper(gyrochronology=True)
    # HD 147513, to which gyrointerp itself gives 0.8 ± 0.2 Gyr.
    low, median, high = sky.own_age(spinning(8.5, 5858), alone, (16, 50, 84))
    assert (median, (high - low) / 2) == pytest.approx((0.8, 0.2), abs=0.07)
    for period in (25.4, 60):
        low, median, high = sky.own_age(spinning(period), alone)
        assert (3 < low < 4.57, high > 14) == (True, True)
        assert flags_of(spinning(period)) == ["rotation_limit"]
    for host in (spinning(3, 6800), spinning(60, 3300), spinning(30, luminosity=(3.5, 0.1))):
        assert flags_of(host) == ["rotation_unused"]
    by_colour = photographed(0.9, 1.0, rotation_period=(11.5, 0.3))
    assert sky.own_age(by_colour, alone)[1] == pytest.approx(1.0, abs=0.25)


@pytest.mark.slow
def test_gyrointerp_leaves_the_process_and_the_home_alone(tmp_path):
    code = (
        "import logging, sys; from wdjax._physics.spin_down import spin_down; spin_down(); "
        "assert 'gyrointerp' not in sys.modules and not logging.root.handlers"
    )
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"HOME": str(tmp_path)}, check=True
    )
    assert not list(tmp_path.glob("*gyrointerp*"))


def test_without_gyrointerp_a_period_is_refused(monkeypatch):
    monkeypatch.setattr(rotation, "has_gyrointerp", lambda: False)
    with pytest.raises(ValueError, match=r"pip install 'wdjax\[rotation\]'"):
        wdjax.fit_coeval([LIGHT, spinning(8.5)], CLOCKS)


def test_a_clock_that_is_off_says_so():
    assert flags_of(spinning(8.5), model=PAPER) == ["isochrones_unused", "rotation_unused"]


@pytest.mark.slow
def test_procyon():
    result = wdjax.fit_coeval([PROCYON_B, PROCYON_A], method="grid")
    dwarf, host = wdjax.summary(result, members=True)
    assert 1.8 < host["total_age_median"] < 3.1
    assert dwarf["own_total_age_median"] > 5
    assert host["own_total_age_median"] == pytest.approx(2.16, abs=0.1)
    assert "Dotter 2016, ApJS 222, 8" in wdjax.citations(result)
    methods = " ".join(wdjax.citations(result, "methods").split())
    assert ("MIST isochrones" in methods, "rotation" in methods) == (True, False)


@pytest.mark.slow
def test_nuts_and_the_grid_give_the_product_of_the_two_clocks(tmp_path):
    alone = wdjax.fit(LIGHT, PAPER, "grid").posterior["total_age"].values.ravel()
    (weight,) = measured_weights(CLOCKS, [TURN_OFF])
    expected = np.percentile(
        alone, [16, 50, 84], weights=np.exp(weight.ln_at(alone)), method="inverted_cdf"
    )
    for method in ("nuts", "grid"):
        result = wdjax.fit_coeval([LIGHT, TURN_OFF], CLOCKS, method=method)
        found = [np.mean(result.posterior["total_age"] < age) for age in expected]
        assert found == pytest.approx([0.16, 0.5, 0.84], abs=0.05)
        assert result.attrs["flags"] == ""
    result.to_netcdf(tmp_path / "fit.nc")
    legend = wdjax.plot.system(tmp_path / "fit.nc").axes[0].get_legend_handles_labels()[1]
    assert legend == ["Shared age", "Own age", "Companion's own age"]


@pytest.mark.slow
def test_the_mean_of_a_broad_weight_gives_what_its_integrals_do(monkeypatch):
    model = Model()
    hosts = [TURN_OFF, SIRIUS_A, PROCYON_A, spinning(8.5), spinning(25.4)]
    dwarfs = [LIGHT, Star((20000, 300), (8.4, 0.03)), Star((6000, 60), (8.2, 0.03))]
    stars = dict(enumerate(star for star in dwarfs for _ in hosts))
    weights = {k: measured_weights(model, [hosts[k % len(hosts)]]) for k in stars}

    def fits():
        outcome = fit_weighted(stars, weights, checked_options(model, "grid", 0), None)
        return {n: own.fit_at(k) for own in outcome.fits for k, n in enumerate(own.numbers)}

    quick = fits()
    monkeypatch.setattr(Tabulated, "is_broad", False)
    for number, exact in fits().items():
        found = quick[number]
        assert found.ln_evidence == pytest.approx(exact.ln_evidence, abs=0.1, rel=0.01)
        assert found.p_undated == pytest.approx(exact.p_undated, abs=0.02)
        for name in ["cooling_age", "final_mass"] + ["total_age"] * (exact.p_undated < 0.9):
            levels = np.percentile(getattr(exact.draws, name), [16, 50, 84])
            shares = [np.mean(getattr(found.draws, name) < level) for level in levels]
            assert shares == pytest.approx([0.16, 0.5, 0.84], abs=0.04), (number, name)


@pytest.mark.slow
def test_clocks_that_disagree_are_flagged_and_a_clusters_are_not_used():
    old = Star((5200, 60), (8.3, 0.03))
    result = wdjax.fit_coeval([old, SIRIUS_A], CLOCKS, method="grid")
    assert result.attrs["ln_bayes_factor"] < -3
    assert "not_coeval" in result.attrs["flags"]
    crowd = [replace(TURN_OFF, teff=(teff, 60)) for teff in (6300, 6400, 6500, 6600)]
    for members, selection in (([TURN_OFF], "cluster"), (crowd, None)):
        result = wdjax.fit_coeval([LIGHT, *members], CLOCKS, selection, "grid")
        assert "isochrones_unused" in result.attrs["flags"]
        assert "companion_age" not in result.sample_stats


@pytest.mark.slow
def test_intervals_cover_on_simulated_pairs():
    """The hosts have the model's errors and partners. Only those that it dates are counted."""
    rng = np.random.default_rng(0)
    dwarfs = wdjax.simulate(4000, CLOCKS, errors={"teff": "1%", "logg": 0.02})
    ages = np.asarray(dwarfs["true_total_age"])
    masses = 0.9 * rng.uniform(size=len(ages)) ** (-1 / 1.3)
    fehs = rng.normal(-0.05, 0.2, len(ages))
    teff, _, luminosity = map(
        np.array, physics.isochrones().teff_logg_luminosity(masses, ages, fehs)
    )
    teff *= np.exp(rng.normal(0, np.hypot(0.01, 0.015), len(ages)))
    light = rng.uniform(0, np.log10(2), len(ages)) * (rng.uniform(size=len(ages)) < 0.25)
    luminosity *= 10 ** (light + rng.normal(0, np.hypot(0.03, 0.03 / np.log(10)), len(ages)))
    rows = np.flatnonzero((teff > 5700) & (luminosity > 1.5))[:200]

    table = {
        f"wd_{name}": np.array(dwarfs[name][rows])
        for name in ("teff", "teff_err", "logg", "logg_err")
    }
    table |= {"ms_teff": teff[rows], "ms_teff_err": 0.01 * teff[rows]}
    table |= {"ms_lum": luminosity[rows], "ms_lum_err": 0.03 * luminosity[rows]}
    _, hosts = wdjax.fit_coeval_catalog(
        table, model=CLOCKS, method="grid", hosts=True, workers=1, progress=False
    )
    misses = ages[rows] - hosts["total_age_median"]
    is_covered = (-hosts["total_age_err_low"] < misses) & (misses < hosts["total_age_err_high"])
    low, high = binom.interval(0.999, len(rows), 0.68)
    assert len(rows) == 200
    assert low <= is_covered.sum() <= high
    is_above_limit = ages[rows] > hosts["total_age_lower_limit"]
    assert is_above_limit.sum() >= binom.ppf(0.001, len(rows), 0.95)
