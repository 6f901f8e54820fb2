"""A table's systems, as a population takes them."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wdjax._catalog.reading.measuring import Reading, checked_reading
from wdjax._catalog.reading.systems import Systems
from wdjax._inputs.options import FitOptions

log = logging.getLogger("wdjax")
_PASSED_ON = ("chance_alignment", "assumed_atmosphere", "unresolved_binary", "from_photometry")


class Gathered(NamedTuple):
    systems: dict[int, list]  # by their place in the table
    notes: list[str]  # on each star left out
    flags: list[str]
    names: Sequence[str] = ()  # of all the table's systems
    record: Mapping[str, str] = {}  # of how it was read


def read_population(table: Any, group: str | None, reading: Reading, selection: str) -> Systems:
    # With no depth, a parallax that the user gives is every row's.
    systems = Systems(table, group, reading, selection, depth=0, is_one_sample=True)
    if group is None and not systems.layout.marked:
        raise ValueError(
            "Name the column that groups the stars, with --group; it has "
            f"{', '.join(systems.source.colnames[:60])}."
        )
    return systems


def gather(
    table: Any, group: str | None, reading: Mapping, options: FitOptions, selection: str, depth: Any
) -> Gathered:
    # A dry run needs no JAX.
    from wdjax._catalog.members import members_of

    systems = read_population(table, group, checked_reading(reading, options.model), selection)
    systems.entries.check_model(options.model)
    found = Gathered({}, [], [], systems.names(), systems.entries.record())
    options = options._replace(bands=systems.entries.bands)
    grouping = systems.grouping(None, depth)
    seen: set[str] = set()
    are_linked = False
    for number in np.flatnonzero(systems.dwarfs).tolist():
        system = systems[number]
        members = members_of(system, options, grouping.depth_in_population(system.dwarfs))
        for k, fault in members.faults.items():
            found.notes.append(f"system {found.names[number]}, star {k}: {fault}")
        if members.stars:
            found.systems[number] = members.given
            are_linked |= members.share_of(system.correlation) is not None
            seen.update(system.flags, *(own.entry.flags for own in system.stars if own.entry))
    if are_linked:
        log.warning(
            "A population takes members' errors as independent, whatever their correlation."
        )
    if empty := [name for k, name in enumerate(found.names) if k not in found.systems]:
        log.warning(
            "%d system(s) have no white dwarf to fit, as %s.", len(empty), ", ".join(empty[:5])
        )
    found.flags.extend(flag for flag in _PASSED_ON if flag in seen)
    return found
