"""Made-up files of kinds that astronomers publish, and the age that each must give."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import wdjax
from tests.paper import PAPER, PAPER_OPTIONS, paper
from wdjax import Star
from wdjax._cli.main import main

CASES = Path(__file__).parents[1] / "cases"
PLAIN = {"total_age": 1.03, "cooling_age": 0.845, "final_mass": 0.921}


def fit(source, **options):
    source = CASES / source if isinstance(source, str) else source
    return wdjax.fit_catalog(source, PAPER, method="grid", progress=False, **options)


def medians(row, names=PLAIN):
    return {name: row[f"{name}_median"] for name in names}


@pytest.mark.parametrize(
    "name",
    [
        "plain.csv",
        "corrected_g.csv",
        "vizier_gaia_dr3.csv",
        "velocities.csv",
        "millimagnitudes.ecsv",
        "distance.csv",
        "base9_names.txt",
    ],
)
@pytest.mark.brief
def test_other_forms_of_one_star(name):
    row = fit(name)[0]
    assert medians(row) == pytest.approx(PLAIN, abs=0.006)
    assert row["cooling_age_err_high"] == pytest.approx(0.008, abs=0.0015)
    assert (row["flags"], row["chi2_dof"]) == ("assumed_atmosphere", 1)


@pytest.mark.parametrize("name", ["error_in_dex.ecsv", "log_teff.csv", "teff_and_mass.csv"])
def test_other_forms_of_a_spectroscopic_star(name):
    assert fit(name)["total_age_median"][0] == pytest.approx(1.1, abs=0.05)


def test_reddening_is_used_with_a_caution(caplog):
    found = fit("reddening.csv")
    assert found["cooling_age_median"][0] == pytest.approx(1.57, abs=0.02)
    assert "overstates" in caplog.text
    assert "overstates" in json.loads(found.meta["notices"])[-1]
    assert "implausible" not in found["flags"][0]


def test_an_implausible_extinction_is_used_only_if_it_is_named():
    found = fit("too_much_dust.csv")
    assert found["total_age_median"][0] == fit("plain.csv")["total_age_median"][0]
    assert "too near for their A_V" in found.meta["notices"]
    named = fit("too_much_dust.csv", columns={"extinction": "A_V"})
    assert "implausible_extinction" in named["flags"][0]


def test_each_gaia_release_has_its_passbands(caplog, tmp_path):
    assert fit("gaia_dr2.csv")["cooling_age_median"][0] == pytest.approx(0.883, abs=0.004)
    assert medians(fit("gaia_dr2.csv", gaia_release="edr3")[0]) == pytest.approx(PLAIN, abs=0.006)
    assert "DR3 is assumed" not in caplog.text
    fit("plain.csv")
    assert "DR3 is assumed" in caplog.text
    options = ["-o", str(tmp_path / "a.ecsv"), "--gaia-release", "DR2", "--method", "GRID"]
    assert main(["catalog", str(CASES / "plain.csv"), *options, *PAPER_OPTIONS]) == 0
    found = Table.read(tmp_path / "a.ecsv")
    assert found["cooling_age_median"][0] == pytest.approx(0.883, abs=0.004)


@pytest.mark.slow
@pytest.mark.brief
def test_a_magnitude_and_a_colour_are_enough():
    with pytest.raises(ValueError, match="--magnitude-error"):
        fit("colour.csv")
    row = fit("colour.csv", errors={"magnitude": 0.003})[0]
    assert medians(row) == pytest.approx(PLAIN, abs=0.008)


def test_spectral_types():
    found = fit("spectral_types.csv")
    assert found["atmosphere_used"].tolist() == ["DA", "non-DA", "DA"]
    assert ["assumed_atmosphere" in flags for flags in found["flags"]] == [True, False, False]
    assert found["cooling_age_median"][0] == pytest.approx(8.3, abs=0.15)


def test_main_sequence_stars_get_no_age():
    found = fit("cluster_members.csv")
    assert medians(found[0]) == pytest.approx(PLAIN, abs=0.006)
    assert found["cooling_age_median"].mask.tolist() == [False, True, True]
    assert ["not_white_dwarf" in flags for flags in found["flags"]] == [False, True, True]


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits", "vot", "tbl", "parquet", "xlsx", "tex"])
@pytest.mark.parametrize("name", ["millimagnitudes.ecsv", "distance.csv", "error_in_dex.ecsv"])
def test_an_output_can_be_fitted_cited_and_plotted(name, suffix, tmp_path):
    first = fit(name, output=(path := tmp_path / f"ages.{suffix}"))
    again = fit(path)
    for column in ("total_age_median", "cooling_age_err_low"):
        assert again[f"wdjax_{column}"][0] == pytest.approx(first[column][0])
    assert wdjax.citations(path) == wdjax.citations(first)
    if suffix in ("ecsv", "fits", "vot", "parquet"):
        assert wdjax.citations(Table.read(path)) == wdjax.citations(first)
    if name == "distance.csv":
        assert wdjax.plot.catalog(path).axes[2].get_title() == "0 of 1 rows have no result"


def test_earlier_results_are_not_taken_for_errors():
    table = Table.read(CASES / "plain.csv")
    table.update({"teff": [14000], "teff_err": [2000], "logg": [8.5], "logg_err": [0.3]})
    again = fit(fit(table, use="photometry"))
    assert again["wdjax_final_mass_err_low"][0] == fit(table)["final_mass_err_low"][0]


def test_a_dataframe_lines_up_with_its_result():
    frame = pd.read_csv(CASES / "spectral_types.csv").iloc[[2, 0]]
    found = fit(frame)
    assert found["index"].tolist() == [2, 0]
    joined = frame[["name"]].add_suffix("_given").join(found.to_pandas())
    assert joined["name"].tolist() == joined["name_given"].tolist() == ["emission", "cool"]
    assert wdjax.plot.catalog(joined).axes[2].get_title() == "0 of 2 rows have no result"
    assert "index" not in fit(frame.reset_index(drop=True)).colnames


@pytest.mark.slow
def test_a_list_of_stars_of_every_kind():
    photometry = {"G": (15.017, 0.003), "BP": (15.013, 0.003), "RP": (15.020, 0.003)}
    stars = [
        Star((19250, 400, 600), (8.16, 0.084), corr=0.5, name="a"),
        Star((19250, 500), mass=(0.72, 0.05), atmosphere="DB", feh=-1.0),
        Star(photometry=photometry, parallax=(31, 0.05), extinction=0.02),
        Star((4600, 50), (8.05, 0.03), atmosphere="DC"),
    ]
    found = fit(stars)
    expected = [wdjax.summary(wdjax.fit(star, PAPER, method="grid"))[0] for star in stars]
    for name in ("total_age_median", "cooling_age_median", "final_mass_err_low"):
        np.testing.assert_allclose(found[name], [row[name] for row in expected], rtol=0.02)
    assert found["flags"].tolist() == [row["flags"] for row in expected]
    with pytest.raises(ValueError, match="leave it out for a list of Stars"):
        fit(stars, use="teff")


@pytest.mark.slow
def test_a_comparison_cites_all_its_models(star):
    table = wdjax.compare_models(star, [PAPER, paper(ifmr="Williams_2009")])
    assert {work.split()[0] for work in wdjax.citations(table)} >= {"Cummings", "Williams"}


def test_a_row_that_is_typed_as_another_kind_of_star_gets_no_age():
    stars = {"spectype": ["DA", "sdB", "QSO", "STAR"], "teff": [25000] * 4, "logg": [8.2] * 4}
    found = fit(stars, errors={"teff": "2%", "logg": 0.05})
    assert found["cooling_age_median"].mask.tolist() == [False, True, True, False]
    assert found["flags"][1].startswith("not_white_dwarf")
    assert "spectral type" in found["reason"][1]
