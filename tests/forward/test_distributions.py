"""A volume's luminosity and mass functions."""

import numpy as np
import pytest
from astropy.table import Table
from scipy import stats

import wdjax
from tests.paper import PAPER, paper
from wdjax._cli.main import main

pytestmark = pytest.mark.slow

YOUNG = paper(sfh="exponential:-3", force_total_age=True)
ERRORS = {"teff": "0.5%", "logg": 0.01}
MAGNITUDES = [5, 11, 12, 13, 14, 15, 25]


@pytest.fixture(scope="module")
def volume():
    return wdjax.simulate(450, YOUNG, 1, errors=ERRORS)


def chance_of(counts):
    expected = counts["model_count"] * counts["count"].sum() / counts["model_count"].sum()
    return stats.chisquare(counts["count"], expected).pvalue


def test_the_right_history_matches_the_counts_and_a_wrong_one_does_not(volume):
    fits = [wdjax.fit_catalog(volume, model, "grid", progress=False) for model in (YOUNG, PAPER)]
    right, wrong = (wdjax.luminosity_function(fit, MAGNITUDES) for fit in fits)
    true = np.histogram(4.74 - 2.5 * np.log10(volume["true_luminosity"]), MAGNITUDES)[0]
    assert right["count"].tolist() == pytest.approx(true, abs=6)
    assert chance_of(right) > 0.001 / 2 and chance_of(wrong) < 1e-6
    assert chance_of(wdjax.mass_function(fits[0], [0.2, 0.6, 0.65, 0.8, 1.3])) > 0.001 / 2


def test_a_history_is_judged_by_what_it_learned(volume, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    volume.write("volume.ecsv")
    assert main(["sfh", "volume.ecsv", "--preset", "Kiman_2022", "-o", "sfh.nc"]) == 0
    bins = " ".join(map(str, MAGNITUDES))
    assert main(f"luminosity sfh.nc --bins {bins} -o counts.ecsv --plot counts.png".split()) == 0
    counts = Table.read("counts.ecsv")
    assert counts["count"].sum() == len(volume) and chance_of(counts) > 0.001
    assert counts["min_M_bol"].unit == "mag" and (tmp_path / "counts.png").exists()
    assert main(["luminosity", "sfh.nc", "--mass"]) == 0
    assert "min_final_mass" in capsys.readouterr().out
    with pytest.raises(ValueError, match="rising edges"):
        wdjax.luminosity_function("sfh.nc", [3, 2])


def test_one_star_is_no_volume(star):
    with pytest.raises(ValueError, match="fit_sfh or fit_catalog"):
        wdjax.luminosity_function(wdjax.fit(star, PAPER, "grid"))


def test_the_disc_leaves_few_stars_fainter_than_any_that_is_seen():
    def beyond_16(model):
        return np.mean(
            wdjax.simulate(20_000, model)["true_luminosity"] < 10 ** (-0.4 * (16 - 4.74))
        )

    assert beyond_16(paper(sfh="disc", max_age=13.8)) < beyond_16(PAPER) / 3
