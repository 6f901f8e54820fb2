"""The list of origins, which every kind of fit loops over."""

from collections.abc import Iterable

from wdjax._inputs.model import Model
from wdjax._model.data import ModelArrays
from wdjax._model.origins.alone import Alone
from wdjax._model.origins.free_ifmr import FreeIfmr
from wdjax._model.origins.merger import Merger
from wdjax._model.origins.origin import Origin
from wdjax._model.origins.stalled import Stalled
from wdjax._model.origins.stripped import Stripped
from wdjax._model.origins.unresolved import Unresolved

# Each takes its share from those before it, so the undated ones come last.
ORIGINS: list[type[Origin]] = [Alone, FreeIfmr, Merger, Stalled, Stripped, Unresolved]


def in_usual_order(origins: Iterable[Origin]) -> tuple[Origin, ...]:
    """Return the origins with those that stall last, and before them those that have a partner."""
    return tuple(sorted(origins, key=lambda one: (bool(one.lost_time), bool(one.partner))))


def origins_of(model: Model, arrays: ModelArrays, may_stall: bool = True) -> tuple[Origin, ...]:
    """Return the origins that the model allows. `may_stall` keeps those that stall."""
    origins: list[Origin] = []
    for kind in sorted(ORIGINS, key=lambda kind: not kind.is_dated):
        if may_stall or not kind.lost_time:
            origins = kind.added_to(origins, model, arrays)
    return in_usual_order(origins)
