"""How the errors of Teff and log g are correlated, in one star and between the members of a row."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from wdjax._catalog.reading.columns import only_one
from wdjax._catalog.reading.entries import Entries
from wdjax._catalog.reading.errors import errors_of
from wdjax._catalog.reading.measuring import Measurer
from wdjax._catalog.reading.solutions import beside
from wdjax._io import cells

_ROLES = ("teff", "logg")


def _listed_error(reader: Measurer, role: str, name: str, converted: np.ndarray) -> np.ndarray:
    """Return the error in the unit that the table has it in, which is that of its covariance."""
    sources = errors_of(reader.columns, role, name)
    if not sources or cells.stated_unit(reader.table[sources[0]]) in ("%", "percent"):
        return converted
    return np.mean([np.abs(reader.bare(source)) for source in sources], axis=0)


def read_correlation(reader: Measurer, pair: dict[str, str]) -> np.ndarray:
    """Return each row's correlation between these columns of Teff and log g, before any floor."""
    columns, roles = reader.columns, ("corr", "cov")
    named = {role: [columns.named[role]] for role in roles if role in columns.named}
    if len(named) > 1:
        raise ValueError("Name a column for corr or for cov, not for both.")
    found = named or {
        role: names for role in roles if (names := beside(columns, pair["teff"], role))
    }
    if not found:
        return np.zeros(len(reader.table))
    role = next(iter(found))
    name = str(only_one(role, found[role]))
    reader.note(role, name)
    values = reader.bare(name)
    for own in _ROLES if role == "cov" else ():
        rows = reader.measure(own, pair[own])
        unfloored = rows[:, 1:3].mean(axis=1) * rows[:, 3]
        with np.errstate(invalid="ignore", divide="ignore"):
            values = values / _listed_error(reader, own, pair[own], unfloored)
    if blanks := (np.isnan(values) & np.isfinite(reader.bare(pair["teff"]))).sum():
        reader.notices.append(f"{blanks} row(s) have no {name}, and are taken as uncorrelated.")
    return np.nan_to_num(values, posinf=0, neginf=0)


class Links(NamedTuple):
    """Arrays of (row, 2 × member, 2 × member), over Teff and log g of each member in turn."""

    correlations: np.ndarray
    covariances: np.ndarray
    names: list[str]  # the columns that gave them

    def among(self, stars: Sequence[int], places: Sequence[int], entries: Entries) -> np.ndarray:
        """Return the correlation matrix of these stars, which have those places in `entries`.

        Stars are numbered along each row of the table in turn. A floor adds variance that is not
        shared, and so dilutes a correlation.
        """
        rows, members = np.divmod(np.repeat(stars, 2), self.correlations.shape[1] // 2)
        axis = 2 * members + np.tile([0, 1], len(stars))
        pick = rows[:, None], axis[:, None], axis
        kept = np.transpose([entries.kept_error[role][places] for role in _ROLES]).ravel()
        errors = np.transpose([entries.measured[role][places, 1] for role in _ROLES]).ravel()
        with np.errstate(invalid="ignore", divide="ignore"):
            matrix = np.nan_to_num(self.covariances[pick] / np.outer(errors, errors))
        matrix = (matrix + self.correlations[pick] * np.outer(kept, kept)) * (rows[:, None] == rows)
        for k, own in enumerate(entries.corr[places]):
            matrix[2 * k, 2 * k + 1] = matrix[2 * k + 1, 2 * k] = matrix[2 * k, 2 * k + 1] or own
        np.fill_diagonal(matrix, 1.0)
        return matrix


def is_link(name: str) -> bool:
    return bool(
        re.fullmatch(r"(corr|rho|cov(ar)?)(teff|logg).+(teff|logg).+", cells.plain_name(name))
    )


def read_links(table: Table, marks: Sequence[str]) -> Links | None:
    """Read columns such as corr_teff1_logg2 and cov_teff1_teff2. Those not given are zero."""
    plain = [re.sub(r"[^a-z0-9]", "", mark.lower()) for mark in marks]
    quantity = f"(teff|logg)({'|'.join(plain)})"
    pattern = re.compile(f"(corr|rho|cov|covar){quantity}{quantity}")
    matches = {name: pattern.fullmatch(cells.plain_name(name)) for name in table.colnames}
    if not any(matches.values()):
        return None
    correlations, covariances = np.zeros((2, len(table), 2 * len(marks), 2 * len(marks)))
    names = []
    for name, match in matches.items():
        if match and match.group(2, 3) != match.group(4, 5):
            i, j = (2 * plain.index(match[k + 1]) + _ROLES.index(match[k]) for k in (2, 4))
            matrices = covariances if match[1].startswith("cov") else correlations
            values = np.nan_to_num(cells.numbers(table[name], "").values)
            matrices[:, i, j] = matrices[:, j, i] = values
            names.append(name)
    return Links(correlations, covariances * (correlations == 0), names)
