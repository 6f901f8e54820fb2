"""The command that gives an error budget, of one star or of a table."""

import sys
import warnings
from argparse import Namespace
from typing import Any

import wdjax
from wdjax._cli import printing
from wdjax._cli.options import model_of, reading_options, star_of
from wdjax._cli.parser import COMPARED, FOR_EVERY_ROW
from wdjax._schema.measurements import MEASUREMENTS

_OF_ONE_STAR = (
    *(name for name in MEASUREMENTS if name not in (*FOR_EVERY_ROW, "feh")),
    *("photometry", "position", "proper_motion", "corr", "prior_da", "name", "json"),
    "cool_corrected",
)


def _refuse(given: dict[str, Any], what: str) -> None:
    for name, value in given.items():
        if any(value.values()) if isinstance(value, dict) else value:
            raise ValueError(f"The option for {name} is for {what}; leave it out.")


def budget(options: Namespace) -> None:
    model = model_of(options, **dict.fromkeys(COMPARED))
    arguments = {"ifmrs": options.ifmr, "cooling": options.cooling, "lifetimes": options.lifetimes}
    passed = ("seed", "hosts", "group", "selection", "depth", "output", "overwrite", "workers")
    arguments |= {name: getattr(options, name) for name in passed}
    reading = reading_options(options)
    if options.table:
        _refuse(
            {name: getattr(options, name) for name in _OF_ONE_STAR}, "one star, and not a table"
        )
        if len(options.feh or ()) > 1:
            raise ValueError(
                "--feh takes one number for a table; for errors use --column feh=NAME."
            )
        if not options.output:
            raise ValueError("Name a file for the result with -o, or add --dry-run.")
        wdjax.error_budget(options.table, model, progress=not options.quiet, **arguments, **reading)
        return

    of_a_table = {n: own for n, own in reading.items() if n not in (*FOR_EVERY_ROW, "atmosphere")}
    _refuse(of_a_table | {"hosts": options.hosts}, "a table, and none is given")
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", wdjax.FitWarning)
        table = wdjax.error_budget(star_of(options), model, **arguments)
    for caution in cautions:
        print(f"wdjax: warning: {caution.message}", file=sys.stderr)
    printing.budget(table, options.json)
