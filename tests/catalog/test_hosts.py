"""A host's own columns, which date it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import wdjax
from tests import sky
from tests.paper import PAPER, paper
from wdjax import Companion, Star
from wdjax._catalog.members import members_of
from wdjax._catalog.reading import hosts as reading
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.systems import Systems
from wdjax._cli.main import main
from wdjax._inputs.options import checked_options

CLOCKS = paper(isochrones="MIST", gyrochronology=True)
DWARF = {"teff": 9000, "e_teff": 100, "logg": 8.0, "e_logg": 0.03}
HOST = {"teff": 6400, "e_teff": 60, "lum": 4.0, "e_lum": 0.15}
AS_MEASURED = Companion(teff=(6400, 60), luminosity=(4.0, 0.15))


def gaia(g, bp, rp):
    bands = {"phot_g_mean_mag": g, "phot_bp_mean_mag": bp, "phot_rp_mean_mag": rp}
    errors = {name.replace("mag", "flux_over_error"): 1085.7 for name in bands}
    return bands | errors | {"parallax": 20.0, "parallax_error": 0.02}


def pair(first, second, marks=("wd_{}", "ms_{}")):
    parts = zip(marks, (first, second), strict=True)
    return {mark.format(name): [value] for mark, own in parts for name, value in own.items()}


def read(table, group=None, model=CLOCKS, selection=None, **options):
    """Return the first system's one companion, and the table's entries."""
    systems = Systems(table, group, Reading(**options, model=model), selection)
    fit_options = checked_options(model, "grid", 0)._replace(bands=systems.entries.bands)
    (companion,) = members_of(systems[0], fit_options, 0.0, False).companions.values()
    return companion, systems.entries


@pytest.mark.parametrize("marks", [("wd_{}", "ms_{}"), ("{}1", "{}2"), ("{}", "host_{}")])
def test_a_row_for_each_pair(marks):
    companion, entries = read(pair(DWARF, HOST, marks))
    assert companion == AS_MEASURED
    assert (entries.chosen["host_luminosity"], entries.passed_over) == ("lum", {})


def test_a_row_for_each_star(tmp_path):
    text = "sys,Teff,e_Teff,logg,e_logg,logL,e_logL,[Fe/H],Prot [h]\na,9000,100,8,0.03,,,,\n"
    (tmp_path / "in.csv").write_text(text + "a,5800,60,,,0.1,0.02,0.2,240\n")
    companion, entries = read(tmp_path / "in.csv", "sys")
    assert companion.luminosity.value == pytest.approx(10**0.1)
    assert (companion.feh, companion.rotation_period) == ((0.2, 0.1, 0.1), (10, 1, 1))
    assert "have no error, and get 10%" in " ".join(entries.notices)


@pytest.mark.parametrize("dwarf", [gaia(15.0, 15.0, 15.0), DWARF])
def test_gaias_rows(dwarf):
    companion, entries = read(pair(dwarf, gaia(6.5, 6.8, 6.1) | {"teff_gspphot": 6300}))
    assert [own.value for own in companion.photometry.values()] == [6.5, 6.8, 6.1]
    assert (companion.parallax.value, companion.teff) == (20, None)
    assert [name for names in entries.passed_over.values() for name in names] == ["ms_teff_gspphot"]


def test_the_hosts_are_read_in_the_white_dwarfs_release():
    companion, _ = read(pair(gaia(15.0, 15.0, 15.0), gaia(6.5, 6.8, 6.1)), gaia_release="DR2")
    assert list(companion.photometry) == ["G_DR2", "BP_DR2", "RP_DR2"]


@pytest.mark.parametrize("name", ["Prot", "P_rot", "rotation_period", "Prot (days)", "st_rotp"])
def test_a_rotation_period_under_its_usual_names(name):
    table = pair(DWARF, {"teff": 5800, name: 8.5}, ("{}", "host_{}"))
    assert read(table)[0].rotation_period.value == 8.5


def test_a_period_that_cannot_be_used_is_named(monkeypatch):
    table = pair(DWARF, HOST | {"prot": 8.5, "spin": 9.5})
    assert read(table, columns={"rotation_period": "ms_spin"})[0].rotation_period.value == 9.5
    assert read(table, model=PAPER)[1].passed_over["--gyrochronology"] == ["ms_prot"]
    monkeypatch.setattr(reading, "has_gyrointerp", lambda: False)
    companion, entries = read(table)
    assert companion == AS_MEASURED
    assert "ms_prot (it needs gyrointerp" in entries.notices[-1]


@pytest.mark.parametrize(("value", "notice"), [(2e7, "impossible"), (-0.3, "a logarithm")])
def test_a_bad_value_is_left_out_and_the_host_is_kept(value, notice):
    companion, entries = read(pair(DWARF, HOST | {"lum": value}))
    assert companion == replace(AS_MEASURED, luminosity=None)
    assert notice in " ".join(entries.notices)


def test_what_must_not_date_a_system_is_not_brought():
    assert read(pair(DWARF, HOST), model=PAPER)[0] == Companion()
    companion, entries = read(pair(DWARF, HOST), selection="cluster")
    assert companion == Companion()
    assert "own clocks are not used" in " ".join(entries.notices)
    # A Teff alone may be a second white dwarf's.
    assert read(pair(DWARF, {"teff": 12000, "e_teff": 200}, ("{}", "host_{}")))[0] == Companion()


@pytest.mark.slow
def test_each_clock_is_in_the_hosts_table():
    table = Table(pair(DWARF, HOST))[[0, 0, 0]]
    table["ms_teff"][1:] = 3400, 9900
    table["ms_lum"][1:] = 0.02, 25
    table["ms_e_lum"] = 0.0375 * table["ms_lum"]
    table["wd_teff"][2] = 5500
    options = {"method": "grid", "workers": 1, "progress": False}
    _, hosts = wdjax.fit_coeval_catalog(table, model=CLOCKS, hosts=True, **options)
    result = wdjax.fit_coeval([Star((9000, 100), (8.0, 0.03)), AS_MEASURED], CLOCKS, method="grid")
    dwarf, host = wdjax.summary(result, members=True)
    found = list(hosts["white_dwarf_age_median", "host_age_median", "total_age_median"][0])
    expected = dwarf["own_total_age_median"], host["own_total_age_median"], host["total_age_median"]
    assert found == pytest.approx(expected, rel=0.06)
    assert hosts["ln_bayes_factor"][0] == pytest.approx(result.attrs["ln_bayes_factor"], abs=0.15)
    assert hosts["host_age_median"].mask.tolist() == [False, True, False]
    assert ["not_coeval" in flags for flags in hosts["flags"]] == [False, False, True]
    assert "MIST isochrones" in " ".join(wdjax.citations(hosts, "methods").split())

    sets = {"ifmrs": ["Cummings_2018_MIST"], "cooling": ["Bedard_2020"], "lifetimes": ["MIST"]}
    budget = wdjax.error_budget(table, CLOCKS, hosts=True, workers=1, progress=False, **sets)
    assert budget["models_pooled"].tolist() == [2, 2, 2]
    first, second, _ = budget["total_age_sigma_isochrones"]
    assert (first > 0.02, second) == (True, 0)
    assert budget["host_age_median"][0] == pytest.approx(hosts["host_age_median"][0], rel=0.02)
    assert "not_coeval" in budget["flags"][2]
    assert json.loads(budget.meta["pooled"])["isochrones"] == ["MIST", "PARSEC"]
    assert "Bressan et al. 2012, MNRAS 427, 127" in wdjax.citations(budget)
    assert r"\sigma_\mathrm{iso}" in wdjax.latex(budget)


@pytest.mark.slow
def test_real_hosts_mostly_agree_with_their_white_dwarfs(catalogues):
    hosts = sky.dated_hosts(catalogues, wdjax.Model())
    assert len(hosts) > 30
    assert np.mean(hosts["ln_bayes_factor"] > -3) > 0.85


@pytest.mark.slow
def test_a_clusters_figure_from_the_command(catalogues, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = Table.read(catalogues / "cluster_white_dwarfs.csv")
    table[table["cluster"] == "Hyades"][:2].write("in.csv")
    command = "coeval in.csv --preset Kiman_2022 --method grid -o age.ecsv --members members.ecsv"
    assert main([*command.split(), "--plot", "cmd.png", "--plot-kind", "cmd"]) == 0
    age = Table.read("age.ecsv")["total_age_median"][0]
    labels = wdjax.plot.cmd("members.ecsv").axes[0].get_legend_handles_labels()[1]
    assert f"Total age {age:.3g} Gyr" in labels
    assert (tmp_path / "cmd.png").stat().st_size > 10_000
