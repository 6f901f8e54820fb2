"""Tables of a white dwarf and a companion."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import wdjax
from tests.paper import PAPER
from wdjax import Companion, Star
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.systems import Systems

CASES = Path(__file__).parents[1] / "cases"
BANDS = {"G": (15.017, 0.0007), "BP": (15.013, 0.0027), "RP": (15.020, 0.0022)}
DWARF = {"teff": 8434, "e_teff": 86, "logg": 8.344, "e_logg": 0.021}
SUN = {"teff": 5800, "e_teff": 50, "logg": 4.4, "e_logg": 0.1, "feh": -0.8}


def fit(table, **options):
    return wdjax.fit_coeval_catalog(
        table, model=PAPER, method="grid", members=True, progress=False, **options
    )


def case(name):
    return Table.read(CASES / f"{name}.csv")


def pair(first, second, marks=("{}1", "{}2")):
    parts = zip(marks, (first, second), strict=True)
    return {mark.format(name): [value] for mark, own in parts for name, value in own.items()}


def dwarfs(table, **columns):
    return [own.entry is not None for own in Systems(table, None, Reading(columns))[0].stars]


def assert_is_plain(system, member):
    assert system["total_age_median"] == pytest.approx(1.03, abs=0.02)
    assert member["cooling_age_median"] == pytest.approx(0.845, abs=0.008)
    assert member["final_mass_median"] == pytest.approx(0.921, abs=0.005)
    assert system["flags"] == "single_member,assumed_atmosphere"


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [[], ["binary_type"]])
@pytest.mark.brief
def test_the_layout_of_el_badry_et_al(dropped):
    table = case("wide_binaries")
    table.remove_columns(dropped)
    table["R_chance_align"][1] = 0.3
    systems, members = fit(table)
    assert_is_plain(systems[0], members[1])
    assert members["method"].tolist() == ["companion", "grid", "grid", "grid", "", ""]
    assert members["flags"][0] == systems["flags"][0]
    assert systems["members"].tolist() == [1, 2, 0]
    assert "chance_alignment" in systems["flags"][1]
    assert "chance_alignment" in members["flags"][2]
    assert np.isfinite(systems["ln_bayes_factor"][1])
    assert systems["total_age_median"].mask.tolist() == [False, False, True]
    assert systems["reason"][2] == "No member is a white dwarf."


def test_prefixed_columns_and_a_companion_with_no_errors():
    systems, members = fit(case("prefixed_pairs"))
    assert_is_plain(systems[0], members[0])
    assert members["member"].tolist() == ["wd", "ms"]


@pytest.mark.parametrize("own", [(30.0, 2.0), (np.nan, np.nan)])
def test_the_companions_parallax_serves_for_a_poor_one(own):
    table = case("prefixed_pairs")
    table["wd_parallax"], table["wd_parallax_error"] = own
    systems, members = fit(table)
    assert_is_plain(systems[0], members[0])
    assert members["distance_err_high"][0] == pytest.approx(0.02 / 31 * 32.25, rel=0.15)


def test_a_parallax_that_disagrees_is_flagged():
    table = case("prefixed_pairs")
    table["ms_parallax"] = 28.0
    assert "parallax_mismatch" in fit(table)[0]["flags"][0]


def test_a_table_with_no_white_dwarf_compiles_nothing(monkeypatch, tmp_path):
    monkeypatch.setattr("wdjax._runtime.programs.execute", None)
    systems, members = fit(case("wide_binaries")[[2, 2]], output=tmp_path / "ages.fits")
    assert systems["flags"].tolist() == members["flags"][:2].tolist() == ["not_white_dwarf"] * 2
    assert len(Table.read(tmp_path / "ages.fits")) == 2


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "marks",
    [
        ("{}1", "{}2"),
        ("{}_B", "{}_A"),
        ("wd_{}", "ms_{}"),
        ("WD_{}", "primary_{}"),
        ("secondary_{}", "primary_{}"),
        ("{}_wd", "{}_ms"),
        ("B_{}", "A_{}"),
        ("wd_{}", "{}"),
        ("{}", "ms_{}"),
    ],
)
def test_marks_in_either_order(marks, order):
    systems = Systems(pair(*(DWARF, SUN)[::order], marks[::order]), None, Reading())
    (entry,) = (own.entry for own in systems[0].stars if own.entry)
    assert (entry.star().teff, entry.star().logg) == ((8434, 86, 86), (8.344, 0.021, 0.021))


def test_what_is_listed_for_one_member_is_not_the_others():
    sightline = {"parallax": 31.0, "parallax_error": 0.05}
    assert dwarfs(pair(sightline, sightline | DWARF)) == [False, True]


def test_a_companions_spectrum_does_not_hide_the_white_dwarfs_photometry():
    table = case("prefixed_pairs")
    for name, value in SUN.items():
        table[f"ms_{name}"] = value
    assert Systems(table, None, Reading()).entries.bands == ("G", "BP", "RP")


def test_types_tell_where_colours_do_not():
    assert dwarfs(pair(DWARF | {"spectype": "DA"}, DWARF | {"spectype": "M4V"})) == [True, False]
    table = case("wide_binaries")[:1]
    table["phot_bp_mean_mag1"], table["binary_type"] = np.nan, "WD??"
    table["phot_rp_mean_mag1"] = np.nan
    assert dwarfs(table) == [False, True]
    table["binary_type"] = "MSMS"
    assert dwarfs(table) == [False, False]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ms_feh", "feh"])
def test_the_companions_metallicity_is_the_progenitors(name):
    table = pair(DWARF | ({"feh": 0.3} if name == "ms_feh" else {}), SUN, ("wd_{}", "ms_{}"))
    expected = wdjax.summary(
        wdjax.fit(Star((8434, 86), (8.344, 0.021), feh=-0.8), PAPER, method="grid")
    )
    found = fit(table, columns={"feh": name})[1]["ms_age_median"][0]
    assert found == pytest.approx(expected["ms_age_median"][0], rel=0.01)
    assert found < 0.95 * fit(table)[1]["ms_age_median"][0]


@pytest.mark.slow
@pytest.mark.brief
def test_one_white_dwarf_gives_what_a_system_would():
    star, companion = Star(photometry=BANDS, parallax=(30.5, 0.5)), {"parallax": (31.01, 0.02)}
    members = [star, Companion(total_age=(1.1, 0.05), **companion)]
    expected = wdjax.summary(wdjax.fit_coeval(members, PAPER, method="grid"))[0]
    table = case("prefixed_pairs")
    table["wd_parallax"], table["wd_parallax_error"] = 30.5, 0.5
    table["ms_age"], table["ms_age_err"] = 1.1, 0.05
    found = fit(table, columns={"total_age": "ms_age"})[0][0]
    assert found["total_age_median"] == pytest.approx(expected["total_age_median"], rel=0.005)
    assert found["ln_bayes_factor"] == pytest.approx(expected["ln_bayes_factor"], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [(2.5, 4.0), (3.0, None), (None, 2.5)])
@pytest.mark.brief
def test_limits_cut_the_white_dwarfs_own_posterior(limits):
    star, (low, high) = Star((7796, 79), (8.064, 0.021)), limits
    ages = wdjax.fit(star, PAPER, method="grid").posterior["total_age"].values.ravel()
    kept = ages[(ages > (low or 0)) & (ages < (high or 15))]
    result = wdjax.fit_coeval([star, Companion(min_age=low, max_age=high)], PAPER, method="grid")
    found = result.posterior["total_age"].values
    assert np.percentile(found, [5, 50, 84]) == pytest.approx(
        np.percentile(kept, [5, 50, 84]), 0.02
    )
    odds = len(kept) / len(ages) / (((high or 15) - (low or 0)) / 15)
    assert result.attrs["ln_bayes_factor"] == pytest.approx(np.log(odds), abs=0.05)
    row = {"teff": 7796, "e_teff": 79, "logg": 8.064, "e_logg": 0.021}
    table = pair(row, SUN) | {"from": [low or np.nan], "to": [high or np.nan]}
    systems = fit(table, columns={"min_age": "from", "max_age": "to"})[0]
    assert systems["total_age_median"][0] == pytest.approx(np.median(kept), rel=0.02)


def test_bad_companions(star):
    with pytest.raises(ValueError, match="max_age = 1 must be above 2"):
        Companion(min_age=2, max_age=1)
    with pytest.raises(ValueError, match="only with photometry"):
        wdjax.fit_coeval([star, Companion(parallax=(31, 0.1))], PAPER)
    with pytest.raises(ValueError, match="no age in common"):
        wdjax.fit_coeval([star, Companion(min_age=2), Companion(max_age=1)], PAPER)


@pytest.mark.slow
def test_a_member_of_unknown_atmosphere_is_as_in_a_single_fit():
    star = Star(photometry=BANDS, parallax=(31.0, 0.05), atmosphere="unknown")
    expected = wdjax.summary(wdjax.fit(star, PAPER, method="grid"))[0]
    result = wdjax.fit_coeval([star, Companion()], PAPER, method="grid")
    rows = (
        wdjax.summary(result, members=True)[0],
        fit(case("prefixed_pairs"), atmosphere="unknown")[1][0],
    )
    for row in rows:
        assert row["p_da"] == pytest.approx(expected["p_da"], abs=0.01)
        for name in ("total_age_median", "total_age_err_high", "final_mass_err_low"):
            assert row[name] == pytest.approx(expected[name], rel=0.07)
    assert result.attrs["ln_evidence"] == pytest.approx(expected["ln_evidence"], abs=0.05)


@pytest.mark.slow
def test_a_known_age_tells_the_atmosphere():
    def fitted(atmosphere):
        star = Star(photometry=BANDS, parallax=(31.0, 0.05), atmosphere=atmosphere)
        return wdjax.fit_coeval([star, Companion(total_age=(1.0, 0.03))], PAPER, method="grid")

    odds = np.exp(fitted("DA").attrs["ln_evidence"] - fitted("non-DA").attrs["ln_evidence"])
    found = wdjax.summary(fitted("unknown"), members=True)["p_da"][0]
    assert found == pytest.approx(odds / (1 + odds), abs=0.02)
