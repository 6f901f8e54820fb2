"""Nothing in a table is dropped in silence, and what the user says wins over any guess."""

import os
import re

import numpy as np
import pytest
from astropy.table import Column

from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.reader import open_source
from wdjax._catalog.reading.systems import Systems
from wdjax._cli.main import main
from wdjax._inputs.spectral_type import read_type
from wdjax._io.delimited import read_delimited

SPECTRUM = "teff=9400,e_teff=200,logg=8.36,e_logg=0.05"
PARALLAX = "parallax=31,parallax_error=0.05"
GAIA = f"G=15.017,G_err=0.003,BP=15.013,BP_err=0.003,RP=15.02,RP_err=0.003,{PARALLAX}"
LETTERS = f"gmag=15.6,e_gmag=0.01,rmag=15.9,e_rmag=0.01,{PARALLAX}"


def table(*rows):
    split = [[cell.split("=", 1) for cell in row.split(",")] for row in rows]
    lines = [[name for name, _ in split[0]], *([value for _, value in row] for row in split)]
    return read_delimited(",".join(line) + "\n" for line in lines)


def read(source, **options):
    source, entries_of = open_source(
        table(source) if isinstance(source, str) else source, Reading(**options)
    )
    return entries_of(source, Reading(**options))


def systems(*rows, group=None, **options):
    return Systems(table(*rows), group, Reading(**options))


def teffs(system):
    return [star.entry and star.entry.arguments["teff"][0] for star in system.stars]


def member(mark, teff):
    cells = {"teff": teff, "e_teff": 90, "logg": 8.3, "e_logg": 0.02}
    return ",".join(f"{mark.format(name)}={value}" for name, value in cells.items())


@pytest.mark.parametrize(
    ("cells", "names", "option"),
    [
        ("T_phot=9100,e_T_phot=90", ["T_phot"], "teff=NAME"),
        ("other [K]=9100", ["other [K]"], "teff=NAME"),
        ("x=9100,y=8.1", ["x"], "teff=NAME"),
        ("phot_logg=8.1", ["phot_logg"], "logg=NAME"),
        ("my_cov_teff_logg=3", ["my_cov_teff_logg"], "cov=NAME"),
        ("Gmag=15,e_Gmag=0.1,A_V=0.1", ["Gmag", "A_V"], "--from photometry"),
        ("SpT=DA,guess=DB", ["guess"], "atmosphere=NAME"),
        ("gyro_age=>4,blank_age=", ["gyro_age"], "total_age=NAME"),
        ("[Fe/H]=-0.2", ["[Fe/H]"], "feh=NAME"),
        ("teff2=8000,logg2=8.1", ["teff2", "logg2"], "wdjax coeval"),
    ],
)
def test_a_relevant_column_is_named_with_the_option_that_would_use_it(cells, names, option):
    entries = read(f"{SPECTRUM},ra=8.1,pmra=9000,note=hot,{cells}")
    assert [own for advice, own in entries.passed_over.items() if option in advice] == [names]
    assert f"{', '.join(names)} (" in entries.notices[-1]
    assert not re.search(r"\b(ra|pmra|note)\b", entries.notices[-1])


def test_a_ucd_makes_a_column_relevant():
    source = table(SPECTRUM)
    source["x"] = Column([9000.0], meta={"ucd": "phys.temperature.effective"})
    assert read(source).passed_over == {"--column teff=NAME": ["x"]}


@pytest.mark.parametrize(
    ("cells", "bands"),
    [
        ("u_mag=15.5,u_mag_error=0.02,g_mag=15.1,g_mag_error=0.02", ["sdss_u", "sdss_g"]),
        ("psfMag_u=15.5,psfMagErr_u=0.02", ["sdss_u"]),
        ("PSFMAG_R=15.5,PSFMAGERR_R=0.02", ["sdss_r"]),
        ("su=15.5,Dsu=0.02,sg=15.1,Dsg=0.02", ["sdss_u", "sdss_g"]),
        ("u=15,err_u=0.02,r=15,err_r=0.02,z=15,err_z=0.02", ["sdss_u", "sdss_r", "sdss_z"]),
        ("gMeanPSFMag=15.1,gMeanPSFMagErr=0.02", ["ps1_g"]),
        ("rmag (PS1)=15.1,e_rmag (PS1)=0.02", ["ps1_r"]),
        ("mag_z=15.1,magerr_z=0.02,mag_y=15.1,magerr_y=0.02", ["ps1_z", "ps1_y"]),
        ("w1mpro=15.5,w1sigmpro=0.02,j_m=15.4,j_msigcom=0.02", ["J", "W1"]),
        ("J_mag=15.5,J_err=0.02,kmag=15.4,e_kmag=0.02", ["J", "Ks"]),
        ("rmag (DES)=15.1,e_rmag=0.02", ["decam_r"]),
        ("rmag (SkyMapper)=15.1,e_rmag=0.02", []),
        ("Jmag=15.5,e_Jmag=0.1,Kmag=15,e_Kmag=0.1,Qflg=AUU", ["J"]),
        ("W1=15.5,e_W1=0.1,W3=12,e_W3=", ["W1"]),
        ("Jmag=15.5,e_Jmag=0.1,l_Jmag=>", []),
    ],
)
def test_bands_under_their_surveys_names(cells, bands):
    found = read(f"{GAIA},{cells}", errors={"magnitude": 0.5})[0].arguments["photometry"]
    assert list(found) == ["G", "BP", "RP", *bands]
    assert all(errors[1] < 0.5 for errors in found.values())


def test_the_survey_is_asked_for_where_nothing_tells_it():
    assert "--survey" in read(LETTERS).notices[0]
    assert read(LETTERS).bands == ("sdss_g", "sdss_r")
    assert read(f"{LETTERS},SDSS12=J1", survey="Pan-STARRS").bands == ("ps1_g", "ps1_r")
    assert read(LETTERS, survey="sdss").notices == []


@pytest.mark.parametrize(
    ("cells", "units", "role", "expected"),
    [
        (SPECTRUM.replace("teff=9400", "teff (m)=9.4"), {"teff (m)": "kK"}, "teff", [9400, 2e5]),
        (SPECTRUM.replace("200", "0.01"), {"E_TEFF": "dex"}, "teff", [9400, 213.97]),
        (SPECTRUM.replace("200", "0.3"), {"e_teff": "K"}, "teff", [9400, 0.3]),
        (GAIA.replace("0.003", "3"), {f"{b}_err": "mmag" for b in ("G", "BP", "RP")}, "G", None),
    ],
)
def test_a_unit_gets_past_a_refusal(cells, units, role, expected):
    with pytest.raises(ValueError, match="--unit"):
        read(cells)
    found = read(cells, units=units).measured[role][0, :2]
    assert found == pytest.approx(expected or [15.017, 0.003], rel=1e-4)


def test_remarks_keep_two_solutions_apart():
    cells = ",".join(member("{} " + kind, t) for kind, t in (("(spec)", 9000), ("(phot)", 8000)))
    entries = read(cells.replace("=90,", "=70,", 1), columns={"teff": "teff (spec)"})
    assert entries.measured["teff"].tolist() == [[9000, 70, 70]]
    assert entries.chosen["logg"] == "logg (spec)"


@pytest.mark.parametrize(
    "cells",
    [
        f"{SPECTRUM},cov_teff_logg=9.7",
        "Teff [kK]=9.4,e_Teff=0.2,logg=8.36,e_logg=0.05,COV=0.0097",
        "Teff=9400 ± 200,logg=8.36 ± 0.05,covariance=9.7",
        "teff_H=9400,eteff_H=200,logg_H=8.36,elogg_H=0.05,corr_H=0.97",
    ],
)
def test_covariances(cells):
    assert read(cells).corr == pytest.approx([0.97])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survey": "PS1"}, "none is used"),
        ({"extinction": 0.1}, "none is used"),
        ({"units": {"teff": "warm"}}, "Unknown unit"),
        ({"total_age": (1, 0.1), "columns": {"total_age": "teff"}}, "not both"),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        read(SPECTRUM, **options)


def test_a_limit_is_no_measurement():
    entries = read(SPECTRUM.replace("9400", "<9400"))
    assert np.isnan(entries.measured["teff"][0, 0])
    assert "1 value(s) of teff are limits" in entries.notices[0]


@pytest.mark.parametrize(("cell", "limit"), [("≥4", 4), ("$>$ 4", 4), ("4", 4), ("<4", None)])
def test_signed_limits_on_the_age(cell, limit):
    found = systems(f"{member('wd_{}', 8400)},low={cell}", columns={"min_age": "low"})
    assert found[0].stars[1].known.get("min_age") == limit
    assert bool(found.entries.notices) == (limit is None)


@pytest.mark.parametrize("text", ["CND", "D?", "TBD", "white dwarf", "ELM-DA", "MagneticWD", "Odd"])
def test_only_another_stars_type_makes_a_companion(text):
    assert read_type(text).flag is None


@pytest.mark.parametrize(
    "text", ["M2.5 V", "K2V", "dMe", "sdB", "He-sdO", "G", "QSO", "NOTWD", "L4"]
)
def test_types_of_other_stars(text):
    assert read_type(text).flag == "not_white_dwarf"


def test_types_are_known_by_their_values_and_components_are_not_types():
    assert read(f"{SPECTRUM},whatever=DBA").atmospheres.tolist() == ["non-DA"]
    found = read(table(*(f"{SPECTRUM},comp={letter}" for letter in "ABC")))
    assert found.flags.tolist() == ["assumed_atmosphere"] * 3


@pytest.mark.parametrize(
    "marks",
    [
        ("{}", "{}2"),
        ("{}_x", "{}_y"),
        ("{}_0", "{}_1"),
        ("{}", "{}.1"),
        ("{}A", "{}B", "{}C"),
        ("{}1", "{}2", "{}3", "{}4"),
        ("primary_{}", "secondary_{}", "tertiary_{}"),
    ],
)
def test_every_member_of_a_row_is_found(marks):
    expected = [8000 + 100 * k for k in range(len(marks))]
    assert teffs(systems(",".join(map(member, marks, expected)))[0]) == expected


def test_a_pair_among_triples_has_two_members():
    pair = f"{member('{}1', 8000)},{member('{}2', 8100)}"
    found = systems(f"{pair},{member('{}3', 8200)}", f"{pair},teff3=,e_teff3=,logg3=,e_logg3=")
    assert [teffs(found[k]) for k in (0, 1)] == [[8000, 8100, 8200], [8000, 8100]]


def test_the_user_can_say_the_marks():
    row = f"{member('{}_hot', 9000)},{member('{}_cool', 8000)}"
    assert teffs(systems(row, marks=["_hot", "_cool"])[0]) == [9000, 8000]


def test_a_star_in_two_pairs_of_one_system_counts_once():
    rows = [f"id=a,{member('{}1', 8000)},{member('{}2', teff)}" for teff in (8100, 8200)]
    assert teffs(systems(*rows, group="id")[0]) == [8000, 8100, 8200]


def test_a_column_with_no_mark_never_serves_two_members():
    row = ",".join(
        [GAIA.replace("=", "1="), GAIA.replace("=", "2=").replace("15.", "15.1"), SPECTRUM]
    )
    found = systems(row)
    assert ["teff" in star.entry.arguments for star in found[0].stars] == [False, False]
    assert "teff, logg (no member's mark" in found.entries.notices[-1]
    named = systems(row, columns={"teff": "teff"})[0]
    assert all("listed once" in star.entry.fault for star in named.stars)


@pytest.mark.parametrize("missing", ["NA", "null", "--", "None", "-999", "nan", ""])
def test_rows_labelled_as_missing_are_each_alone(missing):
    labels = enumerate(("a", "a", missing, missing))
    rows = [f"system={label},{member('{}', 8000 + k)}" for k, label in labels]
    assert systems(*rows, group="system").layout.rows == [[0, 1], [2], [3]]


def test_several_systems_are_not_taken_for_one_unless_the_user_says_so():
    rows = [f"wide={label},{member('{}', 8000 + k)}" for k, label in enumerate("aabb")]
    with pytest.raises(ValueError, match="--group wide"):
        systems(*rows)
    assert systems(*rows, group="all").layout.rows == [[0, 1, 2, 3]]


@pytest.mark.parametrize("command", ["catalog", "sfh", "coeval --group n", "population --group n"])
def test_a_dry_run_fits_and_writes_nothing(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("wdjax._runtime.programs.execute", None)
    (tmp_path / "in.csv").write_text(
        "n,SpT,Teff (kK),e_Teff,logg,e_logg,age\n"
        "1,DB,9,0.1,8,0.1,2\n1,,9,0.1,8,0.1,\n2,DA,9,0,8,1,\n"
    )
    assert main([*command.split(), "in.csv", "--dry-run", "-o", "out.csv"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "teff Teff (kK) [kK] ± e_Teff" in printed
    assert "Passed over age (--column total_age=NAME" in printed
    assert "2 to fit: 1 non-DA, 1 DA (1 assumed) 1 unusable: teff error must be" in printed
    assert os.listdir() == ["in.csv"]


@pytest.mark.parametrize(
    ("name", "command", "truth"),
    [
        ("cluster_white_dwarfs.csv", "coeval --group cluster", "1 with 15 white dwarf(s)"),
        ("gaia_100pc.csv", "catalog", "y_mean_psf_mag"),
        ("gaia_dr3_archive.csv", "catalog", "teff_gspphot, logg_gspphot and 7 more"),
        ("gf21_native_names.csv", "catalog", "teff_fit, Teff_Vincent"),
        ("gf21_vizier_names.csv", "catalog", "7077 to fit"),
        ("hollands2024_pairs_wide.csv", "population", "74 with 2 white dwarf(s)"),
        ("hyades_dr2_members.csv", "catalog", " 9 to fit"),
        ("hyades_dr2_members.csv", "coeval --selection cluster", "1 with 9 white dwarf(s)"),
        ("mwdd_100pc_no_errors.csv", "catalog --teff-error 2% --logg-error 0.1", "15018 to fit"),
        ("mwdd_40pc.csv", "sfh", "1210 to fit"),
        ("vizier_export.tsv", "catalog", "5 to fit"),
        ("wide_pairs_100pc.csv", "coeval --group pair", "80 with 2 white dwarf(s)"),
    ],
)
def test_a_dry_run_of_a_published_file_fits_a_screen(name, command, truth, catalogues, capsys):
    assert main([*command.split(), str(catalogues / name), "--dry-run"]) == 0
    printed = capsys.readouterr()
    assert truth in printed.out
    assert (printed.out + printed.err).count("\n") <= 30
