"""The commands' stars that are given by name: from the archives, or from a user's table."""

import json
import sys
from argparse import Namespace
from typing import Any

from astropy.table import Table

from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.reader import open_source
from wdjax._cli import printing
from wdjax._cli.given import Given
from wdjax._cli.options import assignments, star_fields
from wdjax._cli.outputs import holding_table
from wdjax._inputs.model import Model
from wdjax._inputs.star import Star
from wdjax._io.writing import write_table
from wdjax._lookup.batches import Archives
from wdjax._lookup.lookup import REASON, archives_of, incomplete, look_up_targets, release_of
from wdjax._lookup.picking import row_named
from wdjax._lookup.services import ArchiveError
from wdjax._lookup.targets import looks_like_a_file, targets_of
from wdjax._schema.flags import UnfitError

_PRINTED = ("name", "system", "designation", "sp_type", "parallax", "phot_g_mean_mag", REASON)


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _archives(options: Namespace) -> Archives:
    services = assignments("--service", options.service, "NAME=ADDRESS, as Gaia=https://...")
    is_quiet = getattr(options, "quiet", False)
    return archives_of(services, options.timeout, options.refresh, not is_quiet)


def _from_the_archives(name: str, options: Namespace) -> Table:
    table = look_up_targets(targets_of([name], None, ""), _archives(options))
    (row,) = table
    if table["parallax"].mask[0]:
        raise ValueError(f"{name}: {row[REASON]}")
    known_as = ", ".join(filter(None, (row["designation"], row["main_id"], row["sp_type"])))
    _say(f"Found {name}: {known_as}.")
    for asked in json.loads(table.meta["lookup"]):
        _say(f"  {asked['asked for']}: {asked['address']}, {asked['when']}")
    if row[REASON]:
        _say(f"wdjax: warning: {row[REASON]}")
    return table


def _measured(star: Star) -> str:
    parts = [
        f"{name} {own.value:g} ± {own.error:.2g}"
        for name in ("teff", "logg", "parallax")
        if (own := getattr(star, name))
    ]
    parts += [f"{band} {own.value:.3f}" for band, own in (star.photometry or {}).items()]
    if isinstance(star.extinction, float):
        parts.append(f"A_V {star.extinction:.3g}")
    return ", ".join(parts)


def named_star(name: str, options: Namespace, model: Model) -> Given:
    """Return the star of this name, with any measurement among the options in place of its own."""
    reading = Reading(model=model)
    if options.star_table:
        table, read = open_source(options.star_table, reading)
        row = row_named(table, name, options.star_table)
        _say(f"Found {name} in {options.star_table}, in row {row} counted from 0.")
        record = {"picked_from": json.dumps({"table": options.star_table, "row": row})}
    else:
        table, read = open_source(_from_the_archives(name, options), reading)
        row = 0
        record = {"lookup": table.meta["lookup"]}
    entries = read(table, reading)
    entries.check_model(model)
    entry = entries[row]
    fields: dict[str, Any] = {name: own for name, own in star_fields(options).items() if own}
    try:
        star = entry._replace(arguments=entry.arguments | {"name": name} | fields).star()
    except UnfitError as error:
        advice = " For a companion's age, try wdjax lookup --companions and wdjax coeval."
        raise ValueError(f"{name}: {error}" + advice * (error.flag == "not_white_dwarf")) from None
    _say(f"Fitting {_measured(star)}.")
    flags = [flag for flag in entry.flags if flag != "assumed_atmosphere" or not options.atmosphere]
    return Given(star, flags, record)


def lookup(options: Namespace) -> None:
    release = release_of(options.gaia_release)
    has_file = any(map(looks_like_a_file, options.stars))
    targets = [
        target
        for given in options.stars
        for target in targets_of(
            given, options.column if looks_like_a_file(given) or not has_file else None, release
        )
    ]
    archives = _archives(options)
    with holding_table(options) as output:
        table = look_up_targets(targets, archives, options.companions, options.epoch)
        if output:
            write_table(table, output)
        else:
            printing.whole_table(table[[name for name in _PRINTED if name in table.colnames]])
    if archives.failures:
        raise ArchiveError(incomplete(archives))
    if not options.quiet:
        count = sum(map(bool, table[REASON]))
        _say(f"{len(table)} row(s)" + f", of which {count} have a {REASON}" * bool(count) + ".")
