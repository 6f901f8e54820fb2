"""What the members of a system share: metallicity, sightline, errors, and known ages."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from wdjax._inference.coeval.distances import Parallaxes
from wdjax._inputs.companion import Companion
from wdjax._inputs.measurement import Measurement
from wdjax._inputs.repeated import distinct_values, pooled
from wdjax._inputs.star import Star
from wdjax._schema.flags import UnfitError


def with_distances(members: Sequence) -> list:
    """Return the members whose parallaxes bear on the white dwarfs that have photometry."""
    if not any(isinstance(member, Star) and member.photometry for member in members):
        return []
    return [m for m in members if m.parallax and (m.photometry if isinstance(m, Star) else True)]


def _shared_feh(members: Sequence) -> tuple[Any, bool]:
    fehs = distinct_values(member.feh for member in members)
    exact = [feh for feh in fehs if not isinstance(feh, Measurement)]
    if len(exact) > 1:
        raise UnfitError(f"The members' feh differ ({exact}); give one value, or give errors.")
    return pooled(fehs)


def _shared_parallaxes(
    members: Sequence, depth: float, known: Measurement | None
) -> tuple[list, float, dict[str, bool]]:
    """Return the parallax to fit each white dwarf with photometry by, the depth, and any flags."""
    seen = [star.parallax for star in members if isinstance(star, Star) and star.photometry]
    companions = [own.parallax for own in with_distances(members) if not isinstance(own, Star)]
    is_idle = any(isinstance(own, Companion) and own.parallax for own in members)
    is_idle &= not any(member.photometry for member in members)
    if is_idle or (known and not seen):
        whose = "A Companion's" if is_idle else "The system's"
        raise UnfitError(f"{whose} parallax is used only with photometry; leave it out.")
    different = distinct_values([*seen, *companions, known])
    is_repeated = len(seen) > len(distinct_values(seen)) == 1
    flags = {"one_distance": depth > 0 and is_repeated, "parallax_mismatch": False}
    if depth and len(different) > 1 and not is_repeated:
        compared = Parallaxes.of(seen + companions, depth, known)
        flags["parallax_mismatch"] = compared.disagree(range(len(seen)))
        return compared.sharpened()[: len(seen)], depth, flags

    if len(different) > 1 and not depth:
        flags["parallax_mismatch"] = Parallaxes.of(different, 0.0).disagree(range(len(different)))
    # In a deep system a companion's parallax is not that of the white dwarfs.
    common, flags["poor_fit"] = pooled(seen if depth else different)
    return [common] * len(seen), 0.0, flags


def with_shared_values(
    members: Sequence, depth: float, parallax: Measurement | None = None
) -> tuple[list[Star], float, list[str]]:
    """Return the white dwarfs with one [Fe/H], and each sightline in the light of the rest.

    Also return the depth, which is zero if they lie at one distance, and any flags. `parallax` is
    that of the system itself.
    """
    stars = [member for member in members if isinstance(member, Star)]
    feh, is_feh_at_odds = _shared_feh(members)
    parallaxes, depth, flags = _shared_parallaxes(members, depth, parallax)
    flags["poor_fit"] = flags.get("poor_fit", False) or is_feh_at_odds

    extinctions = [star.extinction for star in stars]
    extinction = pooled(extinctions)[0]
    is_own = depth and not any(isinstance(value, Measurement) for value in extinctions)
    changed = []
    for star in stars:
        fields: dict[str, Any] = {"feh": feh, "total_age": None}
        if star.photometry:
            own = star.extinction if is_own and star.extinction is not None else extinction
            fields |= {"parallax": parallaxes.pop(0), "extinction": own}
        changed.append(dataclasses.replace(star, **fields))
    return changed, depth, [flag for flag, applies in flags.items() if applies]


def with_covariance(stars: list[Star], covariance: Any) -> tuple[list[Star], np.ndarray | None]:
    """The stars with the covariance's errors and own correlations, and its correlation matrix."""
    if covariance is None:
        return stars, None
    size = 2 * len(stars)
    order = "in the order (teff, logg) of the first star, then of the second, and so on"
    matrix: np.ndarray = np.ma.filled(np.ma.asarray(covariance, dtype=float), np.nan)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise UnfitError(f"covariance must be {size} x {size} finite numbers, {order}.")
    if any(star.teff is None or star.logg is None for star in stars):
        raise UnfitError("covariance needs teff and logg of every white dwarf.")
    errors = np.sqrt(np.abs(np.diag(matrix)))
    correlation = matrix / np.maximum(np.outer(errors, errors), 1e-300)
    if not np.allclose(correlation, correlation.T) or np.linalg.eigvalsh(correlation)[0] < 1e-8:
        raise UnfitError("covariance must be symmetric and positive definite.")
    changed = []
    for k, star in enumerate(stars):
        fields: dict[str, Any] = {"corr": float(correlation[2 * k, 2 * k + 1])}
        if not np.allclose(errors, 1):
            teff_error, logg_error = errors[2 * k : 2 * k + 2]
            if logg_error > teff_error:
                raise UnfitError(f"covariance must be in K and dex, {order}.")
            fields |= {"teff": (star.teff[0], teff_error), "logg": (star.logg[0], logg_error)}
        changed.append(dataclasses.replace(star, **fields))
    return changed, correlation


def cross_precision(correlation: np.ndarray | None, order: Sequence[int]) -> np.ndarray | None:
    """For the members in this order; those left out are marginalised."""
    if correlation is None or len(order) < 2:
        return None
    rows = np.ravel([(2 * k, 2 * k + 1) for k in order])
    joint = correlation[np.ix_(rows, rows)]
    own = joint * np.kron(np.eye(len(order)), np.ones((2, 2)))
    return np.linalg.inv(joint) - np.linalg.inv(own)
