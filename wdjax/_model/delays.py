"""From a star's draws: how likely it is to be older than it looks, and its age if it is not."""

import numpy as np
from jaxtyping import Float

from wdjax._inputs.model import Model
from wdjax._numerics.interpolation import Numeric
from wdjax._schema.variables import Draws

LOWER_LIMIT = 5  # the percentile of the total age
_LONG_STALL = 1.0  # Gyr
SLIGHT_STALL = 0.01  # Gyr; a star that has lost less has not begun to stall
_FEWEST_DRAWS = 20  # for an interval

ByDraw = Float[Numeric, "... draw"]


def chance_columns(model: Model) -> list[str]:
    """Return the columns of the chances that a star had another past than a quiet one alone."""
    fractions = {
        "p_delayed": model.merger_fraction or model.stalled_fraction,
        "p_merger": model.merger_fraction,
        "p_stalled": model.stalled_fraction,
        "p_low_mass": model.low_mass_fraction,
        "p_unresolved": model.unresolved_fraction,
    }
    return [name for name, fraction in fractions.items() if fraction]


def _share_above(values: ByDraw, least: float) -> Float[Numeric, "..."]:
    """Return it among the draws that are not NaN."""
    xp = values.__array_namespace__()
    known = (values >= 0).sum(axis=-1)
    return xp.where(known > 0, (values > least).sum(axis=-1) / known.clip(1), np.nan)


def _are_delayed(draws: Draws) -> Numeric:
    """Return whether each draw has merged or stalled. In a system, any member may have."""
    are_delayed = draws.total_age < 0
    for values, least in ((draws.delay, 0.0), (draws.stall, SLIGHT_STALL)):
        if values is not None:
            by_member = (values > least).reshape(*draws.total_age.shape, -1)
            are_delayed = are_delayed | by_member.any(axis=-1)
    return are_delayed


def with_undelayed_age(draws: Draws, axis: int | None = None) -> Draws:
    """Add the total age in the draws that neither merged nor stalled, which lie along the axis."""
    if draws.total_age is None or draws.undelayed_age is not None:
        return draws
    xp = draws.total_age.__array_namespace__()
    is_kept = ~_are_delayed(draws)
    is_kept &= is_kept.sum(axis=axis, keepdims=True) >= min(_FEWEST_DRAWS, is_kept.size)
    return draws._replace(undelayed_age=xp.where(is_kept, draws.total_age, np.nan))


def chance_of_any_delay(draws: Draws) -> Float[Numeric, "..."]:
    """Return `p_delayed`, for total ages that have their draws on the last axis."""
    return _share_above(_are_delayed(draws) + 0 * draws.total_age, 0)


def chances_of_delay(draws: Draws) -> dict[str, Float[Numeric, "..."]]:
    """Return the summary's chances of each delay that the model has. Draws are on the last axis."""
    chances = {}
    if draws.delay is not None:
        chances["p_merger"] = _share_above(draws.delay, 0)
    if draws.stall is not None:
        chances["p_stalled"] = _share_above(draws.stall, _LONG_STALL)
    return chances and {"p_delayed": chance_of_any_delay(draws)} | chances
