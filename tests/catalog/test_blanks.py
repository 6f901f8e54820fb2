"""Rows that lack a Teff or a log g are fitted from their photometry."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

import wdjax
from tests.paper import PAPER

GAIA = {"G": 15.017, "BP": 15.013, "RP": 15.020}


def mixed_table(has_errors=True):
    """A whole row; rows that lack both, log g, and an error; and a row that has nothing."""
    table = Table({"parallax": [31.0] * 5, "parallax_error": [0.05] * 5, "corr": [0.5] * 5})
    spectra = {
        "teff": [9000, np.nan, 9000, 9000, np.nan],
        "e_teff": [90, np.nan, 90, 0, np.nan],
        "logg": [8.2, np.nan, np.nan, 8.2, np.nan],
        "e_logg": [0.02, np.nan, np.nan, 0.02, np.nan],
    }
    table.update(spectra)
    for band, magnitude in GAIA.items():
        table[f"{band}mag"] = MaskedColumn([magnitude] * 5, mask=[0, 0, 0, 0, 1])
        if has_errors:
            table[f"e_{band}mag"] = 0.003
    return table


def fit(table, **options):
    return wdjax.fit_catalog(table, PAPER, "grid", progress=False, **options)


def test_each_row_has_the_result_of_its_own_kind_of_data():
    table = mixed_table()
    rows, by_teff, by_bands = fit(table), fit(table, use="teff"), fit(table, use="photometry")
    assert by_teff["total_age_median"].mask.tolist() == [False, True, True, True, True]
    expected = [by_teff["total_age_median"][0], *by_bands["total_age_median"][1:4], None]
    assert rows["total_age_median"].tolist() == expected
    assert ["from_photometry" in flags for flags in rows["flags"]] == [0, 1, 1, 1, 0]
    assert rows["reason"][4] == "No usable value of teff or logg."
    assert "3 row(s) lack a usable Teff or log g" in rows.meta["notices"]


def test_such_a_row_has_an_unknown_atmosphere_and_takes_the_options_for_photometry():
    whole, blank, *_ = wdjax.read_stars(mixed_table(), bands=["G", "RP"], extinction=0.01)
    assert (whole.atmosphere, whole.photometry, whole.corr) == ("DA", None, 0.5)
    assert (blank.atmosphere, list(blank.photometry), blank.extinction) == (
        "unknown",
        ["G", "RP"],
        0.01,
    )


def test_gaias_typical_errors_stand_in_unless_others_are_supplied():
    typical = wdjax.read_stars(mixed_table(False))[1].photometry
    assert [typical[band].error for band in GAIA] == pytest.approx(
        [0.0007, 0.0024, 0.0028], abs=1e-4
    )
    supplied = wdjax.read_stars(mixed_table(False), errors={"magnitude": 0.02})[1].photometry
    assert [supplied[band].error for band in GAIA] == [0.02] * 3


def test_photometry_that_cannot_be_used_costs_no_other_row_its_result():
    table = mixed_table()
    del table["parallax_error"]
    rows = fit(table)
    assert rows["total_age_median"].mask.tolist() == [False, True, True, True, True]
    assert "--parallax-error" in rows.meta["notices"]


@pytest.mark.slow
def test_such_a_row_counts_in_its_system():
    table = mixed_table()[:2]
    table["corr"] = 0
    rows = wdjax.fit_coeval_catalog(table, "all", PAPER, method="grid", progress=False)
    assert rows["members"][0] == 2
    assert "from_photometry" in rows["flags"][0]


def test_the_nearest_stars_of_a_published_table_are_no_longer_dropped(catalogues):
    source = catalogues / "mwdd_40pc.csv"
    is_near = np.asarray(Table.read(source, delimiter="|")["Dpc"] < 25)
    kept = [is_near[wdjax.read_stars(source, use=use).rows].sum() for use in ("teff", None)]
    assert kept[1] - kept[0] >= 40
