"""The error budget of each star of a table."""

from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from wdjax._budget.pooling import POOLED, Pool, blank_row, masses_in, with_flags
from wdjax._budget.sets import Sets, may_cover
from wdjax._catalog.dust import add_dust
from wdjax._catalog.fitting import fit_entries
from wdjax._catalog.reading.entries import Entries
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.reader import open_source
from wdjax._catalog.running.progress import Chunk
from wdjax._catalog.running.run import Run, beside, indexed_like, packed
from wdjax._inputs.options import FitOptions

CHUNK_ROWS = 256


def _pool_chunk(sets: Sets, options: FitOptions, chunk: tuple[int, Entries]) -> Chunk:
    first, entries = chunk
    count = len(entries.corr)
    rows = {first + row: row for row in range(count)}
    masses = masses_in(fit_entries(entries, first, options, POOLED)[0], rows, count)
    pool = Pool(sets, count, options.size.evenly_spread)
    # Neighbouring chunks start from opposite ends, and so compile different programs at first.
    for index, model in list(enumerate(sets.models))[:: -1 if first // CHUNK_ROWS % 2 else 1]:
        own = options._replace(model=model)
        outcome, _ = fit_entries(entries, first, own, POOLED, may_cover(model, masses))
        pool.add(index, outcome, rows)
    return packed(
        "rows", [with_flags(pool.row(row), entries.flags[row].split()) for row in range(count)]
    )


def budget_of_stars(table: Any, sets: Sets, seed: int, reading: Reading, run: Run) -> Table:
    source, read = open_source(table, reading)
    if "white_dwarf" in source.colnames and "total_age_median" in source.colnames:
        raise ValueError(
            "This is a table of hosts, which lacks the measurements; give the table of systems "
            "that it was made from, with --hosts (hosts=True)."
        )
    entries = read(source, reading)
    entries.check_ages(sets.strictest)
    sets = sets._replace(base=add_dust(entries, sets.base))
    options = sets.options(seed, entries.bands)
    layout = blank_row(sets, "unknown" in entries.atmospheres, bool(entries.bands))
    run.begin(entries, options, CHUNK_ROWS, sets.record())
    run.metadata |= sets.record()
    run.check_writable({"rows": source}, len(layout))
    work = partial(_pool_chunk, sets, options)
    run.fit(work, lambda rows: (rows.start, entries.part(rows)), np.ones(len(source)))
    joined = beside(source, results := run.collect("rows", layout))
    run.finish({"rows": joined}, np.asarray(results["flags"]))
    return indexed_like(table, joined)
