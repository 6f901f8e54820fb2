import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.table import Table

import wdjax
from tests.paper import PAPER, paper
from wdjax import Star, physics, plot

NAME = r"$\nosuchmacro{$ star"  # would stop Matplotlib if it were read as mathematics
LIT = {
    "photometry": {"G": (14.17, 0.003), "BP": (14.21, 0.003), "RP": (14.08, 0.003)},
    "parallax": (39.8, 0.05),
}


def labels(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return {text for ax in figure.axes for text in (ax.get_xlabel(), ax.get_ylabel())}


@pytest.mark.parametrize("logg", [8.16, 7.5])
@pytest.mark.parametrize(
    ("draw", "label"),
    [
        (plot.posteriors, "Total age (Gyr)"),
        (plot.corner, "Cooling age (Gyr)"),
        (plot.tracks, r"$T_\mathrm{eff}$ (K)"),
    ],
)
def test_one_star(draw, label, logg):
    assert label in labels(
        draw(wdjax.fit(Star((19250, 500), (logg, 0.08), name=NAME), PAPER, method="grid"))
    )
    assert not plt.get_fignums()


def test_sed_draws_into_given_axes(star):
    figure, axes = plt.subplots(2)
    assert plot.sed(wdjax.fit(Star(**LIT, name=NAME), PAPER, method="grid"), axes) is figure
    assert "Residual (mag)" in labels(figure)
    plt.close(figure)
    with pytest.raises(ValueError, match="photometry"):
        plot.sed(wdjax.fit(star, PAPER, method="grid"))


def test_system():
    stars = [Star((8434, 86), (8.344, 0.021), name=NAME), Star((9000, 90), (7.5, 0.02))]
    figure = plot.system(wdjax.fit_coeval(stars, PAPER, method="grid"))
    assert "Total age (Gyr)" in labels(figure)
    assert [t.get_text() for t in figure.axes[0].get_legend().texts] == [
        "Shared age",
        "Own age",
        "Lower limit",
    ]


def legend(holder):
    return [text.get_text() for text in holder.texts]


def test_results_are_overlaid_under_their_labels(star):
    fits = [wdjax.fit(star, paper(feh=feh), "grid") for feh in (0, -1)]
    assert legend(plot.posteriors(fits).legends[0]) == ["feh = 0.0", "feh = -1.0"]
    figure = plot.corner({NAME: fits[0], "_b": fits[1]})
    assert "Total age (Gyr)" in labels(figure)
    assert legend(figure.axes[3].get_legend()) == [NAME, "_b"]


def test_a_system_has_one_total_age_and_a_curve_for_each_member():
    stars = [Star((8434, 86), (8.344, 0.021), name="A"), Star((9000, 90), (7.5, 0.02), name="B")]
    result = wdjax.fit_coeval(stars, PAPER, method="grid")
    figure = plot.posteriors(result)
    assert legend(figure.legends[0]) == ["A", "B"]
    assert [bool(ax.get_title()) for ax in figure.axes] == [False, False, True, False, False]
    assert "Initial mass (M$_\\odot$)" in labels(plot.corner(result))
    assert plot.posteriors(result, row=1).get_suptitle().startswith("B")


def test_one_row_of_a_catalogue(tmp_path):
    rows = Table({"teff": [19250, -1], "teff_err": [500] * 2, "logg": [8.16] * 2})
    path, errors = tmp_path / "draws.nc", {"logg": 0.084}
    table = wdjax.fit_catalog(rows, PAPER, method="grid", draws=path, errors=errors, progress=False)
    title = plot.posteriors(path, row=0).axes[2].get_title()
    assert float(title[1:5]) == pytest.approx(table["total_age_median"][0], abs=0.01)
    for row, words in ((None, "choose a star"), (1, "no result"), (2, "from 0 to 1")):
        with pytest.raises(ValueError, match=words):
            plot.corner(path, row=row)
    with pytest.raises(ValueError, match="holds no draws"):
        plot.posteriors(table, row=0)


def test_a_star_lies_on_the_track_of_its_mass_once_dereddened(star):
    bands = physics.atmospheres()
    teff, logg = physics.cooling_tracks().teff_logg(0.8, 1.0)
    magnitudes = (
        bands.absolute_magnitudes(teff, logg, 0.8) + 5 + 0.3 * bands.extinction_ratios(teff)
    )
    photometry = {b: (float(m), 0.01) for b, m in zip(("G", "BP", "RP"), magnitudes, strict=True)}
    dusty = Star(photometry=photometry, parallax=(10, 0.01), extinction=0.3)
    table = wdjax.fit_catalog([dusty], PAPER, method="grid", progress=False)
    for given in ([dusty], wdjax.fit(dusty, PAPER, method="grid"), table):
        ax = plot.cmd(given).axes[0]
        ((colour, absolute),) = (xy for dots in ax.collections for xy in dots.get_offsets())
        for line in (ax.lines[3], ax.lines[9]):  # 0.8 Msun and 1 Gyr
            x, y = line.get_data()
            assert np.nanmin(np.hypot(x - colour, y - absolute)) < 0.03
    with pytest.raises(ValueError, match="needs Gaia's G, BP and RP"):
        plot.cmd(wdjax.fit(star, PAPER, method="grid"))


@pytest.mark.parametrize("draw", [plot.posteriors, plot.corner, plot.tracks, plot.sed, plot.cmd])
def test_a_figure_fits_a_journal_and_its_titles_can_go(draw):
    result = wdjax.fit(Star(**LIT, name=NAME), PAPER, method="grid")
    for titles in (True, False):
        figure = draw(result, titles=titles)
        assert figure.get_figwidth() <= 6.9
        assert any([figure.get_suptitle(), *(ax.get_title() for ax in figure.axes)]) == titles
