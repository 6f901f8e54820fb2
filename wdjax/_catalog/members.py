"""From a system's rows to the `Star`s and `Companion`s that a fit takes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from wdjax._catalog.reading.entries import Entry
from wdjax._catalog.reading.hosts import without_photometry
from wdjax._catalog.reading.systems import Listed, System
from wdjax._inference.single.fit import screen_star
from wdjax._inputs.calibration import parallax_inflation
from wdjax._inputs.companion import AGE_LIMITS, Companion
from wdjax._inputs.options import FitOptions, GroupingOptions
from wdjax._inputs.star import Star
from wdjax._schema.flags import UnfitError


class Members(NamedTuple):
    """By their place in the system."""

    stars: dict[int, Star]
    companions: dict[int, Companion]
    faults: dict[int, UnfitError]
    limits: list[Companion]  # on the age, from any row
    reasons: dict[int, str]  # why each companion is taken for one

    @property
    def given(self) -> list[Star | Companion]:
        return [*self.stars.values(), *self.companions.values(), *self.limits]

    def share_of(self, correlation: np.ndarray | None) -> np.ndarray | None:
        """Return the white dwarfs' part of a system's matrix, if it links any two of them."""
        if correlation is None:
            return None
        axis = np.ravel([(2 * k, 2 * k + 1) for k in self.stars])
        matrix = correlation[np.ix_(axis, axis)]
        is_between = axis[:, None] // 2 != axis // 2
        return matrix if matrix[is_between].any() else None


def _companion(arguments: dict[str, Any]) -> Companion:
    try:
        return Companion(**arguments)
    except ValueError as error:
        raise UnfitError(str(error)) from None


def _star(entry: Entry, parallax: Any, options: FitOptions, is_checked: bool) -> Star | None:
    """None if its photometry is no white dwarf's. `parallax` serves if it has none of its own."""
    if parallax and "photometry" in entry.arguments:
        entry = entry._replace(arguments={"parallax": parallax} | entry.arguments)
    star = entry.star()
    try:
        if is_checked:
            screen_star(star, options.model, bands=options.bands)
    except UnfitError as error:
        if error.flag != "not_white_dwarf":
            raise
        return None
    return star


def _brought(own: Listed, stars: list[Star], options: FitOptions) -> Companion:
    known = {**own.measured, **own.known}
    others = [star.parallax for star in stars if star.photometry]
    parallax = known.pop("parallax", None)
    if not (parallax or others):
        known = without_photometry(known)
    bands = known.get("photometry", ())
    if parallax and (bands or (others and tuple(parallax) not in others)):
        is_inflated = options.model.inflate_parallax and "G" in options.bands
        # A fit widens the parallax of any member that has its G.
        is_inflated &= "G" not in bands and not np.isnan(own.g)
        factor = parallax_inflation(own.g) if is_inflated else 1
        known["parallax"] = parallax[0], factor * parallax[1], factor * parallax[2]
    return _companion(known)


def _with_own_correlations(system: System) -> list[Listed]:
    listed = list(system.stars)
    for k, star in enumerate(listed) if system.correlation is not None else ():
        if star.entry and "corr" in star.entry.arguments:
            arguments = star.entry.arguments | {"corr": system.correlation[2 * k, 2 * k + 1]}
            listed[k] = star._replace(entry=star.entry._replace(arguments=arguments))
    return listed


def members_of(
    system: System, options: FitOptions, depth: float, checks_one: bool = True
) -> Members:
    """With `checks_one` off, a system's only white dwarf is left for its own fit to check."""
    found, listed = Members({}, {}, {}, [], {}), _with_own_correlations(system)
    is_checked = checks_one or system.dwarfs > 1
    parallaxes = [own.known["parallax"] for own in listed if "parallax" in own.known and not depth]
    best = min(parallaxes, key=lambda parallax: parallax[1], default=None)
    for k, own in enumerate(listed):
        try:
            if limits := {role: own.known[role] for role in AGE_LIMITS if role in own.known}:
                found.limits.append(_companion(limits))
            if own.entry and (star := _star(own.entry, best, options, is_checked)):
                found.stars[k] = star
        except UnfitError as error:
            found.faults[k] = error
    for k, own in enumerate(listed):
        try:
            if k not in found.stars and k not in found.faults:
                found.companions[k] = _brought(own, list(found.stars.values()), options)
                reason = own.reason or "its photometry is no white dwarf's"
                found.reasons[k] = f"Taken for a companion: {reason}."
        except UnfitError as error:
            found.faults[k] = error
    return found


def grouping_record(asked: GroupingOptions, selections: Iterable[str]) -> dict[str, Any]:
    """Return a table's metadata, from the selection of each system that was fitted."""
    used = sorted(set(selections) - {""}) or [asked.for_system(1).selection]
    depth = max(asked._replace(selection=own).for_system(1).depth for own in used)
    return {"selection": ",".join(used), "depth": depth}
