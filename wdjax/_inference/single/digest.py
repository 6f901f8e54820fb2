"""An engine's results for a stack of stars, reduced to what their rows need.

This runs on the host, or in compiled code for an accelerator.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from wdjax._inference.single.measures import Measures, measure
from wdjax._inference.single.sample import Sample
from wdjax._inputs.model import Model
from wdjax._model.delays import chances_of_delay, with_undelayed_age
from wdjax._model.prior import MOST_UNDATED
from wdjax._numerics.diagnostics import diagnose
from wdjax._numerics.interpolation import Numeric
from wdjax._schema.variables import OF_PROGENITOR, QUANTITIES, Draws, summarised

ByStar = Float[Numeric, " star"]


class Digested(NamedTuple):
    """The numbers of each star, with None for those that its engine or model does not have."""

    measures: Measures
    chi2: ByStar  # of the best draw, as are the residuals
    residual: Float[Numeric, "star band"]
    p_undated: ByStar
    chances: dict[str, ByStar]  # of other pasts than a star's on its own, by their columns
    survivors: ByStar
    r_hat: ByStar
    ess: ByStar
    divergences: ByStar
    kept: Float[Numeric, "star variable draw"]
    sample: Sample | None
    retries: ByStar = None


def _diagnostics(sample: Sample, watched: tuple[str, ...], is_undated: Numeric) -> tuple:
    """Return the worst R-hat, the least ESS and the count of divergences."""
    if sample.sampler is None:
        return None, None, None
    xp = sample.draws.teff.__array_namespace__()
    values = xp.stack([getattr(sample.draws, name) for name in watched], axis=1)
    r_hat, ess = diagnose(xp.nan_to_num(values).reshape(-1, *values.shape[2:]))
    # An origin may leave a variable fixed or unknown in every draw.
    is_fixed = ~(values != values[..., :1, :1]).any(axis=(2, 3)) | xp.isnan(values).all(axis=(2, 3))
    is_unsampled = np.isin(watched, OF_PROGENITOR) & (is_fixed | is_undated)
    worst_r_hat = xp.where(is_unsampled, 0, r_hat.reshape(is_fixed.shape)).max(axis=1)
    least_ess = xp.where(is_unsampled, np.inf, ess.reshape(is_fixed.shape)).min(axis=1)
    return worst_r_hat, least_ess, sample.sampler.diverging.sum(axis=(1, 2))


def _without_progenitor(draws: Draws, is_masked: Any, names: tuple[str, ...]) -> Draws:
    xp = draws.teff.__array_namespace__()
    present = {name: getattr(draws, name) for name in names if getattr(draws, name) is not None}
    return draws._replace(**{n: xp.where(is_masked, np.nan, own) for n, own in present.items()})


class Digest(NamedTuple):
    """What to keep of a stack of samples.

    Attributes:
        watched: The variables whose diagnostics count.
        kept: The variables whose draws are kept, in single precision; None for the whole sample.
    """

    model: Model
    atmosphere: str
    watched: tuple[str, ...]
    kept: tuple[str, ...] | None

    def __call__(self, sample: Sample) -> Digested:
        xp = sample.draws.teff.__array_namespace__()
        count = len(sample.draws.teff)
        undated = sample.undated or {}
        p_undated: Any = sum(undated.values()) if undated else None
        is_undated: Any = p_undated is not None and p_undated[:, None] > MOST_UNDATED
        r_hat, ess, divergences = _diagnostics(sample, self.watched, is_undated)
        if undated and not self.model.force_total_age:
            is_masked = is_undated[..., None]
            sample = sample._replace(
                draws=_without_progenitor(sample.draws, is_masked, OF_PROGENITOR)
            )

        draws = jax.tree.map(lambda own: own.reshape(count, -1, *own.shape[3:]), sample.draws)
        summarised_names: tuple[str, ...] = ()
        if self.kept is not None:
            draws = with_undelayed_age(draws, axis=1)
            summarised_names = (*QUANTITIES, *summarised("last"), "undelayed_age")
            summarised_names += summarised("photometry") * (draws.distance is not None)
        kept = None
        if self.kept:
            kept = xp.stack([getattr(draws, name) for name in self.kept], 1).astype("float32")
        best = np.arange(count), draws.chi2.argmin(axis=1)
        return Digested(
            measure(draws, self.model, self.atmosphere, summarised_names),
            draws.chi2[best],
            None if draws.residual is None else draws.residual[best],
            p_undated,
            chances_of_delay(draws) | {f"p_{name}": chance for name, chance in undated.items()},
            sample.survivors,
            r_hat,
            ess,
            divergences,
            kept,
            sample if self.kept is None else None,
        )
