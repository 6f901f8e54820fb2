"""What each command does. Each imports only what it needs."""

import contextlib
import logging
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import wdjax
from wdjax._cli import printing
from wdjax._cli.options import (
    fitting_options,
    listed,
    model_of,
    reading_options,
    star_of,
    table_options,
)
from wdjax._cli.outputs import holding, holding_plot, save_plot
from wdjax._cli.parser import COMPARED, LEARNED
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
    star = star_of(options)
    levels = checked_percentiles(options.percentiles)

    from wdjax._inference.single.fit import fit_star
    from wdjax._results.rows import star_row
    from wdjax._runtime.programs import run

    checked = checked_options(model, options.method, options.seed)
    found = run(fit_star(star, checked := checked._replace(bands=tuple(star.photometry or ()))))
    for flag in found.flags:
        text = warning_text(flag, [found])
        print(f"wdjax: {'warning: ' * (flag not in NOTES)}{text}", file=sys.stderr)
    try:
        if output or plot:
            from wdjax._results.inference_data import from_star

            result = from_star(found, star, checked)
        if output:
            write_result(result, output)
        if plot:
            save_plot(options, plot, options.plot_kind, result)
    finally:  # a closed pipe loses no file, and a full disk no numbers
        columns = found.columns() | ({"name": star.name} if star.name else {})
        printing.star(star_row(found.draws, columns, levels), columns, options.json)


def compare(options: Namespace) -> None:
    lists = {name: getattr(options, name) or [None] for name in COMPARED}
    if all(len(names) == 1 for names in lists.values()) and not options.ifmr:
        lists["ifmr"] = list(registry.IFMRS)
    candidates = [
        model_of(options, **dict(zip(lists, c, strict=True))) for c in product(*lists.values())
    ]
    star = star_of(options)
    with holding(options.output, options.overwrite) as output:
        from wdjax._io.writing import format_of, write_table

        if output:
            format_of(output)
        table = wdjax.compare_models(star, candidates, options.method, options.seed)
        try:
            if output:
                write_table(table, output)
        finally:
            printing.comparison(table, options.json)


@contextlib.contextmanager
def _notices_held_back() -> Iterator[None]:
    """A dry run prints the reader's notices in their place, and not again as they arise."""

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return record.funcName != "report"

    log = logging.getLogger("wdjax")
    log.addFilter(is_from_elsewhere)
    try:
        yield
    finally:
        log.removeFilter(is_from_elsewhere)


def dry_run(options: Namespace) -> None:
    """Say what one of the commands that read a table would fit."""
    from wdjax._catalog import preview
    from wdjax._catalog.population import read_population
    from wdjax._catalog.reading.measuring import checked_reading, reading_for_history
    from wdjax._catalog.reading.systems import Systems
    from wdjax._inputs.hyperparameters import checked_bins

    if not options.table:
        raise ValueError("--dry-run is for a table; give one, or leave it out.")
    is_budget = options.command == "budget"
    model = model_of(options, **dict.fromkeys(COMPARED if is_budget else ()))
    is_history = options.command == "sfh"
    reading = (reading_for_history if is_history else checked_reading)(
        reading_options(options), model
    )
    if is_history:
        checked_bins(model, listed("--bins", options.bins))
    with _notices_held_back():
        if options.hosts if is_budget else "group" in options:
            arguments = options.table, options.group, reading, options.selection
            is_coeval = options.command != "population"
            systems = (
                Systems(*arguments, options.depth) if is_coeval else read_population(*arguments)
            )
            share = options.outlier_fraction if options.command == "coeval" else None
            systems.grouping(share, options.depth)
            lines = list(preview.preview_systems(systems, model))
        else:
            lines = list(preview.preview_stars(options.table, reading, model, is_history))
    print(*lines, "A fit also refuses any star that lies off the cooling tracks.", sep="\n")


def catalog(options: Namespace) -> None:
    with holding_plot(options) as plot:
        table = wdjax.fit_catalog(options.table, draws=options.draws, **table_options(options))
        if plot:
            save_plot(options, plot, options.plot_kind, table)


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
        try:
            if output:
                write_result(result, output) if is_netcdf(output) else write_table(table, output)
            if plot:
                save_plot(options, plot, plot_name, result)
        finally:
            printing.learned(table)


def population(options: Namespace) -> None:
    if options.ifmr:
        raise ValueError("--ifmr is what this fit learns; hold knots fixed with --final-masses.")
    given = {name: getattr(options, name) for name in (*LEARNED, "group", "selection", "depth")}
    given["final_masses"] = listed("--final-masses", options.final_masses)
    given |= {"knots": listed("--knots", options.knots)} if options.knots else {}
    _learn(options, wdjax.fit_population, "ifmrs", **given)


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


def models(options: Namespace) -> None:
    with holding_plot(options) as plot:
        if plot:
            save_plot(options, plot, "ifmrs")
    printing.models()
