"""Which source of Gaia DR3 each target is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from astropy.coordinates import angular_separation

from wdjax._lookup import queries
from wdjax._lookup.batches import Archives, Row
from wdjax._lookup.targets import Target

_FASTEST = 10.5  # arcsec a year, which is Barnard's star's
_POSITION_ERROR = 2.0  # arcsec
_SAME_SOURCE_WITHIN = 1000.0  # mas, between DR2 and DR3
_SAME_SOURCE_MAGNITUDES = 0.5


@dataclass
class Found:
    """One row of the result, as it is filled in."""

    name: str
    source_id: int | None = None
    values: Row = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)

    def settle(self, candidates: Sequence[int], unknown: str, several: str) -> None:
        """Take the one candidate for its source, or else give the reason why not."""
        distinct = sorted(set(candidates))
        if len(distinct) == 1:
            self.source_id = distinct[0]
        elif distinct:
            listed = ", ".join(f"Gaia DR3 {number}" for number in distinct[:4])
            self.reasons.append(f"It is ambiguous: {several} ({listed}); give one of those.")
        else:
            self.reasons.append(f"It is unknown: {unknown}.")


def separation(first: Row, ra: float, dec: float) -> float:
    """Return the angle between a row and a position, in arcsec."""
    angles = np.radians([first["ra"], first["dec"], ra, dec])
    return 3600 * float(np.degrees(angular_separation(*angles)))


def _at_epoch(row: Row, epoch: float) -> Row:
    degrees_per_motion = (epoch - queries.GAIA_EPOCH) / 3.6e6
    east = (row["pmra"] or 0) * degrees_per_motion
    north = (row["pmdec"] or 0) * degrees_per_motion
    return {"ra": row["ra"] + east / np.cos(np.radians(row["dec"])), "dec": row["dec"] + north}


def _by_position(archives: Archives, stars: list[tuple[Target, Found]], usual_epoch: float) -> None:
    cones = []
    for target, _ in stars:
        assert target.position
        years = abs((target.epoch or usual_epoch) - queries.GAIA_EPOCH)
        radius = (_POSITION_ERROR + _FASTEST * years) / 3600
        cones.append(queries.PastPosition(*target.position, radius, _POSITION_ERROR / 3600, years))
    replies = archives.ask(queries.AT_POSITION, cones)
    for (target, found), cone in zip(stars, cones, strict=True):
        if cone in replies.failures:
            found.reasons.append(replies.failures[cone])
            continue
        epoch = target.epoch or usual_epoch
        candidates = [
            row["source_id"]
            for row in replies.rows[cone]
            if separation(_at_epoch(row, epoch), cone.lon, cone.lat) < _POSITION_ERROR
        ]
        there = f"within {_POSITION_ERROR:g} arcsec of it in {epoch:g}"
        unknown = f"Gaia has no source {there}; check the position's epoch"
        found.settle(candidates, unknown, f"several sources were {there}")


def _by_name(archives: Archives, target_by_place: dict[int, Target], stars: list[Found]) -> None:
    """Put the Gaia identifier that SIMBAD lists in the place of each name."""
    names = {place: own.name for place, own in target_by_place.items() if own.name}
    replies = archives.ask(queries.SIMBAD, names.values())
    for place, name in names.items():
        found = stars[place]
        rows = replies.rows.get(name, [])
        if name in replies.failures:
            found.reasons.append(replies.failures[name])
        elif len(rows) != 1:
            objects = ", ".join(str(row["main_id"]) for row in rows[:4])
            unknown = "It is unknown: SIMBAD has no such name."
            found.reasons.append(f"It is ambiguous: SIMBAD has {objects}." if rows else unknown)
        else:
            found.values |= {"main_id": rows[0]["main_id"], "sp_type": rows[0]["sp_type"]}
            listed = re.findall(r"Gaia E?(DR[23]) (\d+)", rows[0]["ids"] or "")
            release = max((own for own, _ in listed), default="")
            numbers = [int(number) for own, number in listed if own == release]
            if len(set(numbers)) == 1:
                target_by_place[place] = Target(name, identifier=numbers[0], release=release)
            else:
                count = "several Gaia sources" if numbers else "no Gaia identifier"
                found.reasons.append(f"SIMBAD lists {count} for it; give its own, or its position.")


def _is_same_source(match: Row) -> bool:
    is_near = match["angular_distance"] < _SAME_SOURCE_WITHIN
    return is_near and abs(match["magnitude_difference"] or 0) < _SAME_SOURCE_MAGNITUDES


def _by_identifier(archives: Archives, stars: list[tuple[Target, Found]]) -> None:
    """An identifier of no stated release is tried in both, and must mean one star."""
    unsure = [target.identifier for target, _ in stars if not target.release]
    of_dr2 = [target.identifier for target, _ in stars if target.release != "DR3"]
    in_dr3 = archives.ask(queries.GAIA, unsure)
    matches = archives.ask(queries.FROM_DR2, of_dr2)
    for target, found in stars:
        number = target.identifier
        if target.release == "DR3":
            found.source_id = number
        elif failure := (matches.failures | in_dr3.failures).get(number):
            found.reasons.append(failure)
        else:
            candidates = [
                own["dr3_source_id"] for own in matches.rows[number] if _is_same_source(own)
            ]
            if target.release:
                found.settle(candidates, "no source of DR3 matches it", "DR3 has several sources")
            else:
                candidates += [number] * bool(in_dr3.rows[number])
                unknown = "neither DR2 nor DR3 has this identifier"
                found.settle(candidates, unknown, "it is not the same star in DR2 and DR3")


def identify(archives: Archives, targets: Sequence[Target], epoch: float) -> list[Found]:
    """Return a row for each target, with its source or with the reason why it has none."""
    stars = [Found(own.text, reasons=[own.fault] * bool(own.fault)) for own in targets]
    by_place = dict(enumerate(targets))
    _by_name(archives, by_place, stars)
    pairs = [(target, stars[place]) for place, target in by_place.items()]
    _by_identifier(archives, [pair for pair in pairs if pair[0].identifier])
    _by_position(archives, [pair for pair in pairs if pair[0].position], epoch)
    return stars
