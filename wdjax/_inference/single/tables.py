"""What the stars of one model have in common, worked out once."""

from concurrent.futures import Future
from functools import lru_cache

from jax import Array

from wdjax._inputs.model import Model
from wdjax._model.arrays import MODELS_KEPT, model_arrays, progenitor_of
from wdjax._model.data import ModelArrays, Observation, PriorTable
from wdjax._model.prior import dated_part
from wdjax._model.prior_table import LEAST_SCATTER, tabulate_prior
from wdjax._model.volume import remnants_of
from wdjax._runtime.fusing import fused
from wdjax._runtime.programs import apart, on_cpu, request, run


@fused
def ln_star_volume(model: ModelArrays, star: Observation) -> Array:
    return remnants_of(model, star).ln_volume(model)


@lru_cache(maxsize=MODELS_KEPT)
def usual_volume(model: Model, atmosphere: str) -> Future:
    """Return ln of the prior's integral at the model's [Fe/H]. It compiles beside a star's fit."""
    tables = model_arrays(model, atmosphere)
    return apart(run, request(ln_star_volume, tables, progenitor_of(model, None)))


def _tabulate(model: ModelArrays, star: Observation) -> PriorTable:
    part = dated_part(model, star)
    return tabulate_prior(model, star.feh, part.masses, part.integrate)


@lru_cache(maxsize=MODELS_KEPT)
def _prior_table(model: Model, atmosphere: str) -> PriorTable:
    tables = model_arrays(model, atmosphere)
    return on_cpu(run(request(_tabulate, tables, progenitor_of(model, None))))


@lru_cache(maxsize=MODELS_KEPT)
def _with_table(model: Model, atmosphere: str, bands: tuple[str, ...]) -> ModelArrays:
    return model_arrays(model, atmosphere, bands)._replace(
        prior_table=_prior_table(model, atmosphere)
    )


def tabulated_arrays(
    model: Model, atmosphere: str, bands: tuple[str, ...], is_one_of_many: bool
) -> ModelArrays:
    """Return the arrays with the prior as a table, where that saves more time than it costs.

    The table holds for a star that has the model's [Fe/H] and no weight on its age.
    """
    arrays = model_arrays(model, atmosphere, bands)
    is_dear = len(arrays.origins) > 1 or model.cooling_error or not arrays.births.is_plain
    if (is_one_of_many or is_dear) and model.ifmr_scatter >= LEAST_SCATTER:
        return _with_table(model, atmosphere, bands)
    return arrays
