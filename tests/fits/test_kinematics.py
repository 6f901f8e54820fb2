"""A star's velocity weighs its age as a normal in three dimensions says that it should."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import stats

import wdjax
from tests import direct_sum
from tests.paper import PAPER, paper
from tests.references import agrees, interval
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.reader import open_source
from wdjax._cli.main import main
from wdjax._model.weights.kinematics import Kinematics

MODEL = paper(kinematics=True)
STILL = wdjax.Star((9000, 150), (8.0, 0.05))
FAST = replace(STILL, position=(101.3, -16.7), proper_motion=(-350, (-400, 2)), parallax=(25, 0.5))
OTHER = wdjax.Star((7500, 150), (8.03, 0.05))


def by_hand(star, ages):
    """Return the density of the tangential velocity, with astropy for the directions."""

    def direction(east, north):
        moving = {"pm_ra_cosdec": east * u.mas / u.yr, "pm_dec": north * u.mas / u.yr}
        place = SkyCoord(
            *star.position, 1 * u.kpc, unit="deg,deg,kpc", radial_velocity=0 * u.km / u.s, **moving
        )
        return place.galactic.velocity.d_xyz.to_value("km/s") / 4.74047

    axes = np.array([direction(1, 0), direction(0, 1)])
    velocity = 4.74047 / 25 * np.array([-350, -400])
    noise = np.diag([0, (4.74047 / 25 * 2) ** 2]) + np.outer(velocity, velocity) * (0.5 / 25) ** 2

    def part(sigma, lag):
        mean = -axes @ [11.1, 12.24 + lag, 7.25]
        return stats.multivariate_normal.pdf(
            velocity, mean, axes @ np.diag(np.square(sigma)) @ axes.T + noise
        )

    def density(age):
        tau, power = np.array([0.001, 0.715, 0.001]), [0.307, 0.430, 0.445]
        sigma = np.maximum(
            [41.899, 28.823, 23.381] * ((age + tau) / (10 + tau)) ** power, [8, 6, 4]
        )
        halo = 0.03 / (1 + np.exp((9.5 - age) / 0.5))
        others = 0.01 * part([65, 45, 40], 40) + halo * part([150, 100, 90], 200)
        return (0.99 - halo) * part(sigma, sigma[0] ** 2 / 74) + others

    return np.array(list(map(density, ages)))


def test_the_weight_is_the_projected_normal():
    ages = np.geomspace(0.01, 15, 30)
    (weight,) = Kinematics.of(MODEL, [FAST])
    assert np.exp(weight.ln_at(ages)) == pytest.approx(
        by_hand(FAST, ages) * (4.74047 / 25) ** 2, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["grid", "nuts"])
def test_a_star_and_a_pair_agree_with_reweighting_by_hand(method):
    curve = direct_sum.age_curve(STILL) * by_hand(FAST, direct_sum.AGES)
    row = wdjax.summary(wdjax.fit(FAST, MODEL, method))[0]
    assert agrees(interval(row, "total_age"), direct_sum.reference(curve), "total_age")
    assert (
        row["total_age_median"]
        > 1.5 * wdjax.summary(wdjax.fit(FAST, PAPER, method="grid"))[0]["total_age_median"]
    )

    # Both members have the velocity, and it counts once.
    other = replace(FAST, teff=OTHER.teff, logg=OTHER.logg)
    row = wdjax.summary(wdjax.fit_coeval([FAST, other], MODEL, method=method))[0]
    expected = direct_sum.reference(curve * direct_sum.age_curve(OTHER))
    assert agrees(interval(row, "total_age"), expected, "total_age")


@pytest.mark.slow
def test_the_fast_method_is_reweighted_too():
    star = replace(FAST, logg=(8.1, 0.05))
    ages = wdjax.fit(star, PAPER, method="fast").posterior["total_age"].values.ravel()
    weights = np.interp(ages, direct_sum.AGES, by_hand(star, direct_sum.AGES))
    expected = np.percentile(ages, 50, weights=weights, method="inverted_cdf")
    assert wdjax.fit(star, MODEL, "fast").posterior["total_age"].median() == pytest.approx(
        expected, rel=0.05
    )


@pytest.mark.slow
def test_a_row_with_no_velocity_is_fitted_without_and_flagged():
    table = {"teff": [9000] * 3, "e_teff": [150] * 3, "logg": [8.0] * 3, "e_logg": [0.05] * 3}
    table |= {"ra": [101.3] * 3, "dec": [-16.7] * 3, "Plx": [25, 25, 1], "e_Plx": [0.5] * 3}
    table |= {"pmRA": [-350, np.nan, -350], "pmDE": [-400] * 3, "e_pmDE": [2] * 3}
    rows = wdjax.fit_catalog(table, MODEL, "grid", progress=False)
    assert ["no_velocity" in flags for flags in rows["flags"]] == [False, True, True]
    listed = wdjax.fit_catalog([FAST, STILL], MODEL, "grid", progress=False)
    assert rows["total_age_median"][:2].tolist() == pytest.approx(
        listed["total_age_median"].tolist()
    )
    plain = wdjax.fit_catalog([STILL, STILL], PAPER, "grid", progress=False)
    assert rows["total_age_median"][1] == pytest.approx(plain["total_age_median"][1], rel=0.01)
    assert "Aumer & Binney 2009" in " ".join(wdjax.citations(rows))


SIRIUS = SkyCoord("06 45 08.79 -16 43 15.36", unit="hourangle,deg")
LISTED = {
    "teff": [9000],
    "e_teff": [150],
    "logg": [8.0],
    "e_logg": [0.05],
    "plx": [25],
    "e_plx": [1],
}


@pytest.mark.parametrize(
    "columns",
    [
        {"ra": [SIRIUS.ra.deg], "dec": [SIRIUS.dec.deg], "pmra": [-350], "pmdec": [-400]},
        {"RA_ICRS": [SIRIUS.ra.deg], "DE_ICRS": [SIRIUS.dec.deg], "pmRA": [-350], "pmDE": [-400]},
        {"icrsra": ["06 45 08.79"], "icrsdec": ["-16 43 15.36"], "pmra": [-350], "pmdec": [-400]},
        {"RAJ2000": ["06h45m08.79s"], "DEJ2000": ["−16:43:15.36"], "pmRA": [-350], "pmDE": [-400]},
        {
            "l": [SIRIUS.galactic.l.deg],
            "b": [SIRIUS.galactic.b.deg],
            "pmra": [-350],
            "pmdec": [-400],
        },
        {
            "ra": [SIRIUS.ra.rad] * u.rad,
            "dec": [SIRIUS.dec.rad] * u.rad,
            "pmra": [-0.35] * u.arcsec / u.yr,
            "pmdec": [-0.4] * u.arcsec / u.yr,
        },
    ],
)
def test_positions_and_motions_under_their_usual_names(columns):
    table, read = open_source(LISTED | columns, options := Reading(model=MODEL))
    star = read(table, options)[0].star()
    assert star.position == pytest.approx((SIRIUS.ra.deg, SIRIUS.dec.deg), abs=1e-4)
    assert star.proper_motion == pytest.approx((-350, -400))


def test_a_position_in_any_form():
    expected = pytest.approx((SIRIUS.ra.deg, SIRIUS.dec.deg))
    for given in (
        SIRIUS,
        SIRIUS.galactic,
        (SIRIUS.ra, SIRIUS.dec),
        ("06 45 08.79", "-16 43 15.36"),
    ):
        assert replace(STILL, position=given).position == expected
    assert replace(STILL, position=("00:30:00", "-00:30:00")).position == (7.5, -0.5)


def test_what_is_missing_is_named():
    with pytest.raises(ValueError, match="proper_motion needs a position and a parallax"):
        replace(STILL, proper_motion=(1, 2))
    with pytest.raises(ValueError, match="dec = 100 is outside"):
        replace(STILL, position=(10, 100))
    with pytest.raises(
        ValueError, match=r"kinematics needs columns for ra and dec .*, pmra, pmdec"
    ):
        wdjax.fit_catalog(LISTED, MODEL)


@pytest.mark.slow
def test_on_the_command_line(capsys):
    star = "--teff 9000 150 --logg 8 0.05 --parallax 25 0.5 --position 101.3 -16.7"
    model = "--preset Kiman_2022 --kinematics --method grid"
    main(f"fit {star} --proper-motion -350 0.01 -400 2 {model}".split())
    median = wdjax.summary(wdjax.fit(FAST, MODEL, "grid"))[0]["total_age_median"]
    printed = capsys.readouterr().out.partition("\ntotal age")[2]
    assert float(printed.split()[0]) == pytest.approx(median, abs=0.06)
