"""Made-up files after published ones. `X.twin.*` is a clean file whose result `X` must equal."""

import json
import shutil
from pathlib import Path

import pytest
from astropy.table import Table

import wdjax
from tests import direct_sum
from tests.paper import PAPER, PAPER_OPTIONS
from wdjax._cli.main import main

CASES = Path(__file__).parents[1] / "cases"
GROUPED = ["coeval", "--group", "system"]
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(name, command=("catalog",), output="out.ecsv"):
    options = ["-o", output, "--overwrite", "--method", "grid", *PAPER_OPTIONS]
    assert main([command[0], str(CASES / name), *command[1:], *options]) == 0
    return Table.read(output) if output.endswith("ecsv") else None


def notices(table):
    return " ".join(json.loads(table.meta["notices"]))


@pytest.mark.parametrize(
    ("name", "command", "age"),
    [
        ("group_overruled.csv", GROUPED, 2.77),
        pytest.param("candidate_type.csv", GROUPED, 1.34, marks=slow),
        pytest.param("signed_limit.csv", ["coeval", "--column", "min_age=lower"], 4.08, marks=slow),
        ("covariance.csv", ["catalog"], None),
        pytest.param("upper_limit.csv", ["catalog", "--magnitude-error", "0.01"], 1.23, marks=slow),
        pytest.param("panstarrs_vizier.csv", ["catalog"], 4.3, marks=slow),
        pytest.param("unseen_bands.csv", ["catalog"], None, marks=slow),
        ("unseen_type.csv", ["catalog"], None),
        ("dr2_archive.csv", ["catalog"], None),
        ("numbered_header.txt", ["catalog"], None),
        ("remark_in_brackets.csv", ["catalog"], None),
        ("log_kelvin.fits", ["catalog"], None),
        pytest.param("pair_short_bands.csv", ["coeval"], None, marks=slow),
    ],
)
@pytest.mark.brief
def test_a_file_gives_what_its_twin_does(name, command, age):
    (twin,) = CASES.glob(f"{Path(name).stem}.twin.*")
    found, expected = run(name, command), run(twin.name, command)
    for column in ("total_age_median", "total_age_err_low", "total_age_err_high"):
        assert found[column].tolist() == pytest.approx(expected[column].tolist(), rel=1e-5)
    assert found["flags"].tolist() == expected["flags"].tolist()
    assert age is None or found["total_age_median"][0] == pytest.approx(age, rel=0.02)


def test_the_age_beside_a_limit_is_that_of_a_direct_sum():
    """The limit is 8 sigma from the star's own age, so the posterior piles up against it."""
    curve = direct_sum.age_curve(wdjax.Star((8400, 90), (8.34, 0.02)), count=90, reach=12)
    expected = direct_sum.reference(curve * (direct_sum.AGES > 4))
    assert expected["total_age_p50"] == pytest.approx(4.08, abs=0.03)


def test_a_host_has_its_systems_flags_everywhere():
    systems = run("light_host.csv", [*GROUPED, "--members", "members.ecsv"])
    host = Table.read("members.ecsv")[1]
    assert "prior_dominated" in systems["flags"][0]
    assert (host["flags"], host["method"]) == (systems["flags"][0], "companion")
    assert "spectral type is no white dwarf's" in host["reason"]
    assert "s2$^{\\mathrm{a,b}}$ &" in wdjax.latex("members.ecsv")
    legend = wdjax.plot.system("members.ecsv").axes[0].get_legend()
    assert "prior_dominated" in " ".join(text.get_text() for text in legend.get_texts())


@slow
def test_so_has_a_companion_in_python():
    members = [wdjax.Star((12000, 150), (7.97, 0.02)), wdjax.Companion("host")]
    found = wdjax.summary(wdjax.fit_coeval(members, PAPER, method="grid"), members=True)
    assert ["prior_dominated" in flags for flags in found["flags"]] == [True, True]


@slow
def test_a_triple_has_three_members():
    found = run("triple.csv", ["coeval", "--members", "members.ecsv"])
    assert found["members"].tolist() == [3]
    assert Table.read("members.ecsv")["teff"].tolist() == [8400, 7800, 12000]


@slow
def test_labels_are_text():
    found = run("group_labels.csv", GROUPED)
    assert found["system"].tolist()[:2] == ["1.1", "1.10"]
    assert found["members"].tolist() == [2, 2, 1, 1]


def test_3d_values_are_taken_and_never_corrected_twice(capsys):
    taken = run("both_1d_and_3d.csv")
    assert "t3d is from 3D models" in notices(taken)
    assert taken["final_mass_median"][0] == pytest.approx(0.703, abs=0.002)
    names = ["teff=t3d", "logg=logg3d", "teff_err=e_Teff", "logg_err=e_logg"]
    chosen = run("both_1d_and_3d.csv", ["catalog", *(f"--column={name}" for name in names)])
    assert chosen["final_mass_median"][0] == pytest.approx(0.703, abs=0.002)
    assert run("already_3d.csv")["total_age_median"][0] == pytest.approx(1.5, abs=0.05)
    assert main(["catalog", str(CASES / "already_3d.csv"), "-o", "a.csv", "--correct-3d"]) == 2
    assert "leave out --correct-3d" in capsys.readouterr().err


def test_a_quote_in_a_cell_shifts_no_column(capsys):
    run("quote_in_cell.csv", output="ages.txt")
    assert main(["table", "ages.txt", "--columns", "total_age"]) == 0
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("s")]
    assert [float(row.split("& $")[1][:4]) for row in rows] == pytest.approx([1.15] * 2, abs=0.011)


@slow
def test_infrared_bands_are_used():
    assert run("infrared_names.csv").meta["bands"] == "G,BP,RP,J,H,Ks"


def test_viziers_names_for_wide_binaries():
    found = run("binaries_vizier.csv", ["coeval"])
    assert "chance_alignment" in found["flags"][0]
    assert "E(BP/RP)" not in notices(found)


def test_dr4_is_told_and_has_dr3s_passbands():
    found = run("gaia_dr4.csv")
    assert found.meta["bands"] == "G,BP,RP"
    assert notices(found) == (
        "The magnitudes are Gaia DR4's, whose passbands wdjax lacks, so DR3's stand in."
    )


@slow
def test_a_bad_pair_is_left_out_of_a_population_by_name(capsys):
    fixed = ["--knots", "1", "6", "--final-masses", "0.55", "1.1", "--outlier-fraction", "0.1"]
    path = str(CASES / "one_bad_pair.csv")
    model = ["--sfh", "exponential:9", "--selection", "field", *PAPER_OPTIONS]
    assert main(["population", path, "--column", "feh=feh", *fixed, *model]) == 0
    assert "left out: system p2: The members' feh differ" in capsys.readouterr().err


def test_a_file_with_no_names_says_so_and_can_be_fitted(capsys):
    assert main(["catalog", str(CASES / "legend_header.txt"), "-o", "a.csv"]) == 2
    assert "names of the columns are missing" in capsys.readouterr().err
    found = run("legend_header.txt", ["catalog", "--column=teff=col2", "--column=logg=col3"])
    star = wdjax.summary(wdjax.fit(wdjax.Star((7420, 90), (8.21, 0.05)), PAPER, method="grid"))
    assert found["col1"].tolist() == ["s1", "s2"]
    assert found["total_age_median"][0] == pytest.approx(star["total_age_median"][0], rel=0.01)


@pytest.mark.parametrize("readme", ["ReadMe", "ReadMe.txt", "README"])
def test_a_readme_is_found_and_is_not_the_data(readme, tmp_path, capsys):
    shutil.copy(CASES / "cds" / "stars.dat", tmp_path)
    shutil.copy(CASES / "cds" / "ReadMe", tmp_path / readme)
    assert run(tmp_path / "stars.dat")["e_Teff"].tolist() == [180, 350]
    assert main(["catalog", readme, "-o", "a.csv"]) == 2
    assert "pass stars.dat" in capsys.readouterr().err


@slow
@pytest.mark.brief
def test_one_value_for_every_row_is_that_of_a_star():
    options = ["--extinction", "0.1", "--parallax", "30", "0.1", "--total-age", "1.1+-0.1"]
    found = run("plain.csv", ["catalog", *options])
    bands = {"G": (15.017, 0.001), "BP": (15.013, 0.003), "RP": (15.020, 0.002)}
    star = wdjax.Star(photometry=bands, parallax=(30, 0.1), extinction=0.1, total_age=(1.1, 0.1))
    expected = wdjax.summary(wdjax.fit(star, PAPER, method="grid"))
    for column in ("total_age_median", "final_mass_median", "teff_median", "distance_median"):
        assert found[column][0] == pytest.approx(expected[column][0], rel=0.01)
    assert wdjax.plot.cmd(found).axes


@slow
def test_a_table_of_one_cluster_needs_no_group():
    table = Table.read(CASES / "group_labels.csv")[2:4]["teff", "e_teff", "logg", "e_logg"]
    options = {"selection": "cluster", "method": "grid", "progress": False}
    found = wdjax.fit_coeval_catalog(table, model=PAPER, total_age=(1.0, 0.05), **options)
    stars = [wdjax.Star(tuple(row)[:2], tuple(row)[2:], total_age=(1.0, 0.05)) for row in table]
    expected = wdjax.summary(wdjax.fit_coeval(stars, PAPER, "cluster", "grid"))
    assert found["total_age_median"].tolist() == expected["total_age_median"].tolist()
