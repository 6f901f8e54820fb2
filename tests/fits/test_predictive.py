import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import wdjax
from tests import simulation
from tests.paper import PAPER, paper
from wdjax import Star
from wdjax._results.inference_data import import_arviz

OTHER = Star((9000, 150), (8.1, 0.04), name="B")


def noise(result, name, truth=None):
    truth = result.posterior[name] if truth is None else truth
    return (result.posterior_predictive[name] - truth).values


def test_each_measurement_has_its_likelihood_and_its_replicas():
    star = Star((19250, 300, 900), (8.16, 0.084), mass=(0.7, 0.05))
    result = wdjax.fit(star, PAPER, method="grid")
    draws, found = result.posterior, result.log_likelihood
    assert list(found.data_vars) == ["pointwise"]
    assert found["measurement"].values.tolist() == ["teff", "logg", "mass"]
    np.testing.assert_allclose(found["pointwise"].sum("measurement"), found["data"])
    expected = stats.norm.logpdf(0.7, draws["final_mass"], 0.05)
    np.testing.assert_allclose(found["pointwise"].sel(measurement="mass"), expected)

    assert set(result.posterior_predictive.data_vars) == set(result.observed_data.data_vars)
    assert stats.kstest(noise(result, "logg").ravel() / 0.084, "norm").pvalue > 0.01
    teff = noise(result, "teff")
    assert (teff > 0).mean() == pytest.approx(0.25, abs=0.02)
    assert np.sqrt([(teff[teff > 0] ** 2).mean(), (teff[teff < 0] ** 2).mean()]) == pytest.approx(
        [300, 900], rel=0.06
    )


def test_correlated_errors_are_one_measurement(star):
    result = wdjax.fit(dataclasses.replace(star, corr=-0.7), PAPER, method="grid")
    assert result.log_likelihood["measurement"].values.tolist() == ["teff,logg"]
    np.testing.assert_allclose(
        result.log_likelihood["pointwise"][..., 0], result.log_likelihood["data"]
    )
    assert np.corrcoef(noise(result, "teff"), noise(result, "logg"))[0, 1] == pytest.approx(
        -0.7, abs=0.03
    )


def test_replicas_are_uncorrected_like_the_data():
    result = wdjax.fit(Star((9000, 50), (8.4, 0.02)), paper(correct_3d=True), "grid")
    assert result.posterior["logg"].mean() < 8.25
    assert result.posterior_predictive["logg"].mean() == pytest.approx(8.4, abs=0.01)


def test_each_band_is_a_measurement():
    logg = wdjax.physics.cooling_tracks().age_logg(0.7, 11000.0)[1]
    seen = simulation.magnitudes({"teff": 11000.0, "logg": logg, "final_mass": 0.7}, extinction=0.1)
    bands = {band: (value, 0.01) for band, value in seen.items()}
    star = Star(photometry=bands, parallax=(19.95, 0.02), extinction=0.1)
    result = wdjax.fit(star, paper(parallax_zero_point=-0.05), "grid")
    assert result.log_likelihood["measurement"].values.tolist() == ["parallax", "G", "BP", "RP"]
    again = result.posterior_predictive
    np.testing.assert_allclose(
        again["magnitude"].mean(("chain", "draw")), list(seen.values()), atol=0.005
    )
    assert (again["magnitude"].std(("chain", "draw")) > np.hypot(0.01, 0.005)).all()
    assert again["parallax"].mean() == pytest.approx(19.95, abs=0.003)


def test_members_measurements_are_apart(star):
    found = wdjax.fit_coeval([star, OTHER], PAPER, method="grid").log_likelihood
    assert found["measurement"].values.tolist() == ["0: teff", "0: logg", "B: teff", "B: logg"]
    np.testing.assert_allclose(
        found["pointwise"][..., 2:].sum("measurement"), found["data"].sel(star="B")
    )


@pytest.mark.slow
def test_a_member_is_predicted_from_those_that_share_its_errors(star):
    correlation = np.eye(4) + 0.5 * np.eye(4)[[2, 3, 0, 1]]
    result = wdjax.fit_coeval([star, OTHER], PAPER, method="grid", covariance=correlation)
    pulls = [
        (result.posterior[n] - result.observed_data[n]) / result.observed_data[f"{n}_err_low"]
        for n in ("teff", "logg")
    ]
    given_the_first = sum(stats.norm.logpdf(p[..., 1], 0.5 * p[..., 0], 0.75**0.5) for p in pulls)
    np.testing.assert_allclose(
        result.log_likelihood["pointwise"][..., 1], given_the_first - np.log(150 * 0.04)
    )
    assert np.corrcoef(noise(result, "teff")[0].T)[0, 1] == pytest.approx(0.5, abs=0.04)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("is_system", [False, True])
def test_arvizs_tools_run_on_a_stored_result(star, is_system, tmp_path):
    arviz, results = import_arviz(), {}
    for name in ("Cummings_2018_MIST", "Williams_2009"):
        model = paper(ifmr=name)
        found = (
            wdjax.fit_coeval([star, OTHER], model, method="grid")
            if is_system
            else wdjax.fit(star, model)
        )
        found.to_netcdf(str(tmp_path / f"{name}.nc"))
        results[name] = arviz.from_netcdf(str(tmp_path / f"{name}.nc"))
    result = results[name]
    assert arviz.loo(result, pointwise=True).pareto_k.size == (4 if is_system else 2)
    assert len(arviz.compare(results)) == 2
    if arviz.__version__.startswith("0."):
        pit = arviz.loo_pit(result, y="teff")
        axes = arviz.plot_ppc(
            result, var_names=["teff", "logg"], kind="cumulative", num_pp_samples=20
        )
        assert axes.size == 2
        assert arviz.plot_ppc(result, num_pp_samples=5).size >= 7
    else:
        pit = arviz.loo_pit(result, var_names="teff")["teff"]
        plot = arviz.plot_ppc_dist if is_system else arviz.plot_ppc_tstat
        assert set(plot(result, var_names=["teff", "logg"]).viz["plot"]) == {"teff", "logg"}
    assert np.size(pit) == 1 + is_system and np.all((pit > 0) & (pit < 1))
    plt.close("all")
