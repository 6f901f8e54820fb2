"""How likely it is that a star is older than it looks, from its draws."""

import numpy as np
from jaxtyping import Float

from wdjax._inputs.model import Model
from wdjax._numerics.interpolation import Numeric
from wdjax._schema.variables import Draws

_LONG_STALL = 1.0  # Gyr

ByDraw = Float[Numeric, "... draw"]


def chance_columns(model: Model) -> list[str]:
    """Return the columns of the chances that a star had another past than a quiet one alone."""
    fractions = {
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


def chances_of_delay(draws: Draws) -> dict[str, Float[Numeric, "..."]]:
    """Return the summary's chances of each delay that the model has. Draws are on the last axis."""
    chances = {}
    if draws.delay is not None:
        chances["p_merger"] = _share_above(draws.delay, 0)
    if draws.stall is not None:
        chances["p_stalled"] = _share_above(draws.stall, _LONG_STALL)
    return chances
