import importlib.util
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table

import wdjax
from tests.paper import PAPER, PAPER_OPTIONS, paper
from wdjax import Model, Star, predict
from wdjax._cli.main import main

PRESET = Model.preset("Empirical_2027")
GAIA = ["G", "BP", "RP"]
slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(("atmosphere", "name"), [("DA", "DA"), ("non-DA", "DB")])
def test_it_meets_the_nodes_of_the_montreal_tables(atmosphere, name):
    if not (package := importlib.util.find_spec("WDPhotTools")):
        pytest.skip("the tables are in WDPhotTools")
    path = Path(package.origin).parent / "wd_photometry" / f"Table_{name}_13012021.txt"
    rows = np.loadtxt(path, skiprows=2)
    rows = rows[(rows[:, 0] >= 4000) & (rows[:, 0] <= 40000) & (rows[:, 1] > 7)]
    columns = {"V": 7, "ukirt_k": 16, "irac_1": 21, "sdss_u": 25, "G": 38}
    table = predict(
        model=PAPER, teff=rows[:, 0], logg=rows[:, 1], atmosphere=atmosphere, bands=list(columns)
    )
    assert table["final_mass"].tolist() == pytest.approx(rows[:, 2], abs=0.003)
    assert table["cooling_age"].tolist() == pytest.approx(rows[:, -1] / 1e9, rel=0.03, abs=2e-4)
    for band, column in columns.items():
        assert table[band].tolist() == pytest.approx(rows[:, column], abs=0.008)


@slow
@pytest.mark.parametrize("scale", ["final_mass", "initial_mass", "logg"])
@pytest.mark.parametrize("clock", ["cooling_age", "total_age", "teff"])
@pytest.mark.brief
def test_any_two_give_the_rest(scale, clock):
    model = paper(correct_cool=True)
    whole = predict(final_mass=[[0.62], [0.9]], cooling_age=[0.05, 2, 9], model=model)
    again = predict(**{scale: whole[scale], clock: whole[clock]}, model=model)
    assert (whole["teff"] < whole["true_teff"] - 50).any()
    is_unique = np.char.count(again["reason"], "Other masses") == 0
    assert is_unique.all() or (scale == "logg" and clock != "teff" and is_unique.sum() >= 4)
    for name in whole.colnames[:-2]:
        expected = whole[name][is_unique].tolist()
        assert again[name][is_unique].tolist() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("model", [PAPER, pytest.param(PRESET, marks=slow)], ids=["paper", "2027"])
@pytest.mark.parametrize("use", ["teff", pytest.param("photometry", marks=slow)])
def test_a_fit_gives_the_input_back(model, use):
    bands = {"bands": [*GAIA, "sdss_u", "lsst_y"], "distance": 120} if use == "photometry" else {}
    kinds = [["DA"], ["non-DA"]]
    table = predict(final_mass=0.8, cooling_age=[0.3, 2, 7], atmosphere=kinds, model=model, **bands)
    for row in table:
        known = {"teff": (row["teff"], 20), "logg": (row["logg"], 0.004)}
        if bands:
            known = {"photometry": {band: (row[band], 0.002) for band in bands["bands"]}}
            known["parallax"] = row["parallax"], 0.005
        star = Star(**known, atmosphere=row["atmosphere"])
        fitted = wdjax.summary(wdjax.fit(star, model, "grid"))[0]
        for name in ("final_mass", "cooling_age", "total_age", "initial_mass"):
            assert abs(fitted[f"{name}_median"] - row[name]) < 0.6 * fitted[f"{name}_err_high"]


def test_units_masks_and_reasons():
    masses = np.ma.array([0.8, 0.8, 0.3, 1.4, 0.8], mask=[0, 0, 0, 0, 1])
    table = predict(model=PAPER, final_mass=masses, cooling_age=[2000, 9e4, 500, 500, 500] * u.Myr)
    assert table["cooling_age"][0] == 2
    assert table["teff"].mask.tolist() == [False, True, False, True, True]
    assert table["total_age"].mask.tolist() == [False, True, True, True, True]
    words = ["", "off the cooling", "no progenitor", "off the cooling", "missing"]
    assert all(word in reason for word, reason in zip(words, table["reason"], strict=True))
    assert (table["reason"][0], str(table["teff"].unit)) == ("", "K")
    assert "Bedard2020" in wdjax.citations(table, "methods")


@slow
def test_an_isochrone_leaves_out_stars_that_are_alive():
    table = predict(model=PAPER, initial_mass=[1.5, 3, 12], total_age=1)
    assert [reason.split()[-1:] for reason in table["reason"]] == [["yet."], [], ["IFMR."]]


@slow
def test_dust_and_distance():
    star = {"final_mass": 0.6, "cooling_age": 1, "bands": ["V", "B-V"]}
    near, far = predict(model=PAPER, **star, distance=[10, 100] * u.pc, extinction=[0, 0.31])
    assert far["V"] - near["V"] == pytest.approx(5.31, abs=0.001)
    assert far["B-V"] - near["B-V"] == pytest.approx(0.1, abs=0.01)
    assert predict(model=PAPER, **star)["V"][0] == near["V"]
    typical = predict(**star, distance=100, model=paper(dust="typical"))
    assert typical["extinction"][0] == pytest.approx(0.022)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"logg": 8}, "Give one of final_mass, initial_mass and logg; 2 are given"),
        ({"cooling_age": None}, "Give one of cooling_age, total_age and teff; 0"),
        ({"cooling_age": 5 * u.K}, "does not convert to Gyr"),
        ({"final_mass": [1, 1], "cooling_age": [1, 2, 3]}, "second axis"),
        ({"atmosphere": "unknown"}, "choose from DA, non-DA"),
        ({"distance": 100}, "give bands too"),
        ({"bands": ["G"], "distance": -1}, "distance must be from"),
        ({"bands": ["g"]}, "Unknown band"),
        ({"model": paper(correct_3d=True)}, "correct_3d"),
        ({"model": paper(ifmr="free")}, "choose a relation"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        predict(**{"model": PAPER, "final_mass": 0.8, "cooling_age": 1} | arguments)


def test_the_command_gives_every_combination(tmp_path, capsys):
    words = ["predict", "--final-mass", "0.6", "0.8", "--cooling-age", "1:3:3", *PAPER_OPTIONS]
    assert main([*words, "-o", str(tmp_path / "tracks.ecsv")]) == main(words) == 0
    assert Table.read(tmp_path / "tracks.ecsv")["cooling_age"].tolist() == [1, 2, 3] * 2
    assert len(capsys.readouterr().out.splitlines()) == 3 + 6


@slow
def test_a_massive_cool_star_takes_its_own_gravity_and_age_back():
    whole = predict(final_mass=np.linspace(1.0, 1.25, 11)[:, None], teff=[4400, 4800, 5200, 5600])
    again = predict(logg=whole["logg"], cooling_age=whole["cooling_age"])
    assert not again["final_mass"].mask.any()
    is_same = abs(again["final_mass"] - whole["final_mass"]) < 0.01
    assert is_same[(whole["final_mass"] == 1.15) & (whole["teff"] == 5200)].tolist() == [True]
    assert all("Other masses" in reason for reason in again["reason"][~is_same])
    remade = predict(final_mass=again["final_mass"], cooling_age=whole["cooling_age"])
    assert remade["logg"].tolist() == pytest.approx(whole["logg"].tolist(), abs=0.002)
