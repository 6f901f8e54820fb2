"""Made-up files after public layouts. `X.twin.*` is a clean file, and `X` must be read as it is."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import wdjax
from tests.paper import PAPER, PAPER_OPTIONS
from wdjax._cli.main import main

CASES = Path(__file__).parents[1] / "cases"
ERRORS = {"errors": {"magnitude": 0.01}}


def twin_of(name):
    return next(CASES.glob(f"{Path(name).stem}.twin.*"))


def numbers_of(star):
    measured = {"teff": star.teff, "logg": star.logg, "mass": star.mass, "parallax": star.parallax}
    measured |= dict(star.photometry or {}) | {"extinction": star.extinction or 0}
    return {role: np.ravel(own).tolist() for role, own in measured.items() if own is not None}


def assert_same_stars(found, expected, tolerance=1e-3):
    assert [star.atmosphere for star in found] == [star.atmosphere for star in expected]
    for star, twin in zip(found, expected, strict=True):
        wanted = {role: pytest.approx(own, abs=tolerance) for role, own in numbers_of(twin).items()}
        assert numbers_of(star) == wanted


@pytest.mark.parametrize(
    ("name", "options", "notice"),
    [
        ("footnote_marks.tex", {}, ""),
        ("dereddened.csv", {}, "dereddened already"),
        ("map_reddening.csv", {}, "too near for their ebv"),
        ("absolute_g.csv", ERRORS, "GMAG: absolute"),
        ("wise_on_ab.csv", {"errors": {"magnitude": 0.03}}, "W1 (mag_w1), W2 (mag_w2)"),
        ("described_as_ab.ecsv", {}, "Jmag"),
        ("lower_case_g.csv", {}, ""),
        ("errors_as_bands.csv", ERRORS, ""),
        ("plain_and_helium.csv", {}, ""),
        ("simbad_types.csv", {}, ""),
        ("nearby_stars_wise.csv", {}, ""),
        ("gaia_bulk.csv", {}, ""),
        ("plus_minus.csv", {}, ""),
        ("simbad_parallax.csv", {}, ""),
        ("synthetic_sdss.csv", {}, ""),
        ("hubble_filters.csv", {"survey": "WFC3"}, "AB is assumed"),
        ("masses_without_errors.csv", {"errors": {"mass": 0.03}}, ""),
        ("flag_taken_for_age.csv", {}, ""),
        ("both_1d_and_3d.csv", {}, "t3d is from 3D models"),
    ],
)
def test_a_file_has_its_twins_stars(name, options, notice, caplog):
    found = wdjax.read_stars(CASES / name, PAPER, **options)
    assert notice in caplog.text
    assert "Passed over" not in caplog.text
    assert_same_stars(found, wdjax.read_stars(twin_of(name), PAPER, **options))


def fitted(path, *command):
    options = ["-o", "out.ecsv", "--overwrite", "--method", "grid", *PAPER_OPTIONS]
    assert main([command[0], str(path), *command[1:], *options]) == 0
    return Table.read("out.ecsv")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "row", "age"),
    [
        ("footnote_marks.tex", 2, 1.99),
        ("dereddened.csv", 3, 0.52),
        ("map_reddening.csv", 3, 0.52),
        ("plain_and_helium.csv", 1, 1.69),
        ("simbad_types.csv", 1, 2.10),
    ],
)
def test_the_ages_of_some_of_them(name, row, age):
    assert fitted(CASES / name, "catalog")["total_age_median"][row] == pytest.approx(age, abs=0.02)


@pytest.mark.parametrize("name", ["repeated_rows.csv", "match_suffixes.csv", "pipeline_class.csv"])
def test_a_table_of_systems_gives_its_twins_ages(name):
    command = "coeval", "--group", "system"
    found, expected = fitted(CASES / name, *command), fitted(twin_of(name), *command)
    for column in ("total_age_median", "total_age_err_high", "members", "flags"):
        assert found[column].tolist() == expected[column].tolist()
    if name == "repeated_rows.csv":
        assert found["total_age_median"][0] == pytest.approx(2.34, abs=0.02)
        assert "2 star(s) are listed again" in " ".join(json.loads(found.meta["notices"]))


def test_a_repeat_keeps_its_row_among_the_members():
    fitted(CASES / "repeated_rows.csv", "coeval", "--group", "system", "--members", "members.ecsv")
    members = Table.read("members.ecsv")
    assert ["repeated_star" in flags for flags in members["flags"]] == [False, True, False] * 2


def test_a_white_dwarf_with_a_blank_gravity_is_a_bad_member():
    table = Table.read(CASES / "blank_gravity.csv")[:1]
    (row,) = wdjax.fit_coeval_catalog(table, model=PAPER, method="grid", progress=False)
    assert "bad_member" in row["flags"]
    assert row["reason"] == "Member 1: No usable value of logg."


def test_a_mass_with_no_error_names_the_option():
    reasons = fitted(CASES / "masses_without_errors.csv", "catalog")["reason"]
    assert reasons[1] == "Its mass has no error; supply one with --mass-error (errors=)."


@pytest.mark.parametrize(
    ("name", "command", "words"),
    [
        ("hubble_filters.csv", "catalog", "--survey WFC3"),
        ("pair_without_errors.csv", "coeval", "Column 'T1' and 'T2' (teff) has no errors"),
    ],
)
def test_a_refusal_names_the_cure(name, command, words, capsys):
    assert main([command, str(CASES / name), "--dry-run"]) == 2
    assert words in capsys.readouterr().err
