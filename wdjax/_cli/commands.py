"""What each command does. Each imports only what it needs."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import wdjax
from wdjax import _registry
from wdjax._cli.parser import COMPARED, MEASUREMENTS, MODEL_OPTIONS
from wdjax._files.paths import atomically, claim
from wdjax._flags import FLAGS

_LABELS = {
    "total_age": ("total age", "Gyr"),
    "cooling_age": ("cooling age", "Gyr"),
    "ms_age": ("progenitor lifetime", "Gyr"),
    "final_mass": ("final mass", "Msun"),
    "initial_mass": ("initial mass", "Msun"),
    "teff": ("Teff", "K"),
    "logg": ("log g", ""),
    "distance": ("distance", "pc"),
}
_FIGURE_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg")


def _model(options: Namespace, **changes: Any) -> Any:
    fields = {name: getattr(options, name) for name in MODEL_OPTIONS} | changes
    if options.feh and len(options.feh) > 1 and not hasattr(options, "teff"):
        raise ValueError("--feh takes one number for a table; for errors use --column feh=NAME.")
    fields["feh"] = options.feh and options.feh[0]
    return wdjax.Model(**{name: value for name, value in fields.items() if value is not None})


def _photometry(words: list[str] | None) -> dict[str, list[float]] | None:
    bands: dict[str, list[float]] = {}
    for word in words or ():
        try:
            bands[list(bands)[-1]].append(float(word))
        except (ValueError, IndexError):
            if word in bands:
                raise ValueError(f"--photometry gives {word} twice; give each band once.") from None
            bands[word] = []
    return bands or None


def _star(options: Namespace) -> Any:
    fields = {
        name: getattr(options, name) for name in (*MEASUREMENTS, "corr", "atmosphere", "name")
    }
    if options.extinction and len(options.extinction) == 1:
        fields["extinction"] = options.extinction[0]
    if options.feh and len(options.feh) > 1:
        fields["feh"] = options.feh
    return wdjax.Star(**fields, photometry=_photometry(options.photometry))


def _claim_plot(options: Namespace) -> Path | None:
    if options.plot and Path(options.plot).suffix.lower() not in _FIGURE_FORMATS:
        raise ValueError(
            f"Cannot tell the format of {options.plot}; end it in {', '.join(_FIGURE_FORMATS)}."
        )
    return claim(options.plot, options.overwrite) if options.plot else None


def _save_plot(figure: Any, path: Path) -> None:
    with atomically(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=200)


def _json_ready(row: Mapping[str, Any]) -> dict[str, Any]:
    return {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}


def _estimate(row: Mapping[str, Any], name: str) -> str:
    from wdjax._results.formatting import rounded

    parts = [row[f"{name}_{part}"] for part in ("median", "err_low", "err_high")]
    if parts[0] is None:
        return "not estimated"
    return "{} -{} +{} {}".format(*rounded(*parts), _LABELS[name][1]).rstrip()


def fit(options: Namespace) -> None:
    from wdjax._inputs.choices import checked_percentiles

    star, model, levels = _star(options), _model(options), checked_percentiles(options.percentiles)
    if options.output and Path(options.output).suffix.lower() not in (".nc", ".nc4", ".netcdf"):
        raise ValueError(f"{options.output} would be netCDF; end it in .nc, or use --json.")
    output, plot = options.output and claim(options.output, options.overwrite), _claim_plot(options)

    from wdjax._api import checked_job, star_result
    from wdjax._engines.programs import run
    from wdjax._fits.outcome import estimates, verdict
    from wdjax._fits.single import fit_star

    job = checked_job(model, options.method, options.seed)
    outcome = run(fit_star(star, job))
    for flag in outcome.flags:
        print(f"wdjax: warning: {FLAGS[flag]} [{flag}]", file=sys.stderr)
    row = _json_ready(estimates(outcome.draws, verdict(outcome), levels))
    if options.json:
        print(json.dumps(row))
    else:
        for name, (label, _) in _LABELS.items():
            if f"{name}_median" in row:
                print(f"{label:<21}{_estimate(row, name)}")
        for name, value in _json_ready(verdict(outcome)).items():
            if value not in (None, ""):
                print(f"{name:<21}{f'{value:.4g}' if isinstance(value, float) else value}")
    if output or plot:
        result = star_result(outcome, star, job)
    if output:
        with atomically(output) as partial:
            result.to_netcdf(str(partial), engine="h5netcdf")
    if plot:
        _save_plot(getattr(wdjax.plot, options.plot_kind)(result), plot)


def compare(options: Namespace) -> None:
    lists = {name: getattr(options, name) or [None] for name in COMPARED}
    if all(len(names) == 1 for names in lists.values()) and not options.ifmr:
        lists["ifmr"] = list(_registry.IFMRS)
    candidates = [
        _model(options, **dict(zip(lists, c, strict=True))) for c in product(*lists.values())
    ]
    table = wdjax.compare_models(_star(options), candidates, options.method, options.seed)
    columns = {name: table[name].tolist() for name in table.colnames}
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    if options.json:
        print(json.dumps({"models": rows, "spread": table.meta["spread"]}))
        return
    names, width = (
        ("total_age", "cooling_age", "final_mass"),
        max(len(row["model"]) for row in rows) + 2,
    )
    print("model".ljust(width) + "".join(f"{_LABELS[name][0]:<30}" for name in names) + "flags")
    for row in rows:
        print(
            row["model"].ljust(width)
            + "".join(f"{_estimate(row, n):<30}" for n in names)
            + row["flags"]
        )
    spreads = (
        f"{table.meta['spread'].get(name, math.nan):.3g} {_LABELS[name][1]}" for name in names
    )
    print(("spread".ljust(width) + "".join(f"{spread:<30}" for spread in spreads)).rstrip())


def _table_options(options: Namespace) -> dict[str, Any]:
    pairs = [text.partition("=") for text in options.column]
    for role, _, name in pairs:
        if not name:
            raise ValueError(f"--column {role} needs the form ROLE=NAME, as teff=T.")
    given = vars(options)
    passed = ("method", "seed", "output", "overwrite", "atmosphere", "use", "workers", "scheduler")
    return {name: given[name] for name in (*passed, "device", "batch_size")} | {
        "model": _model(options),
        "columns": {role: name for role, _, name in pairs},
        "errors": {
            role: given[f"{role}_error"] for role in ("teff", "logg", "parallax", "magnitude")
        },
        "floors": {role: given[f"{role}_floor"] for role in ("teff", "logg", "parallax")},
        "bands": options.bands and options.bands.split(","),
        "progress": not options.quiet,
    }


def catalog(options: Namespace) -> None:
    plot = _claim_plot(options)
    table = wdjax.fit_catalog(options.table, draws=options.draws, **_table_options(options))
    if plot:
        _save_plot(wdjax.plot.catalog(table), plot)


def coeval(options: Namespace) -> None:
    plot = _claim_plot(options)
    tables = wdjax.fit_coeval_catalog(
        options.table,
        options.group,
        selection=options.selection,
        outlier_fraction=options.outlier_fraction,
        members=options.members or True,
        **_table_options(options),
    )
    if plot:
        draw = wdjax.plot.system if len(tables[0]) == 1 else wdjax.plot.catalog
        _save_plot(draw(tables[1]), plot)


def models(options: Namespace) -> None:
    if plot := _claim_plot(options):
        _save_plot(wdjax.plot.ifmrs(), plot)

    def line(name: str, covers: str, source: str) -> None:
        print(f"  {name:<22}{covers}\n{'':24}{source}")

    print("Initial-final mass relations (--ifmr)")
    for name, relation in _registry.IFMRS.items():
        covers = "initial mass {:g}-{:g} Msun, calibrated {:g}-{:g}"
        line(
            name,
            covers.format(relation.knots[0][0], relation.knots[-1][0], *relation.calibrated),
            relation.source,
        )
    print("\nCooling tracks (--cooling)")
    for name, tracks in _registry.COOLING.items():
        (light, heavy), kinds = tracks.masses, " and ".join(tracks.atmospheres)
        covers = f"{tracks.core} core, {light:g}-{heavy:g} Msun, {kinds}"
        line(name, covers, tracks.source)
    print("\nLifetimes (--lifetimes)")
    for name, ages in _registry.LIFETIMES.items():
        covers = "{:g}-{:g} Msun, [Fe/H] {:g} to {:+g}, v/vcrit ".format(*ages.masses, *ages.feh)
        line(name, covers + " or ".join(f"{rotation:g}" for rotation in ages.tables), ages.source)
    print("\nBands (--photometry)")
    for survey, bands in _registry.SURVEYS.items():
        print(f"  {survey:<22}{' '.join(bands)}")
    print(f"{'':24}{'; '.join(_registry.PHOTOMETRY_SOURCES)}")
