"""What the stars of one model have in common, worked out once."""

from functools import lru_cache

import numpy as np
from jaxtyping import Float

from wdjax._inputs.model import Model
from wdjax._model.arrays import MODELS_KEPT, model_arrays, progenitor_of
from wdjax._model.data import ModelArrays, Observation, PriorTable
from wdjax._model.mean_weight import count_lives
from wdjax._model.prior import origins_by_part, parts_of
from wdjax._model.prior_table import LEAST_SCATTER, tabulate_prior
from wdjax._model.volume import volumes_of
from wdjax._runtime.batches import call, each
from wdjax._runtime.programs import on_cpu


def ln_star_volumes(model: ModelArrays, stars: Observation) -> Float[np.ndarray, " star"]:
    """Return ln of the prior's integral at each star's [Fe/H]."""
    count = len(stars.feh)
    volumes = each(volumes_of, model, stars, np.ones(count), np.ones(count, bool))
    return volumes.ln_star


@lru_cache(maxsize=MODELS_KEPT)
def usual_volume(model: Model, atmosphere: str) -> float:
    """Return ln of the prior's integral at the model's [Fe/H]."""
    star = progenitor_of(model, None)
    is_field = np.array(True)
    return float(
        call(volumes_of, model_arrays(model, atmosphere), star, np.ones(()), is_field).ln_star
    )


def _tabulate(model: ModelArrays, star: Observation) -> PriorTable:
    (part,) = parts_of(model, star)
    table = tabulate_prior(model, star.feh, part.masses, part.integrate)
    lives = count_lives(model, part.origins, star.feh, part.masses)
    return table._replace(weights=part.weights, lives=lives)


@lru_cache(maxsize=MODELS_KEPT)
def _prior_tables(model: Model, atmosphere: str, may_stall: bool) -> tuple[PriorTable, ...]:
    arrays = model_arrays(model, atmosphere, (), may_stall)
    dated = [tuple(part) for part in origins_by_part(arrays.origins) if part[0].is_dated]
    star = progenitor_of(model, None)
    return tuple(on_cpu(call(_tabulate, arrays._replace(origins=part), star)) for part in dated)


def prior_tables(
    model: Model, atmosphere: str, may_stall: bool, is_one_of_many: bool
) -> tuple[PriorTable, ...] | None:
    """Return the prior's dated parts as tables, where that saves more time than it costs.

    The tables hold for a star that has the model's [Fe/H] and at most a broad weight on its age.
    """
    arrays = model_arrays(model, atmosphere)
    is_dear = len(arrays.origins) > 1 or model.cooling_error or not arrays.births.is_plain
    if (is_one_of_many or is_dear) and model.ifmr_scatter >= LEAST_SCATTER:
        return _prior_tables(model, atmosphere, may_stall)
    return None
