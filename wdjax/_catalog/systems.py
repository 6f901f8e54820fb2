"""Dating every system of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from wdjax._catalog.dust import add_dust_to_systems
from wdjax._catalog.hosts import hosts_table
from wdjax._catalog.members import grouping_record, members_of
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.systems import System, Systems
from wdjax._catalog.running.progress import Chunk
from wdjax._catalog.running.run import PathLike, Run, beside, indexed_like, packed
from wdjax._catalog.running.workers import Placement
from wdjax._inference.coeval.fit import fit_system
from wdjax._inference.coeval.lone import fit_lone
from wdjax._inputs.model import Model
from wdjax._inputs.options import (
    COEVAL_METHODS,
    FitOptions,
    GroupingOptions,
    checked_options,
)
from wdjax._model.delays import chance_columns
from wdjax._results.rows import Row, blank_fit, member_row, system_row
from wdjax._schema.flags import OF_THE_SHARED_AGE, UnfitError
from wdjax._schema.registry import PAPER
from wdjax._schema.variables import Draws, Fit

_CHUNK_SYSTEMS = 8
_LONE_COST = 1 / 16  # of a system with one white dwarf, against any other
_NO_DWARF = {"flags": "not_white_dwarf", "reason": "No member is a white dwarf."}
_REPEAT = {"flags": "repeated_star", "reason": "It is the same star as another, and counts once."}


def _fit_one(options: FitOptions, asked: GroupingOptions, system: System) -> tuple[Row, list[Row]]:
    """The system's row, and its members'."""
    depth = asked.for_system(system.dwarfs).depth
    found = members_of(system, options, depth, checks_one=False)
    grouping = asked.for_system(len(found.stars))
    listed = [own.entry.flags if own.entry else [] for own in system.stars]
    fits = {
        k: Fit(Draws(), "", [e.flag, *listed[k]], reason=str(e)) for k, e in found.faults.items()
    }
    reasons = [f"Member {k + 1}: {error}" for k, error in sorted(found.faults.items())]
    try:
        if not found.stars and found.faults:
            raise UnfitError("No member is a white dwarf that can be fitted.")
        if not found.stars:
            raise UnfitError(_NO_DWARF["reason"], _NO_DWARF["flags"])
        grouping = grouping._replace(covariance=found.share_of(system.correlation))
        arguments = found.given, grouping, options, system.number
        shared, own, *_ = fit_lone(*arguments) or fit_system(*arguments)
    except UnfitError as error:
        shared, reasons = Fit(Draws(), "", [error.flag]), [str(error), *reasons]
        for k in (*found.stars, *found.companions):
            flags = listed[k] if k in found.stars else ["not_white_dwarf"]
            fits[k] = Fit(Draws(), "", [error.flag, *flags], reason=str(error))
        own = []
    shared.flags += ["bad_member"] * bool(found.faults)
    shared.flags += [flag for k in found.stars for flag in listed[k]] + system.flags
    if own:  # whoever reads only the members' table must see what is wrong with their age
        cautions = [flag for flag in shared.flags if flag in OF_THE_SHARED_AGE]
        own_ages = shared.draws.companion_age
        for place, (k, reason) in enumerate(found.reasons.items()):
            age = Draws(total_age=shared.draws.total_age, undelayed_age=shared.draws.undelayed_age)
            age = age._replace(own_total_age=None if own_ages is None else own_ages[..., place])
            fits[k] = Fit(age, "companion", shared.flags, p_delayed=shared.p_delayed, reason=reason)
        for k, fit in zip(found.stars, own, strict=True):
            fits[k] = replace(fit, flags=cautions + fit.flags + listed[k])
    shared.members, shared.reason = len(found.stars), " ".join(reasons)
    shared.selection = grouping.selection if own else ""
    rows = [member_row(fits[k].draws, fits[k].columns()) for k in sorted(fits)]
    return system_row(shared.draws, shared.columns()), rows


def _fit_chunk(options: FitOptions, asked: GroupingOptions, systems: list) -> Chunk:
    found = [_fit_one(options, asked, system) for system in systems]
    members = [row for _, rows in found for row in rows]
    return packed("systems", [row for row, _ in found]) | packed("members", members)


def fit_coeval_catalog(
    table: Any,
    group: str | None = None,
    model: Model | None = None,
    selection: str | None = None,
    method: str = "nuts",
    seed: int = 0,
    *,
    outlier_fraction: float | None = None,
    depth: float | None = None,
    output: PathLike | None = None,
    members: bool | PathLike = False,
    overwrite: bool = False,
    columns: Mapping[str, str] | None = None,
    errors: Mapping[str, float | str] | None = None,
    floors: Mapping[str, float | str] | None = None,
    atmosphere: str | None = None,
    use: str | None = None,
    bands: Sequence[str] | None = None,
    gaia_release: str | None = None,
    helium_solution: str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    device: str = "auto",
    batch_size: int | None = None,
    progress: bool = True,
    units: Mapping[str, Any] | None = None,
    survey: str | None = None,
    extinction: Any = None,
    parallax: Any = None,
    total_age: Any = None,
    marks: Sequence[str] | None = None,
    hosts: bool | PathLike = False,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    target_accept_prob: float | None = None,
) -> Any:
    """Date every system in a table. Other arguments are those of `fit_catalog` and `fit_coeval`.

    Args:
        table: A row for each star, or a row for each system with its members' columns marked, as
            by 1 and 2, A and B, or `wd_` and `ms_`.
        group: The column that is the same for the stars of one system, or "all" for one system.
            A table of one cluster needs none.
        parallax: That of the one system. The members of a cluster with depth keep their own too.
        marks: The texts that begin or end each member's columns, where wdjax does not know them.
        members: True, or a path to write it to, for a table of the members as well.
        hosts: The same for a table with a row for each companion: its name, its white dwarf's name,
            Teff, log g, mass and cooling age, each one's own age, and their system's age and flags.

    Returns:
        A Table with a row for each system. With `members` or `hosts`, a tuple of that and those.
    """
    options = checked_options(
        model,
        method,
        seed,
        COEVAL_METHODS,
        num_samples=num_samples,
        num_warmup=num_warmup,
        num_chains=num_chains,
        target_accept_prob=target_accept_prob,
    )
    placement = Placement.of(workers, scheduler, device, batch_size, is_for_systems=True)
    wanted = {"systems": output, "members": members, "hosts": hosts}
    paths = {part: None if isinstance(path, bool) else path for part, path in wanted.items()}
    run = Run(paths, None, overwrite, placement, progress)
    reading = Reading(
        columns,
        errors,
        floors,
        atmosphere,
        use,
        bands,
        gaia_release,
        helium_solution,
        units,
        survey,
        extinction,
        parallax,
        total_age,
        marks,
        options.model,
    )
    with run:
        systems = Systems(table, group, reading, selection, depth)
        layout, entries = systems.layout, systems.entries
        grouping = systems.grouping(outlier_fraction, depth)
        options = options._replace(
            bands=entries.bands, model=add_dust_to_systems(systems, options.model)
        )

        # A system has no odds of origins, as a star has none in the paper's model.
        blank = blank_fit(Model.preset(PAPER), (), member_moves=np.nan, members=0, selection="")
        blank.p_delayed = np.nan if "p_delayed" in chance_columns(options.model) else None
        system_names = system_row(blank.draws, {"ln_bayes_factor": np.nan} | blank.columns())
        p_da = np.nan if "unknown" in entries.atmospheres else None
        blank = blank_fit(options.model, options.bands, outlier_probability=np.nan, p_da=p_da)
        member_names = member_row(blank.draws, blank.columns())
        run.begin(entries, options, _CHUNK_SYSTEMS, grouping, *systems.fingerprint())
        inputs = {"systems": layout.systems, "members": layout.stars, "hosts": Table({"row": [0]})}
        run.check_writable(inputs, len(member_names))
        fitted = np.flatnonzero(systems.dwarfs)
        is_lone = (systems.dwarfs[fitted] == 1) & (grouping.selection != "cluster")
        work = partial(_fit_chunk, options, grouping)
        costs = np.where(is_lone, _LONE_COST, 1)
        run.fit(work, lambda part: [systems[k] for k in fitted[part].tolist()], costs)

        chance = np.where(systems.is_chance, ",chance_alignment", "")
        others = _NO_DWARF | {"flags": np.char.add(_NO_DWARF["flags"], chance)}
        results = run.collect("systems", system_names, (fitted, len(layout.rows), others))
        run.metadata |= grouping_record(grouping, results["selection"].tolist())
        tables = {"systems": beside(layout.systems, results)}
        if members or hosts:
            rows = np.array([row for k in fitted for row in layout.rows[k]], int)
            unfitted = {k: np.where(systems.is_repeat, _REPEAT[k], _NO_DWARF[k]) for k in _REPEAT}
            by_star = run.collect("members", member_names, (rows, len(layout.stars), unfitted))
        if members:
            tables["members"] = beside(layout.stars, by_star)
            if not (is_listed := (systems.system_of >= 0) | systems.is_repeat).all():
                tables["members"] = tables["members"][is_listed]
        if hosts:
            tables["hosts"] = hosts_table(systems, results, by_star)
        run.finish(tables, np.asarray(results["flags"]))
    part = "systems" if layout.marked else "members"
    if part in tables and len(tables[part]) == len(systems.source):
        tables[part] = indexed_like(table, tables[part])
    return tuple(tables.values()) if members or hosts else tables["systems"]
