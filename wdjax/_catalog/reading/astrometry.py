"""A table's positions and proper motions."""

import numpy as np
from jaxtyping import Float

from wdjax._catalog.reading import sightline
from wdjax._catalog.reading.measuring import Measurer
from wdjax._inputs.sky import DECLINATION, RIGHT_ASCENSION, from_galactic, sexagesimal
from wdjax._io import cells

# Any epoch will do, since a star moves by far less than matters here.
_FRAMES = (("ra", "dec"), ("glon", "glat"))


def _degrees(reader: Measurer, role: str, name: str) -> Float[np.ndarray, " row"]:
    column = reader.table[name]
    reader.note(role, name)
    angles = np.full(len(column), np.nan)
    if column.dtype.kind in "USO":
        angles = np.array([sexagesimal(text, role == "ra") for text in cells.texts(column)])
    if np.isnan(angles).all():
        is_in_hours = cells.stated_unit(column) in ("h", "hr", "hour", "hours")
        angles = 15 * reader.bare(name) if is_in_hours else cells.numbers(column, "deg").values
    else:
        angles = np.where(np.isnan(angles), reader.bare(name), angles)
    kind = DECLINATION if role in ("dec", "glat") else RIGHT_ASCENSION
    return np.where((angles >= kind.low) & (angles <= kind.high), angles, np.nan)


def read_positions(reader: Measurer) -> Float[np.ndarray, "row 2"] | None:
    """Return each row's (ra, dec) in ICRS degrees, or None if the table has no positions."""
    frames = sorted(_FRAMES, key=lambda roles: not reader.columns.named.keys() & set(roles))
    for roles in frames:
        names = [reader.columns.first(role) for role in roles]
        if names[0] and names[1]:
            angles = _degrees(reader, roles[0], names[0]), _degrees(reader, roles[1], names[1])
            if unread := np.isnan(np.add(*angles)).sum():
                reader.notices.append(
                    f"{unread} row(s) have no readable {names[0]} and {names[1]}, so their dust "
                    "and velocity go without a position; give degrees, or text such as 06 45 08.9."
                )
            return np.column_stack(angles if roles[0] == "ra" else from_galactic(*angles))
    return None


def _read_motion(reader: Measurer, role: str, name: str) -> Float[np.ndarray, "row 2"]:
    """Return one component and its error, which is zero where the table has none."""
    values, errors = reader.read(role, name)
    return np.column_stack([values, np.nan_to_num(np.abs(errors).mean(axis=1))])


def read_velocities(reader: Measurer, parallaxes: np.ndarray | None) -> dict[str, np.ndarray]:
    """Return the positions, the parallaxes, and the motions as (row, axis, value and error).

    `parallaxes` are those that the photometry took, if it did. A row that lacks any part of its
    velocity has NaN for its proper motion.
    """
    positions = read_positions(reader)
    names = {role: reader.columns.first(role) for role in ("pmra", "pmdec")}
    if parallaxes is None:
        parallaxes = sightline.read_parallax(reader)
    lacking = ["ra and dec (or glon and glat)"] * (positions is None)
    lacking += [role for role, name in names.items() if not name]
    lacking += ["parallax"] * (parallaxes is None)
    if positions is None or parallaxes is None or lacking:
        raise ValueError(
            f"kinematics needs columns for {', '.join(lacking)}; name them with --column "
            f"ROLE=NAME, or leave it out. The table has {reader.columns.listing()}."
        )
    motions = np.stack([_read_motion(reader, role, str(name)) for role, name in names.items()], 1)
    is_whole = np.isfinite(motions[:, :, 0] + positions).all(axis=1)
    is_whole &= (parallaxes[:, 1:3] > 0).all(axis=1)
    motions[~is_whole | np.isnan(parallaxes[:, 0])] = np.nan
    return {"position": positions, "proper_motion": motions, "parallax": parallaxes}
