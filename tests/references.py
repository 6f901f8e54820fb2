"""The reference results, and the rule for agreeing with them."""

import csv
from collections import defaultdict
from pathlib import Path

import numpy as np

import wdjax
from tests.paper import paper

QUANTITIES = ("ms_age", "cooling_age", "total_age", "initial_mass", "final_mass")
LEVELS = (11, 16, 21, 45, 50, 55, 79, 84, 89)


def _cell(text):
    try:
        return float(text or "nan")
    except ValueError:
        return text


def rows(name):
    with (Path(__file__).parent / "reference" / f"{name}.csv").open() as lines:
        return [{key: _cell(text) for key, text in row.items()} for row in csv.DictReader(lines)]


def star_of(row):
    return wdjax.Star(
        teff=(row["teff"], row["teff_err"]),
        logg=(row["logg"], row["logg_err"]),
        corr=row.get("corr", 0.0),
        atmosphere=row.get("atmosphere", "non-DA" if row.get("spectral_type") == "DB" else "DA"),
    )


def model_of(row):
    names = {name: name for name in ("ifmr", "feh", "vvcrit", "imf_slope", "max_age")}
    names["scatter"] = "ifmr_scatter"
    return paper(**{field: row[key] for key, field in names.items() if key in row})


def pairs(name="coeval"):
    members = defaultdict(list)
    for row in rows("coeval_members"):
        members[row["system"]].append(star_of(row))
    return [(members[row["system"]], row) for row in rows(name)]


def agrees(found, reference, name):
    """Percentiles 16, 50 and 84 each within 5 points of the reference's, and a like width."""
    q = {level: reference[f"{name}_p{level}"] for level in LEVELS}
    slack = 0.002 if name == "final_mass" else 0.02 * q[50]
    placed = all(
        q[p - 5] - slack <= x <= q[p + 5] + slack for p, x in zip((16, 50, 84), found, strict=True)
    )
    return placed and 0.9 * (q[79] - q[21]) <= found[2] - found[0] <= 1.1 * (q[89] - q[11])


def interval(row, name):
    median = row[f"{name}_median"]
    return median - row[f"{name}_err_low"], median, median + row[f"{name}_err_high"]


def misses(row, reference, names=QUANTITIES):
    """The quantities of a summary row that do not agree."""
    return [name for name in names if not agrees(interval(row, name), reference, name)]


def origin_misses(row, reference):
    """The same where the reference has `p_low_mass`, and no progenitor if that is high."""
    known = [name for name in QUANTITIES if np.isfinite(reference[f"{name}_p50"])]
    unmasked = [n for n in QUANTITIES if n not in known and row[f"{n}_median"] is not np.ma.masked]
    apart = not abs(row["p_low_mass"] - reference["p_low_mass"]) <= 0.03
    return misses(row, reference, known) + unmasked + ["p_low_mass"] * apart


def as_reference(draws, names=QUANTITIES, weights=None):
    """Draws, perhaps weighted, in the form of a reference row."""
    found = {}
    for name in names:
        values = np.ravel(draws[name])
        own = np.ones(len(values)) if weights is None else np.ravel(weights)
        levels = np.percentile(values, LEVELS, weights=own, method="inverted_cdf")
        found |= {f"{name}_p{level}": value for level, value in zip(LEVELS, levels, strict=True)}
    return found


def converged(row, least_ess):
    return row["r_hat"] <= 1.01 and row["ess"] >= least_ess and row["divergences"] == 0


def summarise(row, method):
    return wdjax.summary(wdjax.fit(star_of(row), model_of(row), method))[0]


def fast_misses(row, reference):
    """The quantities whose medians are neither within 3% nor within 0.25 sigma."""

    def is_close(name):
        low, median, high = interval(reference, name)
        return abs(row[f"{name}_median"] - median) <= max(0.03 * median, 0.25 * (high - low) / 2)

    return [name for name in QUANTITIES if not is_close(name)]
