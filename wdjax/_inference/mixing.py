"""The mixing of atmospheres: each draw is taken from one of them, in proportion to its odds."""

import numpy as np
from jaxtyping import Bool, Float, Int

from wdjax._inputs.user_tables import ATMOSPHERES
from wdjax._schema.variables import OF_PROGENITOR, Draws

# The reciprocal of the plastic number. Its multiples fill (0, 1) evenly, and are unrelated to
# those that spread the draws themselves.
_STEP = 0.7548776662466927


def even_levels(shape: tuple[int, ...]) -> np.ndarray:
    """Return quantiles of this shape, any run of which is spread evenly."""
    return ((0.5 + _STEP * np.arange(np.prod(shape))) % 1).reshape(shape)


def choose(shares: Float[np.ndarray, "... option"], levels: np.ndarray) -> np.ndarray:
    """Return the option that holds each quantile. The other axes of the shares broadcast."""
    ends = shares.cumsum(axis=-1)
    return (levels[..., None] * ends[..., -1:] >= ends[..., :-1]).sum(axis=-1)


def with_atmosphere(draws: Draws, atmosphere: int) -> Draws:
    """Return the draws with `is_da`, from the index of the atmosphere that they were made under."""
    return draws._replace(is_da=np.full(draws.teff.shape, float(ATMOSPHERES[atmosphere] == "DA")))


def mix_in(
    draws: Draws,
    others: Draws,
    rows: Int[np.ndarray, " star"] | slice,
    is_taken: Bool[np.ndarray, "star chain draw"],
    is_past_taken: Bool[np.ndarray, "star chain draw"],
) -> Draws:
    """Return the draws, with some of those of these rows replaced by another atmosphere's.

    Arrays that can be written to are changed in place.

    The progenitor is reported given that the star has one. That changes the odds of the
    atmospheres, so the progenitor's variables have a choice of their own.
    """
    draws = Draws(
        *(values if values is None else np.require(values, None, ["C", "W"]) for values in draws)
    )
    places = np.arange(len(draws.teff))[rows]
    for mask, is_of_past in ((is_taken, False), (is_past_taken, True)):
        sources = np.flatnonzero(mask)
        star, slot = np.divmod(sources, mask[0].size)
        targets = places[star] * mask[0].size + slot
        for name, values, other_values in zip(Draws._fields, draws, others, strict=True):
            if values is not None and (name in OF_PROGENITOR) == is_of_past:
                flat_shape = -1, *values.shape[mask.ndim :]
                values.reshape(flat_shape)[targets] = other_values.reshape(flat_shape)[sources]
    return draws
