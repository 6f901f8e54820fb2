"""Picking a star from a user's own table."""

import json

import pytest
from astropy.table import Table

from wdjax._cli.main import main
from wdjax._lookup.picking import row_named

STARS = Table(
    {
        "name": ["Wolf 28", "* alf CMa B", "GD 50", "GD 52"],
        "allnames": [
            "NAME van Maanen's Star;WD 0046+051",
            "NAME Sirius B|WD 0642-166",
            "Twin",
            "Twin",
        ],
        "GaiaDR2": [11111111111, 22222222222, 33333333333, 44444444444],
        "teff": [6100, 26000, 9000, 8000],
        "teff_err": [100] * 4,
        "logg": [8.1, 8.6, 8.3, 8.0],
        "logg_err": [0.03] * 4,
    }
)


@pytest.mark.parametrize(
    ("name", "row"),
    [
        *[(name, 0) for name in ("wolf28", "VAN MAANEN’S STAR", "WD0046+051", "11111111111")],
        *[(name, 1) for name in ("Sirius B", "alf CMa B", "WD 0642−166", "Gaia DR2 22222222222")],
    ],
)
def test_by_any_of_its_names(name, row):
    assert row_named(STARS, name, "stars.csv") == row


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Wolf 82", "try 'Wolf 28'"),
        ("twin", "2 rows of stars.csv"),
        ("Gaia DR3 22222222222", "No row of stars.csv"),
    ],
)
def test_a_miss_is_never_taken_for_a_star(name, message):
    with pytest.raises(ValueError, match=message):
        row_named(STARS, name, "stars.csv")


def test_in_the_montreal_database(catalogues):
    table = Table.read(catalogues / "mwdd_40pc.csv", format="ascii.csv", delimiter="|")
    assert row_named(table, "sirius b", "it") == 0


@pytest.mark.slow
def test_the_command_fits_its_row_with_any_option_in_place_of_its_own(tmp_path, capsys):
    STARS.write(tmp_path / "stars.csv")
    quick = ["--logg", "8.2", "0.03", "--preset", "Kiman_2022", "--method", "grid", "--json"]
    ages = []
    for star in (["gd50", "--table", str(tmp_path / "stars.csv")], ["--teff", "9000", "100"]):
        assert main(["fit", *star, *quick]) == 0
        ages.append(json.loads(capsys.readouterr().out)["total_age_median"])
    assert ages[0] == ages[1]
