"""Each star's co-moving neighbours, by the cuts of El-Badry, Rix & Heintz (2021, section 2)."""

import math

from scipy.cluster.hierarchy import DisjointSet

from wdjax._lookup import queries
from wdjax._lookup.batches import Archives, Row
from wdjax._lookup.identifying import Found, separation

_WIDEST = 206_265  # au
_WIDEST_CONE = 1.0  # degrees; an archive would not search a wider one in time
_CROWDED_WITHIN = 4.0  # arcsec; there the parallaxes' errors are too small
_ORBITAL_MOTION = 0.44  # mas/yr, of 5 Msun, at a parallax of 1 mas and a separation of 1 arcsec
_MOSTLY_CHANCE_BEYOND = 30_000  # au


def _is_well_measured(star: Row) -> bool:
    parallax = star.get("parallax")
    if parallax is None or star["phot_g_mean_mag"] is None:
        return False
    return parallax > max(1, 5 * star["parallax_error"]) and star["parallax_error"] < 2


def _separation_if_bound(star: Row, other: Row) -> float | None:
    """Return their separation in au, or None if they fail a cut."""
    if other["source_id"] == star["source_id"] or not _is_well_measured(other):
        return None
    angle = separation(star, other["ra"], other["dec"])
    parallax = min(star, other, key=lambda own: own["phot_g_mean_mag"])["parallax"]

    def difference(name: str) -> tuple[float, float]:
        return star[name] - other[name], math.hypot(star[f"{name}_error"], other[f"{name}_error"])

    nearer, nearer_error = difference("parallax")
    east, east_error = difference("pmra")
    north, north_error = difference("pmdec")
    motion = math.hypot(east, north)
    motion_error = math.hypot(east * east_error, north * north_error) / max(motion, 1e-9)
    is_as_far = abs(nearer) < (6 if angle < _CROWDED_WITHIN else 3) * nearer_error
    most_motion = _ORBITAL_MOTION * parallax**1.5 / math.sqrt(max(angle, 1e-3))
    in_au = 1e3 * angle / parallax
    is_bound = is_as_far and motion < most_motion + 2 * motion_error and in_au < _WIDEST
    return in_au if is_bound else None


def _surroundings(star: Row) -> queries.Surroundings:
    parallax = star["parallax"] + 3 * star["parallax_error"]
    radius = min(_WIDEST * parallax / 3.6e6, _WIDEST_CONE)
    return queries.Surroundings(
        star["ra"], star["dec"], radius, star["parallax"], star["parallax_error"]
    )


def with_companions(archives: Archives, stars: list[Found]) -> list[Found]:
    """Return the stars, each followed by its companions, and all with the label of their system."""
    cones = {
        star.source_id: _surroundings(star.values)
        for star in stars
        if _is_well_measured(star.values)
    }
    replies = archives.ask(queries.NEIGHBOURS, cones.values())
    by_source = {star.source_id: star for star in reversed(stars) if star.source_id}
    systems = DisjointSet(by_source)
    everyone = []
    for star in stars:
        everyone.append(star)
        cone = cones.get(star.source_id)
        if cone in replies.failures:
            star.reasons.append(replies.failures[cone])
        elif cone is None and star.values.get("parallax") is not None:
            star.reasons.append("Its parallax is too small or too poor to find companions by.")
        for row in sorted(replies.rows.get(cone, []), key=lambda own: own["source_id"]):
            if (in_au := _separation_if_bound(star.values, row)) is None:
                continue
            number = row["source_id"]
            if number not in by_source:
                by_source[number] = Found("", number, dict(row))
                everyone.append(by_source[number])
                systems.add(number)
            systems.merge(star.source_id, number)
            values = by_source[number].values
            values["sep_AU"] = min(in_au, values.get("sep_AU", math.inf))
            values["may_be_chance"] = int(values["sep_AU"] > _MOSTLY_CHANCE_BEYOND)

    labels: dict[int, str] = {}
    for star in everyone:
        label = (
            labels.setdefault(systems[star.source_id], star.name) if star.source_id else star.name
        )
        star.values["system"] = label
    return everyone
