"""What the commands print to standard output."""

import json
import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from wdjax._cli import wording
from wdjax._results.formatting import LEAST_CHANCE, lower_limit, rounded
from wdjax._schema import registry
from wdjax._schema.bands import SURVEYS
from wdjax._schema.variables import SOURCES_OF_ERROR, STATISTICS, UNITS, VARIABLES

_SHOWN = ("total_age", "cooling_age", "ms_age", "final_mass", "initial_mass")
_SHOWN_IF_FITTED = ("teff", "logg", "distance")
_WIDTH = 80


def _unit(name: str) -> str:
    return re.sub(r"sol(\w)\w+", r"\1sun", UNITS[name]).replace("dex", "")


def _json_ready(row: Mapping[str, Any]) -> dict[str, Any]:
    return {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}


def _estimate(row: Mapping[str, Any], name: str) -> str:
    parts = [row[f"{name}_{part}"] for part in STATISTICS]
    if parts[0] is None:
        return "not estimated"
    return "{} -{} +{} {}".format(*rounded(*parts), _unit(name)).rstrip()


def _estimates(row: Mapping[str, Any]) -> None:
    if "prior_dominated" in row["flags"] and row["total_age_lower_limit"] is not None:
        print(f"{'older than':<21}{lower_limit(row['total_age_lower_limit'])} Gyr, at 95%")
    if (row.get("p_delayed") or 0) >= LEAST_CHANCE and row["undelayed_age_median"] is not None:
        print(f"{'age if undisturbed':<21}{_estimate(row, 'undelayed_age')}")
    for name in (*_SHOWN, *_SHOWN_IF_FITTED):
        if f"{name}_median" in row:
            print(f"{VARIABLES[name].meaning:<21}{_estimate(row, name)}")


def _paragraphs(*texts: str) -> None:
    print()
    for text in filter(None, texts):
        print(textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False))


def _flags(row: Mapping[str, Any]) -> str:
    return f"Flags: {row['flags'].replace(',', ', ')}." if row["flags"] else ""


def star(row: Mapping[str, Any], assumed: str, levels: Sequence[float], as_json: bool) -> None:
    """Print one star's result: all of its summary as JSON, or for a person what matters of it."""
    row = _json_ready(row)
    if as_json:
        print(json.dumps(row))
        return
    if row.get("name"):
        print(row["name"])
    _estimates(row)
    errors = "These are medians, with errors out to percentiles {:g} and {:g}.".format(*levels)
    _paragraphs(errors, *wording.chances(row), " ".join(wording.quality(row)), assumed, _flags(row))


def _closing(columns: Mapping[str, Any], width: int) -> None:
    for name, value in columns.items():
        if value not in (None, ""):
            print(f"{name:<{width}}{f'{value:.4g}' if isinstance(value, float) else value}")


def comparison(table: Any, as_json: bool) -> None:
    columns = {name: table[name].tolist() for name in table.colnames}
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    if as_json:
        print(json.dumps({"models": rows, "spread": table.meta["spread"]}))
        return
    names = ("total_age", "cooling_age", "final_mass", "initial_mass")
    width = max(len(row["model"]) for row in rows) + 2

    def line(label: str, cells: Iterable[str], evidence: str = "", flags: str = "") -> None:
        print(f"{label:<{width}}{''.join(f'{c:<30}' for c in cells)}{evidence:<13}{flags}".rstrip())

    line("model", (VARIABLES[name].meaning for name in names), "ln evidence", "flags")
    for row in rows:
        evidence = "" if row["ln_evidence"] is None else f"{row['ln_evidence']:.2f}"
        line(row["model"], (_estimate(row, name) for name in names), evidence, row["flags"])
    line("spread", (f"{table.meta['spread'].get(n, math.nan):.3g} {_unit(n)}" for n in names))


def budget(table: Any, as_json: bool) -> None:
    """The error budget of one star."""
    names = table.colnames[table.colnames.index("ms_age_median") :]
    row = {name.removeprefix("wdjax_"): table[name].tolist()[0] for name in names}
    if as_json:
        print(json.dumps(row))
        return
    _estimates(row)
    for source in (own for own in SOURCES_OF_ERROR if f"total_age_sigma_{own}" in row):
        sigma = row[f"total_age_sigma_{source}"]
        _closing({f"σ from {source}": "not estimated" if sigma is None else f"{sigma:.2g} Gyr"}, 21)
    pooled = f"The posteriors of {row['models_pooled']} model(s) are pooled."
    _paragraphs(pooled, *wording.chances(row), *wording.quality(row), _flags(row))


def learned(table: Any) -> None:
    """The summary of a population or of a history."""
    for row in table[table.colnames[:5]].filled(math.nan):
        if "parameter" in row.colnames:
            label, name = f"{row['parameter']} at {row['initial_mass']:g}", "value"
        else:
            label, name = f"births {row['min_age']:g}-{row['max_age']:g} Gyr ago", "birth_share"
        parts = rounded(*(row[f"{name}_{part}"] for part in STATISTICS))
        print("{:<24}{} -{} +{}".format(label.removesuffix(" at nan"), *parts))
    _closing({name: table[name].tolist()[0] for name in table.colnames[5:]}, 24)


def whole_table(table: Any) -> None:
    formats = {name: ".5g" for name in table.colnames if table[name].dtype.kind == "f"}
    shown = table.copy(copy_data=False)
    for name, form in formats.items():
        shown[name].format = form
    print(*(line.rstrip() for line in shown.pformat(max_lines=-1, max_width=-1)), sep="\n")


def models() -> None:
    def line(name: str, covers: str, source: str) -> None:
        print(f"  {name:<26}{covers}\n{'':28}{source}")

    print("Initial-final mass relations (--ifmr)")
    for name, relation in registry.IFMRS.items():
        ends = relation.knots[0][0], relation.knots[-1][0], *relation.calibrated
        covers = "initial mass {:g}-{:g} Msun, calibrated {:g}-{:g}".format(*ends)
        line(name, covers, relation.source)
    print("\nCooling tracks (--cooling)")
    for name, tracks in registry.COOLING.items():
        (light, heavy), kinds = tracks.masses, " and ".join(tracks.atmospheres)
        covers = f"{tracks.core} core, {light:g}-{heavy:g} Msun, {kinds}"
        line(name, covers, tracks.source)
    print("\nLifetimes (--lifetimes)")
    for name, ages in registry.LIFETIMES.items():
        covers = "{:g}-{:g} Msun, [Fe/H] {:g} to {:+g}, v/vcrit ".format(*ages.masses, *ages.feh)
        line(name, covers + " or ".join(f"{rotation:g}" for rotation in ages.tables), ages.source)
    print("\nBands (--photometry)")
    for name, survey in SURVEYS.items():
        print(f"  {f'{name} ({survey.system})':<26}{' '.join(survey.wavelengths)}")
    for source in (registry.PHOTOMETRY_SOURCE, registry.SPECTRA_SOURCE, registry.EXTINCTION_SOURCE):
        print(f"{'':28}{source}")
