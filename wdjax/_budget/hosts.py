"""The error budget of each companion of a white dwarf."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from wdjax._budget.pooling import POOLED, Pool, blank_row, masses_in, with_flags
from wdjax._budget.sets import Sets, may_cover
from wdjax._budget.stars import CHUNK_ROWS
from wdjax._catalog.dust import add_dust_to_systems
from wdjax._catalog.hosts import doubt_of, hosts_table
from wdjax._catalog.members import Members, grouping_record, members_of
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.systems import System, Systems
from wdjax._catalog.running.progress import Chunk
from wdjax._catalog.running.run import Run, packed
from wdjax._inference.coeval.fit import NOT_COEVAL_BELOW, SystemFit, fit_system
from wdjax._inference.coeval.lone import Lone, as_one_star, fit_lone
from wdjax._inference.single.batch import Outcome
from wdjax._inference.single.fit import fit_weighted
from wdjax._inputs.companion import FOR_ISOCHRONES
from wdjax._inputs.model import Model
from wdjax._inputs.options import FitOptions, Grouping, GroupingOptions
from wdjax._model.weights.isochrone import Isochrone
from wdjax._results.rows import Row, intervals
from wdjax._schema.flags import UnfitError
from wdjax._schema.variables import STATISTICS, Fit

_COST_OF_SEVERAL = 32  # of a system with several white dwarfs, against one with one


class _Work(NamedTuple):
    sets: Sets
    options: FitOptions
    asked: GroupingOptions

    def _grouping(self, members: Members) -> Grouping:
        return self.asked.for_system(len(members.stars))

    def _with_covariance(self, system: System, members: Members) -> Grouping:
        return self._grouping(members)._replace(covariance=members.share_of(system.correlation))

    def _fit_lone(self, stars: dict[int, Lone], model: Model) -> Outcome:
        by_number = {number: lone.star for number, lone in stars.items()}
        weights = {number: lone.weights for number, lone in stars.items()}
        return fit_weighted(by_number, weights, self.options._replace(model=model), POOLED)

    def _pool_stars(
        self, pool: Pool, stars: dict[int, Lone], rows: dict[int, int], indices: list[list[int]]
    ) -> None:
        """Fit a stack once for each list of models, all of which are alike for these stars."""
        models = self.sets.models
        masses = masses_in(self._fit_lone(stars, self.sets.base), rows, len(rows))
        for alike in indices:
            is_wanted = may_cover(models[alike[0]], masses)
            wanted = {number: lone for number, lone in stars.items() if is_wanted[rows[number]]}
            outcome = self._fit_lone(wanted, models[alike[0]])
            for index in alike:
                pool.add(index, outcome, rows)

    def pool_lone(self, pool: Pool, systems: dict[int, Members], rows: dict[int, int]) -> None:
        """Pool the systems that one star stands for. They go through as stacks."""
        names = self.sets.choices.get("isochrones", [self.sets.base.isochrones])
        indices = np.arange(self.sets.indices.shape[1]).reshape(-1, len(names))
        by_set = [self._as_stars(systems, replace(self.sets.base, isochrones=n)) for n in names]
        dated = {
            number
            for stars in by_set
            for number, lone in stars.items()
            if any(isinstance(weight, Isochrone) for weight in lone.weights)
        }
        others = {number: lone for number, lone in by_set[0].items() if number not in dated}
        self._pool_stars(pool, others, rows, indices.tolist())
        for stars, own_indices in zip(by_set, indices.T, strict=True):
            stars = {number: lone for number, lone in stars.items() if number in dated}
            self._pool_stars(pool, stars, rows, own_indices[:, None].tolist())

    def _as_stars(self, systems: dict[int, Members], model: Model) -> dict[int, Lone]:
        stars = {}
        for number, members in systems.items():
            with contextlib.suppress(UnfitError):  # a free IFMR, where this set gives no age
                if lone := as_one_star(members.given, self._grouping(members), model):
                    stars[number] = lone
        return stars

    def clocks(self, system: System, members: Members) -> tuple[Fit, list[Fit]] | None:
        """Return the system's fit and its white dwarfs' under the base model, if it has any."""
        options = self.options._replace(model=self.sets.base)
        arguments = members.given, self._with_covariance(system, members), options, system.number
        try:
            return fit_lone(*arguments) or fit_system(*arguments)[:2]
        except UnfitError:
            return None

    def _fit_system(self, system: System, members: Members, model: Model) -> SystemFit | UnfitError:
        grouping = self._with_covariance(system, members)
        try:
            options = self.options._replace(model=model)
            return fit_system(members.given, grouping, options, system.number)
        except UnfitError as error:
            return error

    def pool_system(self, pool: Pool, row: int, system: System, members: Members) -> int:
        """Pool any other system, and return which of its white dwarfs is shown."""
        usual = self._fit_system(system, members, self.sets.base)
        if isinstance(usual, UnfitError):
            pool.faults[row] = usual
            return 0
        own_ages = [intervals({"age": fit.draws.own_total_age}) for fit in usual.members]
        doubts = [doubt_of(*(ages[f"age_{part}"] for part in STATISTICS)) for ages in own_ages]
        shown = int(np.argmin(doubts))
        masses = np.array([np.median(fit.draws.final_mass) for fit in usual.members])
        rng = np.random.default_rng([self.options.seed, system.number])
        for index, model in enumerate(self.sets.models):
            if may_cover(model, masses).all():
                fitted = self._fit_system(system, members, model)
                if not isinstance(fitted, UnfitError):
                    member = _with_system(fitted.members[shown], fitted.shared)
                    pool.add_one(index, row, member, rng)
        return shown

    def chunk(self, systems: list[System]) -> Chunk:
        """Return the rows of these systems, and of their members."""
        pool = Pool(self.sets, len(systems), self.options.size.evenly_spread)
        everyone = [
            members_of(own, self.options, self.asked.for_system(own.dwarfs).depth)
            for own in systems
        ]
        lone: dict[int, Lone] = {}
        shown = [0] * len(systems)
        for row, (system, members) in enumerate(zip(systems, everyone, strict=True)):
            try:
                _check_for_dwarfs(members)
                if star := as_one_star(members.given, self._grouping(members), self.sets.base):
                    lone[system.number] = star
                elif members.companions:
                    shown[row] = self.pool_system(pool, row, system, members)
            except UnfitError as error:
                pool.faults[row] = error
        rows = {system.number: row for row, system in enumerate(systems)}
        self.pool_lone(pool, {number: everyone[rows[number]] for number in lone}, rows)

        system_rows = []
        member_rows = []
        for row, (system, members) in enumerate(zip(systems, everyone, strict=True)):
            flags = _flags_of(system, members, lone.get(system.number))
            clocks = self.clocks(system, members) if members.stars and members.companions else None
            ln_bayes_factor = clocks[0].ln_bayes_factor if clocks else np.nan
            flags += ["not_coeval"] * bool(ln_bayes_factor < NOT_COEVAL_BELOW)
            pooled = with_flags(pool.row(row), flags)
            selection = self._grouping(members).selection
            system_rows.append(
                pooled | {"selection": selection, "ln_bayes_factor": ln_bayes_factor}
            )
            own_rows = _member_rows(system, members, shown[row], pooled)
            member_rows += (
                _with_own_ages(own_rows, members, shown[row], *clocks) if clocks else own_rows
            )
        return packed("systems", system_rows) | packed("members", member_rows)


def _with_system(member: Fit, shared: Fit) -> Fit:
    """Return a member's fit, with what holds for its system's age in place of its own."""
    draws = member.draws._replace(undelayed_age=shared.draws.undelayed_age)
    return replace(member, draws=draws, flags=shared.flags, p_delayed=shared.p_delayed)


def _check_for_dwarfs(members: Members) -> None:
    """Raise the reason why the system has no white dwarf to fit, if it has none."""
    if not members.stars:
        raise next(iter(members.faults.values()), UnfitError("No member is a white dwarf."))


def _flags_of(system: System, members: Members, lone: Lone | None) -> list[str]:
    """Return the system's flags that do not depend on the model."""
    entries = [system.stars[place].entry for place in members.stars]
    flags = [flag for entry in entries if entry for flag in entry.flags] + system.flags
    if members.faults:
        flags.append("bad_member")
    if lone:
        flags += lone.flags
        if not any(weight.is_known_age for weight in lone.weights):
            flags.append("single_member")
    return flags


def _member_rows(system: System, members: Members, shown: int, pooled: Row) -> list[Row]:
    """Return a row for each member. The white dwarf that is shown gets the pooled one."""
    rows: list[Row] = [
        {"method": "companion" if place in members.companions else ""}
        for place in range(len(system.stars))
    ]
    if members.stars:
        rows[list(members.stars)[shown]] = pooled
    return rows


def _with_own_ages(
    rows: list[Row], members: Members, shown: int, shared: Fit, dwarfs: list[Fit]
) -> list[Row]:
    """Add the ages that the companions, and the white dwarf that is shown, would have alone."""
    ages = {list(members.stars)[shown]: dwarfs[shown].draws.own_total_age}
    if shared.draws.companion_age is not None:
        ages |= zip(members.companions, shared.draws.companion_age.T, strict=False)
    return [row | intervals({"own_total_age": ages.get(place)}) for place, row in enumerate(rows)]


def budget_of_hosts(
    table: Any,
    sets: Sets,
    seed: int,
    reading: Reading,
    run: Run,
    group: str | None,
    selection: str | None,
    depth: Any,
) -> Table:
    systems = Systems(table, group, reading, selection, depth)
    entries, layout = systems.entries, systems.layout
    entries.check_ages(sets.strictest)
    is_measured = set(entries.clock_data) & set(FOR_ISOCHRONES)
    if is_measured and sets.base.isochrones and "isochrones" not in sets.choices:
        sets = sets.with_isochrones(None)
    elif "isochrones" in sets.choices and not is_measured:
        raise ValueError(
            "isochrones are for companions' measurements, and none is used; leave it out."
        )
    grouping = systems.grouping(None, depth)
    sets = sets._replace(base=add_dust_to_systems(systems, sets.base))
    options = sets.options(seed, entries.bands)
    run.begin(entries, options, CHUNK_ROWS, sets.record(), grouping, *systems.fingerprint())
    run.metadata |= sets.record()

    fitted = np.flatnonzero(systems.dwarfs)
    costs = np.where(systems.dwarfs[fitted] > 1, _COST_OF_SEVERAL, 1)
    work = _Work(sets, options, grouping)
    run.fit(work.chunk, lambda part: [systems[k] for k in fitted[part].tolist()], costs)
    columns = blank_row(sets, False, False)
    of_systems = {"selection": "", "ln_bayes_factor": np.nan}
    by_system = run.collect("systems", columns | of_systems, (fitted, len(layout.rows), {}))
    run.metadata |= grouping_record(grouping, by_system["selection"].tolist())
    rows = np.array([row for k in fitted for row in layout.rows[k]], int)
    columns |= {f"own_total_age_{part}": np.nan for part in STATISTICS}
    by_star = run.collect("members", columns, (rows, len(layout.stars), {}))
    hosts = hosts_table(systems, by_system, by_star)
    run.finish({"rows": hosts}, np.asarray(hosts["flags"]))
    return hosts
