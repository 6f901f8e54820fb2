"""Choosing what to fit from all that a table holds."""

import numpy as np

from wdjax._catalog.reading import gaia, sightline
from wdjax._catalog.reading.bands import find_bands
from wdjax._catalog.reading.entries import Measured
from wdjax._catalog.reading.magnitudes import read_bands
from wdjax._catalog.reading.measuring import Measurer
from wdjax._catalog.reading.quality import widen_colours
from wdjax._catalog.reading.relevance import suggested_roles
from wdjax._catalog.reading.rereading import checked_bands, make_apparent
from wdjax._catalog.reading.solutions import Solutions, beside, solutions_in
from wdjax._io.rows import MISALIGNED, numbered_names
from wdjax._schema.measurements import MASS_INDICATORS


def _photometry(reader: Measurer, least: int) -> Measured:
    """Empty if the table has none."""
    found = find_bands(reader)
    has_distance = reader.options.parallax is not None or sightline.distance_column(reader)
    if not (has_distance and (bands := read_bands(reader, found, least))):
        return {}
    parallax = sightline.read_parallax(reader)
    assert parallax is not None
    extinction = sightline.read_extinction(reader, list(bands), parallax)
    widen_colours(reader, bands)
    make_apparent(reader, bands, parallax)
    measured = checked_bands(reader, bands, parallax, extinction) | {"parallax": parallax}
    return measured if extinction is None else measured | {"extinction": extinction}


def with_masses(reader: Measurer, solutions: Solutions) -> Solutions:
    """Those of a Teff without log g, beside which one mass is listed."""
    masses = {
        kind: beside(reader.columns, pair["teff"], "mass") for kind, pair in solutions.items()
    }
    return {
        kind: solutions[kind] | {"mass": own[0]} for kind, own in masses.items() if len(own) == 1
    }


def _lacking(reader: Measurer, wanted: str) -> ValueError:
    names = reader.columns.names
    if (own := [name for name in names if name != MISALIGNED]) == numbered_names(len(own)):
        return ValueError(
            f"The names of the columns are missing, so they are called {', '.join(own)}. Say which "
            "is which, as --column teff=col2 --column logg=col3, or add a row of names. A table "
            "from CDS needs its ReadMe beside it."
        )
    hints = [f"{role}={name}" for name, role in suggested_roles(reader.columns, names).items()]
    hints = [hint for hint in hints if hint.startswith(("teff", "logg"))][:6]
    perhaps = f", perhaps from {', '.join(hints)}" * bool(hints)
    advice = " A cluster's distance can be given with --parallax." * (len(find_bands(reader)) > 1)
    needs_survey = [m for m in reader.columns.matches() if m.spelling.taken == "stated"]
    if any(match.is_band for match in needs_survey) and not find_bands(reader):
        advice = " Several cameras have such filters; say whose they are, as --survey WFC3."
    message = (
        f"The table needs columns for {wanted}; name them with --column ROLE=NAME{perhaps}."
        f"{advice} It has {reader.columns.listing()}."
    )
    return ValueError(" ".join([message, *reader.notices]))


def choose(reader: Measurer, use: str | None) -> tuple[Solutions, Measured]:
    """Teff with log g comes first, then photometry, and then Teff with a listed mass."""
    columns, gaias = reader.columns, gaia.set_aside_own_parameters(reader)
    remark = f"{' and '.join(gaias)}: from main-sequence models, as in Gaia's archive, so not used."
    if gaias and use != "photometry":
        reader.explain(gaias, remark)
    teffs = {} if use == "photometry" else solutions_in(columns)
    teffs = {kind: pair for kind, pair in teffs.items() if "teff" in pair}
    is_named = bool(columns.named.keys() & set(MASS_INDICATORS) - {"logg"})
    solutions = {kind: pair for kind, pair in teffs.items() if "logg" in pair or is_named}
    is_blank = all(
        np.isnan(reader.bare(pair.get("logg", pair["teff"]))).all() for pair in solutions.values()
    )
    photometry = {}
    if use == "both":
        solutions, photometry = solutions or teffs, _photometry(reader, 1)
    elif is_blank and not (solutions and is_named):
        masses = with_masses(reader, teffs) or solutions
        try:
            photometry = {} if use == "teff" else _photometry(reader, 2)
        except ValueError as error:
            if not masses:
                raise
            reader.chosen, reader.notices = {}, [f"The photometry is not used. {error}"]
        solutions = {} if photometry else masses
    if not (solutions and photometry if use == "both" else solutions or photometry):
        wanted = ["teff and logg (or mass)"] * (use != "photometry" and not solutions)
        wanted += ["a parallax (or distance) and two bands"] * (use != "teff" and not photometry)
        raise _lacking(reader, (" and " if use else ", or ").join(wanted))
    return solutions, photometry
