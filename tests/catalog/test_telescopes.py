"""Today's surveys, under their own names for their columns."""

import numpy as np
import pytest

import wdjax
from tests.paper import PAPER


def photometry(columns, **options):
    table = {"parallax": [20.0], "parallax_error": [0.1]} | {n: [v] for n, v in columns.items()}
    (star,) = wdjax.read_stars(table, PAPER, **options)
    return {band: (own.value, own.error) for band, own in star.photometry.items()}


def named(*names):
    """Each pair of names is a magnitude of 18 and its error."""
    return dict(zip(names, [18.0, 0.02] * len(names), strict=False))


@pytest.mark.parametrize(
    ("names", "survey", "bands"),
    [
        ("g_psfMag g_psfMagErr y_psfMag y_psfMagErr", None, "lsst_g lsst_y"),
        ("gPSFMag gPSFMagErr yPSFMag yPSFMagErr", None, "ps1_g ps1_y"),
        ("lsst_u lsst_u_err LSST_r_mag LSST_r_mag_err", None, "lsst_u lsst_r"),
        (
            "WAVG_MAG_PSF_G WAVG_MAGERR_PSF_G WAVG_MAG_PSF_Y WAVG_MAGERR_PSF_Y",
            None,
            "decam_g decam_y",
        ),
        ("gmag e_gmag rmag e_rmag", "des", "decam_g decam_r"),
        ("VISmag e_VISmag HE_mag HE_mag_err", None, "euclid_vis euclid_h"),
        ("F087 e_F087 F158_mag F158_mag_err", None, "roman_f087 roman_f158"),
        ("mag_F200W magerr_F200W miri_f770w miri_f770w_err", None, "jwst_f200w jwst_f770w"),
        ("F606W e_F606W F814W e_F814W", "ACS", "acs_f606w acs_f814w"),
        ("W3_F336W W3_F336W_Sigma A_F814W A_F814W_Sigma", None, "wfc3_f336w acs_f814w"),
        ("jAperMag3 jAperMag3Err ksAperMag3 ksAperMag3Err", None, "vista_j vista_ks"),
        ("j_1AperMag3 j_1AperMag3Err kAperMag3 kAperMag3Err", None, "ukirt_j ukirt_k"),
        ("Ymag e_Ymag Kmag e_Kmag", "UKIDSS", "ukirt_y ukirt_k"),
        ("Jmag e_Jmag Kmag e_Kmag", None, "J Ks"),
        ("3.6mag e_3.6mag mag4_5 d4_5m", None, "irac_1 irac_2"),
    ],
)
def test_each_surveys_names(names, survey, bands):
    expected = dict.fromkeys(bands.split(), (18.0, 0.02))
    assert photometry(named(*names.split()), survey=survey) == expected


@pytest.mark.parametrize(
    ("names", "scale", "bands"),
    [
        ("g_psfFlux g_psfFluxErr r_psfFlux r_psfFluxErr", 1e9, ["lsst_g", "lsst_r"]),
        (
            "FLUX_VIS_PSF FLUXERR_VIS_PSF FLUX_Y_TEMPLFIT FLUXERR_Y_TEMPLFIT",
            1e6,
            ["euclid_vis", "euclid_y"],
        ),
    ],
)
def test_fluxes_become_ab_magnitudes(names, scale, bands):
    flux = scale * 3631e-8  # of the 20th magnitude
    read = photometry(dict(zip(names.split(), [flux, 0.01 * flux] * 2, strict=True)))
    assert list(read) == bands
    assert np.array(list(read.values())) == pytest.approx(np.tile([20, 0.01086], (2, 1)), abs=1e-4)


def test_what_is_in_doubt_is_said(caplog):
    columns = named("F115W", "e_F115W", "F200W", "e_F200W", "F606W", "e_F606W")
    assert list(photometry(columns)) == ["jwst_f115w", "jwst_f200w"]
    assert "F115W, F200W are on, so AB is assumed" in caplog.text
    assert "Passed over: F606W" in caplog.text
    assert photometry(columns, units={"F200W": "Vega"})["jwst_f200w"][0] == pytest.approx(19.675)
