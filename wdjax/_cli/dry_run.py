"""Saying what a command would fit. It refuses every option that the command itself would."""

import contextlib
import logging
from argparse import Namespace
from collections.abc import Iterator

from wdjax._catalog import preview
from wdjax._catalog.population import read_population
from wdjax._catalog.reading.measuring import checked_reading, reading_for_history
from wdjax._catalog.reading.systems import Systems
from wdjax._cli.budget import checked_budget
from wdjax._cli.options import listed, model_of, nuts_options, population_options, reading_options
from wdjax._cli.outputs import check_plot
from wdjax._cli.parser import LEARNED
from wdjax._inputs.hyperparameters import checked_history, checked_hyperparameters
from wdjax._inputs.model import Model
from wdjax._inputs.options import COEVAL_METHODS, METHODS, checked_options, checked_placement
from wdjax._io import draws
from wdjax._io.paths import claim, is_netcdf
from wdjax._io.writing import format_of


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


def _check_outputs(options: Namespace) -> None:
    given = vars(options)
    names = ("output", "members", "hosts", "draws", "plot")
    paths = {n: claim(given[n], options.overwrite) for n in names if isinstance(given.get(n), str)}
    if "plot" in options:
        check_plot(options)
    if "draws" in paths:
        draws.check_name(paths["draws"])
    takes_netcdf = options.command in ("population", "sfh")
    for name, path in paths.items():
        if name not in ("draws", "plot") and not (takes_netcdf and is_netcdf(path)):
            format_of(path)


def _checked_model(options: Namespace) -> Model:
    """Return the model, once the options that need no table have passed their checks."""
    given = vars(options)
    is_budget = options.command == "budget"
    model = checked_budget(options).strictest if is_budget else model_of(options)
    methods = COEVAL_METHODS if options.command == "coeval" else METHODS
    checked_options(
        model, given.get("method", "grid"), options.seed, methods, **nuts_options(options)
    )
    checked_placement(given.get("workers"), given.get("device", "cpu"), given.get("batch_size"))
    if options.command == "sfh":
        checked_history(model, listed("--bins", options.bins))
    if options.command == "population":
        own = population_options(options)
        checked_hyperparameters(model, own["knots"], own["final_masses"], [own[n] for n in LEARNED])
    return model


def _preview(options: Namespace, model: Model) -> Iterator[str]:
    is_history = options.command == "sfh"
    read = reading_for_history if is_history else checked_reading
    reading = read(reading_options(options), model)
    has_systems = options.hosts if options.command == "budget" else "group" in options
    if not has_systems:
        return preview.preview_stars(options.table, reading, model, is_history)
    if options.command == "population":
        selection = population_options(options)["selection"]
        systems = read_population(options.table, options.group, reading, selection)
    else:
        systems = Systems(options.table, options.group, reading, options.selection, options.depth)
    systems.grouping(
        options.outlier_fraction if options.command == "coeval" else None, options.depth
    )
    return preview.preview_systems(systems, model)


def dry_run(options: Namespace) -> None:
    if not options.table:
        raise ValueError("--dry-run is for a table; give one, or leave it out.")
    model = _checked_model(options)
    _check_outputs(options)
    with _notices_held_back():
        lines = list(_preview(options, model))
    print(*lines, "A fit also refuses any star that lies off the cooling tracks.", sep="\n")
