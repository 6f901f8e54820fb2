"""Catalogues as astronomers saved them. Parts of each: benchmarks/validate.py runs them whole."""

import numpy as np
import pytest

import wdjax
from tests import references
from tests.paper import PAPER
from wdjax._io.reading import read_table

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "options", "blank", "mass"),
    [
        ("mwdd_40pc.csv", {"use": "teff"}, 5, 0.622),
        ("gf21_native_names.csv", {}, 0, 0.772),
        pytest.param(
            "gf21_native_names.csv", {"use": "photometry"}, 0, 0.798, marks=pytest.mark.slow
        ),
        ("gf21_vizier_names.csv", {}, 2, 0.610),
        ("vizier_export.tsv", {}, 1, 0.631),
        ("gaia_dr3_archive.csv", {}, 0, 0.592),
        ("mwdd_100pc_no_errors.csv", {"errors": {"teff": "2%", "logg": 0.04}}, 7, 0.598),
    ],
)
def test_runs_as_it_is(catalogues, name, options, blank, mass):
    """The masses are the grid's: in a sparse sample, NUTS's noise moves the median by 0.005."""
    table = read_table(catalogues / name)[:200]
    found, exact = (
        wdjax.fit_catalog(table, PAPER, m, progress=False, **options) for m in ("nuts", "grid")
    )
    assert np.array_equal(found["cooling_age_median"].mask, found["reason"] != "")
    assert found["cooling_age_median"].mask.sum() == blank
    assert np.ma.median(exact["final_mass_median"]) == pytest.approx(mass, abs=0.002)
    width = (exact["final_mass_err_low"] + exact["final_mass_err_high"]) / 2
    assert np.abs((found["final_mass_median"] - exact["final_mass_median"]) / width).max() < 0.3
    sampled = found[found["method"] == "nuts"]
    assert (sampled["r_hat"] <= 1.01).all() and (sampled["ess"] >= 400).all()
    # A star with errors of 26% and 0.4 dex keeps one divergent draw on some processors.
    assert sampled["divergences"].sum() <= (name == "gf21_vizier_names.csv")


def test_masses_are_those_of_gentile_fusillo(catalogues):
    table = read_table(catalogues / "gf21_vizier_names.csv")
    table = table[(table["spectype"] == "DA") & (table["e_loggH"].filled(1) < 0.03)][:200]
    # Theirs have helium cores below 0.46 Msun, and come out about 0.03 Msun heavier there.
    found = wdjax.fit_catalog(table[table["MassH"] > 0.46], PAPER, method="grid", progress=False)
    assert np.percentile(abs(found["final_mass_median"] - found["MassH"]).filled(1), 95) < 0.01


def test_hollands_pairs(catalogues):
    table = read_table(catalogues / "hollands2024_pairs_wide.csv")[:8]
    found = wdjax.fit_coeval_catalog(table, model=PAPER, progress=False)
    assert [references.converged(row, 400) for row in found] == [True] * 8
    assert found["total_age_median"][0] == pytest.approx(2.13, abs=0.1)


@pytest.mark.slow
def test_the_hyades(catalogues):
    path = catalogues / "hyades_dr2_members.csv"
    alone = wdjax.fit_catalog(path, PAPER, method="grid", progress=False)
    dated = ~alone["cooling_age_median"].mask
    assert (dated.sum(), alone["bp_rp"][dated].max() < 0) == (9, True)
    cluster, members = wdjax.fit_coeval_catalog(
        path, "Cluster", PAPER, selection="cluster", members=True, progress=False
    )
    assert 0.6 < cluster["total_age_median"][0] < 0.9
    assert references.converged(cluster[0], 400)
    shifts = members["final_mass_median"][dated] - alone["final_mass_median"][dated]
    assert abs(shifts).max() < 0.03
