"""What a NumPyro user expects of a fit: its options, its statistics, a prior, and an end."""

import json
import signal
import subprocess
import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wdjax
from tests import direct_sum
from tests.paper import PAPER, paper
from tests.references import agrees, interval, pairs
from wdjax import Star
from wdjax._cli.main import main
from wdjax._inference import convergence
from wdjax._inputs.options import NutsOptions

PAIR = [Star((8434, 86), (8.344, 0.021)), Star((7796, 79), (8.064, 0.021))]
SETTINGS = {"num_samples": 333, "num_warmup": 40, "num_chains": 3}


@pytest.mark.parametrize("is_system", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_numpyros_options_and_arvizs_statistics(is_system):
    fit, stars = (wdjax.fit_coeval, PAIR) if is_system else (wdjax.fit, PAIR[0])
    usual = fit(stars, PAPER).sample_stats
    result = fit(stars, PAPER, **SETTINGS, target_accept_prob=0.97)
    assert result.posterior["total_age"].shape == (3, 333)
    assert result.posterior.attrs["num_warmup"] == 40
    careful = result.sample_stats
    assert careful["step_size"].mean() < 0.7 * usual["step_size"].mean()
    assert careful["acceptance_rate"].mean() > 0.93
    assert (careful["energy"] + careful["lp"] >= 0).all()  # which is the kinetic energy


def test_a_table_takes_the_options_and_other_methods_refuse_them(star, tmp_path, capsys):
    stars = [star, Star((9000, 100), (7.3, 0.02))]  # the second has no progenitor
    wdjax.fit_catalog(stars, PAPER, draws=tmp_path / "draws.nc", progress=False, **SETTINGS)
    with wdjax._io.paths.open_posterior(tmp_path / "draws.nc") as draws:
        assert (draws.sizes["chain"], draws.sizes["draw"]) == (3, 333)
        assert np.isfinite(draws["cooling_age"]).all()
    with pytest.raises(ValueError, match=r"--num-chains \(num_chains=\) applies to NUTS"):
        wdjax.fit(star, PAPER, "grid", num_chains=2)
    with pytest.raises(ValueError, match="num_samples = 5 must be a whole number from 20"):
        wdjax.fit(star, PAPER, num_samples=5)

    command = "fit --teff 19250 500 --logg 8.16 0.084 --preset Kiman_2022 --json"
    assert main([*command.split(), "--num-samples", "3000", "--num-chains", "2"]) == 0
    assert json.loads(capsys.readouterr().out)["ess"] > 3000


def test_each_retry_doubles_the_work_until_the_bound():
    def attempts(has_diverged, steps):
        retries = convergence.Retries(NutsOptions(500, 50))
        tunings = []
        for attempt in retries:
            tunings.append([values.item() for values in attempt.tunings])
            retries.record(np.array([False]), np.array([has_diverged]), np.array([steps]))
        return np.array(tunings)

    assert attempts(False, 3)[:, 1].tolist() == [1, 2, 4, 8, 16, 32]
    assert attempts(False, 100)[:, 1].tolist() == [1, 2]
    assert attempts(True, 3)[:3].ravel() == pytest.approx(
        [50, 1, 0.8, 100, 1, 0.95, 200, 1, 0.9875]
    )


def test_a_fit_that_misses_its_diagnostics_is_retried_and_says_so(star, monkeypatch):
    assert "run again" not in wdjax.citations(wdjax.fit(star, PAPER), "methods")
    monkeypatch.setattr(convergence, "MOST_R_HAT", 0.5)
    with pytest.warns(wdjax.FitWarning, match="method grid"):
        result = wdjax.fit(star, PAPER, num_samples=100)
    row = wdjax.summary(result)[0]
    assert (row["flags"], row["retries"]) == ("not_converged", convergence.MOST_RETRIES)
    assert "run again" in wdjax.citations(result, "methods")


@pytest.mark.slow
@pytest.mark.parametrize("fit", ["fit(star, model,", "fit_catalog([star] * 300, model,"])
def test_ctrl_c_ends_a_long_run(fit):
    code = f"""
import signal, wdjax
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
star, model = wdjax.Star((19250, 500), (8.16, 0.084)), wdjax.Model.preset("Kiman_2022")
wdjax.{fit} num_warmup=0, num_samples=20, num_chains=1)
print(flush=True)
wdjax.{fit} num_warmup=10**12)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(3)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


@pytest.mark.parametrize("members", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_prior_group_is_the_models_prior(members):
    result = wdjax.fit(PAIR[0], PAPER) if members == 1 else wdjax.fit_coeval(PAIR, PAPER)
    prior = result.prior
    assert set(prior.data_vars) == set(result.posterior.data_vars)
    np.testing.assert_allclose(
        (prior["ms_age"] + prior["cooling_age"] - prior["total_age"]), 0, atol=1e-9
    )
    running = np.cumsum(direct_sum.remnants() ** members)
    ages = prior["total_age"].values.ravel()
    test = stats.kstest(ages, lambda age: np.interp(age, direct_sum.AGES, running / running[-1]))
    assert test.pvalue > 1e-3
    panel = wdjax.plot.posteriors(result).axes[2]
    assert "prior" in [line.get_label() for line in panel.lines]
    plt.close("all")


@pytest.mark.slow
def test_the_prior_has_each_origin():
    prior = wdjax.fit(PAIR[0], paper(merger_fraction=0.3, low_mass_fraction=0.1), "grid").prior
    # Stripped stars are flat from 0.2 to 0.525 Msun, and no others are below 0.42.
    assert (prior["final_mass"] < 0.42).mean() == pytest.approx(0.1 * 0.22 / 0.325, abs=0.03)
    assert 0.1 < (prior["delay"] > 0).mean() < 0.3  # many mergers are yet to happen


@pytest.mark.slow
def test_the_grids_answer_for_a_system_does_not_depend_on_the_seed():
    model = paper(ifmr="Marigo_2020")
    stars = [Star((12568, 150), (8.29, 0.02)), Star((11551, 150), (8.2, 0.02))]
    rows = [wdjax.summary(wdjax.fit_coeval(stars, model, None, "grid", seed))[0] for seed in (0, 1)]
    assert interval(rows[0], "total_age") == interval(rows[1], "total_age")


@pytest.mark.slow
def test_nuts_weighs_two_modes_of_a_pairs_age_as_the_grid_does():
    model = paper(ifmr="Marigo_2020")
    for stars, _ in pairs()[:8]:
        nuts, grid = (wdjax.fit_coeval(stars, model, method=method) for method in ("nuts", "grid"))
        assert "not_converged" not in nuts.attrs["flags"]
        quartiles = np.percentile(grid.posterior["total_age"], [25, 50, 75])
        shares = [float((nuts.posterior["total_age"] < age).mean()) for age in quartiles]
        assert shares == pytest.approx([0.25, 0.5, 0.75], abs=2.1 / nuts.attrs["ess"] ** 0.5)


@pytest.mark.slow
def test_a_real_pair_of_unknown_atmospheres_ends_and_agrees_with_the_grid(catalogues):
    table = pd.read_csv(catalogues / "wide_pairs_100pc.csv").drop(columns="spectype")
    table = table[table["name"].isin(["EGGR 462", "EGGR 463"])]
    model = wdjax.Model.preset("Empirical_2027")
    nuts, grid = (
        wdjax.fit_coeval(wdjax.read_stars(table, model), model, method=method)
        for method in ("nuts", "grid")
    )
    row = wdjax.summary(nuts)[0]
    assert "not_converged" not in row["flags"]
    ages = grid.posterior["total_age"]
    reference = {f"total_age_p{level}": np.percentile(ages, level) for level in range(101)}
    assert agrees(interval(row, "total_age"), reference, "total_age")
