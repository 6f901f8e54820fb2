import io

import matplotlib.pyplot as plt
import pytest

import wdjax
from wdjax import Star, plot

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
        draw(wdjax.fit(Star((19250, 500), (logg, 0.08), name=NAME), method="grid"))
    )
    assert not plt.get_fignums()


def test_sed_draws_into_given_axes(star):
    figure, axes = plt.subplots(2)
    assert plot.sed(wdjax.fit(Star(**LIT, name=NAME), method="grid"), axes) is figure
    assert "Residual (mag)" in labels(figure)
    plt.close(figure)
    with pytest.raises(ValueError, match="photometry"):
        plot.sed(wdjax.fit(star, method="grid"))


def test_system():
    stars = [Star((8434, 86), (8.344, 0.021), name=NAME), Star((9000, 90), (7.5, 0.02))]
    figure = plot.system(wdjax.fit_coeval(stars, method="grid"))
    assert "Total age (Gyr)" in labels(figure)
    assert [t.get_text() for t in figure.axes[0].get_legend().texts] == [
        "Shared age",
        "Own age",
        "Lower limit",
    ]
