"""Results as astropy tables."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from wdjax._inputs.options import checked_percentiles
from wdjax._results.blocks import block_rows, blocks_in
from wdjax._results.provenance import recorded
from wdjax._results.rows import Row, intervals, member_row, star_row, system_row
from wdjax._schema.flags import OF_THE_SHARED_AGE
from wdjax._schema.variables import HYPERPARAMETERS, UNITS, Draws

_COUNTS = (
    "divergences",
    "retries",
    "member_moves",
    "chi2_dof",
    "members",
    "stars_used",
    "stars_left_out",
    "models_pooled",
)


def as_columns(rows: Sequence[Row]) -> dict[str, np.ndarray]:
    """Rows that may lack some keys, as arrays with NaN or "" in the gaps."""
    blanks = {
        key: "" if isinstance(value, str) else np.nan for row in rows for key, value in row.items()
    }
    return {key: np.array([row.get(key, blank) for row in rows]) for key, blank in blanks.items()}


def merged(parts: Sequence[tuple[np.ndarray, Row]], length: int) -> dict[str, np.ndarray]:
    """The same from columns that each cover some of the rows."""
    columns = {}
    for name in dict.fromkeys(name for _, own in parts for name in own):
        given = [(rows, np.asarray(own[name])) for rows, own in parts if name in own]
        blank = np.array("" if given[0][1].dtype.kind == "U" else np.nan)
        columns[name] = np.full(length, blank, np.result_type(blank, *(own for _, own in given)))
        for rows, own in given:
            columns[name][rows] = own
    return columns


def as_table(columns: Mapping[str, np.ndarray]) -> Table:
    """With units, and masked where a number is NaN."""
    table = Table()
    for name, values in columns.items():
        mask = np.isnan(values) if values.dtype.kind == "f" else False
        if name in _COUNTS:
            values = np.nan_to_num(values).astype(int)
        stem = re.sub(r"_(median|err_low|err_high)$|(?<=^residual)_.*", "", name)
        table[name] = MaskedColumn(values, mask=mask, unit=UNITS.get(stem) or None)
    return table


def _member_rows(result: Any, draws: Draws, attrs: Mapping, levels: Sequence[float]) -> list[Row]:
    rows, draws = [], draws._replace(own_total_age=result.sample_stats["own_total_age"].values)
    cautions = [flag for flag in attrs["flags"].split(",") if flag in OF_THE_SHARED_AGE]
    for k, columns in enumerate(json.loads(attrs["members"])):
        own = Draws(*(part[..., k] if np.ndim(part) == 3 else part for part in draws))
        name = str(result.posterior["star"].values[k])
        flags = dict.fromkeys(filter(None, cautions + columns["flags"].split(",")))
        rows.append({"name": name} | member_row(own, columns | {"flags": ",".join(flags)}, levels))
    shared = {name: attrs[name] for name in ("flags", "p_delayed") if name in attrs}
    companion = system_row(draws, {"method": "companion"} | shared, levels)
    own_ages = result.sample_stats.get("companion_age")
    for k, name in enumerate(json.loads(attrs["companions"])):
        own_age = None if own_ages is None else own_ages.values[..., k]
        rows.append({"name": name} | companion | intervals({"own_total_age": own_age}, levels))
    return rows


def _population_rows(result: Any, levels: Sequence[float]) -> Iterator[Row]:
    for name in HYPERPARAMETERS:
        draws = result.posterior[name]
        knots = draws["knot"].values if "knot" in draws.dims else [np.nan]
        for knot, part in zip(knots, np.atleast_3d(draws).T, strict=True):
            yield {"parameter": name, "initial_mass": knot} | intervals({"value": part}, levels)


def _history_rows(draws: Draws, attrs: Mapping, levels: Sequence[float]) -> Iterator[Row]:
    for (low, high), share in zip(
        pairwise(json.loads(attrs["bins"])), draws.birth_share.T, strict=True
    ):
        yield {"min_age": low, "max_age": high} | intervals({"birth_share": share}, levels)


def _with_record(table: Table, attrs: Mapping, levels: Sequence[float]) -> Table:
    kept: tuple = ("wdjax_version", "format_version", "model", "seed", "uses_photometry")
    kept += tuple(
        key
        for key in ("method", "kind", "bands", "selection", "depth", "clock_data")
        if key in attrs
    )
    table.meta = {key: np.asarray(attrs[key]).item() for key in kept}
    table.meta["percentiles"] = list(levels)
    return table


def summary(
    result: Any, percentiles: Sequence[float] = (16, 84), *, members: bool = False
) -> Table:
    """Medians and errors of a fit, with its flags and diagnostics.

    Args:
        result: What one of the `fit` functions returned, or that read from netCDF. Or an
            `MCMC` of a model that holds `ppl.WhiteDwarfs`, its samples, or their ArviZ object.
        percentiles: `err_low` and `err_high` are the distances from the median to these.
        members: For a coeval fit, give a row for each member in place of one for the system.

    Returns:
        One row, or one for each hyperparameter of a population, bin of a history or star of a
        block. What is not estimated is masked.
    """
    attrs, levels = recorded(result), checked_percentiles(percentiles)
    if blocks_in(result):
        return _with_record(as_table(as_columns(list(block_rows(result, levels)))), attrs, levels)
    if "kind" not in attrs or not hasattr(result, "posterior"):
        raise ValueError(
            "summary takes one fit, opened if it is a file; a catalogue's table is its own summary."
        )
    if members and attrs["kind"] != "coeval":
        raise ValueError("members=True needs a result of fit_coeval.")
    columns = {name: attrs[name] for name in attrs["columns"].split(",")}
    columns |= {"name": attrs["name"]} if attrs.get("name") else {}
    draws = Draws(**{n: result.posterior[n].values for n in Draws._fields if n in result.posterior})
    if members:
        rows = _member_rows(result, draws, attrs, levels)
    elif attrs["kind"] == "population":
        rows = [row | columns for row in _population_rows(result, levels)]
    elif attrs["kind"] == "history":
        rows = [row | columns for row in _history_rows(draws, attrs, levels)]
    else:
        rows = [(system_row if attrs["kind"] == "coeval" else star_row)(draws, columns, levels)]
    return _with_record(as_table(as_columns(rows)), attrs, levels)
