import dataclasses
import json
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from astropy.utils.masked import Masked
from uncertainties import correlated_values, ufloat

import wdjax
from tests.paper import paper
from wdjax import Companion, Model, Star
from wdjax._inputs.model import to_json
from wdjax._inputs.options import checked_grouping
from wdjax._inputs.spectral_type import read_type

GOOD = {"teff": (19250, 500), "logg": (8.16, 0.084)}
TRACKS = {
    "mass": [0.6] * 4 + [0.7] * 4,
    "teff": [5e3, 1e4, 2e4, 4e4] * 2,
    "cooling_age": [6, 0.6, 0.06, 0.004] * 2,
    "logg": [8.0] * 4 + [8.2] * 4,
}


@pytest.mark.parametrize(
    "change",
    [
        {"teff": (19.25 * u.kK, 500 * u.K)},
        {"teff": [19250, 500] * u.K},
        {"teff": np.array([19250, 500, 500], dtype=">f4")},
        {"logg": (8.16 * u.dex(u.cm / u.s**2), 0.084 * u.dex)},
        {"logg": (6.16 * u.dex(u.m / u.s**2), 0.084)},
        {"atmosphere": "DAZ"},
        {"teff": "19250 ± 500", "logg": "8.160(84)"},
        {"teff": "19,250+/-500 K", "logg": "8.16 +- 0.084 dex"},
        {"teff": "19.25 ± 0.5 kK", "logg": "8.16 -0.084 +0.084"},
        {"teff": "19250 K ± 500", "logg": ("8.16", "0.084")},
        {"teff": "19250 500 500", "logg": "8.16 0.084"},
        {"teff": ufloat(19250, 500)},
    ],
)
def test_other_forms_of_the_same_star(change):
    star, plain = Star(**GOOD | change), Star(**GOOD)
    assert (*star.teff, *star.logg) == pytest.approx((*plain.teff, *plain.logg))
    assert star.atmosphere == "DA"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"teff": (np.nan, 500)}, "teff = nan is outside the allowed range 1000"),
        ({"teff": (19250, 0)}, "teff error = 0 must be"),
        ({"logg": (8, 0.1, -0.1)}, "logg error = -0.1"),
        ({"logg": (8, np.inf)}, "finite"),
        ({"teff": (19250 * u.m, 500 * u.m)}, "give one number in K"),
        ({"logg": (1e8 * u.cm / u.s**2, 0.1)}, "logg"),
        ({"teff": (19.25, 0.5)}, "allowed range"),
        ({"teff": 19250}, "needs its error"),
        ({"teff": "19250"}, "needs its error"),
        ({"teff": "hot"}, "cannot be read"),
        ({"teff": "19250 ± 500 m"}, "give one number in K"),
        ({"teff": np.array([19250, 12000]), "logg": np.array([8.16, 8.0])}, "fit_catalog"),
        ({"teff": np.array([19250, 12000])}, "fit_catalog"),
        ({"teff": [12000, 19250, 30000]}, "fit_catalog"),
        ({"teff": [12000, 19250, 30000, 9000]}, "fit_catalog"),
        ({"logg": [8.16, 8.0]}, "fit_catalog"),
        ({"mass": np.array([0.7, 0.6])}, "fit_catalog"),
        ({"photometry": {"G": [14.1, 15.2]}, "parallax": (5, 1)}, "fit_catalog"),
        ({"photometry": {"J": (14, 0.1 * u.dex)}, "parallax": (5, 1)}, "one number in mag"),
        ({"photometry": {"BP": (14, 0.1), "bp": (14, 0.1)}, "parallax": (5, 1)}, "twice"),
        ({"teff": (np.ma.masked, 5)}, "masked"),
        ({"teff": (Masked(9000 * u.K, mask=True), 5 * u.K)}, "masked"),
        ({"total_age": (125 * u.Myr, 5)}, "has no unit"),
        ({"logg": None}, "teff with logg or mass"),
        ({"corr": 1}, "corr = 1"),
        ({"atmosphere": "sdB"}, "choose from DA, non-DA"),
        ({"atmosphere": "unknown"}, "needs photometry"),
        ({"photometry": {"g": (14, 0.1)}, "parallax": (5, 1)}, "Unknown band 'g'.*sdss_g"),
        ({"photometry": {"G": (14, 0.1)}}, "needs a parallax"),
        (
            {"teff": None, "logg": None, "photometry": {"G": (14, 0.1)}, "parallax": (5, 1)},
            "at least 2",
        ),
    ],
)
def test_bad_stars(change, message):
    with pytest.raises(ValueError, match=message):
        Star(**GOOD | change)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"ifmr": "Cummings"}, "choose from Cummings_2018_MIST, "),
        ({"feh": 0.6}, "feh = 0.6 is outside the allowed range -4 to 0.5"),
        ({"vvcrit": 0.2}, r"\[0.0, 0.4\]"),
        ({"imf_slope": 2.3}, "-6 to 0"),
        ({"max_age": 15e9}, "Gyr"),
        ({"sfh": "gaussian:5"}, "AGE,SIGMA"),
        ({"sfh": ("gaussian", 40, 1)}, "forms no stars"),
        ({"sfh": {"age": [1, 2], "rate": [1, -1]}}, "row 2 has rate = -1"),
        (
            {"ifmr": {"m_i": [1, 3, 2], "m_f": [0.5, 0.7, 0.6]}},
            "row 3 must have a greater initial_mass",
        ),
        ({"ifmr": {"m_i": [1, 3], "m_f": [0.5, np.nan]}}, "row 2 has final_mass = nan"),
        ({"ifmr": {"x": [1, 3], "m_f": [0.5, 0.7]}}, "no column 'initial_mass'"),
        ({"lifetimes": {"mass": [1, 2, 3], "lifetime": [10, 1, 2]}}, "row 3 is heavier"),
        ({"cooling": TRACKS | {"cooling_age": [6, 0.6, 0.7, 0.004] * 2}}, "row 3 is hotter"),
        ({"cooling": TRACKS | {"logg": [8.0] * 6 + [7.9, 8.2]}}, "row 5 must have a greater logg"),
        ({"cooling": TRACKS | {"mass": [0.6] * 8}}, "repeats the teff"),
    ],
)
def test_bad_models(fields, message):
    with pytest.raises(ValueError, match=message):
        Model(**fields)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ((19250, "2%"), (19250, 385, 385)),
        ("19250 ± 2 %", (19250, 385, 385)),
        ((19.25 * u.kK, 2 * u.percent), (19250, 385, 385)),
        ("19250 +600 -400", (19250, 400, 600)),
        ("19250 +600 -400 K", (19250, 400, 600)),
        ((10000, 0.1 * u.dex(u.K)), (10000, 2056.718, 2589.254)),
        ((10000 * u.K, 0.1 * u.dex), (10000, 2056.718, 2589.254)),
        ([4, 0.1] * u.dex(u.K), (10000, 2056.718, 2589.254)),
    ],
)
def test_relative_and_unequal_errors(given, expected):
    assert Star(**GOOD | {"teff": given}).teff == pytest.approx(expected)


def test_magnitudes_take_their_own_units_and_any_case():
    given = {
        "g": (15 * u.mag, 3 * u.mmag),
        "Bp": "15 ± 3 mmag",
        "rp": (15, "1%"),
        "SDSS_G": [15, 0.003] * u.ABmag,
    }
    star = Star(photometry=given, parallax="31 ± 0.05 mas", extinction="0.1", feh="-0.5+-0.1")
    assert {band: m.error for band, m in star.photometry.items()} == pytest.approx(
        {"G": 0.003, "BP": 0.003, "RP": 0.01085736, "sdss_g": 0.003}
    )
    assert (star.extinction, star.feh) == (0.1, (-0.5, 0.1, 0.1))


def test_uncertain_numbers_bring_their_correlation():
    teff, logg = correlated_values([9000, 8], [[100**2, 0.6 * 100 * 0.05], [3, 0.05**2]])
    assert Star(teff, logg).corr == pytest.approx(0.6)


def test_models_take_any_case():
    given = Model(ifmr="marigo_2020", cooling="BEDARD_2020", lifetimes="parsec")
    assert given == Model(ifmr="Marigo_2020", lifetimes="PARSEC")


def test_a_model_with_tables_is_a_value():
    knots = [(1, 0.55), (8, 1.3)]
    model = Model(ifmr=knots, cooling=TRACKS | {"atmosphere": ["DB"] * 8}, sfh=("exponential", 3))
    table = QTable({"initial_mass": [1, 8] * u.Msun, "final_mass": [0.55, 1.3] * u.Msun})
    assert Model(ifmr=([1, 8], [0.55, 1.3])).ifmr == Model(ifmr=table).ifmr == model.ifmr
    copies = [
        Model(**json.loads(to_json(model))),
        pickle.loads(pickle.dumps(model)),
        dataclasses.replace(model),
    ]
    assert set(copies) == {model}
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.feh = 1


def test_a_stars_photometry_cannot_be_changed():
    star = Star(photometry={"RP": (14, 0.1), "G": (14, 0.1)}, parallax=(5, 1))
    assert pickle.loads(pickle.dumps(star)) in {star}
    with pytest.raises(TypeError):
        star.photometry["G"] = (1, 1)


def test_a_companions_samples_are_in_gyr():
    assert max(Companion(age_samples=np.arange(1, 31) * u.Myr).age_samples) == pytest.approx(0.03)
    with pytest.raises(ValueError, match="allowed range"):
        Companion(age_samples=np.arange(1, 31) * 1e9)


@pytest.mark.parametrize(
    ("texts", "atmosphere", "flag"),
    [
        (["DA", "DAZ", "DA (2)", "da3.5", "DAH:", "H", "DAB", "DAHe", "DAHE:"], "DA", None),
        (
            [
                "DBA",
                "DQpec",
                "DC:",
                "DZ",
                "He",
                "non-DA",
                "PG1159",
                "hot DQ",
                "He-rich DA",
                "DA He",
            ],
            "non-DA",
            None,
        ),
        (["DA+M", "DA+DA", "DA + dM"], "DA", "unresolved_binary"),
        (["CV", "WD+MS"], None, "unresolved_binary"),
        (["", "WD", "--", "DX", "Unknown", "?", "STAR"], None, None),
        (["sdB", "QSO", "M4V", "dM4", "dMe"], None, "not_white_dwarf"),
    ],
)
def test_spectral_types(texts, atmosphere, flag):
    assert {text: read_type(text)[:2] for text in texts} == dict.fromkeys(texts, (atmosphere, flag))


def test_the_preset_never_changes_and_other_fields_override_it():
    released = {"merger_fraction": 0.1, "low_mass_fraction": 0.1, "cooling_error": 0.07}
    released |= dict.fromkeys(("correct_cool", "sdss_offsets", "inflate_parallax"), True)
    assert Model.preset("empirical_2026") == paper(**released)
    changed = {"ifmr": "Miller_2026", "merger_fraction": 0}
    assert Model.preset("Empirical_2026", **changed) == paper(**(released | changed))
    with pytest.raises(ValueError, match="choose from Kiman_2022"):
        Model.preset("Empirical")


@pytest.mark.parametrize(
    "typed",
    [
        "Star(teff=(19250, 500), logg=(8.16, 0.08, 0.1), name='GD 50')",
        "Star(photometry={'G': (15, 0.003), 'BP': (15.1, 0.01)}, parallax=(31, 0.05))",
        "Companion(feh=-0.2, min_age=1)",
        "Model()",
        "Model(ifmr='Marigo_2020', sfh=('gaussian', 4, 1), merger_fraction=0.2)",
        "Model.preset('Empirical_2026', max_age=12, correct_cool=False)",
    ],
)
def test_inputs_print_as_they_are_typed(typed):
    assert (
        repr(eval(typed, {name: getattr(wdjax, name) for name in ("Star", "Companion", "Model")}))
        == typed
    )


def test_a_pair_in_a_population_has_no_depth_unless_it_is_given_one():
    usual = checked_grouping("cluster", None, None, True, 0)
    assert [usual.depth_in_population(dwarfs) for dwarfs in (2, 3, 4)] == [0, 0, 10]
    assert checked_grouping("cluster", None, 5, True, 0).depth_in_population(2) == 5
    assert checked_grouping("field", None, None, True, 0).depth_in_population(9) == 0


@pytest.mark.parametrize(
    ("band", "given", "value"),
    [
        ("W1", (18.41 * u.ABmag, 0.03), 15.711),
        ("W1", "18.41 0.03 AB", 15.711),
        ("W1", ("15.711 Vega", 0.03), 15.711),
        ("sdss_i", "15 ± 0.03 vegamag", 15.357),
        ("J-Ks", "-0.945 ± 0.03 AB", 0),
        (
            "FUV",
            (14 * u.STmag, 0.03),
            (14 * u.STmag).to_value(u.ABmag, u.spectral_density(153 * u.nm)),
        ),
    ],
)
def test_a_magnitude_is_converted_from_the_system_that_it_states(band, given, value):
    star = Star(photometry={"G": (15, 0.01), band: given}, parallax=(5, 1))
    assert star.photometry[band] == pytest.approx((value, 0.03, 0.03), abs=1e-3)
