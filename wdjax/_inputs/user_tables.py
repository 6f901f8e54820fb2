"""Users' own IFMRs, cooling tracks, lifetimes and SFHs, checked as they load."""

import json
import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdjax._inputs.spectral_type import read_type
from wdjax._io.paths import is_netcdf, open_posterior
from wdjax._schema.measurements import KINDS, Kind
from wdjax._schema.registry import spelled


@dataclass(frozen=True, repr=False)
class UserTable:
    """Checked and sorted columns, held as bytes so that a Model stays immutable and hashable."""

    names: tuple[str, ...]
    data: bytes

    def __getitem__(self, name: str) -> np.ndarray:
        return np.frombuffer(self.data).reshape(len(self.names), -1)[self.names.index(name)]

    def __repr__(self) -> str:
        return f"<table of {', '.join(self.names)}; {len(self[self.names[0]])} rows>"

    def columns(self) -> dict[str, list]:
        columns = {name: self[name].tolist() for name in self.names}
        if "atmosphere" in columns:
            columns["atmosphere"] = [ATMOSPHERES[int(code)] for code in columns["atmosphere"]]
        return columns

    def groups(self, by: str) -> dict[float, np.ndarray]:
        """Rows of the other columns for each value of one, which may be absent."""
        rows = np.column_stack([self[name] for name in self.names if name != by])
        keys = self[by] if by in self.names else np.zeros(len(rows))
        return {float(key): rows[keys == key] for key in np.unique(keys)}


ATMOSPHERES = ("DA", "non-DA")
_STEP_WIDTH = 1e-3  # Gyr, between two bins of a learned history
_PROGENITOR = (Kind("solMass", 0.05, 400.0), ("m_i", "mi", "m_ini", "mini", "m_init", "m_initial"))
# For each table: its columns, their ranges and their other spellings.
_LAYOUTS: dict[str, dict[str, tuple[Kind, tuple[str, ...]]]] = {
    "ifmr": {
        "initial_mass": _PROGENITOR,
        "final_mass": (Kind("solMass", 0.1, 1.5), ("m_f", "mf", "m_final", "m_wd")),
    },
    "cooling": {
        "mass": (KINDS["mass"], ("m", "final_mass", "m_wd")),
        "teff": (Kind("K", 500.0, 5e5), ("temperature",)),
        "cooling_age": (Kind("Gyr", 0.0, 100.0), ("age", "t_cool")),
        "logg": (KINDS["logg"], ("gravity",)),
    },
    "lifetimes": {
        "initial_mass": (_PROGENITOR[0], ("mass", *_PROGENITOR[1])),
        "lifetime": (Kind("Gyr", 1e-4, 1e5), ("ms_age", "age", "t_ms")),
        "feh": (KINDS["feh"], ("fe_h", "metallicity")),
    },
    "sfh": {
        "age": (Kind("Gyr", 0.0, 100.0), ("total_age", "lookback_time")),
        "rate": (Kind("", 0.0, 1e300), ("sfr", "weight")),
    },
}


def _is_file(name: str) -> bool:
    path = os.path.expanduser(name)
    return os.path.exists(path) and not os.path.isdir(path)


def name_or_table(what: str, given: Any, names: Mapping[str, object]) -> str | UserTable:
    if isinstance(given, UserTable):
        given = given.columns()
    if isinstance(given, str) and given in names:
        return given
    if given is None or (isinstance(given, str) and not _is_file(given)):
        if (name := spelled(given, names)) in names:
            return name
        raise ValueError(
            f"Unknown {what} {given!r}; choose from {', '.join(names)}, or give a table or a file."
        )
    try:
        columns = _read(what, _as_columns(what, given))
        order = _CHECKS[what](columns)
    except ValueError as error:
        raise ValueError(f"The {what} table cannot be used: {error}") from None
    return UserTable(tuple(columns), np.array([c[order] for c in columns.values()]).tobytes())


def _learned(what: str, posterior: Any) -> dict[str, Any]:
    if what == "ifmr" and "ifmr_knots" in posterior:
        knots = posterior["ifmr_knots"]
        return {"initial_mass": knots["knot"].values, "final_mass": np.median(knots, axis=(0, 1))}
    if what == "sfh" and "birth_share" in posterior:
        edges = np.array(json.loads(posterior.attrs["bins"]))
        if edges[0] > 0 or edges[-1] < json.loads(posterior.attrs["model"])["max_age"]:
            logging.getLogger("wdjax").warning(
                "This history's bins cover only %g-%g Gyr, so its outer bins are too full and it "
                "allows no other age; fit it again.",
                edges[0],
                edges[-1],
            )
        rates = posterior["birth_share"].values.mean(axis=(0, 1)) / np.diff(edges)
        ages = np.column_stack([edges[:-1], edges[1:] - _STEP_WIDTH]).ravel()
        return {"age": np.r_[ages[:-1], edges[-1]], "rate": rates.repeat(2)}
    raise ValueError(f"this result is not from {'fit_sfh' if what == 'sfh' else 'fit_population'}.")


def _as_columns(what: str, given: Any) -> Any:
    """Name the columns of a fit's result, a pair of lists, or a list of pairs."""
    if hasattr(given, "posterior"):
        return _learned(what, given.posterior)
    if isinstance(given, str | os.PathLike) and is_netcdf(given):
        with open_posterior(given) as posterior:
            return _learned(what, posterior)
    if isinstance(given, tuple | list) or (type(given) is np.ndarray and not given.dtype.names):
        shape = np.shape(np.array(given, dtype=object))
        if len(shape) != 2 or 2 not in shape:
            raise ValueError(f"give columns of equal length named {', '.join(_LAYOUTS[what])}.")
        # Two knots read either way; only pairs begin with a mass and then a lighter one.
        pairs = shape[1] == 2 and (shape[0] != 2 or given[0][0] > given[0][1])
        return dict(zip(_LAYOUTS[what], zip(*given, strict=True) if pairs else given, strict=False))
    return given


def _read(what: str, given: Any) -> dict[str, np.ndarray]:
    from wdjax._io import cells, reading

    table = reading.read_table(given)
    found = {cells.plain_name(name): name for name in table.colnames}
    columns = {}
    for name, (kind, aliases) in _LAYOUTS[what].items():
        matches = [found[key] for key in map(cells.plain_name, (name, *aliases)) if key in found]
        if not matches and name == "feh":
            continue
        if not matches:
            raise ValueError(f"it has no column {name!r}, only {', '.join(table.colnames)}.")
        values = cells.numbers(table[matches[0]], kind.unit).values
        for row in np.flatnonzero(~((values >= kind.low) & (values <= kind.high)))[:1]:
            raise ValueError(
                f"row {row + 1} has {name} = {table[matches[0]][row]}, where a number from "
                f"{kind.low:g} to {kind.high:g} {kind.unit} is needed."
            )
        columns[name] = values
    if what == "cooling" and "atmosphere" in found:
        types = [read_type(text).atmosphere for text in cells.texts(table[found["atmosphere"]])]
        if None in types:
            raise ValueError(f"row {types.index(None) + 1} needs an atmosphere of DA or non-DA.")
        columns["atmosphere"] = np.array([ATMOSPHERES.index(str(t)) for t in types], dtype=float)
    return columns


def _curves(
    columns: dict[str, np.ndarray], by: tuple[str, ...], along: str, least: int
) -> list[np.ndarray]:
    """Row numbers of each curve, sorted along it."""
    keys = [columns.get(name, np.zeros(len(columns[along]))) for name in by]
    order = np.lexsort([columns[along], *keys[::-1]])
    curves = np.split(order, np.flatnonzero(sum(np.diff(key[order]) != 0 for key in keys)) + 1)
    for rows in curves:
        if len(rows) < least:
            raise ValueError(f"the curve at row {rows.min() + 1} needs at least {least} rows.")
        _require(np.diff(columns[along][rows]) > 0, rows, f"repeats the {along} of")
    return curves


def _require(holds: np.ndarray, rows: np.ndarray, fault: str) -> None:
    for k in np.flatnonzero(~holds)[:1]:
        raise ValueError(f"row {rows[k + 1] + 1} {fault} row {rows[k] + 1}.")


def _check_ifmr(columns: dict[str, np.ndarray]) -> np.ndarray:
    initial, final = columns["initial_mass"], columns["final_mass"]
    rows = np.arange(len(initial))
    if not 2 <= len(rows) <= 64:
        raise ValueError(f"it has {len(rows)} knots, and needs from 2 to 64.")
    if initial[0] > initial[-1] and (np.diff(initial) < 0).all():
        rows = rows[::-1]
    _require(np.diff(initial[rows]) > 0, rows, "must have a greater initial_mass than")
    for row in np.flatnonzero(final > initial)[:1]:
        raise ValueError(
            f"row {row + 1} has a final_mass above its initial_mass; swap the columns?"
        )
    if final[rows[-1]] <= final[rows[0]]:
        raise ValueError(
            f"row {rows[-1] + 1} must have a greater final_mass than row {rows[0] + 1}."
        )
    return rows


def _check_cooling(columns: dict[str, np.ndarray]) -> np.ndarray:
    mass, teff, age, logg = (columns[name] for name in _LAYOUTS["cooling"])
    kind = columns.get("atmosphere", np.zeros(len(mass)))
    tracks = _curves(columns, ("atmosphere", "mass"), "teff", 4)
    for rows in tracks:
        _require(np.diff(age[rows]) < 0, rows, "is hotter, so it must be younger than")
    for code in np.unique(kind):
        alike = [rows for rows in tracks if kind[rows[0]] == code]
        if len(alike) < 2:
            raise ValueError(
                f"row {alike[0].min() + 1} begins the only track; give two masses or more."
            )
        for light, heavy in zip(alike, alike[1:], strict=False):  # noqa: RUF007
            below = np.interp(teff[heavy], teff[light], logg[light], left=0, right=0)
            for row in heavy[logg[heavy] <= below][:1]:
                raise ValueError(f"row {row + 1} must have a greater logg than the lighter track.")
    return np.concatenate(tracks)


def _check_lifetimes(columns: dict[str, np.ndarray]) -> np.ndarray:
    curves = _curves(columns, ("feh",), "initial_mass", 3)
    for rows in curves:
        falls = np.diff(columns["lifetime"][rows]) < 0
        _require(falls, rows, "is heavier, so it must have a shorter lifetime than")
    return np.concatenate(curves)


def _check_sfh(columns: dict[str, np.ndarray]) -> np.ndarray:
    if not columns["rate"].any():
        raise ValueError("every rate is zero.")
    return _curves(columns, ("none",), "age", 2)[0]


_CHECKS: dict[str, Callable[[dict[str, np.ndarray]], np.ndarray]] = {
    "ifmr": _check_ifmr,
    "cooling": _check_cooling,
    "lifetimes": _check_lifetimes,
    "sfh": _check_sfh,
}
