import json
import re
import shutil
import subprocess
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import xarray
from astropy.table import Table

import wdjax
from tests import references
from tests.paper import PAPER, paper
from wdjax import Companion, Star
from wdjax._budget.pooling import shares_of_error
from wdjax._cli.main import main

slow = pytest.mark.slow

HEAVY = Star((6000, 60), (8.5, 0.02))
SETS = {
    "ifmrs": ["Cummings_2018_MIST", "Salaris_2009", "ElBadry_2018"],
    "cooling": ["Bedard_2020", "LaPlata_CO", "BaSTI_2010"],
    "lifetimes": ["MIST", "PARSEC"],
}
FEW = (
    "--ifmr Cummings_2018_MIST Salaris_2009 --cooling Bedard_2020 BaSTI_2010 --lifetimes MIST "
    "--preset Kiman_2022"
)
PAIRS = {
    "pair": [7, 7, 8, 8, 9, 9],
    "name": ["host_7", "WD 7", "WD 8", "host & 8", "WD 9a", "WD 9b"],
    "spectype": ["K2V", "DA", "DA", "M3", "DA", "DA"],
    "teff": [5000, 9000, 12000, 3400, 8434, 7796],
    "teff_err": [100] * 6,
    "logg": [4.5, 8.3, 8.2, 5, 8.344, 8.064],
    "logg_err": [0.02] * 6,
}


def sigmas_of(row):
    return [row[f"total_age_sigma_{source}"] for source in ("data", "ifmr", "cooling", "lifetimes")]


@slow
def test_it_is_the_pooling_of_each_models_fit():
    (row,) = wdjax.error_budget(HEAVY, paper(cooling_error=0.07), **SETS)
    models = [paper(ifmr=ifmr, cooling=c, lifetimes=t) for ifmr, c, t in product(*SETS.values())]
    posteriors = [wdjax.fit(HEAVY, model, "grid").posterior for model in models]
    for name in references.QUANTITIES:
        low, median, high = np.percentile([own[name] for own in posteriors], [16, 50, 84])
        found = references.interval(row, name)
        assert found == pytest.approx((low, median, high), abs=0.02 * (high - low))
    ages = np.reshape([own["total_age"] for own in posteriors], (3, 3, 2, -1))
    low, medians, high = np.percentile(ages, [16, 50, 84], axis=3)
    within, between = np.mean((high - low) ** 2) / 4, medians.mean(axis=(0, 2)).var()
    assert np.sum(np.square(sigmas_of(row))) == pytest.approx(within + medians.var(), rel=0.04)
    assert row["total_age_sigma_cooling"] == pytest.approx(between**0.5, rel=0.02)
    assert row["total_age_sigma_data"] == pytest.approx(within**0.5, rel=0.05)
    assert row["models_pooled"] == 18
    methods = " ".join(wdjax.citations(row.table, "methods").split())
    assert all(word in methods for word in ("pooled", "La Plata C/O", "Salaris2009", "PARSEC"))
    assert "fractional systematic" not in methods


def test_each_set_gets_the_variance_that_it_causes():
    indices = np.indices((2, 3, 1)).reshape(3, -1)
    ages = (5 + 2 * indices[0] + 0.3 * indices[1])[:, None] + [-0.5, 0.5]
    expected = [0.34, 1, 0.3 * (2 / 3) ** 0.5, 0]
    assert shares_of_error(ages, indices) == pytest.approx(expected)


@slow
def test_only_the_models_that_cover_a_star_are_pooled():
    table = {"teff": [9000] * 4, "logg": [8.3, 9.15, 7.5, 5.0]}
    rows = wdjax.error_budget(
        table, PAPER, errors={"teff": 100, "logg": 0.02}, progress=False, **SETS
    )
    assert rows["models_pooled"].tolist()[::3] == [18, 0]
    assert ["few_models" in flags for flags in rows["flags"]] == [False, True, False, False]
    assert rows["total_age_sigma_cooling"].mask.tolist() == [False, True, True, True]
    assert rows["total_age_median"].mask.tolist() == [False, False, True, True]
    assert rows["final_mass_median"][2] == pytest.approx(0.345, abs=0.02)
    assert "outside_ifmr" in rows["flags"][2]
    assert "is off the" in rows["reason"][3]


@slow
def test_the_commands_for_one_star(tmp_path, capsys):
    star = "--teff 6000 60 --logg 8.5 0.02"
    assert main(f"budget {star} {FEW} --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["total_age_sigma_cooling"] > 0.2
    assert main(f"budget {star} {FEW}".split()) == 0
    assert re.search(r"σ from cooling +0\.\d+ Gyr", capsys.readouterr().out)
    assert main(f"budget {star} --bands G".split()) == main(f"budget x.csv {star}".split()) == 2

    assert main(f"compare {star} {FEW} -o {tmp_path}/models.ecsv".split()) == 0
    assert "initial mass" in capsys.readouterr().out
    assert len(Table.read(tmp_path / "models.ecsv")["initial_mass_median"]) == 4
    assert "Salaris2010" in wdjax.citations(tmp_path / "models.ecsv", "bibtex")


@slow
def test_the_table_of_hosts():
    systems, members, hosts = wdjax.fit_coeval_catalog(
        PAIRS, "pair", PAPER, method="grid", members=True, hosts=True, progress=False
    )
    assert hosts["name", "white_dwarf", "row"].as_array().tolist() == [
        ("host_7", "WD 7", 0),
        ("host & 8", "WD 8", 3),
    ]
    assert hosts["total_age_median"].tolist() == systems["total_age_median"][:2].tolist()
    assert hosts["teff_median"].tolist() == members["teff_median"][1:3].tolist()
    assert hosts["logg_median"].tolist() == pytest.approx([8.3, 8.2], abs=0.005)
    text = wdjax.latex(hosts)
    assert re.search(r"\nhost\\_7 & WD 7 & \$\d+\^", text)
    assert "In every row: Only one white dwarf" in text
    assert re.search(r"Pair.*\n7[ $]", wdjax.latex(systems), re.DOTALL)
    labels = wdjax.plot.system(members[4:]).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["WD 9a", "WD 9b"]
    # The fitted values must not pass for measurements when the table is read again.
    assert wdjax.read_stars(members[1:3], PAPER)[0].teff == (9000, 100, 100)


@slow
def test_a_hosts_budget_is_its_systems():
    table = PAIRS | {"pair": [7, 7, 9, 9, 9, 10]}
    ifmrs = ["Cummings_2018_MIST", "Cunningham_2024"]
    sets = {"ifmrs": ifmrs, "cooling": "Bedard_2020", "lifetimes": "MIST"}
    hosts = wdjax.error_budget(table, PAPER, hosts=True, group="pair", progress=False, **sets)
    assert hosts["white_dwarf"].tolist() == ["WD 7", "WD 9a"]
    stars = wdjax.read_stars(Table(PAIRS)[[1, 2, 4]], PAPER)
    for row, members in zip(hosts, ([stars[0], Companion()], stars[1:]), strict=True):
        fits = [
            wdjax.fit_coeval(members, paper(ifmr=ifmr), method="grid") for ifmr in sets["ifmrs"]
        ]
        pooled = {"total_age": [fit.posterior["total_age"] for fit in fits]}
        expected = references.as_reference(pooled, ["total_age"])
        assert references.misses(row, expected, ["total_age"]) == []


@slow
@pytest.mark.parametrize(("style", "document_class"), [("aastex", "aastex631"), ("mnras", "mnras")])
def test_wide_binaries_become_a_paper(style, document_class, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pairs = Path(__file__).parents[1] / "cases" / "wide_binaries.csv"
    assert main(f"budget {pairs} --hosts {FEW} -o hosts.ecsv".split()) == 0
    assert main(f"table hosts.ecsv --style {style} -o hosts.tex".split()) == 0
    assert main(["cite", "hosts.ecsv", "-o", "hosts.bib"]) == 0
    assert r"\sigma_\mathrm{IFMR}" in (tmp_path / "hosts.tex").read_text()
    has_class = (
        shutil.which("kpsewhich")
        and subprocess.run(["kpsewhich", f"{document_class}.cls"], check=False).returncode == 0
    )
    if not has_class:
        pytest.skip(f"LaTeX with {document_class} is not installed")
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{'[usenatbib]' * (style == 'mnras')}{{{document_class}}}\begin{{document}}"
        + wdjax.citations("hosts.ecsv", "methods")
        + rf"\input{{hosts}}\bibliographystyle{{{'mnras' if style == 'mnras' else 'aasjournal'}}}"
        + r"\bibliography{hosts}\end{document}"
    )
    latex = ["pdflatex", "-halt-on-error", "paper"]
    for command in (latex, ["bibtex", "paper"], latex, latex):
        subprocess.run(command, check=True, capture_output=True)
    assert "undefined" not in (tmp_path / "paper.log").read_text("latin-1")


@slow
def test_draws_have_names_and_the_end_tells_notes_from_cautions(tmp_path, caplog):
    table = Table(PAIRS)[[1, 2]]["name", "teff", "teff_err", "logg", "logg_err"]
    caplog.set_level("INFO", "wdjax")
    for path in (tmp_path / "draws.nc", tmp_path / "draws.zarr"):
        wdjax.fit_catalog(table, PAPER, method="grid", draws=path, progress=False)
        with xarray.open_dataset(path, group="posterior") as posterior:
            assert posterior["name"].values.tolist() == ["WD 7", "WD 8"]
    assert "2 rows, 2 with no caution" in caplog.text
    assert re.search(r"Notes.*\n.* 2  assumed_atmosphere", caplog.text)
    figure = wdjax.plot.posteriors(tmp_path / "draws.nc", row=[0, 1])
    assert [text.get_text() for text in figure.legends[0].texts] == ["WD 7", "WD 8"]


def test_photometric_parameters_with_no_correlation_get_a_notice(caplog):
    table = {"teff_H": [9000], "eteff_H": [100], "logg_H": [8.1], "elogg_H": [0.03]}
    wdjax.read_stars(table | {"corr": [0.9]}, PAPER)
    wdjax.read_stars(PAIRS, PAPER)
    assert "twice too wide" not in caplog.text
    wdjax.read_stars(table, PAPER)
    assert "twice too wide" in caplog.text


@slow
@pytest.mark.brief
def test_points_of_the_ifmr_are_drawn_over_the_relations():
    stars = [replace(Star((t, 300), (8.2, 0.03)), total_age=(0.7, 0.05)) for t in (17000, 20000)]
    result = wdjax.fit_coeval(stars, paper(ifmr="free"), "cluster", "grid")
    (points,) = wdjax.plot.ifmrs(points=result).axes[0].containers
    members = wdjax.summary(result, members=True)
    assert points[0].get_xdata().tolist() == members["initial_mass_median"].tolist()
    assert len(wdjax.plot.ifmrs(members).axes[0].containers) == 1
    with pytest.raises(ValueError, match="would only repeat it"):
        wdjax.plot.ifmrs(points=wdjax.fit(HEAVY, PAPER, method="grid"))
