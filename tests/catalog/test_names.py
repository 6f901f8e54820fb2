"""The table of names, and what a name or a description says of a value."""

import shutil

import numpy as np
import pytest
from astropy.table import Table

import wdjax
from tests.catalog.test_accounts import GAIA, SPECTRUM, member, read, systems, table, teffs
from tests.paper import PAPER, paper
from wdjax._catalog.population import read_population
from wdjax._catalog.reading import matching
from wdjax._catalog.reading.measuring import reading_for_history
from wdjax._catalog.reading.reader import read_entries
from wdjax._inputs.calibration import calibrated
from wdjax._schema import column_names
from wdjax._schema.bands import PHOTOMETRY

PLAIN = {"G": 15.017, "BP": 15.013, "RP": 15.02, "parallax": 31}
MODULUS = 5 * np.log10(100 / 31)


def values(source, **options):
    return {role: rows[0, 0] for role, rows in read(source, **options).measured.items()}


def gaia(form, shift=0.0):
    cells = (
        f"{form.format(b)}={PLAIN[b] + shift},e_{form.format(b)}=0.003" for b in ("G", "BP", "RP")
    )
    return ",".join([*cells, "parallax=31,parallax_error=0.05"])


def test_every_row_of_the_table_has_a_band_that_exists_and_fields_that_are_known():
    for row in column_names.spellings():
        assert row.taken in ("", "guess", "stated", "as spelt", "alone"), row
        assert (
            row.role in PHOTOMETRY
            or "mag" not in row.name.lower()
            or row.role in ("sign", "release", "remark")
        ), row


@pytest.fixture
def names_table(tmp_path, monkeypatch):
    def forget():
        for function in (column_names.spellings, *vars(matching).values()):
            getattr(function, "cache_clear", lambda: None)()

    monkeypatch.setattr(column_names, "TABLE", shutil.copy(column_names.TABLE, tmp_path / "n.csv"))
    yield lambda rows: (
        column_names.TABLE.write_text(column_names.TABLE.read_text() + rows),
        forget(),
    )
    forget()


def test_the_manuals_row_adds_a_surveys_names(names_table, request):
    page = (request.config.rootpath / "docs" / "column_names.md").read_text("utf-8")
    cells = f"{GAIA},forced_W1=229.1,forced_W1_err=5"
    assert "W1" not in values(cells)
    names_table(page.split("```text\n")[-1].partition("```")[0])
    assert values(cells)["W1"] == pytest.approx(15.301, abs=1e-3)


@pytest.mark.parametrize(
    "form", ["{}_gaia", "gaia_{}", "{}_gf21", "cat.{}", "{}_x", "{}_DR3", "{}_1"]
)
@pytest.mark.parametrize("error", ["{}_error", "e_{}"])
def test_a_cross_matchs_affix(form, error):
    cells = {"ra": 10, "dec": 20, "parallax": 31, error.format("parallax"): 0.05}
    for band in ("G", "BP", "RP"):
        cells[f"phot_{band.lower()}_mean_mag"] = PLAIN[band]
        cells[f"phot_{band.lower()}_mean_flux_over_error"] = 300
    entries = read(",".join(f"{form.format(name)}={value}" for name, value in cells.items()))
    assert {role: rows[0, 0] for role, rows in entries.measured.items()} == PLAIN
    assert entries.others["position"].tolist() == [[10, 20]]


def test_another_stars_affix_and_gaias_correlations_are_no_cross_matchs():
    assert values(f"{GAIA},G_b=9,BP_b=9.4,W1_b=7.5,e_W1_b=0.02") == PLAIN
    assert values(f"{GAIA},ra=1,ra_dec_corr=0.1,ra_parallax_corr=0.1") == PLAIN


def test_rubins_position():
    assert read(f"{GAIA},coord_ra=10,coord_dec=20").others["position"].tolist() == [[10, 20]]


def test_a_position_that_cannot_be_read_is_mentioned():
    assert "1 row(s) have no readable ra and dec" in read(f"{GAIA},ra=six hours,dec=20").notices[-1]


@pytest.mark.parametrize(
    "errors",
    [
        "teff_err1=140,teff_err2=-110",
        "TEFF_PLUS=140,TEFF_MINUS=-110",
        "teff_upper=9540,teff_lower=9290",
        "teff_16=9290,teff_84=9540",
        "teff_errhi=140,teff_errlo=110",
    ],
)
def test_errors_and_bounds_on_each_side(errors):
    cells = SPECTRUM.replace("e_teff=200", errors)
    assert read(cells).measured["teff"].tolist() == [[9400, 110, 140]]
    assert teffs(systems(cells)[0]) == [9400]


@pytest.mark.parametrize("form", ["{}_0", "{}mag0", "{}_dered", "dered_{}", "{} (de-reddened)"])
def test_dereddened_magnitudes_get_no_more_dust(form):
    for dust in ("", ",A_V=0.05"):
        assert values(gaia(form) + dust) == PLAIN | {"extinction": 0}
    with pytest.raises(ValueError, match="dereddened already"):
        read(gaia(form), extinction=0.1)
    observed = gaia("{}", 0.04).partition(",parallax")[0]
    assert values(f"{gaia(form)},{observed},A_V=0.05")["extinction"] == 0.05


@pytest.mark.parametrize(
    ("description", "expected"),
    [
        ("Corrected for interstellar extinction", PLAIN | {"extinction": 0}),
        ("Not corrected for extinction", PLAIN),
        ("Mean magnitude (Vega), on the absolute calibration", PLAIN),
        ("Absolute magnitude", {b: m + MODULUS * (b != "parallax") for b, m in PLAIN.items()}),
    ],
)
def test_a_description_counts_as_a_name_does(description, expected):
    source = table(GAIA)
    for band in ("G", "BP", "RP"):
        source[band].description = description
    assert values(source) == pytest.approx(expected)


@pytest.mark.parametrize("form", ["M_{}", "abs{}", "{}_abs", "{}MAG", "{} (absolute)"])
def test_absolute_magnitudes_are_made_apparent(form):
    assert values(gaia(form, -MODULUS)) == pytest.approx(PLAIN)


@pytest.mark.parametrize("name", ["GMAG", "abs_g_mag", "M_G", "Mg"])
def test_an_absolute_magnitude_beside_apparent_ones_is_no_further_band(name):
    assert values(f"{GAIA},{name}=12.47", errors={"magnitude": 0.01}) == PLAIN


def test_capitals_alone_make_nothing_absolute():
    assert values(gaia("{}MAG").upper()) == PLAIN


@pytest.mark.parametrize(
    "cells",
    ["A_F606W=0.05", "Jmag=-9.999", "Jmag=99.99", "Jmag=0", "Jmag=1", "W1=0.0002", "Jmag=15000"],
)
def test_a_value_that_no_magnitude_has_is_never_used(cells):
    found = read(f"{GAIA},{cells}", errors={"magnitude": 0.01})[0].arguments["photometry"]
    assert list(found) == ["G", "BP", "RP"]


@pytest.mark.parametrize("value", [-1, -9.99, 99.99])
def test_nor_is_one_that_no_extinction_has(value):
    entries = read(f"{GAIA},A_V={value}", columns={"extinction": "A_V"})
    assert "extinction" not in entries[0].arguments
    assert "no usable A_V" in " ".join(entries.notices)


@pytest.mark.parametrize(
    "names", [("Teff_1D", "Teff_3D"), ("Teff", "Teff (3D)"), ("teff", "teff3dcorr")]
)
def test_3d_values_are_taken_where_they_are_filled(names):
    row = "{0}=10400,e_teff=70,{2}=8.44,e_logg=0.04,{1}={4},{3}={5}"
    loggs = [name.lower().replace("teff", "logg") for name in names]
    source = table(row.format(*names, *loggs, 10290, 8.18), row.format(*names, *loggs, "", ""))
    measured = read(source).measured
    assert measured["teff"].tolist() == [[10290, 70, 70], [10400, 70, 70]]
    assert measured["logg"][:, 0].tolist() == [8.18, 8.44]
    assert read(source, model=paper(correct_3d=True)).measured["logg"][0, 0] == 8.44


def test_a_chance_of_hydrogen():
    assert read(f"{GAIA},P_DA=0.1")[0].star().prior_da == 0.1
    both = "teff_H=9400,e_teff_H=90,logg_H=8.3,e_logg_H=0.03"
    entry = read(f"{both},{both.replace('_H', '_He').replace('94', '91')},PDA=0.1")[0]
    assert (entry.star().atmosphere, entry.star().teff.value) == ("non-DA", 9100)


@pytest.mark.parametrize(
    ("form", "letters", "bands"),
    [
        ("{b}_sdss_{what}", "gr", ["sdss_g", "sdss_r"]),
        ("{b}_jkc_{what}", "bv", ["B", "V"]),
        ("Panstarrs1Std_{what}_{b}p", "ry", ["ps1_r", "ps1_y"]),
        ("JkcStd_{what}_{b}", "RI", ["R", "I"]),
    ],
)
def test_gaias_synthetic_photometry(form, letters, bands):
    parts = {"mag": 15.1, "flux": 2e-29, "flux_error": 2e-31}
    cells = [f"{form.format(b=b, what=w)}={value}" for b in letters for w, value in parts.items()]
    found = read(",".join([*cells, "Plx=31,e_Plx=0.05"]))[0].arguments["photometry"]
    assert found == dict.fromkeys(bands, pytest.approx([15.1, 0.010857, 0.010857], abs=1e-6))


@pytest.mark.parametrize("prefix", ["", "mer_"])
def test_euclids_stars_take_the_apertures_flux_scaled_to_the_total(prefix):
    fluxes = {
        "vis_2fwhm_aper": 29.05,
        "y_2fwhm_aper": 29.05,
        "y_templfit": 34,
        "detection_total": 36.31,
    }
    cells = [f"{prefix}flux_{n}={f},{prefix}fluxerr_{n}={f / 100}" for n, f in fluxes.items()]
    found = read(",".join([*cells, "Plx=5,e_Plx=0.5"]))[0].arguments["photometry"]
    expected = pytest.approx([20, 0.01086, 0.01086], abs=1e-3)
    assert found == dict.fromkeys(["euclid_vis", "euclid_y"], expected)
    unscaled = read(",".join([*cells[:3], "flux_vis_psf=36.31,fluxerr_vis_psf=1,Plx=5,e_Plx=0.5"]))
    assert unscaled.chosen["euclid_y"] == f"{prefix}flux_y_templfit"
    assert "4-7% too faint" in unscaled.notices[0]


def test_a_galex_magnitude_is_not_corrected_twice():
    source = table("FUV_corr=12.499,NUV=14,Plx=31,e_Plx=0.05")
    (star,) = calibrated(wdjax.read_stars(source, errors={"magnitude": 0.02}), wdjax.Model())
    assert [own.value for own in star.photometry.values()] == pytest.approx(
        [12.499, 13.763], abs=1e-3
    )


@pytest.mark.parametrize("cell", ["tentative_parallax_bias=-0.02", "parallax_corr=31.02"])
def test_a_tables_own_zero_point_is_applied_once(cell):
    assert values(f"{GAIA},{cell}")["parallax"] == pytest.approx(31.02)
    entries = read(f"{GAIA},{cell}", model=paper(parallax_zero_point=-0.02))
    assert entries.measured["parallax"][0, 0] == 31
    assert "is not used" in " ".join(entries.notices)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (["designation_x=7,{x},designation_y=Gaia DR3 7,{far}"], [8000]),
        (["source_id=7,{x},{y}"], [8000]),
        (["source_id=7,{x},{far}"], [8000, 9000]),
        (["name=a,{x},{y}"], [8000, 8050]),
        (["name_x=a,{x},name_y=b,{same}"], [8000, 8000]),
        (["{x},{same}"], [8000]),
    ],
)
def test_which_members_of_a_row_are_one_star(rows, expected):
    teff = {"y": 8050, "far": 9000, "same": 8000}
    parts = {"x": member("{}_x", 8000)} | {key: member("{}_y", own) for key, own in teff.items()}
    assert teffs(systems(*(row.format(**parts) for row in rows))[0]) == expected


def test_a_star_counts_once_in_a_population_and_in_a_volume():
    stars = [("p", "a", 8000), ("p", "b", 8100), ("q", "b", 8120), ("q", "c", 8200)]
    source = table(*(f"pair={p},name={n},{member('{}', teff)}" for p, n, teff in stars))
    reading = reading_for_history({}, PAPER)
    assert read_population(source, "pair", reading, "field").layout.rows == [[0, 1], [3]]
    assert read_entries(source, reading).repeats == [2]


@pytest.mark.slow
def test_a_clusters_other_stars_are_no_bad_members_and_stay_out_of_its_table(catalogues):
    source = Table.read(catalogues / "hyades_dr2_members.csv")
    options = {"method": "grid", "members": True, "progress": False}
    cluster, members = wdjax.fit_coeval_catalog(source, model=PAPER, **options)
    assert (cluster["members"][0], "bad_member" in cluster["flags"][0]) == (9, False)
    for result in (members, wdjax.fit_catalog(source, PAPER, "grid", progress=False)):
        text = wdjax.latex(result)
        assert text.count("& $") // 5 < 12
        assert "525 row(s) with no result of their own are left out" in " ".join(text.split())
