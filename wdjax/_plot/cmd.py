"""Stars on Gaia's colour-magnitude diagram."""

import json
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from wdjax._catalog.dust import add_dust
from wdjax._catalog.reading.entries import is_magnitude_given
from wdjax._catalog.reading.measuring import FOR_EVERY_ROW, Measurer, Reading
from wdjax._catalog.reading.reader import measure_all, open_source, read_entries
from wdjax._inputs.dust import TYPICAL, distance_modulus
from wdjax._inputs.model import Model, checked_model, from_json, initial_mass_range
from wdjax._inputs.options import choice
from wdjax._io import cells
from wdjax._model.arrays import model_arrays
from wdjax._model.data import ModelArrays
from wdjax._model.photometry import in_bands
from wdjax._physics.tracks import is_on_tracks, state_at
from wdjax._plot import style
from wdjax._plot.style import BLUE, COLUMN, GREY, LABELS, ORANGE, RED, SMALL
from wdjax._results.opening import opened, result_name
from wdjax._results.provenance import recorded
from wdjax._runtime.programs import double_precision
from wdjax._schema.bands import PHOTOMETRY

_BLUEST, _REDDEST, _BRIGHTEST, _FAINTEST = -0.75, 1.85, 8.0, 16.8
_MASSES = (0.2, 0.4, 0.6, 0.8, 1.0, 1.2)
_AGES = (0.01, 0.1, 0.5, 1, 2, 5, 10)
_TYPICAL_TEFF = 1e4  # K, at which reddening is taken out
_UNUSED_ERRORS: dict[str, float | str] = {"magnitude": 0.01, "parallax": "1%"}


class _Stars(NamedTuple):
    magnitudes: dict[str, np.ndarray]
    parallax: np.ndarray
    extinction: Any
    ages: np.ndarray | None = None
    shared_age: float | None = None  # of one system's members


def _of_fit(result: Any) -> _Stars:
    data = result.observed_data
    if "magnitude" not in data:
        return _Stars({}, np.zeros(0), 0)
    rows = np.atleast_2d(data["magnitude"].values)
    magnitudes = dict(zip(data["band"].values.tolist(), rows.T, strict=True))
    dust = np.median(result.posterior["extinction"])
    stars = _Stars(magnitudes, np.ravel(data["parallax"]), dust)
    ages = result.posterior["total_age"].values
    is_dated_system = recorded(result)["kind"] == "coeval" and np.isfinite(ages).all()
    return stars._replace(shared_age=float(np.median(ages))) if is_dated_system else stars


def _of_table(given: Any) -> tuple[_Stars, Any]:
    """With the model that its results were fitted under, if it has any."""
    table, read = open_source(given, Reading())
    if is_of_members := "own_total_age_median" in table.colnames:
        table = table[cells.are_filled(table[result_name(table, "final_mass_median")])]
    meta = {str(key).lower(): value for key, value in table.meta.items()}
    used = json.loads(meta.get("columns_used", "{}"))
    roles = (*PHOTOMETRY, "parallax", "distance", "extinction", "reddening")
    named = {role: used[role] for role in roles if used.get(role) in table.colnames}
    named = {role: name for role, name in named.items() if "DR2" not in role}
    release = "DR2" if "G_DR2" in used else None
    constants: dict[str, Any] = {
        role: (float(used[role].split()[0]), 0.01)
        for role in ("parallax", "extinction")
        if used.get(role, "").endswith(FOR_EVERY_ROW)
    }
    reading = Reading(named, _UNUSED_ERRORS, use="photometry", gaia_release=release, **constants)
    if read is read_entries:  # quietly, since the fit has given its notices
        entries = measure_all(Measurer(table, reading))
    else:
        entries = read(table, Reading())
    fitted_under = meta.get("model") if "wdjax_version" in meta else None
    if is_of_members and fitted_under and (model := from_json(fitted_under)).dust == TYPICAL:
        add_dust(entries, model)  # as the fit did, so that they lie along its isochrone
    measured = entries.measured
    magnitudes = {
        band: np.where(is_magnitude_given(band, *rows.T), rows[:, 0], np.nan)
        for band, rows in measured.items()
        if band in PHOTOMETRY
    }
    parallax, dust = (
        measured[role][:, 0] if role in measured else np.zeros(len(table))
        for role in ("parallax", "extinction")
    )
    ages = None
    if "total_age_median" in table.colnames:
        ages = cells.numbers(table[result_name(table, "total_age_median")], "").values
    stars = _Stars(magnitudes, parallax, np.nan_to_num(dust), ages)
    if is_of_members and ages is not None and len(set(ages.tolist())) == 1 and ages[0] > 0:
        stars = stars._replace(ages=None, shared_age=ages[0])
    return stars, fitted_under


def _bands(stars: _Stars) -> tuple[str, str]:
    """Gaia's magnitude and colour, in the stars' release."""
    for suffix in ("", "_DR2"):
        g, bp, rp = (band + suffix for band in ("G", "BP", "RP"))
        if stars.magnitudes.keys() >= {bp, rp}:
            stars.magnitudes[f"{bp}-{rp}"] = stars.magnitudes[bp] - stars.magnitudes[rp]
        if stars.magnitudes.keys() >= {g, f"{bp}-{rp}"}:
            return g, f"{bp}-{rp}"
    raise ValueError("This plot needs Gaia's G, BP and RP, and a parallax; for Teff, try tracks.")


@jax.jit
def _places(tables: ModelArrays, mass: Any, age: Any) -> Any:
    """Colour and absolute magnitude (first axis) at these masses and cooling ages."""
    assert tables.atmospheres is not None
    ln_teff = jnp.log(tables.tracks.teff_logg(mass, age)[0])
    found = in_bands(tables, state_at(tables.tracks, mass, jnp.nan_to_num(ln_teff, nan=9.0)))[0]
    cold, hot = tables.atmospheres.surface.span
    is_known = is_on_tracks(tables.tracks, mass, ln_teff) & (ln_teff > cold) & (ln_teff < hot)
    return jnp.where(is_known, found.T[::-1], jnp.nan)


def _label(ax: Any, curve: np.ndarray, end: int, text: str, **options: Any) -> None:
    x, y = curve
    seen = np.flatnonzero((x > _BLUEST) & (x < _REDDEST) & (y > _BRIGHTEST + 0.5) & (y < _FAINTEST))
    if len(seen):
        at = x[seen[end]], y[seen[end]]
        ax.annotate(text, at, textcoords="offset points", size=SMALL - 1, **options)


def _draw_models(ax: Any, model: Model, tables: ModelArrays, shared_age: float | None) -> None:
    count = 200
    ages, masses = np.geomspace(1e-3, 16, count), np.asarray(tables.tracks.surface.rows)
    for k, mass in enumerate(_MASSES):
        curve = np.asarray(_places(tables, np.full(count, mass), ages))
        ax.plot(*curve, color=GREY, lw=0.6, label=None if k else r"Mass (M$_\odot$)")
        side = {"xytext": (2, 0)} if mass < 0.5 else {"xytext": (-2, 0), "ha": "right"}
        _label(ax, curve, 0, f"{mass:g}", **side, va="center", color=GREY)
    masses = np.linspace(max(masses[0], min(0.4, masses[-1] - 0.2)), masses[-1], count)
    for k, age in enumerate(_AGES):
        curve = np.asarray(_places(tables, masses, np.full(count, float(age))))
        ax.plot(*curve, "--", color=ORANGE, lw=0.7, label=None if k else "Cooling age (Gyr)")
        _label(ax, curve, -1, f"{age:g}", xytext=(-1, -2), ha="right", va="top", color=RED)
    if shared_age is not None:
        initial = np.geomspace(*initial_mass_range(model), count)
        left = shared_age - np.asarray(tables.lifetimes.lifetime(initial, model.feh))
        curve = np.asarray(_places(tables, np.asarray(tables.ifmr.final_mass(initial)), left))
        ax.plot(*curve, color="black", lw=1, label=f"Total age {shared_age:.3g} Gyr")


def cmd(
    result: Any,
    ax: Any = None,
    *,
    model: Model | None = None,
    atmosphere: str = "DA",
    titles: bool = True,
) -> Figure:
    """Stars on Gaia's colour-magnitude diagram, among cooling tracks and isochrones.

    Any extinction that is given is taken out. One system, as a fit or as its table of members,
    also gets the isochrone of its age.

    Args:
        result: A fit to photometry, `Star` objects, or a table or file, with or without results.
            A table's total ages colour its points.
        ax: Where to draw.
        model: Whose tracks to draw; by default, those of the result.
        atmosphere: That of the tracks: "DA" or "non-DA".
        titles: Whether to write above the plot how many of the stars are in it.
    """
    atmosphere = choice("atmosphere", atmosphere, ("DA", "non-DA"))
    if hasattr(result := opened(result), "observed_data"):
        stars, fitted_under = _of_fit(result), recorded(result)["model"]
    else:
        stars, fitted_under = _of_table(result)
    model = checked_model(model or (fitted_under and from_json(fitted_under)))
    tables = model_arrays(model, atmosphere, bands := _bands(stars))
    assert tables.atmospheres is not None
    figure, (ax,) = style.canvas(ax, (1, 1), (COLUMN, 3.6))
    with double_precision():
        _draw_models(ax, model, tables, stars.shared_age)
        ratios = np.asarray(tables.atmospheres.extinction_ratios(_TYPICAL_TEFF))
    y, x = (stars.magnitudes[b] - r * stars.extinction for b, r in zip(bands, ratios, strict=True))
    parallax = stars.parallax - model.parallax_zero_point
    y = y - distance_modulus(parallax)
    seen = (x > _BLUEST) & (x < _REDDEST) & (y > _BRIGHTEST) & (y < _FAINTEST)

    size = float(np.clip(3000 / max(seen.sum(), 1), 1, 14))
    dots: dict[str, Any] = {
        "s": size,
        "linewidths": 0,
        "rasterized": size < 5,
        "zorder": 1.5 + (size > 5),
    }
    dated = np.zeros_like(seen) if stars.ages is None else seen & np.isfinite(stars.ages)
    ax.scatter(x[seen & ~dated], y[seen & ~dated], c="#BBBBBB" if dated.any() else BLUE, **dots)
    if stars.ages is not None and dated.any():
        points = ax.scatter(x[dated], y[dated], c=stars.ages[dated], **dots)
        bar = figure.colorbar(points, ax=ax, aspect=30, pad=0.02)
        bar.set_label(LABELS["total_age"], size=ax.xaxis.label.get_size())
        bar.ax.tick_params(labelsize=SMALL)
    ax.set(xlim=(_BLUEST, _REDDEST), xlabel=r"$G_\mathrm{BP} - G_\mathrm{RP}$ (mag)")
    ax.set(ylim=(_FAINTEST, _BRIGHTEST), ylabel="$M_G$ (mag)")
    ax.legend(fontsize=SMALL, frameon=False, loc="upper right")
    style.title(ax, f"{seen.sum()} of {len(seen)} stars; {atmosphere} tracks", titles)
    return figure
