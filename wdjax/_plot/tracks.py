"""One star among the cooling tracks."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wdjax._inputs.model import from_json
from wdjax._model.arrays import tracks_of
from wdjax._plot import style
from wdjax._plot.posteriors import contours
from wdjax._plot.style import BLUE, COLUMN, GREY, LABELS, ORANGE, RED, SMALL
from wdjax._results.opening import opened
from wdjax._runtime.programs import double_precision


def tracks(result: Any, ax: Any = None, *, titles: bool = True) -> Figure:
    """The star's posterior among the cooling tracks of its model, with isochrones.

    `result` is a star's fit, `ax` is where to draw, and `titles` writes the star's name.
    """
    attrs = style.attributes(result := opened(result), "star")
    atmosphere = attrs["atmosphere"]
    if atmosphere == "unknown":
        atmosphere = "DA" if attrs["p_da"] >= 0.5 else "non-DA"
    tables = tracks_of(from_json(attrs["model"]).cooling, atmosphere)
    teff, logg = (result.posterior[name].values.ravel() for name in ("teff", "logg"))
    left, right = np.percentile(teff, [99.5, 0.5]) * [1.8, 1 / 1.8]
    bottom, top = np.percentile(logg, [0.5, 99.5]) + np.array([-0.35, 0.35])
    rows = np.asarray(tables.surface.rows)
    teffs, masses = np.geomspace(right, left, 300), np.linspace(rows[0], rows[-1], 221)
    labelled = rows[:: 1 + len(rows) // 14]
    with double_precision():
        ages, loggs = map(np.asarray, tables.age_logg(masses[:, None], teffs))
        curves = np.asarray(tables.age_logg(labelled[:, None], teffs)[1])

    figure, (ax,) = style.canvas(ax, (1, 1), (COLUMN, 3.2))
    for k, (mass, curve) in enumerate(zip(labelled, curves, strict=True)):
        ax.plot(teffs, curve, color=GREY, linewidth=0.5, label=None if k else "Cooling tracks")
        for i in np.flatnonzero((curve > bottom) & (curve < top - 0.04))[2:3]:
            text = rf"{mass:g} M$_\odot$"
            ax.text(teffs[i], curve[i], text, ha="right", va="bottom", color=GREY, size=SMALL)
    ax.set(xscale="log", xlim=(left, right), xlabel=LABELS["teff"])
    ax.set(ylim=(bottom, top), ylabel=LABELS["logg"])
    seen = np.ma.masked_where(~((loggs > bottom) & (loggs < top)), ages)
    levels = np.outer(10.0 ** np.arange(-3, 2), [1, 2, 5]).ravel()
    across = np.broadcast_to(teffs, ages.shape)
    lines = ax.contour(
        across, np.nan_to_num(loggs), seen, levels, colors=ORANGE, linestyles="--", linewidths=0.7
    )
    ax.clabel(lines, fmt="%g Gyr", fontsize=SMALL, colors="black")
    ax.plot([], [], "--", color=ORANGE, label="Cooling age")
    contours(ax, teff, logg)
    ax.plot(np.median(teff), np.median(logg), "+", color=BLUE, markersize=10, zorder=0.5)
    ax.fill([], [], color=BLUE, label="Posterior (68%, 95%)")
    if "logg" in (seen_data := result.observed_data) and "teff" in seen_data:
        x, y = (
            [float(seen_data[n + s]) for s in ("", "_err_low", "_err_high")]
            for n in ("teff", "logg")
        )
        ax.errorbar(
            x[0], y[0], np.c_[y[1:]], np.c_[x[1:]], "o", color=RED, markersize=3, label="Measured"
        )
    style.plain_log_axis(ax.xaxis)
    style.legend_below(ax, 2)
    style.title(ax, attrs["name"], titles)
    return figure
