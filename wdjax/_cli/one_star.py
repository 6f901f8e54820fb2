"""Finding the one star of a command: among its options, or by its name."""

from argparse import Namespace
from typing import Any

import wdjax
from wdjax._cli.given import Given
from wdjax._cli.options import star_fields


def given_star(name: str | None, options: Namespace, model: Any) -> Given:
    if (not name or options.star_table) and (options.service or options.refresh):
        raise ValueError("--service and --refresh are for a name to look up; leave them out.")
    if name:
        from wdjax._cli.named import named_star  # which imports astropy

        return named_star(name, options, model)
    if options.star_table:
        raise ValueError("--table picks a star by its name; give that first.")
    return Given(wdjax.Star(**star_fields(options)), [], {})


def add_to_table(given: Given, table: Any) -> None:
    """Add the star's own flags and its record to a table of results."""
    if given.flags:
        table["flags"] = [",".join(filter(None, [own, *given.flags])) for own in table["flags"]]
    table.meta |= given.record
