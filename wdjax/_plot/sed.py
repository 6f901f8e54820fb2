"""One star's magnitudes against wavelength."""

import json
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wdjax._plot import style
from wdjax._plot.style import BLUE, COLUMN, GREY, ORANGE, RED, SMALL
from wdjax._results.opening import opened
from wdjax._schema.bands import COLOURS, WAVELENGTHS, magnitude_system, to_ab


def sed(result: Any, axes: Any = None, *, titles: bool = True) -> Figure:
    """Measured and fitted magnitudes against wavelength, with residuals below.

    `result` is a star's fit to photometry, `axes` are two, and `titles` writes the star's name.
    """
    attrs, data = style.attributes(result := opened(result), "star"), result.observed_data
    if "magnitude" not in data:
        raise ValueError("This plot needs a star that was fitted to photometry.")
    listed = data["band"].values.tolist()
    colours = [band for band in listed if band in COLOURS]
    bands = [band for band in listed if band not in COLOURS]
    data = data.sel(band=bands)
    wavelengths = np.array([WAVELENGTHS[band] for band in bands])
    offsets = [to_ab(band, magnitude_system(band)) for band in bands]
    floor = json.loads(attrs["model"])["magnitude_floor"]
    errors = np.hypot(
        (data["magnitude_err_low"].values + data["magnitude_err_high"].values) / 2, floor
    )
    is_left_out = np.isin(bands, attrs.get("bands_left_out", "").split(","))
    errors *= np.where(is_left_out, 1, attrs.get("error_scale", 1))
    measured = data["magnitude"].values + offsets
    residuals = np.array([attrs[f"residual_{band}"] for band in bands])

    figure, (top, bottom) = style.canvas(
        axes, (2, 1), (COLUMN, 3.1), sharex=True, height_ratios=[3, 1]
    )
    fitted = measured - residuals
    top.plot(wavelengths, fitted, "s", color=ORANGE, fillstyle="none", ms=6, label="Best fit")
    top.errorbar(
        wavelengths, measured, errors, fmt="o", color=BLUE, markersize=2.5, label="Measured"
    )
    if is_left_out.any():
        at = wavelengths[is_left_out], measured[is_left_out]
        top.plot(*at, "x", color=RED, ms=7, label="Left out")
    for k, band in enumerate(np.array(bands)[order := wavelengths.argsort()]):
        place = wavelengths[order[k]], 0.93 - 0.08 * (k % 2)  # in two rows, above the points
        name = band.removesuffix("_DR2").rpartition("_")[2]
        top.text(*place, name, transform=top.get_xaxis_transform(), ha="center", size=SMALL)
    top.margins(0.1, 0.32)
    top.set(xscale="log", ylabel="AB magnitude")
    top.invert_yaxis()
    notes = [rf"$\chi^2$ = {attrs['chi2']:.1f} for {attrs['chi2_dof']:g} d.o.f."]
    notes += [f"{colour} residual {attrs[f'residual_{colour}']:+.3f}" for colour in colours]
    top.legend(title="\n".join(notes), fontsize=SMALL, title_fontsize=SMALL, frameon=False)
    style.title(top, attrs["name"], titles)
    bottom.axhline(0, color=GREY, linewidth=0.8)
    bottom.errorbar(wavelengths, residuals, errors, fmt="o", color=BLUE, markersize=2.5)
    bottom.set(xscale="log", xlabel=r"Wavelength ($\mu$m)", ylabel="Residual (mag)")
    style.plain_log_axis(bottom.xaxis)
    return figure
