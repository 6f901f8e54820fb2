"""A star of any final mass, whatever its initial mass. With a known age it measures the IFMR."""

from collections.abc import Sequence

from wdjax._inputs.model import FREE_IFMR, Model
from wdjax._model.data import ModelArrays
from wdjax._model.origins.evolved import Evolved
from wdjax._model.origins.origin import Origin


class FreeIfmr(Evolved):
    """It takes the place of `Alone`. Its progenitors keep the IMF, and its masses are flat."""

    option = 'ifmr="free"'
    needs_known_age = True

    @classmethod
    def added_to(cls, earlier: Sequence[Origin], model: Model, arrays: ModelArrays) -> list:
        return [cls(1.0)] if model.ifmr == FREE_IFMR else list(earlier)
