import numpy as np
import pytest
from astropy.table import Table

from tests.paper import PAPER
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.reader import read_entries
from wdjax._io.cells import plain_name


def entries(names, **options):
    names = names.split(",")
    values = {"logg": 8.0, "teff": 9000.0, "temp": 9000.0}
    values |= {"egmag": 0.01, "dg": 0.01, "dbp": 0.01, "mag": 15.0}
    usual = dict.fromkeys(("G", "BP"), 15.0)
    row = [
        next((v for k, v in values.items() if k in plain_name(n)), usual.get(n, 0.9)) for n in names
    ]
    return read_entries(Table(rows=[row], names=names), Reading(**options))


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        ("teff,Dteff,logg,Dlogg,mass,Dmass,age", "teff,Dteff,logg,Dlogg"),
        (
            "teff_fit,eteff_fit,logg_fit,teff_H,eteff_H,logg_H,elogg_H",
            "teff_H,eteff_H,logg_H,elogg_H",
        ),
        (
            "teff_H,eteff_H,logg_H,elogg_H,teff_He,eteff_He,logg_He,elogg_He",
            "teff_H / teff_He,eteff_H / eteff_He,logg_H / logg_He,elogg_H / elogg_He",
        ),
        ("Temperature,err,log(g),error", "Temperature,err,log(g),error"),
        (
            "teff_gspphot,T_eff_spec,T_eff_spec_err,log_g,sigma_log_g",
            "T_eff_spec,T_eff_spec_err,log_g,sigma_log_g",
        ),
        (
            "Teff,e_Teff,E_Teff,logg,logg_err_lo,logg_err_hi",
            "Teff,e_Teff / E_Teff,logg,logg_err_lo / logg_err_hi",
        ),
        ("Gmag,e_Gmag,gmag,e_gmag,Plx,e_Plx,b", "Gmag,e_Gmag,gmag,e_gmag,Plx,e_Plx"),
    ],
)
def test_usual_names(names, chosen):
    assert ",".join(entries(names).chosen.values()) == chosen


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ("teff_spec,teff_phot,logg", {}, "teff_spec, teff_phot. Choose one with --column teff="),
        ("teff,Teff,logg", {}, "Several columns could be teff"),
        ("teff,teff_H,logg,logg_H", {}, "Several columns could be teff"),
        ("teff,logg", {}, "--teff-error 2% --logg-error"),
        ("teff,logg", {"errors": {"teff": 0.02, "logg": 0.1}}, "write 2%"),
        ("teff,logg", {"columns": {"teff": "T"}}, "no column 'T'; it has teff, logg"),
        ("teff,logg", {"columns": {"age": "teff"}}, "Unknown column role"),
        ("teff (m),e_teff,logg,e_logg", {}, "does not convert to K"),
        ("ra,dec", {}, "needs columns for teff and logg"),
        ("Gmag,BPmag,Plx", {}, "--magnitude-error"),
    ],
)
def test_refusals_name_the_cure(names, options, message):
    with pytest.raises(ValueError, match=message):
        entries(names, **options)


def test_extra_constraints_and_photometry_are_used_only_on_request():
    names = "teff,e_teff,logg,e_logg,mass,e_mass,G,DG,BP,DBP,parallax,parallax_error"
    assert list(entries(names).measured) == ["teff", "logg"]
    assert "mass" in entries(names, columns={"mass": "mass"}).measured
    assert list(entries(names, use="photometry").measured) == ["G", "BP", "parallax"]
    assert entries("Gmag,gmag,Plx", errors={"magnitude": 0.01, "parallax": 1}).bands == (
        "G",
        "sdss_g",
    )


def test_each_row_takes_the_solution_of_its_atmosphere():
    table = Table(
        {"SpType": ["DAZ", "DBA", "", "DA+M", "QSO", "DC"], "comp": ["", "", "", "", "", "H"]}
    )
    for suffix, teff in (("H", 9000), ("He", 8000)):
        table.update({f"Teff{suffix}": [teff] * 6, f"logg{suffix}": [8.0] * 6})
    found = read_entries(table, Reading(errors={"teff": "1%", "logg": 0.03}, floors={"logg": 0.04}))
    assert found.measured["teff"][:, 0].tolist() == [9000, 8000, 9000, 9000, 9000, 9000]
    assert found[1].arguments["teff"] + found[1].arguments["logg"] == pytest.approx(
        [8000, 80, 80, 8, 0.05, 0.05]
    )
    assumed = "assumed_atmosphere"
    assert found.flags.tolist() == [
        "",
        "",
        assumed,
        "unresolved_binary",
        f"{assumed} not_white_dwarf",
        "",
    ]


def test_magnitude_errors_come_from_fluxes_and_bands_may_be_missing():
    table = Table({"parallax": [20.0] * 2, "parallax_error": [0.1] * 2})
    for band in ("g", "bp", "rp"):
        table[f"phot_{band}_mean_mag"] = [15, np.nan if band == "bp" else 15]
        table[f"phot_{band}_mean_flux_over_error"] = 100.0
    found = read_entries(table, Reading())
    assert found[0].arguments["photometry"]["BP"][1] == pytest.approx(0.010857, abs=1e-6)
    assert list(found[1].arguments["photometry"]) == ["G", "RP"]


@pytest.mark.parametrize("form", ["{}_{}ed", "{}{}"])
def test_helium_rich_rows_take_the_mixed_solution_on_request(form):
    solutions = {"H": (9000, 8.1), "He": (8800, 8.05), "mix": (8400, 7.95)}
    table = Table({"spectype": ["DA", "DB", "DZ"]})
    for name, values in solutions.items():
        for role, value, error in zip(("teff", "logg"), values, (100, 0.03), strict=True):
            own = form.format(role, name) if name == "mix" else f"{role}_{name}"
            table[own], table[f"e_{own}"] = [float(value)] * 3, [error] * 3
    table[form.format("logg", "mix")][2] = np.nan
    plain = read_entries(table, Reading(model=PAPER))
    mixed = read_entries(table, Reading(model=PAPER, helium_solution="mixed"))
    assert plain.measured["teff"][:, 0].tolist() == [9000, 8800, 8800]
    assert mixed.measured["teff"][:, 0].tolist() == [9000, 8400, 8800]
    assert mixed.measured["logg"][:, 0].tolist() == [8.1, 7.95, 8.05]
    assert "--helium-solution mixed" in plain.notices[0] and "1 helium-rich" in mixed.notices[0]
    (notice,) = read_entries(table, Reading(helium_solution="pure")).notices
    assert notice.startswith("Teff and log g have no correlation")
    with pytest.raises(ValueError, match="leave it out"):
        read_entries(table[table.colnames[:9]], Reading(helium_solution="mixed"))
