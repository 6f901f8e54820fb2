"""A table's systems: what is measured of the white dwarfs, and what their companions bring."""

import logging
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from wdjax._catalog.reading import sightline
from wdjax._catalog.reading.accounts import UNOWNED, PassedOver, passed_over
from wdjax._catalog.reading.columns import Columns
from wdjax._catalog.reading.companions import REASONS, Kinds, tell_apart
from wdjax._catalog.reading.entries import Entries, Entry, given_as
from wdjax._catalog.reading.hosts import Hosts, is_own_role, read_hosts
from wdjax._catalog.reading.layout import Layout, lay_out
from wdjax._catalog.reading.measuring import Measurer, Reading
from wdjax._catalog.reading.reader import measure_all, open_source, read_listed, report
from wdjax._catalog.reading.repeats import find_repeats, identifiers
from wdjax._inputs.companion import AGE_LIMITS
from wdjax._inputs.measurement import measurement
from wdjax._inputs.options import (
    LARGEST_FIELD_SYSTEM,
    GroupingOptions,
    checked_grouping,
    checked_selection,
)
from wdjax._io import cells
from wdjax._schema.measurements import MASS_INDICATORS, MEASUREMENTS

log = logging.getLogger("wdjax")
_MOST_CHANCE = 0.1
_NAMES = r"(sys(tem)?|pair|wdj?|object|star)?(name|id)|system|pair|designation"


class Listed(NamedTuple):
    """One star of a system."""

    entry: Entry | None  # None for a companion
    known: dict[str, Any]  # the arguments of `Companion`, should it be one
    g: float
    reason: str = ""  # why it is taken for a companion
    measured: Mapping[str, Any] = {}  # more arguments of `Companion`, for its clocks


class System(NamedTuple):
    number: int
    stars: list[Listed]
    correlation: Any  # over Teff and log g of each star in turn, if the table gives any
    flags: list[str]

    @property
    def dwarfs(self) -> int:
        """Return how many of its stars may be white dwarfs."""
        return sum(star.entry is not None for star in self.stars)


def _unmarked(layout: Layout, choices: Mapping[str, str]) -> tuple[dict[str, str], dict[str, int]]:
    """Return the user's names as the members have them, and the roles named for one alone."""
    found, owners = dict(choices), {}
    for member, names in enumerate(layout.marked.values()):
        stems = {name.lower(): stem for stem, name in names.items() if stem != name}
        for role, name in choices.items():
            if str(name).lower() in stems:
                found[role] = stems[name.lower()]
                if (kind := MEASUREMENTS.get(role.lower())) and kind.is_only_if_named:
                    owners[role.lower()] = member
    return found, owners


def _chance_column(columns: Columns, is_paired: bool) -> str | None:
    """VizieR shortens El-Badry's R_chance_align to R."""
    is_el_badry = is_paired and "R" in columns.names and columns.usual("pair_type")
    return columns.first("chance_alignment") or ("R" if is_el_badry else None)


class Systems:
    """Only the stars that may be white dwarfs are read as such, so the rest cost little."""

    def __init__(
        self,
        table: Any,
        group: str | None,
        options: Reading,
        selection: str | None = None,
        depth: Any = None,
        is_one_sample: bool = False,
    ) -> None:
        """In a table that `is_one_sample`, a star counts once however many systems list it."""
        self.source, read = open_source(table, options, group)
        self._selection = selection = checked_selection(selection)
        self.layout = layout = lay_out(self.source, group, options, selection != "cluster")
        log.info("%s", layout.description)
        choices, owners = _unmarked(layout, options.columns or {})
        limits = {role: choices.pop(role) for role in AGE_LIMITS if role in choices}
        for_hosts = options._replace(columns=dict(choices))
        options = options._replace(columns={r: n for r, n in choices.items() if not is_own_role(r)})
        self.parallax = None  # of the system itself, where its members keep their own
        asked = GroupingOptions(selection, None, depth, has_photometry=True)
        is_deep = asked.for_system(max(map(len, layout.rows))).depth
        if (
            is_deep
            and options.parallax is not None
            and sightline.distance_column(Measurer(layout.stars, options))
        ):
            self.parallax = measurement("parallax", options.parallax)
            options = options._replace(parallax=None)
            for_hosts = for_hosts._replace(parallax=None)
        self._options = options
        self._chance = _chance_column(Columns(layout.stars), bool(layout.marked))
        self._accounted: set[str] = set()

        everyone = self._reader(layout.stars)
        if read is read_listed:
            self.kinds = Kinds.of_white_dwarfs(len(layout.stars))
            self.entries = read(layout.stars, options)
        else:
            self.kinds = tell_apart(layout, self._judge(everyone))
            self.entries = self._read_white_dwarfs()
        self._index_systems()
        self.is_repeat = np.zeros(len(layout.stars), bool)
        if read is not read_listed and self.entries.measured and not self.may_repeat:
            self._drop_repeats(everyone.columns, is_one_sample)
        self.known = self._known(everyone, limits)
        self._give_to_owners(owners)
        self.hosts = Hosts.none() if read is read_listed else self._read_hosts(for_hosts)
        self.entries.clock_data = self.hosts.clock_data
        self.is_chance = np.zeros(len(layout.rows), bool)
        if self._chance:
            everyone.note("chance_alignment", self._chance)
            is_chance = (everyone.bare(self._chance) > _MOST_CHANCE) & (self.system_of >= 0)
            self.is_chance[self.system_of[is_chance]] = True
        if read is not read_listed:
            self._report(everyone)

    def _reader(self, stars: Any) -> Measurer:
        """Measurements with no member's mark are read only once the user names one of them."""
        reader = Measurer(stars, self._options)
        if not set(self.layout.unowned) & set(reader.columns.named.values()):
            reader.columns.set_aside(self._shared)
        reader.columns.set_aside([self._chance or ""])
        return reader

    @property
    def _shared(self) -> list[str]:
        """The measurements that every member of a row would take for its own."""
        return [name for name in self.layout.unowned if self.layout.originals(name) == [name]]

    @property
    def may_repeat(self) -> bool:
        """Whether one measurement could reach two members."""
        return bool(self._accounted & set(self._shared))

    def _judge(self, everyone: Measurer) -> Measurer:
        """Return a reader of only those columns that can tell a row's members apart."""
        choices = {
            r: name for r, name in everyone.columns.named.items() if name not in self._shared
        }
        judge = Measurer(everyone.table, self._options._replace(columns=choices))
        judge.columns.set_aside([*self._shared, self._chance or ""])
        self._judged = judge.chosen
        return judge

    def _read_white_dwarfs(self) -> Entries:
        is_dwarf, stars = ~self.kinds.is_companion, self.layout.stars
        if not is_dwarf.any():
            return Entries.of_measured(0, {})
        reader = self._reader(stars if is_dwarf.all() else stars[is_dwarf])
        try:
            entries = measure_all(reader)
        except ValueError as error:  # the user knows the columns by their names with their marks
            names = {
                repr(n): " and ".join(map(repr, self.layout.originals(n))) for n in stars.colnames
            }
            message = re.sub(r"(?<=olumn )'[^']+'", lambda m: names.get(m[0], m[0]), str(error))
            raise ValueError(
                message.replace(reader.columns.listing(), Columns(self.source).listing())
            ) from None
        self._accounted |= reader.accounted
        return entries

    def _index_systems(self) -> None:
        rows, is_dwarf = self.layout.rows, ~self.kinds.is_companion
        self._place = np.cumsum(is_dwarf) - 1  # of each such star in `entries`
        self.system_of = np.full(len(is_dwarf), -1)  # stays so for a member that a row lacks
        self.system_of[np.concatenate(rows).astype(int)] = np.repeat(
            np.arange(len(rows)), list(map(len, rows))
        )
        self.dwarfs = np.bincount(
            self.system_of[is_dwarf & (self.system_of >= 0)], minlength=len(rows)
        )

    def _drop_repeats(self, columns: Columns, is_one_sample: bool) -> None:
        dwarfs = np.flatnonzero(~self.kinds.is_companion)
        marked = [stem for mark, own in self.layout.marked.items() for stem in own if mark]
        labels, are_own = identifiers(columns, self.system_of, marked)
        scopes = np.minimum(self.system_of, 0) if is_one_sample else self.system_of
        repeats = find_repeats(self.entries, labels[dwarfs], are_own, scopes[dwarfs])
        self.is_repeat[dwarfs[list(repeats)]] = True
        for number in set(self.system_of[self.is_repeat].tolist()):
            self.layout.rows[number] = [
                k for k in self.layout.rows[number] if not self.is_repeat[k]
            ]
        self._index_systems()

    def _known(self, reader: Measurer, limits: Mapping[str, str]) -> dict[str, np.ndarray]:
        found = {}
        for role in reader.columns.named.keys() & {"feh", "total_age"}:
            found[role] = reader.measure(role, reader.columns.named[role], role != "feh")[:, :3]
        for role, name in limits.items():
            found[role] = reader.age_limit(role, reader.columns.existing(name))[:, None]
        if self.entries.bands and reader.options.parallax is None:
            parallax = sightline.read_parallax(reader)
            found |= {} if parallax is None else {"parallax": parallax[:, :3]}
        return dict(sorted(found.items()))

    def _read_hosts(self, options: Reading) -> Hosts:
        """Read the companions in the systems that have a white dwarf, and are no clusters."""
        is_beside_dwarf = (self.system_of >= 0) & (self.dwarfs[self.system_of] > 0)
        is_companion = self.kinds.is_companion & is_beside_dwarf
        companions = np.bincount(self.system_of[is_companion], minlength=len(self.dwarfs))
        is_large = (self.dwarfs > LARGEST_FIELD_SYSTEM) & (self._selection is None)
        is_cluster = is_large | (companions > LARGEST_FIELD_SYSTEM) | (self._selection == "cluster")
        in_cluster = is_cluster[self.system_of]
        if options.model.isochrones and (is_companion & in_cluster).any():
            self.entries.notices.append(
                "A cluster's other members share their errors, so their own clocks are not used."
            )
        is_unsure = self.kinds.may_be_companion & np.isnan(self.kinds.g) & is_beside_dwarf
        rows = np.flatnonzero((is_companion | is_unsure) & ~in_cluster)
        set_aside = [*self._shared, self._chance or ""]
        return read_hosts(self.layout.stars, rows, options, set_aside, self.entries)

    def _give_to_owners(self, owners: Mapping[str, int]) -> None:
        """Blank a role in every member but the one whose column the user named for it."""
        members = np.arange(len(self.layout.stars)) % max(len(self.layout.marked), 1)
        of_dwarfs = members[~self.kinds.is_companion]
        for role, owner in owners.items():
            for values, own in ((self.known, members), (self.entries.measured, of_dwarfs)):
                if role in values:
                    values[role] = np.where((own == owner)[:, None], values[role], np.nan)

    def _not_for_hosts(self, stem: str) -> list[str]:
        """Return a column's own names, less those that only companions fill in and use."""
        originals = self.layout.originals(stem)
        if stem not in self.hosts.accounted:
            return originals
        is_unused = cells.are_filled(self.layout.stars[stem]) & ~self.kinds.is_companion
        is_unused[self.hosts.rows] &= ~self.kinds.may_be_companion[self.hosts.rows]
        members = list(self.layout.marked.values()) or [{}]
        names = {members[k].get(stem, stem) for k in set(np.flatnonzero(is_unused) % len(members))}
        return [name for name in originals if name in names]

    def _passed_over(self, everyone: Measurer) -> PassedOver:
        """Return the unused columns under the table's own names."""
        layout = self.layout
        accounted = self._accounted | everyone.accounted | set(self._judged.get("atmosphere", ()))
        accounted |= {*self.entries.chosen.values(), *layout.unowned}
        accounted |= set(layout.links.names if layout.links else ())
        unused = passed_over(everyone, self.entries, accounted, is_split=bool(layout.marked))
        found = {
            advice: names
            for advice, stems in (unused | self.hosts.unused).items()
            if (names := [name for stem in stems for name in self._not_for_hosts(stem)])
        }
        used = self._accounted & set(self._shared)
        unowned = [name for name in layout.unowned if name not in used and name != self._chance]
        return found | ({UNOWNED: unowned} if unowned else {})

    def _report(self, everyone: Measurer) -> None:
        entries, layout = self.entries, self.layout
        chosen = self._judged | everyone.chosen
        for role in ("binary_type", "chance_alignment", *AGE_LIMITS):
            entries.chosen |= {role: chosen[role][0]} if role in chosen else {}
        if layout.links and "logg" in entries.measured:
            entries.chosen["correlations"] = " / ".join(layout.links.names)
        for role, names in self.hosts.entries.chosen.items():
            if role.removesuffix("_err") in self.hosts.entries.measured:
                entries.chosen[f"host_{role}"] = names
        entries.notices += everyone.notices + self.hosts.entries.notices
        if self.parallax is not None:
            if not entries.bands:
                raise ValueError(
                    "--parallax (parallax=) is for photometry, and none is used; leave it out."
                )
            if len(layout.rows) > 1:
                raise ValueError(
                    "--parallax (parallax=) is that of one cluster; fit each on its own."
                )
            entries.chosen["system_parallax"] = f"{self.parallax.value:g}"
        large = (self.dwarfs > LARGEST_FIELD_SYSTEM).sum()
        if large and self._selection is None:
            entries.notices.append(
                f"{large} system(s) have over {LARGEST_FIELD_SYSTEM} white dwarfs, and are taken "
                "for clusters; --selection (selection=) decides."
            )
        report(entries, self._passed_over(everyone))
        if companions := (self.kinds.is_companion & (self.system_of >= 0)).sum():
            count = (self.system_of >= 0).sum()
            log.info("%d of the %d stars are taken for companions.", companions, count)

    def _has_column(self, row: int, role: str) -> bool:
        members = list(self.layout.marked.values())
        return (
            not members
            or self.entries.chosen.get(role, "").split(" / ")[0] in members[row % len(members)]
        )

    def _listed(self, row: int) -> Listed:
        known = {
            role: float(rows[row, 0]) if role in AGE_LIMITS else given_as(role, rows[row].tolist())
            for role, rows in self.known.items()
            if not np.isnan(rows[row, 0]) and (role != "parallax" or rows[row, 1] > 0)
        }
        g = float(self.kinds.g[row])
        if reason := REASONS[self.kinds.reason[row]]:
            return Listed(None, known, g, reason, self.hosts.arguments(row))
        entry = self.entries[self._place[row]]
        if not entry.arguments.keys() & set(MASS_INDICATORS):
            measures = len(entry.arguments.get("photometry", ())) + ("teff" in entry.arguments)
            brings_more = known.keys() - {"parallax"} and not measures
            # With a Teff beside a blank log g of its own, it may well be a white dwarf.
            is_unfinished = "teff" in entry.arguments and self._has_column(row, "logg")
            if brings_more or (
                self.kinds.may_be_companion[row] and measures < 2 and not is_unfinished
            ):
                # For all that is known it is a white dwarf, unless it rotates like a dwarf.
                measured = self.hosts.arguments(row)
                measured = measured if "rotation_period" in measured else {}
                return Listed(None, known, g, "too little is measured of it to fit", measured)
        return Listed(entry, known, g)

    def _with_shared_refused(self, stars: list[Listed]) -> list[Listed]:
        """Mark the white dwarfs as faulty if one measurement would serve several of them."""
        dwarfs = {k: star.entry for k, star in enumerate(stars) if star.entry}
        chosen = self.entries.chosen
        roles = ("teff", *MASS_INDICATORS, *self.entries.bands)
        used = [n for role in roles for n in chosen.get(role, "").split(" / ")]
        if len(dwarfs) > 1 and (shared := [name for name in used if name in self._shared]):
            fault = f"{shared[0]} is listed once for several white dwarfs; give each its own."
            for k, entry in dwarfs.items():
                stars[k] = stars[k]._replace(entry=entry._replace(fault=fault))
        return stars

    def _correlation(self, rows: list[int], stars: list[Listed]) -> np.ndarray | None:
        if self.layout.links is None or "logg" not in self.entries.measured:
            return None
        dwarfs = np.array([k for k, star in enumerate(stars) if star.entry], int)
        numbers, axis = np.array(rows)[dwarfs], (2 * dwarfs[:, None] + [0, 1]).ravel()
        matrix = np.eye(2 * len(stars))
        matrix[np.ix_(axis, axis)] = self.layout.links.among(
            numbers, self._place[numbers], self.entries
        )
        return matrix

    def __getitem__(self, number: int) -> System:
        rows = self.layout.rows[number]
        stars = self._with_shared_refused(list(map(self._listed, rows)))
        flags = ["chance_alignment"] * bool(self.is_chance[number])
        return System(number, stars, self._correlation(rows, stars), flags)

    def grouping(self, outlier_fraction: Any, depth: Any) -> GroupingOptions:
        """Return the user's options for these systems, checked."""
        table = bool(self.entries.bands), int(self.dwarfs.max())
        asked = checked_grouping(self._selection, outlier_fraction, depth, *table)
        return asked._replace(parallax=self.parallax)

    def names(self) -> list[str]:
        """Return what the table calls each system, or else its number from 0."""
        table = self.layout.systems
        named = [name for name in table.colnames if re.fullmatch(_NAMES, cells.plain_name(name))]
        found = table.colnames if len(table.columns) == 1 else named
        labels = cells.texts(table[found[0]]) if found else [""] * len(table)
        return [label or str(number) for number, label in enumerate(labels)]

    def fingerprint(self) -> list:
        """Return what decides the results, beside the entries."""
        arrays = *self.kinds, *self.known.values(), self.system_of, self.is_chance
        arrays += (self.hosts.rows, *self.hosts.entries.measured.values())
        return [*self.known, *arrays, *(self.layout.links or ()), self.entries.chosen]
