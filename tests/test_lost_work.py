"""Full disks, homes that cannot be written, and two runs at once."""

import os
import subprocess
import sys

import pytest

import wdjax
from tests.paper import PAPER, PAPER_OPTIONS
from wdjax._catalog.running import progress
from wdjax._cli.main import main
from wdjax._io.netcdf import write_result
from wdjax._results.opening import opened

STAR = ["--teff", "19250", "500", "--logg", "8.16", "0.084", "--method", "grid", *PAPER_OPTIONS]
TABLE = "teff,e_teff,logg,e_logg,atmosphere\n" + "9000,90,8.2,0.02,DA\n" * 300
CATALOG = ["catalog", "in.csv", "-o", "ages.csv", "--method", "grid", "--quiet", *PAPER_OPTIONS]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text(TABLE)


def run(arguments, setup="", **environment):
    code = f"{setup}\nfrom wdjax._cli.main import main\nraise SystemExit(main({arguments!r}))"
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "limit"),
    [(["fit", *STAR, "-o", "out.nc"], 20_000), ([*CATALOG, "--draws", "out.nc"], 8_000_000)],
)
def test_a_full_disk_is_one_line(arguments, limit):
    pytest.importorskip("resource")
    done = run(arguments, f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({limit}, {limit}))")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "Cannot write out.nc: File too large" in done.stderr
    assert not os.path.exists("out.nc")


@pytest.mark.slow
def test_a_home_that_cannot_be_written_loses_no_fit(tmp_path):
    home = str(tmp_path / "in.csv" / "home")  # not even root can make a folder in a file
    done = run(["fit", *STAR, "-o", "out.nc"], HOME=home, XDG_CACHE_HOME=f"{home}/.cache")
    assert done.returncode == 0
    assert wdjax.summary(opened("out.nc"))["total_age_median"][0] == pytest.approx(1.1, abs=0.05)


def test_a_saved_result_is_whole(star, tmp_path):
    result = wdjax.fit(star, PAPER, method="grid")
    write_result(result, tmp_path / "out.nc")
    found = opened(tmp_path / "out.nc")
    assert found.attrs["model"] == result.attrs["model"]
    for group in ("posterior", "sample_stats", "observed_data", "posterior_predictive"):
        assert found[group].equals(result[group])


@pytest.mark.parametrize(
    "second",
    [
        [*CATALOG, "--overwrite", "--seed", "1"],
        [*CATALOG[:3], "other.csv", "--plot", "ages.png"],
        ["sfh", "in.csv", "-o", "./ages.csv"],
    ],
)
def test_a_second_run_on_one_output_is_refused_at_its_start(second, monkeypatch, capsys):
    save, statuses = progress.SavedWork.save, []

    def save_and_start_another(self, *arguments):
        save(self, *arguments)
        statuses.append(main(second))

    monkeypatch.setattr(progress.SavedWork, "save", save_and_start_another)
    assert main([*CATALOG, "--plot", "ages.png"]) == 0
    assert set(statuses) == {2}
    assert "Another run is writing" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["ages.csv", "ages.csv.meta.json", "ages.png", "in.csv"]
