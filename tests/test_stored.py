"""Files that a release wrote, some with their draws thinned. They are never made again."""

import pickle
import re
from pathlib import Path

import pytest
from astropy.table import Table

import wdjax
from tests.paper import PAPER, paper
from wdjax._inputs.model import from_json
from wdjax._results.inference_data import import_arviz
from wdjax._results.provenance import recorded

STORED = Path(__file__).parent / "stored"


def opened(kind):
    return import_arviz().from_netcdf(str(STORED / f"{kind}_format1.nc"))


def test_a_fit():
    result = opened("fit")
    assert wdjax.summary(result)["total_age_median"][0] == pytest.approx(1.12, abs=0.07)
    assert "Kiman" in wdjax.citations(result)[0]
    result.posterior.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="upgrade"):
        wdjax.summary(result)


def test_a_coeval_fit():
    members = wdjax.summary(opened("coeval"), members=True)
    assert list(members["name"]) == ["A", "B", "M dwarf"]
    assert members["total_age_median"].tolist() == pytest.approx([2.11406] * 3, abs=1e-5)


def test_a_population_fit():
    learned = wdjax.Model(ifmr=opened("population")).ifmr
    assert learned["final_mass"] == pytest.approx([0.553, 0.69463, 1.3484], abs=1e-5)


def test_a_catalogue():
    table = Table.read(STORED / "catalog_format1.ecsv")
    assert table["total_age_median"].tolist() == [pytest.approx(1.12255, abs=1e-5), None]
    assert "Kiman" in wdjax.citations(table)[0]
    assert wdjax.plot.catalog(table).axes[2].get_title() == "1 of 2 rows have no result"


def test_pickled_inputs():
    found = pickle.loads((STORED / "inputs_0.1.0.pickle").read_bytes())
    photometry = {"G": (15, 0.003), "BP": (15, 0.003)}
    assert found == [
        wdjax.Star((19250, 400, 600), (8.16, 0.084), corr=0.3, name="a", feh=(0, 0.1)),
        wdjax.Star(photometry=photometry, parallax=(31, 0.05), atmosphere="DB"),
        paper(ifmr=[(1, 0.55), (8, 1.3)], sfh=("exponential", 3)),
        wdjax.Companion(name="b", total_age=(2, 0.5)),
    ]
    assert wdjax.fit(found[1], PAPER, method="grid").attrs["atmosphere"] == "non-DA"


def methods_of(result):
    return " ".join(wdjax.citations(result, "methods").split())


@pytest.mark.parametrize(
    "name", ["fit_format1.nc", "coeval_format1.nc", "population_format1.nc", "catalog_format1.ecsv"]
)
def test_options_that_came_after_a_result_are_the_papers(name):
    assert from_json(recorded(STORED / name)["model"]) == PAPER
    text = methods_of(STORED / name)
    assert "wdjax 0.1.0" in text and "assumed to have evolved alone" in text
    assert not re.search("merger|stripped|corrected|systematic", text)


def test_a_fit_to_photometry_under_a_preset():
    result = opened("photometry")
    assert from_json(result.posterior.attrs["model"]) == wdjax.Model.preset("Empirical_2027")
    assert wdjax.summary(result)["final_mass_median"][0] == pytest.approx(0.616, abs=0.01)
    text = methods_of(result)
    assert "OBrien2024" in text and "being a merger" in text
    assert not re.search("That correction|left out", text)
    assert wdjax.plot.sed(result).axes[1].get_ylabel() == "Residual (mag)"
