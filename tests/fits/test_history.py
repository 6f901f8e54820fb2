import json

import numpy as np
import pytest

import wdjax
from tests import references, simulation
from tests.paper import PAPER, PAPER_OPTIONS, paper
from wdjax._cli.main import main
from wdjax._inputs.hyperparameters import checked_history

EDGES = [0, 2, 4, 7, 10, 15]
HISTORIES = {"flat": np.diff(EDGES) / 15, "bursts": np.array([0.04, 0.4, 0.04, 0.48, 0.04])}


@pytest.fixture(scope="module", params=HISTORIES)
def learned(request):
    shares = HISTORIES[request.param]
    stars = simulation.volume(np.random.default_rng(2), 1500, EDGES, shares)
    with pytest.warns(wdjax.FitWarning, match=r"of 1502 star\(s\) left out: .*outside_ifmr"):
        odd = [wdjax.Star((9000, 90), (logg, 0.02)) for logg in (7.3, 9.9)]
        return wdjax.fit_sfh(stars + odd, PAPER, bins=EDGES, progress=False), shares


@pytest.mark.slow
def test_the_history_comes_back(learned):
    result, shares = learned
    draws = result.posterior["birth_share"]
    np.testing.assert_allclose(draws.sum("bin"), 1)
    assert (abs(draws.mean(("chain", "draw")) - shares) < 3 * draws.std(("chain", "draw"))).all()
    assert (draws.std(("chain", "draw")) < 0.025).all()
    table = wdjax.summary(result)
    assert table["max_age"].tolist() == EDGES[1:]
    assert references.converged(table[0], 400)
    assert sum(json.loads(result.attrs["left_out"]).values()) == table["stars_left_out"][0] < 30
    assert wdjax.plot.sfh(result).axes[0].get_xlim() == (0, 15)


@pytest.mark.slow
def test_a_model_dates_stars_under_it(learned, tmp_path):
    result, star = learned[0], wdjax.Star((9000, 150), (7.98, 0.05))
    result.to_netcdf(str(tmp_path / "sfh.nc"), engine="h5netcdf")
    model = paper(sfh=result)
    assert model == paper(sfh=tmp_path / "sfh.nc")
    flat, found = (
        np.histogram(wdjax.fit(star, own, "grid").posterior["total_age"], EDGES)[0]
        for own in (PAPER, model)
    )
    expected = flat * result.posterior["birth_share"].values.mean(axis=(0, 1)) / np.diff(EDGES)
    np.testing.assert_allclose(found / found.sum(), expected / expected.sum(), atol=0.015)
    with pytest.raises(ValueError, match="not from fit_population"):
        paper(ifmr=result)


@pytest.mark.slow
def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text("teff,e_teff,logg,e_logg\n9000,90,8.2,0.02\n9000,90,,\n")
    assert (
        main(
            [
                "sfh",
                "in.csv",
                "--bins",
                "0,3",
                "15",
                "-o",
                "out.ecsv",
                "--plot",
                "a.png",
                *PAPER_OPTIONS,
            ]
        )
        == 0
    )
    printed = capsys.readouterr()
    assert "births 0-3 Gyr ago" in printed.out
    assert "1 of 2 star(s) left out: 1 bad_input" in printed.err
    assert "complete volume" in printed.err
    assert "Kiman" in wdjax.citations("out.ecsv")[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": [0, 5]}, "edges of 2 to 32"),
        ({"bins": [0, 5, 4]}, "above the last"),
        ({"bins": [0, 5, 20]}, "raise max_age"),
        ({"model": paper(sfh="exponential:3")}, "what this fit learns"),
        ({"use": "photometry"}, "list of Stars"),
    ],
)
def test_bad_options(star, options, message):
    with pytest.raises(ValueError, match=message):
        wdjax.fit_sfh([star], **options)


@pytest.mark.slow
def test_bins_that_stop_short_invent_no_burst(caplog):
    stars = simulation.volume(np.random.default_rng(3), 1000, EDGES, HISTORIES["flat"])
    result = wdjax.fit_sfh(stars, PAPER, bins=[0, 2, 5, 8], progress=False)
    assert "edges are 0, 2, 5, 8, 15" in caplog.text
    draws = result.posterior["birth_share"]
    misses = draws.mean(("chain", "draw")) - np.array([2, 3, 3, 7]) / 15
    assert (abs(misses) < 3.7 * draws.std(("chain", "draw"))).all()
    assert paper(sfh=result).sfh["age"][-1] == 15
    result.posterior.attrs["bins"] = "[0, 2, 4, 5, 8]"  # as an earlier release could store
    paper(sfh=result)
    assert "cover only 0-8 Gyr" in caplog.text


def test_bins_reach_both_ends():
    assert checked_history(PAPER, [1, 2, 14.999]) == (PAPER, (0, 1, 2, 15))


def test_the_default_learns_its_history_with_bins_that_run_to_15():
    model, edges = checked_history(wdjax.Model(), [0, 5, 14, 15])
    assert (model.sfh, model.max_age, edges) == ("constant", 15, (0, 5, 14, 15))
    assert checked_history(wdjax.Model(), None)[1] == (0, 2, 4, 7, 10, 13.8)
    with pytest.raises(ValueError, match="raise max_age = 12"):
        checked_history(wdjax.Model(max_age=12), [0, 5, 15])
