"""What each command does. Each imports only what it needs."""

import sys
import warnings
from argparse import Namespace
from itertools import product
from pathlib import Path
from typing import Any

import wdjax
from wdjax._cli import printing, wording
from wdjax._cli.idle import warn_of_idle
from wdjax._cli.one_star import add_to_table, given_star
from wdjax._cli.options import (
    fitting_options,
    listed,
    model_of,
    nuts_options,
    population_options,
    table_options,
)
from wdjax._cli.outputs import holding, holding_plot, holding_table, save_plot
from wdjax._cli.parser import COMPARED
from wdjax._io.netcdf import write_result
from wdjax._io.paths import atomically, claim, is_netcdf
from wdjax._schema import registry
from wdjax._schema.flags import NOTES, warning_text


def fit(options: Namespace) -> None:
    if options.output and not is_netcdf(options.output):
        raise ValueError(f"{options.output} would be netCDF; end it in .nc, or use --json.")
    with holding(options.output, options.overwrite) as output, holding_plot(options) as plot:
        _fit(options, output, plot)


def _fit(options: Namespace, output: Path | None, plot: Path | None) -> None:
    from wdjax._inputs.options import checked_options, checked_percentiles

    model = model_of(options)
    levels = checked_percentiles(options.percentiles)
    star, listed_flags, record = given_star(options.star, options, model)

    from wdjax._inference.single.fit import fit_star
    from wdjax._results.provenance import provenance
    from wdjax._results.rows import star_row

    checked = checked_options(model, options.method, options.seed, **nuts_options(options))
    found = fit_star(star, checked := checked._replace(bands=tuple(star.photometry or ())))
    found.flags += listed_flags
    warn_of_idle(options, provenance(checked), star)
    for flag in found.flags:
        text = warning_text(flag, [found])
        print(f"wdjax: {'warning: ' * (flag not in NOTES)}{text}", file=sys.stderr)
    try:
        if output or plot:
            from wdjax._results.inference_data import from_star

            result = from_star(found, star, checked, record)
        if output:
            write_result(result, output)
        if plot:
            save_plot(options, plot, options.plot_kind or "posteriors", result)
    finally:  # a closed pipe loses no file, and a full disk no numbers
        columns = found.columns() | ({"name": star.name} if star.name else {})
        assumed = wording.assumptions(star, model, found.draws.teff.mean(), found.method)
        printing.star(star_row(found.draws, columns, levels), assumed, levels, options.json)


def compare(options: Namespace) -> None:
    lists = {name: getattr(options, name) or [None] for name in COMPARED}
    if all(len(names) == 1 for names in lists.values()) and not options.ifmr:
        lists["ifmr"] = list(registry.IFMRS)
    candidates = [
        model_of(options, **dict(zip(lists, c, strict=True))) for c in product(*lists.values())
    ]
    given = given_star(options.star, options, candidates[0])
    star = given.star
    with holding_table(options) as output:
        from wdjax._io.writing import write_table

        table = wdjax.compare_models(
            star, candidates, options.method, options.seed, **nuts_options(options)
        )
        add_to_table(given, table)
        warn_of_idle(options, table.meta, star)
        try:
            if output:
                write_table(table, output)
        finally:
            printing.comparison(table, options.json)


def catalog(options: Namespace) -> None:
    with holding_plot(options) as plot:
        table = wdjax.fit_catalog(options.table, draws=options.draws, **table_options(options))
        warn_of_idle(options, table.meta)
        if plot:
            save_plot(options, plot, options.plot_kind or "catalog", table)


def coeval(options: Namespace) -> None:
    with holding_plot(options) as plot:
        tables = wdjax.fit_coeval_catalog(
            options.table,
            options.group,
            selection=options.selection,
            outlier_fraction=options.outlier_fraction,
            depth=options.depth,
            members=options.members or bool(plot),
            hosts=options.hosts or False,
            **table_options(options),
        )
        warn_of_idle(options, (tables[0] if isinstance(tables, tuple) else tables).meta)
        if plot:
            usual = "system" if len(tables[0]) == 1 else "catalog"
            save_plot(options, plot, options.plot_kind or usual, tables[1])


def _learn(options: Namespace, fit: Any, plot_name: str, **arguments: Any) -> None:
    from wdjax._catalog.running.run import reporting
    from wdjax._io.writing import format_of, write_table

    with holding(options.output, options.overwrite) as output, holding_plot(options) as plot:
        if output and not is_netcdf(output):
            format_of(output)
        with reporting(not options.quiet), warnings.catch_warnings(record=True) as cautions:
            warnings.simplefilter("always", wdjax.FitWarning)
            result = fit(options.table, **fitting_options(options), **arguments)
        for caution in cautions:
            print(f"wdjax: warning: {caution.message}", file=sys.stderr)
        table = wdjax.summary(result)
        warn_of_idle(options, result.posterior.attrs)
        try:
            if output:
                write_result(result, output) if is_netcdf(output) else write_table(table, output)
            if plot:
                save_plot(options, plot, plot_name, result)
        finally:
            printing.learned(table)


def population(options: Namespace) -> None:
    _learn(options, wdjax.fit_population, "ifmrs", **population_options(options))


def sfh(options: Namespace) -> None:
    bins, progress = listed("--bins", options.bins), not options.quiet
    _learn(options, wdjax.fit_sfh, "sfh", bins=bins, workers=options.workers, progress=progress)
    if progress:
        print("This assumes a complete volume, and no scale height.", file=sys.stderr)


def _deliver(options: Namespace, text: str) -> None:
    if not options.output:
        print(text, end="")
        return
    with atomically(claim(options.output, options.overwrite)) as partial:
        partial.write_text(text, "utf-8")


def table(options: Namespace) -> None:
    columns = options.columns and ",".join(options.columns).split(",")
    _deliver(options, wdjax.latex(options.result, options.style, columns))


def cite(options: Namespace) -> None:
    found = wdjax.citations(options.result, options.format)
    _deliver(options, found if isinstance(found, str) else "\n".join(found) + "\n")


def luminosity(options: Namespace) -> None:
    from wdjax._io.writing import write_table

    counted = wdjax.mass_function if options.mass else wdjax.luminosity_function
    with holding_table(options) as output, holding_plot(options) as plot:
        counts = counted(options.result, listed("--bins", options.bins))
        if output:
            write_table(counts, output)
        else:
            printing.whole_table(counts)
        if plot:
            save_plot(options, plot, "luminosity_function", options.result)


def models(options: Namespace) -> None:
    with holding_plot(options) as plot:
        if plot:
            save_plot(options, plot, "ifmrs")
    printing.models()
