"""The same things as in tests/cases, under other names, letter cases and units."""

import pytest

from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.reader import open_source
from wdjax._io.delimited import read_delimited

GAIA = "G=15.017,G_err=0.003,BP=15.013,BP_err=0.003,RP=15.02,RP_err=0.003"
PLAIN = f"{GAIA},parallax=31,parallax_error=0.05"
LOGG = "logg=8.16,e_logg=0.084"
BANDS = ["G", "BP", "RP"]


def row(cells, **options):
    names, values = zip(*(cell.split("=") for cell in cells.split(",")), strict=True)
    table = read_delimited([",".join(names) + "\n", ",".join(values) + "\n"])
    table, read = open_source(table, Reading(**options))
    return read(table, Reading(**options))[0]


def entry(cells, **options):
    return row(cells, **options).arguments


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        *((f"{name}=0.1", 0.31) for name in ("ebv", "EBmV", "E_BV", "E(B-V) [mag]", "e(b-v)")),
        ("E(B-V)=0.1,e_E(B-V)=0.01", [0.31, 0.031, 0.031]),
        ("A(V)=0.2", 0.2),
        ("A_V=0.2,ebv=0.1", 0.2),
        ("B-V=0.1,e_B-V=0.01", None),
    ],
)
def test_dust(cells, expected):
    distant = f"{GAIA},parallax=3,parallax_error=0.05"
    assert entry(f"{distant},{cells}").get("extinction") == pytest.approx(expected)


@pytest.mark.parametrize("name", ["A_G", "A0", "ebv_bayestar", "E(BP-RP)"])
def test_dust_that_is_not_used_is_mentioned(name, caplog):
    assert "extinction" not in entry(f"{PLAIN},{name}=0.1")
    assert f"though the table has {name}" in caplog.text


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        ("DR2Name=Gaia DR2 1", "G_DR2"),
        ("DESIGNATION=GAIA DR2 1", "G_DR2"),
        ("Epoch=2015.5", "G_DR2"),
        ("a_g_val=", "G_DR2"),
        ("ref_epoch=2016.0,dr2_source_id=1", "G"),
        ("designation=Gaia EDR3 1,teff_val=9000", "G"),
        ("GaiaEDR3=1,GaiaDR2=1", "G"),
        ("dr2_radial_velocity=3", "G"),
    ],
)
def test_gaia_releases(cells, first):
    for options in ({}, {"bands": ["g", "bp", "rp"]}, {"columns": {"G": "G"}}):
        assert next(iter(entry(f"{PLAIN},{cells}", **options)["photometry"])) == first


@pytest.mark.parametrize(
    ("cells", "g"),
    [("GmagCorr=15.0", 15.0), ("GmagCorr=", 15.017), ("G_corr=15.0,BP_corr=14.9", 15.017)],
)
def test_corrected_g(cells, g):
    assert entry(f"{PLAIN},{cells}")["photometry"]["G"] == [g, 0.003, 0.003]


@pytest.mark.parametrize(
    ("cells", "bands"),
    [
        ("V=15.1,e_V=0.02", ["V"]),
        ("U=14.4,e_U=0.03,B=15.2,e_B=0.02,V=15.1,e_V=0.02", ["U", "B", "V"]),
        ("U=14.9,e_U=0.1,V=15.1,e_V=0.1,W=3", []),
        ("V=15.1,e_V=0.1,W=3", []),
        ("U=-30,e_U=0.1,V=23.4,e_V=0.1", []),
        ("H=20.3,e_H=0.1", []),
        ("V [km/s]=15.1,e_V=0.02", []),
        ("V [mag]=15.1,e_V=0.4,W=3", ["V"]),
        ("R=0.012,e_R=0.001,B=120,e_B=5,I=64,e_I=2,K=210,e_K=3", []),
        ("V=15.1,e_V=0.02,B-V=0.1,e_B-V=0.01,BP-RP=0,e_BP-RP=0.01", ["V", "B-V"]),
        ("Jmag=15.5,E JMAG=0.05,Hmag=0,e_Hmag=0.1", ["J"]),
        ("J (2MASS)=15.5,e_J=0.05", ["J"]),
    ],
)
def test_single_letters(cells, bands):
    assert list(entry(f"{PLAIN},{cells}")["photometry"]) == BANDS + bands


@pytest.mark.parametrize(
    "cells",
    [
        "Dist [kpc]=0.032258,e_Dist=0.000052",
        "distance_pc=32.258 ± 0.052",
        "Dpc=32.258,DDpc=0.052,parallax=",
        "d [pc]=32.258,e_d=0.052",
        "rgeo=32.258,b_rgeo=32.206,B_rgeo=32.310",
        "r_med_geo=32.258,r_lo_geo=32.206,r_hi_geo=32.310",
    ],
)
def test_distances(cells):
    assert entry(f"{GAIA},{cells}")["parallax"] == pytest.approx([31, 0.05, 0.05], abs=1e-4)


@pytest.mark.parametrize(
    ("cells", "bands"),
    [
        ("Gmag=15,BP-RP=0.1", ["G", "BP-RP"]),
        ("g=15,bp_rp=0.1", ["G", "BP-RP"]),
        ("G=15,g_rp=0.05,bp_g=0.05,bp_rp=0.1", ["G", "BP-G", "BP-RP"]),
        ("G=15,G_RP=14.9", ["G", "RP"]),
        ("Vmag=15,B-V=0.1", ["V", "B-V"]),
    ],
)
def test_colours(cells, bands):
    found = entry(f"{cells},Plx=31,e_Plx=0.05", errors={"magnitude": 0.01})
    assert list(found["photometry"]) == bands


@pytest.mark.parametrize(
    "cells",
    [
        "log(Teff)=4.28443,log(Teff)_err=0.01128",
        "log_teff=4.28443 ± 0.01128",
        "LOGTEFF=4.28443,E_LOGTEFF=0.01128",
        "log10(Teff/K)=4.28443,err=0.01128",
        "Teff [dex(K)]=4.28443,e_Teff=0.01128",
        "Teff=19250,e_logTeff=0.01128",
        "Teff=19250,Teff_err_dex=0.01128",
        "logT=4.28443,e_Teff [K]=500",
        "Teff=19250,e_Teff [%]=2.6",
    ],
)
def test_logarithmic_and_relative_temperatures(cells):
    assert entry(f"{cells},{LOGG}")["teff"] == pytest.approx([19250, 500, 500], abs=7)


def test_a_logarithmic_age():
    cells = f"teff=19250 ± 500,{LOGG},logAge=9.0,e_logAge=0.1"
    found = entry(cells, columns={"total_age": "logAge"})["total_age"]
    assert found == pytest.approx([1, 0.2057, 0.2589], abs=1e-4)


@pytest.mark.parametrize(
    ("cells", "roles"),
    [
        ("M_WD=0.72,e_M_WD=0.05", {"teff", "mass"}),
        ("logg=,Mass=0.72 ± 0.05", {"teff", "mass"}),
        (f"{LOGG},mass=0.72 ± 0.05", {"teff", "logg", "corr"}),
        (f"{PLAIN},mass=0.72 ± 0.05", {"photometry", "parallax"}),
    ],
)
def test_a_listed_mass_is_the_last_resort(cells, roles):
    assert entry(f"teff=19250 ± 500,{cells}").keys() - {"atmosphere"} == roles


@pytest.mark.parametrize(
    ("cells", "options", "atmosphere"),
    [
        ("SpType=DC:,teff=4600 ± 50,logg=8 ± 0.1", {}, "DA"),
        ("SpType=DC,teff=4600 ± 50,logg=8 ± 0.1", {"atmosphere": "non-DA"}, "non-DA"),
        ("SpType=DC,comp=He,teff=4600 ± 50,logg=8 ± 0.1", {}, "non-DA"),
        ("SpType=DZ,teff=4600 ± 50,logg=8 ± 0.1", {}, "non-DA"),
        (f"SpType=DC,{PLAIN}", {}, "DC"),
    ],
)
def test_cool_atmospheres(cells, options, atmosphere):
    assert entry(cells, **options)["atmosphere"] == atmosphere


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (f"{PLAIN},W1 [km/s]=15,e_W1=0.01", {}, "does not convert to mag"),
        (PLAIN.replace("0.003", "3"), {}, r"G_err \[mmag\]"),
        (f"Teff=19250,e_Teff=0.011,{LOGG}", {}, r"e_Teff \[dex\]"),
        (f"{PLAIN},designation=Gaia DR2 1,ref_epoch=2016", {}, "--gaia-release"),
        (PLAIN, {"gaia_release": "DR1"}, "DR2, EDR3, DR3"),
        (f"teff=19250 ± 500,{LOGG}", {"gaia_release": "DR2"}, "none is used"),
        (f"{PLAIN},Teff=9860,logg=4.8", {"use": "both"}, "main-sequence models"),
        (f"{GAIA},Teff=9860,logg=4.8,Dist=1210,e_Dist=9", {}, "needs columns"),
        (f"{GAIA},distance=32", {}, "--parallax-error 1%"),
        ("teff=19250 ± 500,mass=0.7", {}, "--mass-error"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_cure(cells, options, message):
    with pytest.raises(ValueError, match=message):
        entry(cells, **options)


@pytest.mark.parametrize(
    ("cells", "options", "band", "value"),
    [
        ("W1 [AB]=18,e_W1=0.1", {}, "W1", 15.301),
        ("W1=18,e_W1=0.1", {"units": {"W1": "AB"}}, "W1", 15.301),
        ("Jmag_AB=16,e_Jmag=0.1", {}, "J", 15.111),
        ("W1 [mJy]=0.2291,e_W1=0.0211", {}, "W1", 15.301),
        ("gmag (Vega)=15,e_gmag=0.1", {}, "sdss_g", 14.899),
    ],
)
def test_a_stated_system_is_converted(cells, options, band, value):
    found = entry(f"{PLAIN},{cells}", **options)["photometry"]
    assert found[band] == pytest.approx([value, 0.1, 0.1], abs=2e-4)


def test_a_row_of_totals_is_no_star():
    assert "sums up" in row(f"name=Total,{PLAIN}").fault


def test_a_cell_that_is_no_number_is_mentioned(caplog):
    assert list(entry(PLAIN.replace("G=15", "G=about 15"))["photometry"]) == ["BP", "RP"]
    assert "1 cell(s) of G are no numbers, as 'about 15.017'" in caplog.text
