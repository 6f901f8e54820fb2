"""One run over a table, from claiming its outputs to writing them."""

import contextlib
import logging
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table
from tqdm import tqdm

from wdjax._catalog.reading.entries import Entries
from wdjax._catalog.running.progress import Chunk, SavedWork, fingerprint, work_folder
from wdjax._catalog.running.workers import Placement, completed
from wdjax._inputs.model import to_json
from wdjax._inputs.options import FitOptions
from wdjax._io import draws as draws_file
from wdjax._io.frames import has_unnamed_index
from wdjax._io.paths import atomically, claim, reserved
from wdjax._io.writing import check_writable, format_of, write_table
from wdjax._results.names import row_names
from wdjax._results.provenance import provenance
from wdjax._results.summary import as_columns, as_table
from wdjax._runtime.backends import cpu_only
from wdjax._schema.flags import FLAGS, NOTES, cautions_in
from wdjax._schema.variables import UNITS

log = logging.getLogger("wdjax")
LONG_TABLE = 500  # stars; a shorter one would not win back the compiling of programs of its own
PathLike = str | os.PathLike


@contextlib.contextmanager
def reporting(progress: bool) -> Iterator[None]:
    """Send the package's log to standard error, unless the user has set up logging for it."""
    handler, level, propagate = logging.StreamHandler(), log.level, log.propagate
    if progress and not log.handlers:
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def packed(part: str, rows: Sequence[dict[str, Any]]) -> Chunk:
    return {f"{part}.{name}": column for name, column in as_columns(rows).items()}


def indexed_like(given: Any, table: Table) -> Table:
    """Have `to_pandas` give back a DataFrame's unnamed index, so that a join lines up."""
    if hasattr(given, "columns") and hasattr(given, "attrs") and has_unnamed_index(given):
        table.add_index(table.colnames[len(given.columns)])
    return table


def beside(table: Table, results: Table) -> Table:
    """The input's columns and then the results, which take a prefix where a name is taken."""
    joined = Table(table, copy=False)
    for column in results.itercols():
        name, taken = column.name, {name.lower() for name in joined.colnames}
        while name.lower() in taken:
            name = f"wdjax_{name}"
        if name != column.name:
            log.info("The input has a column %s, so the result is called %s.", column.name, name)
        joined[name] = column
    return joined


def _report_flags(flags: np.ndarray) -> None:
    patterns = Counter(flags.tolist())
    counts: Counter[str] = Counter()
    for pattern, rows in patterns.items():
        counts.update(dict.fromkeys(filter(None, pattern.split(",")), rows))
    clear = sum(rows for pattern, rows in patterns.items() if not cautions_in(pattern))
    log.info("%d rows, %d with no caution.", len(flags), clear)
    for heading, are_notes in (
        ("Cautions:", False),
        ("Notes on how rows were fitted:", True),
    ):
        listed = [pair for pair in counts.most_common() if (pair[0] in NOTES) == are_notes]
        if listed:
            log.info(heading)
        for flag, rows in listed:
            log.info("%8d  %s: %s", rows, flag, FLAGS[flag].warning)


class Run:
    """As a context manager, it holds its outputs against any other run."""

    def __init__(
        self, tables: Mapping, draws: Any, overwrite: bool, placement: Placement, progress: bool
    ) -> None:
        self.tables = {part: claim(path, True) for part, path in tables.items() if path is not None}
        self.draws = None if draws is None else claim(draws, True)
        self._paths = [*self.tables.values(), *filter(None, [self.draws])]
        self._overwrite, self._placement, self._progress = overwrite, placement, progress
        if len({path.resolve() for path in self._paths}) < len(self._paths):
            raise ValueError("Two outputs have the same name; give each its own.")
        for path in self.tables.values():
            format_of(path)
        if self.draws:
            draws_file.check_name(self.draws)

    def __enter__(self) -> "Run":
        """Refuse names that are taken now, before any work."""
        with contextlib.ExitStack() as stack:
            for path in self._paths:
                stack.enter_context(reserved(path))
            if self._paths and not any(work_folder(self._paths[0]).glob("*/writing")):
                self._claim()
            if self._placement.devices.choice == "cpu":  # reading a table may use JAX too
                stack.enter_context(cpu_only())
            stack.enter_context(reporting(self._progress))
            self._held = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def check_writable(self, inputs: Mapping[str, Table], added_columns: int) -> None:
        for part, path in self.tables.items():
            check_writable(inputs[part], path, added_columns, self.metadata)

    def _claim(self) -> None:
        for path in self._paths:
            claim(path, self._overwrite)

    @contextlib.contextmanager
    def _keeping_work(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self._paths or isinstance(error, ChildProcessError):
                raise
            raise OSError(
                f"Cannot write {error.filename or self._paths[0]}: {error.strerror or error}. "
                "Finished rows are kept; free some space or mend the cause, and run the same "
                "command again."
            ) from error

    def begin(self, entries: Entries, options: FitOptions, size: int, *settings: object) -> None:
        """Find the work that an earlier run saved of the same data, options and settings."""
        entries.check_model(options.model)
        entries.check_ages(options.model)
        self._placement = self._placement.with_remote_lanes()
        self._size = self._placement.chunk_size(size)
        is_long = len(entries.atmospheres) >= LONG_TABLE
        self._devices = self._placement.devices._replace(
            most_lanes=self._size, is_table_long=is_long
        )
        if lanes := self._placement.lanes:
            log.info("Fitting on the accelerator's path, in batches of %d.", lanes)
        data = entries.atmospheres, entries.flags, entries.corr, entries.faults, *entries.measured
        settings += to_json(options.model), options[1:], self._size, lanes, bool(self.draws)
        name = fingerprint([*data, *entries.measured.values(), *entries.others.values(), *settings])
        self.saved = SavedWork(self._paths[0] if self._paths else None, name)
        if not self.saved.was_writing:
            self._claim()
        self.metadata = provenance(options) | entries.record()

    def fit(self, work: Callable[[Any], Chunk], units: Callable[[range], Any], costs: Any) -> None:
        """Run `work` on units of these costs, a chunk at a time, skipping chunks that are saved."""
        count, quiet = len(costs), not self._progress
        starts = np.unique((np.cumsum(costs) - costs) // self._size, return_index=True)[1]
        edges, self.chunks = [*starts.tolist(), count], range(len(starts))
        todo = [number for number in self.chunks if not self.saved.has(number)]

        def members(number: int) -> range:
            return range(edges[number], edges[number + 1])

        done = count - sum(len(members(number)) for number in todo)
        if done:
            log.info("Resuming: %d of %d are already fitted.", done, count)
        pause = 0.2 if sys.stderr.isatty() else 2  # seconds; a log keeps every update
        bar = tqdm(total=count, initial=done, unit="fit", disable=quiet, mininterval=pause)
        on_devices = partial(self._devices.run, work)
        results = completed(on_devices, todo, lambda n: units(members(n)), self._placement)
        with bar, self._keeping_work(), contextlib.closing(results):  # type: ignore[type-var]
            self.saved.open()
            for number, chunk in results:
                self.saved.save(number, chunk)
                bar.update(len(members(number)))

    def collect(self, part: str, layout: Mapping[str, Any], among: tuple | None = None) -> Table:
        """The rows of every chunk, in the columns of `layout`, whose values fill any gaps.

        `among` is their places in a longer table, its length, and what its other rows hold.
        """
        pieces = {name: [np.full(0, blank)] for name, blank in layout.items()}
        for number in self.chunks:
            chunk = self.saved.load(number, part)
            length = len(next(iter(chunk.values())))
            for name, blank in layout.items():
                pieces[name].append(chunk[name] if name in chunk else np.full(length, blank))
        columns = {name: np.concatenate(pieces.pop(name)) for name in layout}
        if among:
            places, length, others = among
            for name, own in columns.items():
                rest = np.full(length, others.get(name, layout[name]))
                columns[name] = rest.astype(np.result_type(rest, own))
                columns[name][places] = own
        return as_table(columns)

    def finish(
        self, tables: Mapping[str, Table], flags: Any, shape: tuple[int, int] = (0, 0)
    ) -> None:
        for table in tables.values():
            own = {k: v for k, v in table.meta.items() if str(k).lower() not in self.metadata}
            table.meta = own | self.metadata
        with self._keeping_work():
            if not self.saved.was_writing:
                self._claim()  # in case one has appeared meanwhile
            self.saved.begin_writing()
            if self.draws:
                with atomically(self.draws, self.saved.folder) as unfinished:
                    chunks = (self.saved.load(number, "draws") for number in self.chunks)
                    is_zarr, size = self.draws.suffix == ".zarr", (*shape, len(flags))
                    names = row_names(tables["rows"])
                    draws_file.write_draws(
                        unfinished, is_zarr, chunks, size, self.metadata, UNITS, names
                    )
            for part, path in reversed(self.tables.items()):
                write_table(tables[part], path, self.saved.folder)
        self.saved.discard()
        _report_flags(flags)
