"""Figures of one star."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from wdjax._engines.programs import double_precision
from wdjax._fits.arrays import cooling_tracks
from wdjax._fits.outcome import QUANTITIES
from wdjax._inputs.model import Model
from wdjax._registry import BANDS
from wdjax._results.formatting import rounded
from wdjax.plot._style import (
    AS_TEXT,
    BLUE,
    GREY,
    LABELS,
    ORANGE,
    RED,
    SKY,
    attributes,
    canvas,
    finite_draws,
    plain_log_axis,
)

# Approximate pivot wavelength (micron) and AB minus catalogue magnitude; for drawing only.
_PASSBANDS = dict(
    zip(
        BANDS,
        [
            *[(0.622, 0.11), (0.511, 0.02), (0.777, 0.36)] * 2,
            *[
                (w, 0)
                for w in (0.356, 0.470, 0.618, 0.749, 0.895, 0.485, 0.620, 0.754, 0.867, 0.963)
            ],
            *[(1.24, 0.89), (1.65, 1.37), (2.16, 1.84)],
            *[(3.37, 2.70), (4.62, 3.34), (12.1, 5.17), (22.2, 6.62), (0.153, 0), (0.230, 0)],
            *[(0.360, 0.79), (0.438, -0.09), (0.549, 0.02), (0.652, 0.21), (0.798, 0.45)],
        ],
        strict=True,
    )
)


def histogram(ax: Any, values: np.ndarray, levels: Sequence[float] = (16, 84)) -> None:
    """With the median and an interval, as lines and as the title."""
    ax.set_yticks([])
    if not len(values):
        ax.set_xticks([])
        ax.text(0.5, 0.5, "not estimated", ha="center", color=GREY, transform=ax.transAxes)
        return
    low, median, high = np.percentile(values, [levels[0], 50, levels[1]])
    ax.hist(values, 35, range=tuple(np.percentile(values, [0.1, 99.5])), density=True, color=SKY)
    for value, style in ((low, "--"), (median, "-"), (high, "--")):
        ax.axvline(value, color="black", linestyle=style, linewidth=1)
    ax.set_title("${}_{{-{}}}^{{+{}}}$".format(*rounded(median, median - low, high - median)))
    ax.locator_params(axis="x", nbins=4)


def _contours(ax: Any, x: np.ndarray, y: np.ndarray) -> None:
    """Around 68% and 95% of the draws."""
    both = np.isfinite(x + y)
    spans = [np.percentile(v[both], [0.1, 99.9]) for v in (x, y)]
    spans = [span + np.ptp(span) * np.array([-0.1, 0.1]) for span in spans]
    counts, *edges = np.histogram2d(x[both], y[both], 48, spans)
    counts = gaussian_filter(counts, 1.2)
    ordered = np.sort(counts.ravel())
    levels = ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), [0.05, 0.32])]
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    ax.contourf(*centres, counts.T, [*levels, np.inf], colors=[SKY, BLUE])


def _heading(figure: Figure, attrs: Any) -> None:
    parts = [attrs["name"], attrs["flags"] and "flags: " + attrs["flags"].replace(",", ", ")]
    if any(parts):
        figure.suptitle("; ".join(filter(None, parts)), fontsize="medium", **AS_TEXT)


def posteriors(result: Any, axes: Any = None) -> Figure:
    """The five posteriors, each with its median and 16-84% interval. `axes`: five of them."""
    attrs = attributes(result, "star")
    figure, panels = canvas(axes, (1, 5), (12, 2.9))
    for ax, name in zip(panels, QUANTITIES, strict=True):
        histogram(ax, finite_draws(result, name))
        ax.set_xlabel(LABELS[name])
    panels[0].set_ylabel("Probability density")
    if axes is None:
        _heading(figure, attrs)
    return figure


def draw_corner(columns: dict[str, np.ndarray], axes: Any = None) -> Figure:
    count = len(columns)
    figure, panels = canvas(axes, (count, count), (2.1 * count + 0.4,) * 2, sharex="col")
    grid = panels.reshape(count, count)
    for i, (label, y) in enumerate(columns.items()):
        for j, x in enumerate(columns.values()):
            if j > i:
                grid[i, j].set_visible(False)
            elif j == i:
                histogram(grid[i, j], x[np.isfinite(x)])
            else:
                _contours(grid[i, j], x, y)
                grid[i, j].tick_params(labelleft=j == 0)
        grid[-1, i].set_xlabel(label)
        grid[i, 0].set_ylabel(label if i else "")
    return figure


def corner(result: Any, variables: Sequence[str] = QUANTITIES[1:], axes: Any = None) -> Figure:
    """Pairs of the variables that were estimated, with 68% and 95% regions. `axes`: n by n."""
    attrs = attributes(result, "star")
    for name in variables:
        if name not in result.posterior:
            raise ValueError(
                f"Unknown variable {name!r}; choose from {', '.join(result.posterior.data_vars)}."
            )
    varying = [name for name in variables if len(np.unique(finite_draws(result, name))) > 1]
    figure = draw_corner(
        {LABELS.get(n, n): result.posterior[n].values.ravel() for n in varying}, axes
    )
    if axes is None:
        _heading(figure, attrs)
    return figure


def tracks(result: Any, ax: Any = None) -> Figure:
    """The star's posterior among the cooling tracks of its model, with isochrones."""
    attrs = attributes(result, "star")
    atmosphere = attrs["atmosphere"]
    if atmosphere == "unknown":
        atmosphere = "DA" if attrs["p_da"] >= 0.5 else "non-DA"
    tables = cooling_tracks(Model(**json.loads(attrs["model"])).cooling, atmosphere)
    teff, logg = (result.posterior[name].values.ravel() for name in ("teff", "logg"))
    left, right = np.percentile(teff, [99.5, 0.5]) * [1.8, 1 / 1.8]
    bottom, top = np.percentile(logg, [0.5, 99.5]) + np.array([-0.35, 0.35])
    rows = np.asarray(tables.surface.rows)
    teffs, masses = np.geomspace(right, left, 300), np.linspace(rows[0], rows[-1], 221)
    labelled = rows[:: 1 + len(rows) // 14]
    with double_precision():
        ages, loggs = map(np.asarray, tables.age_logg(masses[:, None], teffs))
        curves = np.asarray(tables.age_logg(labelled[:, None], teffs)[1])

    figure, (ax,) = canvas(ax, (1, 1), (6.4, 4.8))
    for k, (mass, curve) in enumerate(zip(labelled, curves, strict=True)):
        ax.plot(teffs, curve, color=GREY, linewidth=0.8, label=None if k else "Cooling tracks")
        for i in np.flatnonzero((curve > bottom) & (curve < top - 0.04))[2:3]:
            ax.text(
                teffs[i],
                curve[i],
                rf"{mass:g} M$_\odot$",
                ha="right",
                va="bottom",
                color=GREY,
                size=8,
            )
    ax.set(
        xscale="log",
        xlim=(left, right),
        ylim=(bottom, top),
        xlabel=LABELS["teff"],
        ylabel=LABELS["logg"],
    )
    seen = np.ma.masked_where(~((loggs > bottom) & (loggs < top)), ages)
    levels = np.outer(10.0 ** np.arange(-3, 2), [1, 2, 5]).ravel()
    across = np.broadcast_to(teffs, ages.shape)
    lines = ax.contour(
        across, np.nan_to_num(loggs), seen, levels, colors=ORANGE, linestyles="--", linewidths=1
    )
    ax.clabel(lines, fmt="%g Gyr", fontsize=8, colors="black")
    ax.plot([], [], "--", color=ORANGE, label="Cooling age")
    _contours(ax, teff, logg)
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
    plain_log_axis(ax.xaxis)
    ax.legend(fontsize=8, loc="upper left")
    ax.set_title(attrs["name"], **AS_TEXT)
    return figure


def sed(result: Any, axes: Any = None) -> Figure:
    """Measured and fitted magnitudes against wavelength, with residuals below. `axes`: two."""
    attrs, data = attributes(result, "star"), result.observed_data
    if "magnitude" not in data:
        raise ValueError("This plot needs a star that was fitted to photometry.")
    bands = data["band"].values.tolist()
    wavelengths, offsets = np.transpose([_PASSBANDS[band] for band in bands])
    floor = json.loads(attrs["model"])["magnitude_floor"]
    errors = np.hypot(
        (data["magnitude_err_low"].values + data["magnitude_err_high"].values) / 2, floor
    )
    measured = data["magnitude"].values + offsets
    residuals = np.array([attrs[f"residual_{band}"] for band in bands])

    figure, (top, bottom) = canvas(axes, (2, 1), (6.4, 4.8), sharex=True, height_ratios=[3, 1])
    top.plot(
        wavelengths,
        measured - residuals,
        "s",
        color=ORANGE,
        fillstyle="none",
        markersize=9,
        label="Best fit",
    )
    top.errorbar(wavelengths, measured, errors, fmt="o", color=BLUE, markersize=4, label="Measured")
    for k, band in enumerate(np.array(bands)[order := wavelengths.argsort()]):
        at = wavelengths[order[k]], measured[order[k]]
        top.annotate(
            band, at, (0, 8 - 23 * (k % 2)), textcoords="offset points", ha="center", size=8
        )
    top.margins(0.1, 0.15)
    top.set(xscale="log", ylabel="AB magnitude")
    top.invert_yaxis()
    top.legend(
        title=rf"$\chi^2$ = {attrs['chi2']:.1f} for {attrs['chi2_dof']:g} d.o.f.", fontsize=9
    )
    top.set_title(attrs["name"], **AS_TEXT)
    bottom.axhline(0, color=GREY, linewidth=0.8)
    bottom.errorbar(wavelengths, residuals, errors, fmt="o", color=BLUE, markersize=4)
    bottom.set(xscale="log", xlabel=r"Wavelength ($\mu$m)", ylabel="Residual (mag)")
    plain_log_axis(bottom.xaxis)
    return figure
