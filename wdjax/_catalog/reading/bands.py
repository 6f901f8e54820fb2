"""Which column holds each band and colour."""

from collections import Counter

from wdjax._catalog.reading import gaia
from wdjax._catalog.reading.columns import Columns
from wdjax._catalog.reading.matching import Match, meanings
from wdjax._catalog.reading.measuring import Measurer, typical
from wdjax._catalog.reading.remarks import is_absolute, said_of
from wdjax._io import cells, units
from wdjax._schema.bands import COLOURS, band_names, bands_among
from wdjax._schema.column_names import Spelling, spellings

Bands = dict[str, Match]

_OBJECT_NUMBERS = {"SDSS": (1.2376e18, 1.2377e18), "PS1": (5e16, 2.2e17)}
# Beside each of these columns, those letters are velocities or a latitude.
_NEIGHBOURS = {"W": "UV", "L": "B"}


def asked_survey(reader: Measurer) -> str | None:
    """Return the source, in the table of names, of the survey that the user named."""
    if (given := reader.options.survey) is None:
        return None
    shared = [row.source for row in spellings() if row.taken in ("guess", "stated")]
    choices = [source for source in dict.fromkeys(shared) if not source.startswith("Gaia")]
    for source in meanings([str(given)]) & set(choices):
        return source
    raise ValueError(f"Unknown survey {given!r}; choose from {', '.join(choices)}.")


def _possible(reader: Measurer, name: str, matches: list[Match]) -> list[Match]:
    """Return the bands that it could hold, by its values and by any survey that is stated."""
    columns, said = reader.columns, said_of(reader.columns, name)
    if "unmodelled" in said:
        return []
    unit = cells.stated_unit(reader.table[name])
    matches = [
        match
        for match in matches
        if units.is_flux(unit or match.spelling.unit)
        or "mmag" in unit
        or columns.could_hold(name, match.role)
    ]
    for sources in ({asked_survey(reader)}, said):
        if stated := [match for match in matches if match.spelling.source in sources]:
            best = max(stated, key=lambda match: match.spelling.taken == "stated")
            return [best._replace(spelling=best.spelling._replace(taken="stated"))]
    return [match for match in matches if match.spelling.taken != "stated"]


def _signs(reader: Measurer) -> set[str]:
    """Return the surveys that have columns of their own in the table."""
    found = {match.spelling.source for match in reader.columns.matches("sign")}
    for name in reader.columns.matching(["objid"]):
        number = typical(reader.columns.sample(name))
        found |= {source for source, (low, high) in _OBJECT_NUMBERS.items() if low < number < high}
    return found


def _decided(reader: Measurer, possible: dict[str, list[Match]]) -> list[Match]:
    """Give each shared name to the survey that has most of the table's bands, or else a sign."""
    held = {own[0].role for own in possible.values() if own and own[0].spelling.taken != "guess"}
    possible = {
        name: [match for match in own if match.spelling.taken != "guess" or match.role not in held]
        for name, own in possible.items()
    }
    votes = Counter(s for own in possible.values() for s in {m.spelling.source for m in own})
    signs = _signs(reader)
    decided = []
    for own in filter(None, possible.values()):
        scores = {
            m.spelling.source: (votes[m.spelling.source], m.spelling.source in signs) for m in own
        }
        best = max(own, key=lambda match: scores[match.spelling.source])
        source, score = best.spelling.source, scores.pop(best.spelling.source)
        is_in_doubt = score in scores.values() or signs & scores.keys()
        if best.spelling.taken == "guess" and is_in_doubt and source != "Gaia":
            notice = (
                f"The table does not say which survey {{}} are from, so {source} is assumed; "
                "--survey (survey=) decides."
            )
            best = best._replace(spelling=best.spelling._replace(notice=notice))
        # Alone, r may be a radius and z a redshift.
        if not (best.column in set("urizy") and best.spelling.taken == "guess" and score[0] < 3):
            decided.append(best)
    return decided


def _preferred(columns: Columns, matches: list[Match]) -> Bands:
    """Return one column for each band: apparent and as observed, if the table has such ones."""
    matches = sorted(matches, key=lambda match: "MAG" in match.column)  # which may be absolute
    apparent = [match for match in matches if not is_absolute(columns, match.column)]
    observed: Bands = {}
    dereddened: Bands = {}
    for match in apparent if any(own.role not in COLOURS for own in apparent) else matches:
        if "dereddened" in said_of(columns, match.column):
            dereddened.setdefault(match.role, match)
        # A correction that the name leaves open may be for dust, unless the band has its own.
        elif "corrected" not in meanings(match.affixes) or match.role in ("G", "FUV", "NUV"):
            observed.setdefault(match.role, match)
    return max(observed, dereddened, key=lambda own: (len(own) > 1, "G" in own, len(own) > 0))


def recognised_bands(reader: Measurer) -> Bands:
    """Return the columns whose names and values say that they hold a band or a colour."""
    by_column: dict[str, list[Match]] = {}
    for match in reader.columns.matches():
        if match.is_band and match.scale_columns(reader.columns.plain) is not None:
            by_column.setdefault(match.column, []).append(match)
    possible = {name: _possible(reader, name, own) for name, own in by_column.items()}
    return _preferred(reader.columns, _decided(reader, possible))


def _without_impostors(reader: Measurer, found: Bands) -> Bands:
    """Leave out a column of one letter whose unit, neighbours or values are no magnitude's."""
    others = [letters for name, letters in _NEIGHBOURS.items() if name in reader.columns.names]
    dropped = {}
    for band, (name, *_) in found.items():
        unit, values = cells.stated_unit(reader.table[name]), reader.columns.sample(name)
        if len(cells.squeezed(name)) == 1 and not units.is_magnitude(unit):
            is_other = band in "".join(others) and not found.keys() & {"R", "I"}
            has_negatives = (values < 0).sum() > 0.2 * len(values)
            if is_other or has_negatives or not units.may_be_magnitude(unit):
                dropped[band] = name
    if dropped:
        reader.explain(
            dropped.values(),
            f"Not taken for magnitudes: {', '.join(dropped.values())}; if one is, name it with "
            "--column BAND=NAME.",
        )
    return {band: own for band, own in found.items() if band not in dropped}


def find_bands(reader: Measurer) -> Bands:
    """Return the bands to read. Gaia's go by DR3's names, unless their own say DR2."""
    columns, asked = reader.columns, band_names(reader.options.bands or ())
    named = {band: columns.named[band] for band in bands_among(columns.named)}
    found = {
        b: own for b, own in recognised_bands(reader).items() if own.column not in named.values()
    }
    found = found if asked else _without_impostors(reader, found)
    for band, name in named.items():
        usual = [match for match in columns.matches(band) if match.column == name]
        found[band] = usual[0] if usual else Match(name, Spelling(band))
    if asked:
        known = {gaia.in_dr2(band): band for band in found} | {band: band for band in found}
        for band in (band for band in asked if band not in known):
            raise ValueError(f"No column holds {band}; name it with --column {band}=NAME.")
        found = {known[band]: found[known[band]] for band in asked}
    return {band: found[band] for band in bands_among(found)}
