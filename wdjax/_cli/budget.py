"""The command that gives an error budget, of one star or of a table."""

import sys
import warnings
from argparse import Namespace
from typing import Any

import wdjax
from wdjax._budget.sets import Sets
from wdjax._cli import printing
from wdjax._cli.idle import warn_of_idle
from wdjax._cli.one_star import add_to_table, given_star
from wdjax._cli.options import model_of, reading_options
from wdjax._cli.outputs import holding_table
from wdjax._cli.parser import COMPARED, FOR_EVERY_ROW
from wdjax._io.writing import write_table
from wdjax._lookup.targets import looks_like_a_file
from wdjax._schema.measurements import MEASUREMENTS

_OF_ONE_STAR = (
    *(name for name in MEASUREMENTS if name not in (*FOR_EVERY_ROW, "feh")),
    *("photometry", "position", "proper_motion", "corr", "prior_da", "cool_corrected"),
    *("name", "json", "service", "refresh"),
)
_OF_SYSTEMS = ("group", "selection", "depth", "marks")


def _refuse(given: dict[str, Any], what: str) -> None:
    for name, value in given.items():
        if any(value.values()) if isinstance(value, dict) else value:
            raise ValueError(f"The option for {name} is for {what}; leave it out.")


def _has_table(options: Namespace) -> bool:
    """Return whether the first argument is a table, and not a star's name."""
    if not options.table or options.star_table:
        return False
    return options.hosts or options.dry_run or looks_like_a_file(options.table)


def checked_budget(options: Namespace) -> Sets:
    """Return the models to pool, if the options make a budget."""
    given = vars(options)
    model = model_of(options, **dict.fromkeys(COMPARED))
    lists = options.ifmr, options.cooling, options.lifetimes
    sets = Sets.of(model, *lists, is_error_given=bool(options.cooling_error))
    if not options.hosts:
        _refuse({name: given[name] for name in _OF_SYSTEMS}, "systems, which need --hosts")
    if not _has_table(options):
        of_a_star = (*FOR_EVERY_ROW, "atmosphere")
        reading = {n: own for n, own in reading_options(options).items() if n not in of_a_star}
        _refuse(reading | {"hosts": options.hosts}, "a table, and none is given")
        return sets
    _refuse({name: given[name] for name in _OF_ONE_STAR}, "one star, and not a table")
    if len(options.feh or ()) > 1:
        raise ValueError("--feh takes one number for a table; for errors use --column feh=NAME.")
    return sets


def budget(options: Namespace) -> None:
    model = checked_budget(options).base
    arguments = {"ifmrs": options.ifmr, "cooling": options.cooling, "lifetimes": options.lifetimes}
    if options.isochrones and model.isochrones:
        arguments["isochrones"] = [model.isochrones]
    passed = ("seed", "hosts", "group", "selection", "depth", "overwrite", "workers")
    arguments |= {name: getattr(options, name) for name in passed}
    if _has_table(options):
        if not options.output:
            raise ValueError("Name a file for the result with -o, or add --dry-run.")
        arguments |= reading_options(options) | {
            "progress": not options.quiet,
            "output": options.output,
        }
        warn_of_idle(options, wdjax.error_budget(options.table, model, **arguments).meta)
        return

    with holding_table(options) as output:
        given = given_star(options.table, options, model)
        with warnings.catch_warnings(record=True) as cautions:
            warnings.simplefilter("always", wdjax.FitWarning)
            table = wdjax.error_budget(given.star, model, **arguments)
        add_to_table(given, table)
        if output:
            write_table(table, output)
    warn_of_idle(options, table.meta, given.star)
    for caution in cautions:
        print(f"wdjax: warning: {caution.message}", file=sys.stderr)
    printing.budget(table, options.json)
