"""The table of hosts: each companion, beside the white dwarf that dates it."""

import logging

import numpy as np
from astropy.table import Table

from wdjax._catalog.reading.systems import Systems
from wdjax._results.names import member_names
from wdjax._schema.variables import STATISTICS

log = logging.getLogger("wdjax")
OF_THE_DWARF = ("teff", "logg", "final_mass", "cooling_age")
_OF_THE_SYSTEM = (
    "total_age",
    "undelayed_age",
    "p_delayed",
    "ln_bayes_factor",
    "models_pooled",
    "flags",
    "reason",
)


def doubt_of(median: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Return the relative width of a member's own age, by which the best clock is chosen."""
    return np.nan_to_num((below + above) / median, nan=np.inf)


def hosts_table(systems: Systems, by_system: Table, by_star: Table) -> Table:
    """Return a row for each companion of a white dwarf, from the results of a table of systems.

    Of several white dwarfs, it shows the one whose own age is best known.
    """
    layout = systems.layout
    is_host = systems.kinds.is_companion | (by_star["method"] == "companion")
    doubts = doubt_of(*(by_star[f"own_total_age_{part}"].filled(np.nan) for part in STATISTICS))
    is_fitted = ~by_star["final_mass_median"].mask
    hosts = []
    dwarfs = []
    without_host = 0
    for number in np.flatnonzero(systems.dwarfs):
        rows = layout.rows[number]
        candidates = [row for row in rows if not is_host[row]]
        companions = [row for row in rows if is_host[row]] if candidates else []
        without_host += not companions
        for row in companions:
            hosts.append(row)
            dwarfs.append(min(candidates, key=lambda own: (not is_fitted[own], doubts[own])))
    if without_host:
        log.warning("%d system(s) have no companion, and so no row among the hosts.", without_host)

    host_rows, dwarf_rows = np.array([hosts, dwarfs], int)
    members = max(len(layout.marked), 1)
    names = np.array(member_names(layout.stars), object)
    for row in (*hosts, *dwarfs):  # a bare mark, or nothing, tells no star from another
        if not names[row] or names[row] in layout.marked:
            names[row] = f"Row {row // members} {names[row]}".strip()
    table = Table(
        {"name": names[host_rows].astype(str), "white_dwarf": names[dwarf_rows].astype(str)}
    )
    table.meta = {key: own for key, own in systems.source.meta.items() if key == "lookup"}
    table["row"] = host_rows // members
    for name in (f"{quantity}_{part}" for quantity in OF_THE_DWARF for part in STATISTICS):
        table[name] = by_star[name][dwarf_rows]
    for clock, rows_of_clock in (("white_dwarf_age", dwarf_rows), ("host_age", host_rows)):
        for part in STATISTICS:
            table[f"{clock}_{part}"] = by_star[f"own_total_age_{part}"][rows_of_clock]
    for name in (name for name in by_system.colnames if name.startswith(_OF_THE_SYSTEM)):
        table[name] = by_system[name][systems.system_of[host_rows]]
    return table
