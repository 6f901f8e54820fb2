"""The list of origins, which every kind of fit loops over."""

from wdjax._inputs.model import Model
from wdjax._model.data import ModelArrays
from wdjax._model.origins.alone import Alone
from wdjax._model.origins.free_ifmr import FreeIfmr
from wdjax._model.origins.merger import Merger
from wdjax._model.origins.origin import Origin
from wdjax._model.origins.stripped import Stripped

# Each takes its share from those before it, so the undated ones come last.
ORIGINS: list[type[Origin]] = [Alone, FreeIfmr, Merger, Stripped]


def origins_of(model: Model, arrays: ModelArrays) -> tuple[Origin, ...]:
    """Return the origins that the model allows, with the dated ones first."""
    origins: list[Origin] = []
    for kind in sorted(ORIGINS, key=lambda kind: not kind.is_dated):
        origins = kind.added_to(origins, model, arrays)
    return tuple(origins)
