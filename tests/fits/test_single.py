import json
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy import constants

import wdjax
from tests.paper import PAPER, paper
from wdjax import Star
from wdjax._results.inference_data import import_arviz


def flags(star, model=PAPER, method="grid"):
    return set(wdjax.summary(wdjax.fit(star, model, method))["flags"][0].split(",")) - {""}


@pytest.mark.parametrize("method", ["nuts", "grid", "fast"])
def test_result_is_whole_repeatable_and_survives_netcdf(star, method, tmp_path):
    model = paper(feh=-0.5, sfh="constant")
    result = wdjax.fit(star, model, method, seed=3)
    draws = result.posterior
    np.testing.assert_allclose(draws["total_age"], draws["ms_age"] + draws["cooling_age"])
    assert (
        draws["total_age"].attrs["units"] == json.loads(result.attrs["units"])["total_age"] == "Gyr"
    )
    assert paper(**json.loads(result.attrs["model"])) == model
    assert (result.attrs["seed"], result.attrs["format_version"]) == (3, 1)
    chi2 = ((draws["teff"] - 19250) / 500) ** 2 + ((draws["logg"] - 8.16) / 0.084) ** 2
    np.testing.assert_allclose(
        result.log_likelihood["data"], -chi2 / 2 - np.log(2 * np.pi * 500 * 0.084)
    )
    assert result.observed_data["teff_err_low"] == 500

    for seed in (3, 4):
        again = wdjax.fit(star, model, method, seed).posterior["total_age"]
        assert np.array_equal(again, draws["total_age"]) == (seed == 3)
    result.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = import_arviz().from_netcdf(str(tmp_path / "fit.nc"))
    assert wdjax.summary(loaded).pformat(max_width=-1) == wdjax.summary(result).pformat(
        max_width=-1
    )
    assert import_arviz().summary(loaded, var_names=["total_age"]) is not None


def test_summary_has_the_columns_and_takes_percentiles(star):
    result = wdjax.fit(star, PAPER, method="grid")
    table = wdjax.summary(result, (5, 95))
    assert table.colnames[:3] == ["ms_age_median", "ms_age_err_low", "ms_age_err_high"]
    assert table.colnames[15:20] == ["method", "flags", "r_hat", "ess", "divergences"]
    assert table.colnames[20:22] == ["retries", "ln_evidence"]
    assert table.colnames[22::3] == [
        "radius_median",
        "luminosity_median",
        "undelayed_age_median",
        "total_age_lower_limit",
    ]
    assert table["final_mass_err_low"].unit == "solMass"
    assert table["r_hat"].mask[0]
    high = table["total_age_median"][0] + table["total_age_err_high"][0]
    assert high == pytest.approx(np.percentile(result.posterior["total_age"], 95))
    with pytest.raises(ValueError, match="below 50"):
        wdjax.summary(result, (0.16, 0.84))


@pytest.mark.parametrize("method", ["nuts", "grid", "fast"])
@pytest.mark.parametrize("logg", [8.16, 7.5])
def test_radius_and_luminosity(method, logg):
    result = wdjax.fit(Star((19250, 500), (logg, 0.05)), PAPER, method=method)
    mass, teff, logg = (result.posterior[name].values for name in ("final_mass", "teff", "logg"))
    radius = np.sqrt(constants.GM_sun * mass / (10**logg * u.cm / u.s**2))
    luminosity = 4 * np.pi * radius**2 * constants.sigma_sb * (teff * u.K) ** 4
    for name, expected in (("radius", radius), ("luminosity", luminosity)):
        found = result.posterior[name]
        np.testing.assert_allclose(found, expected.to_value(found.attrs["units"]), rtol=1e-4)
        median = wdjax.summary(result)[f"{name}_median"].quantity
        assert u.allclose(median, np.median(expected), rtol=1e-4)


def test_an_ordinary_star_raises_no_warning(star):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert wdjax.summary(wdjax.fit(star, PAPER))["flags"][0] == ""


@pytest.mark.parametrize(
    ("teff", "logg", "model", "expected"),
    [
        ((9000, 100), (7.5, 0.02), {}, {"outside_ifmr", "extreme_mass"}),
        ((9000, 100), (7.87, 0.002), {}, {"outside_ifmr"}),
        ((9000, 100), (7.91, 0.01), {}, {"ifmr_extrapolated", "prior_dominated"}),
        ((20000, 200), (8.7, 0.02), {}, {"massive_progenitor"}),
        ((20000, 200), (8.7, 0.02), {"ifmr": "Cummings_2018_PARSEC"}, set()),
        (
            (42700, 800),
            (9.2, 0.07),
            {},
            {"extreme_mass", "ifmr_extrapolated", "massive_progenitor", "track_edge"},
        ),
        ((4000, 20), (8.3, 0.01), {"max_age": 5}, {"poor_fit"}),
    ],
)
def test_cautions(teff, logg, model, expected):
    found = flags(Star(teff, logg), paper(**model))
    assert found >= expected if "max_age" in model else found == expected


def test_outside_the_ifmr_there_is_no_total_age_unless_forced():
    star = Star((9000, 100), (7.8, 0.05), name="light")
    with pytest.warns(wdjax.FitWarning, match="light: No single star"):
        row = wdjax.summary(wdjax.fit(star, PAPER))[0]
    assert row["method"] == "fast"
    assert row["total_age_median"] is np.ma.masked
    assert row["final_mass_median"] == pytest.approx(0.485, abs=0.01)
    forced = wdjax.summary(wdjax.fit(star, paper(force_total_age=True)))[0]
    assert forced["total_age_median"] > 5
    assert "outside_ifmr" in forced["flags"]


@pytest.mark.parametrize(
    ("teff", "logg"),
    [((9000, 100), (7.5, 0.05)), ((9000, 500), (7.2, 0.3)), ((35000, 15000), (7.4, 0.3))],
)
def test_outside_the_ifmr_draws_are_the_measurements_that_fall_on_the_tracks(teff, logg):
    rng = np.random.default_rng(0)
    drawn = [np.abs(rng.normal(*measured, 40_000)) for measured in (teff, logg)]
    mass, age = map(np.asarray, wdjax.physics.cooling_tracks("DA").mass_age(*drawn))
    draws = wdjax.fit(Star(teff, logg), PAPER).posterior
    for name, values in (("final_mass", mass[age >= 3e-4]), ("cooling_age", age[age >= 3e-4])):
        shares = [np.mean(values < x) for x in np.percentile(draws[name], [2, 16, 50, 84, 98])]
        np.testing.assert_allclose(shares, [0.02, 0.16, 0.5, 0.84, 0.98], atol=0.015)


def test_the_fast_method_invents_no_age_when_no_draw_survives():
    assert "outside_ifmr" in flags(Star((9000, 20), (7.9, 0.002)), method="fast")


@pytest.mark.parametrize(
    ("teff", "logg", "message"),
    [
        (1e4, 9.6, r"logg = 9.6 .* span 6.9\d to 9.3\d"),
        (1200, 8, r"teff = 1200 .* span 14"),
        (1.2e5, 8, "teff"),
    ],
)
def test_a_point_off_the_tracks_names_the_range(teff, logg, message):
    with pytest.raises(ValueError, match=message):
        wdjax.fit(Star((teff, 100), (logg, 0.1)), PAPER)


@pytest.mark.slow
def test_import_is_light_and_fits_leave_precision_alone():
    script = (
        "import sys, wdjax, wdjax._cli.main; assert not {'jax', 'numpy'} & set(sys.modules);"
        "import jax; wdjax.fit(wdjax.Star((19250, 500), (8.16, 0.084)), method='grid');"
        "assert jax.numpy.ones(1).dtype == 'float32'"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == ""
    )


def test_compare_models_tabulates_the_spread(star):
    table = wdjax.compare_models(
        star, [PAPER, paper(lifetimes="PARSEC"), paper(cooling="LaPlata_ONe")]
    )
    assert table["flags"][2] == "off_tracks"
    assert "lifetimes=PARSEC" in table["model"][1]
    assert table.meta["spread"]["total_age"] == pytest.approx(np.ptp(table["total_age_median"][:2]))


def test_citations_follow_the_model():
    works = " ".join(
        wdjax.citations(paper(ifmr="ElBadry_2018", lifetimes="PARSEC", correct_3d=True))
    )
    assert all(name in works for name in ("Kiman", "El-Badry", "Bressan", "Tremblay", "Bédard"))
    assert "Choi" not in works


def test_importing_arviz_from_several_threads_silences_no_other_warning(monkeypatch):
    def import_module(name):
        warnings.warn("\nArviZ is undergoing a major refactor", FutureWarning, 1)
        warnings.warn("the user's own", FutureWarning, 1)
        time.sleep(0.02)

    slow_import = SimpleNamespace(import_module=import_module)
    monkeypatch.setattr("wdjax._results.inference_data.importlib", slow_import)
    with warnings.catch_warnings(record=True) as seen, ThreadPoolExecutor(4) as threads:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        list(threads.map(lambda _: import_arviz(), range(4)))
        assert warnings.filters == before
    assert [str(own.message) for own in seen] == ["the user's own"] * 4
