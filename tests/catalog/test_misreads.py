"""A table's magnitudes are checked against the colours of white dwarfs."""

from functools import cache

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.catalog.test_accounts import read
from wdjax import physics
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.systems import Systems
from wdjax._io.reading import read_table
from wdjax._schema.bands import BANDS, magnitude_system, to_own_system

GAIA = ["G", "BP", "RP"]
SDSS = [f"sdss_{letter}" for letter in "ugriz"]
OTHERS = [SDSS, ["ps1_g", "ps1_r", "ps1_y"], ["J", "H", "Ks"], ["W1", "W2"], list("BVRI"), ["NUV"]]
NAMESAKES = {
    "G": "sdss_g",
    "sdss_g": "G",
    "ps1_g": "sdss_g",
    "sdss_r": "R",
    "ps1_r": "R",
    "R": "sdss_r",
}
NAMESAKES |= {
    "sdss_i": "I",
    "I": "ps1_i",
    "sdss_u": "U",
    "J": "euclid_j",
    "H": "euclid_h",
    "sdss_z": "vista_z",
}
ERROR = 0.01


@cache
def magnitudes(seed, count=8):
    """Return DAs in every band, with noise, and their parallaxes."""
    rng = np.random.default_rng(seed)
    teffs, loggs = np.exp(rng.uniform(*np.log([6000, 25000]), count)), rng.uniform(7.8, 8.5, count)
    masses = physics.cooling_tracks().mass_age(teffs, loggs)[0]
    absolute = np.asarray(
        physics.atmospheres(BANDS).absolute_magnitudes(teffs, loggs, masses), float
    )
    distances = rng.uniform(30, 95, count)
    seen = absolute + 5 * np.log10(distances / 10)[:, None] + rng.normal(0, ERROR, absolute.shape)
    return dict(zip(BANDS, seen.T, strict=True)), 1e3 / distances


def made_up(bands, seed=0, count=8):
    values, parallaxes = magnitudes(seed, count)
    source = Table({"parallax": parallaxes, "parallax_error": [0.05] * count})
    for band in bands:
        source[band], source[f"{band}_err"] = values[band], ERROR
    return source


def on_the_other_system(source, *bands):
    for band in bands:
        other = "AB" if magnitude_system(band) == "Vega" else "Vega"
        source[band] -= to_own_system(band, other)
    return source


def alarms(entries):
    return " ".join(text for text in entries.notices if "predict" in text or "absolute" in text)


def values_of(entries):
    return {band: entries.measured[band][:, 0].tolist() for band in entries.bands}


def assert_clean(entries, clean):
    assert values_of(entries) == {
        band: pytest.approx(clean[band].tolist()) for band in clean.colnames[2::2]
    }


@settings(max_examples=120)
@given(st.integers(0, 19), st.sampled_from(OTHERS), st.booleans(), st.data())
def test_a_band_on_the_other_system_or_of_another_survey(seed, others, is_swapped, data):
    bands = GAIA + others
    band = data.draw(st.sampled_from([own for own in bands if own in NAMESAKES or not is_swapped]))
    clean, source = made_up(bands, seed), made_up(bands, seed)
    assert alarms(read(clean)) == ""
    if is_swapped:
        source[band] = magnitudes(seed)[0][NAMESAKES[band]]
    else:
        on_the_other_system(source, band)
    entries = read(source)
    # Within this, a band is as good as its namesake: real stars stray as far from the models.
    is_as_good = np.median(np.abs(source[band] - clean[band])) < 0.07
    assert f"{band} ({band})" in alarms(entries) or (is_as_good and alarms(entries) == "")
    for other in set(bands) - {band}:
        assert values_of(entries)[other] == clean[other].tolist()


@pytest.mark.parametrize(
    "moved", [["G"], ["RP"], ["J"], ["W1", "W2"], ["J", "H", "Ks", "W1", "W2"], SDSS, GAIA, ["NUV"]]
)
def test_bands_on_the_other_system_are_converted(moved):
    bands = [*GAIA, *SDSS, "J", "H", "Ks", "W1", "W2", "NUV"]
    entries = read(on_the_other_system(made_up(bands), *moved))
    assert_clean(entries, made_up(bands))
    assert "and converted" in alarms(entries)


@pytest.mark.parametrize("band", ["G", "RP"])
def test_so_is_one_of_gaias_three_alone(band):
    assert_clean(read(on_the_other_system(made_up(GAIA), band)), made_up(GAIA))


def test_one_star_shows_only_a_large_and_known_miss():
    bands = [*GAIA, "W1"]
    assert_clean(read(on_the_other_system(made_up(bands)[:1], "W1")), made_up(bands)[:1])
    assert alarms(read(on_the_other_system(made_up(bands)[:1], "G"))) == ""


def test_another_surveys_band_is_read_as_that():
    source = made_up([*GAIA, "J", "sdss_r"])
    source.rename_columns(["sdss_r", "sdss_r_err"], ["Rmag", "e_Rmag"])
    entries = read(source)
    assert "R (Rmag)" in alarms(entries)
    assert "R" not in entries.bands or entries.measured["R"][0, 0] < source["Rmag"][0] - 0.15


@pytest.mark.parametrize("absolute", [GAIA, ["V"]])
def test_absolute_magnitudes_under_plain_names(absolute):
    bands = list(dict.fromkeys(GAIA + absolute))
    source = made_up(bands)
    for band in absolute:
        source[band] -= 5 * np.log10(100 / source["parallax"])
    assert_clean(read(source), made_up(bands))
    assert Systems(source, "all", Reading()).dwarfs.tolist() == [8]


def test_a_main_sequence_is_not_taken_for_absolute_magnitudes():
    """At 850 pc its apparent magnitudes lie on the white dwarfs' absolute ones."""
    source = made_up(GAIA)
    for band in GAIA:
        source[band] -= 5 * np.log10(100 / source["parallax"])
    source["parallax"] = 1.18
    assert alarms(read(source)) == ""


@pytest.mark.parametrize(
    ("band", "miss"), [("sdss_r", 0.5), ("BP", -0.25), ("J", -0.45), ("W1", 1.0)]
)
def test_a_band_with_any_other_miss_is_left_out_and_named(band, miss):
    bands = [*GAIA, "sdss_g", "sdss_r", "J", "W1"]
    source = made_up(bands)
    source[band] += miss
    entries = read(source)
    assert_clean(entries, made_up([own for own in bands if own != band]))
    assert f"{band} ({band})" in alarms(entries) and "left out" in alarms(entries)
    assert entries.passed_over == {}
    assert band in read(source, bands=bands).bands


def test_three_bands_cannot_tell_which_is_wrong():
    source = made_up(GAIA)
    source["G"] += 0.4
    entries = read(source)
    assert entries.bands == tuple(GAIA)
    assert "G (G)" in alarms(entries) and "Too few bands tell" in alarms(entries)


def test_a_system_that_the_user_states_is_never_overruled():
    entries = read(on_the_other_system(made_up([*GAIA, "W1"]), "W1"), units={"W1": "Vega"})
    assert "W1" not in entries.bands


def test_discs_of_different_brightness_are_no_misreading():
    source = made_up([*GAIA, "W1"])
    source["W1"] -= [0, 0.1, 0.3, 0.5, 0.8, 1.0, 1.4, 2.0]
    assert alarms(read(source)) == ""


@pytest.mark.parametrize("use", [None, "photometry"])
def test_no_published_table_raises_an_alarm(use, catalogues):
    options = {"use": use, "errors": {"magnitude": 0.02, "parallax": 0.1} if use else None}
    names = [
        "gaia_100pc",
        "gaia_dr3_archive",
        "gf21_native_names",
        "gf21_vizier_names",
        "mwdd_40pc",
    ]
    names += ["hyades_dr2_members", "massive_dr2", "cluster_white_dwarfs", "wide_pairs_100pc"]
    for name in names:
        assert alarms(read(read_table(catalogues / f"{name}.csv"), **options)) == "", name
    assert (
        alarms(Systems(catalogues / "wide_hosts_edr3.csv", None, Reading(**options)).entries) == ""
    )


@pytest.mark.parametrize(
    ("name", "band"), [("i_mag", "sdss_i"), ("y_mean_psf_mag", "ps1_y"), ("phot_rp_mean_mag", "RP")]
)
def test_real_stars_on_the_other_system(name, band, catalogues):
    source = read_table(catalogues / "gaia_100pc.csv")[:60]
    clean = read(source)
    source[name] -= to_own_system(band, "AB" if band == "RP" else "Vega")
    assert read(source).measured[band] == pytest.approx(clean.measured[band], nan_ok=True)
