import numpy as np
import pytest
from astropy.table import Table

import wdjax
from tests import references
from tests.paper import PAPER, paper

LONG = """system,teff,e_teff,logg,e_logg,spectype,gyro,e_gyro
a,8434,86,8.344,0.021,DA,,
b,9000,90,8.2,0.02,DA,,
a,7796,79,8.064,0.021,DA,,
c,9000,90,8.2,0.02,DA,,
c,9000,90,9.9,0.02,DA,,
d,,,,,DA,,
e,7796,79,8.064,0.021,DA,,
e,,,,,M4V,3.0,0.1
"""


@pytest.mark.slow
def test_a_row_a_star_with_lone_bad_and_companion_members(tmp_path):
    (tmp_path / "in.csv").write_text(LONG)
    systems, members = wdjax.fit_coeval_catalog(
        tmp_path / "in.csv",
        "system",
        PAPER,
        method="grid",
        columns={"total_age": "gyro"},
        members=tmp_path / "m.ecsv",
        progress=False,
    )
    assert systems["system"].tolist() == list("abcde")
    assert systems["flags"].tolist() == [
        "",
        "single_member",
        "single_member,bad_member",
        "bad_input,bad_member",
        "",
    ]
    assert systems["total_age_median"][[0, 4]].tolist() == pytest.approx([2.129, 3.0], abs=0.03)
    assert systems["ln_bayes_factor"][0] == pytest.approx(0.247, abs=0.1)
    assert "Member 2: logg = 9.9" in systems["reason"][2]
    assert members["total_age_median"][7] == systems["total_age_median"][4]
    assert members["final_mass_median"][2] == pytest.approx(0.633, abs=0.01)
    assert len(Table.read(tmp_path / "m.ecsv")) == 8


@pytest.mark.parametrize("suffixes", [("1", "2"), ("_A", "_B")])
@pytest.mark.slow
def test_a_row_a_pair_with_correlations_that_a_floor_dilutes(suffixes):
    columns = {"name": ["x"], "corr_logg{}_logg{}".format(*suffixes): [0.9]}
    for suffix, teff, logg in zip(suffixes, (8434, 7796), (8.344, 8.064), strict=True):
        columns |= {
            f"teff{suffix}": [teff],
            f"teff{suffix}_err": [80],
            f"logg{suffix}": [logg],
            f"e_logg{suffix}": [0.04],
        }
    found = wdjax.fit_coeval_catalog(
        columns, model=PAPER, method="grid", floors={"logg": 0.03}, progress=False
    )
    covariance = np.diag([80, 0.05, 80, 0.05]) ** 2
    covariance[1, 3] = covariance[3, 1] = 0.9 * 0.04**2
    stars = [wdjax.Star((8434, 1), (8.344, 1)), wdjax.Star((7796, 1), (8.064, 1))]
    expected = wdjax.summary(wdjax.fit_coeval(stars, PAPER, method="grid", covariance=covariance))
    assert found["total_age_median"][0] == pytest.approx(expected["total_age_median"][0], rel=1e-6)


@pytest.mark.slow
def test_the_accelerator_path_gives_the_same_system():
    table = Table.read(LONG, format="ascii.csv")[[0, 2]]
    found = wdjax.fit_coeval_catalog(table, "system", PAPER, batch_size=2, progress=False)
    assert found["total_age_median"][0] == pytest.approx(2.129, abs=0.02)
    assert found["flags"][0] == ""


@pytest.mark.slow
@pytest.mark.parametrize("logg", [7.6, 7.85, 8.1])
def test_one_star_stands_for_its_system_even_if_it_may_be_undated(logg):
    model = paper(sfh="disc", max_age=13.8, low_mass_fraction=0.02, unresolved_fraction=0.3)
    table = {"pair": [1], "teff": [6500], "teff_err": [100], "logg": [logg], "logg_err": [0.05]}
    table |= {"age": [5.0], "age_err": [3.0]}
    (row,) = wdjax.fit_coeval_catalog(
        table, "pair", model, method="grid", columns={"total_age": "age"}, progress=False
    )
    members = [wdjax.Star((6500, 100), (logg, 0.05)), wdjax.Companion(total_age=(5, 3))]
    result = wdjax.fit_coeval(members, model, method="grid")
    expected = references.as_reference(result.posterior, ["total_age"])
    assert references.misses(row, expected, ["total_age"]) == []
    assert row["ln_bayes_factor"] == pytest.approx(result.attrs["ln_bayes_factor"], abs=0.3)
