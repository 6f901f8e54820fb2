import dataclasses
import json
import os
import re
import subprocess
import sys

import pytest

import wdjax
from tests.paper import PAPER, PAPER_OPTIONS
from wdjax._cli.main import main
from wdjax._cli.options import model_of, star_fields
from wdjax._cli.parser import MODEL_OPTIONS, build_parser
from wdjax._schema.registry import COOLING, IFMRS, LIFETIMES

STAR = ["--teff", "19250", "500", "--logg", "8.16", "0.084", *PAPER_OPTIONS]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_fit_prints_the_summary_row_and_saves(capsys, tmp_path, star):
    assert main(["fit", *STAR, "--json", "-o", "fit.nc", "--plot", "fit.png"]) == 0
    row, expected = json.loads(capsys.readouterr().out), wdjax.summary(wdjax.fit(star, PAPER))
    assert row == {name: expected[name].tolist()[0] for name in expected.colnames}
    assert row["total_age_median"] == pytest.approx(1.12, abs=0.06)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.nc", "fit.png"]
    assert main(["fit", *STAR, "-o", "fit.nc"]) == 2


def test_cautions_go_to_standard_error(capsys):
    main(
        [
            "fit",
            "--teff",
            "9000",
            "100",
            "--logg",
            "7.5",
            "0.02",
            "--feh",
            "-1e-1",
            "--json",
            *PAPER_OPTIONS,
        ]
    )
    out, err = capsys.readouterr()
    assert json.loads(out)["total_age_median"] is None
    assert "[outside_ifmr]" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "--teff", "nan", "1", "--logg", "8", "0.1"], "allowed range"),
        (["fit", "--teff", "9000", "-1", "--logg", "8", "0.1"], "greater than 0"),
        (["fit", *STAR, "--ifmr", "x"], "Marigo_2020"),
        (["fit", *STAR, "--method", "x"], "nuts, grid, fast"),
        (["fit", *STAR, "-o", "no/such.nc"], "does not exist"),
        (["fit", "--photometry", "G", "14", "--parallax", "5", "1"], "needs its error"),
        (["catalog", "none.csv", "-o", "a.csv"], "No such file"),
        (["catalog", "none.csv", "-o", "a.doc"], ".ecsv"),
    ],
)
def test_bad_input_is_one_line_and_status_2(arguments, message, capsys):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@pytest.mark.parametrize(
    "teff", ["19250+-385", "19250 ± 385", "19250+/-385", "19250 2%", "19250 +385 -385"]
)
def test_measurements_as_people_type_them(teff):
    words = f"fit --teff {teff} --feh -1+-0.1 --photometry bp 14+-0.1 RP 14 0.1 --parallax 9 1"
    assert wdjax.Star(**star_fields(build_parser().parse_args(words.split()))) == wdjax.Star(
        (19250, 385), feh=(-1, 0.1), photometry={"BP": (14, 0.1), "RP": (14, 0.1)}, parallax=(9, 1)
    )


def test_every_model_field_is_an_option():
    assert {field.name for field in dataclasses.fields(wdjax.Model)} == {"feh", *MODEL_OPTIONS}


def test_models_and_compare(capsys):
    main(["models"])
    listed = capsys.readouterr().out
    assert all(name in listed for name in (*IFMRS, *COOLING, *LIFETIMES))
    main(["compare", *STAR, "--lifetimes", "MIST", "PARSEC"])
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [
        "model",
        "lifetimes=MIST",
        "lifetimes=PARSEC",
        "spread",
    ]


@pytest.mark.parametrize("command", [["catalog"], ["coeval", "--group", "pair"]])
@pytest.mark.slow
def test_tables(command, tmp_path):
    (tmp_path / "in.csv").write_text("pair,X,logg\n1,8434,8.344\n1,7796,8.064\n")
    errors = [
        "--teff-error",
        "1%",
        "--logg-error",
        "0.02",
        "--column",
        "teff=X",
        "--method",
        "grid",
    ]
    assert (
        main([*command, "in.csv", "-o", "out.csv", "--plot", "out.pdf", *errors, *PAPER_OPTIONS])
        == 0
    )
    assert "total_age_median" in (tmp_path / "out.csv").read_text()
    assert json.loads((tmp_path / "out.csv.meta.json").read_text())["format_version"] == 1
    assert (tmp_path / "out.pdf").read_bytes().startswith(b"%PDF")


def test_a_closed_pipe_loses_no_file(tmp_path, monkeypatch):
    def closed(_):
        raise BrokenPipeError

    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout.write", closed)
        assert main(["fit", *STAR, "-o", "fit.nc"]) == 1
    assert (tmp_path / "fit.nc").exists()


def test_a_plot_that_fails_loses_no_numbers(capsys):
    assert main(["fit", *STAR, "--plot", "fit.png", "--plot-kind", "sed"]) == 2
    assert "total age" in capsys.readouterr().out


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("command", ["models", "--help"])
def test_a_reader_that_has_left_is_no_error(command, unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "wdjax", command],
        stdout=writer,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
    )
    os.close(writer)
    assert done.stderr == b""


def test_options_override_the_preset():
    words = "fit --preset Empirical_2026 --no-correct-cool --merger-fraction 0 --correct-3d"
    changes = {"correct_cool": False, "merger_fraction": 0, "correct_3d": True}
    found = model_of(build_parser().parse_args(words.split()))
    assert found == wdjax.Model.preset("Empirical_2026", **changes)


SPECTRA = "pair,teff,e_teff,logg,e_logg\n1,8434,86,8.344,0.02\n1,7796,79,8.064,0.02\n"
ONE_STAR = "--teff 9000 90 --logg 8.2 0.02"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"fit {ONE_STAR} --position 1 2 --parallax 9 1 --proper-motion 3 4", "--kinematics"),
        (f"budget {ONE_STAR} --cooling-error 0.07", "--cooling-error"),
        (f"fit {ONE_STAR} --plot-kind corner", "with --plot"),
    ],
)
def test_an_option_that_could_only_be_ignored_is_refused(command, message, capsys):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("catalog --ifmr free", "needs a known age"),
        ("coeval --group pair --ifmr free", "needs a known age"),
        ("budget --ifmr free", "needs a known age"),
        ("budget --ifmr Bogus", "Unknown ifmr"),
        ("budget --cooling-error 0.2", "--cooling-error"),
        ("budget --teff 9000 90", "for one star"),
        ("budget --group pair", "--hosts"),
        ("catalog --method bogus", "nuts, grid, fast"),
        ("coeval --group pair --method fast", "nuts, grid"),
        ("coeval --group pair --members members.doc", ".ecsv"),
        ("catalog --device tpu", "auto, cpu"),
        ("catalog --workers 0", "whole number"),
        ("catalog --seed -1", "whole number"),
        ("catalog --draws draws.csv", ".zarr"),
        ("catalog --plot ages.doc", ".png"),
        ("population --group pair --knots 3 2", "rising"),
        ("population --group pair --ifmr Marigo_2020", "what this fit learns"),
    ],
)
def test_a_dry_run_refuses_what_the_run_does(command, message, tmp_path, capsys):
    (tmp_path / "in.csv").write_text(SPECTRA)
    for last in (["--dry-run"], []):
        assert main([*command.split(), "-o", "out.ecsv", "in.csv", *last]) == 2
        assert message in capsys.readouterr().err.splitlines()[-1]


def test_an_option_that_has_no_effect_is_named(capsys):
    assert main(["fit", *STAR, "--dust", "typical", "--cool-error", "0.2", "--feh", "-1"]) == 0
    assert capsys.readouterr().err.splitlines() == [
        "wdjax: warning: --cool-error has no effect: correct_cool is off.",
        "wdjax: warning: --dust has no effect: no photometry is used.",
    ]


def test_python_says_that_a_proper_motion_is_unused(star):
    moving = dataclasses.replace(star, position=(1, 2), parallax=(9, 1), proper_motion=(3, 4))
    with pytest.warns(wdjax.FitWarning, match="set kinematics=True"):
        wdjax.fit(moving, PAPER)
    rows = wdjax.fit_catalog([star, moving], PAPER, "grid", progress=False)
    assert rows["flags"].tolist() == ["", "velocity_unused"]


def test_one_stars_printout_is_for_a_person(capsys):
    assert main(["fit", "--teff", "9000", "90", "--logg", "7.87", "0.04", "--name", "A star"]) == 0
    out, err = capsys.readouterr()
    assert re.match(r"A star\nolder than +[\d.]+ Gyr, at 95%\nage if undisturbed", out)
    assert re.search(r"\ntotal age +[\d.]+ -[\d.]+ \+[\d.]+ Gyr\ncooling age", out)
    text = " ".join(out.split())
    assert re.search(r"is a merger, older than it looks, is \d+%", text)
    assert re.search(r"a companion stripped it is \d+%", text)
    assert "Assumed: a hydrogen atmosphere, [Fe/H] = 0, the Cummings_2018_MIST IFMR" in text
    assert not re.search(r"delay|\de-\d|p_|r_hat|sample", out + err)


def test_the_help_groups_the_options_with_the_commonest_first(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    text = capsys.readouterr().out
    order = ["--photometry", "--teff", "--json", "--method", "--v-grav", "--imf-slope", "--dust"]
    places = [text.index(f"\n  {flag}") for flag in order]
    assert places == sorted(places)
    groups = re.split(r"\n\S.*:\n", text)
    assert max(len(re.findall(r"(?m)^  -", group)) for group in groups) <= 10
