"""Sirius B: 80.65 ± 0.77 km/s at 25,900 K is about 1.02 Msun."""

import json

import astropy.units as u
import numpy as np
import pytest
from astropy import constants

import wdjax
from tests.paper import PAPER, PAPER_OPTIONS
from wdjax import Star
from wdjax._cli.main import main

SIRIUS_B = Star(teff=(25900, 300), v_grav=(80.65, 0.77))
MASS = pytest.approx(1.02, abs=0.01)


@pytest.mark.parametrize("method", ["nuts", "grid", "fast"])
@pytest.mark.slow
def test_sirius_b(method):
    result = wdjax.fit(SIRIUS_B, PAPER, method=method)
    mass, radius = (result.posterior[name].values for name in ("final_mass", "radius"))
    redshift = (constants.GM_sun * mass / (radius * u.R_sun * constants.c)).to_value("km/s")
    assert np.median(mass) == MASS
    assert (redshift.mean(), redshift.std()) == pytest.approx((80.65, 0.77), abs=0.06)
    assert result.observed_data["v_grav"].attrs["units"] == "km/s"


@pytest.mark.slow
def test_it_is_weighed_against_log_g():
    both = Star((25900, 300), (8.0, 0.02), v_grav=(80650 * u.m / u.s, "1%"))
    row = wdjax.summary(wdjax.fit(both, PAPER, method="grid"))[0]
    assert 0.9 < row["final_mass_median"] < 1.0
    assert "poor_fit" in row["flags"]


@pytest.mark.slow
@pytest.mark.brief
def test_in_a_system(star):
    members = wdjax.summary(wdjax.fit_coeval([SIRIUS_B, star], PAPER), members=True)
    assert members["final_mass_median"][0] == MASS


def test_off_the_tracks():
    with pytest.raises(ValueError, match=r"v_grav = 400 is off .* span"):
        wdjax.fit(Star((25900, 300), v_grav=(400, 5)), PAPER, method="grid")


def test_on_the_command_line(capsys):
    star = ["--teff", "25900", "300", "--v-grav", "80.65+-0.77"]
    assert main(["fit", *star, "--method", "grid", "--json", *PAPER_OPTIONS]) == 0
    assert json.loads(capsys.readouterr().out)["final_mass_median"] == MASS


@pytest.mark.slow
def test_in_a_table_only_when_named(capsys):
    table = {"teff": [25900], "teff_err": [300], "v_grav": [80.65], "v_grav_err": [0.77]}
    with pytest.raises(ValueError, match="--column"):
        wdjax.fit_catalog(table, PAPER, method="grid")
    named = wdjax.fit_catalog(table, PAPER, method="grid", columns={"v_grav": "v_grav"})
    assert named["final_mass_median"][0] == MASS
    assert wdjax.fit_catalog([SIRIUS_B], PAPER, method="grid")["final_mass_median"][0] == MASS
    unnamed = wdjax.fit_catalog(table | {"logg": [8.0], "logg_err": [0.02]}, PAPER, method="grid")
    assert unnamed["final_mass_median"][0] < 0.7
    assert "Passed over: v_grav (--column v_grav=NAME" in capsys.readouterr().err
