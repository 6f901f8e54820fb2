"""Stars of one kind as arrays, which is the one form in which stars are fitted."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from wdjax._inference.single.colours import atmosphere_of
from wdjax._inputs.dust import distance_of, typical_extinction
from wdjax._inputs.model import Model
from wdjax._inputs.star import Star, mass_indicators
from wdjax._inputs.user_tables import ATMOSPHERES
from wdjax._model.arrays import observation
from wdjax._model.data import Observation
from wdjax._model.weights.weight import Weight
from wdjax._runtime.trees import rows_in, stacked
from wdjax._schema.flags import UnfitError

_BANDS_AT_A_TIME = 6


class Hints(NamedTuple):
    """What the host needs to know of each star, and compiled code does not."""

    prior_da: Float[np.ndarray, " star"]  # NaN leaves it to the model
    missing_dust: Float[np.ndarray, " star"]  # the typical A_V, if the star is fitted with none

    @classmethod
    def of(
        cls,
        prior_da: np.ndarray,
        lacks_dust: np.ndarray,
        positions: np.ndarray,
        parallaxes: np.ndarray,
    ) -> "Hints":
        typical = typical_extinction(positions, distance_of(parallaxes[:, 0], parallaxes[:, 1]))[
            :, 0
        ]
        return cls(prior_da, np.where(lacks_dust, typical, 0))

    @classmethod
    def of_stars(cls, stars: Sequence[Star]) -> "Hints":
        prior_da = np.array([star.prior_da for star in stars], float)
        if not stars[0].photometry:
            return cls(prior_da, np.zeros(len(stars)))
        lacks_dust = np.array([star.extinction is None for star in stars])
        positions = np.array([star.position or (np.nan, np.nan) for star in stars])
        return cls.of(prior_da, lacks_dust, positions, np.array([star.parallax for star in stars]))


class Stack(NamedTuple):
    """Stars that have the same kinds of measurement and the same atmospheres to try."""

    data: Observation  # with a first axis of stars
    hints: Hints
    atmospheres: tuple[str, ...]
    bands: tuple[str, ...]
    numbers: Int[np.ndarray, " star"]  # they name the stars, and seed their draws
    star_at: Callable[[int], Star]  # by number, for the message about a star that fails

    def part(self, rows: np.ndarray | slice) -> "Stack":
        data, hints, numbers = rows_in((self.data, self.hints, self.numbers), rows)
        return self._replace(data=data, hints=hints, numbers=numbers)

    def with_usual_bands(self) -> "Stack":
        """Return it with its last band repeated at no weight, so that one program serves many."""
        if (photometry := self.data.photometry) is None:
            return self
        added = -len(self.bands) % _BANDS_AT_A_TIME
        photometry = photometry._replace(
            magnitudes=np.pad(photometry.magnitudes, [(0, 0), (0, added)]),
            weights=np.pad(photometry.weights, [(0, 0), (0, added)]),
        )
        bands = self.bands + self.bands[-1:] * added
        return self._replace(data=self.data._replace(photometry=photometry), bands=bands)


def atmospheres_of(atmosphere: str) -> tuple[str, ...]:
    return ATMOSPHERES if atmosphere == "unknown" else (atmosphere,)


def stacks_of(
    stars: Mapping[int, Star],
    model: Model,
    bands: tuple[str, ...],
    weights: Mapping[int, Sequence[Weight]],
) -> tuple[list[Stack], dict[int, UnfitError]]:
    """Sort calibrated stars into stacks, and return the faults of those that go into none.

    The stars, any weights on their ages, and the faults are all keyed by number.
    """
    kinds: dict[tuple, dict[int, Observation]] = {}
    faults = {}
    for number, star in stars.items():
        used_bands = (bands or tuple(star.photometry)) if star.photometry else ()
        try:
            data = observation(star, model, used_bands, weights.get(number, ()))
        except ValueError as error:
            faults[number] = UnfitError(str(error), getattr(error, "flag", "bad_input"))
            continue
        measured = bool(star.teff), len(mass_indicators(star)), bool(star.logg)
        layout = jax.tree.structure(data), measured, bool(data.feh == model.feh)
        kinds.setdefault((atmosphere_of(star), used_bands, layout), {})[number] = data

    stacks = []
    for (atmosphere, used_bands, _), members in kinds.items():
        numbers = np.array(list(members))
        data = stacked(members.values())
        hints = Hints.of_stars([stars[number] for number in members])
        stacks.append(
            Stack(data, hints, atmospheres_of(atmosphere), used_bands, numbers, stars.__getitem__)
        )
    return stacks, faults
